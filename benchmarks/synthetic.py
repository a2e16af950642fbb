"""A cheap scan of any size, and a callback that times a stage's steps."""

import json
import math
import statistics
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pytorch_lightning as pl
import torch
from measuring import clock, spokes

from mocoexp.data.scan import Scan
from mocoexp.models.movie import Movie
from mocoexp.models.subspace import SubspaceImages
from mocoexp.stages.joint.bins import MotionBins
from mocoexp.stages.joint.plateau import Plateau

RADIUS = 0.4  # of the ball that is scanned, in fields of view
# So that JSENSE keeps its full series, as it does for small real coils, and SENSE is not flattered.
FULL_SERIES = {"tolerance": 0.0}


class BallReadouts:
    """The k-space of a still ball, computed on demand. Each coil is a sum of a few slow waves."""

    def __init__(self, trajectory: np.ndarray, n_coils: int) -> None:
        self.trajectory, self.shape = trajectory, (n_coils, *trajectory.shape[:2])
        generator = torch.Generator().manual_seed(0)
        self.waves = 0.8 * torch.cat([torch.zeros(1, 3), torch.eye(3)])
        self.mixture = torch.randn(n_coils, 4, dtype=torch.complex64, generator=generator)

    def read(self, start: int, stop: int) -> np.ndarray:
        points = torch.from_numpy(self.trajectory[start:stop])
        angle = torch.cdist(self.waves, points.flatten(0, 1)).mul_(2 * math.pi * RADIUS)
        angle.clamp_(min=0.05)
        spectra = (angle.sin() - angle * angle.cos()) / angle**3
        return (self.mixture @ spectra.cfloat()).unflatten(1, points.shape[:2]).numpy()


def ball_scan(
    matrix: Sequence[int], coils: int, frames: int, readouts_per_frame: int, samples: int
) -> Scan:
    trajectory = spokes(matrix, frames * readouts_per_frame, samples)
    weights = np.arange(samples, dtype=np.float32) ** 2 + 1 / 12
    return Scan(
        BallReadouts(trajectory, coils),
        trajectory,
        tuple(matrix),
        matrix_is_fixed=True,
        weights=np.broadcast_to(weights, trajectory.shape[:2]),
        n_frames=frames,
        tr_s=0.5 / readouts_per_frame,
        voxel_mm=(1.25,) * 3,
    )


def write_dataset(config_dir: Path, **arguments: Any) -> str:
    """Put a config for `ball_scan` in a user's config folder, and return its override."""
    (config_dir / "dataset").mkdir()
    node = {"_target_": "synthetic.ball_scan", **arguments}
    (config_dir / "dataset" / "ball.yaml").write_text(json.dumps(node))
    return "dataset=ball"


class StepTimer(pl.Callback):
    """Times whole turns of Lightning's loop. The first, which sets much up, is left out."""

    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_start(self, *_: Any) -> None:
        self.ends.clear()

    def on_train_batch_end(self, *_: Any) -> None:
        self.ends.append(clock())

    @property
    def seconds(self) -> float:
        return statistics.median(np.diff(self.ends)) if len(self.ends) > 1 else 0.0


@contextmanager
def as_if_moving() -> Iterator[None]:
    """The ball lies still, but a patient needs all the levels, warps and components allowed."""

    def unlike(movie: Movie, *_: object) -> torch.Tensor:
        return 1e4 * torch.randn(movie.n_frames * movie.steps_per_frame, 2)

    def any_functions(images: SubspaceImages, _: object, *counts: Any) -> torch.Tensor:
        return torch.randn(len(images.basis), sum(counts[:2]))

    with (
        patch("mocoexp.stages.joint.bins.appearances", unlike),
        patch("mocoexp.stages.joint.images.candidates", any_functions),
        patch("mocoexp.stages.joint.images.is_moving", lambda *_: True),
        patch("mocoexp.stages.joint.motion.MIN_OUTER_SNR", 0),
        patch("mocoexp.stages.joint.image_parts.MIN_SIZE", 0),
        patch("mocoexp.stages.joint.images.MIN_FIRST_SIZE", 0),
        patch("mocoexp.stages.joint.image_fit.CLEAR_SIZE", -1),
    ):
        yield


@contextmanager
def one_short_epoch_a_level() -> Iterator[None]:
    """Take moco_joint through all its levels, with one motion bin in a step of its image stage."""
    with (
        patch.object(Plateau, "is_over", property(lambda self: bool(self.errors))),
        patch("mocoexp.stages.joint.images.N_BATCHES", MotionBins().max_bins),
    ):
        yield
