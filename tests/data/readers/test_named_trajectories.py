"""Spoke orders by name. Each is written out here again, from its definition."""

import numpy as np
import pytest

from mocoexp.cli.inspect import main
from mocoexp.data.readers.schemes.names import MissingTrajectory
from mocoexp.data.reading import read_scan
from tests.data.saving import cfl, npz
from tests.data.scanners import (
    acquisitions,
    assert_reads,
    diameters,
    golden,
    header,
    refusal,
    signal,
    write_mrd,
)

COUNT = np.arange(120)


def in_space(polar, azimuth):
    ring = np.sin(polar) * np.exp(1j * azimuth)
    return (
        np.stack([ring.real, ring.imag, np.cos(polar)], -1)[:, None]
        * np.arange(-12, 12, 0.5)[:, None]
    )


def phyllotaxis(n_interleaves, length, navigator):
    seeds = 1 + np.arange(n_interleaves * length).reshape(length, -1).T
    seeds = np.pad(seeds, ((0, 0), (navigator, 0))).ravel()
    return in_space(np.pi / 2 * np.sqrt(seeds / seeds.max()), np.radians(137.50776405) * seeds)


MEANS = np.arange(400)[:, None] * [0.46557123, 0.68232780] % 1
ORDERS = {
    "golden_angle": golden(120),
    "uniform_120": diameters(np.pi * COUNT / 120),
    "uniform_15": diameters(np.pi * (COUNT % 15) / 15),
    "uniform_full_15": diameters(2 * np.pi * COUNT / 15),
    "small_golden_angle": diameters(np.radians(137.50776405) * COUNT),
    "tiny_golden_angle_7": diameters(np.radians(23.62814346) * COUNT),
    "tiny_golden_angle_5": diameters(np.radians(32.03967805) * COUNT),
    "golden_means": in_space(np.arccos(MEANS[:, 0]), 2 * np.pi * MEANS[:, 1]),
    "phyllotaxis_12": phyllotaxis(34, 12, 0),
    "phyllotaxis_si_12": phyllotaxis(34, 11, 1),
}


@pytest.mark.parametrize("name", ORDERS)
def test_each_name_gives_its_spokes_and_is_found_in_a_moving_delayed_scan(tmp_path, name):
    k = ORDERS[name]
    path = npz(tmp_path, ksp=signal(k))
    for given in {name, name.rstrip("_0123456789")}:
        assert_reads(scan := read_scan(path, trajectory=given, matrix=24), k)
        assert not scan.warnings
    breathing = np.exp(-2j * np.pi * k[..., 0] * 0.02 * np.sin(np.arange(len(k)) / 7)[:, None])
    with pytest.raises(MissingTrajectory, match=rf"\A.*dataset.trajectory={name}\.") as caught:
        read_scan(npz(tmp_path, ksp=signal(k + 0.6 * (k[:, 1:2] - k[:, :1])) * breathing))
    assert caught.value.best_name == name


@pytest.mark.parametrize(
    "k",
    [
        diameters((np.radians(111.24611797) * COUNT + 0.9) % np.pi - 0.9),
        diameters(2 * np.radians(111.24611797) * COUNT)[:, 24:],
        golden(120)[:, 24:],
        golden(120)[:, 10:],
        golden(120) + (golden(120)[:, 1:2] - golden(120)[:, :1]) / 2,
    ],
    ids=["in a half turn", "centre-out", "centre-out, single step", "partial echo", "straddling"],
)
def test_the_data_settle_the_details_of_a_golden_angle(tmp_path, k):
    assert_reads(read_scan(npz(tmp_path, ksp=signal(k)), trajectory="golden_angle", matrix=24), k)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2), (1, 2, 0)])
def test_the_axes_are_found_without_a_trajectory(tmp_path, order):
    values = signal(k := golden(21), 32)
    scan = read_scan(
        npz(tmp_path, ksp=values.transpose(order)), trajectory="golden_angle", matrix=24
    )
    assert_reads(scan, k, values)


def test_stacks_by_counter_by_axis_and_by_key(tmp_path):
    plane, partitions = np.repeat(golden(30), 6, 0), np.arange(180) % 6
    k = np.dstack([plane, np.broadcast_to(partitions[:, None] - 3, (180, 48))])
    values, keys = signal(k), {"trajectory": "golden_angle", "matrix": [24, 24, 6]}
    assert_reads(read_scan(npz(tmp_path, ksp=values), partitions=6, **keys), k)
    path = npz(tmp_path, ksp=values.reshape(3, 30, 6, 48))
    with refusal(r"dataset\.axes"):
        read_scan(path, **keys)
    assert_reads(read_scan(path, axes=["coils", "readouts", "partitions", "samples"], **keys), k)
    for order in (np.arange(180), np.argsort(partitions, kind="stable")):
        records = acquisitions(values[:, order], partition=partitions[order])
        path = write_mrd(tmp_path / "a.h5", records, xml=header((24, 24, 6), (24, 24, 6)))
        assert_reads(read_scan(path, trajectory="golden_angle"), k[order])
    with refusal("is 3D, but the scan is a stack"):
        read_scan(path, trajectory="golden_means")


def test_spokes_are_numbered_by_their_counter_if_that_fits_better(tmp_path):
    lines = np.arange(60).reshape(-1, 5).T.ravel()
    k = diameters(np.pi * lines / 60)
    path = write_mrd(tmp_path / "a.h5", acquisitions(signal(k), line=lines))
    assert_reads(read_scan(path, trajectory="uniform"), k)


def test_any_angle_a_wrong_name_and_no_name(tmp_path):
    k = diameters(np.radians(-47.3) * COUNT)
    path = cfl(tmp_path, ksp=signal(k).T[None])
    assert_reads(read_scan(path, trajectory="angle_-47.3", matrix=24), k)
    assert "do not look alike" in read_scan(path, trajectory="golden_angle").warnings[0]
    with refusal("None of the names fits"):
        read_scan(path)
    with refusal("names of trajectories are golden_angle"):
        read_scan(path, trajectory="golden_angel")
    scan = read_scan(npz(tmp_path, ksp=signal(golden())), trajectory="small_golden_angle")
    assert "Try dataset.trajectory=golden_angle" in scan.warnings[0]


def test_inspect_names_the_order_and_goes_on_with_it(tmp_path, capsys):
    main([str(write_mrd(tmp_path / "a.h5", acquisitions(signal(ORDERS["tiny_golden_angle_5"]))))])
    assert "dataset.trajectory=tiny_golden_angle_5" in capsys.readouterr().out.splitlines()[-1]
