"""Objects from their settings, with the arguments checked against each signature first."""

from __future__ import annotations

import inspect
import json
import sys
import typing
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import hydra.utils
import pydantic
from hydra.errors import InstantiationException

from mocoexp.errors import InputError


def build(node: Mapping[str, Any], where: str) -> Any:
    """The object that a node with a `_target_` describes. `where` is its key, for messages."""
    check_node(node, where)
    try:
        return hydra.utils.instantiate(dict(node), _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, ValueError | TypeError | InstantiationException):
            raise InputError(f"{where}: {cause}") from cause
        raise cause from None


def locate(node: Mapping[str, Any], where: str) -> Callable[..., Any]:
    """The class or function that a node names."""
    if not isinstance(name := node.get("_target_"), str):
        raise InputError(f"{where} needs a _target_, the dotted name of a class or function.")
    try:
        return hydra.utils._locate(name)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{where}._target_: cannot import {name} ({error.__cause__ or error}). "
            "Check the spelling, and that its package is installed or in the working folder."
        ) from error


def check_node(node: Mapping[str, Any], where: str) -> None:
    """Check the arguments of a node's target, and of every target below it."""
    locate(node, where)
    for key, part in targets_in(node, where):
        check_arguments(locate(part, key), arguments_of(part), key)


def arguments_of(node: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in node.items() if not name.startswith("_")}


def modules_of(node: Mapping[str, Any]) -> list[str]:
    """The modules that define a node's targets."""
    return [locate(part, key).__module__ for key, part in targets_in(node, "")]


def check_arguments(target: Callable[..., Any], arguments: Mapping[str, Any], where: str) -> None:
    """Refuse arguments that `target` does not take, or that its annotations rule out."""
    try:
        parameters, takes_any = _parameters(target)
    except ValueError:
        return
    for name, value in arguments.items():
        if name not in parameters:
            if not takes_any:
                raise InputError(f"There is no key {where}.{name}. Use: {', '.join(parameters)}.")
        else:
            parameter, module = parameters[name]
            check_type(value, parameter, vars(sys.modules.get(module, typing)), where)


def check_type(value: Any, parameter: inspect.Parameter, names: dict[str, Any], where: str) -> None:
    """Refuse a plain value that the parameter's annotation, read with these `names`, rules out."""
    if not any(targets_in(value, "")) and not _fits(value, parameter, names):
        expected = inspect.formatannotation(parameter.annotation).strip("'\"")
        raise InputError(f"{where}.{parameter.name} must be of type {expected}, not {value!r}.")


def _parameters(
    target: Callable[..., Any],
) -> tuple[dict[str, tuple[inspect.Parameter, str]], bool]:
    """Each parameter with the module that declares it, and whether any other name is taken too.

    A stage's `**options` are taken to go to its base class.
    """
    functions: list[Any] = [target]
    if inspect.isclass(target) and hasattr(target, "gives"):
        functions = [base for base in target.__mro__ if "__init__" in vars(base)]
    found: dict[str, tuple[inspect.Parameter, str]] = {}
    for function in functions:
        parameters = inspect.signature(function).parameters.values()
        module = getattr(
            function.__init__ if inspect.isclass(function) else function, "__module__", ""
        )
        named = [item for item in parameters if item.kind is not item.VAR_KEYWORD]
        for item in named:
            found.setdefault(item.name, (item, module))
        if len(named) == len(parameters):
            return found, False
    return found, True


def _fits(value: Any, parameter: inspect.Parameter, names: dict[str, Any]) -> bool:
    if parameter.annotation is parameter.empty or (value is None and parameter.default is None):
        return True
    holder = SimpleNamespace(__annotations__={"value": parameter.annotation})
    try:
        hints = typing.get_type_hints(holder, names)
        adapter = pydantic.TypeAdapter(hints["value"])
    except (NameError, TypeError, KeyError, AttributeError, pydantic.PydanticUserError):
        # The annotation names a class, so a plain value is left for the constructor to judge.
        return True
    try:
        # As JSON, so that a list may stand for a tuple and an integer for a float.
        adapter.validate_json(json.dumps(value), strict=True)
    except pydantic.ValidationError:
        return False
    return True


def targets_in(node: Any, where: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Each node with a `_target_`, at any depth, with its key."""
    if isinstance(node, Mapping):
        if "_target_" in node:
            yield where, node
        for key, value in node.items():
            yield from targets_in(value, f"{where}.{key}")
    elif isinstance(node, list):
        for index, value in enumerate(node):
            yield from targets_in(value, f"{where}.{index}")
