"""K-space samples: checked as they are read, and brought to a safe scale."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.scan import Readouts
from mocoexp.errors import InputError

N_PROBES = 4
PROBE_BYTES = 2**22
N_PROBED_COILS = 8
SAFE_SCALES = (1e-6, 1e6)
# No receiver spans this range, and the squares of larger values overflow single precision.
MAX_OVER_TYPICAL = 1e8


@dataclass(frozen=True)
class CheckedReadouts:
    """`source` times 2 ** `exponent`, as complex64. A power of two changes no digit.

    weights: (readouts, samples); a sample of zero weight may hold anything, and reads as zero
        if that is not a usable number.
    """

    source: Readouts
    exponent: int
    largest: float
    weights: np.ndarray | None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.source.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        values = rescaled(self.source.read(start, stop), self.exponent)
        parts = values.view(np.float32)
        if values.size and not (-self.largest < parts.min() and parts.max() < self.largest):
            usable = (np.abs(values.real) < self.largest) & (np.abs(values.imag) < self.largest)
            values[~usable] = 0
            if self.weights is not None:
                usable |= self.weights[start:stop] == 0
            if not usable.all():
                coil, readout, sample = np.argwhere(~usable)[0]
                raise InputError(
                    f"K-space holds NaN, infinite or absurdly large values, first at coil {coil}, "
                    f"readout {start + readout}, sample {sample}. Export the scan again, or give "
                    "those samples zero weight."
                )
        return values


def rescaled(values: np.ndarray, exponent: int) -> np.ndarray:
    """C-ordered complex64 `values` × 2 ** `exponent`, scaled before any precision is dropped."""
    with np.errstate(all="ignore"):
        if exponent:
            values = np.ascontiguousarray(values)
            values = np.ldexp(values.view(values.real.dtype), exponent).view(values.dtype)
        return np.ascontiguousarray(values, np.complex64)


def check_signal(
    source: Readouts, trajectory: np.ndarray, weights: np.ndarray | None, notes: Notes
) -> CheckedReadouts:
    """Look at a few slabs. The rest is checked when a run first reads it."""
    if source.shape[0] > limits.MAX_COILS:
        raise InputError(
            f"The scan would have {source.shape[0]} coils; the limit is {limits.MAX_COILS}. "
            "Check dataset.axes."
        )
    spans = _probes(source)
    peaks = np.concatenate([_peaks(source.read(*span)) for span in spans], 1)
    everywhere = slabs(source)
    while not peaks.any():
        if (span := next(everywhere, None)) is None:
            raise InputError("K-space is all zeros or NaN. Export the scan again.")
        peaks = _peaks(source.read(*span))
    typical = float(np.quantile(peaks.max(0)[peaks.any(0)], 0.5, method="lower"))
    exponent = 0 if SAFE_SCALES[0] < typical < SAFE_SCALES[1] else -math.frexp(typical)[1]
    if exponent:
        notes.append(f"The signal, near {typical:.0e}, is scaled by 2^{exponent} to near 1.")
    largest = math.ldexp(typical, exponent) * MAX_OVER_TYPICAL
    checked = CheckedReadouts(source, exponent, largest, weights)
    for span in spans:
        checked.read(*span)
    if dead := np.flatnonzero(~peaks.any(1)).tolist():
        notes.append(f"Silent coils, counted from 0: {dead}.")
    if centre_statistics(checked, trajectory)[0] < 1:
        notes.warn(
            "The signal does not peak at the centre of k-space. Check that the trajectory "
            "belongs to these data (dataset.trajectory, dataset.axes)."
        )
    return checked


def slabs(source: Readouts) -> Iterator[tuple[int, int]]:
    """(start, stop) of slabs that cover the scan."""
    n_coils, n_readouts, n_samples = source.shape
    length = max(1, limits.SLAB_BYTES // (8 * n_coils * n_samples))
    return ((start, min(start + length, n_readouts)) for start in range(0, n_readouts, length))


def read_rows(source: Readouts, rows: np.ndarray, samples: slice = slice(None)) -> np.ndarray:
    """(a few coils, rows, samples) complex128 to judge a scan by, zero where it is not finite."""
    coils = slice(None, None, math.ceil(source.shape[0] / N_PROBED_COILS))
    runs = np.split(rows, 1 + np.flatnonzero(np.diff(rows) != 1))
    parts = [
        source.read(int(run[0]), int(run[-1]) + 1)[coils, :, samples].astype(complex)
        for run in runs
    ]
    return np.nan_to_num(np.concatenate(parts, 1), posinf=0, neginf=0)


def centre_statistics(source: Readouts, trajectory: np.ndarray) -> tuple[float, float]:
    """How the sample nearest k = 0 behaves in some readouts: its power over the mean power, and
    the share of it that changes from one readout to the next."""
    start, stop = _probes(source)[-1]
    start = max(start, stop - 512)
    values = np.nan_to_num(source.read(start, stop).astype(complex), posinf=0, neginf=0)
    values /= _peaks(values).max() or 1
    radius = np.nan_to_num(
        np.linalg.norm(trajectory[start:stop].astype(float), axis=-1), nan=np.inf
    )
    nearest = radius.min(1)
    rows = np.flatnonzero(
        nearest <= nearest.min() + 0.01 * radius[np.isfinite(radius)].max(initial=0)
    )
    centre = values[:, rows, radius.argmin(1)[rows]]
    power = np.mean(np.abs(centre) ** 2)
    if power == 0:
        return 0.0, 1.0
    change = np.mean(np.abs(np.diff(centre)) ** 2) if len(rows) > 1 else 0
    return float(power / np.mean(np.abs(values) ** 2)), float(change / power)


def centre_index(magnitudes: np.ndarray, name: str, notes: list[str]) -> int:
    """Where k = 0 lies on a Cartesian axis: in the middle, unless the signal clearly denies it.

    magnitudes: the largest at each index; zero where nothing was sampled.
    """
    middle, peak = len(magnitudes) // 2, int(magnitudes.argmax())
    is_near = abs(peak - middle) <= max(1, len(magnitudes) / 16)
    if is_near or magnitudes[peak] < 2 * magnitudes[middle]:
        return middle
    notes.append(
        f"The signal peaks at number {peak} of the {len(magnitudes)} {name}, as with partial "
        "Fourier, so k = 0 is put there."
    )
    return peak


def centred_partitions(source: Readouts, partitions: np.ndarray, notes: list[str]) -> np.ndarray:
    """(readouts,): kz, from partitions that are numbered from 0 without a gap."""
    firsts = np.unique(partitions, return_index=True)[1]
    magnitudes = np.abs(read_rows(source, firsts)).max((0, 2))
    return partitions - centre_index(magnitudes, "partitions", notes)


def _probes(source: Readouts) -> list[tuple[int, int]]:
    n_coils, n_readouts, n_samples = source.shape
    length = max(2, PROBE_BYTES // (8 * n_coils * n_samples))
    if n_readouts <= N_PROBES * length:
        return [(0, n_readouts)]
    starts = np.linspace(0, n_readouts - length, N_PROBES).astype(int).tolist()
    return [(start, start + length) for start in starts]


def _peaks(values: np.ndarray) -> np.ndarray:
    """(coils, readouts): the largest finite part of any sample."""
    parts = np.maximum(np.abs(values.real), np.abs(values.imag))
    return parts.max(2, where=np.isfinite(parts), initial=0)
