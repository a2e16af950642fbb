"""Many jobs through one of Hydra's launchers. A failed job is recorded, and the others go on."""

from __future__ import annotations

import json
import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from shutil import which
from typing import Any

import filelock
import psutil
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from mocoexp.data.atomic import atomic_path
from mocoexp.errors import InputError
from mocoexp.pipeline.config.composing import (
    Composer,
    as_hydra_config,
    command_digest,
    is_for_the_sweep,
    parse,
    plain_errors,
    resolve,
    typed_overrides,
)
from mocoexp.pipeline.config.hashing import digest
from mocoexp.pipeline.config.hydra_internals import Callbacks, error_of
from mocoexp.pipeline.config.settings import deciding
from mocoexp.pipeline.parallel.threads import n_threads, thread_environment
from mocoexp.pipeline.run.process.failures import BAD_INPUT, JobError, describe
from mocoexp.pipeline.run.process.logs import log_as_hydra_says, log_to_console
from mocoexp.pipeline.sweep.combinations import KeyFilter, expand
from mocoexp.pipeline.sweep.isolation import Outcome, Request, worker

FORMAT_VERSION = 1
SHOWN = ("heldout_error", "psnr_db", "seconds")
RunJob = Callable[[Request, dict[str, str], int], Outcome]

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

    def run(self) -> int:
        """Run what is missing. Returns the exit status: 0, or 1 if a job failed, or 2 if all did
        from bad input."""
        log_to_console()
        self.config.hydra.mode = RunMode.MULTIRUN
        self.config.hydra.overrides.hydra.append("hydra.mode=MULTIRUN")
        with plain_errors():
            callbacks = Callbacks(self.config)
        self._context = HydraContext(self.composer.loader, callbacks)
        callbacks.on_multirun_start(config=self.config, config_name=self.composer.config_name)
        try:
            with as_hydra_config(self.config):
                self._sweep()
        finally:
            worker.close()
        callbacks.on_multirun_end(config=self.config, config_name=self.composer.config_name)
        return self._summarise() if self.outcomes else 0

    def _sweep(self) -> None:
        kind = self.config.search.kind
        if not self.config.hydra.sweeper._target_.endswith(".BasicSweeper"):
            # Another of Hydra's sweepers chooses the jobs, and gets each one's metric.
            if kind != "grid":
                raise InputError(f"Choose hydra/sweeper or search={kind}, not both.")
            metric = self.config.search.get("metric", "heldout_error")
            with log_as_hydra_says(self.config.hydra), plain_errors():
                Plugins.instance().instantiate_sweeper(
                    hydra_context=self._context,
                    task_function=self._task(self.n_at_once, metric),
                    config=self.config,
                ).sweep([x for x in typed_overrides(self.config) if "search." not in x[:9]])
        elif kind in ("grid", "fair"):
            from mocoexp.pipeline.sweep.fair import fair_jobs

            jobs = fair_jobs(self) if kind == "fair" else self._grid_jobs()
            # Slurm limits the length of a job array.
            size = self.config.hydra.sweeper.max_batch_size or -1
            size = size if size > 0 else len(jobs)
            for start in range(0, len(jobs), size):
                self.launch(jobs[start : start + size])
        elif kind == "optuna":
            from mocoexp.pipeline.sweep.search import search

            search(self)
        else:
            raise InputError(f"search.kind must be grid, optuna or fair, not {kind!r}.")

    def _grid_jobs(self) -> list[list[str]]:
        listed = OmegaConf.to_container(self.config.search)["combinations"]  # type: ignore
        if not isinstance(listed, list):
            raise InputError("search.combinations must be a list of strings of overrides.")
        return self.keys.apply(expand(self.overrides, listed, self.composer))

    @property
    def _raw_sweep(self) -> Any:
        """`hydra.sweep`, with its interpolations unresolved."""
        return OmegaConf.to_container(self.config.hydra.sweep)

    def _task(self, n_slots: int | None, metric: str | None = None) -> _Task:
        owner = os.getpid() if self.n_at_once else None
        is_basic = self.config.hydra.launcher._target_.endswith(".BasicLauncher")
        run_job = self.run_job if is_basic else None
        return _Task(self.folder, n_slots, n_threads(), owner, metric, run_job)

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
            OmegaConf.save(self.config, self.folder / "multirun.yaml")
        return [known[_signature(job)] for job in jobs]

    def _summarise(self) -> int:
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


@dataclass(frozen=True)
class _Task:
    """What the launcher calls for each job, perhaps on another machine.

    n_slots: how many jobs share `n_threads` and the GPUs; None when a queue allots them.
    owner: the sweep's process, when it is on the same machine.
    metric: the one metric to return; None for all.
    """

    sweep: Path
    n_slots: int | None
    n_threads: int
    owner: int | None
    metric: str | None
    run_job: RunJob | None = None

    def __call__(self, config: DictConfig) -> dict[str, float] | float:
        """A job that fails raises, so that Hydra and its callbacks see it as failed."""
        if self.owner is not None and not psutil.pid_exists(self.owner):
            os._exit(1)
        log_to_console()
        hydra = HydraConfig.get()
        plain: Any = OmegaConf.to_container(hydra)  # type: ignore[arg-type]
        plain["job_logging"] = OmegaConf.to_container(hydra.job_logging, resolve=True)
        folder, overrides = Path(hydra.runtime.output_dir), plain["overrides"]["task"]
        prefix, cwd = f"[{folder.name}] ", Path.cwd()
        log.info("%s%s", prefix, " ".join(overrides))
        # With hydra.job.chdir, paths still count from where the command was typed.
        with chdir(hydra.runtime.cwd):
            settings = resolve(config)
        request = Request(settings, folder, overrides, self.sweep.name, prefix, plain, cwd)
        # Hydra sets these in this process only, and the child may be an earlier job's.
        variables = {name: os.environ[name] for name in hydra.job.env_set}
        with self._share_of_machine(request) as share:
            try:
                run_job = self.run_job or worker.run
                outcome = run_job(request, variables | share, self.owner or os.getpid())
            except subprocess.CalledProcessError:
                # From submitit's signal handler, when Slurm has requeued the job before it could.
                # Any result written now would be taken for that of the requeued job.
                sys.exit(1)
        if outcome.failure:
            log.info("%sFailed: %s", prefix, outcome.failure.message)
            raise JobError(outcome.failure)
        if self.metric is not None and self.metric not in outcome.metrics:
            raise InputError(
                f"The sweeper gets {self.metric}, but the run gives {', '.join(outcome.metrics)}. "
                "Add dataset.holdout=0.1, or name another with +search.metric=."
            )
        return outcome.metrics if self.metric is None else outcome.metrics[self.metric]

    @contextmanager
    def _share_of_machine(self, request: Request) -> Iterator[dict[str, str]]:
        if self.n_slots is None or self.n_slots == 1:
            yield {}
            return
        environment = thread_environment(max(1, self.n_threads // self.n_slots))
        trainer = request.settings["trainer"]
        with ExitStack() as held:
            if trainer.get("accelerator") != "cpu" and (gpus := visible_gpus()):
                slot = self._take_slot(self.n_slots, held)
                mine = gpus_of_slot(gpus, slot, trainer.get("devices", 1))
                environment["CUDA_VISIBLE_DEVICES"] = ",".join(mine)
            yield environment

    def _take_slot(self, n_slots: int, held: ExitStack) -> int:
        for slot in range(n_slots):
            with suppress(filelock.Timeout):
                held.enter_context(filelock.FileLock(self.sweep / f".slot{slot}", timeout=0))
                return slot
        return 0


def visible_gpus() -> list[str]:
    if (named := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in named.split(",") if name]
    import torch

    return [str(index) for index in range(torch.cuda.device_count())]


def gpus_of_slot(gpus: list[str], slot: int, n_each: int) -> list[str]:
    """Slots take the GPUs in turn, and share them once all are taken."""
    return list(dict.fromkeys(gpus[(slot * n_each + index) % len(gpus)] for index in range(n_each)))


def _outcome_of(job: JobReturn) -> Outcome:
    """A launcher may fail a job itself, as submitit does at the time limit."""
    return Outcome(failure=describe(e)) if (e := error_of(job)) else Outcome(job.return_value)


def _signature(job: Sequence[str]) -> str:
    return digest({item.get_key_element(): item.value() for item in parse(deciding(job))})
