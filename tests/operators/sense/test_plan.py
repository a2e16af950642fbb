import math
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mocoexp.errors import InputError
from mocoexp.operators.grids import positions
from mocoexp.operators.sense import backend as base
from mocoexp.operators.sense import compiled, libraries, plain, reference
from mocoexp.operators.sense import plan as sense_module
from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.operators.sense.nufft import Nufft
from mocoexp.operators.sense.plan import BACKENDS, SensePlan

MATRICES = [(16, 12), (15, 9), (8, 12, 16), (7, 10, 13)]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex64)


def series_maps(n_coils, terms):
    middle = torch.tensor(terms).view(-1, *[1] * len(terms))
    order = (positions(terms) * middle).square().sum(0)
    return CoilMaps(noise(n_coils, *terms) / (1 + order) ** 2)


def loop_maps(matrix, n_coils=4):
    """Smooth maps that are no Fourier series."""
    x = positions(matrix)
    angles = 2 * math.pi * torch.arange(n_coils) / n_coils
    distances = [(x[-1] - 0.8 * a.cos()) ** 2 + (x[-2] - 0.8 * a.sin()) ** 2 for a in angles]
    return torch.stack([torch.exp(1j * d) / (1 + d) for d in distances])


def scattered(n_frames, n_samples, matrix):
    return (torch.rand(n_frames, n_samples, len(matrix)) - 0.5) * torch.tensor(matrix)


def exact_sum(images, maps, trajectory):
    voxels = positions(images.shape[1:]).flatten(1).double()
    waves = torch.exp(-2j * math.pi * (trajectory.double() @ voxels)) / math.sqrt(voxels.shape[1])
    return ((images[:, None] * maps).flatten(2).cdouble() @ waves.mT).cfloat()


def error(found, expected):
    return float((found - expected).norm() / expected.norm())


def assert_adjoint(sense, images, kspace):
    encoded = sense.forward(images)
    left = torch.vdot(encoded.flatten(), kspace.flatten())
    right = torch.vdot(images.flatten(), sense.adjoint(kspace).flatten())
    assert abs(left - right) <= 1e-5 * encoded.norm() * kspace.norm()


@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("backend", BACKENDS)
def test_backend_matches_the_exact_sum_and_its_adjoint(backend, matrix):
    maps, trajectory = series_maps(3, (5, 6, 4)[: len(matrix)]), scattered(2, 101, matrix)
    sense, images = SensePlan(maps, matrix, backend)(trajectory), noise(2, *matrix)
    # Noise is the worst image: it fills the outermost voxels, where interpolation errs most.
    limit = 1e-3 if backend == "finufft" else 1e-2
    assert error(sense.forward(images), exact_sum(images, maps.dense(matrix), trajectory)) < limit
    assert_adjoint(sense, images, noise(2, 3, 101))


@pytest.mark.parametrize("backend", ["one_fft", "per_coil"])
def test_error_for_a_body_inside_the_field_of_view_is_under_half_a_percent(backend):
    matrix = (16, 24, 16)
    maps, trajectory = series_maps(3, (6, 6, 6)), scattered(1, 200, matrix)
    images = noise(1, *matrix) * (positions(matrix).norm(dim=0) < 0.45)
    found = SensePlan(maps, matrix, backend)(trajectory).forward(images)
    assert error(found, exact_sum(images, maps.dense(matrix), trajectory)) < 5e-3


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    axes=st.lists(st.tuples(st.integers(1, 21), st.integers(1, 15)), min_size=2, max_size=3),
    n_coils=st.integers(1, 5),
    n_frames=st.integers(1, 3),
    n_samples=st.integers(1, 19),
    backend=st.sampled_from(["one_fft", "per_coil"]),
)
def test_kernels_match_their_torch_twins(axes, n_coils, n_frames, n_samples, backend):
    torch.manual_seed(0)
    matrix, terms = zip(*axes, strict=True)
    maps = series_maps(n_coils, terms)
    trajectory = 3 * scattered(n_frames, n_samples, matrix)  # beyond the grid, where it wraps
    fast, twin = (
        SensePlan(maps, matrix, name)(trajectory) for name in (backend, f"torch_{backend}")
    )
    images, kspace = noise(n_frames, *matrix), noise(n_frames, n_coils, n_samples)
    assert error(fast.forward(images), twin.forward(images)) < 2e-4
    assert error(fast.adjoint(kspace), twin.adjoint(kspace)) < 2e-4


@pytest.mark.parametrize("terms", [(12, 12, 12), (8, 9, 16), (16, 16), (3, 2, 1)])
def test_mixing_twenty_coils_matches_its_torch_twin(terms):
    matrix = (20, 17, 24)[-len(terms) :]
    maps, trajectory = series_maps(20, terms), scattered(2, 37, matrix)
    fast, twin = (
        SensePlan(maps, matrix, name)(trajectory) for name in ("one_fft", "torch_one_fft")
    )
    images, kspace = noise(2, *matrix), noise(2, 20, 37)
    assert error(fast.forward(images), twin.forward(images)) < 2e-4
    assert error(fast.adjoint(kspace), twin.adjoint(kspace)) < 2e-4


def test_mixing_is_right_at_the_vector_width_of_other_processors(tmp_path):
    program = (
        "import sys, pytest; from mocoexp.operators.kernels import vectors;"
        "vectors.NATIVE = {8: 16, 16: 8}[vectors.NATIVE]; sys.exit(pytest.main(sys.argv[1:]))"
    )
    test = f"{__file__}::{test_mixing_twenty_coils_matches_its_torch_twin.__name__}"
    # These kernels must stay out of the real cache, and need no optimising.
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    subprocess.run([sys.executable, "-c", program, test], env=environment, check=True)


def test_a_cupy_that_cannot_be_imported_is_explained(monkeypatch):
    monkeypatch.setattr("sigpy.config.cupy_enabled", False)
    with pytest.raises(InputError, match="import cupy"):
        libraries._call_sigpy("nufft", SimpleNamespace(is_cuda=True), None)


@pytest.mark.parametrize("is_installed", [False, True])
def test_torch_takes_the_place_of_a_cupy_that_is_absent_or_broken(
    is_installed, monkeypatch, caplog
):
    def broken(*_):
        raise RuntimeError("libnvrtc.so.12: cannot open shared object file")

    monkeypatch.setattr(libraries, "find_spec", lambda name: is_installed or None)
    monkeypatch.setattr(libraries, "_call_sigpy", broken)
    assert not libraries.cupy_works.__wrapped__(torch.device("cpu"))
    assert ("libnvrtc" in caplog.text) == is_installed


def test_the_trial_of_cupy_accepts_a_sigpy_that_works(monkeypatch):
    monkeypatch.setattr(libraries, "find_spec", lambda name: True)
    assert libraries.cupy_works.__wrapped__(torch.device("cpu"))


def test_the_reference_needs_no_finufft_on_macos(monkeypatch):
    monkeypatch.setattr(reference, "FINUFFT_IS_SAFE", False)
    monkeypatch.setitem(sys.modules, "finufft", None)
    matrix = (15, 12)
    maps, trajectory, images = series_maps(2, (3, 3)), scattered(1, 101, matrix), noise(1, *matrix)
    sense = SensePlan(maps, matrix, "finufft")(trajectory)
    assert error(sense.forward(images), exact_sum(images, maps.dense(matrix), trajectory)) < 2e-4
    assert_adjoint(sense, images, noise(1, 2, 101))


def test_conventions_are_sigpys():
    import sigpy.mri

    matrix = (16, 12)
    maps, trajectory, images = series_maps(3, (4, 4)), scattered(1, 80, matrix), noise(1, *matrix)
    theirs = sigpy.mri.linop.Sense(maps.dense(matrix).numpy(), trajectory[0].numpy())
    found = SensePlan(maps, matrix)(trajectory).forward(images)
    assert error(found[0], torch.from_numpy(theirs(images[0].numpy()))) < 0.015


@pytest.mark.parametrize("matrix", MATRICES[1:3])
@pytest.mark.parametrize("n_frames", [1, 2])
@pytest.mark.parametrize("backend", ["one_fft", "per_coil"])
def test_the_number_of_workers_changes_no_bit(backend, n_frames, matrix, monkeypatch):
    maps = series_maps(2, (5,) * len(matrix))
    sense = SensePlan(maps, matrix, backend)(scattered(n_frames, 300, matrix))
    images, kspace, results = noise(n_frames, *matrix), noise(n_frames, 2, 300), []
    for n_workers in (1, 2, 7, 40):
        monkeypatch.setattr(compiled, "follow_torch_threads", lambda n=n_workers: n)
        results.append((sense.forward(images), sense.adjoint(kspace)))
    for encoded, gridded in results[1:]:
        assert torch.equal(encoded, results[0][0])
        assert torch.equal(gridded, results[0][1])


@pytest.mark.parametrize("backend", ["per_coil", "torch_per_coil", "torch_one_fft", "finufft"])
def test_working_in_small_pieces_changes_nothing(backend, monkeypatch):
    matrix = (9, 8, 7)
    maps, trajectory = series_maps(3, (3, 3, 3)), scattered(2, 30, matrix)
    images, kspace = noise(2, *matrix), noise(2, 3, 30)
    whole = SensePlan(maps, matrix, backend)(trajectory)
    encoded, gridded = whole.forward(images), whole.adjoint(kspace)
    monkeypatch.setattr(base, "DENSE_MAPS_BYTES", 0)
    monkeypatch.setattr(plain, "POINTS_AT_ONCE", 1000)
    pieces = SensePlan(maps, matrix, backend)(trajectory)
    assert error(pieces.forward(images), encoded) < 1e-5
    assert error(pieces.adjoint(kspace), gridded) < 1e-5


@pytest.mark.parametrize("n_samples", [30, 3000])
def test_gradients_match_those_of_the_exact_sum(n_samples):
    matrix = (9, 12)
    maps, trajectory = series_maps(3, (4, 4)), scattered(2, n_samples, matrix)
    sense, kspace = SensePlan(maps, matrix)(trajectory), noise(2, 3, n_samples)
    images = noise(2, *matrix).requires_grad_()

    def derivatives(encode):
        loss = (encode(images.conj()) - kspace).abs().square().sum()
        (first,) = torch.autograd.grad(loss, images, create_graph=True)
        return first.detach(), torch.autograd.grad(first.abs().square().sum(), images)[0]

    expected = derivatives(lambda x: exact_sum(x, maps.dense(matrix), trajectory))
    for found, wanted in zip(derivatives(sense.forward), expected, strict=True):
        assert error(found, wanted) < 0.01
    kspace.requires_grad_()
    (sense.adjoint(kspace) * images.detach().conj()).real.sum().backward()
    assert error(kspace.grad, sense.forward(images.detach())) < 1e-5


@pytest.mark.parametrize("matrix", MATRICES[1::2])
@pytest.mark.parametrize("n_samples", [20, 4000])
def test_normal_operator_is_adjoint_weights_forward(matrix, n_samples, monkeypatch):
    built, toeplitz = [], sense_module.Toeplitz
    monkeypatch.setattr(
        sense_module, "Toeplitz", lambda *given: built.append(1) or toeplitz(*given)
    )
    maps, trajectory = series_maps(3, (4,) * len(matrix)), scattered(2, n_samples, matrix)
    weights, images = torch.rand(2, n_samples), noise(2, *matrix).requires_grad_()
    normal = SensePlan(maps, matrix)(trajectory).normal(weights)
    assert bool(built) == (n_samples > 1000)
    accurate = SensePlan(maps, matrix, "finufft")(trajectory)
    found = normal(images)
    expected = accurate.adjoint(weights[:, None] * accurate.forward(images.detach()))
    assert error(found.detach(), expected) < (2e-3 if built else 1e-2)
    (found * images.conj()).real.sum().backward()
    assert error(images.grad, 2 * found.detach()) < 1e-4


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_normal_operator_is_the_same_coil_by_coil(backend, monkeypatch):
    sense = SensePlan(series_maps(3, (3, 4)), (15, 9), backend)(scattered(2, 50, (15, 9)))
    images, weights = noise(2, 15, 9), torch.rand(2, 50)
    expected = sense.normal(weights)(images)
    monkeypatch.setattr(sense_module, "MOST_KSPACE_BYTES", 0)
    assert error(sense.normal(weights)(images), expected) < 1e-5


def test_the_choice_follows_the_number_of_samples():
    plan = SensePlan(series_maps(8, (8, 8, 8)), (32, 32, 32))
    assert plan.choose(200)[0] == "one_fft"
    assert plan.choose(200_000)[0] == "per_coil"
    assert SensePlan(plan.maps, plan.matrix, "torch").choose(200)[0] == "torch_one_fft"


@pytest.mark.parametrize("matrix", [(40, 35), (20, 16, 18)])
def test_supplied_maps_take_one_fft_only_if_a_series_fits_them(matrix):
    trajectory, images = scattered(1, 10, matrix), noise(1, *matrix)
    masked = loop_maps(matrix) * (positions(matrix).norm(dim=0) < 0.45)
    for values, backend in [(masked, "one_fft"), (masked + 0.02 * noise(4, *matrix), "per_coil")]:
        maps = CoilMaps.from_dense(values)
        sense = SensePlan(maps, matrix)(trajectory)
        assert sense.backend == backend
        expected = exact_sum(images, maps.dense(matrix), trajectory)
        assert error(sense.forward(images), expected) < 0.01
    with pytest.raises(InputError, match="smooth coil maps"):
        SensePlan(maps, matrix, "one_fft")(trajectory)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("backend", BACKENDS)
def test_coordinates_that_are_not_finite_are_refused(backend, bad):
    trajectory = scattered(2, 5, (8, 8))
    trajectory[1, 3, 1] = bad
    with pytest.raises(InputError, match="NaN or infinite"):
        SensePlan(series_maps(2, (3, 3)), (8, 8), backend)(trajectory)


@pytest.mark.parametrize("backend", ["one_fft", "per_coil"])
def test_extreme_coordinates_and_no_samples_are_harmless(backend):
    plan = SensePlan(series_maps(2, (3, 3)), (8, 8), backend)
    sense = plan(torch.tensor([[[3e38, -1e-30], [-1e20, 4.0]]]))
    assert sense.adjoint(sense.forward(noise(1, 8, 8))).isfinite().all()
    empty = plan(torch.zeros(1, 0, 2))
    assert not empty.adjoint(empty.forward(noise(1, 8, 8))).any()


def test_wrong_shapes_and_names_are_refused():
    plan = SensePlan(series_maps(2, (3, 3)), (8, 8))
    sense = plan(scattered(2, 5, (8, 8)))
    for call in (
        lambda: sense.forward(noise(2, 8, 9)),
        lambda: sense.forward(noise(3, 8, 8)),
        lambda: sense.adjoint(noise(2, 2, 4)),
        lambda: sense.normal(torch.ones(2, 4)),
        lambda: plan(torch.zeros(2, 5, 3)),
        lambda: SensePlan(plan.maps, (8, 8, 8)),
        lambda: SensePlan(plan.maps, (8, 8), "fastest"),
    ):
        with pytest.raises(InputError):
            call()


@pytest.mark.parametrize("leading", [(), (2, 3)])
def test_nufft_of_one_voxel_is_a_wave(leading):
    trajectory, images = scattered(1, 40, (9, 12))[0], torch.zeros(*leading, 9, 12)
    images[..., 4 + 1, 6 - 2] = 1
    nufft = Nufft(trajectory, (9, 12))
    wave = torch.exp(-2j * math.pi * (trajectory @ torch.tensor([1 / 9, -2 / 12]))) / math.sqrt(108)
    assert error(nufft.forward(images), wave.expand(*leading, 40)) < 5e-3
    assert nufft.adjoint(nufft.forward(images)).shape == images.shape


@pytest.mark.parametrize("is_series", [True, False])
@pytest.mark.parametrize("backend", BACKENDS)
def test_mixed_maps_are_the_mixture_of_the_normalised_ones(backend, is_series):
    matrix, mixing = (30, 27), torch.eye(4) + 0.2 * noise(4, 4)
    maps = series_maps(4, (5, 4)) if is_series else CoilMaps.from_dense(loop_maps(matrix))
    mixed = CoilMaps.from_arrays(maps.mixed(mixing).mixed(mixing.mH).to_arrays())
    expected = torch.tensordot(mixing.mH @ mixing, maps.dense(matrix), 1)
    assert error(mixed.dense(matrix), expected) < 1e-5
    trajectory, images = scattered(1, 101, matrix), noise(1, *matrix)
    found = SensePlan(mixed, matrix, backend)(trajectory).forward(images)
    assert error(found, exact_sum(images, expected, trajectory)) < 0.015
