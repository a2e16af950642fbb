import math

import numpy as np
import pytest
import torch

from mocoexp.data.phantom.scanner import coil_maps, radial_trajectory
from mocoexp.errors import InputError
from mocoexp.operators.grids import positions
from mocoexp.operators.sense.map_fitting import map_error
from mocoexp.operators.sense.nufft import Nufft
from mocoexp.prepare.jsense import jsense


def calibration_scan(matrix, width, phase=None):
    """A body with a dark hole; its true maps; and the arguments of `jsense`."""
    x = positions(matrix)
    image = (x.norm(dim=0) < 0.42) * (1 - 0.8 * ((x - 0.1).norm(dim=0) < 0.15))
    image = image * torch.exp(1j * (phase(x) if phase else 0 * x[0]))
    maps = coil_maps(x.flatten(1), 4, np.random.default_rng(0)).reshape(4, *matrix)
    n_readouts = 8 * width ** (len(matrix) - 1)
    points = torch.from_numpy(radial_trajectory(matrix, n_readouts, True)).flatten(0, 1)
    points = points[points.norm(dim=1) < width / 2]
    kspace = Nufft(points, matrix, "finufft").forward(maps * image)
    weights = (points.norm(dim=1) + 0.1) ** (len(matrix) - 1)
    return image, maps, (kspace, points, weights, matrix, width)


@pytest.mark.parametrize(("matrix", "width"), [((48, 41), 24), ((20, 18, 17), 12)])
def test_maps_are_accurate_and_take_the_slow_phase(matrix, width):
    image, maps, arguments = calibration_scan(matrix, width, lambda x: 9 * x[0] + 6 * x[1] ** 2)
    found = jsense(*arguments).dense(matrix)
    weights = image.abs().square()
    assert map_error(found, maps, weights) < 0.012
    combined = (found.conj() * maps * image).sum(0)
    assert (combined.angle().square() * weights).sum() / weights.sum() < 0.06**2


def test_iterations_remove_the_bias_of_blurred_coil_images():
    image, maps, arguments = calibration_scan((48, 41), 16)
    first, last = (
        map_error(jsense(*arguments, iterations=n).dense((48, 41)), maps, image.abs().square())
        for n in (0, 4)
    )
    assert last < 0.6 * first


def test_a_jump_in_the_phase_stays_in_the_image():
    image, maps, arguments = calibration_scan((48, 41), 24, lambda x: math.pi * (x[0] + x[1] > 0.2))
    assert map_error(jsense(*arguments).dense((48, 41)), maps, image.abs().square()) < 0.012


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scales_do_not_matter_and_a_dead_coil_gets_no_map(scale):
    _, _, (kspace, points, weights, *rest) = calibration_scan((24, 20), 12)
    kspace[1] = 0
    found = jsense(kspace * scale, points, weights * scale, *rest).dense((24, 20))
    expected = jsense(kspace, points, weights, *rest).dense((24, 20))
    torch.testing.assert_close(found, expected, atol=0.01, rtol=0)
    assert not found[1].any()


@pytest.mark.parametrize("matrix", [(5, 4), (12, 10, 1), (3, 8, 8)])
def test_a_few_samples_on_a_tiny_matrix_give_finite_maps(matrix):
    torch.manual_seed(0)
    points = (torch.rand(6, len(matrix)) - 0.5) * torch.tensor(matrix)
    maps = jsense(torch.randn(2, 6, dtype=torch.complex64), points, torch.ones(6), matrix)
    torch.testing.assert_close(maps.dense(matrix).norm(dim=0), torch.ones(matrix))


def test_no_signal_and_bad_settings_are_refused():
    _, _, (kspace, *rest) = calibration_scan((24, 20), 12)
    with pytest.raises(InputError, match="no finite signal"):
        jsense(0 * kspace, *rest)
    with pytest.raises(InputError, match="smoothness"):
        jsense(kspace, *rest, smoothness=-1)
