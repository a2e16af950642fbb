"""Multi-level Demons registration, by SimpleITK."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np
import SimpleITK as sitk
import torch
from torch import Tensor

from mocoexp.constraints import Count, NonNegative, Range, checked
from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import resize_linear

SMALLEST_SIDE = 20  # voxels; coarser levels drag still walls along with the organs
# The fraction of the Gaussian that its kernel may leave out. ITK's 0.1 narrows it by up to a fifth.
KERNEL_ERROR = 0.002


class Demons:
    """A `Registration`. conf/registration/demons.yaml explains the arguments."""

    @checked("registration")
    def __init__(
        self,
        levels: Count = 4,
        iterations: Count = 30,
        finest_iterations: Count = 20,
        smoothing: Annotated[float, Range(0.1)] = 1.1,
        symmetric: bool = True,
        least_difference: NonNegative = 0.03,
    ) -> None:
        self.levels = levels
        self.iterations = iterations
        self.finest_iterations = finest_iterations
        self.smoothing = smoothing
        self.symmetric = symmetric
        self.least_difference = least_difference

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
        demons.SetMaximumError(KERNEL_ERROR)
        demons.SetMaximumKernelWidth(math.ceil(8 * self.smoothing) + 3)
        demons.SetIntensityDifferenceThreshold(self.least_difference)
        vectors = np.ascontiguousarray(start.flip(0).movedim(0, -1).numpy(), float)
        fixed, moving = (sitk.GetImageFromArray(image.numpy(), isVector=False) for image in pair)
        found = demons.Execute(fixed, moving, sitk.GetImageFromArray(vectors, isVector=True))
        return torch.from_numpy(sitk.GetArrayFromImage(found)).float().movedim(-1, 0).flip(0)
