"""Modules that a released config names in a `_target_`, and that have since moved.

The old name imports the very module of the new one, so both give the same classes.
"""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "mocoexp.models.generator": "mocoexp.models.motion.generator",
    "mocoexp.models.mslr_fields": "mocoexp.models.motion.mslr_fields",
    "mocoexp.prepare.demons": "mocoexp.registration.demons",
    "mocoexp.prepare.mslr_registration": "mocoexp.registration.mslr",
    "mocoexp.stages.block_descent": "mocoexp.stages.common.block_descent",
    "mocoexp.stages.inference": "mocoexp.stages.learned.inference",
    "mocoexp.stages.objectives": "mocoexp.stages.learned.objectives",
    "mocoexp.stages.scan_lists": "mocoexp.stages.learned.scan_lists",
    "mocoexp.stages.training": "mocoexp.stages.learned.training",
}


def present_name(target: str) -> str:
    """The dotted name that a class or function has today."""
    module, dot, name = target.rpartition(".")
    return f"{MOVED.get(module, module)}{dot}{name}"


class MovedModules:
    """An import hook, for `sys.meta_path`."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
