"""Refuse a wrong config before any data are read.

Each value is held to the annotation of the parameter that takes it (`mocoexp.constraints`).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, TypedDict

from pydantic import Field

from mocoexp.constraints import (
    ArgumentsOf,
    Count,
    NonNegative,
    Positive,
    Range,
    Widths,
    check_arguments,
    check_value,
)
from mocoexp.errors import InputError
from mocoexp.pipeline.config.building import arguments_of, locate, targets_in
from mocoexp.pipeline.config.settings import Settings, flatten

Name = Annotated[str, Field(pattern=r"^\w+$", description="a name")]
Group = Mapping[str, Any]
# The keys of a dataset that the pipeline hands to `prepare`.
FOR_PREPARATION = ("frames", "frame_s", "holdout")
REQUIRED = """seed effort export cache_dir monitor.checkpoint_s monitor.snapshot_s monitor.pictures
dataset prepare analysis callbacks tracker trainer.accelerator trainer.devices method.name
method.stages"""


class Monitor(TypedDict):
    checkpoint_s: NonNegative
    snapshot_s: NonNegative
    pictures: bool


def _trainer(accelerator: Literal["cpu", "cuda", "gpu", "auto"], devices: Count, **_: Any) -> None:
    """The other keys are Lightning's."""


def _method(stages: Sequence[Name], **_: Any) -> None:
    """The other keys are for stages to refer to."""


def _stage(
    enabled: bool, epochs: Count | Widths, batch_size: Count | None, lr: NonNegative, **_: Any
) -> None:
    """The other keys are the class's."""


def _timing(
    frames: Count | None,
    frame_s: Positive | None,
    tr_s: Positive | None,
    holdout: Annotated[float, Range(0, 0.5)],
    **_: Any,
) -> None:
    """The other keys are the reader's."""


def _run(
    seed: Annotated[int, Range(0, 2**32 - 1)],
    effort: Positive,
    export: str | Sequence[Name],
    cache_dir: Annotated[str, Field(min_length=1, description="a folder")] | None,
    cache_limit_gb: Positive | None,
    memory_limit_gb: Positive | None,
    monitor: Monitor,
    trainer: Annotated[Group, ArgumentsOf(_trainer)],
    method: Annotated[Group, ArgumentsOf(_method)],
    dataset: Annotated[Group, ArgumentsOf(_timing)],
    stage: Mapping[str, Annotated[Group, ArgumentsOf(_stage)]],
    prepare: Group,
    regulariser: Group,
    analysis: Group,
    callbacks: Group,
    tracker: Group,
    **_: Any,
) -> None:
    """The keys that the pipeline itself reads."""


def check_values(settings: Settings) -> None:
    """Refuse a wrong value of a key that the pipeline itself reads. It needs no torch."""
    check_arguments(_run, _untargeted(settings), "")
    flat = flatten(settings)
    for key in REQUIRED.split():
        if not any(f"{name}.".startswith(f"{key}.") for name in flat):
            raise InputError(f"The config needs the key {key}, which was deleted or left out.")
    for key, value in flat.items():
        if isinstance(value, float) and math.isnan(value):
            check_value(value, float, key)
    names: Any = Literal[tuple(settings["method"]["stages"])]  # type: ignore[valid-type]
    for label, node in settings["callbacks"].items():
        if isinstance(node, dict):
            check_value(node.get("stages"), list[names] | None, f"callbacks.{label}.stages")


def check_groups(settings: Settings) -> None:
    """Check the groups that no one builds before the data are read, and those that stages share.

    The latter come before the stages' own checks, so that a message names the key as it was typed.
    """
    from mocoexp.analysis.findings import check_settings
    from mocoexp.prepare.preparation import prepare

    check_arguments(prepare, settings["prepare"], "prepare")
    check_arguments(check_settings, settings["analysis"], "analysis")
    for name in settings.keys() - {"dataset", "stage", "callbacks"}:
        for key, node in targets_in(settings[name], name):
            if str(node["_target_"]).startswith("mocoexp."):
                check_arguments(locate(node, key), arguments_of(node), key)


def _untargeted(node: Any) -> Any:
    if not isinstance(node, Mapping):
        return node
    return {key: _untargeted(value) for key, value in node.items() if key != "_target_"}
