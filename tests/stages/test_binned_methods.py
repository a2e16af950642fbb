"""The binned methods as a user runs them, on a small 2D scan with deep, regular breaths."""

from dataclasses import replace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import mocoexp
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.errors import InputError
from mocoexp.models.regularisers.norms import Tikhonov
from mocoexp.models.regularisers.smoothness import SquaredDifferences, TotalVariation
from mocoexp.models.regularisers.wavelet import WaveletSparsity
from mocoexp.prepare.preparation import prepare
from mocoexp.stages.least_squares import LeastSquaresStage
from mocoexp.stages.navigator import NavigatorStage
from mocoexp.stages.states import StatesStage

SCAN = [
    "dataset=phantom_2d",
    "dataset.matrix=[48,40]",
    "dataset.duration_s=20",
    "dataset.tr_s=0.125",
    "dataset.breathing_mm=30",
    "dataset.irregularity=0.1",
    "dataset.bulk_moves=0",
    "dataset.coils=3",
    "dataset.noise=0.05",
    "dataset.holdout=0.1",
    "monitor.pictures=false",
]
SHORT = ["dataset.duration_s=2", "dataset.tr_s=0.08", "dataset.breathing_mm=0", "dataset.holdout=0"]
BY_THE_CLOCK = ["stage.navigator.source=time", "stage.navigator.bins=2"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    results = {}

    def cached(method, *overrides):
        if (method, overrides) not in results:
            lines = [*SCAN, f"method={method}", *overrides]
            lines = list({line.partition("=")[0]: line for line in lines}.values())
            results[method, overrides] = mocoexp.run(lines, tmp_path_factory.mktemp(method))
        return results[method, overrides]

    return cached


def fit(stage, data, **inputs):
    stage.attach(data, inputs, seed=0)
    pl.Trainer(max_epochs=stage.epochs, accelerator="cpu", barebones=True).fit(stage)
    return stage.outputs()


@pytest.mark.parametrize(
    ("better", "worse", "margin_db"),
    [
        ("cg_sense", "gridding", 0),
        ("l1_wavelet", "gridding", 0),
        ("gridding", "cg_sense", -0.5),
        ("xd_grasp", "low_rank", -0.5),
        ("xd_grasp", "cg_sense", 2),
        ("low_rank", "cg_sense", 1),
        ("register_average", "cg_sense", 2),
        ("imoco", "xd_grasp", 0.5),
        ("imoco", "soft_gating", 3),
        ("mocolor", "low_rank", 0.5),
    ],
)
def test_the_papers_orderings(run, better, worse, margin_db):
    assert run(better).metrics["psnr_db"] > run(worse).metrics["psnr_db"] + margin_db
    if margin_db >= 1:
        assert run(better).metrics["heldout_error"] < run(worse).metrics["heldout_error"]


@pytest.mark.parametrize(
    ("method", "options", "gain_db"),
    [
        ("cg_sense", ["stage.least_squares.epochs=20"], 2),
        ("l1_wavelet", [], 1),
        ("soft_gating", BY_THE_CLOCK, 1),
        ("xd_grasp", BY_THE_CLOCK, 1),
        ("low_rank", BY_THE_CLOCK, 1),
        ("imoco", BY_THE_CLOCK, 0.4),
        ("imoco_resolved", ["effort=0.1", "stage.compensated.epochs=40", "dataset.frames=2"], 0.4),
    ],
)
def test_the_regulariser_pays_on_a_short_still_scan(run, method, options, gain_db):
    """On the moving scan, blur hides what a regulariser does."""
    scores = [
        run(method, *SHORT, *options, *weight).metrics["psnr_db"]
        for weight in ([], ["regulariser.image.weight=0"])
    ]
    assert scores[0] > scores[1] + gain_db
    assert scores[0] > run("gridding", *SHORT).metrics["psnr_db"] + 3


@pytest.mark.parametrize(("noise", "right", "wrong"), [(0, 0.005, 0.15), (0.2, 0.15, 0.005)])
def test_cg_senses_weight_leaves_no_ghost_and_damps_noise(tmp_path, noise, right, wrong):
    """Every other line, and a filled centre."""
    x, y = np.meshgrid(*[np.arange(-24, 24) / 48] * 2, indexing="ij")
    radius = np.hypot(x / 0.4, y / 0.35)
    image = 0.3 * (radius < 1) + np.exp(-(((radius - 1) / 0.05) ** 2))
    maps = np.exp((2 + 1.5j) * np.stack([x, -x, y, -y]))
    maps /= np.linalg.norm(maps, axis=0)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps * image, (1, 2))), (1, 2)) / 48
    kspace += noise * np.random.default_rng(0).normal(size=(*kspace.shape, 2)) @ [1, 1j]
    rows, points = np.union1d(range(0, 48, 2), range(20, 29)), 48 * np.stack([x, y], -1)
    arrays = mocoexp.ArrayReadouts(kspace[:, rows].astype("c8")), points[rows].astype("f4")
    data = prepare(mocoexp.Scan(*arrays, (48, 48), True, maps=maps.astype("c8")), tmp_path)

    def error(weight):
        found = fit(LeastSquaresStage(Tikhonov(weight)), data)["movie"].frame(0).abs().numpy()
        return np.linalg.norm(found * (found * image).sum() / (found**2).sum() - image)

    assert error(None) == pytest.approx(error(right)) and error(right) < error(wrong)


def test_total_variation_serves_a_proximal_method_at_its_default_weight(run):
    found = run("l1_wavelet", *SHORT, "regulariser/image=tv").metrics["psnr_db"]
    assert found > run("l1_wavelet", *SHORT, "regulariser.image.weight=0").metrics["psnr_db"] + 1


@pytest.mark.parametrize("method", ["register_average", "imoco", "mocolor"])
def test_motion_is_found_and_stored(run, method):
    result = run(method)
    assert result.metrics["motion_error_mm"] < 0.7 * result.metrics["motion_mm"]
    loaded = mocoexp.load(result.folder)
    np.testing.assert_array_equal(loaded[3], result[3])

    def spread(aligned):
        frames = [loaded.movie.frame(frame, aligned=aligned) for frame in range(len(loaded))]
        return torch.stack(frames).std(0).norm()

    assert spread(aligned=True) < 0.6 * spread(aligned=False)


@pytest.mark.parametrize("method", ["imoco", "mocolor"])
def test_the_published_forms_beat_one_blurred_image(run, method):
    published = run(method, "experiment=published", "effort=0.5")
    assert published.metrics["psnr_db"] > run("gridding").metrics["psnr_db"] + 1


def test_time_resolved_imoco_uses_fitted_motion(run):
    resolved = run("imoco_resolved", "effort=0.2")
    assert resolved.metrics["psnr_db"] > run("cg_sense").metrics["psnr_db"] + 4


def test_soft_gating_shows_exhalation(tmp_path):
    scan = make_phantom((48, 40), frames=40, coils=3, readout="diameter", breathing_mm=30)
    data = prepare(scan, tmp_path)
    exhaled = torch.from_numpy(
        scan.truth.images[scan.truth.breathing.reshape(40, -1).mean(1).argmin()]
    )
    inputs = fit(NavigatorStage(), data)

    def error(gating):
        stage = StatesStage(WaveletSparsity(0.003), gating, epochs=2)
        image = fit(stage, data, **inputs)["movie"].frame(0).abs()
        return (image / image.norm() - exhaled / exhaled.norm()).norm()

    assert error("soft") < 0.8 * error("none")


def test_all_solvers_reach_the_same_minimum(tiny_acquisition):
    stages = [
        LeastSquaresStage(Tikhonov(0.3), epochs=15),
        StatesStage(Tikhonov(0.3), "none", epochs=1, steps_per_epoch=80),
        StatesStage(Tikhonov(0.3), "none", epochs=1, steps_per_epoch=80, solver="primal_dual"),
    ]
    exact, *others = (fit(stage, tiny_acquisition)["movie"].frame(0) for stage in stages)
    samples = tiny_acquisition.readouts(torch.arange(tiny_acquisition.n_readouts))
    mapped = tiny_acquisition.sense(samples).normal(samples.weights)(exact[None])[0]
    assert (mapped + 0.3 * exact - tiny_acquisition.gridded()).norm() < 0.005 * exact.norm()
    for image in others:
        assert (image - exact).norm() < 0.01 * exact.norm()


@pytest.mark.parametrize(
    ("across", "is_cyclic", "expected"),
    [
        (TotalVariation(1), False, [1, 3, 5, 0]),
        (TotalVariation(1), True, [1, 3, 5, -9]),
        (SquaredDifferences(1, order=2), False, [2, 2, 0, 0]),
        (SquaredDifferences(1, order=2), True, [2, 2, -14, 10]),
    ],
)
def test_differences_across_states(tiny_scan, tmp_path, across, is_cyclic, expected):
    n_readouts = tiny_scan.kspace.shape[1]
    data = prepare(replace(tiny_scan, states=np.arange(n_readouts) * 4 // n_readouts), tmp_path)
    inputs = fit(NavigatorStage(), data)
    inputs["breathing"].is_cyclic = is_cyclic
    stage = StatesStage(WaveletSparsity(0), across_states=across)
    stage.attach(data, inputs, seed=0)
    term = stage.penalty_terms()[0]
    matrix = term.forward(torch.eye(4))
    assert (matrix @ torch.arange(4.0) ** 2).tolist() == expected
    assert torch.equal(term.adjoint(torch.eye(4)), matrix.T)


@pytest.mark.parametrize("method", ["imoco", "mocolor"])
def test_an_odd_3d_scan_with_one_coil_and_least_effort(run_tiny, method):
    scan = ["dataset.matrix=[13,10,11]", "dataset.coils=1", "dataset.readout=centre_out"]
    result = run_tiny(f"method={method}", *scan, "stage.navigator.source=time", "effort=0.01")
    assert result.displacement(0).shape == (3, 13, 10, 11)
    assert result.metrics["psnr_db"] > 15


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["method=cg_sense", "regulariser/image=wavelet"], "tikhonov"),
        (["method=xd_grasp", "regulariser.temporal.rounding=0.1"], "would change nothing"),
        (["method=xd_grasp", "dataset.breathing_mm=0"], "No breathing"),
    ],
)
def test_what_cannot_work_is_explained(run_tiny, overrides, cause):
    with pytest.raises(InputError, match=cause):
        run_tiny(*overrides)


@pytest.mark.parametrize("source", ["ecg", "centre"])
def test_bins_of_the_heartbeat_resolve_the_heart(run_tiny, source):
    scan = ("dataset=phantom_cardiac", "dataset.matrix=[40,32]", "dataset.readout=diameter")
    scan += (
        "dataset.breathing_mm=0",
        "dataset.duration_s=14",
        "dataset.tr_s=0.01",
        "dataset.ecg=true",
    )
    bins = ("bins=1", "heart_bins=8", f"heart_source={source}")
    beating = run_tiny(*scan, "method=xd_grasp", *(f"stage.navigator.{key}" for key in bins))
    still = run_tiny(*scan, "method=l1_wavelet")
    assert beating.metrics["psnr_db"] > still.metrics["psnr_db"] + 3
