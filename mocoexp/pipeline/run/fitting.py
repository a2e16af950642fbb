"""One stage under one Lightning Trainer."""

from __future__ import annotations

import gc
import json
import logging
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import psutil
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from mocoexp.data.writers.hdf5 import create_hdf5
from mocoexp.errors import DivergedError, InputError
from mocoexp.models.result import register_models
from mocoexp.models.storage import Storable, read_model, write_model
from mocoexp.pipeline.config.steps import PlannedStage
from mocoexp.pipeline.parallel.processes import Processes
from mocoexp.pipeline.run.checkpoints import AtomicCheckpoints, TimedCheckpoint, is_sound
from mocoexp.pipeline.run.process.tuning import memory_reused
from mocoexp.pipeline.run.round_trip import check_round_trip
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.stages.base import Stage
from mocoexp.tracking.journal import Journal
from mocoexp.tracking.progress import Forecast, Progress
from mocoexp.tracking.recorder import Recorder

MODELS = "models.h5"
FILES = "files"
WARNINGS = "warnings.json"
FORMAT_VERSION = 1
WORTH_FREEING_BYTES = 1.2e9
CPU = torch.device("cpu")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FitRequest:
    """All that a process needs to join a stage's fit. `inputs` gives each model's folder."""

    step: PlannedStage
    seed: int
    trainer_options: dict[str, Any]
    monitor: dict[str, Any]
    data_folder: Path
    inputs: dict[str, Path]
    checkpoint: Path
    run_folder: Path


def fit(
    request: FitRequest,
    data: Acquisition,
    processes: Processes,
    journal: Journal,
    forecast: Forecast,
    folder: Path,
) -> float:
    """Fit a stage, or resume it, and write its models and curves to `folder`.

    Returns the seconds that it took, those before an interruption included.
    """
    name, start = request.step.name, time.perf_counter()
    if request.checkpoint.exists() and not is_sound(request.checkpoint):
        log.warning("%s: the checkpoint is damaged, so the stage starts again", name)
        request.checkpoint.unlink()
    processes.send(request)
    stage = _attach(request, data)
    request.step.check_files()
    recorder = Recorder(name, journal, request.monitor["snapshot_s"])
    checkpoints = _train(stage, request, processes, [recorder, Progress(name, forecast)])
    if request.step.lists:
        # Training reads its scans as it goes, so its checkpoint may be spoilt too.
        try:
            request.step.check_files()
        except InputError:
            request.checkpoint.unlink(missing_ok=True)
            raise
    _write_outputs(stage, request.step, folder)
    seconds = checkpoints.earlier_s + time.perf_counter() - start
    recorder.close(stage, folder)
    return seconds


def follow(processes: Processes) -> None:
    """Share the fits that the first process asks for, and write nothing."""
    logging.getLogger("mocoexp").setLevel(logging.ERROR)
    data = None
    while (request := processes.receive()) is not None:
        data = data or Acquisition.open(request.data_folder)
        stage = _attach(request, data)
        if stage.shares_items:
            _train(stage, request, processes, [])
        del stage
        free_after_stage(data)


def free_after_stage(data: Acquisition) -> None:
    """Drop a finished stage, which is in a cycle with its Trainer, and the k-space that it used."""
    # Collecting takes longer than a small stage does.
    if psutil.Process().memory_info().rss > WORTH_FREEING_BYTES:
        data.release_all()
        gc.collect()


def read_output(folder: Path, name: str) -> Any:
    """A fresh copy of a model that the stage in `folder` gave."""
    register_models()
    with h5py.File(folder / MODELS, "r") as file:
        return read_model(file[name])


def _attach(request: FitRequest, data: Acquisition) -> Stage:
    # Each stage starts from the same state, whether those before it ran or were reused.
    torch.manual_seed(request.seed)
    stage = request.step.make_stage()
    inputs = {name: read_output(folder, name) for name, folder in request.inputs.items()}
    stage.attach(data, inputs, request.seed)
    return stage


def _train(
    stage: Stage, request: FitRequest, processes: Processes, observers: list[pl.Callback]
) -> TimedCheckpoint:
    checkpoints = TimedCheckpoint(request.checkpoint, request.monitor["checkpoint_s"])
    if stage.is_skipped:
        # Lightning would still ask it for batches and optimisers, which it has not made.
        return checkpoints
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options: dict[str, Any] = {
        "default_root_dir": request.run_folder,
        "inference_mode": False,
        # So that a stage may change its items and batches between epochs.
        "reload_dataloaders_every_n_epochs": 1,
        **quiet,
    }
    options |= processes.trainer_arguments(stage.shares_items, AtomicCheckpoints())
    stage.data.to(processes.device)
    with _lightning_kept_in_place() as signals, _refusals_explained(request):
        trainer = pl.Trainer(
            max_epochs=stage.epochs,
            callbacks=[signals, *request.step.make_callbacks(), *observers, checkpoints],
            **options | request.trainer_options,
        )
        resume_from = request.checkpoint if request.checkpoint.exists() else None
        with memory_reused():
            trainer.fit(stage, ckpt_path=resume_from, weights_only=True)
    stage.data.to(CPU)
    return checkpoints


def _write_outputs(stage: Stage, step: PlannedStage, folder: Path) -> None:
    outputs = stage.outputs()
    with create_hdf5(folder / MODELS) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name in step.gives:
            if not isinstance(model := outputs.get(name), Storable):
                raise InputError(
                    f"The stage {step.name} says that it gives {name}, but its outputs() "
                    "holds no model of that name."
                )
            if not all(map(_is_finite, model.state_dict().values())):
                raise DivergedError(
                    f"The {name} of the stage {step.name} is not finite. "
                    "Lower the stage's step or learning rate."
                )
            write_model(file.create_group(name), model)
    for name in step.gives:
        check_round_trip(outputs[name], partial(read_output, folder, name), type(stage))
    (folder / WARNINGS).write_text(json.dumps(stage.warnings()))
    for name, content in stage.files().items():
        (folder / FILES).mkdir(exist_ok=True)
        (folder / FILES / name).write_bytes(content)


def _is_finite(values: torch.Tensor) -> bool:
    """In parts, because the test makes temporaries larger than its input."""
    return all(part.isfinite().all() for part in values.reshape(-1).split(2**24))


class _OwnSignals(pl.Callback):
    """Puts back the handlers that Lightning replaces.

    It would end a terminated job with status 0, and defeat submitit's requeue on pre-emption.
    """

    def __init__(self) -> None:
        self.handlers = {kind: signal.getsignal(kind) for kind in (signal.SIGINT, signal.SIGTERM)}

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for kind, handler in self.handlers.items():
                if handler is not None:
                    signal.signal(kind, handler)


@contextmanager
def _refusals_explained(request: FitRequest) -> Iterator[None]:
    """Lightning judges some of its options only once it has the stage."""
    try:
        yield
    except MisconfigurationException as error:
        if not request.trainer_options:
            raise
        keys = ", ".join(f"trainer.{key}" for key in request.trainer_options)
        raise InputError(
            f"Lightning refuses the stage {request.step.name}. Check {keys}.\n{error}"
        ) from error


@contextmanager
def _lightning_kept_in_place() -> Iterator[pl.Callback]:
    """No banners or advice meant for neural networks, and Ctrl-C stays a KeyboardInterrupt."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    signals = _OwnSignals()
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            warnings.filterwarnings("ignore", message=".*(LeafSpec|configure_optimizers)")
            yield signals
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        signals.on_train_start()
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
