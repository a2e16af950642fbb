"""The scores of lesions and curves, on the phantom's own truth after it has been doctored."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from mocoexp.analysis.findings import analyse
from mocoexp.analysis.perfusion import PerfusionComparison
from mocoexp.data.phantom import thorax
from mocoexp.data.phantom.simulate import make_phantom

KEYS = {"uptake": True, "lesions_mm": (10, 16, 24), "irregularity": 0.5, "tr_s": 0.5}
LESIONS = ("lesion10", "lesion16", "lesion24")
SLICE, VOLUME = (64, 56), (32, 24, 28)


@cache
def scan_of(matrix, seed=0, erased=(), lowered_mm=0):
    voxel_mm = np.divide((336, 252, 280) if len(matrix) == 3 else (336, 280), matrix).tolist()
    draw = thorax.draw_lesions

    def doctored(*arguments):
        return [
            replace(
                lesion,
                peak=0 if lesion.diameter_mm in erased else lesion.peak,
                centre=lesion.centre + np.array([lowered_mm, 0, 0]),
            )
            for lesion in draw(*arguments)
        ]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(thorax, "draw_lesions", doctored)
        return make_phantom(matrix, 24, 1.0, 1, seed, voxel_mm=voxel_mm, step_s=1.0, **KEYS)


def scores(scan, images, gain=1.0):
    comparison = PerfusionComparison(scan.truth, scan.voxel_mm)
    for frame, image in enumerate(images):
        comparison.add(frame, image, None)
    return comparison.metrics(gain)


@pytest.mark.parametrize("matrix", [SLICE, VOLUME])
def test_the_truth_scores_perfectly_at_any_brightness(matrix):
    scan = scan_of(matrix)
    found = scores(scan, 4 * scan.truth.images, gain=0.25)
    for name in LESIONS:
        assert found[f"contrast_kept_{name}"] == pytest.approx(1)
    for name in (*LESIONS, "left_blood", "right_blood", "myocardium", "liver", "spleen", "lung"):
        assert found[f"curve_error_{name}"] < 1e-5
    assert found["lesion_path_error_p95_mm"] == 0


@pytest.mark.parametrize(("matrix", "seed"), [(SLICE, 0), (SLICE, 1), (SLICE, 2), (VOLUME, 0)])
def test_an_erased_lesion_fails_and_leaves_the_others_their_scores(matrix, seed):
    found = scores(scan_of(matrix, seed), scan_of(matrix, seed, erased=(16,)).truth.images)
    assert abs(found["contrast_kept_lesion16"]) < 0.2
    assert found["curve_error_lesion16"] > 0.5 and found["path_error_mm_lesion16"] > 5
    for name in ("lesion10", "lesion24"):
        assert found[f"contrast_kept_{name}"] == pytest.approx(1, abs=0.1)
    assert found["curve_error_liver"] < 0.1


def test_lesions_show_only_while_the_contrast_passes():
    shown = scan_of(SLICE).truth.images - scan_of(SLICE, erased=(10, 16, 24)).truth.images
    largest = np.abs(shown).max((1, 2))
    assert largest[:6].max() == 0 and largest.max() > 0.45 and largest[-1] < 0.03


def test_a_smear_in_time_loses_contrast_and_spoils_the_curves():
    scan = make_phantom(SLICE, 24, 1.0, 1, breathing_mm=0, step_s=1.0, **KEYS)
    smeared = scores(scan, ndimage.gaussian_filter1d(scan.truth.images, 4, 0))
    assert smeared["lesion_contrast_kept"] < 0.5 and smeared["curve_error_left_blood"] > 0.3
    assert smeared["lesion_path_error_mm"] < 1
    frozen = scores(scan, [scan.truth.images.mean(0)] * 24)
    assert frozen["lesion_contrast_error"] == pytest.approx(1)
    assert frozen["curve_error"] == pytest.approx(1)


@pytest.mark.parametrize("matrix", [SLICE, VOLUME])
def test_a_misplaced_lesion_is_found_as_far_off_as_it_is(matrix):
    found = scores(scan_of(matrix), scan_of(matrix, lowered_mm=6).truth.images)
    assert found["path_error_mm_lesion24"] == pytest.approx(6, abs=1.5)
    assert found["lesion_path_error_p95_mm"] > 5 and found["contrast_kept_lesion10"] < 0.8


def test_one_wrong_frame_shows_in_the_95th_percentile():
    scan = scan_of(SLICE)
    images = scan.truth.images.copy()
    images[11] = scan_of(SLICE, lowered_mm=6).truth.images[11]
    found = scores(scan, images)
    assert found["lesion_path_error_mm"] < 2 and found["lesion_path_error_p95_mm"] > 5


def test_true_fields_track_the_lesions_and_fields_of_zero_do_not(true_movie):
    scan, movie, geometry = true_movie(SLICE, 24, 0.5, **KEYS)
    found = analyse(movie, geometry, scan.truth)
    assert found.metrics["lesion_tracking_error_p95_mm"] < 0.3
    assert set(found.curves["Enhancement, lesion10"]) == {"run", "truth"}
    comparison = PerfusionComparison(scan.truth, scan.voxel_mm)
    for frame, image in enumerate(scan.truth.images):
        comparison.add(frame, image, np.zeros((2, *SLICE)))
    assert comparison.metrics(1)["lesion_tracking_error_mm"] > 4


def test_a_run_of_a_still_method_reports_that_it_lost_the_lesions(run_tiny):
    lesions = ("dataset.uptake=true", "dataset.lesions_mm=[12,24]", "dataset.breathing_mm=0")
    metrics = run_tiny("method=cg_sense", *lesions).metrics
    assert metrics["contrast_kept_lesion24"] == pytest.approx(0, abs=1e-6)
    assert metrics["curve_error_left_blood"] == pytest.approx(1)
