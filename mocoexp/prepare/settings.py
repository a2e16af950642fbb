"""Checks on single settings, with messages for the user."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from mocoexp.errors import InputError


def require_number(
    name: str, value: Any, least: float, most: float = math.inf, kind: type = Real
) -> Any:
    """The value, if it is a finite number of that kind within the limits."""
    number: Any = value
    is_number = isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(number)
    if not (is_number and least <= number <= most):
        noun = "a whole number" if kind is Integral else "a number"
        limits = f"{least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{name} must be {noun}, {limits}, not {value!r}.")
    return value


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    """The value, if it is one of the choices."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")
    return value
