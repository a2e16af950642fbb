import numpy as np
import pytest
from scipy.special import expit

from mocoexp.analysis.gathering import quality


def test_apparent_snr_and_contrast():
    image = np.random.default_rng(0).normal(0.2, 0.05, (100, 100))
    body = np.zeros(image.shape, bool)
    body[20:50, 20:50] = True
    image[body], image[20:30, 20:30] = 1.0, 0.25
    boxes = {
        "aorta": np.s_[40:45, 40:45],
        "airway": np.s_[22:26, 22:26],
        "diaphragm": np.s_[:2, :2],
    }
    assert quality.noise_level(image, body, None) == pytest.approx(0.05, rel=0.03)
    assert quality.noise_level(image, body, np.s_[70:, 70:]) == pytest.approx(0.05, rel=0.1)
    expected = {"asnr_aorta": 20, "asnr_airway": 5, "cnr_aorta": 15}
    assert quality.apparent_snr(image, boxes, 0.05) == pytest.approx(expected)


def test_the_maximum_derivative_of_a_ramp():
    line = np.interp(np.arange(20), (6, 10), (1, 5))
    assert quality.maximum_derivative(np.stack([line, np.roll(line, 0)], 1)) == pytest.approx(1 / 5)


@pytest.mark.parametrize("width", [0.6, 1.0, 2.0])
def test_logistic_sharpness_is_the_slope_of_a_noisy_tilted_edge(width):
    along, middles = np.arange(40)[:, None], np.linspace(12, 18, 9)
    lines = 30 * (0.2 + 0.8 * expit((along - middles) / width))
    lines += np.random.default_rng(1).normal(0, 0.6, lines.shape)
    assert quality.logistic_sharpness(lines) == pytest.approx(0.8 / (4 * width), rel=0.08)


@pytest.mark.parametrize("jitter", [0, 0.05])
def test_flicker_is_the_jitter_and_ignores_drift_and_a_moving_edge(jitter):
    frames = np.linspace(0.5, 1.5, 80)[:, None, None] * np.ones((20, 20))
    frames += np.random.default_rng(0).normal(0, jitter, frames.shape)
    frames[:, 0] += (-1) ** np.arange(80)[:, None]
    flicker = quality.Flicker(np.ones((20, 20), bool))
    for frame in frames:
        flicker.add(4 * frame)
    assert flicker.value() == pytest.approx(jitter, abs=0.002)
