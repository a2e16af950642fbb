"""Objects from their settings, with the arguments checked against each signature first."""

from __future__ import annotations

import re
import urllib.parse
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import hydra.utils
from hydra.errors import InstantiationException

from mocoexp.constraints import check_arguments
from mocoexp.errors import InputError
from mocoexp.pipeline.config.settings import map_text

NO_KEY = "There is no key "


def build(node: Mapping[str, Any], where: str) -> Any:
    """The object that a node with a `_target_` describes. `where` is its key, for messages."""
    check_node(node, where)
    try:
        return hydra.utils.instantiate(map_text(dict(node), _as_literal), _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, ValueError | TypeError | InstantiationException):
            raise placed(cause, node, where) from cause
        raise cause from None


def _as_literal(text: str) -> Any:
    """Hydra resolves a node more than once, so no escape would keep a `${` from being read."""
    if "${" not in text:
        return text
    return {"_target_": "urllib.parse.unquote", "string": urllib.parse.quote(text)}


def locate(node: Mapping[str, Any], where: str) -> Callable[..., Any]:
    """The class or function that a node names."""
    if not isinstance(name := node.get("_target_"), str):
        raise InputError(f"{where} needs a _target_, the dotted name of a class or function.")
    # Hydra would print the same error first, in its own words.
    hydra.utils.log.disabled = True
    try:
        return hydra.utils.get_object(name)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{where}._target_: cannot import {name} ({error.__cause__ or error}). "
            "Check the spelling, and that its package is installed or in the working folder."
        ) from error
    finally:
        hydra.utils.log.disabled = False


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


def placed(error: BaseException, node: Mapping[str, Any], where: str) -> InputError:
    """A constructor's complaint, with the whole key of what it is about."""
    message = str(error)
    if message.startswith(NO_KEY):
        return InputError(re.sub(f"({NO_KEY}|Did you mean )", rf"\g<1>{where}.", message))
    is_about_a_key = re.split(r"[ .]", message)[0] in node and " must " in message
    return InputError(f"{where}{'.' if is_about_a_key else ': '}{message}")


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
