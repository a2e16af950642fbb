"""A time series as classic MR images, one file for each slice of each frame, which viewers open.

A result holds nothing of the patient. So the series has a study, and a made-up patient, of its own.
"""

from __future__ import annotations

import secrets
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import UID, ExplicitVRLittleEndian, MRImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

import mocoexp
from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.data.writers.frames import FrameSource
from mocoexp.data.writers.nifti import lps_affine

BRIGHTEST = 32000  # Some viewers take 16 bits for signed, whatever the file says.
WINDOW_PERCENTILE = 99.9
RESEARCH = "RESEARCH ONLY, NOT FOR DIAGNOSIS"
# The standard demands these, and lets them be empty.
LEFT_EMPTY = (
    *("PatientBirthDate", "PatientSex", "ReferringPhysicianName", "AccessionNumber", "Laterality"),
    *("PatientPosition", "PositionReferenceIndicator", "Manufacturer", "ScanOptions"),
    *("RepetitionTime", "EchoTime", "EchoTrainLength"),
)


def write_dicom(folder: str | Path, series: FrameSource) -> None:
    """Fill `folder` with the magnitudes, as whole numbers on one scale for all frames.

    Columns run along image axis 0, rows along axis 1, and slices along axis 2.
    """
    geometry, frames = series.geometry, range(len(series))
    levels = np.array([np.percentile(np.abs(series[t]), [WINDOW_PERCENTILE, 100]) for t in frames])
    scale = BRIGHTEST / (float(levels.max()) or 1)
    # The series starts at midnight, so that its times of day are the times within the scan.
    start = datetime.now().replace(hour=0, minute=0, second=0, microsecond=0)
    image = _series(geometry, start, scale, scale * float(levels[:, 0].max() or levels.max()))
    affine = lps_affine(geometry)
    normal = np.cross(*(affine[:3, :2] / np.linalg.norm(affine[:3, :2], axis=0)).T)
    width = max(4, len(str(len(series) - 1)))
    with atomic_path(folder) as temporary:
        temporary.mkdir()
        for frame in frames:
            volume = np.atleast_3d(np.rint(scale * np.abs(series[frame]))).astype("<u2")
            _set_time(image, frame, start, geometry.frame_s)
            for index in range(volume.shape[2]):
                position = affine[:3, 3] + index * affine[:3, 2]
                image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = _uid()
                image.InstanceNumber = frame * volume.shape[2] + index + 1
                image.ImagePositionPatient = _decimals(*position)
                (image.SliceLocation,) = _decimals(position @ normal)
                image.PixelData = volume[..., index].tobytes("F")
                name = f"frame_{frame:0{width}}_slice_{index:04}.dcm"
                image.save_as(temporary / name, enforce_file_format=True)


def unknown_parts(geometry: Geometry) -> list[str]:
    """What a viewer will show although the scan did not say it."""
    parts = {"orientation": geometry.directions, "voxel size": geometry.voxel_mm}
    timing = {"frame time": geometry.frame_s} if geometry.n_frames > 1 else {}
    return [name for name, part in (parts | timing).items() if not part]


def _series(geometry: Geometry, start: datetime, scale: float, window: float) -> Dataset:
    """All that the images share."""
    image = Dataset()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.SOPClassUID = image.file_meta.MediaStorageSOPClassUID = MRImageStorage
    for keyword in LEFT_EMPTY:
        setattr(image, keyword, None)
    image.PatientName, image.PatientID = "RESEARCH^mocoexp", f"mocoexp-{secrets.token_hex(4)}"
    image.StudyInstanceUID, image.SeriesInstanceUID = _uid(), _uid()
    image.FrameOfReferenceUID = _uid()
    image.StudyDate = image.SeriesDate = f"{start:%Y%m%d}"
    image.StudyTime = image.SeriesTime = f"{start:%H%M%S}"
    image.StudyID, image.SeriesNumber, image.Modality = "1", 1, "MR"
    image.ManufacturerModelName, image.SoftwareVersions = "mocoexp", mocoexp.__version__

    image.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    image.ContentQualification = "RESEARCH"
    image.ScanningSequence, image.SequenceVariant = "RM", "NONE"  # research mode
    image.MRAcquisitionType = f"{len(geometry.matrix)}D"
    unknown = unknown_parts(geometry)
    image.StudyDescription = f"mocoexp: {RESEARCH}"
    image.SeriesDescription = RESEARCH + "; orientation unknown" * ("orientation" in unknown)
    image.DerivationDescription = f"Reconstructed by mocoexp; magnitudes times {scale:.8g}"
    image.ImageComments = RESEARCH + f". Unknown: {', '.join(unknown)}" * bool(unknown)

    columns = lps_affine(geometry)[:3, :3].T
    sizes = np.linalg.norm(columns, axis=1)
    image.ImageOrientationPatient = _decimals(*(columns / sizes[:, None])[:2].ravel())
    image.PixelSpacing = _decimals(sizes[1], sizes[0])  # between rows, and then between columns
    if len(geometry.matrix) == 3:
        image.SliceThickness = image.SpacingBetweenSlices = _decimals(sizes[2])[0]
    else:
        image.SliceThickness = geometry.slice_mm and _decimals(geometry.slice_mm)[0]
    image.Columns, image.Rows = geometry.matrix[:2]
    image.ImagesInAcquisition = (*geometry.matrix, 1)[2]
    image.NumberOfTemporalPositions = geometry.n_frames
    if geometry.frame_s:
        (image.TemporalResolution,) = _decimals(1000 * geometry.frame_s)

    image.SamplesPerPixel, image.PhotometricInterpretation = 1, "MONOCHROME2"
    image.BitsAllocated, image.BitsStored, image.HighBit, image.PixelRepresentation = 16, 16, 15, 0
    image.WindowCenter, image.WindowWidth = round(window / 2), max(1, round(window))
    return image


def _set_time(image: Dataset, frame: int, start: datetime, frame_s: float | None) -> None:
    """Viewers sort frames by one tag or another, so all of them say when the frame begins.

    TriggerTime is left out, as the standard allows it only in a gated scan.
    """
    seconds = frame * (frame_s or 1)
    moment = start + timedelta(seconds=seconds)
    image.TemporalPositionIdentifier = image.AcquisitionNumber = frame + 1
    image.AcquisitionDate = image.ContentDate = f"{moment:%Y%m%d}"
    image.AcquisitionTime = image.ContentTime = f"{moment:%H%M%S.%f}"


def _uid() -> UID:
    """From a random UUID, so that it tells nothing of the machine."""
    return generate_uid(None)


def _decimals(*values: float) -> list[str]:
    """DICOM's decimal strings have at most 16 characters."""
    return [format_number_as_ds(round(float(value), 8) + 0.0) for value in values]
