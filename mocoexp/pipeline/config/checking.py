"""Refuse a wrong config before torch is imported and before any data are read.

Each value is held to the annotation of the parameter that takes it (`mocoexp.constraints`). What
cannot be judged without imports, such as a user's own class, is judged by `building` in the same
way, and still before any data are read.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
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
from mocoexp.pipeline.config.building import arguments_of, placed, targets_in
from mocoexp.pipeline.config.rehearsal import rehearsed
from mocoexp.pipeline.config.settings import Settings, enabled_stages, flatten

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


def _optimiser(lr: NonNegative, **_: Any) -> None:
    """What can be said of torch's optimisers without importing them."""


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
    """Refuse what can be known to be wrong without importing torch."""
    check_arguments(_run, _untargeted(settings), "")
    flat = flatten(settings)
    for key in REQUIRED.split():
        if not any(f"{name}.".startswith(f"{key}.") for name in flat):
            raise InputError(f"The config needs the key {key}, which was deleted or left out.")
    for key, value in flat.items():
        if isinstance(value, float) and math.isnan(value):
            check_value(value, float, key)
    dataset = {key: v for key, v in settings["dataset"].items() if key not in FOR_PREPARATION}
    _check_against(dataset.get("_target_"), arguments_of(dataset), "dataset")
    _check_against("mocoexp.prepare.preparation.prepare", settings["prepare"], "prepare")
    _check_against("mocoexp.analysis.findings.check_settings", settings["analysis"], "analysis")
    # Shared nodes come before the stages that refer to them, so a message names the key as typed.
    for key, node in settings.items():
        if key not in ("dataset", "stage", "callbacks"):
            _rehearse(node, key)
    for label, node in settings["callbacks"].items():
        _rehearse(_without(node, "stages"), f"callbacks.{label}")
        if isinstance(node, dict):
            names: Any = Literal[tuple(settings["method"]["stages"])]  # type: ignore[valid-type]
            check_value(node.get("stages"), list[names] | None, f"callbacks.{label}.stages")
    rehearse_stages(settings)


def rehearse_stages(settings: Settings) -> dict[str, Any]:
    """Each enabled stage, as far as it can be made without imports."""
    return {
        name: _rehearse(_without(settings["stage"][name], "enabled", "callbacks"), f"stage.{name}")
        for name in enabled_stages(settings)
    }


def _check_against(target: Any, arguments: Mapping[str, Any], where: str) -> Any:
    if (function := rehearsed(str(target))) is not None:
        check_arguments(function, arguments, where)
    elif str(target).startswith("torch.optim."):
        check_arguments(_optimiser, arguments, where)
    return function


def _unknown(*_: Any, **__: Any) -> None:
    """Stands for what cannot be made without imports."""
    raise NameError


def _rehearse(node: Any, where: str) -> Any:
    """Check the arguments of each target in a node, and run the constructors that can be run."""
    if isinstance(node, list):
        return [_rehearse(item, f"{where}.{index}") for index, item in enumerate(node)]
    if not isinstance(node, Mapping):
        return node
    if "_target_" not in node:
        return {key: _rehearse(value, f"{where}.{key}") for key, value in node.items()}
    target = _check_against(node["_target_"], arguments_of(node), where)
    arguments = _rehearse(_without(arguments_of(node), "enabled"), where)
    if node.get("_partial_"):
        return partial(target or _unknown, **arguments)
    if not all(_can_be_rehearsed(part) for _, part in targets_in(node, where)):
        return _unknown
    made = object.__new__(target)
    try:
        target.__init__(made, **arguments)  # type: ignore[misc]
    except InputError as error:
        raise placed(error, node, where) from None
    except Exception:
        pass  # It needs a library. What is made so far still tells its parent what kind it is.
    return made


def _can_be_rehearsed(node: Group) -> bool:
    name = str(node["_target_"])
    if node.get("_partial_"):
        return name.startswith("torch.optim.") or rehearsed(name) is not None
    return isinstance(rehearsed(name), type)


def _untargeted(node: Any) -> Any:
    if not isinstance(node, Mapping):
        return node
    return {key: _untargeted(value) for key, value in node.items() if key != "_target_"}


def _without(node: Any, *keys: str) -> Any:
    return {k: v for k, v in node.items() if k not in keys} if isinstance(node, dict) else node
