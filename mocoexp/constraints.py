"""What values a setting may take. It is said once, in the annotation of its parameter.

    @checked
    def __init__(self, epochs: Count, share: Annotated[float, Range(0, 0.5)] = 0.1) -> None:

A config is held to the annotations of every `_target_`. `checked` holds Python callers to them too.
"""

from __future__ import annotations

import dataclasses
import difflib
import functools
import inspect
import json
import math
import os
import sys
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, TypeVar, get_args, get_origin

from annotated_types import Interval
from annotated_types import Len as Length

from mocoexp.errors import InputError

Target = TypeVar("Target", bound=Callable[..., Any])


def Range(
    least: float | None = None,
    most: float | None = None,
    *,
    above: float | None = None,
    below: float | None = None,
) -> Interval:
    """The limits of a number, which must be finite. `above` and `below` exclude their ends."""
    return Interval(gt=above, ge=least, lt=below, le=most)


@dataclasses.dataclass(frozen=True)
class ArgumentsOf:
    """Marks a mapping, or a `**keys`, whose items are passed on to `target`."""

    target: Callable[..., Any]


Count = Annotated[int, Range(1)]
Index = Annotated[int, Range(0)]
Positive = Annotated[float, Range(above=0)]
NonNegative = Annotated[float, Range(0)]
Share = Annotated[float, Range(0, 1)]
# A grid's size, as a share of the output's.
Resolution = Annotated[float, Range(0.01, 4)]
Widths = Annotated[typing.Sequence[Count], Length(1)]


@typing.overload
def checked(target: str) -> Callable[[Target], Target]: ...
@typing.overload
def checked(target: Target) -> Target: ...
def checked(target: Any, where: str = "") -> Any:  # type: ignore[misc]
    """Make a function, an `__init__` or a class raise `InputError` for arguments ruled out.

    `@checked("prepare")` puts that word before each name in a message.
    """
    if isinstance(target, str):
        return functools.partial(checked, where=target)  # type: ignore[call-overload]
    function = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    names = [p.name for p in inspect.signature(function).parameters.values() if p.kind in kinds]

    @functools.wraps(function)
    def checking(*values: Any, **keys: Any) -> Any:
        check_arguments(function, dict(zip(names, values, strict=False)) | keys, where)
        return function(*values, **keys)

    if isinstance(target, type):
        target.__init__ = checking  # type: ignore[misc]
        return target
    return checking


def check_arguments(target: Callable[..., Any], arguments: Mapping[str, Any], where: str) -> None:
    """Refuse arguments that `target` does not take, or that its annotations rule out."""
    hints, takes_any = _parameters(target)
    for name, value in arguments.items():
        if name in hints:
            check_value(value, hints[name], f"{where}.{name}".lstrip("."))
        elif not takes_any:
            check_names(where, [name], hints)


def check_names(where: str, names: Iterable[Any], known: Iterable[str]) -> None:
    """Refuse keys under `where` that are not among the known ones."""
    known, prefix = [name for name in known if name != "self"], where and f"{where}."
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            cure = f"Did you mean {prefix}{close[0]}? " if close else ""
            listed = f"Use: {', '.join(dict.fromkeys(known))}." if known else "Leave it out."
            raise InputError(f"There is no key {prefix}{name}. {cure}{listed}")


def check_value(value: Any, hint: Any, key: str) -> None:
    """Refuse a value that the annotation `hint` rules out."""
    choices = get_args(hint) if get_origin(hint) in (typing.Union, types.UnionType) else (hint,)
    if value is None and type(None) in choices:
        return
    if isinstance(value, Mapping):
        if "_target_" in value:
            return
        for choice in choices:
            if _check_group(value, choice, key):
                return
    try:
        text = json.dumps(value, default=_plain)
    except (TypeError, ValueError):
        return  # An object, which is for its user to judge.
    classes = [choice for choice in choices if isinstance(choice, type)]
    ours = [c for c in classes if _is_group(c) or c.__module__.startswith("mocoexp.")]
    if ours and {*ours, type(None)} >= {*choices}:
        kind = "a group of keys" if _is_group(ours[0]) else f"a {ours[0].__name__}"
        if not isinstance(value, tuple(c for c in ours if not typing.is_typeddict(c))):
            raise InputError(f"{key} must be {kind}, not {value!r}.")
    elif (adapter := _adapter(hint)) is not None and not (hint is bool and text in ("0", "1")):
        try:
            # As JSON, so that a list may stand for a tuple and an integer for a float.
            adapter.validate_json(text, strict=True)
            if not _is_finite(json.loads(text), "Interval(" not in repr(hint)):
                raise ValueError
        except ValueError:
            wanted = _in_words(adapter.json_schema())
            raise InputError(f"{key} must be {wanted}, not {value!r}.") from None


def made_by(factory: Callable[..., Any]) -> Any:
    """The class that a `_partial_` node will give, by its return annotation; None if unknown."""
    factory = inspect.unwrap(getattr(factory, "func", factory))
    if isinstance(factory, type):
        return factory
    hint = _evaluated(getattr(factory, "__annotations__", {}).get("return"), factory)
    return hint if isinstance(hint, type) and hint is not Any else None


def _check_group(value: Mapping[str, Any], hint: Any, key: str) -> bool:
    """Check a mapping key by key, if `hint` describes one."""
    marks = [mark for mark in getattr(hint, "__metadata__", ()) if isinstance(mark, ArgumentsOf)]
    if marks or _is_group(hint):
        check_arguments(marks[0].target if marks else hint, value, key)
    elif get_origin(hint) in (Mapping, dict) and get_args(hint):
        names, items = get_args(hint)
        if get_origin(names) is typing.Literal:
            check_names(key, value, get_args(names))
        for name, item in value.items():
            check_value(item, items, f"{key}.{name}")
    else:
        return False
    return True


def _is_group(hint: Any) -> bool:
    return dataclasses.is_dataclass(hint) or typing.is_typeddict(hint)


@functools.cache
def _parameters(target: Callable[..., Any]) -> tuple[dict[str, Any], bool]:
    """Each parameter's annotation, and whether any other name is taken too."""
    if typing.is_typeddict(target):
        return {name: _evaluated(h, target) for name, h in target.__annotations__.items()}, False
    functions: list[Any] = [target]
    # A stage's `**options` are taken to go to its base class.
    if isinstance(target, type) and hasattr(target, "gives"):
        functions = [base for base in target.__mro__ if "__init__" in vars(base)]
    hints: dict[str, Any] = {}
    for function in functions:
        try:
            parameters = inspect.signature(function).parameters.values()
        except ValueError:
            break
        owner = function.__init__ if isinstance(function, type) else function  # type: ignore[misc]
        rest = None
        for item in parameters:
            hint = _evaluated(item.annotation, owner)
            if item.kind is item.VAR_KEYWORD:
                rest = hint
            else:
                takes_none = item.default is None and hint is not Any
                hints.setdefault(item.name, typing.Optional[hint] if takes_none else hint)  # noqa: UP045
        for mark in getattr(rest, "__metadata__", ()):
            passed_on, takes_any = _parameters(mark.target)
            return passed_on | hints, takes_any
        if rest is None:
            return hints, False
    return hints, True


def _evaluated(annotation: Any, owner: Any) -> Any:
    """An annotation as an object. One that cannot be read rules nothing out."""
    annotation = getattr(annotation, "__forward_arg__", annotation)
    if not isinstance(annotation, str):
        return Any if annotation is inspect.Parameter.empty else annotation
    module = sys.modules.get(getattr(owner, "__module__", ""), typing)
    try:
        return eval(annotation, vars(module))
    except Exception:
        return Any


def _adapter(hint: Any) -> Any:
    try:
        return None if hint is Any else _cached_adapter(hint)
    except (TypeError, RuntimeError, NameError):
        return None  # The annotation names a class that pydantic does not know.


@functools.cache
def _cached_adapter(hint: Any) -> Any:
    import pydantic

    return pydantic.TypeAdapter(hint)


def _plain(value: Any) -> Any:
    """NumPy's numbers and short arrays, ranges and paths, as a config would hold them."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, range):
        return list(value)
    if type(value).__module__ == "numpy" and getattr(value, "size", math.inf) <= 16:
        return value.tolist()
    raise TypeError


def _is_finite(value: Any, may_be_infinite: bool) -> bool:
    if isinstance(value, list):
        return all(_is_finite(item, may_be_infinite) for item in value)
    if isinstance(value, float):
        return math.isfinite(value) or (may_be_infinite and not math.isnan(value))
    return True


_NOUNS = {
    "integer": "a whole number",
    "number": "a number",
    "boolean": "true or false",
    "string": "text",
    "null": "null",
    "object": "a group of keys",
}
_LIMITS = {
    "minimum": "{:.10g} or more",
    "exclusiveMinimum": "above {:.10g}",
    "maximum": "at most {:.10g}",
    "exclusiveMaximum": "below {:.10g}",
}


def _in_words(schema: Mapping[str, Any]) -> str:
    """What a JSON schema allows."""
    if "anyOf" in schema:
        return ", or ".join(map(_in_words, schema["anyOf"]))
    if listed := schema.get("enum", [schema["const"]] if "const" in schema else []):
        names = [json.dumps(item).strip('"') for item in listed]
        return f"one of {', '.join(names)}" if len(names) > 1 else names[0]
    if schema.get("type") == "array":
        least, most = schema.get("minItems", 0), schema.get("maxItems")
        count = f"{least} or more" if most is None else f"{least} to {most}"
        count = "" if count == "0 or more" else f" of {least if least == most else count}"
        item = schema.get("prefixItems", [schema.get("items", {})])[0]
        return f"a list{count}, each {_in_words(item)}"
    noun = schema.get("description") or _NOUNS.get(schema.get("type", ""), "any value")
    if "minimum" in schema and "maximum" in schema:
        return f"{noun} from {schema['minimum']:.10g} to {schema['maximum']:.10g}"
    limits = [words.format(schema[name]) for name, words in _LIMITS.items() if name in schema]
    return f"{noun}, {' and '.join(limits)}" if limits else noun
