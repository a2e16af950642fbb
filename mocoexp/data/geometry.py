"""Where and when the voxels of a reconstruction lie."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Geometry:
    """The output grid of a run. Its centre is voxel n // 2 of each axis.

    matrix: voxels along each image axis.
    n_frames: time frames.
    voxel_mm: voxel size along each axis; None when the scan does not say.
    frame_s: length of a frame; None when the scan does not say.
    reach: semi-axes of the sampled ellipsoid of k-space, in cycles per field of view; infinite
        along an axis that is sampled to its corners. None when all of them are.
    directions: row i is the unit vector of image axis i in patient LPS space; None if unknown.
    centre_mm: patient LPS position of the centre voxel.
    recon_matrix: the central part that a result shows, where the rest is only oversampling that
        keeps a wide body from folding over; None for all of it.
    slice_mm: the thickness of a 2D scan's slice; None when the scan does not say.
    """

    matrix: tuple[int, ...]
    n_frames: int
    voxel_mm: tuple[float, ...] | None = None
    frame_s: float | None = None
    reach: tuple[float, ...] | None = None
    directions: tuple[tuple[float, ...], ...] | None = None
    centre_mm: tuple[float, ...] = (0.0, 0.0, 0.0)
    recon_matrix: tuple[int, ...] | None = None
    slice_mm: float | None = None

    def cropped(self) -> Geometry:
        """The grid of `recon_matrix`. Only Cartesian axes are cropped, so `reach` still holds."""
        return replace(self, matrix=self.recon_matrix or self.matrix, recon_matrix=None)

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Geometry:
        return cls(**{name: _as_tuples(value) for name, value in plain.items()})


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value
