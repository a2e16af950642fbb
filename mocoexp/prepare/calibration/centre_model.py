"""The centre of k-space as still images, seen through late gradients and each readout's phase."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.gradient_delays import delayed, readout_directions, starts_at_centre
from mocoexp.prepare.calibration.centre import Centre
from mocoexp.prepare.calibration.still_fit import StillFit

KINDS = ("delays", "oblique", "eddy_phase", "phase_drift")
SUPPORT = 1.5  # fields of view: the body and its arms
DRIFT_DEGREE = 3


class CentreModel:
    """Its errors are one vector of values, which holds each of KINDS in turn.

    field: the field of view along each of the centre's axes, in any one unit.
    gains: (R,) known factors on the readouts. is_trusted: (R,), False leaves one out of the fit.
    waits: the readouts start at the centre, and wait there for a late gradient.
    step: the usual distance between samples, in cycles per field of view.
    """

    def __init__(self, centre: Centre, field: np.ndarray, n_readouts: int) -> None:
        self.centre, self.n_readouts = centre, n_readouts
        self._stretch, n_axes = (field / field.mean()).astype(np.float32), len(field)
        self.pairs = [(i, i) for i in range(n_axes)] + [*itertools.combinations(range(n_axes), 2)]
        self._edges = np.cumsum([0, n_axes, len(self.pairs) - n_axes, n_axes, DRIFT_DEGREE])
        self.n_values = int(self._edges[-1])
        directions = readout_directions(centre.trajectory)
        self.phase_terms = np.hstack([directions, drift_terms(centre.readouts, n_readouts)])
        self.waits = starts_at_centre(centre.trajectory).all()
        self.radius = centre.radius
        self.gains, self.is_trusted = centre.levels
        self.select(np.zeros(self.n_values))
        steps = np.linalg.norm(np.diff(centre.trajectory, axis=1), axis=-1)
        self.step = float(np.median(steps[self.is_used[:, 1:]])) or 1.0
        # The receiver's filter passes no more than the samples can tell apart.
        self.support = float(np.clip(1 / self.step, 1.0, SUPPORT))

    @property
    def weights(self) -> np.ndarray:
        """(R,) factors on the residuals, which undo what levelling does to the noise."""
        return np.abs(self.gains) * self.is_trusted

    def select(self, values: np.ndarray) -> None:
        """Use the samples that lie within the radius when the errors are these."""
        lengths = np.linalg.norm(self.points(values), axis=-1)
        self.is_used = self.centre.is_used & (lengths <= self.radius + 1e-3)

    def places(self, *kinds: str) -> np.ndarray:
        """Where the values of these kinds stand in the vector."""
        of_each = (range(*self._edges[KINDS.index(kind) :][:2]) for kind in kinds)
        return np.array([*itertools.chain(*of_each)], int)

    def delays(self, values: np.ndarray) -> np.ndarray:
        delays = np.zeros((len(self._stretch),) * 2)
        for (i, j), value in zip(self.pairs, values, strict=False):
            delays[i, j] = delays[j, i] = value
        return delays

    def points(self, values: np.ndarray) -> np.ndarray:
        """(R, S, D): where the samples lie."""
        return delayed(self.centre.trajectory / self._stretch, self.delays(values)) * self._stretch


class Plane(NamedTuple):
    """The M samples of one partition, at (rows, columns) of the centre; each (C, M)."""

    rows: np.ndarray
    columns: np.ndarray
    still: StillFit
    images: Tensor
    measured: Tensor
    predicted: Tensor

    @property
    def leftover(self) -> Tensor:
        return (self.measured - self.predicted) * self.still.weights


class CentreFit:
    """The best still images when the errors are `values`.

    max_samples: take no more than about so many, at random. support: in place of the model's.
    """

    def __init__(
        self,
        model: CentreModel,
        values: np.ndarray,
        max_samples: int | None = None,
        support: float | None = None,
    ) -> None:
        self.model, self.values = model, values
        centre, points, is_used = model.centre, model.points(values), model.is_used
        if max_samples:
            draws = np.random.default_rng(0).random((len(is_used), 1))
            is_used = is_used & (draws < max_samples / is_used.sum())
        factors = np.exp(-1j * model.phase_terms @ values[len(model.pairs) :]) / model.gains
        kspace = centre.kspace * torch.from_numpy(factors.astype(np.complex64))[:, None]
        self.planes = []
        for plane in np.unique(centre.planes[is_used.any(1)]):
            rows, columns = np.nonzero(is_used & (centre.planes == plane)[:, None])
            at, weights = (
                torch.from_numpy(x) for x in (points[rows, columns], model.weights[rows])
            )
            still = StillFit(at, weights, model.radius, support or model.support)
            images = still.images(measured := kspace[:, rows, columns])
            self.planes.append(Plane(rows, columns, still, images, measured, still.samples(images)))
        self.leftover = self.joined([plane.leftover for plane in self.planes])
        self.error = float(np.vdot(self.leftover, self.leftover).real)
        self.rows = np.concatenate([plane.rows for plane in self.planes])
        self.columns = np.concatenate([plane.columns for plane in self.planes])

    @staticmethod
    def joined(parts: Sequence[Tensor]) -> np.ndarray:
        return torch.cat(list(parts), -1).numpy().astype(np.complex128)

    @cached_property
    def measured(self) -> np.ndarray:
        return self.joined([plane.measured for plane in self.planes])

    @cached_property
    def predicted(self) -> np.ndarray:
        return self.joined([plane.predicted for plane in self.planes])

    def by_readout(self, values: np.ndarray) -> np.ndarray:
        """(R,): the sum of real (C, M) values over each readout."""
        return np.bincount(self.rows, values.sum(0), len(self.model.gains))

    def errors(self) -> np.ndarray:
        """(R,): the energy that each readout leaves unexplained, whether it was fitted or not."""
        return self.by_readout(np.abs(self.measured - self.predicted) ** 2) * self.model.gains**2

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the readouts are strong enough to tell, and their complex gains over the fit."""
        overlap, power = self.predicted.conj() * self.measured, np.abs(self.predicted) ** 2
        powers = self.by_readout(power)
        is_strong = powers > 0.1 * np.percentile(powers, 90)
        overlaps = self.by_readout(overlap.real) + 1j * self.by_readout(overlap.imag)
        return is_strong, overlaps[is_strong] / powers[is_strong]

    def jacobian(self, places: np.ndarray) -> np.ndarray:
        """(places, C, M): how those values change the leftover, with the images fitted anew."""
        if not len(places):
            return np.zeros((0, *self.leftover.shape), complex)
        model, n_delays, parts = self.model, len(self.model.pairs), []
        nudges = 0.01 * np.eye(model.n_values)
        moves = {
            place: (model.points(self.values + nudge) - model.points(self.values - nudge)) / 0.02
            for place, nudge in zip(places, nudges[places], strict=True)
            if place < n_delays
        }
        for plane in self.planes:
            slopes, changes = plane.still.slopes(plane.images), []
            for place in places:
                if place < n_delays:
                    move = torch.from_numpy(moves[place][plane.rows, plane.columns].T).float()
                    changes.append(-(slopes * move[:, None]).sum(0))
                else:
                    term = torch.from_numpy(model.phase_terms[plane.rows, place - n_delays])
                    changes.append(-1j * term.float() * plane.predicted)
            parts.append(plane.still.leftover(torch.cat(changes)).unflatten(0, (len(places), -1)))
        return self.joined(parts)


def drift_terms(readouts: np.ndarray, n_readouts: int) -> np.ndarray:
    """(R, DRIFT_DEGREE): Legendre polynomials over the scan, without the constant."""
    times = 2 * (readouts + 0.5) / n_readouts - 1
    return np.polynomial.legendre.legvander(times, DRIFT_DEGREE)[:, 1:]
