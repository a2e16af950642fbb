"""Experiments in motion-corrected MRI.

The public names are imported on first use, so that the command line starts quickly.
"""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

from mocoexp.environment import prepare_environment
from mocoexp.moved import MovedModules

if TYPE_CHECKING:
    from mocoexp.calls.reconstructing import reconstruct, sweep
    from mocoexp.calls.scoring import score
    from mocoexp.data.geometry import Geometry
    from mocoexp.data.scan import ArrayReadouts, Scan
    from mocoexp.errors import DivergedError, InputError
    from mocoexp.models.motion.fitted import FittedMotion
    from mocoexp.models.movie import ImageModel, MotionModel, Movie
    from mocoexp.models.regularisers.base import Regulariser
    from mocoexp.models.result import Result, load
    from mocoexp.models.states import StaticImage
    from mocoexp.pipeline.run.running import run
    from mocoexp.prepare.acquisition import Acquisition
    from mocoexp.prepare.sizes import Sizes
    from mocoexp.report.paper.figures import figure
    from mocoexp.report.paper.tables import table
    from mocoexp.stages.base import Stage
    from mocoexp.stages.joint.image_parts import OwnImages
    from mocoexp.tracking.base import Tracker

__version__ = "0.3.0"

prepare_environment()
sys.meta_path.append(MovedModules())

__all__ = [
    "Acquisition",
    "ArrayReadouts",
    "DivergedError",
    "FittedMotion",
    "Geometry",
    "ImageModel",
    "InputError",
    "MotionModel",
    "Movie",
    "OwnImages",
    "Regulariser",
    "Result",
    "Scan",
    "Sizes",
    "Stage",
    "StaticImage",
    "Tracker",
    "figure",
    "load",
    "reconstruct",
    "run",
    "score",
    "sweep",
    "table",
]

_MODULES = {
    "Acquisition": "prepare.acquisition",
    "ArrayReadouts": "data.scan",
    "DivergedError": "errors",
    "FittedMotion": "models.motion.fitted",
    "Geometry": "data.geometry",
    "ImageModel": "models.movie",
    "InputError": "errors",
    "MotionModel": "models.movie",
    "Movie": "models.movie",
    "OwnImages": "stages.joint.image_parts",
    "Regulariser": "models.regularisers.base",
    "Result": "models.result",
    "Scan": "data.scan",
    "Sizes": "prepare.sizes",
    "Stage": "stages.base",
    "StaticImage": "models.states",
    "Tracker": "tracking.base",
    "figure": "report.paper.figures",
    "load": "models.result",
    "reconstruct": "calls.reconstructing",
    "run": "pipeline.run.running",
    "score": "calls.scoring",
    "sweep": "calls.reconstructing",
    "table": "report.paper.tables",
}


def __getattr__(name: str) -> Any:
    if name == "operators":
        return importlib.import_module("mocoexp.operators")
    if name not in _MODULES:
        raise AttributeError(f"module 'mocoexp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mocoexp.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
