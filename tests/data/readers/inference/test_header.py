"""The user's keys beat a header, and a header that cannot be right gets a warning."""

import numpy as np
import pytest

from mocoexp.data.reading import read_scan
from tests.data.scanners import (
    acquisitions,
    arms,
    assert_reads,
    golden,
    header,
    lines,
    noise,
    refusal,
    signal,
    write_mrd,
)

SQUARE = (240, 240, 5)


def outside(folder, k, scale, xml, **keys):
    np.save(folder / "k.npy", k * scale)
    path = write_mrd(folder / "a.h5", acquisitions(signal(k)), xml=xml)
    return read_scan(path, trajectory="k.npy", **keys)


@pytest.mark.parametrize("k", [golden(), arms()], ids=["spokes", "arms"])
@pytest.mark.parametrize("scale", [1 / 24, 2 * np.pi / 24, 1])
@pytest.mark.parametrize(
    "placeholder",
    [
        header((24, 24, 2), (24, 48, 1), "cartesian", [SQUARE] * 2),
        header((24, 24, 1), (48, 24, 1), "cartesian", [SQUARE, (480, 240, 5)]),
        header((48, 48, 1), (48, 48, 1), "cartesian", [SQUARE] * 2),
        header((128, 64, 1), (64, 64, 1), "cartesian", [(480, 240, 5), SQUARE]),
        header((32, 16, 1), (16, 16, 1), "other", [(480, 240, 5), SQUARE]),
    ],
    ids=["doubled y", "doubled x", "doubled", "larger", "smaller"],
)
def test_a_given_matrix_beats_a_placeholder(tmp_path, k, scale, placeholder):
    scan = outside(tmp_path, k, scale, placeholder, matrix=24)
    assert_reads(scan, k)
    assert (scan.matrix, scan.voxel_mm) == ((24, 24), (10, 10))


@pytest.mark.parametrize("k", [golden(), arms()], ids=["spokes", "arms"])
def test_a_matrix_that_would_cut_the_body_off_lowers_the_resolution(tmp_path, k):
    scan = outside(tmp_path, k, 1 / 24, header(), matrix=12)
    assert_reads(scan, k)
    assert scan.voxel_mm == (20, 20) and not scan.warnings


@pytest.mark.parametrize("scale", [1 / 24, 1, 1 / 0.24])
def test_a_given_voxel_size_beats_the_headers_field_of_view(tmp_path, scale):
    xml = header((64, 64, 1), (64, 64, 1), "cartesian", [(300, 300, 5)] * 2)
    scan = outside(tmp_path, golden(), scale, xml, matrix=24, voxel_mm=10)
    assert_reads(scan, golden())
    assert scan.voxel_mm == (10, 10) and not scan.warnings


def test_a_placeholder_that_the_user_has_not_replaced_gets_a_warning(tmp_path):
    scan = outside(tmp_path, golden(), 1 / 24, header((24, 24, 2), (24, 48, 1), mm=[SQUARE] * 2))
    assert_reads(scan, golden())
    assert "placeholder" in scan.warnings[0]
    scan = outside(tmp_path, golden(), 1 / 24, header((32, 32, 1), (32, 32, 1), "cartesian"))
    assert "dataset.matrix" in scan.warnings[0]


@pytest.mark.parametrize(
    ("fov", "scale", "voxel_mm"),
    [(0.24, 1 / 24, (10, 10)), (0.24, 1 / 0.24, (10, 10)), (1, 1 / 24, None), (24e4, 1, None)],
)
def test_a_field_of_view_that_no_scanner_has(tmp_path, fov, scale, voxel_mm):
    records = acquisitions(signal(golden()), golden() * scale)
    path = write_mrd(tmp_path / "a.h5", records, xml=header(mm=[(fov, fov, 1)] * 2))
    assert_reads(scan := read_scan(path), golden())
    assert scan.voxel_mm == voxel_mm and "dataset.voxel_mm" in scan.warnings[0]
    assert not read_scan(path, voxel_mm=10).warnings


def counted(folder, k, encoded, image, mm):
    records = acquisitions(signal(k), line=np.arange(len(k)), center_sample=k.shape[1] // 2)
    xml = header(encoded, image, "cartesian", mm, centre=len(k) // 2)
    return write_mrd(folder / "a.h5", records, xml=xml)


def test_equal_matrices_mean_interpolation_or_an_oversampling_that_is_gone(tmp_path):
    k, mm = lines(np.arange(-12, 12)), [(480, 240, 5), SQUARE]
    assert_reads(scan := read_scan(counted(tmp_path, k, (48, 24, 1), (48, 48, 1), mm)), k)
    assert (scan.voxel_mm, scan.slice_mm, scan.warnings) == ((5, 5), 5, ())
    k = k[:, ::2]
    assert_reads(scan := read_scan(counted(tmp_path, k, (24, 24, 1), (24, 24, 1), mm)), k)
    assert (scan.voxel_mm, scan.warnings) == ((10, 10), ())


def test_phase_oversampling_is_fitted_and_marked_for_cropping(tmp_path):
    k = lines(np.arange(-18, 18))
    path = counted(tmp_path, k, (48, 36, 1), (24, 24, 1), [(480, 360, 5), SQUARE])
    assert_reads(scan := read_scan(path), k)
    assert (scan.matrix, scan.recon_matrix, scan.voxel_mm) == ((24, 36), (24, 24), (10, 10))
    assert_reads(scan := read_scan(path, matrix=12), k)
    assert (scan.matrix, scan.recon_matrix, scan.voxel_mm) == ((12, 18), (12, 12), (20, 20))
    for shape in ((24, 36), (24, 24)):
        np.save(tmp_path / "maps.npy", noise((3, *shape)))
        assert read_scan(path, maps="maps.npy").matrix == shape


def test_the_opposite_sign_is_hinted_at_and_undone(tmp_path):
    quiet, maps = noise((3, 1, 40)), noise((3, 24, 24))
    np.save(tmp_path / "maps.npy", maps)
    parts = acquisitions(quiet, flags=[19]), acquisitions(signal(golden()).conj(), golden())
    path = write_mrd(tmp_path / "a.h5", *parts, xml=header(vendor="SIEMENS"))
    assert any("dataset.conjugate=true" in note for note in read_scan(path).notes)
    assert not any("conjugate" in note for note in read_scan(path, conjugate=False).notes)
    assert_reads(scan := read_scan(path, conjugate=True, maps="maps.npy"), golden())
    np.testing.assert_array_equal(scan.noise, quiet[:, 0].conj())
    np.testing.assert_array_equal(scan.maps, maps.conj())


@pytest.mark.parametrize("is_stated", [True, False])
def test_an_offset_is_hinted_at_and_undone(tmp_path, is_stated):
    k, turned = arms(), {"read_dir": (0, 1, 0), "phase_dir": (-1, 0, 0)}
    values = signal(k) * np.exp(-2j * np.pi * k @ [50, -30] / 240)
    records = acquisitions(values, k, position=(30 * is_stated, 50 * is_stated, 7), **turned)
    path = write_mrd(tmp_path / "a.h5", records)
    assert any("dataset.shift_mm=[50,-30]" in note for note in read_scan(path).notes) == is_stated
    assert_reads(scan := read_scan(path, shift_mm=[50, -30]), k)
    assert scan.centre_mm == (30, 50, 7)


def test_a_shift_needs_the_voxel_size_and_one_distance_an_axis(tmp_path):
    np.savez(path := tmp_path / "a.npz", ksp=signal(golden()), coord=golden())
    with refusal(r"dataset\.voxel_mm"):
        read_scan(path, shift_mm=[5, 0])
    with refusal("is 2D"):
        read_scan(path, shift_mm=[5, 0, 3], voxel_mm=2)
