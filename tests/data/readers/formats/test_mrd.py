"""ISMRMRD files, most of them written by the standard's own package and tools."""

import shutil
import subprocess

import h5py
import ismrmrd
import numpy as np
import pytest

from mocoexp.analysis.first_look import quick_gridding
from mocoexp.data.reading import read_scan
from mocoexp.errors import InputError
from tests.data.saving import TR_S, assert_same, everything, mrd_file, mrd_records, mrd_xml, sample
from tests.data.scanners import refusal

GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"


def test_a_scanner_like_file_from_the_ismrmrd_package(tmp_path):
    true = sample(n_readouts=12)
    noise = np.random.default_rng(0).normal(size=(3, 200)).view(complex).astype(np.complex64)
    directions = ((0.0, 0.0, 1.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0))
    with ismrmrd.Dataset(tmp_path / "scan.h5", "lung") as file:
        file.write_xml_header(mrd_xml(true.matrix, tr_ms=50))

        def append(data, points=None, flags=(), **head):
            record = ismrmrd.Acquisition.from_array(data, points, **head)
            for flag in flags:
                record.set_flag(flag)
            file.append_acquisition(record)

        append(noise, flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT], sample_time_us=8)
        append(noise[:, :7], flags=[ismrmrd.ACQ_IS_DUMMYSCAN_DATA])
        append(noise[:, :7], flags=[ismrmrd.ACQ_IS_PARALLEL_CALIBRATION])
        for i in range(12):
            points = np.column_stack([true.half[i], true.weights[i]])
            append(
                np.pad(true.kspace[:, i], ((0, 0), (3, 2)), constant_values=99),
                np.pad(points, ((3, 2), (0, 0)), constant_values=-9),
                flags=[20, 21] * (i == 4),
                discard_pre=3,
                discard_post=2,
                sample_time_us=2,
                acquisition_time_stamp=4000 + 40 * i,
                physiology_time_stamp=(40 * (i % 5), 0, 0),
                position=(1, 2, 3),
                **dict(zip(("read_dir", "phase_dir", "slice_dir"), directions, strict=True)),
            )
            append(noise[:1, :9], flags=[ismrmrd.ACQ_IS_NAVIGATION_DATA])
        belt = ismrmrd.Waveform.from_array(np.arange(100, dtype=np.uint32)[None])
        belt.waveform_id, belt.time_stamp, belt.sample_time_us = 2, 3960, 20000
        file.append_waveform(belt)
    scan = read_scan(tmp_path / "scan.h5")
    assert_same(scan, true)
    np.testing.assert_allclose(scan.noise, 2 * noise)
    np.testing.assert_allclose(scan.belt, 5 + 5 * np.arange(12), atol=1e-4)
    np.testing.assert_allclose(scan.ecg_s, 0.1 * (np.arange(12) % 5))
    assert scan.tr_s == pytest.approx(0.1)  # A navigator takes every other TR.
    assert (scan.voxel_mm, scan.directions, scan.centre_mm) == ((5, 5), directions[:2], (1, 2, 3))


@pytest.mark.skipif(not shutil.which(GENERATOR), reason="needs ismrmrd-tools")
@pytest.mark.parametrize("stored_trajectory", [[], ["-k"]])
def test_the_standards_own_phantom(tmp_path, stored_trajectory):
    path = tmp_path / "phantom.h5"
    options = ["-m", "32", "-c", "4", "-n", "0.001", "-C", "-o", path, *stored_trajectory]
    subprocess.run([GENERATOR, *options], check=True, capture_output=True)
    scan = read_scan(path)
    with h5py.File(path) as file:
        phantom, maps = (file["dataset"][name][0].view(np.complex64) for name in ("phantom", "csm"))
    expected = (np.abs(phantom) * np.linalg.norm(maps, axis=0)).T
    assert np.corrcoef(quick_gridding(scan).ravel(), expected.ravel())[0, 1] > 0.995
    assert scan.noise.shape == (4, 64)


@pytest.mark.parametrize("with_weight", [False, True])
def test_kz_from_the_partition_counter(tmp_path, with_weight):
    true = sample("stars")
    points = np.dstack([true.half[..., :2], *[true.weights] * with_weight])
    records = mrd_records(true.kspace, points)
    records["head"]["idx"]["kspace_encode_step_2"] = np.arange(len(records)) % 6
    scan = read_scan(mrd_file(tmp_path, records, mrd_xml(true.matrix, 2)))
    assert_same(scan, true, with_weight)
    assert scan.tr_s == TR_S


@pytest.mark.parametrize(("counter", "key"), [("contrast", "encode"), ("slice", "slice")])
def test_echoes_and_slices_are_never_merged(tmp_path, counter, key):
    true = sample()
    records = mrd_records(true.kspace, true.half)
    records["head"]["idx"][counter] = np.arange(59) % 5
    scan = read_scan(mrd_file(tmp_path, records, mrd_xml(true.matrix)), **{key: 2})
    np.testing.assert_array_equal(everything(scan), true.kspace[:, 2::5])
    assert scan.tr_s == pytest.approx(5 * TR_S, 0.02)
    assert any(f"5 {key}s" in note for note in scan.notes)


def test_shuffled_records_and_outside_arrays(tmp_path):
    true = sample()
    records = mrd_records(true.kspace, true.half[..., :0])
    path = mrd_file(tmp_path, np.random.default_rng(0).permutation(records), mrd_xml(true.matrix))
    with refusal(r"no trajectory.*dataset\.trajectory"):
        read_scan(path)
    np.savez(tmp_path / "rest.npz", traj=true.half.T, dcf=true.weights[0])
    assert_same(read_scan(path, trajectory="rest.npz", weights="rest.npz"), true)


@pytest.mark.parametrize("edge", [0.5, 16, 32])
@pytest.mark.parametrize("encoded_y", [32, 59])
def test_a_radial_header_that_oversamples_x_alone(tmp_path, edge, encoded_y):
    true = sample()
    xml = (
        mrd_xml(true.matrix, 2).replace("<y>64<", f"<y>{encoded_y}<").replace("<y>320.0", "<y>160")
    )
    records = mrd_records(true.kspace, 2 * edge * true.half)
    assert_same(read_scan(mrd_file(tmp_path, records, xml)), true, False)


def test_a_given_matrix_keeps_the_headers_field_of_view(tmp_path):
    true = sample()
    scan = read_scan(
        mrd_file(tmp_path, mrd_records(true.kspace, true.half), mrd_xml((32, 32))), matrix=16
    )
    np.testing.assert_allclose(scan.trajectory, true.trajectory)
    assert scan.voxel_mm == (10, 10)


def test_fuzzed_record_heads_are_refused_or_read_as_usable_numbers(tmp_path):
    true, rng, n_refused = sample(n_readouts=6), np.random.default_rng(0), 0
    for _ in range(60):
        records = mrd_records(true.kspace, true.half)
        head = records["head"]
        fields = [head[name] for name in head.dtype.names if name != "idx"]
        fields += [head["idx"][name] for name in head["idx"].dtype.names]
        for place in rng.choice(len(fields), 3):
            rows = slice(None) if rng.random() < 0.5 else rng.integers(6)
            fields[place][rows] = np.array(rng.choice([0, 1, 3, 2**16 - 1, -1])).astype(
                fields[place].dtype
            )
        try:
            scan = read_scan(mrd_file(tmp_path, records, mrd_xml(true.matrix)))
            assert everything(scan).shape[1:] == scan.trajectory.shape[:2]
        except InputError:
            n_refused += 1
    assert 5 < n_refused < 55
