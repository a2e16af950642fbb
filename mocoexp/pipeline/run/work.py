"""The costly steps of one run, preparation and each stage's fit: done, or found in the cache."""

from __future__ import annotations

import json
import logging
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from mocoexp.data.atomic import atomic_path
from mocoexp.errors import InputError
from mocoexp.models.result import MAPS
from mocoexp.pipeline.cache.store import Cache, Entry
from mocoexp.pipeline.config.locations import default_cache_dir
from mocoexp.pipeline.config.settings import Settings, identity
from mocoexp.pipeline.config.steps import PlannedStage
from mocoexp.pipeline.parallel.processes import Processes
from mocoexp.pipeline.run.dataset import Dataset
from mocoexp.pipeline.run.fitting import (
    FILES,
    MODELS,
    WARNINGS,
    FitRequest,
    fit,
    free_after_stage,
    read_output,
)
from mocoexp.pipeline.run.folder import RunFolder
from mocoexp.pipeline.run.process.failures import describe
from mocoexp.pipeline.run.replaced_models import replacement_warnings
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.tracking.journal import Journal
from mocoexp.tracking.progress import Forecast

log = logging.getLogger(__name__)


class Work:
    """keys: the cache key of each step, to be set before any is done. entries: those done."""

    def __init__(
        self,
        settings: Settings,
        dataset: Dataset,
        folder: RunFolder,
        steps: Sequence[PlannedStage],
        processes: Processes,
    ) -> None:
        self.settings, self.dataset, self.folder = settings, dataset, folder
        self.steps, self.processes = steps, processes
        self.keys: dict[str, str] = {}
        self.entries: dict[str, Entry] = {}
        self.own_cache = Cache(folder.checkpoints / "steps")

    def prepared(self) -> Acquisition:
        entry = self._obtain("prepare", self._prepare)
        self.dataset.release()
        return Acquisition.open(entry.folder / "acquisition")

    def fit_stages(self, data: Acquisition, journal: Journal) -> None:
        def announce(seconds: float) -> None:
            journal.expected_s = seconds
            self.folder.update(expected_fit_seconds=round(seconds, 1))

        names = [step.name for step in self.steps]
        forecast = Forecast([x for x in names if not self.cache.has(x, self.keys[x])], announce)
        for step in self.steps:
            entry = self._obtain(step.name, partial(self._fit, step, data, journal, forecast))
            journal.add_stage(step.name, entry.folder, entry.reused)
            if journal.pictures and "movie" in step.gives and not any(entry.folder.glob("*.png")):
                # The run that fitted this stage had its pictures off.
                movie, epoch = read_output(entry.folder, "movie"), len(journal.histories[step.name])
                journal.add_snapshots(step.name, epoch, movie, data.geometry)
            for file in entry.folder.glob(f"{FILES}/*"):
                with atomic_path(self.folder.path / file.name) as temporary:
                    shutil.copyfile(file, temporary)
            self._checkpoint_of(step).unlink(missing_ok=True)
        self.processes.dismiss()

    @contextmanager
    def cache_in_use(self) -> Iterator[None]:
        self.cache = self._open_cache()
        with self.cache.holding(self.keys):
            yield

    def _open_cache(self) -> Cache:
        if (root := self.settings["cache_dir"]) is None:
            return self.own_cache
        with suppress(OSError):
            Path(root).mkdir(mode=0o700, parents=True, exist_ok=True)
        if Path(root).is_dir() and os.access(root, os.W_OK):
            return Cache(Path(root), self.settings.get("cache_limit_gb"))
        if Path(root) != Path(default_cache_dir()):
            raise InputError(f"Cannot write to cache_dir={root}. Choose another folder, or null.")
        log.warning("Cannot write to the cache %s, so nothing is reused. Set cache_dir.", root)
        return self.own_cache

    def _obtain(self, name: str, make: Callable[[Path], float]) -> Entry:
        entry = self.entries[name] = self.cache.obtain(name, self.keys[name], make)
        if entry.reused:
            log.info("%s: reused from %s, saving %.1f s", name, entry.folder, entry.seconds)
        else:
            log.info("%s: done in %.1f s", name, entry.seconds)
            self.folder.update(computed=[*self.folder.record["computed"], name])
        return entry

    def _prepare(self, folder: Path) -> float:
        log.info("prepare: reading the scan")
        return self.dataset.prepare_into(folder)

    def _fit(
        self,
        step: PlannedStage,
        data: Acquisition,
        journal: Journal,
        forecast: Forecast,
        folder: Path,
    ) -> float:
        request = FitRequest(
            step=step,
            seed=self.settings["seed"],
            trainer_options=identity(self.settings)["trainer"],
            monitor=self.settings["monitor"],
            data_folder=self.entries["prepare"].folder / "acquisition",
            inputs={model: self.entries[source].folder for model, source in step.sources.items()},
            checkpoint=self._checkpoint_of(step),
            run_folder=self.folder.path,
        )
        is_inherited = self.folder.release and request.checkpoint.exists()
        try:
            seconds = fit(request, data, self.processes, journal, forecast, folder)
        except Exception as error:
            if not is_inherited or describe(error).foreseen:
                raise
            request.checkpoint.rename(kept := request.checkpoint.with_suffix(".unused"))
            log.warning(
                "%s: the earlier version's checkpoint does not suit today's stage (%s), so the "
                "stage starts again. The checkpoint is kept as %s.",
                *(step.name, str(error).splitlines()[0] if str(error) else repr(error), kept),
            )
            if self.processes.count > 1:
                raise InputError("The processes have lost step. Give the command again.") from error
            seconds = fit(request, data, self.processes, journal, forecast, folder)
        free_after_stage(data)
        return seconds

    def _checkpoint_of(self, step: PlannedStage) -> Path:
        return self.folder.checkpoints / f"{step.name}-{self.keys[step.name][:12]}.ckpt"

    def keep_stages(self) -> None:
        """The coil maps, and each stage's final models and warnings, which the cache may lose."""
        self.folder.checkpoints.mkdir(exist_ok=True)
        warnings = []
        for step in self.steps:
            stored = self.entries[step.name].folder
            with suppress(FileNotFoundError):
                warnings += json.loads((stored / WARNINGS).read_text())
            _keep(stored / MODELS, self.folder.checkpoints / f"{step.name}.h5")
        _keep(self.entries["prepare"].folder / "acquisition/maps.npz", self.folder.path / MAPS)
        givers = [step.name for step in self.steps if "movie" in step.gives]
        warnings += replacement_warnings({n: self.entries[n].folder / MODELS for n in givers})
        self.folder.write_json(f"checkpoints/{WARNINGS}", warnings)

    def tidy(self) -> None:
        """Remove what resuming needed."""
        for stale in self.folder.checkpoints.glob("*.ckpt"):
            stale.unlink(missing_ok=True)
        shutil.rmtree(self.own_cache.root, ignore_errors=True)


def _keep(stored: Path, kept: Path) -> None:
    with suppress(OSError):
        kept.unlink(missing_ok=True)
        try:
            kept.hardlink_to(stored)
        except OSError:
            shutil.copyfile(stored, kept)
