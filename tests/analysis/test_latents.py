import numpy as np
import pytest
import torch

from mocoexp.analysis.latents import at_latents, breathing_phases, bulk_moves, latents_of
from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError
from mocoexp.models.motion.generator import start_generated_fields
from mocoexp.models.movie import Movie
from mocoexp.models.result import Result
from mocoexp.models.states import StaticImage

TIME_S = (np.arange(120) + 0.5) * 0.5
BREATH = (2 + np.sin(TIME_S / 5)) * np.sin(np.pi * TIME_S / 4.3) ** 4


def result_with(*courses, frame_s=0.5):
    geometry = Geometry((12, 9), len(courses[0]), frame_s=frame_s)
    chance = torch.Generator().manual_seed(0)
    motion = start_generated_fields(None, geometry, 1, chance, latent_size=len(courses))
    motion.latents.data = torch.tensor(np.stack(courses, 1)).float()
    image = StaticImage(torch.randn(12, 9, dtype=torch.complex64, generator=chance))
    return Result(Movie(geometry.n_frames, image, motion, order=3), geometry)


def test_moves_are_timed_though_smaller_than_a_breath():
    pose = 0.8 * (TIME_S > 20) - 0.7 * (TIME_S > 27) + 0.1 * np.roll(BREATH, 1)
    assert bulk_moves(result_with(BREATH, pose)) == pytest.approx([20, 27], abs=0.5)


def test_one_latent_shows_a_move_by_leaving_its_range():
    assert bulk_moves(result_with(BREATH + 5 * (TIME_S > 41))) == pytest.approx([41], abs=0.5)


@pytest.mark.parametrize(
    "courses", [(BREATH,), (BREATH, TIME_S / 30), (BREATH, 3.0 * (TIME_S == 30.25)), (BREATH[:3],)]
)
def test_breaths_drift_and_spikes_are_no_moves(courses):
    assert len(bulk_moves(result_with(*courses))) == 0


def test_a_frames_own_latent_gives_that_frame(tmp_path):
    result = result_with(BREATH, TIME_S / 30)
    at_latents(result, latents_of(result)[[4, 100]]).save(tmp_path / "two.h5")
    chosen = Result.open(tmp_path / "two.h5")
    assert len(chosen) == 2 and len(result) == 120
    assert np.abs(chosen[0] - chosen[1]).max() > 1e-3
    np.testing.assert_allclose(chosen[1], result[100], atol=1e-5)
    np.testing.assert_allclose(chosen.displacement(0), result.displacement(4), atol=1e-5)


def test_phases_span_the_breath_in_the_pose_held_longest():
    result = result_with(BREATH, 2.0 * (TIME_S > 15))
    depths, poses = latents_of(breathing_phases(result, 7)).T
    np.testing.assert_allclose(depths, np.linspace(0, np.percentile(BREATH[30:], 98), 7), atol=0.01)
    np.testing.assert_allclose(poses, 2, atol=0.05)
    assert not latents_of(breathing_phases(result, 2, range(25)))[:, 1].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: at_latents(result, [0.0, 1.0]), r"shape \(frames, 2\)"),
        (lambda result: at_latents(result, [[0.0, np.nan]]), "finite"),
        (lambda result: breathing_phases(result, 0), "n_phases"),
        (lambda result: breathing_phases(result, 3, [120]), "0 to 119"),
        (lambda result: bulk_moves(result, threshold=0), "above 0"),
        (lambda _: bulk_moves(result_with(BREATH, frame_s=None)), "dataset.tr_s"),
        (lambda one: latents_of(Result(Movie(1, one.movie.images), one.geometry)), "moco_storm"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(result_with(BREATH, TIME_S))
