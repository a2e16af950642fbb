"""The process in which a sweep's jobs run. Its one argument is the id of the sweep's process."""

from __future__ import annotations

import gc
import os
import pickle
import signal
import sys
from contextlib import suppress
from typing import Any

from mocoexp.pipeline.config.composing import Composer
from mocoexp.pipeline.parallel.spawning import exit_with
from mocoexp.pipeline.run.process.tuning import own_process
from mocoexp.pipeline.sweep.isolation import attempt


def main() -> None:
    # On pre-emption Slurm signals every process; the parent requeues the job and then exits.
    for name in ("SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    signal.signal(signal.SIGINT, _interrupt_once)
    own_process()
    Composer()  # A job's Hydra config needs the resolvers that this registers.
    for pid in {int(sys.argv[1]), os.getppid()}:
        exit_with(pid)
    with suppress(EOFError, KeyboardInterrupt):
        while True:
            request, reply = pickle.load(sys.stdin.buffer)
            outcome = attempt(request)
            sys.stdout.flush()
            reply.with_suffix(".new").write_bytes(pickle.dumps(outcome))
            reply.with_suffix(".new").replace(reply)
            # The next job needs the memory. What is left are modules, which need no second look.
            gc.collect()
            gc.freeze()


def _interrupt_once(*_: Any) -> None:
    """Ctrl-C comes twice: from the terminal, and passed on by the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt


if __name__ == "__main__":
    main()
