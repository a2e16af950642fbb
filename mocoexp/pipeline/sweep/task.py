"""One job of a sweep, as a launcher calls it, with its part of the machine."""

from __future__ import annotations

import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import psutil
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from mocoexp.errors import InputError
from mocoexp.pipeline.config.composing import (
    resolve,
)
from mocoexp.pipeline.parallel.threads import thread_environment
from mocoexp.pipeline.run.process.failures import JobError
from mocoexp.pipeline.run.process.logs import log_to_console
from mocoexp.pipeline.sweep.isolation import Outcome, Request, worker

RunJob = Callable[[Request, dict[str, str], int], Outcome]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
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
