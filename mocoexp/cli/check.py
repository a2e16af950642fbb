"""`mocoexp check`: test this install on each device, and print a page for a bug report."""

from __future__ import annotations

import argparse
import getpass
import logging
import platform
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from importlib import metadata
from io import StringIO
from typing import TYPE_CHECKING

import mocoexp

if TYPE_CHECKING:
    import torch

LIBRARIES = "torch pytorch-lightning hydra-core numpy scipy numba sigpy finufft h5py wandb"
SCAN = ["dataset=phantom_tiny", "dataset.breathing_mm=30", "dataset.bulk_moves=0"]
QUIET = ["cache_dir=null", "monitor.pictures=false"]
FIT = ["method=moco_joint", "effort=0.2"]
LEAST_GAIN_DB = 3.0
TIMED_SIDE = {"cpu": 96, "cuda": 192}

# A step of the check gives what it found, and whether that passes.
Step = Callable[[], tuple[str, bool]]


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        "mocoexp check",
        description="Compare each operator with a plain version, run a tiny fit and time the "
        "operators. The page holds no paths, user names or host names.",
    )
    parser.add_argument("--devices", nargs="+", help="such as cpu cuda:1; by default all")
    options = parser.parse_args(arguments)
    import torch

    start, n_failed = time.perf_counter(), 0
    present = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    names = ["cuda:0" if name == "cuda" else name for name in options.devices or present]
    if unknown := [name for name in names if name not in present]:
        parser.error(f"torch sees no device {unknown[0]}. It sees: {', '.join(present)}.")
    print(anonymous("\n".join(_install())), flush=True)
    for device in map(torch.device, names):
        print(f"\n{device}")
        for name, step in _steps(device):
            found, has_passed = _attempt(step)
            n_failed += not has_passed
            print(f"  {'ok' if has_passed else 'FAILED':7}{name:25}{found}", flush=True)
    verdict = f"{n_failed} FAILED. Paste this page into a bug report" if n_failed else "All passed"
    print(f"\n{verdict} ({time.perf_counter() - start:.0f} s).")
    if n_failed:
        sys.exit(1)


def anonymous(text: str) -> str:
    """Without paths, and without the names of this user and this machine."""
    quoted, bare = r"""(?<=['"])[^'"\n]*[/\\][^'"\n]*(?=['"])""", r"""[^\s'"(]*[/\\][^\s'"),]+"""
    text = re.sub(f"{quoted}|{bare}", "<path>", text)
    names = [platform.node(), platform.node().partition(".")[0]]
    with suppress(KeyError, OSError):
        names.append(getpass.getuser())
    for name in filter(None, names):
        text = re.sub(rf"(?<![\w-]){re.escape(name)}(?![\w-])", "<name>", text, flags=re.IGNORECASE)
    return text


def _install() -> Iterator[str]:
    import psutil
    import torch

    from mocoexp.operators.sense.libraries import cupy_works

    system = f"{platform.system()} {platform.machine()}"
    yield f"mocoexp {mocoexp.__version__}, Python {platform.python_version()}, {system}"
    versions = []
    for name in (*LIBRARIES.split(), "cupy", "cupy-cuda12x", "cupy-cuda13x"):
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    yield ", ".join(versions)
    yield (
        f"cpu: {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} thread(s) in "
        f"use, {psutil.virtual_memory().total / 1e9:.0f} GB"
    )
    for index in range(torch.cuda.device_count()):
        card = torch.cuda.get_device_properties(index)
        with _collected() as said:
            cupy = "CuPy works" if cupy_works(torch.device("cuda", index)) else "no working CuPy"
        yield (
            f"cuda:{index}: {card.name}, {card.total_memory / 1e9:.0f} GB, "
            f"CUDA {torch.version.cuda}, {cupy}. {said.getvalue()}"
        )
    if not torch.cuda.device_count():
        cause = "finds no card or driver" if torch.version.cuda else "is built without CUDA"
        yield f"No GPU: this torch {cause}."


def _steps(device: torch.device) -> Iterator[tuple[str, Step]]:
    from mocoexp.operators.trials import Trial, speeds, trials

    def compare(trial: Trial) -> tuple[str, bool]:
        error = trial.run()
        return f"error {error:.1e}, limit {trial.limit:.1e}", error < trial.limit

    def time_them() -> tuple[str, bool]:
        seconds = speeds(device, TIMED_SIDE[device.type])
        return ", ".join(f"{name} {1e3 * value:.3g} ms" for name, value in seconds.items()), True

    for trial in trials(device):
        yield trial.name, partial(compare, trial)
    if not device.index:  # a run takes the first GPU
        yield "tiny fit", partial(_fit, device)
    yield f"there and back, {TIMED_SIDE[device.type]}^3", time_them


def _fit(device: torch.device) -> tuple[str, bool]:
    """Motion correction must beat gridding."""
    scores, start = [], time.perf_counter()
    for method in (["method=gridding"], FIT):
        with tempfile.TemporaryDirectory() as folder:
            lines = [*SCAN, *QUIET, *method, f"trainer.accelerator={device.type}"]
            scores.append(mocoexp.run(lines, folder).metrics["psnr_db"])
    gridded, corrected = scores
    found = f"moco_joint {corrected:.1f} dB, gridding {gridded:.1f} dB"
    return f"{found}, {time.perf_counter() - start:.0f} s", corrected > gridded + LEAST_GAIN_DB


def _attempt(step: Step) -> tuple[str, bool]:
    """One step's failure must not hide what the others find."""
    try:
        with _collected():
            return step()
    except Exception as error:
        return anonymous(" ".join(f"{type(error).__name__}: {error}".split()))[:500], False


@contextmanager
def _collected() -> Iterator[StringIO]:
    """Keeps logs and warnings, which name paths, off the page."""
    said, log = StringIO(), logging.getLogger("mocoexp")
    before = log.handlers, log.propagate
    log.handlers, log.propagate = [logging.StreamHandler(said)], False
    try:
        with redirect_stdout(said), redirect_stderr(said):
            yield said
    finally:
        log.handlers, log.propagate = before
