import numpy as np
import pytest

from mocoexp.analysis.accuracy import TruthComparison, to_template, tracking_error_mm


def scored(truth, images):
    accuracy = TruthComparison(truth)
    for frame, image in enumerate(images):
        accuracy.add(frame, image)
    return accuracy


@pytest.fixture
def truth():
    return np.pad(np.ones((4, 60, 60), np.float32), ((0, 0), (10, 10), (10, 10)))


def test_noise_of_a_hundredth_is_40_db_at_any_scale_whatever_is_outside(truth):
    noise = np.random.default_rng(0).normal(0, 0.01, truth.shape)
    accuracy = scored(truth, 7 * np.where(truth > 0, truth + noise, 0.5))
    assert accuracy.gain == pytest.approx(1 / 7, rel=1e-3)
    assert accuracy.psnr_db() == pytest.approx(40, abs=0.15)


def test_one_gain_serves_the_series_so_a_frame_that_is_too_bright_costs(truth):
    accuracy = scored(truth, truth * np.array([1, 1, 1, 2])[:, None, None])
    # The gain is 5/7, which leaves errors of 2/7 and 3/7.
    expected = -20 * np.log10([2 / 7, 2 / 7, 2 / 7, 3 / 7])
    np.testing.assert_allclose(accuracy.frame_psnr_db(), expected, atol=1e-4)


def test_ssim_is_one_for_a_copy_and_follows_its_formula_for_noise():
    truth = np.ones((1, 80, 80), np.float32)
    noisy = truth + np.random.default_rng(0).normal(0, 0.03, truth.shape).astype(np.float32)
    assert scored(truth, 3 * truth).ssim(enumerate(3 * truth)) == pytest.approx(1)
    # On a flat truth it is C2 / (variance + C2), and C2 is 0.03 squared.
    assert scored(truth, noisy).ssim(enumerate(noisy)) == pytest.approx(0.5, abs=0.02)


def test_fields_that_undo_the_motion_leave_no_wander_in_any_template_pose():
    shifts = np.array([-1.5, 1.5])
    tracks = np.array([[[4 + shift, 6 + shift], [3, 3]] for shift in shifts])
    assert tracking_error_mm(tracks, (2, 9)) == pytest.approx(3)
    for sign, expected in ((-1, 0), (1, 6)):
        fields = np.zeros((2, 2, 10, 10))
        fields[:, 0] = (sign * shifts + 0.7)[:, None, None]
        mapped = np.array(list(map(to_template, tracks, fields)))
        assert tracking_error_mm(mapped, (2, 9)) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(1, 2, 2), (40, 30, 20), (700, 5, 4)])
def test_a_truth_on_disk_is_read_frame_by_frame_to_the_same_peak(shape):
    truth = np.random.default_rng(0).gamma(2, size=shape).astype(np.float32)

    class OnDisk:
        shape, __len__ = truth.shape, truth.__len__

        def __getitem__(self, frame):
            return truth[int(frame)].copy()

    assert TruthComparison(OnDisk()).peak == pytest.approx(np.percentile(truth, 99.9), rel=1e-4)
