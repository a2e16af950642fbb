"""A sweep's jobs run in a child process, so that the sweep outlives one that the kernel kills.

The child stays for the next job, which spares it the imports.
"""

from __future__ import annotations

import gc
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Mapping
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from mocoexp.errors import InputError
from mocoexp.pipeline.failures import BAD_INPUT, OUT_OF_MEMORY, Failure, describe
from mocoexp.pipeline.folder import FORMAT_VERSION, RunFolder
from mocoexp.pipeline.settings import Settings

WATCH_S = 0.2
GRACE_S = 10.0


@dataclass(frozen=True)
class Request:
    """One job of a sweep. `prefix` marks its lines on a console that it shares."""

    settings: Settings
    folder: Path
    overrides: list[str]
    sweep: str
    prefix: str


@dataclass(frozen=True)
class Outcome:
    metrics: dict[str, float] = field(default_factory=dict)
    failure: Failure | None = None


class Worker:
    """This process's child. It is started on demand, and again if it died."""

    def __init__(self) -> None:
        self._executor: Any = None
        self._environment: dict[str, str] = {}
        self._pid = 0

    def run(self, request: Request, environment: Mapping[str, str], owner: int) -> Outcome:
        """Run a job with these extra variables. It ends at once if the process `owner` does."""
        from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

        if self._executor is None or environment != self._environment:
            self.close()
            self._environment = dict(environment)
            self._executor = ProcessPoolExecutor(
                1, initializer=_start_child, initargs=(owner,), env=self._environment
            )
        future = None
        try:
            self._pid = self._executor.submit(os.getpid).result()
            future = self._executor.submit(_attempt_in_child, request)
            return future.result()
        except BrokenProcessPool:
            self.close()
            failure = Failure(f"The process was killed. The likely cause: {OUT_OF_MEMORY}")
            _record(request, failure)
            return Outcome(failure=failure)
        except KeyboardInterrupt:
            if future is not None:
                with suppress(ProcessLookupError):
                    os.kill(self._pid, signal.SIGINT)
                wait([future], GRACE_S)
            self.close(kill=True)
            raise

    def close(self, kill: bool = False) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.shutdown(kill_workers=kill)


worker = Worker()


def attempt(request: Request) -> Outcome:
    """Run a job in this process, and turn any error into its outcome."""
    from mocoexp.pipeline.logs import log_to_console
    from mocoexp.pipeline.running import run_settings

    log_to_console(request.prefix)
    try:
        return Outcome(
            run_settings(request.settings, request.folder, request.overrides, request.sweep)
        )
    except Exception as error:
        failure = describe(error)
        if not failure.foreseen:
            traceback.print_exc()
        _record(request, failure)
        return Outcome(failure=failure)
    finally:
        log_to_console("")


def exit_with(pid: int) -> None:
    """End this process as soon as another does, so that no orphan keeps a folder locked."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            other = psutil.Process(pid)
            while other.is_running() and other.status() != psutil.STATUS_ZOMBIE:
                time.sleep(WATCH_S)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _start_child(owner: int) -> None:
    # On pre-emption Slurm signals every process; the parent requeues the job and then exits.
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    for pid in {owner, os.getppid()}:
        exit_with(pid)


def _attempt_in_child(request: Request) -> Outcome:
    def interrupt_once(*_: Any) -> None:
        # Ctrl-C comes twice: from the terminal, and passed on by the parent.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt_once)
    try:
        return attempt(request)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.stdout.flush()
        gc.collect()


def _record(request: Request, failure: Failure) -> None:
    """Leave a record for a job that could not write its own, and touch no other run's."""
    folder = RunFolder(request.folder)
    with suppress(InputError, OSError), folder.locked():
        folder.refuse_other_run(request.settings)
        if not folder.record:
            facts = {"method": request.settings["method"].get("name"), "sweep": request.sweep}
            folder.record = {
                "format_version": FORMAT_VERSION,
                "overrides": request.overrides,
                **facts,
            }
            folder.write_settings(request.settings)
            folder.fail(failure.message, bad_input=failure.status == BAD_INPUT)
        elif folder.record.get("status") == "running":
            folder.fail(failure.message)
