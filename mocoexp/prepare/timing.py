"""Which readouts make up a frame, and which are held out."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from mocoexp.constraints import Count, Positive, Range, checked
from mocoexp.data.scan import Scan
from mocoexp.errors import InputError

DEFAULT_FRAME_S = 0.5


@checked("dataset")
def choose_frames(
    scan: Scan, frames: Count | None, frame_s: Positive | None
) -> tuple[int, float | None, list[str]]:
    """The number of frames, the time between readouts if it is known, and what was assumed."""
    n_readouts, tr_s = scan.kspace.shape[1], scan.tr_s
    if frames is not None and frames > n_readouts:
        raise InputError(
            f"dataset.frames={frames} is more than the scan's {n_readouts} readouts. Lower it."
        )
    if scan.states is not None:
        n_states = int(scan.states.max()) + 1
        if frame_s is not None or frames not in (None, n_states):
            raise InputError(
                f"This set was saved in {n_states} breathing bins and has lost its time order, so "
                "its frames are those bins. Leave out dataset.frames and dataset.frame_s."
            )
        return n_states, None, []
    if frames is not None:
        agree = frame_s and tr_s and math.isclose(n_readouts / frames * tr_s, frame_s, rel_tol=0.05)
        if frame_s is not None and not agree:
            raise InputError("Give dataset.frames or dataset.frame_s, not both.")
        return int(frames), tr_s, []
    if frame_s is not None:
        if tr_s is None:
            raise InputError(
                "dataset.frame_s needs the time between readouts, which this file does not hold. "
                "Give dataset.tr_s too, or give dataset.frames instead."
            )
        if not tr_s / 2 < frame_s < 1.05 * n_readouts * tr_s:
            raise InputError(
                f"dataset.frame_s={frame_s} must lie between one readout ({tr_s:.3g} s) and the "
                f"whole scan ({n_readouts * tr_s:.3g} s)."
            )
        return _count_frames(n_readouts, frame_s / tr_s), tr_s, []
    if scan.n_frames is not None:
        return min(scan.n_frames, n_readouts), tr_s, []
    if tr_s is None:
        note = "The scan's timing is unknown, so it is one frame (dataset.frames or dataset.tr_s)."
        return 1, None, [note]
    note = f"Frames last about {DEFAULT_FRAME_S} s (dataset.frames or dataset.frame_s)."
    return _count_frames(n_readouts, DEFAULT_FRAME_S / tr_s), tr_s, [note]


@checked("dataset")
def choose_fitted(
    n_readouts: int, holdout: Annotated[float, Range(0, 0.5)], seed: int
) -> np.ndarray:
    """(readouts,) bool, False for one random readout in each of equally long stretches of time.

    The choice does not depend on the frames, so runs with different frame lengths share it.
    """
    fitted = np.ones(n_readouts, bool)
    if holdout > 0:
        if n_readouts < 2:
            raise InputError("A scan of one readout has none to spare. Set dataset.holdout=0.")
        n_held = max(1, int(holdout * n_readouts + 1e-6))
        edges = np.arange(n_held + 1) * n_readouts // n_held
        fitted[np.random.default_rng(seed % 2**63).integers(edges[:-1], edges[1:])] = False
    return fitted


def other_half(fitted: np.ndarray, half: int, seed: int) -> np.ndarray:
    """The fitted readouts that half 0 or 1 leaves out: one, at random, of each two in a row."""
    readouts = np.flatnonzero(fitted)
    draws = np.random.default_rng([seed % 2**63, 1]).integers(2, size=(len(readouts) + 1) // 2)
    return readouts[(np.arange(len(readouts)) + draws.repeat(2)[: len(readouts)]) % 2 != half]


def _count_frames(n_readouts: int, readouts_per_frame: float) -> int:
    return max(1, n_readouts // max(1, round(readouts_per_frame)))
