"""A series of images as multi-scale low-rank factors: the model of Extreme MRI."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mocoexp.models.movie import ImageModel
from mocoexp.models.states import step_at
from mocoexp.operators.blocks import BlockLayout, add_blocks, synthesise
from mocoexp.operators.warping.splines import sharpen


class Scale(NamedTuple):
    """One block width. spatial: (*count, *block). temporal: (frames, *count). Both complex."""

    layout: BlockLayout
    spatial: Tensor
    temporal: Tensor


class MslrImages(ImageModel, kind="mslr_images"):
    """image(t) = Σ over scales of the overlap-added window * spatial * temporal[t].

    widths: the block width of each scale, in voxels of `matrix`.
    taper_edges: as in `BlockLayout`.
    for_splines: `forward` sharpens the images into coefficients for a cubic warp. Factors that
        held coefficients themselves would fit fine detail up to 27 times more slowly.
    factors: `spatial_0`, `temporal_0` and so on, as (..., 2); zero if absent. They are not copied,
        since they hold about eight images a scale.
    """

    def __init__(
        self,
        matrix: Sequence[int],
        n_frames: int,
        widths: Sequence[int],
        taper_edges: bool = False,
        for_splines: bool = False,
        **factors: Tensor,
    ) -> None:
        super().__init__()
        self.matrix, self.widths = tuple(matrix), tuple(widths)
        self.n_frames, self.taper_edges, self.for_splines = n_frames, taper_edges, for_splines
        self.layouts = [BlockLayout(matrix, width, taper_edges) for width in widths]
        for index, layout in enumerate(self.layouts):
            for name, shape in (
                (f"spatial_{index}", (*layout.count, *layout.block, 2)),
                (f"temporal_{index}", (n_frames, *layout.count, 2)),
            ):
                factor = factors[name].reshape(shape) if name in factors else torch.zeros(shape)
                self.register_parameter(name, nn.Parameter(factor))

    def settings(self) -> dict[str, Any]:
        names = ("matrix", "n_frames", "widths", "taper_edges", "for_splines")
        return {name: getattr(self, name) for name in names} | dict(self.named_parameters())

    def scales(self) -> list[Scale]:
        """Complex views of the parameters."""
        return [
            Scale(
                layout,
                torch.view_as_complex(getattr(self, f"spatial_{index}")),
                torch.view_as_complex(getattr(self, f"temporal_{index}")),
            )
            for index, layout in enumerate(self.layouts)
        ]

    def forward(self, times: Tensor) -> Tensor:
        frames = step_at(times, self.n_frames)
        first, *others = self.scales()
        images = synthesise(first.spatial[None], first.temporal[frames, None], first.layout)
        for layout, spatial, temporal in others:
            images = images + synthesise(spatial[None], temporal[frames, None], layout)
        return self.finish(images)

    def finish(self, images: Tensor) -> Tensor:
        """The self-adjoint last step of `forward`, from summed blocks to what is warped."""
        return sharpen(images, len(self.matrix)) if self.for_splines else images

    @torch.no_grad()
    def image(self, frame: int, first_scale: int = 0) -> Tensor:
        """(*matrix): one frame's blocks from `first_scale` on, summed in place."""
        scales = self.scales()
        image = scales[0].spatial.new_zeros(self.matrix)
        for layout, spatial, temporal in scales[first_scale:]:
            add_blocks(image, spatial, temporal[frame], layout)
        return image

    @torch.no_grad()
    def extreme_factors(self) -> list[tuple[Tensor, Tensor]]:
        """Each scale's L (*count, *block) and R (frames, *count, 1, ...) for tapered windows.

        Planes at the image's edge where such a window is zero are lost.
        """
        n_axes = len(self.matrix)
        factors = []
        for layout, spatial, temporal in self.scales():
            if not self.taper_edges:
                spatial = spatial.clone()
                tapered = BlockLayout(self.matrix, layout.width, True).axis_windows(spatial.device)
                for axis, (own, theirs) in enumerate(
                    zip(layout.axis_windows(spatial.device), tapered, strict=True)
                ):
                    along = spatial.movedim((axis, n_axes + axis), (-2, -1))
                    along *= torch.where(theirs > 0, own / theirs, 0)
            factors.append((spatial.detach(), temporal.detach()[(..., *[None] * n_axes)]))
        return factors
