"""Multi-level Demons registration, by SimpleITK."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import SimpleITK as sitk
import torch
from torch import Tensor

from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import resize_linear
from mocoexp.prepare.settings import require_number

SMALLEST_SIDE = 20  # voxels; coarser levels drag still walls along with the organs


class Demons:
    """A `Registration`. conf/registration/demons.yaml explains the arguments."""

    def __init__(
        self,
        levels: int = 4,
        iterations: int = 30,
        finest_iterations: int = 20,
        smoothing: float = 1.3,
        symmetric: bool = True,
        least_difference: float = 0.03,
    ) -> None:
        self.levels = require_number("registration.levels", levels, 1, kind=Integral)
        self.iterations = require_number("registration.iterations", iterations, 1, kind=Integral)
        self.finest_iterations = require_number(
            "registration.finest_iterations", finest_iterations, 1, kind=Integral
        )
        self.smoothing = require_number("registration.smoothing", smoothing, 0.1)
        self.symmetric = symmetric
        self.least_difference = require_number("registration.least_difference", least_difference, 0)

    def __call__(self, reference: Tensor, images: Tensor, generator: torch.Generator) -> Tensor:
        fields = [self._register(reference.cpu(), image.cpu()) for image in images]
        return torch.stack(fields).to(images.device)

    def _register(self, moving: Tensor, fixed: Tensor) -> Tensor:
        matrix, n_axes = fixed.shape, fixed.ndim
        field = torch.zeros(n_axes, *matrix)
        if torch.equal(moving, fixed) or min(matrix) < 2:
            return field
        for level in reversed(range(self.levels)):
            if level > 0 and max(matrix) / 2**level < SMALLEST_SIDE:
                continue
            grid = [max(round(n / 2**level), min(n, 4)) for n in matrix]
            pair = smooth(torch.stack([fixed, moving]), n_axes, (2**level - 1) / 3)
            voxels = torch.tensor(grid).reshape(-1, *[1] * n_axes)
            start = resize_linear(field, grid) * voxels
            iterations = self.iterations if level > 0 else self.finest_iterations
            field = self._demons(resize_linear(pair, grid), start, iterations) / voxels
        return field

    def _demons(self, pair: Tensor, start: Tensor, iterations: int) -> Tensor:
        """One level, in voxels. ITK orders the axes and the components the other way round."""
        demons = (
            sitk.FastSymmetricForcesDemonsRegistrationFilter()
            if self.symmetric
            else sitk.DemonsRegistrationFilter()
        )
        demons.SetNumberOfThreads(torch.get_num_threads())
        demons.SetNumberOfWorkUnits(torch.get_num_threads())
        demons.SetNumberOfIterations(iterations)
        demons.SetMaximumRMSError(0)
        demons.SetStandardDeviations(self.smoothing)
        demons.SetIntensityDifferenceThreshold(self.least_difference)
        vectors = np.ascontiguousarray(start.flip(0).movedim(0, -1).numpy(), float)
        fixed, moving = (sitk.GetImageFromArray(image.numpy(), isVector=False) for image in pair)
        found = demons.Execute(fixed, moving, sitk.GetImageFromArray(vectors, isVector=True))
        return torch.from_numpy(sitk.GetArrayFromImage(found)).float().movedim(-1, 0).flip(0)
