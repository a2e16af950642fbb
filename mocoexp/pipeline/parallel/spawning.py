"""Child processes that import as their parent does, and end with it."""

from __future__ import annotations

import os
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import psutil

WATCH_S = 0.2


def exit_with(pid: int) -> None:
    """End this process as soon as another does, so that no orphan keeps a folder locked."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            other = psutil.Process(pid)
            while other.is_running() and other.status() != psutil.STATUS_ZOMBIE:
                time.sleep(WATCH_S)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def start_module(
    module: str, arguments: list[str], environment: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    """Run a module in a new process that imports from the same places as this one."""
    places = os.pathsep.join(str(Path(place).absolute()) for place in sys.path)
    variables = {**os.environ, **environment, "PYTHONPATH": places}
    command = [sys.executable, "-P", "-m", module, *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=variables)
