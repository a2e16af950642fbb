"""How far a header's grids are believed: the user's keys come first, and then the trajectory."""

from __future__ import annotations

import numpy as np

from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.raw import Raw, Space
from mocoexp.data.readers.inference.gaps import CLEAR_MISFIT, CentreSamples
from mocoexp.data.readers.inference.units import PHYSICAL_EDGES, RELATIVE_EDGES, Extent

PLAUSIBLE_FOV_MM = (2.0, 2500.0)
USUAL_STEPS = (0.5, 1.0)  # cycles per field of view: with twofold oversampling, and without
CURE = "Give dataset.matrix and dataset.voxel_mm."


def settle_grids(
    raw: Raw,
    components: tuple[int, ...],
    units: str | None,
    asked: tuple[int, ...] | None,
    voxel_mm: tuple[float, ...] | None,
    notes: Notes,
) -> tuple[Space, Space]:
    """The image's grid and the encoded one, along the trajectory's components."""
    image, encoded = raw.image.along(components), raw.encoded.along(components)
    if image == encoded == Space():
        return image, encoded
    # A header that the user has wholly replaced can do no harm.
    doubts = Notes() if asked and voxel_mm else notes
    image = _in_millimetres(image, Notes() if voxel_mm else notes)
    encoded = _in_millimetres(encoded, Notes())
    extent = Extent.of(raw.trajectory)
    is_round = extent.swept.sum() > 1
    if is_round:
        image = _with_square_voxels(image, encoded, doubts)
    has_depth = raw.encoded.matrix is not None and raw.encoded.matrix[2:] > (1,)
    is_placeholder = is_round and (raw.says_cartesian or has_depth != (len(components) == 3))
    is_loose = raw.header_is_loose or is_placeholder
    if image.fov_mm and encoded.fov_mm:
        is_loose |= bool(np.any(np.divide(image.fov_mm, encoded.fov_mm) > 1.1))

    size = asked or image.matrix
    if voxel_mm and size and image.fov_mm:
        ratios = np.multiply(size, voxel_mm) / image.fov_mm
        if np.abs(ratios - 1).max() > 0.05:
            notes.append("The header's field of view gives way to dataset.voxel_mm.")
            image, encoded, is_loose = _scaled(image, ratios), _scaled(encoded, ratios), True
    if asked and asked != image.matrix and (image.matrix or is_loose):
        if _is_meant_for(asked, voxel_mm, raw, extent, units, image, encoded, is_loose):
            if image.matrix:
                notes.append(
                    f"The trajectory fits dataset.matrix, so the header's {list(image.matrix)} is "
                    "taken for a placeholder."
                )
            fov_mm = image.fov_mm
            if fov_mm and encoded.fov_mm and not voxel_mm:
                fov_mm = tuple(map(min, fov_mm, encoded.fov_mm))
            return Space(asked if image.matrix else None, fov_mm), Space()
        notes.append("dataset.matrix changes the resolution, and keeps the header's field of view.")
    elif image.matrix and not asked and not extent.is_curved:
        step = _step_within(image.matrix, extent, units)
        if step and (raw.header_is_loose or is_placeholder) and not _is_usual(step):
            notes.warn(
                f"With the header's matrix {list(image.matrix)}, samples would lie {step:.2g} "
                "cycles apart, where 0.5 or 1 is usual. The header may be a placeholder, and the "
                f"field of view wrong. {CURE}"
            )
    return image, encoded


def _scaled(space: Space, ratios: np.ndarray) -> Space:
    return Space(space.matrix, space.fov_mm and tuple((ratios * space.fov_mm).tolist()))


def _in_millimetres(space: Space, notes: Notes) -> Space:
    low, high = PLAUSIBLE_FOV_MM
    if space.fov_mm is None or (low <= max(space.fov_mm[:2]) and max(space.fov_mm) <= high):
        return space
    sizes = " × ".join(f"{size:g}" for size in space.fov_mm)
    seen = f"The header's field of view is {sizes} mm, which no scanner has."
    if low / 1000 <= max(space.fov_mm[:2]) < low and space.fov_mm[:2] != (1, 1):
        notes.warn(f"{seen} It is taken for metres. If that is wrong, give dataset.voxel_mm.")
        return _scaled(space, np.where(np.less(space.fov_mm, low), 1000, 1))
    notes.warn(f"{seen} It is probably a placeholder, and is unused. Give dataset.voxel_mm.")
    return Space(space.matrix)


def _with_square_voxels(image: Space, encoded: Space, notes: Notes) -> Space:
    """A round trajectory resolves both axes of its plane alike, if the encoded grid says so too."""
    if not (image.matrix and image.fov_mm and encoded.matrix and encoded.fov_mm):
        return image
    own, sampled = (np.divide(s.fov_mm, s.matrix)[:2] for s in (image, encoded))  # type: ignore[arg-type]
    if own.max() < 1.2 * own.min() or sampled.max() > 1.05 * sampled.min():
        return image
    plane = np.rint(image.fov_mm[:2] / own[np.abs(np.log(own / sampled[0])).argmin()]).clip(2)
    matrix = (*map(int, plane), *image.matrix[2:])
    notes.warn(
        f"The header's matrix {list(image.matrix)} makes voxels of {own[0]:.3g} × {own[1]:.3g} mm, "
        f"though the scan resolves both axes alike. It is probably a placeholder, and is taken for "
        f"{list(matrix)}. {CURE}"
    )
    return Space(matrix, image.fov_mm)


def _step_within(matrix: tuple[int, ...], extent: Extent, units: str | None) -> float | None:
    """The step in cycles per field of view, for a unit that leaves the scale to the matrix."""
    edges = [edge for name, edge in RELATIVE_EDGES.items() if units in (name, None)]
    edge = next((edge for edge in edges if units or extent.ends_at(edge)), None)
    return edge and extent.step * float(np.max(np.array(matrix)[extent.swept])) / (2 * edge)


def _is_usual(step: float) -> bool:
    return any(abs(step / usual - 1) < 0.04 for usual in USUAL_STEPS)


def _is_meant_for(
    asked: tuple[int, ...],
    voxel_mm: tuple[float, ...] | None,
    raw: Raw,
    extent: Extent,
    units: str | None,
    image: Space,
    encoded: Space,
    is_loose: bool,
) -> bool:
    """Whether the trajectory was made for the user's matrix, and not for the header's."""
    if image.matrix is None:
        return True
    step, header_step = (_step_within(size, extent, units) for size in (asked, image.matrix))
    if step is None or header_step is None:
        edges = [edge / np.array(voxel_mm) for edge in PHYSICAL_EDGES.values()] if voxel_mm else []
        fits_header = any(
            extent.ends_at(np.divide(s.matrix, 2)) for s in (image, encoded) if s.matrix
        )
        fits_user = any(map(extent.ends_at, [np.divide(asked, 2), *edges]))
        return fits_user and (is_loose or not fits_header) and raw.units != "grid"
    if not extent.is_curved:
        if _is_usual(step) and not 0.4 < header_step < 1.1:
            return True
        if _is_usual(header_step) and not _is_usual(step):
            return False
    if not is_loose or step >= header_step:
        return is_loose
    # A smaller matrix that would cut the body off can only be meant to lower the resolution.
    misfit = CentreSamples(raw.kspace, raw.trajectory, extent).misfit
    own = misfit(step / extent.step)
    return own <= max(CLEAR_MISFIT, 5 * misfit(header_step / extent.step))
