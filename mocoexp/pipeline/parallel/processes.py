"""The processes that share one scan.

The first process leads: it alone reads the scan, uses the cache and writes. It sends each stage
that needs fitting to the others, which follow. srun or torchrun may have started them all; else
the leader starts its followers on this machine when it first needs them.
"""

from __future__ import annotations

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.core.utils import env_override
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.plugins.io import CheckpointIO
from pytorch_lightning.strategies import DDPStrategy
from torch import distributed

from mocoexp.errors import InputError
from mocoexp.pipeline.parallel.spawning import WATCH_S, start_module
from mocoexp.pipeline.parallel.threads import n_threads, thread_environment

# A follower waits while the leader prepares the scan or fits a stage alone.
PATIENCE = timedelta(days=7)
# Within a shared stage none waits so long, unless another has died. NCCL does not notice that.
STEP_PATIENCE = timedelta(hours=2)
# How long a leader may take to fail by itself, once a follower that it started has died.
GRACE_S = 30.0
READY = "followers ready"
# Processes on one machine need no port that the network can reach.
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}


class Processes:
    """This process's place among those of a run, and its device.

    count: all processes. n_local: those on this machine.
    follower: the module that a follower runs. on_loss: called before a stuck leader is ended.
    """

    def __init__(
        self,
        trainer: dict[str, Any],
        follower: str = "",
        on_loss: Callable[[], None] = lambda: None,
    ) -> None:
        self.follower, self.on_loss = follower, on_loss
        self._parted = threading.Event()
        self.count, self.rank, self.local_rank = trainer["devices"], 0, 0
        self.n_local = self.count
        self.address: tuple[str, int] | None = None
        if self.count > 1:
            self._read_launcher_environment()
        self.device = self._choose_device(trainer["accelerator"])
        self._followers: list[subprocess.Popen[bytes]] = []
        self._joined = False
        self._own_threads = torch.get_num_threads()

    def __enter__(self) -> Processes:
        if self.address is not None:
            host, port = self.address
            self._join(init_method="env://" if host == "env" else f"tcp://{host}:{port}")
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        if kind is None:
            self.dismiss()
        else:
            self._leave()

    def send(self, request: Any) -> None:
        """Hand the followers their next piece of work."""
        if self.count > 1:
            if not self._joined:
                self._start_followers()
            distributed.broadcast_object_list([request], group=self._requests)

    def receive(self) -> Any:
        """The leader's next request; None when there are no more."""
        box = [None]
        distributed.broadcast_object_list(box, group=self._requests)
        return box[0]

    def dismiss(self) -> None:
        """Tell the followers that the fits are over."""
        if self._joined and self.rank == 0:
            self.send(None)
            for follower in self._followers:
                with suppress(subprocess.TimeoutExpired):
                    follower.wait(30)
        self._leave()

    def trainer_arguments(self, shared: bool, checkpoints: CheckpointIO) -> dict[str, Any]:
        """Where a Trainer runs. A stage that is not `shared` is the leader's alone."""
        devices = [self.device.index] if self.device.type == "cuda" else 1
        arguments = {"accelerator": self.device.type, "devices": devices}
        if not shared or self.count == 1:
            # Named, so that Lightning does not act on a Slurm allocation by itself.
            return arguments | {"plugins": [LightningEnvironment(), checkpoints]}
        return arguments | {
            "strategy": _StagesReduce(cluster_environment=_Joined(self), checkpoint_io=checkpoints),
            # Lightning sees each process as a machine with one device.
            "num_nodes": self.count,
            "use_distributed_sampler": False,
        }

    def _read_launcher_environment(self) -> None:
        variables = os.environ
        if "RANK" in variables and "WORLD_SIZE" in variables:
            self.count, self.rank = int(variables["WORLD_SIZE"]), int(variables["RANK"])
            self.local_rank = int(variables.get("LOCAL_RANK", 0))
            self.n_local = int(variables.get("LOCAL_WORLD_SIZE", 1))
            self.address = ("env", 0)
        elif int(variables.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
            self.count = int(variables["SLURM_STEP_NUM_TASKS"])
            self.rank, self.local_rank = (int(variables[f"SLURM_{n}ID"]) for n in ("PROC", "LOCAL"))
            first_node = SLURMEnvironment.resolve_root_node_address(
                variables["SLURM_STEP_NODELIST"]
            )
            self.n_local = -(-self.count // int(variables.get("SLURM_STEP_NUM_NODES", 1)))
            port = 15000 + int(variables["SLURM_JOB_ID"]) % 10000
            host = variables.get("MASTER_ADDR", first_node)
            self.address = (host, int(variables.get("MASTER_PORT", port)))

    def _choose_device(self, accelerator: str) -> torch.device:
        n_gpus = 0 if accelerator == "cpu" else torch.cuda.device_count()
        if accelerator == "cpu" or (accelerator == "auto" and n_gpus == 0):
            return torch.device("cpu")
        if n_gpus == 0:
            raise InputError(
                f"torch {torch.__version__} finds no CUDA device. Use trainer=cpu, or install "
                "a CUDA build of torch and mocoexp[gpu] on a machine with a GPU."
            )
        if self.address is None and n_gpus < self.count:
            raise InputError(f"trainer.devices is {self.count}, but there are {n_gpus} GPUs.")
        # A launcher may show each task its own GPU only.
        device = torch.device("cuda", self.local_rank % n_gpus)
        torch.cuda.set_device(device)
        return device

    def _start_followers(self) -> None:
        threads = max(1, n_threads() // self.count)
        listener = socket.create_server(("127.0.0.1", 0))
        port = listener.getsockname()[1]
        store = distributed.TCPStore(
            "127.0.0.1",
            port,
            self.count,
            is_master=True,
            wait_for_workers=False,
            master_listen_fd=listener.detach(),
        )
        shared = thread_environment(threads) | LOOPBACK | {"WORLD_SIZE": str(self.count)}
        shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
        for rank in map(str, range(1, self.count)):
            variables = shared | {"RANK": rank, "LOCAL_RANK": rank}
            follower = start_module(self.follower, [self.device.type], variables)
            self._followers.append(follower)
        # Joining would wait for days on a follower that never came.
        while store.add(READY, 0) < len(self._followers):
            if any(follower.poll() is not None for follower in self._followers):
                raise RuntimeError("A process of trainer=ddp ended as it started; see above.")
            time.sleep(0.05)
        torch.set_num_threads(threads)
        with env_override(LOOPBACK):
            self._join(store=distributed.PrefixStore("default_pg", store))
        self._parted.clear()
        threading.Thread(target=self._watch, args=[list(self._followers)], daemon=True).start()

    def _watch(self, followers: list[subprocess.Popen[bytes]]) -> None:
        """End the run if a follower dies. Under NCCL the leader is then stuck in a CUDA call."""
        while not self._parted.wait(WATCH_S):
            if any(follower.poll() for follower in followers) and not self._parted.wait(GRACE_S):
                self.on_loss()
                os._exit(1)

    def _join(self, **rendezvous: Any) -> None:
        backend = "cpu:gloo,cuda:nccl" if self.device.type == "cuda" else "gloo"
        distributed.init_process_group(
            backend, world_size=self.count, rank=self.rank, timeout=STEP_PATIENCE, **rendezvous
        )
        self._requests = distributed.new_group(backend="gloo", timeout=PATIENCE)
        self._joined = True

    def _leave(self) -> None:
        self._parted.set()
        for follower in self._followers:
            follower.kill()
            follower.communicate()
        if self._followers:
            torch.set_num_threads(self._own_threads)
        if self._joined:
            distributed.destroy_process_group()
        self._followers, self._joined = [], False


class _Joined(LightningEnvironment):
    """Processes that exist and have met already."""

    def __init__(self, processes: Processes) -> None:
        super().__init__()
        self.processes = processes

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self.processes.rank

    def teardown(self) -> None:
        """The processes stay together for the next stage."""


class _StagesReduce(DDPStrategy):
    """Leaves the module unwrapped: a stage sums what it must through `sum_over_processes`."""

    def configure_ddp(self) -> None:
        assert isinstance(self.model, pl.LightningModule)
