"""A process that the leader of a `trainer=ddp` run starts. Its one argument is cpu or cuda."""

from __future__ import annotations

import os
import signal
import sys

from mocoexp.errors import DivergedError, InputError
from mocoexp.pipeline.parallel.spawning import exit_with
from mocoexp.pipeline.run.process.tuning import own_process


def main() -> None:
    # Ctrl-C reaches the whole process group, and the leader answers for all.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    exit_with(os.getppid())
    own_process()

    from torch.distributed import TCPStore

    from mocoexp.pipeline.parallel.processes import READY, Processes
    from mocoexp.pipeline.run.fitting import follow

    TCPStore(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])).add(READY, 1)
    trainer = {"accelerator": sys.argv[1], "devices": int(os.environ["WORLD_SIZE"])}
    try:
        with Processes(trainer) as processes:
            follow(processes)
    except (InputError, DivergedError):
        sys.exit(1)  # The leader meets the same error, and reports it.


if __name__ == "__main__":
    main()
