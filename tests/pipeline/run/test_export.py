import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import sigpy
import SimpleITK as itk
import torch
from PIL import Image
from scipy.spatial.transform import Rotation

import mocoexp
from mocoexp.cli.export import main
from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError
from mocoexp.models import drawn_frames
from mocoexp.models.movie import MotionModel, Movie
from mocoexp.models.mslr import MslrImages
from mocoexp.models.result import Result
from mocoexp.models.states import StaticImage
from mocoexp.operators.grids import positions
from mocoexp.pipeline.run.export import export

OBLIQUE = Rotation.from_euler("xyz", [20, -35, 70], degrees=True).as_matrix()
MIRRORED = OBLIQUE * [[1], [1], [-1]]
SAGITTAL = np.array([[0, 0, -1.0], [0, 1, 0]])
AXIAL = np.array([[0.6, 0.8, 0], [0.8, -0.6, 0]])


class Swirl(MotionModel, kind="test_export_swirl"):
    def __init__(self, grid):
        super().__init__()
        self.grid = tuple(grid)

    def settings(self):
        return {"grid": self.grid}

    def forward(self, times):
        field = 0.02 + 0.06 * torch.sin(5 * positions(self.grid)).roll(1, 0)
        return torch.stack([field * time for time in times])


def moving_run(folder, matrix, directions=None):
    n_axes = len(matrix)
    image = torch.exp(-60 * (positions(matrix) - 0.05).square().sum(0)).to(torch.complex64)
    directions = None if directions is None else tuple(map(tuple, directions.tolist()))
    geometry = Geometry(matrix, 3, (1.5, 2.0, 3.5)[:n_axes], 0.4, None, directions, (10, -20, 30))
    result = Result(Movie(3, StaticImage(image), Swirl(matrix)), geometry)
    result.save(folder / "result.h5")
    return result


def authors_frames(path):
    """The file's frames, by the SigPy operators that its authors draw them with."""
    with h5py.File(path) as file:
        assert file.attrs["data_format"] == "multi_scale_low_rank"
        _, *matrix = file["shape"][:]
        total = 0
        for j in range(file.attrs["J"]):
            spatial, temporal = file[f"L_{j}"][:], file[f"R_{j}"][:]
            count, block = np.split(np.array(spatial.shape), 2)
            stride = (block + 1) // 2
            padded = ((count - 1) * stride + block).tolist()
            add = sigpy.linop.BlocksToArray(padded, block.tolist(), stride.tolist())
            frames = [add(spatial * row * sigpy.hanning(block.tolist()) ** 0.5) for row in temporal]
            total = total + np.array(frames)[(slice(None), *map(slice, matrix))]
    return total


def test_frames_and_movie(tmp_path):
    result = moving_run(tmp_path, (12, 9, 10))
    assert export(tmp_path, ["movie", "frames"]) == [
        tmp_path / "frames.h5",
        tmp_path / "frames.gif",
    ]
    with h5py.File(tmp_path / "frames.h5") as file:
        np.testing.assert_array_equal(file["images"], list(result))
        np.testing.assert_array_equal(file["displacement"][2], result.displacement(2))
    with Image.open(tmp_path / "frames.gif") as movie:
        assert (movie.n_frames, movie.info["duration"]) == (3, 400)


def count_drawings(monkeypatch):
    drawn, draw = [], Movie.frame

    def counted(movie, frame, *rest, aligned=False):
        drawn.extend([] if aligned else [frame])
        return draw(movie, frame, *rest, aligned=aligned)

    monkeypatch.setattr(Movie, "frame", counted)
    return drawn


@pytest.mark.parametrize(("room", "n_drawn"), [(3, 3), (1, 5), (0, 6)])
def test_exports_share_the_frames_that_the_disk_has_room_for(tmp_path, monkeypatch, room, n_drawn):
    frames = list(moving_run(tmp_path, (12, 9, 10)))
    free = (room + 0.5) * frames[0].nbytes / drawn_frames.FREE_SPACE_SHARE
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=free))
    drawn = count_drawings(monkeypatch)
    paths = export(tmp_path, ["frames", "nifti"])
    # Opening a result draws three frames, to check a class that is not the package's.
    assert len(drawn) == 3 + n_drawn
    series = nibabel.load(paths[1] / "images.nii.gz").get_fdata()
    np.testing.assert_array_equal(np.moveaxis(series, -1, 0), np.abs(frames))
    assert set(tmp_path.iterdir()) == {*paths, tmp_path / "result.h5"}


def test_a_full_disk_only_stops_the_keeping_of_frames(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    result = moving_run(tmp_path, (12, 9))
    expected, result.drawn = list(result), drawn_frames.DrawnFrames(tmp_path)
    monkeypatch.setattr("tempfile.TemporaryFile", full)
    np.testing.assert_array_equal([list(result), list(result)], [expected, expected])


def test_a_run_exports_the_frames_that_it_scored(run_tiny, monkeypatch):
    drawn = count_drawings(monkeypatch)
    result = run_tiny("method=gridding", "export=[frames,nifti]")
    assert sorted(drawn) == list(range(len(result)))
    with h5py.File(result.folder / "frames.h5") as file:
        np.testing.assert_array_equal(file["images"], list(result))


@pytest.mark.parametrize("directions", [None, OBLIQUE, MIRRORED, SAGITTAL, AXIAL])
def test_itk_finds_each_voxel_and_warps_the_template_into_the_frame(tmp_path, directions):
    n_axes = 3 if directions is None else len(directions)
    result = moving_run(tmp_path, (16, 13, 10)[:n_axes], directions)
    (folder,) = export(tmp_path, "nifti")

    series = nibabel.load(folder / "images.nii.gz")
    assert series.header.get_zooms() == pytest.approx((1.5, 2, 3.5 if n_axes == 3 else 1, 0.4))
    assert series.header.get_xyzt_units() == ("mm", "sec")
    np.testing.assert_allclose(series.get_fdata()[..., 2].squeeze(), np.abs(result[2]), atol=1e-6)
    images = itk.ReadImage(folder / "images.nii.gz")
    rows = np.eye(3) if directions is None else directions
    place = images.TransformIndexToPhysicalPoint((9, 8, 5 * (n_axes == 3), 0))[:3]
    np.testing.assert_allclose(place, (10, -20, 30) + 1.5 * rows[0] + 4 * rows[1], atol=1e-3)

    template = itk.ReadImage(folder / "template.nii.gz")
    template = template[:, :, :, 2] if n_axes == 3 else template[:, :, 0, 2]
    field = itk.ReadImage(folder / "displacement_0002.nii.gz", itk.sitkVectorFloat64)
    warped = itk.GetArrayFromImage(itk.Resample(template, itk.DisplacementFieldTransform(field))).T
    assert np.abs(itk.GetArrayFromImage(template).T - np.abs(result[2])).max() > 0.3
    np.testing.assert_allclose(warped, np.abs(result[2]), atol=2e-3)


@pytest.mark.parametrize("directions", [None, OBLIQUE, MIRRORED, SAGITTAL, AXIAL])
def test_itk_reads_the_dicom_series_as_it_reads_the_nifti(tmp_path, directions):
    n_axes = 3 if directions is None else len(directions)
    moving_run(tmp_path, (16, 13, 10)[:n_axes], directions)
    nifti, folder = export(tmp_path, ["nifti", "dicom"])
    reader = itk.ImageSeriesReader()
    (series,) = reader.GetGDCMSeriesIDs(str(folder))
    files = {name: pydicom.dcmread(name) for name in reader.GetGDCMSeriesFileNames(str(folder))}
    assert len({file.SOPInstanceUID for file in files.values()}) == 3 * (10 if n_axes == 3 else 1)
    for frame in range(3):
        own = {name: file for name, file in files.items() if file.AcquisitionNumber == frame + 1}
        for file in own.values():
            assert file.TemporalPositionIdentifier == frame + 1 and file.TemporalResolution == 400
            assert float(file.AcquisitionTime) == 0.4 * frame and file.SeriesInstanceUID == series
            assert file.ImageType[0] == "DERIVED" and "RESEARCH" in file.SeriesDescription
            assert ("orientation unknown" in file.SeriesDescription) == (directions is None)
        # GDCM sorts the slices of one frame by their positions, as a viewer does.
        (alone := tmp_path / f"frame{frame}").mkdir()
        for index, file in enumerate(own.values()):
            file.save_as(alone / f"{7 * index % 10}.dcm")
        reader.SetFileNames(reader.GetGDCMSeriesFileNames(str(alone)))
        theirs, ours = reader.Execute(), itk.ReadImage(nifti / "images.nii.gz")
        assert theirs.GetSpacing()[:n_axes] == pytest.approx(ours.GetSpacing()[:n_axes])
        scale = float(file.DerivationDescription.split()[-1])
        for index in np.ndindex(*theirs.GetSize()):
            place = (*theirs.TransformIndexToPhysicalPoint(index), 0.4 * frame)
            at = ours.TransformPhysicalPointToContinuousIndex(place)
            assert np.abs(at - np.rint(at)).max() < 1e-3
            assert abs(theirs[index] / scale - ours[tuple(map(round, at))]) < 1e-4


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")
@pytest.mark.parametrize(
    ("geometry", "thickness"),
    [
        (Geometry((6, 5), 2), None),
        (Geometry((6, 5), 2, (2.0, 3.0), 0.4, directions=((0, 1, 0), (0, 0, -1)), slice_mm=8), 8),
        (Geometry((6, 5, 4), 1, (2.0, 3.0, 2.5)), 2.5),
    ],
)
def test_the_dicom_series_keeps_to_the_standard(tmp_path, geometry, thickness):
    image = StaticImage(torch.ones(geometry.matrix) + 0j)
    Result(Movie(geometry.n_frames, image), geometry).save(tmp_path / "result.h5")
    file = max(export(tmp_path, "dicom")[0].iterdir())
    verdict = subprocess.run(["dciodvfy", file], capture_output=True, text=True, check=True).stderr
    assert "MRImage" in verdict and "Error" not in verdict
    assert pydicom.dcmread(file).SliceThickness == thickness


def test_oversampling_is_cropped_from_all_that_a_result_shows(tmp_path):
    whole = moving_run(tmp_path, (16, 13))
    Result(whole.movie, replace(whole.geometry, recon_matrix=(16, 8))).save(tmp_path / "result.h5")
    cropped = Result.open(tmp_path)
    np.testing.assert_array_equal(cropped[1], whole[1][:, 2:10])
    np.testing.assert_array_equal(cropped.displacement(1), whole.displacement(1)[..., 2:10])
    (folder,) = export(tmp_path, "nifti")
    for name in ("images", "template"):
        image = itk.ReadImage(folder / f"{name}.nii.gz")
        assert image.GetSize()[:2] == (16, 8)
        place = image.TransformIndexToPhysicalPoint((8, 4, 0, 0))[:3]
        np.testing.assert_allclose(place, whole.geometry.centre_mm, atol=1e-3)


@pytest.mark.parametrize("matrix", [(16, 13), (16, 13, 10)])
@pytest.mark.parametrize("n_frames", [1, 3])
def test_the_manuals_example_warps_any_result(tmp_path, monkeypatch, matrix, n_frames):
    page = (Path(__file__).parents[3] / "docs/exports.md").read_text()
    result = moving_run(folder := tmp_path / "outputs/first", matrix)
    movie = Movie(n_frames, result.movie.images, result.movie.motion)
    result = Result(movie, replace(result.geometry, n_frames=n_frames))
    result.save(folder / "result.h5")
    export(folder, "nifti")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(import SimpleITK.*?)```", page, re.DOTALL)[1], names := {})
    np.testing.assert_allclose(
        itk.GetArrayFromImage(names["frame"]).T, np.abs(result[0]), atol=2e-3
    )


def test_what_a_viewer_cannot_know_or_open_is_said(tmp_path, capsys, monkeypatch):
    Result(Movie(3, StaticImage(torch.zeros(6, 5) + 0j)), Geometry((6, 5), 3)).save(
        tmp_path / "result.h5"
    )
    monkeypatch.setattr("mocoexp.data.writers.nifti.MAX_NIFTI1_SIZE", 2)
    for _ in range(2):  # The second replaces the first.
        main([str(tmp_path), "dicom", "nifti"])
    printed = capsys.readouterr().out
    assert "no orientation or voxel size or frame time" in printed and "NIfTI-2" in printed


def test_the_authors_file_is_loaded_and_exported(tmp_path, capsys):
    rng, path = np.random.default_rng(0), tmp_path / "img.h5"
    with h5py.File(path, "w") as file:
        file.attrs.update(data_format="multi_scale_low_rank", J=3)
        file.update(shape=(4, 15, 12), res=(1, 1))
        for j, (count, block) in enumerate(
            [((7, 5), (4, 4)), ((3, 3), (7, 7)), ((1, 1), (15, 12))]
        ):
            for name, shape in (("L", count + block), ("R", (4, *count, 1, 1))):
                file[f"{name}_{j}"] = rng.normal(size=(*shape, 2)) @ [1, 1j]
    expected = authors_frames(path)
    np.testing.assert_allclose(list(mocoexp.load(path)), expected, atol=1e-4)
    main([str(path), "nifti", "extreme", "--voxel-mm", "1.25", "--frame-s", "0.5"])
    folder, again = capsys.readouterr().out.splitlines()
    assert nibabel.load(f"{folder}/images.nii.gz").header.get_zooms() == (1.25, 1.25, 1, 0.5)
    np.testing.assert_allclose(authors_frames(again), expected, atol=1e-4)
    with h5py.File(path, "a") as file:
        file["shape"][0] = 5
    with pytest.raises(InputError, match="disagree"):
        mocoexp.load(path)


@pytest.mark.parametrize("matrix", [(20, 13), (12, 9, 8)])
@pytest.mark.parametrize("tapered", [True, False])
def test_our_factors_draw_the_same_frames_with_the_authors_operators(tmp_path, matrix, tapered):
    torch.manual_seed(0)
    images = MslrImages(matrix, 3, [4, 8, 32], tapered)
    for parameter in images.parameters():
        parameter.data.normal_()
    result = Result(Movie(3, images), Geometry(matrix, 3))
    result.save(tmp_path / "result.h5")
    (path,) = export(tmp_path, ["extreme"])
    # Their window is zero on each first plane, and on the last of a block of odd width.
    inner = ... if tapered else (slice(None), *(slice(1, n - n % 2) for n in matrix))
    ours = np.array(list(result))[inner]
    np.testing.assert_allclose(authors_frames(path)[inner], ours, atol=1e-4 * np.abs(ours).max())


def test_refusals_lose_nothing(tmp_path):
    moving_run(tmp_path, (8, 8))
    with pytest.raises(InputError, match="no export format 'analyze'"):
        export(tmp_path, ["frames", "analyze"])
    with pytest.raises(InputError, match=r"has motion fields.*frames or nifti"):
        export(tmp_path, ["extreme", "nifti"])
    (tmp_path / "nifti/my_mask.nii.gz").touch()
    with pytest.raises(InputError, match="my_mask"):
        export(tmp_path, ["nifti"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["nifti", "result.h5"]
