import numpy as np
import pytest

from mocoexp.data.gradient_delays import delayed, readout_directions
from mocoexp.data.phantom.scanner import make_trajectory


def test_a_late_diameter_shifts_back_along_each_axis():
    trajectory = make_trajectory((12, 16, 16), 40, "stack_of_stars")
    step = trajectory[:, 1:2] - trajectory[:, :1]
    expected = trajectory - step * [0, 1.3, -0.4]
    np.testing.assert_allclose(delayed(trajectory, [2, 1.3, -0.4]), expected, atol=1e-4)


def test_a_centre_out_readout_waits_for_its_gradient():
    trajectory = make_trajectory((16, 16), 9, "centre_out")
    times = (np.arange(16)[:, None] - [1.5, 0.25]).clip(0)
    np.testing.assert_allclose(
        delayed(trajectory, [1.5, 0.25]), trajectory[:, 1:2] * times, atol=1e-4
    )


def test_a_late_spiral_stays_on_its_path():
    def spiral(times):
        arm = times / 10 * np.exp(0.2j * times)
        return np.stack([arm.real, arm.imag], -1)[None]

    times = np.arange(100.0)
    expected = spiral((times - 0.6).clip(0))
    np.testing.assert_allclose(delayed(spiral(times), [0.6, 0.6]), expected, atol=2e-3)


@pytest.mark.parametrize("readout", ["centre_out", "diameter"])
def test_a_spoke_points_to_its_last_sample(readout):
    trajectory = make_trajectory((16, 16, 16), 30, readout)
    ends = trajectory[:, -1] / np.linalg.norm(trajectory[:, -1], axis=-1, keepdims=True)
    np.testing.assert_allclose(readout_directions(trajectory), ends, atol=1e-5)
