"""Refuse at once a run that cannot fit in memory, and name settings that would."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil
import torch

from mocoexp.errors import InputError
from mocoexp.models.factors import block_widths
from mocoexp.pipeline.config.steps import PlannedStage
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.sizes import Sizes

LIBRARIES_GB = 0.9  # Python, torch and the kernels; or a CUDA context

log = logging.getLogger(__name__)


def check_memory(
    steps: Sequence[PlannedStage],
    data: Acquisition,
    device: torch.device,
    n_processes: int = 1,
    limit_gb: float | None = None,
) -> None:
    """Raise `InputError` if any stage is estimated to need more than the limit.

    n_processes: of this run on this machine. limit_gb: by default all that the device has.
    """
    is_gpu = device.type == "cuda"
    if limit_gb is None:
        limit_gb = (torch.cuda.mem_get_info(device)[1] if is_gpu else host_limit_bytes()) / 1e9
    copies = 1 if is_gpu else n_processes
    sizes = replace(sizes_of(data, steps), on_cpu=not is_gpu)
    needs = {step.name: copies * estimate_gb(step, sizes) for step in steps}
    name = max(needs, key=needs.__getitem__)
    log.info("Memory: about %.1f of %.1f GB, in the stage %s", needs[name], limit_gb, name)
    if needs[name] <= limit_gb:
        if is_gpu:
            _warn_of_host(steps, sizes)
        if not is_gpu and needs[name] - LIBRARIES_GB > psutil.virtual_memory().available / 1e9:
            log.warning("Other programs now hold memory that the stage %s will need", name)
        return
    cures = [f"\n  {cure}" for cure in _cures(steps, sizes, limit_gb / copies)]
    if copies > 1 and (fewer := int(limit_gb * copies / needs[name])):
        cures.insert(0, f"\n  trainer.devices={fewer}")
    advice = f"Any one of these would fit:{''.join(cures)}" if cures else "Use a larger machine."
    raise InputError(
        f"The stage {name} needs about {needs[name]:.1f} GB of memory, and the limit is "
        f"{limit_gb:.1f} GB. {advice}\nTo try regardless, raise memory_limit_gb."
    )


def sizes_of(data: Acquisition, steps: Sequence[PlannedStage]) -> Sizes:
    n_coils, n_readouts, n_samples = data.facts["shape"]
    n_states = 1
    for step in steps:
        if "breathing" in step.gives:
            bins = step.node.get("bins", 1)
            n_states = len(bins) if isinstance(bins, list) else bins
            # A loop passes through all but the outermost bins twice.
            n_states += max(n_states - 2, 0) * (step.node.get("by") == "loop")
            n_states *= step.node.get("heart_bins", 1)
    if data.states is not None:
        n_states = data.n_frames
    nodes = [step.node for step in steps]
    return Sizes(
        data.geometry.matrix,
        data.n_frames,
        n_coils,
        n_readouts * n_samples,
        data.facts["memory_gb"],
        n_states,
        next((node.get("resolution", 1.0) for node in nodes if "across_states" in node), 1.0),
        max(node.get("phases", 1) or n_states for node in nodes),
    )


def estimate_gb(step: PlannedStage, sizes: Sizes) -> float:
    """One process's peak during a stage."""
    return LIBRARIES_GB + step.make_stage().footprint(sizes) / 1e9


def host_limit_bytes(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> int:
    """The machine's memory, or less if a control group says so, as under Slurm or Docker."""
    limits = [psutil.virtual_memory().total]
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, name = line.split(":", 2)
        if controllers in ("", "memory"):
            group = Path(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):  # absent, or "max"
                    limits.append(int((root / controllers / level / file).read_text()))
    return min(limits)


def _warn_of_host(steps: Sequence[PlannedStage], sizes: Sizes) -> None:
    """What a stage keeps off the GPU must fit beside it."""
    for step in (step for step in steps if "on_host" in step.node):
        kept_gb = estimate_gb(step, replace(sizes, on_cpu=True)) - estimate_gb(step, sizes)
        if kept_gb > host_limit_bytes() / 1e9:
            log.warning(
                f"The stage {step.name} keeps about {kept_gb:.0f} GB in the CPU's memory, which is "
                "more than there is. Ask for more, or use fewer bins or a lower resolution."
            )


def _cures(steps: Sequence[PlannedStage], sizes: Sizes, limit_gb: float) -> Iterator[str]:
    """Lines of overrides, the mildest first. Each makes every stage fit."""
    streamed = replace(sizes, resident_gb=0)
    too_large = [step for step in steps if estimate_gb(step, sizes) > limit_gb]
    if all(estimate_gb(step, streamed) <= limit_gb for step in too_large):
        yield "prepare.memory_gb=0"
    for changes in (_fewer_scales, _lower_resolutions):
        overrides = []
        for step in too_large:
            for key, value in changes(step, sizes):
                if estimate_gb(replace(step, node=step.node | {key: value}), sizes) <= limit_gb:
                    text = json.dumps(value, separators=(",", ":"))
                    overrides.append(f"stage.{step.name}.{key}={text}")
                    break
        if len(overrides) == len(too_large):
            yield " ".join(overrides)


def _fewer_scales(step: PlannedStage, sizes: Sizes) -> Iterator[tuple[str, Any]]:
    if "block_shares" in step.node:
        blocks, shares = step.node.get("blocks"), step.node["block_shares"]
        widths = block_widths(blocks, shares, sizes.matrix, sizes.matrix)
        yield from (("blocks", widths[first:]) for first in range(1, len(widths)))


def _lower_resolutions(step: PlannedStage, sizes: Sizes) -> Iterator[tuple[str, Any]]:
    for twentieths in range(int(20 * step.node.get("resolution", 0)) - 1, 1, -1):
        yield "resolution", twentieths / 20
