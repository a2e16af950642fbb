"""Configs that earlier releases recorded. The config has since gained keys and changed defaults."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from omegaconf import OmegaConf

from mocoexp.pipeline.config.building import targets_in
from mocoexp.pipeline.config.composing import CONF, parse
from mocoexp.pipeline.config.retired import present_overrides
from mocoexp.pipeline.config.settings import (
    INCIDENTAL,
    Settings,
    deciding,
    differing,
    flatten,
    identity,
)

# run.json says which of these its config.yaml follows; without the key, it is 1.
CONFIG_VERSION = 3
RELEASES = {1: "0.1.0", 2: "0.2.0"}
# The gained keys whose default in the code is not what version 1 did.
PREPARE_AS_RELEASED: dict[str, Any] = {"calibrate": False}
STAGES_AS_RELEASED: dict[str, dict[str, Any]] = {}
# No change of defaults explains a difference in these.
FIXED_KEYS = ("dataset.", "method.name")
RELEASED_DATASET_KEYS = {
    "file": "path frames frame_s holdout matrix tr_s voxel_mm kspace trajectory weights maps noise "
    "truth belt belt_hz belt_start_s belt_column axes samples components units weights_are encode "
    "slice",
    "phantom": "matrix voxel_mm duration_s tr_s frames frame_s holdout coils readout noise seed "
    "breathing_mm irregularity bulk_moves heartbeat uptake weighting step_s",
}


def upgraded(settings: Settings) -> Settings:
    """A config of version 1, with the values that make today's code do what it did."""
    settings = copy.deepcopy(settings)
    pairs = [(settings.get("prepare", {}), PREPARE_AS_RELEASED)]
    for _, node in targets_in(settings.get("stage"), ""):
        pairs.append((node, STAGES_AS_RELEASED.get(node["_target_"].rpartition(".")[2], {})))
        if isinstance(node.get("preparation"), dict):
            pairs.append((node["preparation"], PREPARE_AS_RELEASED))
    for node, values in pairs:
        node |= {key: value for key, value in values.items() if key not in node}
    return settings


def continued(
    stored: Settings, stored_overrides: Sequence[str], settings: Settings, overrides: Sequence[str]
) -> Settings | None:
    """The settings with which a command goes on in a released folder; None for another run.

    They are the folder's own, if the command differs from them only through today's defaults.
    """
    if stored["method"].get("name") == "moco_joint" or "refine_template" in stored["stage"]:
        stored_overrides, overrides = map(present_overrides, (stored_overrides, overrides))
    typed, typed_then = (
        {item.key_or_group: item.value() for item in parse(deciding(lines))}
        for lines in (overrides, stored_overrides)
    )
    # The command may spell out a value that it left to the default then, but not pick a group.
    respelt = {key for key in typed | typed_then if typed.get(key, ...) != typed_then.get(key, ...)}
    if not respelt <= set(flatten(stored) | flatten(settings)):
        return None
    for key, (there, _) in differing(stored, settings).items():
        is_typed = key in typed or key in typed_then
        if key in respelt or (there is not ... and (is_typed or key.startswith(FIXED_KEYS))):
            return None
    own = {key: settings[key] for key in INCIDENTAL if key in settings}
    return identity(stored) | own | {"trainer": settings["trainer"]}


def without_gained_defaults(dataset: Mapping[str, Any]) -> dict[str, Any]:
    """A dataset's keys, less those gained since version 1 that are at their defaults.

    So the same data keep their digests from one version to the next.
    """
    gained = _gained_defaults().get(dataset.get("_target_"), {})
    return {key: value for key, value in dataset.items() if gained.get(key, ...) != value}


@cache
def _gained_defaults() -> dict[Any, dict[str, Any]]:
    found = {}
    for name, released in RELEASED_DATASET_KEYS.items():
        node: Any = OmegaConf.to_container(OmegaConf.load(CONF / "dataset" / f"{name}.yaml"))
        target = node.pop("_target_")
        found[target] = {key: value for key, value in node.items() if key not in released.split()}
    return found
