import numpy as np
import pytest
import torch
from scipy import ndimage

from mocoexp.analysis.regions import place
from mocoexp.data.phantom.scanner import READOUTS, radial_trajectory
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.errors import InputError

STILL = {"breathing_mm": 0, "coils": 1, "noise": 0}


def region_means(scan, name):
    box = place(scan.truth.regions[name], scan.matrix, scan.voxel_mm)
    return np.array([image[box].mean() for image in scan.truth.images])


def kspace_of(scan):
    return scan.kspace.read(0, scan.kspace.shape[1])


@pytest.mark.parametrize("matrix", [(25, 20), (28, 23, 24)])
@pytest.mark.parametrize("readout", READOUTS)
def test_kspace_is_the_fourier_sum_of_the_truth(matrix, readout, monkeypatch):
    def flat(points, *_):
        return torch.ones(1, points.shape[1], dtype=torch.complex64)

    monkeypatch.setattr("mocoexp.data.phantom.acquiring.coil_maps", flat)
    is_stack = len(matrix) == 3 and readout not in ("centre_out", "diameter")
    scan = make_phantom(
        matrix, frames=1, readout=readout, tr_s=0.02 if is_stack else 0.125, **STILL
    )
    axes = [(np.arange(n) - n // 2) / n for n in matrix]
    points = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(matrix), -1)
    waves = np.exp(-2j * np.pi * scan.trajectory @ points) / np.sqrt(points.shape[1])
    expected = waves @ scan.truth.images[0].ravel()
    # The truth is a magnitude, which folds its ringing; a stack's outer partitions see that most.
    share = 0.07 if is_stack else 0.05
    assert np.linalg.norm(kspace_of(scan)[0] - expected) < share * np.linalg.norm(expected)


@pytest.mark.parametrize("matrix", [(24, 20), (12, 16, 10)])
@pytest.mark.parametrize("centre_out", [True, False])
def test_readouts_reach_the_edge_of_kspace_evenly(matrix, centre_out):
    trajectory = radial_trajectory(matrix, 200, centre_out) / (np.array(matrix) / 2)
    radii = np.linalg.norm(trajectory, axis=-1)
    assert radii.min() == 0 and 0.93 < radii.max() < 1.0001
    headings = trajectory[:, -1] / radii[:, -1:]
    spread = headings.T @ headings / len(headings)
    np.testing.assert_allclose(spread, np.eye(len(matrix)) / len(matrix), atol=0.02)


def test_tracks_follow_the_tissue():
    scan = make_phantom((72, 60), 12, 0.4, 1, breathing_mm=25, bulk_moves=2, heartbeat=True)
    images, tracks = scan.truth.images, scan.truth.tracks

    def change(paths):
        pairs = zip(images, paths, strict=True)
        return np.std([ndimage.map_coordinates(*pair, order=3) for pair in pairs], axis=0).mean()

    assert change(tracks) < 0.25 * change(np.broadcast_to(tracks[0], tracks.shape))


def test_organs_slide_along_a_wall_that_stays():
    scan = make_phantom((32, 28), 40, 0.1, 1, breathing_mm=20, irregularity=0, tr_s=0.05)
    travel_mm = np.ptp(scan.truth.tracks[:, 0], axis=0) * scan.voxel_mm[0]
    assert travel_mm.max() == pytest.approx(20, abs=1)
    assert np.mean(travel_mm < 0.01) > 0.25
    lowest = scan.truth.tracks[:, 0, travel_mm.argmax()]
    assert np.corrcoef(lowest, scan.truth.breathing.reshape(40, -1).mean(1))[0, 1] > 0.999


def test_the_belt_and_the_ecg_tell_the_truth():
    scan = make_phantom((16, 16), 24, coils=1, step_s=0.5, heartbeat=True, belt=True, ecg=True)
    breath = scan.truth.breathing
    np.testing.assert_allclose(18 * scan.belt, breath, atol=1e-4)
    assert (np.diff(scan.ecg_s) < 0).sum() == int((12 - scan.tr_s / 2) * scan.truth.heart_hz)


@pytest.mark.parametrize("matrix", [(64, 56), (24, 18, 20)])
def test_ventilated_lungs_conserve_their_signal_and_a_defect_does_not_fill(matrix):
    options = {"irregularity": 0, "breathing_mm": 30, "tr_s": 0.25, "step_s": 0.25}
    truth = make_phantom(matrix, 12, 0.25, 1, ventilated=True, defect_mm=70, **options).truth
    out, full = truth.lung_voxels.argmin(), truth.lung_voxels.argmax()
    growth, defect = truth.lung_expansion[full] / truth.lung_expansion[out], truth.in_defect
    assert np.abs(growth[defect] - 1).max() < 0.02 and growth[~defect].mean() > 1.15
    assert truth.lung_voxels[full] / truth.lung_voxels[out] == pytest.approx(
        growth.mean(), abs=0.02
    )
    if len(matrix) == 2:
        before, after = (
            ndimage.map_coordinates(truth.images[t], truth.lung_tracks[t]) for t in (out, full)
        )
        for part in (defect, ~defect):
            assert np.median((after * growth / before)[part]) == pytest.approx(1, abs=0.025)


def test_a_still_body_stays_still_and_noise_has_its_level():
    clean = make_phantom((24, 20), 20, **STILL)
    noisy = make_phantom((24, 20), 20, **STILL | {"noise": 0.1})
    assert np.ptp(clean.truth.images, axis=0).max() < 1e-6
    assert np.ptp(clean.truth.tracks, axis=0).max() == 0
    assert (kspace_of(noisy) - kspace_of(clean)).std() == pytest.approx(0.1, rel=0.05)


def test_bulk_moves_are_as_many_as_asked():
    scan = make_phantom((16, 16), 30, 1.0, bulk_moves=3, step_s=1.0, **STILL)
    moving = np.abs(np.diff(scan.truth.tracks, axis=0)).max((1, 2)) > 0.01
    assert ndimage.label(moving)[1] == 3


def test_contrast_reaches_the_heart_before_the_liver():
    scan = make_phantom((48, 40), 20, uptake=True, step_s=0.5, **STILL)
    heart, liver = region_means(scan, "heart"), region_means(scan, "liver")
    assert heart.argmax() < liver.argmax()
    assert heart.max() > 1.5 * heart[0] and liver.max() > 1.2 * liver[0]


@pytest.mark.parametrize("seed", range(4))
def test_regions_hold_their_tissue_in_any_body(seed):
    scan = make_phantom((96, 80), 1, seed=seed, **STILL)
    signals = {
        "lung": 0.13,
        "liver": 0.75,
        "heart": 0.85,
        "aorta": 0.85,
        "airway": 0,
        "background": 0,
    }
    for name, signal in signals.items():
        assert region_means(scan, name)[0] == pytest.approx(signal, abs=0.075), name


def test_the_weighting_changes_the_contrast():
    for weighting, brighter in (("bright_blood", True), ("dark_blood", False)):
        scan = make_phantom((48, 40), 1, weighting=weighting, **STILL)
        assert (region_means(scan, "heart") > region_means(scan, "liver")) == brighter


def test_a_seed_repeats_and_another_gives_another_body():
    first, again, other = (make_phantom((24, 20), 2, seed=seed) for seed in (3, 3, 4))
    np.testing.assert_array_equal(kspace_of(first), kspace_of(again))
    assert np.abs(first.truth.images - other.truth.images).max() > 0.2


def test_framing_leaves_the_kspace_of_a_given_duration_alone():
    short = make_phantom((16, 16), frames=8, duration_s=2)
    long = make_phantom((16, 16), frame_s=1, duration_s=2)
    np.testing.assert_array_equal(kspace_of(short), kspace_of(long))
    assert (short.n_frames, long.n_frames) == (8, 2)
    np.testing.assert_allclose(short.truth.images[:4].mean(0), long.truth.images[0], atol=0.02)


def test_frames_last_as_long_as_asked():
    scan = make_phantom((16, 16), frames=5, frame_s=0.12)
    assert scan.kspace.shape[1] // 5 * scan.tr_s == pytest.approx(0.12)


@pytest.mark.parametrize("frame_s", [0.13, 0.33, 0.7, 1.1])
def test_any_frame_length_is_scored_against_the_truth(run_tiny, frame_s):
    result = run_tiny("method=gridding", "dataset.duration_s=3", f"dataset.frame_s={frame_s}")
    assert result.metrics["psnr_db"] > 12


@pytest.mark.parametrize(
    "wrong",
    [
        {"matrix": (4, 20)},
        {"matrix": 32},
        {"voxel_mm": (1, 2, 3)},
        {"coils": 0},
        {"coils": None},
        {"seed": -1},
        {"frames": 2.5},
        {"noise": float("nan")},
        {"breathing_mm": 200},
        {"readout": "rosette"},
        {"flaws": {"delay": [1, 2, 3, 4]}},
        {"flaws": {"spikes": 2}},
        {"flaws": {"ghosts": 1}},
        {"weighting": "t3"},
        {"heartbeat": "no"},
        {"defect_mm": 40},
        {"lesions_mm": [10]},
        {"lesions_mm": [10, 10], "uptake": True},
        {"lesions_mm": [40], "uptake": True},
        {"lesions_mm": [5, 6, 7, 8], "uptake": True},
        {"defect_mm": 400, "ventilated": True},
    ],
)
def test_a_wrong_key_is_named(wrong):
    with pytest.raises(InputError, match=f"dataset.{next(iter(wrong))}"):
        make_phantom(**{"matrix": (16, 16), "frames": 2} | wrong)
