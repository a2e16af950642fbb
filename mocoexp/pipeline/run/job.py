"""The course of one run: prepare, fit each stage or reuse it, score, and write the folder."""

from __future__ import annotations

import json
import logging
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from mocoexp.analysis.findings import check_settings
from mocoexp.constraints import check_arguments
from mocoexp.data.atomic import atomic_path
from mocoexp.errors import InputError
from mocoexp.models.result import Result
from mocoexp.pipeline.cache.store import Cache, Entry
from mocoexp.pipeline.config.building import build
from mocoexp.pipeline.config.locations import default_cache_dir
from mocoexp.pipeline.config.settings import Settings, flatten, identity
from mocoexp.pipeline.config.steps import PlannedStage
from mocoexp.pipeline.memory.check import check_memory
from mocoexp.pipeline.parallel.processes import Processes
from mocoexp.pipeline.run.dataset import Dataset, read_truth
from mocoexp.pipeline.run.export import FORMATS, check_formats, export
from mocoexp.pipeline.run.failures import BAD_INPUT, describe
from mocoexp.pipeline.run.fitting import (
    FILES,
    MODELS,
    FitRequest,
    fit,
    follow,
    free_after_stage,
    read_output,
)
from mocoexp.pipeline.run.folder import RunFolder
from mocoexp.pipeline.run.logs import log_to_file
from mocoexp.pipeline.run.plan import keys_of, plan_steps
from mocoexp.pipeline.run.review import gather_warnings
from mocoexp.pipeline.run.scoring import score
from mocoexp.pipeline.run.usage import Usage
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.tracking.base import RunInfo, Tracker
from mocoexp.tracking.journal import Journal

HEADLINE = ("psnr_db", "ssim", "motion_error_mm", "heldout_error", "seconds", "peak_memory_gb")

log = logging.getLogger(__name__)


class Job:
    """One attempt at a run. Constructing it checks every stage; `run` does the work."""

    def __init__(
        self,
        settings: Settings,
        dataset: Dataset,
        folder: RunFolder,
        usage: Usage,
        overrides: Sequence[str],
        sweep: str | None,
    ) -> None:
        self.settings = settings
        self.dataset = dataset
        self.folder = folder
        self.usage = usage
        self.overrides = overrides
        self.sweep = sweep
        self.processes = Processes(settings["trainer"])
        self.steps = plan_steps(settings)
        check_arguments(check_settings, settings["analysis"], "analysis")
        self.tracker = build(settings["tracker"], "tracker")
        if not isinstance(self.tracker, Tracker):
            raise InputError("tracker._target_ must be a subclass of mocoexp.Tracker.")
        prepared_key = dataset.prepared_key()
        self.keys = {"prepare": prepared_key}
        self.keys |= keys_of(self.steps, prepared_key, self.processes.count)
        self.entries: dict[str, Entry] = {}
        self.own_cache = Cache(folder.checkpoints / "steps")

    def run(self) -> dict[str, float]:
        with self.processes:
            if self.processes.rank > 0:
                follow(self.processes)
                return {}
            with self.folder.locked():
                self.folder.refuse_other_run(self.settings, self.dataset.input_hash)
                with log_to_file(self.folder.path / "run.log"):
                    return self._lead()

    def _lead(self) -> dict[str, float]:
        path, formats = self.folder.path, check_formats(self.settings["export"])
        if self.folder.is_finished(self.keys):
            log.info("The run in %s is already finished, and is reused", path)
            metrics = json.loads((path / "metrics.json").read_text())
        else:
            metrics = self._attempt()
            # An export of the result that has just been replaced would be stale.
            formats += [name for name, file in FORMATS.items() if (path / file).exists()]
        for written in export(path, formats):
            log.info("Exported %s", written)
        shown = (f"{name} {metrics[name]:.4g}" for name in HEADLINE if name in metrics)
        log.info("Finished: %s\nResults are in %s", ", ".join(shown), path)
        # Last, and again, so that they are not lost among the lines of a long fit.
        for warning in self.folder.record.get("warnings", []):
            log.warning("%s", warning)
        return metrics

    def _attempt(self) -> dict[str, float]:
        folder, settings = self.folder, self.settings
        if folder.record.get("keys") not in (None, self.keys) and not folder.record.get(
            "bad_input"
        ):
            log.info("Code, files or devices changed; the stages that they touch run again")
        facts = {"input_hash": self.dataset.input_hash, "data_key": self.dataset.data_key}
        folder.begin(settings, self.overrides, sweep=self.sweep, keys=self.keys, **facts)
        stages = ", ".join(step.name for step in self.steps)
        log.info("%s (%s) in %s", settings["method"]["name"], stages, folder.path)
        journal = Journal(folder.path, self.tracker, settings["monitor"]["pictures"])
        succeeded = False
        try:
            run = RunInfo(folder.path, folder.record["id"], self.sweep, settings, flatten(settings))
            journal.start(run)
            metrics = self._reconstruct(journal)
            folder.write_json("metrics.json", metrics)
            journal.metrics(metrics)
            folder.update(status="finished")
            succeeded = True
        except BaseException as error:
            failure = describe(error)
            log.debug("Failed: %s", failure.message, exc_info=not failure.foreseen)
            folder.fail(failure.message, bad_input=failure.status == BAD_INPUT)
            raise
        finally:
            journal.finish(succeeded)
        self._tidy()
        return metrics

    def _reconstruct(self, journal: Journal) -> dict[str, float]:
        self.cache = self._open_cache()
        prepared = self._obtain("prepare", self._prepare).folder
        data = Acquisition.open(prepared / "acquisition")
        for note in data.notes:
            log.info("prepare: %s", note)
        for warning in data.warnings:
            log.warning("%s", warning)
        self.folder.update(warnings=list(data.warnings), calibration=data.calibration)
        journal.calibration(data.calibration)
        matrix = " x ".join(map(str, data.geometry.matrix))
        log.info("prepare: matrix %s, %d frames, %d coils", matrix, data.n_frames, data.n_coils)
        self._check_data(data)
        for step in self.steps:
            entry = self._obtain(step.name, partial(self._fit, step, data, journal))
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

        last = next(step for step in reversed(self.steps) if "movie" in step.gives)
        Result(read_output(self.entries[last.name].folder, "movie"), data.geometry).save(
            self.folder.path / "result.h5"
        )
        result = Result.open(self.folder.path / "result.h5")
        truth, device = read_truth(prepared), self.processes.device
        metrics, findings = score(result, data, truth, self.settings, self.folder.path, device)
        journal.add_result(result, findings)
        warnings = gather_warnings(result, data, (self.entries[s.name].folder for s in self.steps))
        self.folder.update(warnings=warnings)
        journal.warnings(warnings)
        return metrics | {
            "seconds": self.usage.seconds,
            "fit_seconds": sum(entry.seconds for entry in self.entries.values()),
            "peak_memory_gb": self.usage.peak_memory_gb,
        }

    def _open_cache(self) -> Cache:
        if (root := self.settings["cache_dir"]) is None:
            return self.own_cache
        with suppress(OSError):
            Path(root).mkdir(mode=0o700, parents=True, exist_ok=True)
        if Path(root).is_dir() and os.access(root, os.W_OK):
            return Cache(Path(root))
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

    def _check_data(self, data: Acquisition) -> None:
        check_settings(data.geometry, **self.settings["analysis"])
        ordered = [step.name for step in self.steps if step.needs_time_order]
        if data.states is not None and ordered:
            raise InputError(
                f"The stage {ordered[0]} needs readouts in time order, and this scan was saved in "
                "bins. Use a binned method, such as method=xd_grasp, or the unbinned raw data."
            )
        limit_gb = self.settings.get("memory_limit_gb")
        check_memory(self.steps, data, self.processes.device, self.processes.n_local, limit_gb)

    def _fit(self, step: PlannedStage, data: Acquisition, journal: Journal, folder: Path) -> float:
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
        seconds = fit(request, data, self.processes, journal, folder)
        free_after_stage(data)
        return seconds

    def _checkpoint_of(self, step: PlannedStage) -> Path:
        return self.folder.checkpoints / f"{step.name}-{self.keys[step.name][:12]}.ckpt"

    def _tidy(self) -> None:
        """Leave each stage's final models in place of what resuming needed."""
        with suppress(OSError):
            self.folder.checkpoints.mkdir(exist_ok=True)
            for stale in self.folder.checkpoints.glob("*.ckpt"):
                stale.unlink()
            for step in self.steps:
                models = self.entries[step.name].folder / MODELS
                kept = self.folder.checkpoints / f"{step.name}.h5"
                kept.unlink(missing_ok=True)
                try:
                    kept.hardlink_to(models)
                except OSError:
                    shutil.copyfile(models, kept)
        shutil.rmtree(self.own_cache.root, ignore_errors=True)
