"""The lungs' volume over time, and the breaths in it."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mocoexp.analysis.gathering.series import MovieFrames
from mocoexp.analysis.signals import breath_turns
from mocoexp.operators.warping.warp import warp, warp_adjoint

FLOW_SMOOTHING_S = 0.12
N_LOOP_POINTS = 60
MAX_LOOPS = 30


def to_template(values: Tensor, field: Tensor) -> Tensor:
    """A frame's (*grid) mask, moved to where its (1, D, *any) field has their tissue."""
    pushed = warp_adjoint(torch.complex(values, torch.ones_like(values))[None], field, values.shape)
    blurred = pushed[0].real / pushed[0].imag.clamp(min=1e-3)
    # What the move blurred into the chest wall would not stretch with the lungs.
    return (2 * blurred - 0.5).clamp(0, 1)


def volumes_over_time(series: MovieFrames, in_template: Tensor) -> np.ndarray:
    """(frames x instants,): the sum of a (*grid) mask as the fields move it, in its own voxels."""
    motion = series.movie.motion
    assert motion is not None
    times = series.instants()[:, None]
    return np.array([float(warp(in_template[None], motion(time)).sum()) for time in times])


def tidal_volume(volumes: np.ndarray) -> float | None:
    """The mean rise from the start of a breath to its top; None without a whole breath in."""
    troughs, peaks = breath_turns(volumes)
    starts = np.searchsorted(troughs, peaks) - 1
    rises = volumes[peaks[starts >= 0]] - volumes[troughs[starts[starts >= 0]]]
    return float(rises.mean()) if len(rises) else None


def flow_out(volumes: np.ndarray, step_s: float) -> np.ndarray:
    """Volume per s, positive when breathing out, as in spirometry."""
    smooth = ndimage.gaussian_filter1d(volumes, FLOW_SMOOTHING_S / step_s, mode="nearest")
    return -np.gradient(smooth, step_s)


def flow_volume_loops(volumes: np.ndarray, flow: np.ndarray) -> dict[str, np.ndarray]:
    """(2, N) volume and flow, of single breaths (parted by NaN) and of their mean."""
    troughs, _ = breath_turns(volumes)
    both, loops = np.stack([volumes, flow]), []
    for start, stop in itertools.pairwise(troughs):
        times = np.linspace(start, stop, N_LOOP_POINTS)
        loops.append([np.interp(times, np.arange(len(volumes)), part) for part in both])
    if not loops:
        return {}
    shown = np.array(loops[:: -(-len(loops) // MAX_LOOPS)])
    parted = np.pad(shown, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
    return {"single breaths": np.hstack(list(parted)), "mean breath": np.mean(loops, 0)}
