"""The centre of k-space from a separate calibration scan, to estimate the coil maps from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.scan import CalibrationLines
from mocoexp.prepare.density import density_weights, find_coverage
from mocoexp.prepare.rows import chunks


def reference_centre(
    lines: CalibrationLines, mixture: np.ndarray, half_widths: Sequence[float] | np.ndarray
) -> tuple[Tensor, Tensor, Tensor]:
    """K-space (C, M), trajectory (M, D) and weights (M,) of the samples within a box.

    mixture: (virtual coils, coils), as it is applied to the scan itself.
    """
    n_coils, n_lines, n_samples = lines.kspace.shape
    is_inside = np.all(np.abs(lines.trajectory) < np.asarray(half_widths), -1)
    parts = [
        mixture @ lines.kspace.read(rows.start, rows.stop)[:, is_inside[rows]]
        for rows in chunks(n_lines, 8 * n_coils * n_samples)
    ]
    weights = density_weights(lines.trajectory, find_coverage(lines.trajectory))
    return (
        torch.from_numpy(np.ascontiguousarray(np.concatenate(parts, 1), np.complex64)),
        torch.from_numpy(lines.trajectory[is_inside]),
        torch.from_numpy(weights[is_inside]),
    )
