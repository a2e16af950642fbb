"""An image series from DICOM: one file for each image, or files of many frames."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.errors import InvalidDicomError
from pydicom.valuerep import DT, TM

from mocoexp.data.series.images import ImageSeries
from mocoexp.errors import InputError

SAME_PLACE_MM = 0.01
# All the images of one series over time agree in these.
SHARED = (
    *("Rows", "Columns", "PixelSpacing", "ImageOrientationPatient", "EchoTime", "ImageType"),
    *("FrameType", "ComplexImageComponent", "EffectiveEchoTime"),
)


def _time_of_day_s(text: str) -> float:
    time = TM(text)
    return 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6


# The attributes that tell an image's time, each with its conversion to seconds.
CLOCKS: dict[str, Callable[[Any], float]] = {
    "FrameAcquisitionDateTime": lambda text: DT(text).timestamp(),
    "AcquisitionTime": _time_of_day_s,
    "TriggerTime": lambda ms: float(ms) / 1000,
    "NominalCardiacTriggerDelayTime": lambda ms: float(ms) / 1000,
}
# The first of these that tells all the images of a slice apart puts them in order.
ORDERS = ("TemporalPositionIdentifier", "TemporalPositionIndex", "SeriesNumber", *CLOCKS)


@dataclass(frozen=True)
class _Image:
    file: pydicom.Dataset
    frame: int
    pixels: np.ndarray

    def get(self, keyword: str) -> Any:
        """An attribute from the frame's own groups, else the shared ones, else the file."""
        own = self.file.get("PerFrameFunctionalGroupsSequence", [])[self.frame : self.frame + 1]
        groups = [*own, *self.file.get("SharedFunctionalGroupsSequence", [])]
        items = [item for group in groups for part in group if part.VR == "SQ" for item in part]
        values = (item.get(keyword) for item in (*items, self.file))
        return next((value for value in values if value not in (None, "")), None)

    def number(self, keyword: str) -> float | None:
        value = self.get(keyword)
        return None if value is None else CLOCKS.get(keyword, float)(value)

    def values(self) -> np.ndarray:
        slope, intercept = self.number("RescaleSlope") or 1, self.number("RescaleIntercept") or 0
        return self.pixels.astype(np.float32) * np.float32(slope) + np.float32(intercept)


def read_dicom_series(path: Path) -> ImageSeries:
    """(times, slices, rows, columns), from a file or from all the files under a folder."""
    files = sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
    images = [image for file in files for image in _images_in(file)]
    if not images:
        raise InputError(
            f"{path} holds no images. Give a .nii, .nii.gz or .npy file, or DICOM files' folder."
        )
    images, notes = _one_contrast(images)
    for keyword in SHARED:
        if len({_rounded(image.get(keyword)) for image in images}) > 1:
            raise InputError(
                f"The images under {path} differ in their {keyword}, so they are not one series. "
                "Put the series in a file or folder of its own."
            )
    first, orientation = images[0], images[0].get("ImageOrientationPatient")
    along_row, down_column = np.array(orientation or (1, 0, 0, 0, 1, 0), float).reshape(2, 3)
    normal = np.cross(along_row, down_column)
    slices, gap_mm = _slices(images, normal, path)
    order = next((key for key in ORDERS if all(_tells_apart(one, key) for one in slices)), None)
    for one in slices:
        one.sort(key=lambda image: (image.number(order or "InstanceNumber") or 0, image.frame))
    spacing, position = first.get("PixelSpacing"), slices[0][0].get("ImagePositionPatient")
    return ImageSeries(
        np.array([[image.values() for image in time] for time in zip(*slices, strict=True)]),
        None if spacing is None else np.array([gap_mm, *spacing], float),
        _interval_s(slices[0]),
        None if orientation is None else np.stack([normal, down_column, along_row]),
        None if position is None else np.array(position, float),
        (
            *notes,
            f"The DICOM images are put in time order by their {order or 'InstanceNumber'}.",
        ),
    )


def _one_contrast(images: list[_Image]) -> tuple[list[_Image], list[str]]:
    """The magnitudes of the first echo, where files of many frames hold phases or echoes too."""
    notes = []
    magnitudes = [image for image in images if image.get("ComplexImageComponent") == "MAGNITUDE"]
    if 0 < len(magnitudes) < len(images):
        images = magnitudes
        notes.append("Of the DICOM frames, only the magnitudes are read.")
    echoes = [_rounded(image.number("EffectiveEchoTime")) for image in images]
    if None not in echoes and len(set(echoes)) > 1:
        first = min(echoes)
        images = [image for image, ms in zip(images, echoes, strict=True) if ms == first]
        notes.append(f"Of the {len(set(echoes))} echoes, the one at {first:g} ms is read.")
    return images, notes


def _images_in(path: Path) -> list[_Image]:
    try:
        file = pydicom.dcmread(path)
    except InvalidDicomError:
        return []
    if "PixelData" not in file:
        return []
    if file.get("SamplesPerPixel", 1) != 1:
        raise InputError(f"{path} is a colour image. Keep only the grey series in its folder.")
    try:
        pixels = file.pixel_array
    except (RuntimeError, AttributeError, NotImplementedError) as error:
        raise InputError(
            f"Cannot decode the pixels of {path}: {error}\n"
            "Decompress the files, or convert the series to NIfTI."
        ) from None
    frames = pixels.reshape(-1, *pixels.shape[-2:])
    return [_Image(file, index, frame) for index, frame in enumerate(frames)]


def _rounded(value: Any) -> Any:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return tuple(map(_rounded, value))
    return round(float(value), 3) if isinstance(value, float) else value


def _slices(
    images: Sequence[_Image], normal: np.ndarray, path: Path
) -> tuple[list[list[_Image]], float]:
    """The images of each slice, in the order of the slices; and the distance between them."""
    by_place = defaultdict(list)
    for image in images:
        height = normal @ np.array(image.get("ImagePositionPatient") or (0, 0, 0), float)
        by_place[round(height / SAME_PLACE_MM)].append(image)
    places = sorted(by_place)
    counts, gaps = {len(one) for one in by_place.values()}, np.diff(places) * SAME_PLACE_MM
    if len(counts) > 1:
        raise InputError(
            f"The slices under {path} have from {min(counts)} to {max(counts)} images each. "
            "Some files are missing, or belong to another series."
        )
    if len(gaps) and gaps.max() > 1.1 * gaps.min():
        raise InputError(
            f"The slices under {path} lie {gaps.min():.3g} to {gaps.max():.3g} mm apart. "
            "Some are missing; or resample the series to even slices."
        )
    return [by_place[place] for place in places], float(gaps.mean()) if len(gaps) else 1.0


def _tells_apart(images: Sequence[_Image], keyword: str) -> bool:
    return len({image.number(keyword) for image in images} - {None}) == len(images)


def _interval_s(images: Sequence[_Image]) -> float | None:
    """By the first clock that runs forward through the images of one slice."""
    for keyword in CLOCKS:
        steps = np.diff(np.array([image.number(keyword) for image in images], float))
        if len(steps) and (steps > 0).all():
            return float(np.median(steps))
    return (images[0].number("FrameTime") or 0) / 1000 or None
