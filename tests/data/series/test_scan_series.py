"""Scans simulated from images in each format, with a lopsided object whose place is known."""

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset
from pydicom.uid import MRImageStorage, generate_uid

from mocoexp.data.series.simulate import scan_series
from mocoexp.errors import InputError

SHAPE, VOXEL_MM = (12, 18, 24), np.array([6.0, 3.0, 2.0])
# Slices run to the head, rows to the back and columns to the left.
DIRECTIONS, FIRST_MM = np.eye(3)[::-1], np.array([-20.0, 5.0, 100.0])


def place(time):
    return np.array([4 + time, 7, 15.0])


def blob(time):
    offsets = np.indices(SHAPE).T - place(time)
    return 1000 * np.exp(-np.square(offsets).sum(-1).T / 4)


IMAGES = np.stack([blob(time) for time in range(3)]).astype(np.uint16)


def write_nifti(folder):
    affine = np.eye(4)
    affine[:3] = np.c_[(DIRECTIONS.T * VOXEL_MM)[:, ::-1], FIRST_MM] * [[-1], [-1], [1]]
    image = nibabel.Nifti1Image(IMAGES.T, affine)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 500
    nibabel.save(image, folder / "a.nii.gz")
    return folder / "a.nii.gz"


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def save_dicom(path, pixels, **attributes):
    file = item(SOPClassUID=MRImageStorage, SOPInstanceUID=generate_uid(), **attributes)
    file.set_pixel_data(pixels, "MONOCHROME2", 16)
    file.save_as(path, enforce_file_format=True)


def position(index):
    return list(FIRST_MM + index * VOXEL_MM[0] * DIRECTIONS[0])


PLANE = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [3, 2]}


def write_dicom(folder):
    """The names and instance numbers say nothing of the order."""
    names = np.random.default_rng(0).permutation(36).reshape(3, 12)
    for (time, index), name in np.ndenumerate(names):
        where = {"ImagePositionPatient": position(index), "InstanceNumber": int(name)}
        path = folder / str(name)
        save_dicom(path, IMAGES[time, index], TriggerTime=500 * time, **where, **PLANE)
    (folder / "notes.txt").write_text("no image")
    return folder


def write_enhanced_dicom(folder, contrasts=(("MAGNITUDE", 2),)):
    """contrasts: each one's component and echo time. All but the last are blank."""
    groups = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=position(index))],
            FrameContentSequence=[item(FrameAcquisitionDateTime=f"2020010112000{time / 2:.1f}")],
            MRImageFrameTypeSequence=[item(ComplexImageComponent=component)],
            MREchoSequence=[item(EffectiveEchoTime=float(echo_ms))],
        )
        for component, echo_ms in contrasts
        for time, index in np.ndindex(3, 12)
    ]
    shared = [item(PixelMeasuresSequence=[item(**PLANE)])]
    sequences = {
        "PerFrameFunctionalGroupsSequence": groups,
        "SharedFunctionalGroupsSequence": shared,
    }
    pixels = np.pad(IMAGES.reshape(36, 18, 24), [(len(groups) - 36, 0), (0, 0), (0, 0)])
    save_dicom(folder / "a.dcm", pixels, **sequences)
    return folder / "a.dcm"


def write_echoes_and_phases(folder):
    return write_enhanced_dicom(folder, [("PHASE", 2), ("MAGNITUDE", 4), ("MAGNITUDE", 2)])


def test_enhanced_frames_of_two_types_are_refused(tmp_path):
    file = pydicom.dcmread(path := write_enhanced_dicom(tmp_path))
    for index, group in enumerate(file.PerFrameFunctionalGroupsSequence):
        group.MRImageFrameTypeSequence[0].FrameType = ["DERIVED", ["WATER", "FAT"][index % 2]]
    file.save_as(path)
    with pytest.raises(InputError, match="FrameType"):
        scan_series(path)


def centroid(image):
    weights = np.square(image)
    return (np.indices(image.shape) * weights).reshape(image.ndim, -1).sum(1) / weights.sum()


@pytest.mark.parametrize(
    "write", [write_nifti, write_dicom, write_enhanced_dicom, write_echoes_and_phases]
)
def test_the_truth_lies_where_the_file_puts_it_at_each_time(write, tmp_path):
    scan = scan_series(write(tmp_path), coils=1)
    assert len(scan.truth.images) == 3 and scan.kspace.shape[1] * scan.tr_s == pytest.approx(1.5)
    assert scan.matrix[0] < SHAPE[0] and scan.directions[0] == (0, 0, 1)
    for time, image in enumerate(scan.truth.images):
        offset_mm = (centroid(image) - np.array(scan.matrix) // 2) * scan.voxel_mm
        true_mm = FIRST_MM + (place(time) * VOXEL_MM) @ DIRECTIONS
        np.testing.assert_allclose(scan.centre_mm + offset_mm @ scan.directions, true_mm, atol=0.5)


@pytest.fixture
def slices(tmp_path):
    """One sagittal slice of the blob, with time last."""
    np.save(tmp_path / "a.npy", np.moveaxis(IMAGES[..., 15], 0, -1))
    return {"path": tmp_path / "a.npy", "time_axis": -1, "interval_s": 0.5, "margin": 0}


@pytest.mark.parametrize(
    ("keys", "heights"),
    [
        ({"repeat": "mirror"}, [4, 5, 6, 5, 4, 5]),
        ({"repeat": "loop"}, [4, 5, 6, 4, 5, 6]),
        ({"blend": True, "tr_s": 0.025}, [4.1, 5, 5.75, 5, 4.25, 5]),
    ],
)
def test_a_longer_scan_plays_the_series_again(slices, keys, heights):
    scan = scan_series(**slices, **keys, duration_s=3, matrix=[12, 18])
    np.testing.assert_allclose([centroid(x)[0] for x in scan.truth.images], heights, atol=0.06)
    assert "too little detail" in scan.notes[-1]


def test_air_in_a_ct_gives_no_signal(slices):
    plain = scan_series(**slices)
    np.save(slices["path"], np.load(slices["path"]).astype(np.int16) - 1000)
    from_ct = scan_series(**slices)
    np.testing.assert_allclose(from_ct.truth.images, plain.truth.images, atol=1e-5)
    assert any("CT" in note for note in from_ct.notes)


def test_a_run_on_a_series_is_scored_against_it(run_tiny, tiny_scan, tmp_path):
    np.save(tmp_path / "a.npy", tiny_scan.truth.images[:1])
    keys = [f"dataset.path={tmp_path / 'a.npy'}", "dataset.duration_s=6", "method=cg_sense"]
    clean = run_tiny("dataset=series", *keys).metrics["psnr_db"]
    assert clean > 25
    assert run_tiny("dataset=series", *keys, "dataset.noise=0.5").metrics["psnr_db"] < clean - 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"interval_s": None}, "dataset.interval_s"),
        ({"time_axis": 0}, "time_axis"),
        ({"time_axis": 3}, "3 axes"),
        ({"matrix": [8, 8, 8]}, "needs 2 sizes"),
        ({"readout": "rosette"}, "dataset.readout"),
        ({"background": 2000}, "background"),
        ({"path": "absent.nii"}, "does not exist"),
    ],
)
def test_a_wrong_key_is_explained(slices, keys, message):
    with pytest.raises(InputError, match=message):
        scan_series(**slices | keys)


def test_damaged_or_mixed_files_are_refused(tmp_path):
    write_dicom(tmp_path)
    file = pydicom.dcmread(tmp_path / "0")
    (tmp_path / "0").unlink()
    with pytest.raises(InputError, match="missing"):
        scan_series(tmp_path)
    file.EchoTime = 5
    file.save_as(tmp_path / "0")
    with pytest.raises(InputError, match="EchoTime"):
        scan_series(tmp_path)
    cut = write_nifti(tmp_path)
    cut.write_bytes(cut.read_bytes()[:300])
    with pytest.raises(InputError, match="damaged"):
        scan_series(cut)
