from dataclasses import replace

import numpy as np
import pytest
import torch

from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.data.scan import ArrayReadouts, Scan
from mocoexp.errors import InputError
from mocoexp.gating.schedule import _by_frame
from mocoexp.models.schedule import state_at
from mocoexp.prepare import rows
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.coils import coil_mixture
from mocoexp.prepare.preparation import prepare
from mocoexp.prepare.timing import choose_fitted, choose_frames


@pytest.fixture(scope="module")
def scan():
    return make_phantom((32, 28), frames=16, coils=3, readout="diameter", breathing_mm=0)


def kspace_of(scan):
    return scan.kspace.read(0, scan.kspace.shape[1])


def with_kspace(scan, kspace, **changes):
    return replace(scan, kspace=ArrayReadouts(kspace), **changes)


def difference(image, other):
    return float((image - other).norm() / other.norm())


def test_gridding_gives_the_body_with_bright_tissue_near_one(scan, tmp_path):
    image = prepare(replace(scan, weights=None), tmp_path).gridded().abs()
    truth = torch.from_numpy(scan.truth.images[0])
    assert difference(image / image.norm(), truth / truth.norm()) < 0.06
    assert 0.9 < image.max() < 1.3


@pytest.mark.parametrize("fraction", [0.5, 1, 1.5])
def test_every_view_keeps_the_intensity_and_has_unit_gain(scan, tmp_path, fraction):
    data = prepare(scan, tmp_path, holdout=0.2)
    view = data.at_resolution(fraction)
    image, samples = view.gridded(), view.readouts(torch.arange(view.n_readouts))
    assert float(image.abs().mean() / data.gridded().abs().mean()) == pytest.approx(1, rel=0.04)
    again = view.sense(samples).normal(samples.weights)(image[None])
    assert float((again * image.conj()).real.sum() / image.norm() ** 2) == pytest.approx(
        1, abs=0.05
    )
    assert (samples.trajectory.abs() <= torch.tensor(view.matrix) / 2 + 0.01).all()
    assert (view.n_samples < data.n_samples) == (fraction < 1)


def test_streaming_gives_what_memory_gives(scan, tmp_path, monkeypatch):
    held = prepare(scan, tmp_path / "a", holdout=0.1)
    monkeypatch.setattr(rows, "CHUNK_BYTES", 20_000)
    monkeypatch.setattr("mocoexp.prepare.acquisition.GRIDDING_BYTES", 100_000)
    prepare(scan, tmp_path / "b", holdout=0.1, memory_gb=0)
    streamed = Acquisition.open(tmp_path / "b")
    assert streamed._resident is None
    for ours, theirs in zip(streamed.frames([3, 1], 3), held.frames([3, 1], 3), strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-3)
    assert difference(streamed.gridded(), held.gridded()) < 0.01


def test_a_long_scan_is_gridded_in_chunks_of_a_sample_a_voxel(scan, tmp_path, monkeypatch):
    data = prepare(scan, tmp_path)
    whole = data.gridded()
    monkeypatch.setattr("mocoexp.prepare.acquisition.MIN_GRIDDING_BYTES", 0)
    sizes = [samples.weights.numel() for samples in data.stream()]
    assert whole.numel() / 2 < max(sizes) <= whole.numel() < sum(sizes)
    assert difference(data.gridded(), whole) < 0.01


@pytest.mark.parametrize("steps", [1, 2, 3, 7, 100])
def test_time_steps_share_out_a_frame(scan, tmp_path, steps):
    data = prepare(scan, tmp_path, frames=7)
    whole, parts = data.frames([2]), data.frames(torch.arange(steps) + 2 * steps, steps)
    assert float(parts.weights.sum() / whole.weights.sum()) == pytest.approx(1, rel=1e-4)
    assert float(parts.kspace.norm() / whole.kspace.norm()) == pytest.approx(1, rel=1e-4)
    assert float(parts.times.mean()) == pytest.approx(2.5)


@pytest.mark.parametrize(("frames", "steps"), [(7, 1), (27, 1), (27, 2), (41, 3)])
def test_every_readout_lies_in_one_time_step(scan, tmp_path, frames, steps):
    data = prepare(scan, tmp_path, frames=frames, calibrate=False)
    readouts = torch.arange(data.n_readouts)
    assert data.n_readouts % frames
    parts, each = data.frames(range(frames * steps), steps), data.readouts(readouts[:, None])
    assert torch.equal(parts.kspace[:, 0][parts.weights > 0], each.kspace[:, 0][each.weights > 0])
    lengths = data.steps_of(readouts, steps).bincount(minlength=frames * steps)
    assert torch.equal(lengths, data.step_edges(steps).diff())
    assert lengths.max() - lengths.min() <= 1
    assert torch.equal(each.times.long(), data.steps_of(readouts, steps) // steps)
    assert frames * data.geometry.frame_s == pytest.approx(data.n_readouts * scan.tr_s)
    assert torch.equal(state_at(_by_frame(readouts, data), each.times), readouts)


def test_held_out_readouts_reach_nothing(scan, tmp_path):
    scan = replace(scan, matrix_is_fixed=False)
    clean = prepare(scan, tmp_path / "a", holdout=0.25, max_coils=2)
    kspace = kspace_of(scan)
    kspace[:, ~clean.fitted] = 1e3 * np.abs(kspace).max()
    spoilt = prepare(with_kspace(scan, kspace), tmp_path / "b", holdout=0.25, max_coils=2)
    assert torch.equal(spoilt.gridded(), clean.gridded())
    hidden = spoilt.readouts((~clean.fitted).nonzero()[:, 0])
    assert not hidden.kspace.any()
    assert not hidden.weights.any()


def test_holdout_is_seeded_and_even():
    fitted = choose_fitted(1000, 0.1, seed=0)
    assert ((~fitted).reshape(20, 50).sum(1) == 5).all()
    assert (fitted == choose_fitted(1000, 0.1, seed=0)).all()
    assert (fitted != choose_fitted(1000, 0.1, seed=1)).any()


def test_dead_coils_go_and_the_rest_are_whitened(scan):
    random = np.random.default_rng(0)
    noise = random.normal(size=(4, 4)) @ random.normal(size=(4, 1000)).view(complex)
    noise[1] = 0
    kspace = np.insert(kspace_of(scan), 1, 0, axis=0)
    fitted = np.ones(kspace.shape[1], bool)
    mixture, notes = coil_mixture(with_kspace(scan, kspace, noise=noise), fitted, True, 20)
    covariance = (mixture @ noise) @ (mixture @ noise).conj().T
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(3), atol=1e-4)
    assert "[1]" in notes[0]


def test_compression_loses_nothing_of_redundant_coils(scan, tmp_path):
    spread = np.linalg.qr(np.random.default_rng(0).normal(size=(24, 6)).view(complex))[0]
    many = with_kspace(scan, np.tensordot(spread, kspace_of(scan), 1))
    data = prepare(many, tmp_path / "a")
    assert data.n_coils == 20
    assert difference(data.gridded().abs(), prepare(scan, tmp_path / "b").gridded().abs()) < 0.02


def test_supplied_maps_are_compressed_with_the_kspace(scan, tmp_path):
    first = prepare(scan, tmp_path / "a")
    supplied = replace(scan, maps=1j * first.maps.dense(first.matrix).numpy())
    image = prepare(supplied, tmp_path / "b", max_coils=2).gridded()
    assert difference(1j * image, first.gridded()) < 0.25


def blob_scan(widths, step, offset=0.0, noise=0.0):
    """An ellipse of these widths in fields of view, on diameters sampled `step` apart."""
    from scipy.special import j1

    angles = np.arange(300) * np.pi * (5**0.5 - 1) / 2
    k = np.stack([np.cos(angles), np.sin(angles)], -1)[:, None] * np.arange(-32, 32, step)[:, None]
    radius = np.pi * np.linalg.norm(k * widths, axis=-1) + 1e-9
    kspace = j1(radius) / radius * np.exp(-2j * np.pi * k[..., 0] * offset)
    kspace += noise * np.random.default_rng(0).normal(size=kspace.shape)
    return Scan(ArrayReadouts(kspace[None]), k.astype(np.float32), (64, 64))


@pytest.mark.parametrize(
    ("scan", "matrix"),
    [
        (blob_scan((0.9, 0.8), 0.5), (64, 64)),
        (blob_scan((0.9, 0.8), 1), (64, 64)),
        (blob_scan((0.9, 0.35), 0.5), (64, 32)),
        (blob_scan((1.3, 0.8), 0.5), (96, 64)),
        (blob_scan((0.3, 0.35), 0.5, offset=0.3), (64, 32)),
        (blob_scan((0.3, 0.3), 0.5, noise=1), (64, 64)),
        (replace(blob_scan((0.3, 0.3), 0.5), matrix_is_fixed=True), (64, 64)),
    ],
    ids=["fits", "aliases beyond", "narrow", "cut", "off centre", "noise", "fixed"],
)
def test_automatic_field_of_view(scan, matrix, tmp_path):
    data = prepare(scan, tmp_path)
    assert data.matrix == matrix
    assert data.geometry.reach == tuple(n / 2 for n in matrix)


def test_frames(scan):
    unknown = replace(scan, n_frames=None, tr_s=None)
    assert choose_frames(scan, None, 2.0)[0] == 4
    assert choose_frames(replace(scan, n_frames=None), None, None)[0] == 16
    assert choose_frames(unknown, None, None)[0] == 1
    with pytest.raises(InputError, match=r"dataset\.tr_s"):
        choose_frames(unknown, None, 0.5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"frames": 0}, "dataset.frames"),
        ({"frames": 2.5}, "whole number"),
        ({"frames": 10**6}, "readouts"),
        ({"frames": 2, "frame_s": 0.5}, "not both"),
        ({"frame_s": 100}, "whole scan"),
        ({"holdout": 1}, "dataset.holdout"),
        ({"max_coils": 0}, "prepare.max_coils"),
    ],
)
def test_bad_settings_are_named(scan, tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        prepare(scan, tmp_path, **settings)


@pytest.mark.parametrize(("value", "cause"), [(0, "zero throughout"), (np.nan, "NaN")])
def test_bad_kspace_is_named(scan, tmp_path, value, cause):
    with pytest.raises(InputError, match=cause):
        prepare(with_kspace(scan, kspace_of(scan) * value), tmp_path)
