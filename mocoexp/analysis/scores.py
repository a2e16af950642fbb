"""PSNR, SSIM and NRMSE of any series, as a run's analysis takes them."""

from __future__ import annotations

from typing import Any

import numpy as np

from mocoexp.analysis.accuracy import TruthComparison
from mocoexp.analysis.gathering.series import spread_frames
from mocoexp.analysis.measures.basics import N_SSIM_FRAMES
from mocoexp.errors import InputError


def score_series(images: Any, truth: Any) -> dict[str, float]:
    """Both are (frames, *matrix), real or complex, and are read one frame at a time."""
    images, truth = _Magnitudes(images, "images"), _Magnitudes(truth, "truth")
    comparison = TruthComparison(truth)
    if not comparison.peak:
        raise InputError("The truth is all zeros, so there is nothing to compare with.")
    for frame in range(len(truth)):
        comparison.add(frame, images[frame])
    ssim = comparison.ssim((t, images[t]) for t in spread_frames(N_SSIM_FRAMES, len(truth)))
    return {"psnr_db": comparison.psnr_db(), "ssim": ssim, "nrmse": comparison.nrmse()}


class _Magnitudes:
    def __init__(self, series: Any, name: str) -> None:
        self.series, self.name, self.shape = series, name, tuple(series.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frame: int) -> np.ndarray:
        values = np.asarray(self.series[frame])
        values = np.abs(values.astype(np.result_type(values, np.float32), copy=False))
        if not np.isfinite(values).all():
            raise InputError(f"Frame {frame} of the {self.name} holds NaN or infinity.")
        # SSIM multiplies four values, which single precision holds only near 1.
        return values.astype(float)
