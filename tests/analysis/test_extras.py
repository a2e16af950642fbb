"""Followed tissue, mean cycles, oblique views and error bars, where the answers are known."""

import dataclasses

import nibabel
import numpy as np
import pytest
import torch
from scipy import ndimage

import mocoexp
from mocoexp.analysis.extras.oblique import TYPICAL_LONG_AXIS, Slices
from mocoexp.analysis.findings import analyse, check_settings
from mocoexp.analysis.masks import read_mask
from mocoexp.analysis.options import View
from mocoexp.data.geometry import Geometry
from mocoexp.data.phantom.simulate import DIRECTIONS
from mocoexp.data.scan import Truth
from mocoexp.data.writers.nifti import LPS_TO_RAS, lps_affine
from mocoexp.errors import InputError
from mocoexp.models.movie import Movie
from mocoexp.models.states import StateFields, StateImages, StaticImage
from mocoexp.operators.grids import positions

CHEST = Geometry((24, 20, 22), 5, (4.0, 5.0, 3.0), 0.5, None, DIRECTIONS, (10.0, -20.0, 30.0))
STRETCHES = np.array([1.0, 1.1, 1.25, 1.1, 0.9])


def moving(image, fields):
    motion = StateFields(torch.as_tensor(fields).float(), torch.arange(len(fields)))
    return Movie(len(fields), StaticImage(torch.as_tensor(image).float() + 0j), motion)


@pytest.fixture(scope="module")
def stretching():
    """Tissue at z along the first axis of the template is at z times the frame's stretch."""
    fields = np.zeros((5, 3, *CHEST.matrix))
    fields[:, 0] = np.multiply.outer(1 / STRETCHES - 1, positions(CHEST.matrix)[0].numpy())
    return moving(np.ones(CHEST.matrix), fields)


def read_table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_a_point_is_followed_however_it_is_given(stretching, tmp_path):
    ways = {"point": [25, 5, -6], "voxel": [18.25, 11, 9], "patient": [4, -15, 5]}
    follow = {way: {way: place, "frame": 2} for way, place in ways.items()}
    found = analyse(stretching, CHEST, follow=follow, folder=tmp_path)
    for way in ways:
        table = read_table(tmp_path / f"follow_{way}.csv")
        np.testing.assert_allclose(table["axis0_mm"], 20 * STRETCHES, atol=0.01)
        np.testing.assert_allclose(table["superior_mm"], 30 - 20 * STRETCHES, atol=0.01)
        assert (table["left_mm"] == 4).all() and table["time_s"][1] == 0.75
        assert found.metrics[f"travel_mm_{way}"] == pytest.approx(7, abs=0.01)
    series = nibabel.load(tmp_path / "follow_point.nii.gz")
    in_ras = series.affine @ [*ndimage.center_of_mass(series.get_fdata()[..., 4]), 1]
    np.testing.assert_allclose(in_ras[:3], [-4, 15, 12], atol=0.01)


def test_a_mask_is_followed_and_grows_with_its_tissue(stretching, tmp_path):
    mask = np.zeros(CHEST.matrix, bool)
    mask[13:19, 8:12, 9:14] = True
    np.save(tmp_path / "mask.npy", mask)
    follow = {"spot": {"mask": tmp_path / "mask.npy", "frame": 1}}
    analyse(stretching, CHEST, follow=follow, folder=tmp_path)
    table, growth = read_table(tmp_path / "follow_spot.csv"), STRETCHES / 1.1
    np.testing.assert_allclose(table["volume_ml"], 120 * 0.06 * growth, rtol=0.02)
    np.testing.assert_allclose(table["axis0_mm"], 14 * growth, atol=0.4)  # a tenth of a voxel
    series = nibabel.load(tmp_path / "follow_spot.nii.gz").get_fdata()
    np.testing.assert_allclose(series[..., 1], mask, atol=1e-3)
    envelope = nibabel.load(tmp_path / "follow_spot_envelope.nii.gz").get_fdata()
    np.testing.assert_allclose(envelope[..., 0], series.max(-1))


def test_tissue_that_leaves_the_image_or_has_no_fields_is_warned_of(stretching, caplog):
    follow = {"rim": {"voxel": [23, 5, 5], "frame": 0}}
    analyse(stretching, CHEST, follow=follow)
    analyse(Movie(5, stretching.images), CHEST, follow=follow)
    said = " ".join(r.getMessage() for r in caplog.records if r.levelname == "WARNING")
    assert "rim reaches the edge" in said and "no fields to track it by" in said


@pytest.mark.parametrize("step_mm", [1.0, 2.0, 2.5])
def test_a_mask_on_another_grid_lands_where_the_patient_has_it(step_mm, tmp_path):
    affine = np.diag([step_mm, -step_mm, step_mm, 1])
    affine[:3, 3] = (-60, 70, -20)
    shape = [round(100 / step_mm)] * 3
    in_ras = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    ball = 7 * (np.linalg.norm(in_ras - (-15, 25, 40), axis=-1) < 15).astype(np.uint8)
    nibabel.save(nibabel.Nifti1Image(ball, affine), tmp_path / "ball.nii.gz")
    mask = read_mask(tmp_path / "ball.nii.gz", CHEST, "key")
    centre = LPS_TO_RAS @ lps_affine(CHEST) @ [*ndimage.center_of_mass(mask), 1]
    np.testing.assert_allclose(centre[:3], (-15, 25, 40), atol=0.3)
    assert mask.sum() * 60 == pytest.approx(4 / 3 * np.pi * 15**3, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"follow": {"a": {"point": [0, 0]}}}, "3 numbers"),
        ({"follow": {"a": {"point": [900, 0, 0]}}}, "outside the matrix"),
        ({"follow": {"a": {"point": [0, 0, 0], "voxel": [1, 1, 1]}}}, "exactly one"),
        ({"follow": {"a": {"pont": [0, 0, 0]}}}, "Did you mean analysis.follow.a.point"),
        ({"follow": {"a": {"voxel": [1, 1, 1], "frame": 5}}}, "Give 0 to 4"),
        ({"follow": {"a/b": {"voxel": [1, 1, 1]}}}, "will name files"),
        ({"follow": {"a": [1, 1, 1]}}, "analysis.follow.a must be"),
        ({"views": {"a": {"plane": [0, 0, 0]}}}, "is zero"),
        ({"views": {"a": {"centre": [0, 0, 90]}}}, "outside the image"),
        ({"cycles": ["heart"]}, "heartbeat"),
        ({"lungs": {"defect_share": 50}}, "analysis.lungs.defect_share"),
    ],
)
def test_a_slip_is_named_before_any_fit(keys, words):
    with pytest.raises(InputError, match=words):
        check_settings(CHEST, **keys)


@pytest.mark.parametrize("plane", ["short_axis", "two_chamber", "four_chamber", [1, -2, 0.5]])
@pytest.mark.parametrize("n_slices", [1, 2])
def test_an_oblique_view_holds_what_lies_where_its_header_says(plane, n_slices):
    def ramp(geometry):
        indices = np.moveaxis(np.indices(geometry.matrix), 0, -1)
        return 100 + nibabel.affines.apply_affine(lps_affine(geometry), indices) @ (0.3, 0.5, 0.7)

    view = View(plane, centre=[4, -5, 3], size=18, slices=n_slices, gap=4)
    stack = Slices("a", view, CHEST, None)
    np.testing.assert_allclose(stack.cut(ramp(CHEST)), ramp(stack.geometry), atol=0.02)
    middle = lps_affine(stack.geometry) @ [3, 3, (n_slices - 1) / 2, 1]
    np.testing.assert_allclose(middle[:3], (13, -25, 26), atol=1e-6)
    if isinstance(plane, str):
        down, right, across = stack.geometry.directions
        assert np.dot(across, TYPICAL_LONG_AXIS) == pytest.approx(
            int(plane == "short_axis"), abs=0.01
        )
        assert plane != "short_axis" or (down[2] < -0.8 and right[0] > 0.5)


def bump(width):
    return np.exp(-positions((32, 32)).square().sum(0).numpy() / width**2)


@pytest.fixture(scope="module")
def pulsing():
    """A spot that beats at an uneven rate, in a body that a breath shifts by three voxels."""
    times = (np.arange(1500) + 0.5) * 0.01
    triggers = np.cumsum(0.83 + 0.05 * np.sin(np.arange(25))) - 1
    phase = np.interp(times, triggers, np.arange(25)) % 1
    ecg_s = times - triggers[np.searchsorted(triggers, times) - 1]
    breath = np.sin(np.pi * times / 3.7) ** 4
    squeeze = np.sin(np.pi * phase[5::10, None, None, None]) ** 2
    fields = 0.5 * squeeze * positions((32, 32)).numpy() * bump(0.2)
    fields[:, 0] -= 0.1 * breath[5::10, None, None] * (1 + positions((32, 32))[0].numpy())
    geometry = Geometry((32, 32), 150, (5.0, 5.0), 0.1, directions=DIRECTIONS[::2])
    liver = 0.3 * torch.sigmoid(60 * (positions((32, 32))[0] - 0.22)).numpy()
    return moving(bump(0.1) + 0.15 + liver, fields), geometry, ecg_s, breath


def spots(path):
    """The area and the row of the bright spot in each frame of a mean cycle."""
    bright = [(np.abs(image) - 0.5).clip(0) for image in mocoexp.load(path)]
    return np.sum(bright, (1, 2)), np.array([ndimage.center_of_mass(b)[0] for b in bright])


@pytest.mark.parametrize("has_fields", [True, False])
@pytest.mark.parametrize("has_traces", [True, False])
def test_mean_cycles_keep_their_own_rhythm_and_drop_the_other(
    pulsing, has_fields, has_traces, tmp_path
):
    movie, geometry, ecg_s, breath = pulsing
    if not has_fields:
        movie = Movie(150, StateImages(movie(torch.arange(150) + 0.5).detach(), torch.arange(150)))
    traces = {"ecg_s": ecg_s, "belt": 5 - breath} if has_traces else {}
    keys = {"cycles": ["breath", "heartbeat"], "phases": 6}
    keys["regions"] = {"diaphragm": {"centre": [45, 0], "size": [50, 20]}}
    found = analyse(movie, geometry, folder=tmp_path, **keys, **traces)
    areas, rows = spots(tmp_path / "mean_heartbeat.h5")
    assert areas.min() < 0.6 * areas.max() and np.ptp(rows) < 0.2
    assert ("ECG" in found.captions["Mean heartbeat"]) == has_traces
    assert not has_traces or (areas.argmax(), areas.argmin()) == (0, 3)
    assert mocoexp.load(tmp_path / "mean_heartbeat.h5").geometry.frame_s == pytest.approx(
        0.83 / 6, rel=0.03
    )
    _, rows = spots(tmp_path / "mean_breath.h5")
    assert rows.argmax() == 3 and np.ptp(rows) == pytest.approx(3.2, abs=0.5)


def test_no_heartbeat_is_made_of_frames_that_are_too_long(pulsing, caplog):
    movie, geometry, ecg_s, _ = pulsing
    slow = dataclasses.replace(geometry, n_frames=15, frame_s=1.0)
    found = analyse(
        moving(bump(0.1), movie.motion.fields[::10]), slow, ecg_s=ecg_s, cycles=["heartbeat"]
    )
    assert not found.animations and "lower dataset.frame_s" in caplog.text


def test_halves_foretell_independent_noise_whatever_their_templates_pose():
    random, n_frames = np.random.default_rng(0), 60
    geometry, image = Geometry((32, 32), n_frames, (2.0, 2.0), 1.0), 1.0 * (bump(0.4) > 0.4)
    shifts = random.normal(0, 0.01, (2, n_frames, 2, 1, 1)) * np.ones((2, 2))
    halves = [moving(image, shifts[0] + 0.05), moving(image, shifts[1] - 0.02)]
    tracks = np.broadcast_to(random.uniform(10, 22, (2, 30)), (n_frames, 2, 30))
    truth = Truth(np.broadcast_to(image, (n_frames, 32, 32)), tracks)
    metrics = analyse(moving(image, shifts.mean(0)), geometry, truth, half_fits=halves).metrics
    assert metrics["halves_motion_error_mm"] == pytest.approx(0.01 * 64, rel=0.15)
    assert metrics["true_over_halves_motion"] == pytest.approx(1, abs=0.2)

    noisy = image + random.normal(0, 0.1, (2, n_frames, 32, 32)) * bump(0.2)
    whole, *halves = (
        Movie(n_frames, StateImages(torch.tensor(x).float() + 0j, torch.arange(n_frames)))
        for x in (noisy.mean(0), *noisy)
    )
    metrics = analyse(whole, geometry, truth, half_fits=halves).metrics
    assert metrics["true_over_halves_image"] == pytest.approx(1, abs=0.05)
    assert metrics["true_r_image"] > 0.95


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_whatever_is_asked_of_a_wild_movie_gives_finite_figures(seed, tmp_path):
    random = np.random.default_rng(seed)
    matrix, n_frames = [(20, 17), (14, 13, 15)][seed % 2], int(random.choice([1, 2, 5, 9, 30]))
    radius, centre = positions(matrix).norm(dim=0).numpy(), [0] * len(matrix)
    image = ((radius < 0.48) - random.choice([0.8, 1]) * (radius < 0.3)) * random.choice(
        [1e-9, 1e6]
    )
    fields = random.normal(
        0, random.choice([0.01, 0.1, 1]), (n_frames, len(matrix), *[3] * len(matrix))
    )
    geometry = Geometry(matrix, n_frames, (3.0,) * len(matrix), [None, 0.1, 1.0][seed % 3])
    np.save(tmp_path / "mask.npy", radius < 0.1)
    found = analyse(
        movie := moving(image, fields),
        geometry,
        belt=random.random(4 * n_frames + 1) if seed % 4 else None,
        ecg_s=np.arange(4 * n_frames + 1) % random.integers(2, 20) * 0.025,
        follow={"a": {"point": centre}, "b": {"mask": tmp_path / "mask.npy"}},
        views={"c": {"plane": [1, 0, 0]}} if seed % 2 else {},
        cycles=["breath", "heartbeat"],
        phases=3,
        half_fits=[movie, moving(image, -fields)],
        folder=tmp_path,
    )
    assert np.isfinite(list(found.metrics.values())).all()
    assert all(np.isfinite(picture).all() for picture in found.pictures.values())
    assert "travel_mm_a" in found.metrics
