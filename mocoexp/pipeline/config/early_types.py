"""The types of the stages' keys, read from their source, so that a slip need not wait for torch.

Only annotations made of plain types are judged here. `building` checks all after the imports.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Literal

from mocoexp.pipeline.config.building import arguments_of, check_type, targets_in
from mocoexp.pipeline.config.locations import source_of
from mocoexp.pipeline.config.settings import Settings

PLAIN_TYPES = {"Any": Any, "Literal": Literal, "Mapping": Mapping, "Sequence": Sequence}


def check_stage_types(settings: Settings) -> None:
    for name in settings["method"]["stages"]:
        stage = settings.get("stage", {}).get(name)
        if not isinstance(stage, dict) or not stage.get("enabled", True):
            continue
        for where, node in targets_in(stage, f"stage.{name}"):
            parameters = _parameters(str(node["_target_"]))
            for key, value in arguments_of(node).items():
                # The pipeline itself rewrites the epochs.
                if key in parameters and key != "epochs":
                    check_type(value, parameters[key], dict(PLAIN_TYPES), where)


@cache
def _parameters(target: str) -> dict[str, inspect.Parameter]:
    """The annotated parameters that one of our own functions or constructors declares."""
    module, _, name = target.rpartition(".")
    if not module.startswith("mocoexp.") or (path := source_of(module)) is None:
        return {}
    function = _definition(ast.parse(path.read_bytes()), name)
    if isinstance(function, ast.ClassDef):
        function = _definition(function, "__init__")
    if not isinstance(function, ast.FunctionDef):
        return {}
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return {
        item.arg: inspect.Parameter(item.arg, kind, annotation=ast.unparse(item.annotation))
        for item in (*function.args.args, *function.args.kwonlyargs)
        if item.annotation is not None
    }


def _definition(parent: ast.Module | ast.ClassDef, name: str) -> ast.stmt | None:
    return next((node for node in parent.body if getattr(node, "name", None) == name), None)
