"""BART's sixteen dimensions, in files written here."""

import numpy as np
import pytest

from mocoexp.data.reading import read_scan
from tests.data.saving import cfl, three
from tests.data.scanners import assert_reads, golden, refusal, signal


def saved(folder, k, values, sizes, shared=()):
    """k (readouts, samples, 2), values (coils, ...): the readouts fill `sizes`, slowest first."""

    def spread(array, own):
        array = array.reshape(*array.shape[:-1], *(own[d] for d in sizes), -1)
        array = np.moveaxis(array, -1, 2)[:, :, :, None]
        order = np.argsort(list(sizes))
        array = array.transpose(0, 1, 2, 3, *(4 + order))
        return array.reshape(*array.shape[:4], *(own.get(d, 1) for d in range(4, 16)))

    points = spread(three(k).T, sizes)
    points = points[tuple(slice(1 if d in shared else None) for d in range(16))]
    return cfl(
        folder, x_data=spread(values.transpose(0, 2, 1), sizes).swapaxes(0, 3), x_traj=points
    )


def test_breathing_bins_with_padding(tmp_path):
    k = golden(60)
    k[17:20] = 0
    values = signal(k) * k.any((1, 2))[:, None]
    assert_reads(scan := read_scan(saved(tmp_path, k, values, {11: 3})), k, values)
    np.testing.assert_array_equal(scan.states, np.arange(60) // 20)
    np.testing.assert_array_equal(scan.weights.all(1), k.any((1, 2)))
    assert scan.weights_are_marks and not scan.warnings


def test_heartbeat_bins_are_merged_with_a_warning_or_chosen(tmp_path):
    path = saved(tmp_path, k := golden(72), signal(k), {11: 3, 10: 3})
    assert_reads(scan := read_scan(path), k)
    np.testing.assert_array_equal(scan.states, np.arange(72) // 24)
    axes = scan.warnings[0].partition("dataset.axes=[")[2].partition("]")[0].split(",")
    assert_reads(
        read_scan(path, axes=axes, encode=1), k.reshape(3, 3, 8, 48, 2)[:, 1].reshape(-1, 48, 2)
    )


def test_averages_share_a_trajectory_and_stay_within_their_frames(tmp_path):
    k = np.repeat(golden(20).reshape(2, 1, 10, 48, 2), 2, 1).reshape(-1, 48, 2)
    values = signal(k) * np.arange(1, 41)[:, None]
    scan = read_scan(saved(tmp_path, k, values, {10: 2, 14: 2}, shared=[14]))
    assert_reads(scan, k, values)
    assert (scan.n_frames, scan.states) == (2, None)


@pytest.mark.parametrize("dimension", [4, 5, 6, 7, 8, 9, 12, 15])
def test_other_dimensions_are_chosen_from_or_joined_on_request(tmp_path, dimension):
    path = saved(tmp_path, k := golden(40), signal(k), {dimension: 2})
    assert_reads(read_scan(path, encode=1), k[20:])
    assert_reads(read_scan(path, encode="all"), k)


def test_two_dimensions_to_choose_from_are_named(tmp_path):
    with refusal("echoes in dimension 5 and batches in dimension 15"):
        read_scan(saved(tmp_path, k := golden(40), signal(k), {5: 2, 15: 2}))


def test_simultaneous_slices_are_never_taken_for_plain_ones(tmp_path):
    aligned = np.tile(golden(20), (2, 1, 1))
    plain = signal(aligned) * np.repeat([1, 0.8], 20)[:, None]
    encoded = signal(aligned) * np.repeat([0.2, 1.8], 20)[:, None]
    for k, values in ((golden(40), plain), (aligned, encoded)):
        with refusal("simultaneous slices"):
            read_scan(saved(tmp_path, k, values, {13: 2}))
    path = saved(tmp_path, aligned, plain, {13: 2})
    assert "simultaneous" in read_scan(path).warnings[0]
    assert not read_scan(path, axes=["samples", "readouts", "coils", "slices"]).warnings
    with (tmp_path / "x_traj.hdr").open("a") as file:
        file.write("# Command\ntraj -r -l -m 2 x_traj\n")
    with refusal("simultaneous slices"):
        read_scan(path)
    scan = read_scan(saved(tmp_path, aligned, plain, {13: 2}, shared=[13]), slice=1)
    assert_reads(scan, aligned[20:], plain[:, 20:])
    assert not scan.warnings
