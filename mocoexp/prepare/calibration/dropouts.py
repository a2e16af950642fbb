"""Readouts and coils that stop giving signal, as when a scan is aborted or a cable fails."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mocoexp.data.framing import frame_edges
from mocoexp.prepare.density import Coverage
from mocoexp.prepare.rows import chunks

WINDOW = 12  # readouts through the centre, whose median hardly depends on their directions
EDGE = 3  # readouts to either side of a sudden change
# Ratios of power: one coil's step against the others, and a loss of all signal.
MIN_STEP, MIN_LOSS = 4.0, 30.0
ROUNDING = 1e-12  # of the highest power. A simulation without noise may fall to zero below it.


class Dropouts(NamedTuple):
    """is_empty: (readouts,) all zeros. coils: the scan's coils that are all zeros for a time.

    A receiver always gives noise, so zeros were not measured. All else is only reported.
    """

    is_empty: np.ndarray
    coils: list[int]
    notes: list[str]
    warnings: list[str]


def find_dropouts(
    powers: np.ndarray,
    trajectory: np.ndarray,
    is_used: np.ndarray,
    fitted: np.ndarray,
    coverage: Coverage,
    n_frames: int,
    are_left_out: bool,
) -> Dropouts:
    """powers: (readouts, the scan's coils). is_used, fitted: (readouts,) with weight, not held out.

    are_left_out: whether the zeros will be, which the sentences say.
    """
    found = Dropouts(is_used & ~powers.any(1), [], [], [])
    fate = "left out" if are_left_out else "fitted as data, since prepare.calibrate is off"
    if found.is_empty.any():
        is_cut_short = found.is_empty[_through_centre(trajectory, np.flatnonzero(is_used))[-1]]
        may_skip = bool(coverage.lattices) and not is_cut_short
        _describe_empty(found, is_used, may_skip, n_frames, fate)
    readouts = np.flatnonzero(is_used & fitted & ~found.is_empty)
    is_alive = powers[readouts].sum(0) > 0
    is_zero = (powers == 0)[readouts] & (powers.max(1) > ROUNDING * powers.max())[readouts, None]
    partly = np.flatnonzero(is_zero.any(0) & is_alive)
    if len(partly) < is_alive.sum():
        found.coils.extend(partly.tolist())
        is_alive[partly] = False
    else:
        fate = "fitted as data, since no coil is without them"
    for coil in partly[:3]:
        found.warnings.append(
            f"Coil {coil} gives only zeros in {is_zero[:, coil].sum():,} readouts, from readout "
            f"{readouts[is_zero[:, coil].argmax()]:,}. The coil or its receiver likely failed. All "
            f"its samples are {fate}, so the image is darker near it."
        )
    if len(partly) > 3:
        found.warnings[-1] += f" So do the coils {partly[3:].tolist()}."
    central = _through_centre(trajectory, readouts)
    if len(central) >= 3 * WINDOW:
        levels = np.log(powers[central][:, is_alive].clip(1e-300))
        found.warnings.extend(_lost_signal(levels, central))
        found.warnings.extend(_stepping_coils(levels, central, np.flatnonzero(is_alive)))
    return found


def _describe_empty(
    found: Dropouts, is_used: np.ndarray, may_skip: bool, n_frames: int, fate: str
) -> None:
    """may_skip: the zeros may be the gaps of a Cartesian pattern."""
    empty, starts = np.flatnonzero(found.is_empty), frame_edges(len(is_used), n_frames)[:-1]
    kept = np.flatnonzero(is_used & ~found.is_empty)
    blank = np.flatnonzero(~np.logical_or.reduceat(is_used & ~found.is_empty, starts))
    seen = f"{len(empty):,} of {is_used.sum():,} readouts hold only zeros, and are {fate}"
    if may_skip and not len(blank):
        found.notes.append(f"{seen}. They are taken for lines that were not sampled.")
        return
    cause = "Data were likely lost"
    if len(kept) and empty[0] > kept[-1]:
        seen, cause = f"The last {seen}", "The scan was likely aborted"
    if len(blank):
        cause += f". Do not use the frames without data: {len(blank)}, from frame {blank[0]}"
    found.warnings.append(f"{seen}. {cause}.")


def _through_centre(trajectory: np.ndarray, readouts: np.ndarray) -> np.ndarray:
    """Those of the readouts that pass nearest to k = 0, and so have about the same power."""
    parts = chunks(len(trajectory), 4 * trajectory[0].nbytes)
    radii = np.concatenate([np.linalg.norm(trajectory[rows], axis=-1).min(1) for rows in parts])
    return readouts[radii[readouts] < radii[readouts].min(initial=np.inf) + 0.75]


def _lost_signal(levels: np.ndarray, readouts: np.ndarray) -> list[str]:
    """levels: (readouts, coils) logarithms of power. Relaxation is never sudden at both ends."""
    total = np.logaddexp.reduce(levels, 1)
    is_low = total < np.percentile(total, 90) - np.log(MIN_LOSS)
    for (run,) in ndimage.find_objects(ndimage.label(is_low)[0]):
        sides = total[max(run.start - EDGE, 0) : run.start], total[run.stop : run.stop + EDGE]
        beside = min(np.median(side) for side in sides if len(side))
        if run.stop - run.start >= WINDOW and beside - total[run].max() > np.log(MIN_LOSS) / 2:
            return [
                f"The signal is suddenly gone in all coils, from readout {readouts[run.start]:,} "
                f"to {readouts[run.stop - 1]:,}. The scan was likely interrupted, and its frames "
                "of that time show no body. Give those readouts zero weight in dataset.weights."
            ]
    return []


def _stepping_coils(levels: np.ndarray, readouts: np.ndarray, coils: np.ndarray) -> list[str]:
    """Contrast changes all coils at once, or else changes one of them slowly."""
    if len(coils) < 2:
        return []
    blocks = levels[: len(levels) // WINDOW * WINDOW].reshape(-1, WINDOW, len(coils))
    medians = np.median(blocks, 1)
    steps, warnings = medians[2:] - medians[:-2], []
    for index, coil in enumerate(coils):
        apart = steps[:, index] - np.median(np.delete(steps, index, 1), 1)
        if abs(step := apart[block := int(np.abs(apart).argmax())]) < np.log(MIN_STEP):
            continue
        near = blocks[block : block + 3].reshape(-1, len(coils))
        own = near[:, index] - medians[[block, block + 2], index].mean()
        at = int(np.clip(np.cumsum(own * step).argmin() + 1, EDGE, len(own) - EDGE))
        jumps = (np.median(near[at : at + EDGE], 0) - np.median(near[at - EDGE : at], 0)) / step
        if jumps[index] > 0.6 and np.median(np.abs(np.delete(jumps, index))) < 0.25:
            warnings.append(
                f"The signal of coil {coil} suddenly {'rises' if step > 0 else 'falls'} by a "
                f"factor of {np.exp(abs(step) / 2):.2g} at readout "
                f"{readouts[block * WINDOW + at]:,}, while that of the others stays. The coil "
                "likely failed or slipped, which shades the frames and may be taken for motion. "
                "Remove that coil from the file."
            )
    return warnings[:3]
