"""Operators and whole methods away from the CPU: on a mock device, and on CUDA if there is one."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import h5py
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import SingleDeviceStrategy

from mocoexp.models.result import register_models
from mocoexp.models.storage import read_model, write_model
from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.operators.sense.plan import SensePlan
from mocoexp.pipeline.config.composing import CONF, Composer, resolve
from mocoexp.pipeline.run.plan import plan_steps
from mocoexp.prepare.acquisition import Acquisition
from tests.mock_device import DEVICE, AnyDevice, mock_device

DEVICES = [DEVICE, pytest.param(torch.device("cuda", 0), marks=pytest.mark.gpu)]
OTHER_PROGRAMS = {"external", "bart_pics"}
METHODS = sorted({path.stem for path in (CONF / "method").glob("*.yaml")} - OTHER_PROGRAMS)


def using(device):
    return mock_device() if device == DEVICE else nullcontext()


def error(found, expected):
    return float((found.cpu() - expected).norm() / expected.norm())


def test_the_mock_device_computes_and_objects_as_cuda_would():
    with mock_device() as mode:
        values = torch.tensor([1 + 1j, 2], device=DEVICE).requires_grad_()
        (values.conj() * values).real.sum().backward()
        torch.view_as_real(values.grad)[1].neg_()
        assert values.grad.cpu().tolist() == [2 + 2j, -4]
        with pytest.raises(RuntimeError, match="both the CPU and the device"):
            values @ torch.ones(2, dtype=torch.complex64)
        with pytest.raises(TypeError):
            values.detach().numpy()
        assert not mode.host_reads
        CoilMaps.from_dense(values.detach().view(1, 1, 2))
        assert "coil_maps.py" in mode.host_reads[0]


def test_the_mock_device_counts_its_memory():
    with mock_device() as mode:
        kept = (torch.ones(100, device=DEVICE) + 1)[:10]
        assert (mode.held_bytes, mode.peak_bytes) == (400, 800)
        del kept
        assert mode.held_bytes == 0


@pytest.mark.parametrize("device", DEVICES, ids=str)
@pytest.mark.parametrize("matrix", [(15, 12), (8, 9, 12)])
@pytest.mark.parametrize("backend", ["auto", "torch_one_fft", "torch_per_coil", "sigpy"])
def test_sense_gives_what_it_gives_on_the_cpu(backend, matrix, device):
    if backend == "sigpy":
        if device == DEVICE:
            pytest.skip("DLPack needs real memory; tests/operators/test_sense.py runs it on NumPy")
        pytest.importorskip("cupy")
    torch.manual_seed(0)
    maps = CoilMaps(torch.randn(3, *[3] * len(matrix), dtype=torch.complex64))
    trajectory = (torch.rand(2, 50, len(matrix)) - 0.5) * torch.tensor(matrix)
    images, weights = torch.randn(2, *matrix, dtype=torch.complex64), torch.rand(2, 50)

    def results(place, backend):
        sense = SensePlan(maps, matrix, backend, place)(trajectory.to(place))
        moved = images.to(place, copy=True).requires_grad_()
        kspace = sense.forward(moved)
        kspace.abs().square().sum().backward()
        return kspace.detach(), moved.grad, sense.normal(weights.to(place))(moved.detach())

    expected = results("cpu", "finufft")
    with using(device) as mode:
        found = results(device, backend)
        assert mode is None or not mode.host_reads
        for values, wanted in zip(found, expected, strict=True):
            assert values.device == device
            assert error(values, wanted) < 0.015


class ReadsInSteps(pl.Callback):
    """Collects the host's reads during steps, but for the first and those that are whole epochs."""

    def __init__(self, mode):
        self.mode, self.lines = mode, set()

    def on_train_batch_start(self, *_):
        self.mode.host_reads.clear()

    def on_train_batch_end(self, trainer, stage, outputs, batch, index):
        if stage.n_items > 1 and (stage.current_epoch, index) != (0, 0):
            self.lines.update(self.mode.host_reads)


def brief_steps(method, steps_per_epoch, *overrides):
    """Each operation on the mock device is slow, and further steps take no new path."""
    steps = plan_steps(resolve(Composer().compose([f"method={method}", "effort=0.01", *overrides])))
    fewer = {"steps_per_epoch": steps_per_epoch}
    return [replace(x, node=x.node | fewer) if "steps_per_epoch" in x.node else x for x in steps]


def fit_method(steps, folder, device, callbacks=()):
    """The pipeline's course, with each model stored and read again between stages."""
    register_models()
    data = Acquisition.open(folder)
    with h5py.File.in_memory() as store:
        for step in steps:
            torch.manual_seed(0)
            stage = step.make_stage()
            inputs = {name: read_model(store[f"{by}/{name}"]) for name, by in step.sources.items()}
            stage.attach(data.to("cpu"), inputs, 0)
            data.to(device)
            accelerator = None if device.type == "cuda" else AnyDevice()
            pl.Trainer(
                max_epochs=stage.epochs,
                strategy=SingleDeviceStrategy(device, accelerator),
                callbacks=list(callbacks),
                inference_mode=False,
                **dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False),
                enable_model_summary=False,
            ).fit(stage)
            data.to("cpu")
            for name in step.gives:
                write_model(store.create_group(f"{step.name}/{name}"), stage.outputs()[name])
        last = next(step for step in reversed(steps) if "movie" in step.gives)
        movie = read_model(store[f"{last.name}/movie"]).to(device)
    return movie.frame(1, data.matrix).cpu()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("device", DEVICES, ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_what_it_gives_on_the_cpu(method, device, small_folder):
    fit = partial(fit_method, brief_steps(method, 3), small_folder)
    expected = fit(torch.device("cpu"))
    with using(device) as mode:
        watchers = [] if mode is None else [ReadsInSteps(mode)]
        found = fit(device, watchers)
    assert error(found, expected) < 0.05
    for watcher in watchers:
        assert not watcher.lines, f"the host waits for the device at {sorted(watcher.lines)}"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("device", DEVICES, ids=str)
@pytest.mark.parametrize("method", ["imoco", "mocolor"])
def test_large_images_stay_on_the_host(method, device, small_folder, monkeypatch):
    steps = brief_steps(method, 1, "stage.navigator.bins=2")
    expected, places = fit_method(steps, small_folder, torch.device("cpu")), set()
    watcher = pl.callbacks.LambdaCallback(
        on_train_end=lambda _, stage: places.add(getattr(stage, "iterates", expected).device.type)
    )
    monkeypatch.setattr("mocoexp.stages.common.proximal.MOST_DEVICE_BYTES", 0)
    with using(device):
        found = fit_method(steps, small_folder, device, [watcher])
    assert places == {"cpu"} and error(found, expected) < 0.05


@pytest.fixture(scope="module")
def small_folder(tmp_path_factory):
    from mocoexp.data.phantom.simulate import make_phantom
    from mocoexp.prepare.preparation import prepare

    scan = make_phantom(matrix=(20, 16), frames=6, frame_s=1.5, coils=2, breathing_mm=40)
    return prepare(scan, tmp_path_factory.mktemp("prepared")).folder
