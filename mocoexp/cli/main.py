"""The `mocoexp` command: picks a sub-command, and turns errors into short messages."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from mocoexp.pipeline.run.process.failures import describe
from mocoexp.pipeline.run.process.tuning import own_process

# Each is a module of this package with a `main(arguments)`, imported only when it is asked for.
COMMANDS = (
    "inspect",
    "report",
    "table",
    "figure",
    "view",
    "export",
    "measure",
    "repeat",
    "cache",
    "check",
)


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    command = arguments.pop(0) if arguments and arguments[0] in COMMANDS else "run"
    # A user's own stages and models may lie in the working folder.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    own_process()
    try:
        importlib.import_module(f"mocoexp.cli.{command}").main(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (Exception, KeyboardInterrupt) as error:
        failure = describe(error)
        if not failure.foreseen or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"mocoexp: {failure.message}", file=sys.stderr)
        sys.exit(failure.status)
