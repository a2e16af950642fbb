"""A sweep's jobs run in a child process, so that the sweep outlives one that the kernel kills.

The child stays for the next job, which spares it the imports.
"""

from __future__ import annotations

import pickle
import signal
import subprocess
import tempfile
import time
import traceback
from collections.abc import Mapping
from contextlib import chdir, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.utils import configure_log

from mocoexp.errors import InputError
from mocoexp.pipeline.config.composing import as_config, as_hydra_config
from mocoexp.pipeline.config.released import CONFIG_VERSION
from mocoexp.pipeline.config.settings import Settings
from mocoexp.pipeline.parallel.spawning import start_module
from mocoexp.pipeline.run.folder import FORMAT_VERSION, RunFolder
from mocoexp.pipeline.run.process.failures import BAD_INPUT, OUT_OF_MEMORY, Failure, describe
from mocoexp.pipeline.run.process.logs import log_as_hydra_says, log_to_console
from mocoexp.pipeline.run.running import run_settings

POLL_S = 0.05
GRACE_S = 30.0


@dataclass(frozen=True)
class Request:
    """One job of a sweep. `prefix` marks its lines on a console that it shares.

    hydra: the job's node of that name. cwd: the folder that Hydra runs it in.
    """

    settings: Settings
    folder: Path
    overrides: list[str]
    sweep: str
    prefix: str
    hydra: dict[str, Any]
    cwd: Path


@dataclass(frozen=True)
class Outcome:
    metrics: dict[str, float] = field(default_factory=dict)
    failure: Failure | None = None


class Worker:
    """This process's child. It is started on demand, and again if it died.

    Requests go down its standard input; its output stays the console, so outcomes come by file.
    """

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._environment: dict[str, str] = {}

    def run(self, request: Request, environment: Mapping[str, str], owner: int) -> Outcome:
        """Run a job with these extra variables. It ends at once if the process `owner` does."""
        if (
            self._child is None
            or self._child.poll() is not None
            or environment != self._environment
        ):
            self.close()
            self._environment = dict(environment)
            self._child = start_module("mocoexp.pipeline.sweep.child", [str(owner)], environment)
        child = self._child
        assert child.stdin is not None
        with tempfile.TemporaryDirectory(prefix="mocoexp-") as folder:
            reply = Path(folder) / "outcome"
            try:
                with suppress(BrokenPipeError):
                    child.stdin.write(pickle.dumps((request, reply)))
                    child.stdin.flush()
                while child.poll() is None and not reply.exists():
                    time.sleep(POLL_S)
            except KeyboardInterrupt:
                child.send_signal(signal.SIGINT)
                self.close()
                raise
            if reply.exists():
                return pickle.loads(reply.read_bytes())
        failure = _describe_death(child.returncode)
        _record(request, failure)
        return Outcome(failure=failure)

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            try:
                child.communicate(timeout=GRACE_S)
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()


worker = Worker()


def attempt(request: Request) -> Outcome:
    """Run a job in this process, and turn any error into its outcome."""
    log_to_console(request.prefix)
    try:
        config = as_config(request.settings)
        config.hydra = request.hydra
        hydra = config.hydra
        with chdir(request.cwd), as_hydra_config(config), log_as_hydra_says(hydra):
            configure_log(hydra.job_logging, hydra.verbose)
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


def _describe_death(status: int) -> Failure:
    if status == -9:
        return Failure(f"The process was killed. The likely cause: {OUT_OF_MEMORY}")
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return Failure(f"The process ended before the job did ({cause}).")


def _record(request: Request, failure: Failure) -> None:
    """Leave a record for a job that could not write its own, and touch no other run's."""
    folder = RunFolder(request.folder)
    with suppress(InputError, OSError), folder.locked():
        folder.admit(request.settings, request.overrides)
        if not folder.record:
            facts = {"method": request.settings["method"].get("name"), "sweep": request.sweep}
            folder.record = {
                "format_version": FORMAT_VERSION,
                "config_version": CONFIG_VERSION,
                "overrides": request.overrides,
                **facts,
            }
            folder.write_settings(request.settings)
            folder.fail(failure.message, bad_input=failure.status == BAD_INPUT)
        elif folder.record.get("status") == "running":
            folder.fail(failure.message)
