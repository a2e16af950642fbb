"""The public operators: each gives the fast code beneath it the form of a `LinearOperator`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.blocks import BlockLayout, extract_blocks, overlap_add
from mocoexp.operators.differences import forward_differences, forward_differences_adjoint
from mocoexp.operators.linear import LinearOperator, Shape
from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.operators.sense.plan import Sense, SensePlan
from mocoexp.operators.solvers import LinearMap
from mocoexp.operators.warping.splines import spline_coefficients
from mocoexp.operators.warping.warp import warp, warp_adjoint
from mocoexp.operators.wavelets import Wavelets


class _Encoding(LinearOperator):
    """What SENSE and the NUFFT share: the trajectory, its frames, and the plan kept for them."""

    dtypes = (torch.complex64, torch.float32)
    trajectory: Tensor

    def __init__(self, trajectory: Tensor, matrix: Shape, coils: Shape, backend: str) -> None:
        shape = tuple(trajectory.shape)
        if len(shape) not in (2, 3) or shape[-1] != len(matrix):
            raise InputError(
                f"The trajectory has shape {shape}, and the matrix is {matrix}. Give it as "
                f"(samples, {len(matrix)}) or (frames, samples, {len(matrix)})."
            )
        super().__init__((*shape[:-2], *matrix), (*shape[:-2], *coils, shape[-2]))
        self.matrix, self.backend = matrix, backend
        if _real("trajectory", self.keep("trajectory", trajectory)).requires_grad:
            raise InputError("There is no gradient in the trajectory. Give trajectory.detach().")
        self._kept: tuple[Any, list[Tensor], Sense] | None = None

    def apply_forward(self, values: Tensor) -> Tensor:
        return self._each(self._sense().forward, values, self.input_shape, self.output_shape)

    def apply_adjoint(self, values: Tensor) -> Tensor:
        sense = self._sense()
        shape = (-1, sense.plan.maps.n_coils, self.output_shape[-1])
        return self._each(
            lambda x: sense.adjoint(x.reshape(shape)), values, self.output_shape, self.input_shape
        )

    def normal(self, weights: Tensor | None = None) -> LinearOperator:
        """By Toeplitz embedding, where that is quicker."""
        plain = super().normal(weights)
        weights = torch.ones(()) if weights is None else torch.as_tensor(weights)
        frames, n_samples = self.trajectory.shape[:-2], self.output_shape[-1]
        shape = (*frames, *[1] * (len(self.output_shape) - len(frames) - 1), n_samples)
        sizes = zip(reversed(weights.shape), reversed(shape), strict=False)
        if weights.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in sizes):
            return plain
        if weights.requires_grad or weights.is_complex() or self._maps_need_gradient():
            return plain
        return _Normal(
            self, weights.expand(shape).reshape(-1, n_samples).to(self.trajectory.device)
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kept": None}

    def _maps_need_gradient(self) -> bool:
        return False

    def _coil_maps(self) -> CoilMaps:
        return CoilMaps.uniform(len(self.matrix))

    def _sense(self) -> Sense:
        """Made again once a tensor has been moved, replaced or changed in place."""
        held = [*self.parameters(), *self.buffers()]
        state = [(id(x), x.device, x.requires_grad, x.is_inference() or x._version) for x in held]
        if self._kept is None or self._kept[0] != state:
            plan = SensePlan(self._coil_maps(), self.matrix, self.backend, self.trajectory.device)
            frames = self.trajectory if self.trajectory.ndim == 3 else self.trajectory[None]
            self._kept = state, held, plan(frames)
        return self._kept[-1]

    def _each(self, apply: LinearMap, values: Tensor, taken: Shape, given: Shape) -> Tensor:
        """The plan takes one batch axis, which is that of the frames if there are any."""
        items = values.reshape(-1, *taken)
        results = _joined([apply(x) for x in items]) if self.trajectory.ndim == 3 else apply(items)
        return results.reshape(*values.shape[: -len(taken)], *given)


class NufftOp(_Encoding):
    """The non-uniform Fourier transform: y(k) = Σ x(p) exp(-2πi k·p) / √voxels.

    It maps (..., *matrix) to (..., samples), in single precision and to within about 1%. Voxel i of
    n lies at p = (i - n // 2) / n fields of view. It is differentiable in its input.

    trajectory: (samples, D) in cycles per field of view, so from -n / 2 to n / 2; component d goes
        with image axis d. With (frames, samples, D), it maps (..., frames, *matrix) to
        (..., frames, samples).
    matrix: the 2 or 3 sides of the image.
    backend: "auto" takes the quickest for the device; "torch" keeps to plain torch.
    """

    def __init__(self, trajectory: Tensor, matrix: Sequence[int], backend: str = "auto") -> None:
        super().__init__(trajectory, _matrix(matrix, (2, 3)), (), backend)
        self._sense()


class SenseOp(_Encoding):
    """Coil maps, then `NufftOp`: y[c](k) = Σ maps[c](p) x(p) exp(-2πi k·p) / √voxels.

    It maps (..., *matrix) to (..., coils, samples). With a trajectory for each frame, it maps
    (..., frames, *matrix) to (..., frames, coils, samples). It is differentiable in its input and,
    at the cost of one FFT a coil, in the maps.

    maps: (coils, *matrix), complex. They are used as given, and are not normalised.
    trajectory, backend: as in `NufftOp`.
    """

    maps: Tensor

    def __init__(self, maps: Tensor, trajectory: Tensor, backend: str = "auto") -> None:
        if maps.ndim not in (3, 4) or 0 in maps.shape:
            raise InputError(
                f"The coil maps have shape {tuple(maps.shape)}. "
                "Give them as (coils, *matrix), with a 2D or 3D matrix."
            )
        super().__init__(trajectory, tuple(maps.shape[1:]), (len(maps),), backend)
        if not self.keep("maps", maps).isfinite().all():
            raise InputError("The coil maps hold NaN or infinity. Set those voxels to 0.")
        self._sense()

    def apply_forward(self, values: Tensor) -> Tensor:
        if not self._maps_need_gradient():
            return super().apply_forward(values)
        sense, maps = self._sense(), self.maps.to(torch.complex64)
        return self._each(
            lambda images: torch.cat([sense.forward(images * coil) for coil in maps], 1),
            values,
            self.input_shape,
            self.output_shape,
        )

    def apply_adjoint(self, values: Tensor) -> Tensor:
        if not self._maps_need_gradient():
            return super().apply_adjoint(values)
        sense, maps = self._sense(), self.maps.to(torch.complex64).conj()

        def combined(kspace: Tensor) -> Tensor:
            coils = zip(kspace.split(1, 1), maps, strict=True)
            return torch.stack([sense.adjoint(samples) * coil for samples, coil in coils]).sum(0)

        return self._each(combined, values, self.output_shape, self.input_shape)

    def _maps_need_gradient(self) -> bool:
        return self.maps.requires_grad

    def _coil_maps(self) -> CoilMaps:
        if self._maps_need_gradient():
            return super()._coil_maps()
        values = self.maps.to("cpu", torch.complex64).resolve_conj()
        return CoilMaps(values, is_series=False, is_normalised=False)


class _Normal(LinearOperator):
    """weights: (frames or 1, samples)."""

    dtypes = _Encoding.dtypes
    weights: Tensor

    def __init__(self, encoding: _Encoding, weights: Tensor) -> None:
        super().__init__(encoding.input_shape, encoding.input_shape)
        self.encoding = encoding
        self.keep("weights", weights)
        self._kept: tuple[Sense, LinearMap] | None = None

    def apply_forward(self, values: Tensor) -> Tensor:
        sense, shape = self.encoding._sense(), self.input_shape
        if self._kept is None or self._kept[0] is not sense:
            self._kept = sense, sense.normal(self.weights.clone())
        return self.encoding._each(self._kept[1], values, shape, shape)

    apply_adjoint = apply_forward

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kept": None}


class WarpOp(LinearOperator):
    """Pulls an image through displacement fields: frame(p) = image(p + field(p)).

    So a field of +2 along an axis moves the object 2 voxels towards lower indices. The image is
    zero outside its grid. The adjoint is exact: it is not the warp by the inverse field. Both are
    differentiable in their input and in the fields.

    fields: in voxels of `matrix`, as `Result.displacement` gives them; component d goes with image
        axis d. With (D, *grid), it maps (..., *matrix) to the same. With (frames, D, *grid), it
        maps (..., *matrix) to (..., frames, *matrix), and the adjoint sums over the frames.
    matrix: the 2 or 3 sides of the image; by default the fields' grid. A coarser grid spans the
        same field of view, and is interpolated linearly.
    order: 1 interpolates linearly, and 3 by cubic splines. Both give back the image at zero fields.
    image_per_frame: take (..., frames, *matrix), and warp each image by its own field.
    """

    fields: Tensor

    def __init__(
        self,
        fields: Tensor,
        matrix: Sequence[int] | None = None,
        order: int = 1,
        image_per_frame: bool = False,
    ) -> None:
        shape = tuple(fields.shape)
        # (3, 2, 8, 8) could be either: the matrix decides, else it is three 2D frames.
        fitting = [n for n in (2, 3) if len(shape) - n in (1, 2) and shape[-n - 1] == n]
        fitting = [n for n in fitting if matrix is None or len(matrix) == n]
        if not fitting or 0 in shape:
            raise InputError(
                f"The fields have shape {shape}. Give them as (D, *grid) or (frames, D, *grid), "
                "where D is the image's number of axes, 2 or 3."
            )
        if order not in (1, 3):
            raise InputError(f"A warp's order is 1 (linear) or 3 (cubic), not {order!r}.")
        n_axes, frames = fitting[0], shape[: -fitting[0] - 1]
        matrix = _matrix(shape[-n_axes:] if matrix is None else matrix, (2, 3))
        super().__init__((*frames * image_per_frame, *matrix), (*frames, *matrix))
        self.matrix, self.order = matrix, order
        _real("fields", self.keep("fields", fields))

    def apply_forward(self, values: Tensor) -> Tensor:
        fields, batch = self._in_fields_of_view(values), values.shape[: -len(self.input_shape)]
        items = self._prefiltered(values).reshape(math.prod(batch), -1, *self.matrix)
        warped = _joined([warp(images, fields, order=self.order) for images in items])
        return warped.reshape(*batch, *self.output_shape)

    def apply_adjoint(self, values: Tensor) -> Tensor:
        fields, batch = self._in_fields_of_view(values), values.shape[: -len(self.output_shape)]
        items = values.reshape(math.prod(batch), -1, *self.matrix)
        images = _joined([warp_adjoint(x, fields, self.matrix, self.order) for x in items])
        images = images if self.input_shape == self.output_shape else images.sum(1)
        return self._prefiltered(images).reshape(*batch, *self.input_shape)

    def _prefiltered(self, images: Tensor) -> Tensor:
        return spline_coefficients(images, len(self.matrix)) if self.order == 3 else images

    def _in_fields_of_view(self, like: Tensor) -> Tensor:
        fields, n_axes = self.fields.to(like.dtype.to_real()), len(self.matrix)
        fields = fields / fields.new_tensor(self.matrix).view(-1, *[1] * n_axes)
        return fields.reshape(-1, *fields.shape[-n_axes - 1 :])


class BlockOp(LinearOperator):
    """Cuts (..., *matrix) into Extreme MRI's windowed blocks, as (..., *count, *block).

    Along each axis, blocks start half a width apart from voxel 0, and the last is padded with
    zeros. The window is a square-root Hann window, flat towards the image's edge, so that the
    adjoint puts the blocks together again exactly: `B.H @ B` is the identity.

    width: of a block, in voxels. An odd width is rounded up.
    """

    def __init__(self, matrix: Sequence[int], width: int) -> None:
        layout = BlockLayout(_matrix(matrix), width)
        super().__init__(layout.matrix, (*layout.count, *layout.block))
        self.layout = layout

    def apply_forward(self, values: Tensor) -> Tensor:
        return extract_blocks(values, self.layout) * self.layout.window(values.device)

    def apply_adjoint(self, values: Tensor) -> Tensor:
        return overlap_add(values * self.layout.window(values.device), self.layout)


class WaveletOp(LinearOperator):
    """An orthogonal, periodic wavelet transform of (..., *matrix), so `W.H` is its inverse.

    The coefficients have the image's shape. Each level puts the low-pass half of an axis first, so
    `coefficients[W.coarse]` is the coarsest band.

    wavelet: any orthogonal wavelet that PyWavelets names.
    levels: halvings of each axis, as far as its length allows.
    """

    def __init__(self, matrix: Sequence[int], wavelet: str = "db4", levels: int = 4) -> None:
        super().__init__(_matrix(matrix), _matrix(matrix))
        self.wavelets = Wavelets(self.input_shape, wavelet, levels)
        self.coarse = self.wavelets.coarse

    def apply_forward(self, values: Tensor) -> Tensor:
        return self.wavelets.forward(values)

    def apply_adjoint(self, values: Tensor) -> Tensor:
        return self.wavelets.adjoint(values)


class DifferenceOp(LinearOperator):
    """Forward differences, from (..., *matrix) to (..., D, *matrix).

    Component d is x[i + 1] - x[i] along axis d, per voxel, and zero at the far edge. The adjoint is
    minus the divergence.
    """

    def __init__(self, matrix: Sequence[int]) -> None:
        super().__init__(_matrix(matrix), (len(matrix), *_matrix(matrix)))

    def apply_forward(self, values: Tensor) -> Tensor:
        n_axes = len(self.input_shape)
        return forward_differences(values, n_axes).movedim(0, -n_axes - 1)

    def apply_adjoint(self, values: Tensor) -> Tensor:
        return forward_differences_adjoint(values.movedim(-len(self.output_shape), 0))


def _matrix(matrix: Sequence[int], n_axes: Sequence[int] = range(1, 9)) -> Shape:
    sides = tuple(matrix) if hasattr(matrix, "__len__") else ()
    if len(sides) not in n_axes or not all(isinstance(n, Integral) and n > 0 for n in sides):
        count = "2 or 3 sides" if len(n_axes) == 2 else "sides"
        raise InputError(f"The matrix must list {count}, such as (64, 48), not {matrix!r}.")
    return tuple(map(int, sides))


def _real(name: str, values: Tensor) -> Tensor:
    if values.is_complex():
        raise InputError(f"The {name} must be real, with one component for each image axis.")
    return values


def _joined(items: list[Tensor]) -> Tensor:
    """Stacked; a lone one is not copied."""
    return items[0][None] if len(items) == 1 else torch.stack(items)
