"""Many jobs through one of Hydra's launchers. A failed job is recorded, and the others go on."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from shutil import which
from typing import Any

import filelock
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.types import HydraContext, RunMode
from omegaconf import OmegaConf

from mocoexp.data.atomic import atomic_path
from mocoexp.errors import InputError
from mocoexp.pipeline.config.cohort_path import cohort_of
from mocoexp.pipeline.config.composing import (
    Composer,
    as_hydra_config,
    command_digest,
    is_for_the_sweep,
    parse,
    plain_errors,
    typed_overrides,
)
from mocoexp.pipeline.config.hashing import digest
from mocoexp.pipeline.config.hydra_internals import Callbacks, error_of
from mocoexp.pipeline.config.settings import deciding
from mocoexp.pipeline.parallel.threads import n_threads
from mocoexp.pipeline.run.process.failures import BAD_INPUT, describe
from mocoexp.pipeline.run.process.logs import log_as_hydra_says, log_to_console
from mocoexp.pipeline.sweep.cohort import for_each_scan
from mocoexp.pipeline.sweep.cohort_file import Row, write_rows
from mocoexp.pipeline.sweep.combinations import KeyFilter, expand
from mocoexp.pipeline.sweep.isolation import Outcome, worker
from mocoexp.pipeline.sweep.task import RunJob, Task

FORMAT_VERSION = 1
SHOWN = ("heldout_error", "psnr_db", "seconds")

log = logging.getLogger(__name__)


class Sweep:
    """The jobs that a command line describes, each in a numbered folder under `folder`.

    run_job: takes the place of `Worker.run` under Hydra's basic launcher.
    """

    def __init__(
        self, composer: Composer, overrides: Sequence[str], run_job: RunJob | None = None
    ) -> None:
        self.composer, self.run_job, self.n_launched = composer, run_job, 0
        parsed = dict(zip(overrides, parse(overrides), strict=True))
        if swept := [
            x for x, item in parsed.items() if is_for_the_sweep(item) and item.is_sweep_override()
        ]:
            raise InputError(f"{swept[0]}: the keys of hydra and search cannot be swept.")
        self.config = composer.compose_what_fits(overrides)
        hydra = self.config.hydra
        hydra.overrides.task = [x for x, item in parsed.items() if not item.is_hydra_override()]
        self.keys = KeyFilter(composer, [x for x in overrides if parsed[x].is_hydra_override()])
        with plain_errors(), as_hydra_config(self.config):
            params = hydra.sweeper.get("params") or {}
            given = [line for line, item in parsed.items() if not is_for_the_sweep(item)]
            self.overrides = [*(f"{key}={value}" for key, value in params.items()), *given]
            # Each job reads hydra.sweep.dir for itself. It would take its own overrides for the
            # command's, and Hydra would make a folder called ~.
            raw = str(self._raw_sweep["dir"])
            shared = raw.replace("${command_digest:}", command_digest(_root_=self.config))
            hydra.sweep.dir = shared = os.path.expanduser(shared)  # noqa: PTH111
            if shared != raw:
                hydra.overrides.hydra.append("hydra.sweep.dir='" + shared.replace("'", r"\'") + "'")
            self.folder = Path(hydra.sweep.dir).absolute()
        self.outcomes: dict[int, tuple[list[str], Outcome]] = {}
        self._rows: list[Row] = []

    def grid(self, listed: Sequence[str | Sequence[str]] = ()) -> list[list[str]]:
        """The jobs of every combination of values, for each entry of `listed` and each scan."""
        jobs = expand(self.overrides, listed, self.composer)
        jobs, self._rows = for_each_scan(jobs, self.composer, cohort_of(self.config))
        return self.keys.apply(jobs)

    @contextmanager
    def started(self) -> Iterator[None]:
        """Jobs may be launched within it. Hydra's callbacks see its start and its end."""
        log_to_console()
        self.config.hydra.mode = RunMode.MULTIRUN
        self.config.hydra.overrides.hydra.append("hydra.mode=MULTIRUN")
        with plain_errors():
            callbacks = Callbacks(self.config)
        self._context = HydraContext(self.composer.loader, callbacks)
        callbacks.on_multirun_start(config=self.config, config_name=self.composer.config_name)
        try:
            with as_hydra_config(self.config):
                yield
        finally:
            worker.close()
        callbacks.on_multirun_end(config=self.config, config_name=self.composer.config_name)

    def hand_over(self) -> None:
        """Let another of Hydra's sweepers choose the jobs. It gets each one's metric."""
        metric = self.config.search.get("metric", "heldout_error")
        with log_as_hydra_says(self.config.hydra), plain_errors():
            Plugins.instance().instantiate_sweeper(
                hydra_context=self._context,
                task_function=self._task(self.n_at_once, metric),
                config=self.config,
            ).sweep([x for x in typed_overrides(self.config) if "search." not in x[:9]])

    @property
    def _raw_sweep(self) -> Any:
        """`hydra.sweep`, with its interpolations unresolved."""
        return OmegaConf.to_container(self.config.hydra.sweep)

    def _task(self, n_slots: int | None, metric: str | None = None) -> Task:
        owner = os.getpid() if self.n_at_once else None
        is_basic = self.config.hydra.launcher._target_.endswith(".BasicLauncher")
        run_job = self.run_job if is_basic else None
        return Task(self.folder, n_slots, n_threads(), owner, metric, run_job)

    @property
    def n_at_once(self) -> int | None:
        """How many jobs share this machine; None when a queue places them."""
        launcher = self.config.hydra.launcher
        if "submitit" in launcher._target_:
            return None
        n_jobs = launcher.get("n_jobs", 1)
        return n_jobs if n_jobs > 0 else max(1, n_threads() + 1 + n_jobs)

    def launch(self, jobs: list[list[str]]) -> list[Outcome]:
        """Run jobs, given by their overrides, and wait for them."""
        numbers = self._number(jobs)
        self.n_launched += len(jobs)
        n_slots = self.n_at_once and min(self.n_at_once, len(jobs))
        if self.config.hydra.launcher._target_.endswith(".LocalLauncher"):
            n_slots = len(jobs)
        if "n_jobs" in self.config.hydra.launcher:
            self.config.hydra.launcher.n_jobs = n_slots
        if self.config.hydra.launcher._target_.endswith(".SlurmLauncher") and not which("srun"):
            raise InputError("This machine has no Slurm. Use hydra/launcher=joblib, or none.")
        with plain_errors():
            task = self._task(n_slots)
            launcher = Plugins.instance().instantiate_launcher(self._context, task, self.config)
        numbered = self._raw_sweep["subdir"] == "${hydra.job.num}"
        lines = [
            [*job, *([f"hydra.sweep.subdir={number}"] if numbered else [])]
            for job, number in zip(jobs, numbers, strict=True)
        ]
        log.info("Launching %d job%s in %s", len(jobs), "s" * (len(jobs) > 1), self.folder)
        with log_as_hydra_says(self.config.hydra), plain_errors():
            returns = launcher.launch(lines, initial_job_idx=len(self.outcomes))
        outcomes = [_outcome_of(item) for item in returns]
        self.outcomes |= dict(zip(numbers, zip(jobs, outcomes, strict=True), strict=True))
        return outcomes

    def _number(self, jobs: list[list[str]]) -> list[int]:
        """A job keeps its number, and so its folder, when the sweep is extended or reordered."""
        path = self.folder / "sweep.json"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"hydra.sweep.dir={self.folder} cannot be a folder.") from None
        with filelock.FileLock(self.folder / ".lock"):
            try:
                ledger = json.loads(path.read_text())["jobs"] if path.exists() else []
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{path} is damaged. Choose another hydra.sweep.dir.") from None
            known = {_signature(job): number for number, job in enumerate(ledger)}
            for job in jobs:
                if _signature(job) not in known:
                    known[_signature(job)] = len(ledger)
                    ledger.append(job)
            with atomic_path(path) as temporary:
                content = {"format_version": FORMAT_VERSION, "jobs": ledger}
                temporary.write_text(json.dumps(content, indent=1))
            if self._rows:
                write_rows(self.folder, self._rows)
            OmegaConf.save(self.config, self.folder / "multirun.yaml")
        return [known[_signature(job)] for job in jobs]

    def summarise(self) -> int:
        """Log each job's outcome. Returns the exit status: 1 if a job failed, and else 0."""
        if not self.outcomes:
            return 0
        jobs = [set(job) for job, _ in self.outcomes.values()]
        common = set.intersection(*jobs) if len(jobs) > 1 else set()
        failures = [outcome.failure for _, outcome in self.outcomes.values() if outcome.failure]
        log.info("\n%d of %d jobs finished", len(jobs) - len(failures), len(jobs))
        for number, (job, outcome) in self.outcomes.items():
            scores = [f"{n} {outcome.metrics[n]:.4g}" for n in SHOWN if n in outcome.metrics]
            end = f"FAILED: {outcome.failure.message}" if outcome.failure else ", ".join(scores)
            log.info("%3d  %s: %s", number, " ".join(x for x in job if x not in common), end)
        log.info("Compare them with: mocoexp report %s", self.folder)
        if failures and [failure.status for failure in failures] == [BAD_INPUT] * len(jobs):
            raise InputError(failures[0].message)
        return 1 if failures else 0


def _outcome_of(job: JobReturn) -> Outcome:
    """A launcher may fail a job itself, as submitit does at the time limit."""
    return Outcome(failure=describe(e)) if (e := error_of(job)) else Outcome(job.return_value)


def _signature(job: Sequence[str]) -> str:
    return digest({item.get_key_element(): item.value() for item in parse(deciding(job))})
