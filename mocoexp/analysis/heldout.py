"""A score without truth: how well a movie predicts readouts that no fit has seen."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.atomic import atomic_path
from mocoexp.errors import InputError
from mocoexp.models.movie import Movie
from mocoexp.models.schedule import entries_at, shown_states
from mocoexp.operators.grids import resize_fourier
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.raw_heldout import RawHeldout

FILE_NAME = "heldout.npz"
FORMAT_VERSION = 2

# Held-out readouts go to the two halves in turn, so that each half spans the whole scan.
Half = Literal["all", "validation", "test"]


@dataclass(frozen=True)
class HeldoutScores:
    """How each of H held-out readouts was predicted.

    readouts: (H,) their numbers in the scan.
    products: (H, 4): ‖p‖², Re⟨p, t⟩, ‖t‖² and ‖y‖², each times √W. p is the prediction, y the raw
        data, and t what the preparation left of them to explain. With three columns, t is y.
    is_kept: (H,) False where the method rejected the readout, and so claims nothing about it.
    is_test: (H,) True in the test half, and False in the validation half.
    """

    readouts: np.ndarray
    products: np.ndarray
    is_kept: np.ndarray
    is_test: np.ndarray

    def error(self, half: Half = "all", among: np.ndarray | None = None) -> float:
        """min over g ≥ 0 of ‖√W (g A x - y)‖ / ‖√W y‖; 0 is perfect, and NaN without readouts.

        With the density weights W this is, by Parseval's theorem, the relative error of the
        images, plus the noise of the data. As in PSNR, one gain g for the whole movie is free.

        among: the numbers of the readouts to score; by default those that the method kept.
        """
        is_scored = self.is_kept if among is None else np.isin(self.readouts, among)
        if half != "all":
            is_scored = is_scored & (self.is_test == (half == "test"))
        if not is_scored.any():
            return math.nan
        sums = self.products[is_scored].sum(0).clip(min=1e-100)
        predicted, overlap, target = sums[:3]
        return math.sqrt(max(0.0, target - overlap**2 / predicted) / sums[-1])

    @property
    def kept(self) -> np.ndarray:
        """The numbers of the readouts that the method is scored on."""
        return self.readouts[self.is_kept]

    def metrics(self) -> dict[str, float]:
        return {
            "heldout_error": self.error(),
            "heldout_share": float(self.is_kept.mean()),
            "heldout_error_all": self.error(among=self.readouts),
            "validation_error": self.error("validation"),
            "test_error": self.error("test"),
        }

    def save(self, folder: Path) -> None:
        with atomic_path(folder / FILE_NAME) as temporary, temporary.open("wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, **asdict(self))

    @classmethod
    def open(cls, folder: Path) -> HeldoutScores:
        """What `save` left in a run's folder."""
        with np.load(folder / FILE_NAME) as arrays:
            if arrays["format_version"] > FORMAT_VERSION:
                raise InputError(f"{folder / FILE_NAME} is from a later mocoexp. Upgrade mocoexp.")
            return cls(*(arrays[name] for name in cls.__dataclass_fields__))


def heldout_error(movie: Movie, acquisition: Acquisition, half: Half = "all") -> float:
    """`HeldoutScores.error` on the held-out readouts that the method kept, or on half of them."""
    return score_heldout(movie, acquisition).error(half)


@torch.no_grad()
def score_heldout(movie: Movie, acquisition: Acquisition) -> HeldoutScores:
    """Predict each held-out readout, on the output grid, from what the method claims for it.

    That is the readout's own state for a binned method, and else the time step that holds it.
    """
    data = acquisition.on_matrix(acquisition.geometry.matrix)
    raw = RawHeldout.open(data.folder)
    held = (~data.fitted).nonzero()[:, 0] if raw is None else torch.from_numpy(raw.readouts)
    if not len(held):
        raise InputError("No readout is held out. Raise dataset.holdout, say to 0.1.")
    groups, times, is_kept = _claims(movie, data, held)
    products = torch.zeros(len(held), 3 if raw is None else 4, dtype=torch.float64)
    for group in groups.unique():
        members = (groups == group).nonzero()[:, 0]
        image = resize_fourier(movie(times[members[:1]].to(movie.device)), data.matrix)
        products[members] = _products(image.to(data.device), data, raw, held[members]).cpu()
    # A method that kept none of them still needs a score.
    is_kept |= ~is_kept.any()
    is_test = np.arange(len(held)) % 2 == 1
    return HeldoutScores(held.numpy(), products.numpy(), is_kept.numpy(), is_test)


def _claims(movie: Movie, data: Acquisition, held: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each readout: a number shared by those with one image, its time, and if it is kept."""
    n_steps = movie.steps_per_frame
    steps = data.steps_of(held, n_steps) if data.states is None else data.states[held] * n_steps
    if (schedule := movie.schedule) is None:
        return steps, (steps + 0.5) / n_steps, torch.ones(len(held), dtype=torch.bool)
    entries = entries_at(schedule.cpu(), times := data.times_of(held))
    states = shown_states(entries)
    return steps * (states.max() + 1) + states, times, entries >= 0


def _products(image: Tensor, data: Acquisition, raw: RawHeldout | None, readouts: Tensor) -> Tensor:
    """As in `HeldoutScores`, for (R,) readouts of one (1, *matrix) image."""
    samples = data.held_out(readouts)
    kspace, root = data.sense(samples).forward(image), samples.weights.sqrt()[:, None]
    if raw is not None:
        # A sample without weight has no place on the trajectory, and is not predicted.
        rows = (kspace * (root > 0))[0].unflatten(1, (len(readouts), -1)).transpose(0, 1)
        return torch.from_numpy(raw.products(readouts.numpy(), rows.cpu().numpy(), data.columns))
    predicted, measured = (
        torch.view_as_real(root * values).double().unflatten(2, (len(readouts), -1))
        for values in (kspace, samples.kspace)
    )
    pairs = ((predicted, predicted), (predicted, measured), (measured, measured))
    return torch.stack([(first * second).sum((0, 1, 3, 4)) for first, second in pairs], 1)
