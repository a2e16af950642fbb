"""Settings that are Python values, as the overrides that the command line would take."""

from __future__ import annotations

import os
import pkgutil
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from hydra.core.override_parser.types import Quote, QuotedString

from mocoexp.errors import InputError

# Hydra would read these words as something other than text.
WORDS = ("null", "true", "false", "inf", "nan")


def leaves(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value with its dotted key. A dict with a `_target_` is one value."""
    for key, value in settings.items():
        if isinstance(value, Mapping) and value and "_target_" not in value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def overrides_of(key: str, value: Any) -> list[str]:
    if isinstance(value, Mapping) and "_target_" in value:
        # Hydra merges dicts, which would leave the arguments of the class that stood there.
        return [f"++{key.lstrip('+')}={text}" for text in ("null", typed(key, value))]
    return [key] if key.startswith("~") else [f"{key}={typed(key, value)}"]


def typed(key: str, value: Any) -> str:
    """A value in Hydra's grammar. A class or function stands for its dotted name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, os.PathLike):
        value = os.fspath(value).replace("${", r"\${")
    if isinstance(value, str):
        is_word = re.fullmatch(r"[A-Za-z_][\w.]*", value, re.ASCII) and value.lower() not in WORDS
        return value if is_word else QuotedString(value, Quote.single).with_quotes()
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{k}:{typed(f'{key}.{k}', v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple | range):
        return "[" + ",".join(typed(key, item) for item in value) + "]"
    if hasattr(value, "__qualname__"):
        return _dotted_name(key, value)
    raise InputError(
        f"{key} cannot be a {type(value).__name__}: a run records its settings as text. Give "
        'numbers, text or lists, or an object as {"_target_": ItsClass, "argument": value}.'
    )


def _dotted_name(key: str, target: Any) -> str:
    with suppress(ImportError, AttributeError, ValueError):
        if pkgutil.resolve_name(f"{target.__module__}:{target.__qualname__}") == target:
            return f"{target.__module__}.{target.__qualname__}"
    raise InputError(
        f"{key}: {target.__qualname__} cannot be found by its name. Define it at the top level of "
        "a module, a script or a notebook's cell, and not inside a function."
    )
