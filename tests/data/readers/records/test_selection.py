"""Which records make the image, and where in k-space their counters put them."""

from itertools import pairwise

import numpy as np
import pytest

from mocoexp.data.reading import read_scan, source_files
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

CARTESIAN = {"encoded": (48, 24, 1), "kind": "cartesian", "centre": 12}


def cartesian(rows, flags=(), scale=1, **fields):
    fields = {"line": np.add(rows, 12), "center_sample": 24} | fields
    return acquisitions(scale * signal(lines(rows)), flags=flags, **fields)


def test_calibration_lines_in_the_gaps_join_the_image(tmp_path):
    rows = [row for row in range(-12, 12) if row % 3 == 0 or abs(row) < 5]
    parts = [cartesian([row], [20] * (row % 3 > 0) + [21] * (row in (-3, 0, 3))) for row in rows]
    scan = read_scan(write_mrd(tmp_path / "a.h5", *parts, xml=header(**CARTESIAN)))
    assert_reads(scan, lines(rows))
    assert scan.calibration is None and not scan.warnings
    np.save(tmp_path / "k.npy", lines(rows))
    assert_reads(read_scan(tmp_path / "a.h5", trajectory="k.npy"), lines(rows))


@pytest.mark.parametrize("is_short", [False, True])
def test_a_separate_calibration_scan_serves_the_maps_alone(tmp_path, is_short):
    """It has another contrast. A short one has its own centre, as Siemens' have."""
    central, rows = np.arange(-6, 6), np.arange(-12, 12, 2)
    k = lines(central)[:, 8:-8] if is_short else lines(central)
    own = {"line": central + 6, "user": [0] * 5 + [6, 0, 0]} if is_short else {"line": central + 12}
    reference = acquisitions(0.3j * signal(k), flags=[20], center_sample=k.shape[1] // 2, **own)
    xml = header(**CARTESIAN, vendor="Siemens")
    scan = read_scan(write_mrd(tmp_path / "a.h5", reference, cartesian(rows), xml=xml))
    assert_reads(scan, lines(rows))
    assert_reads(scan.calibration, k, 0.3j * signal(k))
    assert "regulariser.image.weight" in scan.warnings[0]


def test_a_calibration_block_with_the_images_contrast_joins_it_and_none_is_warned_of(tmp_path):
    central, rows, xml = np.arange(-6, 6), np.arange(-12, 12, 2), header(**CARTESIAN)
    scan = read_scan(
        write_mrd(tmp_path / "a.h5", cartesian(central, [20]), cartesian(rows), xml=xml)
    )
    assert_reads(scan, lines([*central, *rows]))
    assert not scan.warnings
    scan = read_scan(write_mrd(tmp_path / "a.h5", cartesian(rows), xml=xml))
    assert "fold over" in scan.warnings[0]


@pytest.mark.parametrize("edges", [(0, 60, 120, 180, 240), (0, 100, 200, 240)])
@pytest.mark.parametrize("is_outside", [False, True])
def test_a_readout_split_over_records_is_joined(tmp_path, edges, is_outside):
    k = arms()
    pieces = [arm[None, a:b] for arm in k for a, b in pairwise(edges)]
    parts = [acquisitions(signal(piece), None if is_outside else piece / 24) for piece in pieces]
    np.save(tmp_path / "k.npy", k / 24)
    path = write_mrd(tmp_path / "a.h5", *parts, xml=header(kind="spiral"))
    scan = read_scan(path, trajectory="k.npy" if is_outside else None)
    assert_reads(scan, k)
    assert scan.tr_s == pytest.approx(0.004 * (len(edges) - 1)) and not scan.warnings


def test_spokes_that_turn_back_are_not_joined(tmp_path):
    k = golden(1)[0, :, :1] * np.exp(1j * np.pi * np.arange(90) / 90)[:, None, None]
    k = np.concatenate([k.real, k.imag], -1)
    k[1::2] = k[1::2, ::-1].copy()
    assert_reads(read_scan(write_mrd(tmp_path / "a.h5", acquisitions(signal(k), k))), k)


@pytest.mark.parametrize(
    ("odd", "is_much"),
    [((3, 3, 96), False), ((3, 70, 8), False), ((1, 2, 48), False), ((3, 40, 40), True)],
)
def test_records_of_another_size_are_set_aside(tmp_path, odd, is_much):
    k = golden()
    others = acquisitions(noise(odd), np.ones((*odd[1:], 2)))
    own = acquisitions(signal(k), k)
    scan = read_scan(write_mrd(tmp_path / "a.h5", others, own))
    assert_reads(scan, k)
    said = scan.warnings if is_much else scan.notes
    assert any(f"{odd[1]} records differ" in line for line in said)
    assert bool(scan.warnings) == is_much


@pytest.mark.parametrize(("counter", "key"), [("slice", "slice"), ("contrast", "encode")])
def test_a_counter_that_numbers_time(tmp_path, counter, key):
    k, path = golden(), tmp_path / "a.h5"
    write_mrd(path, acquisitions(signal(k), k, **{counter: np.arange(60)}))
    assert_reads(read_scan(path), k)
    write_mrd(path, acquisitions(signal(k), k, **{counter: np.arange(60) // 10}))
    assert_reads(read_scan(path, **{key: "all"}), k)
    assert_reads(scan := read_scan(path), k[:10])
    assert any("dataset.slice=all" in line for line in scan.warnings) == (key == "slice")


@pytest.mark.parametrize(
    "saved",
    [
        lambda k: k.reshape(-1, 3).T,
        lambda k: k.reshape(-1, 3),
        lambda k: np.moveaxis(k, 2, 0),
        lambda k: k[2:, :, 0] + 1j * k[2:, :, 1],
    ],
)
def test_an_outside_trajectory_in_any_layout_with_or_without_the_noise_records(tmp_path, saved):
    k = golden()
    np.save(tmp_path / "k.npy", saved(np.pad(k / 0.24, ((2, 0), (0, 0), (0, 1)))))
    parts = acquisitions(noise((3, 2, 48)), flags=[19]), acquisitions(signal(k))
    path = write_mrd(tmp_path / "a.h5", *parts, xml=header((24, 24, 2), kind="cartesian"))
    scan = read_scan(path, trajectory="k.npy")
    assert_reads(scan, k)
    assert scan.voxel_mm == (10, 10) and not scan.warnings


@pytest.mark.parametrize(("vendor", "user"), [("SIEMENS", 2), ("", 2), ("", 0)])
def test_the_centre_partition_of_a_partial_stack(tmp_path, vendor, user):
    plane, partitions = np.repeat(golden(12), 8, 0), np.arange(96) % 8
    k = np.dstack([plane, np.broadcast_to(partitions[:, None] - 2, (96, 48))])
    records = acquisitions(signal(k), plane / 24, partition=partitions, user=[0] * 6 + [user, 0])
    xml = header((24, 24, 12), (24, 24, 12), vendor=vendor)
    assert_reads(read_scan(write_mrd(tmp_path / "a.h5", records, xml=xml)), k)


@pytest.mark.parametrize("first", [0, 24])
def test_a_centre_sample_of_zero_is_a_half_echo_or_unset(tmp_path, first):
    k = lines(np.arange(-12, 12))[:, first:]
    records = acquisitions(signal(k), line=np.arange(24))
    assert_reads(read_scan(write_mrd(tmp_path / "a.h5", records, xml=header(**CARTESIAN))), k)


@pytest.mark.parametrize("centre", [23, 10], ids=["as stored", "turned round"])
def test_the_centre_of_a_reversed_partial_echo(tmp_path, centre):
    k = lines(np.arange(-12, 12))[:, :13:-1]
    records = acquisitions(signal(k), flags=[22], line=np.arange(24), center_sample=centre)
    assert_reads(read_scan(write_mrd(tmp_path / "a.h5", records, xml=header(**CARTESIAN))), k)


def test_spokes_under_a_cartesian_header_get_a_warning_with_their_name(tmp_path):
    records = acquisitions(signal(golden()), line=np.arange(60))
    xml = header((48, 60, 1), kind="cartesian", mm=[(480, 240, 10), (240, 240, 10)])
    path = write_mrd(tmp_path / "a.h5", records, xml=xml)
    assert "dataset.trajectory=golden_angle" in read_scan(path).warnings[0]
    assert_reads(scan := read_scan(path, trajectory="golden_angle"), golden())
    assert not scan.warnings


def test_lines_in_both_directions_get_a_warning(tmp_path):
    rows = np.arange(-12, 12)
    records = cartesian(rows)
    records[1::2] = acquisitions(
        signal(lines(rows[1::2]))[..., ::-1], flags=[22], line=rows[1::2] + 12, center_sample=24
    )
    scan = read_scan(write_mrd(tmp_path / "a.h5", records, xml=header(**CARTESIAN)))
    assert_reads(scan, scan.trajectory)
    assert "EPI" in scan.warnings[0]


@pytest.mark.parametrize(
    ("facts", "ticks", "tr_s", "is_doubted"),
    [
        ({"vendor": "Siemens", "tr_ms": 220}, 2, 0.005, False),
        ({"tr_ms": 220}, 3, 0.003, True),
        ({"tr_ms": 5}, 5000, 0.005, False),
        ({"tr_ms": 5}, 1, 0.005, False),
        ({"tr_ms": 0.005}, 0, 0.005, True),
    ],
)
def test_time_stamps_beat_the_headers_tr(tmp_path, facts, ticks, tr_s, is_doubted):
    records = acquisitions(signal(golden()), golden())
    path = write_mrd(tmp_path / "a.h5", records, xml=header(**facts), ticks=ticks)
    scan = read_scan(path)
    assert scan.tr_s == pytest.approx(tr_s) and bool(scan.warnings) == is_doubted
    scan = read_scan(path, tr_s=0.007)
    assert scan.tr_s == 0.007 and not scan.warnings


def test_a_noise_scan_in_another_group_or_file(tmp_path):
    values, path, other = noise((3, 4, 32)), tmp_path / "a.h5", tmp_path / "n.h5"
    quiet = acquisitions(values, flags=[19], sample_time_us=8)
    write_mrd(path, acquisitions(signal(golden()), golden(), sample_time_us=2), group="dataset_2")
    write_mrd(path, quiet, group="dataset_1")
    write_mrd(other, quiet, acquisitions(signal(golden())))
    scan = read_scan(path)
    assert scan.noise is None and any("dataset.noise=dataset_1" in note for note in scan.notes)
    for choice in ("dataset_1", "a.h5:dataset_1", "n.h5", "n.h5:dataset"):
        np.testing.assert_allclose(read_scan(path, noise=choice).noise, 2 * values.reshape(3, -1))
    assert source_files(path, noise="n.h5:dataset") == [path, other]
    np.savez(tmp_path / "s.npz", ksp=signal(golden()), coord=golden())
    assert read_scan(tmp_path / "s.npz", noise="n.h5").noise.shape == (3, 128)
    write_mrd(other, acquisitions(values[:2], flags=[19]))
    with refusal("3 coils: its noise has 2"):
        read_scan(path, noise="n.h5")
    write_mrd(other, acquisitions(signal(golden())))
    with refusal("no noise records"):
        read_scan(path, noise="n.h5")
