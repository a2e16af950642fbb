"""Whether a series from another program was fitted to the held-out readouts too.

A fit predicts the readouts that it has seen better than the others. A series without that gap may
just be smooth or exact, so it must also have taken up some of the held-out readouts' noise. Then
their residual is below the noise, or it pulls the image against the fitted readouts' residual,
since the fit ended where the two pulls cancel.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mocoexp.models.aligned_states import ExternalMovie
from mocoexp.models.movie import Movie
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.sharing import frame_of_readouts

# Fractions of k_max. Motion within a frame rules nearer to the centre, and filters farther out.
BAND = (0.3, 0.9)
STANDARD_ERRORS = 2.5
MAX_GAP = 0.2  # in the natural logarithm of the residual's power
BELOW_NOISE = 0.9


class _Residuals(NamedTuple):
    """products: (readouts, 4), the weighted sums of |p|², Re p̄y, |y|² and 1, for a prediction p
    of the data y. adjoints: (2, *matrix), AᴴWp and AᴴWy summed over the frames."""

    products: Tensor
    adjoints: Tensor

    def power(self, gain: float) -> Tensor:
        """(readouts,): the mean power of a sample's residual."""
        predicted, overlap, measured, weight = self.products.T
        return ((gain**2 * predicted - 2 * gain * overlap + measured) / weight).clamp(min=1e-30)

    def pull(self, gain: float) -> Tensor:
        image = torch.view_as_real(self.adjoints[1] - gain * self.adjoints[0]).flatten()
        return image / image.norm().clamp(min=1e-30)


@torch.no_grad()
def leak_warnings(movie: Movie, data: Acquisition) -> list[str]:
    """A leak can go unseen, above all if the other program had other coil maps."""
    if not isinstance(movie, ExternalMovie) or data.fitted.all():
        return []
    fitted, held = (_residuals(movie, data, is_fitted) for is_fitted in (True, False))
    if min(len(fitted.products), len(held.products)) < 2:
        return []
    predicted, overlap = fitted.products[:, :2].sum(0).clamp(min=1e-100).tolist()
    gain = overlap / predicted
    seen, unseen = fitted.power(gain).log(), held.power(gain).log()
    standard_error = float(seen.std()) / math.sqrt(len(unseen))
    if float(unseen.mean() - seen.mean()) > min(MAX_GAP, STANDARD_ERRORS * standard_error):
        return []
    is_below_noise = held.power(gain).mean() < BELOW_NOISE * (data.noise_variance or 0)
    cosine = float(fitted.pull(gain) @ held.pull(gain))
    if not is_below_noise and cosine > -STANDARD_ERRORS / math.sqrt(2 * math.prod(data.matrix)):
        return []
    return [
        "The series fits the held-out readouts as closely as the others, and has taken up their "
        "noise, so its program must have seen them. Its held-out errors are too low, and must not "
        "be compared. Make it from export=[kspace], with this run's dataset.holdout and seed."
    ]


def _residuals(movie: Movie, data: Acquisition, is_fitted: bool) -> _Residuals:
    frames = frame_of_readouts(data).where(data.fitted == is_fitted, -1)
    products = [torch.zeros(0, 4, dtype=torch.float64)]
    adjoints = torch.zeros(2, *data.matrix, dtype=torch.complex64)
    for frame in frames[frames >= 0].unique():
        rows = (frames == frame).nonzero()[:, 0]
        samples = data.readouts(rows) if is_fitted else data.held_out(rows)
        radius = (2 * samples.trajectory / torch.tensor(data.matrix)).norm(dim=-1)
        weights = samples.weights * (radius > BAND[0]) * (radius < BAND[1])
        sense = data.sense(samples)
        p, y = sense.forward(movie(frame[None] + 0.5)), samples.kspace
        for total, values in zip(adjoints, (p, y), strict=True):
            total += sense.adjoint(values * weights[:, None])[0]
        p, y = p.to(torch.complex128), y.to(torch.complex128)
        terms = [(a.conj() * b).real.sum(1) for a, b in ((p, p), (p, y), (y, y))]
        weighted = torch.cat([*terms, torch.ones_like(terms[0])]) * weights
        products.append(weighted.view(4, len(rows), -1).sum(2).T)
    joined = torch.cat(products)
    return _Residuals(joined[joined[:, 3] > 0], adjoints)
