"""Which order of spokes fits the data: spokes that it puts side by side must look alike.

That needs no image, and holds for a body that moves, and for any gradient delay.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np

from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.signal import read_rows
from mocoexp.data.readers.schemes.names import FAMILIES, LISTED, MissingTrajectory, Scheme
from mocoexp.data.scan import Readouts
from mocoexp.errors import InputError

N_RUNS, RUN_LENGTH = 4, 128  # of the spokes that are compared
HALF_WIDTH = 16  # and of each, the samples on either side of k = 0
FEWEST_SPOKES, FEWEST_SAMPLES = 8, 8
NEIGHBOURHOODS = (0.02, 0.15)  # radians
GOOD_FIT, POOR_FIT = 0.3, 0.5
CLEARLY_BETTER = 0.7


class Fit(NamedTuple):
    """misfit: how much neighbouring spokes differ, as a share of what any two do."""

    misfit: float
    scheme: Scheme
    numbers: np.ndarray


@dataclass
class Spokes:
    """Readouts that are taken for spokes.

    partitions: (readouts,) in a stack, else all alike.
    counter: (readouts,) the file's own numbering of the spokes, which is tried beside their order.
    stated_centre: the sample at k = 0, by the file; 0 may mean that it does not say.
    """

    kspace: Readouts
    partitions: np.ndarray
    counter: np.ndarray | None = None
    stated_centre: float = 0

    def trajectory(self, scheme: Scheme, notes: Notes) -> np.ndarray:
        """(readouts, samples, 2 or 3) in cycles per voxel, without a stack's kz."""
        if scheme.is_3d and np.ptp(self.partitions):
            raise InputError(f"dataset.trajectory={scheme.name} is 3D, but the scan is a stack.")
        fit, best = self._best_of([scheme]), self._best_of_all
        n_spokes = int(fit.numbers.max()) + 1
        directions = fit.scheme.directions(fit.numbers, n_spokes, self.is_centre_out)
        kind = "centre-out spokes" if self.is_centre_out else "diameters"
        if not scheme.is_3d:
            ((x, y),) = replace(fit.scheme, wrap=None).directions(np.ones(1), 1, self.is_centre_out)
            kind += f" {math.degrees(math.atan2(y, x)) % 360:.5g}° apart"
            kind += " within a half turn" * (fit.scheme.wrap is not None)
        numbering = "order" if fit.numbers is self._order else "counter"
        notes.append(
            f"The trajectory is {fit.scheme.name}: {kind}, numbered by their {numbering}, with "
            f"k = 0 at sample {self.centre:g} (dataset.trajectory)."
        )
        if best.misfit < min(GOOD_FIT, fit.misfit / 2.5) and best.scheme.name != fit.scheme.name:
            notes.warn(
                f"The data fit the spoke order {best.scheme.name} far better than "
                f"{fit.scheme.name}, so the angles are probably wrong. Try "
                f"dataset.trajectory={best.scheme.name}."
            )
        elif fit.misfit < POOR_FIT:
            is_same = best.misfit > CLEARLY_BETTER * fit.misfit and not scheme.is_3d
            winner = fit if is_same else best
            notes.append(f"The name that fits the data best is {winner.scheme.name}.")
        elif math.isfinite(fit.misfit):
            notes.warn(
                f"Spokes that {fit.scheme.name} puts side by side do not look alike, and no other "
                "name fits either. The scan probably has another order: name a file that holds "
                "its trajectory in dataset.trajectory."
            )
        radii = np.arange(self.kspace.shape[2]) - float(self.centre)
        radii /= 2 * max(math.ceil(self.centre), len(radii) - math.ceil(self.centre))
        return directions.astype(np.float32)[:, None] * radii.astype(np.float32)[:, None]

    def best_name(self) -> str | None:
        best = self._best_of_all
        return best.scheme.name if best.misfit < GOOD_FIT else None

    def advice(self) -> str:
        """A sentence on what to give as the trajectory."""
        if name := self.best_name():
            return (
                f"Of the named trajectories, the data fit this one best: dataset.trajectory={name}."
            )
        return (
            "Give dataset.trajectory: a file that holds it, the scan's Pulseq sequence, or "
            f"cartesian for a grid. None of the names fits the data ({LISTED})."
        )

    def refuse(self, cause: str) -> NoReturn:
        if self._are_repeated_decays:
            cause = (
                "Every readout is the same decaying signal, so the scan is probably spectroscopy, "
                f"which mocoexp does not reconstruct. If it is not: {cause}"
            )
        raise MissingTrajectory(f"{cause} {self.advice()}", self.best_name())

    @cached_property
    def centre(self) -> float:
        """The sample at k = 0, which may lie half way between two."""
        values = read_rows(self.kspace, self._rows[:: math.ceil(len(self._rows) / 32)])
        profile = np.square(np.abs(values)).sum((0, 1))
        peak, n_samples = int(profile.argmax()), len(profile)
        if self.stated_centre and abs(self.stated_centre - peak) <= n_samples / 8:
            return self.stated_centre
        if peak < n_samples / 8:
            return 0
        if abs(peak - n_samples / 2) > 2.5:
            return peak
        middle = n_samples // 2
        is_straddled = n_samples % 2 == 0 and abs(profile[middle - 1] / profile[middle] - 1) < 0.05
        return middle - 0.5 * is_straddled

    @property
    def is_centre_out(self) -> bool:
        return self.centre < self.kspace.shape[2] / 8

    @property
    def _are_repeated_decays(self) -> bool:
        """Whether the readouts start at their peak, and stay alike long after spokes would part."""
        if not self.is_centre_out or self.kspace.shape[2] < 8 * HALF_WIDTH:
            return False
        values = read_rows(self.kspace, self._rows[:32], slice(HALF_WIDTH, 3 * HALF_WIDTH))
        powers = np.linalg.svd(values.transpose(1, 0, 2).reshape(values.shape[1], -1), False, False)
        return bool(powers[0] ** 2 > 0.7 * np.sum(powers**2))

    @cached_property
    def _order(self) -> np.ndarray:
        return spoke_numbers(self.partitions)

    @cached_property
    def _rows(self) -> np.ndarray:
        """A few runs of readouts, from the partition with the most signal."""
        levels, firsts = np.unique(self.partitions, return_index=True)
        power = np.abs(read_rows(self.kspace, firsts[:1024])).max((0, 2))
        rows = np.flatnonzero(self.partitions == levels[power.argmax()])
        if len(rows) <= N_RUNS * RUN_LENGTH:
            return rows
        starts = np.linspace(0, len(rows) - RUN_LENGTH, N_RUNS).astype(int)
        return rows[(starts[:, None] + np.arange(RUN_LENGTH)).ravel()]

    @cached_property
    def _looks(self) -> np.ndarray:
        """(spokes, features) of each compared spoke, and then of each played backwards."""
        centre, n_samples = math.ceil(self.centre), self.kspace.shape[2]
        half = min(HALF_WIDTH, centre, n_samples - centre)
        span = (
            slice(centre, centre + HALF_WIDTH)
            if self.is_centre_out
            else slice(centre - half, centre + half)
        )
        values = read_rows(self.kspace, self._rows, span)
        if not self.is_centre_out:
            # A projection's magnitude does not depend on where the echo lies, or on its phase.
            values = np.abs(np.fft.fft(values * np.hanning(2 * half + 1)[:-1]))
            values = np.concatenate([values, np.roll(values[..., ::-1], 1, -1)], 1)
        looks = values.transpose(1, 0, 2).reshape(values.shape[1], -1)
        # The brightness changes with a contrast agent, and on the way to the steady state.
        return looks / np.linalg.norm(looks, axis=1, keepdims=True).clip(1e-300)

    @cached_property
    def _best_of_all(self) -> Fit:
        schemes = [Scheme(family) for family in FAMILIES]
        return self._best_of([s for s in schemes if not (s.is_3d and np.ptp(self.partitions))])

    def _best_of(self, schemes: list[Scheme]) -> Fit:
        numberings = [self._order]
        if self.counter is not None and np.ptp(self.counter) and np.ptp(self.counter - self._order):
            numberings.append(self.counter)
        fits = [
            Fit(self._misfit(variant, numbers), variant, numbers)
            for scheme in schemes
            for numbers in numberings
            for stated in scheme.variants(int(numbers.max()) + 1, self.is_centre_out)
            for variant in (stated, *self._wrapped(stated, numbers))
        ]
        least = min(fit.misfit for fit in fits)
        best = next(fit for fit in fits if CLEARLY_BETTER * fit.misfit <= least)
        if len(schemes) > 1 and best.scheme.family.startswith("phyllotaxis") and least < math.inf:
            family = "phyllotaxis_si" if self._starts_along_z(best) else "phyllotaxis"
            return best._replace(scheme=replace(best.scheme, family=family))
        return best

    @property
    def _can_be_judged(self) -> bool:
        return len(self._rows) >= FEWEST_SPOKES and self.kspace.shape[2] >= FEWEST_SAMPLES

    def _wrapped(self, scheme: Scheme, numbers: np.ndarray) -> list[Scheme]:
        """The scheme kept within a half turn, which ends where neighbours look mirrored."""
        if self.is_centre_out or not scheme.is_golden or not self._can_be_judged:
            return []
        x, y = scheme.directions(numbers[self._rows], 0, False).T
        order = np.argsort(angles := np.arctan2(y, x) % np.pi)
        forwards, backwards = self._looks.reshape(2, len(order), -1)[:, order]
        straight, mirrored = (
            np.square(forwards - np.roll(looks, -1, 0)).sum(1) for looks in (forwards, backwards)
        )
        edges = np.append(angles[order], angles[order[0]] + np.pi)
        place = (straight - mirrored).argmax()
        # Spokes that turn twice as fast look just as smooth, but have no such end.
        if straight[place] < 2 * mirrored[place] + 4 * np.median(straight):
            return []
        return [replace(scheme, wrap=float(edges[place : place + 2].mean()))]

    def _starts_along_z(self, fit: Fit) -> bool:
        """Whether the interleaves' first spokes fail to change with direction as their second do.

        Neighbours do not show that, since a navigator only bends the whole pattern a little.
        """
        numbers, plain = fit.numbers[self._rows], replace(fit.scheme, family="phyllotaxis")
        directions = plain.directions(numbers, fit.numbers.max() + 1, self.is_centre_out)
        slopes = []
        for place in (0, 1):
            rows = np.flatnonzero(numbers % int(plain.number or 1) == place)
            terms = np.column_stack([directions[rows, :2], np.ones(len(rows))])
            slopes.append(np.linalg.norm(np.linalg.lstsq(terms, self._looks[rows], None)[0][:2]))
        return bool(slopes[0] < 0.6 * slopes[1])

    def _misfit(self, scheme: Scheme, numbers: np.ndarray) -> float:
        from scipy.spatial import KDTree

        if not self._can_be_judged:
            return math.inf
        looks, n_rows, misfit = self._looks, len(self._rows), 0.0
        directions = scheme.directions(numbers[self._rows], numbers.max() + 1, self.is_centre_out)
        shifts = np.random.default_rng(0).normal(size=directions.shape)
        # Shaken a little, a spoke finds its neighbours too, and not only its own repeats.
        for size in NEIGHBOURHOODS:
            shaken = directions + size * shifts
            shaken /= np.linalg.norm(shaken, axis=1, keepdims=True)
            ends = shaken if self.is_centre_out else np.concatenate([shaken, -shaken])
            partners = KDTree(ends).query(shaken, [2])[1][:, 0]
            misfit += float(np.mean(np.abs(looks[:n_rows] - looks[partners]) ** 2))
        return misfit / len(NEIGHBOURHOODS) / self._spread if self._spread else math.inf

    @cached_property
    def _spread(self) -> float:
        """The mean squared difference between any two spokes."""
        return 2 * float(self._looks.var(0).mean())


def spoke_numbers(partitions: np.ndarray) -> np.ndarray:
    """(readouts,): how many readouts of the same partition came before each."""
    order = np.argsort(partitions, kind="stable")
    numbers = np.empty(len(order), int)
    numbers[order] = np.arange(len(order)) - np.searchsorted(partitions[order], partitions[order])
    return numbers
