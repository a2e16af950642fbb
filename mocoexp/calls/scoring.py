"""`score`: any series against its truth."""

from __future__ import annotations

from typing import Any

import numpy as np

from mocoexp.analysis.scores import score_series
from mocoexp.calls.inputs import as_array
from mocoexp.data.scan import Truth
from mocoexp.errors import InputError
from mocoexp.models.result import Result


def score(images: Any, truth: Any) -> dict[str, float]:
    """`psnr_db`, `ssim` and `nrmse`, as a run would be scored.

    Magnitudes are compared inside the body, after the one gain that best fits the whole series.
    images, truth: results, or NumPy or torch arrays (frames, *matrix), real or complex. One of
        them may be a single image (*matrix), which stands for every frame; so may both, in 2D.
    """
    truth = truth.images if isinstance(truth, Truth) else truth
    pair = [
        value if isinstance(value, Result) else as_array(value, name)
        for name, value in (("images", images), ("truth", truth))
    ]
    shapes = [tuple(series.shape) for series in pair]
    shape = max(shapes, key=len)
    shape = (1, *shape) if len(shape) == 2 else shape
    if len(shape) not in (3, 4) or 0 in shape or not set(shapes) <= {shape, shape[1:]}:
        raise InputError(
            f"The images have the shape {shapes[0]}, and the truth {shapes[1]}. Give both as "
            "(frames, *matrix), with a 2D or 3D matrix."
        )
    return score_series(*(x if x.shape == shape else np.broadcast_to(x, shape) for x in pair))
