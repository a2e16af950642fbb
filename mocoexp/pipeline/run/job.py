"""The course of one run: prepare, fit each stage or reuse it, score, and write the folder."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from functools import cached_property

from mocoexp.analysis.findings import check_settings
from mocoexp.analysis.store import Findings
from mocoexp.errors import InputError
from mocoexp.models.drawn_frames import DrawnFrames
from mocoexp.models.result import Result
from mocoexp.pipeline.cache.code_digest import code_digest
from mocoexp.pipeline.config.building import build
from mocoexp.pipeline.config.hashing import content_digest, digest
from mocoexp.pipeline.config.settings import Settings, flatten, named_files
from mocoexp.pipeline.memory.check import check_memory
from mocoexp.pipeline.parallel.processes import Processes
from mocoexp.pipeline.run import follower
from mocoexp.pipeline.run.dataset import Dataset, read_truth
from mocoexp.pipeline.run.export import FORMATS, check_formats, write_exports
from mocoexp.pipeline.run.fitting import (
    WARNINGS,
    follow,
    read_output,
)
from mocoexp.pipeline.run.folder import RunFolder
from mocoexp.pipeline.run.plan import keys_of, plan_steps
from mocoexp.pipeline.run.process.failures import BAD_INPUT, LOST_PROCESS, describe
from mocoexp.pipeline.run.process.logs import log_to_file
from mocoexp.pipeline.run.process.tuning import memory_reused
from mocoexp.pipeline.run.process.usage import Usage
from mocoexp.pipeline.run.review import gather_warnings
from mocoexp.pipeline.run.scoring import score
from mocoexp.pipeline.run.work import Work
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.sharing import DESCRIPTION
from mocoexp.tracking.base import RunInfo, Tracker
from mocoexp.tracking.journal import Journal

HEADLINE = ("psnr_db", "ssim", "motion_error_mm", "heldout_error", "seconds", "peak_memory_gb")
COSTS = ("seconds", "fit_seconds", "peak_memory_gb")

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
        self.processes = Processes(settings["trainer"], follower.__name__, self._report_loss)
        self.steps = plan_steps(settings)
        self.tracker = build(settings["tracker"], "tracker")
        if not isinstance(self.tracker, Tracker):
            raise InputError("tracker._target_ must be a subclass of mocoexp.Tracker.")
        self.work = Work(settings, dataset, folder, self.steps, self.processes)
        self.drawn = DrawnFrames(folder.path)

    def run(self) -> dict[str, float]:
        with self.processes:
            if self.processes.rank > 0:
                follow(self.processes)
                return {}
            with self.folder.locked():
                self.folder.admit(self.settings, self.overrides, self.dataset.matches)
                with log_to_file(self.folder.path / "run.log"), closing(self.drawn):
                    return self._lead()

    def _lead(self) -> dict[str, float]:
        folder, formats = self.folder, check_formats(self.settings["export"])
        path, self.work.keys, self.scoring = folder.path, self._keys(), self._scoring_key()
        if not folder.is_finished(self.work.keys):
            self._begin()
            metrics = self._tracked(self._reconstruct)
            # An export of the result that has just been replaced would be stale.
            stale = [name for name, file in FORMATS.items() if (path / file).exists()]
            # A folder of that name without our description is the user's own scan.
            is_ours = (path / FORMATS["kspace"] / DESCRIPTION).exists()
            formats += [name for name in stale if name != "kspace" or is_ours]
        elif folder.record.get("scoring", self.scoring) != self.scoring:
            log.info("The run in %s is already finished, and is scored by the present code", path)
            metrics = self._tracked(self._score_again)
        elif damaged := folder.damaged_scores():
            log.warning("%s is damaged or missing, so the result is scored again.", damaged)
            metrics = self._tracked(self._score_again)
        else:
            log.info("The run in %s is already finished, and is reused", path)
            metrics = self._tracked(self._replay)
        try:
            if formats:
                self._export(formats)
        finally:
            self.work.tidy()
        shown = (f"{name} {metrics[name]:.4g}" for name in HEADLINE if name in metrics)
        log.info("Finished: %s\nResults are in %s", ", ".join(shown), path)
        # Last, and again, so that they are not lost among the lines of a long fit.
        for warning in self.folder.record.get("warnings", []):
            log.warning("%s", warning)
        return metrics

    def _export(self, formats: list[str]) -> None:
        path = self.folder.path
        with self.work.cache_in_use() if "kspace" in formats else nullcontext():
            data = self.work.prepared() if "kspace" in formats else None
            for written in write_exports(self._result, formats, path, path, data):
                log.info("Exported %s", written)

    def _keys(self) -> dict[str, str]:
        """The cache key of each step."""
        if self.folder.release and "keys" in self.folder.record:
            log.info(
                "The run in %s was begun by mocoexp %s. It keeps its own config.yaml and all "
                "that it has computed. For today's defaults and code, choose another folder.",
                *(self.folder.path, self.folder.release),
            )
            return self.folder.record["keys"]
        prepared = self.dataset.prepared_key()
        return {"prepare": prepared} | keys_of(self.steps, prepared, self.processes.count)

    def _scoring_key(self) -> str:
        """A digest of the code and files that turn a result into its metrics and warnings."""
        code = code_digest([score.__module__, gather_warnings.__module__])
        files = content_digest(named_files(self.settings["analysis"]).values())
        return digest(code, files)

    def _begin(self) -> None:
        folder, record = self.folder, self.folder.record
        held_out = self.dataset.as_source() if self.settings["dataset"].get("holdout") else None
        for lists in {step.lists.names: step.lists for step in self.steps if step.lists}.values():
            lists.refuse_leaks(held_out)
        if record.get("keys") not in (None, self.work.keys) and not record.get("bad_input"):
            log.info("Code, files or devices changed; the stages that they touch run again")
        facts = {"input_hash": self.dataset.input_hash, "data_key": self.dataset.data_key}
        folder.begin(self.settings, self.overrides, sweep=self.sweep, keys=self.work.keys, **facts)
        stages = ", ".join(step.name for step in self.steps)
        log.info("%s (%s) in %s", self.settings["method"]["name"], stages, folder.path)

    def _tracked(self, task: Callable[[Journal], dict[str, float]]) -> dict[str, float]:
        """Do the task that gives the metrics, with the tracker open."""
        folder, settings = self.folder, self.settings
        journal = Journal(folder.path, self.tracker, settings["monitor"]["pictures"])
        succeeded = False
        try:
            run = RunInfo(folder.path, folder.record["id"], self.sweep, settings, flatten(settings))
            journal.start(run)
            metrics = task(journal)
            journal.warnings(folder.record.get("warnings", []))
            journal.metrics(metrics)
            succeeded = True
        except BaseException as error:
            failure = describe(error)
            log.debug("Failed: %s", failure.message, exc_info=not failure.foreseen)
            # A finished result stays finished, even if it could not be scored again.
            if folder.record["status"] != "finished":
                folder.fail(failure.message, bad_input=failure.status == BAD_INPUT)
            raise
        finally:
            journal.finish(succeeded)
        return metrics

    def _replay(self, journal: Journal) -> dict[str, float]:
        path = self.folder.path
        if type(self.tracker) is not Tracker:
            journal.calibration(self.folder.record.get("calibration", {}))
            journal.replay()
            if (path / "analysis.h5").exists():
                journal.add_findings(Findings.open(path / "analysis.h5"))
        return self.folder.read_metrics()

    def _score_again(self, journal: Journal) -> dict[str, float]:
        """No stage is fitted again, even if the cache has lost it."""
        earlier = self.folder.read_metrics()
        if not (self.folder.checkpoints / WARNINGS).exists():
            self.folder.write_json(f"checkpoints/{WARNINGS}", self.folder.record["warnings"])
        with self.work.cache_in_use():
            data = self._open_data(journal)
            journal.replay()
            costs = {name: earlier[name] for name in COSTS if name in earlier}
            metrics = self._conclude(data, journal, lambda: costs)
        return metrics

    def _reconstruct(self, journal: Journal) -> dict[str, float]:
        def costs() -> dict[str, float]:
            fit_seconds = sum(entry.seconds for entry in self.work.entries.values())
            values = self.usage.seconds, fit_seconds, self.usage.peak_memory_gb
            return dict(zip(COSTS, values, strict=True))

        with self.work.cache_in_use():
            data = self._open_data(journal)
            for warning in data.warnings:
                log.warning("%s", warning)
            self.folder.update(warnings=list(data.warnings))
            self._check_data(data)
            self.work.fit_stages(data, journal)
            last = next(step for step in reversed(self.steps) if "movie" in step.gives)
            path = self.folder.path / "result.h5"
            Result(read_output(self.work.entries[last.name].folder, "movie"), data.geometry).save(
                path
            )
            journal.add_result(self._result)
            self.work.keep_stages()
            return self._conclude(data, journal, costs)

    @cached_property
    def _result(self) -> Result:
        """result.h5, read once it is written. A large one must not be held twice."""
        result = Result.open(self.folder.path / "result.h5")
        result.drawn = self.drawn
        return result

    def _open_data(self, journal: Journal) -> Acquisition:
        data = self.work.prepared()
        for note in data.notes:
            log.info("prepare: %s", note)
        self.folder.update(calibration=data.calibration, notes=list(data.notes))
        journal.calibration(data.calibration)
        matrix = " x ".join(map(str, data.geometry.matrix))
        log.info("prepare: matrix %s, %d frames, %d coils", matrix, data.n_frames, data.n_coils)
        return data

    def _conclude(
        self, data: Acquisition, journal: Journal, costs: Callable[[], dict[str, float]]
    ) -> dict[str, float]:
        """Score result.h5, and record the run as finished."""
        folder, result = self.folder, self._result
        # Scoring passes through the frames once, so only an export would want them again.
        self.drawn.is_growing &= bool(self.settings["export"])
        truth, device = read_truth(self.work.entries["prepare"].folder), self.processes.device
        with memory_reused():
            metrics, findings = score(result, data, truth, self.settings, folder.path, device)
        journal.add_findings(findings)
        method = self.settings["method"].get("name", "")
        warnings = gather_warnings(result, data, folder.checkpoints, findings, method)
        folder.write_json("metrics.json", metrics := metrics | costs())
        folder.finish(warnings=warnings, scoring=self.scoring)
        return metrics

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

    def _report_loss(self) -> None:
        log.error("%s", LOST_PROCESS)
        self.folder.fail(LOST_PROCESS)
