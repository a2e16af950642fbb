"""One scan, saved in any way, is read as the same scan."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from mocoexp.data.readers.common.options import Options
from mocoexp.data.reading import read_scan, source_files
from tests.data import saving
from tests.data.saving import VOXEL_MM, assert_same, everything, npy, sample, usual
from tests.data.scanners import refusal

ALL_WAYS = saving.WAYS | saving.WAYS_IN_2D | saving.WAYS_WITHOUT_WEIGHTS
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.mark.parametrize(
    ("kind", "way"),
    [
        (kind, way)
        for kind in ("radial", "spiral", "koosh", "stars")
        for way in ALL_WAYS
        if kind in ("radial", "spiral") or way not in saving.WAYS_IN_2D
    ],
)
def test_every_way_of_saving_gives_the_same_scan(tmp_path, kind, way):
    true = sample(kind, n_readouts=301 if kind == "koosh" else None)
    scan = read_scan(ALL_WAYS[way](tmp_path, true), matrix=true.matrix, voxel_mm=VOXEL_MM)
    has_weights = way not in saving.WAYS_WITHOUT_WEIGHTS
    assert_same(scan, true, has_weights)
    assert (scan.weights is not None) == has_weights
    assert not scan.warnings


@seeded
@given(
    n_coils=st.sampled_from([1, 2, 3, 4, 16, 32]),
    n_readouts=st.sampled_from([5, 16, 32, 64]),
    n_samples=st.sampled_from([32, 64]),
    orders=st.tuples(*(st.permutations(range(n)) for n in (3, 3, 2))),
    exponent=st.integers(-20, 20),
    span=st.tuples(st.integers(0, 70), st.integers(0, 70)),
)
def test_any_axis_order_is_found_even_when_sizes_tie(
    tmp_path_factory, n_coils, n_readouts, n_samples, orders, exponent, span
):
    true = sample("radial", n_coils, n_readouts, n_samples)
    arrays = (true.kspace * 10.0**exponent, true.trajectory, true.weights)
    ksp, coord, dcf = (
        np.squeeze(a.transpose(order)) for a, order in zip(arrays, orders, strict=True)
    )
    scan = read_scan(npy(tmp_path_factory.mktemp("scan"), ksp=ksp, coord=coord, dcf=dcf))
    assert_same(scan, true)
    start, stop = sorted(span)
    np.testing.assert_array_equal(scan.kspace.read(start, stop), everything(scan)[:, start:stop])


@seeded
@given(order=st.permutations(range(4)), span=st.tuples(st.integers(0, 60), st.integers(0, 60)))
def test_slabs_cross_the_frames_of_a_four_axis_array(tmp_path_factory, order, span):
    true = sample(n_readouts=60)
    ksp = true.kspace.reshape(3, 5, 12, 64).transpose(order)
    coord = true.trajectory.reshape(5, 12, 64, 2)
    scan = read_scan(npy(tmp_path_factory.mktemp("scan"), ksp=ksp, coord=coord))
    start, stop = sorted(span)
    np.testing.assert_array_equal(scan.kspace.read(start, stop), true.kspace[:, start:stop])
    assert (scan.n_frames, scan.states) == (5, None)


def test_a_tie_that_the_signal_cannot_break_follows_custom_or_is_refused(tmp_path):
    true = sample(n_readouts=64)
    noise = np.random.default_rng(0).normal(size=(3, 64, 128)).view(complex).astype(np.complex64)
    scan = read_scan(usual(tmp_path, true, ksp=noise))
    np.testing.assert_array_equal(everything(scan), noise)
    assert any("custom" in note and "dataset.axes" in note for note in scan.notes)
    usual(tmp_path, true, ksp=noise.T)
    with refusal(r"ambiguous.*dataset\.axes"):
        read_scan(tmp_path)
    scan = read_scan(tmp_path, axes=["samples", "readouts", "coils"])
    np.testing.assert_array_equal(everything(scan), noise)


def test_a_stack_of_stars_with_an_axis_of_partitions(tmp_path):
    true = sample("stars")
    ksp = true.kspace.reshape(3, 41, 6, 48).transpose(3, 1, 2, 0)
    coord = true.trajectory.reshape(41, 6, 48, 3).transpose(1, 0, 2, 3)
    assert_same(read_scan(npy(tmp_path, ksp=ksp, coord=coord, dcf=true.weights[0])), true)

    path = saving.mat5(tmp_path, kdata=ksp, k=true.half[::6, :, :2] @ [1, 1j], w=true.weights[::6])
    with refusal(r"dataset\.axes"):
        read_scan(path)
    axes = ["samples", "readouts", "partitions", "coils"]
    assert_same(read_scan(path, axes=axes, matrix=true.matrix), true)
    axes[2] = "slices"
    scan = read_scan(path, axes=axes, slice=4, matrix=24)
    np.testing.assert_array_equal(everything(scan), true.kspace[:, 4::6])


@pytest.mark.parametrize("step", [1.9416, 2 * np.pi / 40])
@pytest.mark.parametrize("partitions_first", [True, False])
@pytest.mark.parametrize("transposed", [True, False])
def test_a_flat_stack_keeps_its_time_order(tmp_path, step, partitions_first, transposed):
    """The radius changes more from partition to partition than along a spoke."""
    spokes = np.exp(1j * step * np.arange(40))[:, None, None] * np.arange(-6, 6, 0.5)
    stack = np.stack(np.broadcast_arrays(np.arange(-16, 16)[:, None], spokes.real, spokes.imag), -1)
    coord = (stack if partitions_first else stack.swapaxes(0, 1)).reshape(-1, 24, 3)
    ksp = np.exp(-0.1 * np.square(coord).sum(-1)) * [[[1]], [[1j]]]
    turn = np.transpose if transposed else np.asarray
    scan = read_scan(npy(tmp_path, ksp=turn(ksp), coord=turn(coord)))
    np.testing.assert_allclose(scan.trajectory, coord, atol=1e-5)


@pytest.mark.parametrize("factor", [1, 2, 2 * np.pi, 1000 / VOXEL_MM, 0.37])
def test_without_a_matrix_the_samples_spacing_gives_the_field_of_view(tmp_path, factor):
    true = sample()
    scan = read_scan(usual(tmp_path, true, coord=true.half * factor))
    assert (scan.matrix, scan.matrix_is_fixed) == ((64, 64), False)
    np.testing.assert_allclose(scan.trajectory, 2 * true.trajectory, atol=1e-3)
    assert scan.voxel_mm == (pytest.approx((5, 5), 1e-4) if factor > 100 else None)


@pytest.mark.parametrize("kind", ["radial", "spiral", "koosh", "stars"])
@pytest.mark.parametrize("overshoot", [1, 1.004])
def test_grid_units_give_the_matrix(tmp_path, kind, overshoot):
    true = sample(kind)
    assert read_scan(usual(tmp_path, true, coord=true.trajectory * overshoot)).matrix == true.matrix


def test_a_smaller_matrix_keeps_the_field_of_view(tmp_path):
    scan = read_scan(usual(tmp_path, sample()), matrix=[20, 20, 1], voxel_mm=[2, 3, 8])
    np.testing.assert_array_equal(scan.trajectory, sample().trajectory)
    assert (scan.matrix, scan.voxel_mm) == ((20, 20), (2, 3))


def test_one_factor_for_all_axes_of_an_uneven_matrix(tmp_path):
    true = sample("koosh")
    assert_same(
        read_scan(usual(tmp_path, true, coord=true.trajectory / 24), matrix=true.matrix), true
    )


def test_units_that_need_more_name_the_key(tmp_path):
    true = sample(n_samples=256)
    usual(tmp_path, true, coord=true.half * 200)
    with refusal(r"dataset\.units=per_m or dataset\.units=grid"):
        read_scan(tmp_path, matrix=32, voxel_mm=5)
    assert_same(read_scan(tmp_path, matrix=32, voxel_mm=5, units="per_m"), true)
    with refusal(r"dataset\.voxel_mm too \(about 5 "):
        read_scan(usual(tmp_path, sample(), coord=sample().half * 200), matrix=32)
    with refusal(r"dataset\.units"):
        read_scan(usual(tmp_path, sample(), coord=sample().half / 5), matrix=32)


def test_a_reversed_matrix_is_refused_unless_the_axes_have_names(tmp_path):
    true = sample("koosh")
    turned = replace(true, trajectory=true.trajectory[..., ::-1], matrix=true.matrix[::-1])
    with refusal(r"dataset\.components=\[2, 1, 0\]"):
        read_scan(usual(tmp_path, true), matrix=turned.matrix)
    assert_same(read_scan(tmp_path, matrix=turned.matrix, components=[2, 1, 0]), turned)
    assert_same(read_scan(saving.uw(tmp_path, true), matrix=turned.matrix), turned)


def test_half_a_ball_of_spokes_is_not_taken_for_weights(tmp_path):
    points = sample("koosh").trajectory.copy()
    points[..., 2] = np.abs(points[..., 2])
    scan = read_scan(usual(tmp_path, sample("koosh"), coord=points, dcf=None))
    np.testing.assert_array_equal(scan.trajectory, points)


@pytest.mark.parametrize("kind", ["radial", "koosh"])
@pytest.mark.parametrize("ceiling", [0.03, 0.1, 0.2, 0.35, 0.6])
def test_weights_that_level_off_are_not_taken_for_a_root(tmp_path, kind, ceiling):
    weights = np.minimum(sample(kind).weights, ceiling * sample(kind).weights.max())
    scan = read_scan(usual(tmp_path, sample(kind), dcf=weights))
    np.testing.assert_array_equal(scan.weights, weights)
    np.testing.assert_array_equal(read_scan(tmp_path, weights_are="root").weights, weights**2)


def test_unused_samples_may_hold_anything(tmp_path):
    ksp, coord, dcf = (
        getattr(sample(), name).copy() for name in ("kspace", "trajectory", "weights")
    )
    ksp[:, 3, 5], coord[3, 5], coord[4, 5], dcf[3:5, 5] = np.nan, np.nan, 1e9, 0
    scan = read_scan(npy(tmp_path, ksp=ksp, coord=coord, dcf=dcf))
    assert scan.matrix == (32, 32) and np.isfinite(everything(scan)).all()


def test_a_dead_coil_is_named(tmp_path):
    scan = read_scan(usual(tmp_path, sample(), ksp=sample().kspace * [[[1]], [[0]], [[1]]]))
    assert any("Silent coils, counted from 0: [1]" in note for note in scan.notes)


def test_binned_sets_say_that_they_are(tmp_path):
    true = sample("koosh", n_readouts=300)
    ksp = true.kspace.reshape(3, 6, 50, 25).swapaxes(0, 1)
    coord, dcf = true.trajectory.reshape(6, 50, 25, 3), true.weights.reshape(6, 50, 25)
    (other := tmp_path / "other").mkdir()
    for path in (
        npy(other, bksp=ksp, bcoord=coord, bdcf=dcf),
        saving.cfl(
            tmp_path,
            p_datam=ksp.T[None, :, :, :, None],
            p_trajm=coord.T[:, :, :, None, None],
            p_dcf2m=np.sqrt(dcf).T[None, :, :, None, None],
            p_traj=np.ones((3, 25, 7)),
        ),
    ):
        scan = read_scan(path, matrix=true.matrix)
        assert_same(scan, true)
        np.testing.assert_array_equal(scan.states, np.arange(300) // 50)


def test_bart_echoes_are_chosen_and_never_merged(tmp_path):
    true = sample()
    ksp = np.stack([true.kspace.T, 1j * true.kspace.T], -1)[None, :, :, :, None]
    traj = np.stack([saving.three(sign * true.trajectory).T for sign in (1, -1)], -1)
    scan = read_scan(saving.cfl(tmp_path, x_data=ksp, x_traj=traj[:, :, :, None, None]), encode=1)
    assert_same(scan, replace(true, kspace=1j * true.kspace, trajectory=-true.trajectory), False)


@pytest.mark.parametrize("layout", ["newer", "older", "flat"])
def test_uw_gating_noise_and_encodes(tmp_path, layout):
    true = sample(n_coils=12)
    noise = np.random.default_rng(0).normal(size=(12, 100)).view(complex).astype(np.complex64)
    scan = read_scan(saving.uw(tmp_path, true, layout, 2, noise), encode=1)
    np.testing.assert_array_equal(everything(scan), 2 * true.kspace)
    np.testing.assert_array_equal(scan.noise, noise)
    np.testing.assert_array_equal(scan.belt, np.arange(59))
    np.testing.assert_allclose(scan.ecg_s, 0.02 + 0.004 * np.arange(59))
    assert scan.tr_s == pytest.approx(saving.TR_S)


def test_supplied_maps_noise_and_truth(tmp_path):
    true, rng = sample("koosh"), np.random.default_rng(0)
    maps = rng.normal(size=(3, 24, 16, 40)).view(complex).astype(np.complex64)
    truth, noise = rng.random((4, 24, 16, 20), np.float32), maps.reshape(3, -1)[:, :50]
    (matlab := tmp_path / "matlab").mkdir()
    np.savez(matlab / "known.npz", images=truth, tracks=np.ones((4, 3, 9)))
    last = {"b1": np.moveaxis(maps, 0, -1), "noise": noise.T}
    path = saving.mat73(matlab, kdata=true.kspace.T, k=true.half.T, **last)
    for scan in (
        read_scan(usual(tmp_path, true, mps=maps, noise=noise, truth=truth)),
        read_scan(path, truth="known.npz"),
    ):
        assert_same(scan, true, False)
        assert scan.matrix_is_fixed and scan.n_frames == 4
        for seen, expected in ((scan.maps, maps), (scan.noise, noise), (scan.truth.images, truth)):
            np.testing.assert_array_equal(seen, expected)
    assert scan.truth.tracks.shape == (4, 3, 9)
    assert source_files(path, truth="known.npz:images") == [path, matlab / "known.npz"]
    assert read_scan(tmp_path, maps=False).maps is None
    names = {file.stem for file in source_files(tmp_path, maps=False, frames=3)}
    assert names == {"ksp", "coord", "dcf", "noise", "truth"}


def test_unusual_names_are_given_by_keys(tmp_path):
    path = saving.npz(tmp_path, first=sample().kspace, second=sample().trajectory)
    with refusal(r"first, second.*dataset\.kspace"):
        read_scan(path)
    assert_same(read_scan(path, kspace="first", trajectory="second"), sample(), False)


def test_the_format_is_told_by_content(tmp_path):
    for way in ("npz", "mat5", "mat73", "uw_newer", "mrd_weighted"):
        path = ALL_WAYS[way](tmp_path, sample()).rename(tmp_path / f"{way}.dat")
        assert_same(read_scan(path, matrix=32), sample())


def test_the_config_has_every_key():
    config = yaml.safe_load((Path(__file__).parents[2] / "conf/dataset/file.yaml").read_text())
    assert config.keys() == {"path", "_target_", *(field.name for field in fields(Options))}
