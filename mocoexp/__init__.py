"""Experiments in motion-corrected MRI.

The public names are imported on first use, so that the command line starts quickly.
"""

from __future__ import annotations

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from mocoexp.moved import MovedModules

if TYPE_CHECKING:
    from mocoexp.data.scan import ArrayReadouts, Scan
    from mocoexp.errors import DivergedError, InputError
    from mocoexp.models.movie import ImageModel, MotionModel, Movie
    from mocoexp.models.regularisers.base import Regulariser
    from mocoexp.models.result import Result, load
    from mocoexp.models.states import StaticImage
    from mocoexp.pipeline.run.running import run
    from mocoexp.prepare.acquisition import Acquisition
    from mocoexp.stages.base import Stage
    from mocoexp.tracking.base import Tracker

__version__ = "0.1.0"

# Torch then asks Linux for huge pages, with which a new large tensor costs a third of the time.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")

sys.meta_path.append(MovedModules())

__all__ = [
    "Acquisition",
    "ArrayReadouts",
    "DivergedError",
    "ImageModel",
    "InputError",
    "MotionModel",
    "Movie",
    "Regulariser",
    "Result",
    "Scan",
    "Stage",
    "StaticImage",
    "Tracker",
    "load",
    "run",
]

_MODULES = {
    "Acquisition": "prepare.acquisition",
    "ArrayReadouts": "data.scan",
    "DivergedError": "errors",
    "ImageModel": "models.movie",
    "InputError": "errors",
    "MotionModel": "models.movie",
    "Movie": "models.movie",
    "Regulariser": "models.regularisers.base",
    "Result": "models.result",
    "Scan": "data.scan",
    "Stage": "stages.base",
    "StaticImage": "models.states",
    "Tracker": "tracking.base",
    "load": "models.result",
    "run": "pipeline.run.running",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'mocoexp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mocoexp.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
