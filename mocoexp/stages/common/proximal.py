"""The iteration shared by the methods that minimise a data term plus convex penalties."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from mocoexp.constraints import Count, Range, checked
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.operators.solvers import Term, largest_eigenvalue, prox_of_sum
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage

EIGENVALUE_MARGIN = 1.05
DUAL_STEP = 0.5
MOST_DEVICE_BYTES = 2**32  # of the images and the regulariser's work, beside the data term's

log = logging.getLogger(__name__)


class ProximalStage(Stage):
    """Minimises f(x) + Σ h(Kx) over (B, *matrix) images, with one data gradient a step.

    A subclass calls `allocate` in `build`, and writes `start`, `normal`, `energy_and_gradient` and
    `penalty_terms`.

    solver: fista takes accelerated proximal gradient steps. primal_dual takes Chambolle and
        Pock's, with the data term on the dual side.
    sweeps: passes over the penalties' duals in each proximal step, where one is not exact.
    cycle_spinning: shift the images at random under the image regulariser, which evens out the
        grid of a wavelet.
    weight_cap: as in `DataTerm`.
    on_host: keep the images and their proximal steps on the CPU, and give a GPU only the data term,
        an image at a time. None does so if they would take more than 4 GB.
    """

    iterates: Tensor
    duals: Tensor
    eigenvalue: Tensor

    @checked
    def __init__(
        self,
        regulariser: Regulariser,
        epochs: Count = 8,
        steps_per_epoch: Count = 5,
        solver: Literal["fista", "primal_dual"] = "fista",
        sweeps: Count = 1,
        cycle_spinning: bool = False,
        weight_cap: Annotated[float, Range(1e-3)] | None = None,
        on_host: bool | None = None,
    ) -> None:
        super().__init__(epochs)
        regulariser.require_prox()
        self.regulariser = regulariser
        self.n_items = steps_per_epoch
        self.solver = solver
        self.sweeps = sweeps
        self.cycle_spinning = cycle_spinning
        self._count = 0
        self.weight_cap, self.on_host = weight_cap, on_host

    def allocate(self, shape: Sequence[int], n_terms: int) -> None:
        """Make room for images of this shape, and for that many terms, whose Kx has it too."""
        self.n_axes = len(shape) - 1
        # The images; then the point ahead of them, and for primal_dual the data term's dual.
        self.register_buffer("iterates", torch.zeros(2 + (self.solver != "fista"), *shape, 2))
        self.register_buffer("duals", torch.zeros(n_terms, *shape, 2))
        self.register_buffer("eigenvalue", torch.zeros(()))

    def to(self, *arguments: Any, **options: Any) -> ProximalStage:
        if self._stays_on_host(self.iterates[0].nbytes):
            return self
        return super().to(*arguments, **options)

    def solver_bytes(self, sizes: Sizes, view: Sequence[int], n_images: int) -> float:
        """What the iteration adds to `Sizes.equations_bytes`."""
        stack = n_images * image_bytes(view)
        if not sizes.on_cpu and self._stays_on_host(stack):
            return 2 * image_bytes(view)
        # SENSE's working arrays are free again during the proximal step.
        return max(self.n_stacks * stack - 5 * image_bytes(view), 7 * stack)

    @property
    def n_stacks(self) -> float:
        """How many times the size of the images the iteration holds at its peak."""
        return 7 + (self.solver != "fista") + self.cycle_spinning + self.regulariser.prox_copies

    def _stays_on_host(self, stack_bytes: int) -> bool:
        is_large = self.n_stacks * stack_bytes > MOST_DEVICE_BYTES
        return is_large if self.on_host is None else self.on_host

    @property
    def images(self) -> Tensor:
        return torch.view_as_complex(self.iterates[0])

    def start(self) -> Tensor:
        """The first images."""
        raise NotImplementedError

    def normal(self, images: Tensor) -> Tensor:
        """The Hessian of f, applied to images."""
        raise NotImplementedError

    def energy_and_gradient(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """2 f, and the gradient of f."""
        raise NotImplementedError

    def penalty_terms(self) -> list[Term]:
        return [Term(self.image_prox)]

    def penalty_values(self) -> dict[str, Tensor]:
        """The value of each penalty, for the loss curves."""
        return {"image": self.regulariser(self.images, self.n_axes)}

    def image_prox(self, images: Tensor, step: float) -> Tensor:
        if not self.cycle_spinning:
            return self.regulariser.prox(images, self.n_axes, step)
        generator = self.generator("shift", self._count)
        shift = torch.randint(16, (self.n_axes,), generator=generator)
        axes = tuple(range(1, images.ndim))
        shrunk = self.regulariser.prox(images.roll(shift.tolist(), axes), self.n_axes, step)
        return shrunk.roll((-shift).tolist(), axes)

    @torch.no_grad()
    def on_train_start(self) -> None:
        if self.images.device.type != self.data.device.type:
            log.info("The images stay on the CPU to save memory; on_host=false moves them.")
        if self.eigenvalue == 0:
            self._begin()
        self._step = 1 / float(self.eigenvalue)

    @torch.no_grad()
    def training_step(self, batch: Tensor, index: int) -> None:
        images, ahead, *data_dual = torch.view_as_complex(self.iterates)
        count = self._count = self.current_epoch * self.n_items + index
        energy, gradient = self.energy_and_gradient(ahead)
        step = self._step
        if self.solver == "fista":
            point, momentum = ahead.sub(gradient, alpha=step), count / (count + 3)
        else:
            step /= DUAL_STEP
            data_dual[0].lerp_(gradient, DUAL_STEP / (1 + DUAL_STEP))
            point, momentum = images.sub(data_dual[0], alpha=step), 1.0
        duals = list(torch.view_as_complex(self.duals))
        updated = prox_of_sum(point, self.penalty_terms(), duals, step, self.sweeps)
        ahead.copy_(updated.add(updated - images, alpha=momentum))
        images.copy_(updated)
        if index == self.n_items - 1:
            self.record(data=energy / (2 * images.numel()), **self.penalty_values())

    def _begin(self) -> None:
        torch.view_as_complex(self.iterates)[:2] = self.start()
        probe = torch.randn(self.images.shape, dtype=torch.complex64, generator=self.generator())
        largest = largest_eigenvalue(self.normal, probe.to(self.images.device)).max()
        self.eigenvalue.copy_(EIGENVALUE_MARGIN * largest.clamp(min=1e-6))
