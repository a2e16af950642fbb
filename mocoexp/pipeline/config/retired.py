"""Released keys whose job has moved or is gone, and what took their place.

All are of `moco_joint`, whose five stages have become two. Other methods still have stages of
those names, so the table holds only for a config with a `JointStage`.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf, open_dict

from mocoexp.pipeline.config.settings import flatten

JOINT_STAGE = "mocoexp.stages.joint.motion.JointStage"
STAGES = {
    "forward_fields": "motion",
    "refine_fields": "motion",
    "refine_template": "images",
    "residual_modes": "images",
}
_COARSE = r"stage\.(?:forward_fields|refine_fields)\."
_LEVEL = r"stage\.(?:forward_fields|refine_fields|images)\."
_LAST = r"stage\.(?:images|refine_template|residual_modes)\."
_FIELDS = "stage.motion.deformation"

log = logging.getLogger(__name__)


class Gone(NamedTuple):
    """The key has no effect any more, because of what this names."""

    successor: str


# A pattern for the whole of a released key, and its present name. The first match counts.
RETIRED: dict[str, str | Gone] = {
    r"method\.carried": "method.composed",
    r"method\.shading": "method.bias_field",
    r"method\.dimming": "method.density",
    _LEVEL + r"shading": "method.bias_field",
    _LEVEL + r"dimming": "method.density",
    _LEVEL + r"(order|steps_per_frame|step_readouts|step_s)": r"method.\1",
    _LEVEL + r"intensity\.rank": "method.intensity_rank",
    _LEVEL + r"regularisers\.intensity\.weight": "method.intensity_weight",
    _LEVEL + r"regularisers\.(image|field|temporal)\.(.+)": r"regulariser.\1.\2",
    _LEVEL + r"regularisers\.(pose|expansion)\.weight": rf"{_FIELDS}.\1_weight",
    _LEVEL + r"(folding_weight|lung_stiffness)": rf"{_FIELDS}.\1",
    _LEVEL + r"motion\.(.+)": rf"{_FIELDS}.fields.\1",
    _LEVEL + r"(batches|optimiser\..+)": r"stage.motion.\1",
    _COARSE + r"blocks": f"{_FIELDS}.fields.blocks",
    _COARSE + r"(epochs|weight_power|callbacks.*)": r"stage.motion.\1",
    r"stage\.refine_fields\.max_size": "stage.motion.max_size",
    _LAST + r"(?:sharing\.)?share_within": "stage.images.bins.tolerance",
    _LAST + r"(?:sharing\.)?most_warps": "stage.images.bins.max_bins",
    r"stage\.refine_template\.regulariser\.(.+)": r"regulariser.image.\1",
    r"stage\.refine_template\.(steps|weight_power|phase_weight|callbacks.*)": r"stage.images.\1",
    r"stage\.residual_modes\.rank": "stage.images.motion_rank",
    r"stage\.residual_modes\..+": Gone(
        "stage.images.motion_rank, of which 0 turns those modes off"
    ),
    r"stage\.refine_template\.(strength|choose_from)": Gone("regulariser.image.weight"),
    r"stage\.refine_template\..+": Gone("stage.images, which always solves for the template"),
    _LEVEL + r"(rates\..+|temporal_betas|smoothing)": Gone(
        f"{_FIELDS}.learning_rate and stage.motion.images.learning_rate"
    ),
    _LEVEL + r"(strengths\..+|regularisers\..+|noise_scaled|lung_weight_power)": Gone(
        "the weights of regulariser.image, regulariser.field and regulariser.temporal"
    ),
    _LEVEL + r"(intensity\..+|blocks|blocks_of)": Gone(
        "the local changes of intensity that stage.images finds; see method.intensity_rank"
    ),
    _LEVEL + r"(large_\w+|slice_\w+|coarsen_above|only_for_motion)": Gone(
        "one schedule for every size, which stops when it has converged; see effort"
    ),
    r"stage\.images\.max_size": Gone("stage.images.resolution"),
    _COARSE + r".+": Gone("the levels of stage.motion; see its max_size and enabled"),
}


# Released settings that today's config spells in another way.
RESPELT = {"stage.residual_modes.enabled=false": "stage.images.motion_rank=0"}


def has_joint_stage(config: DictConfig) -> bool:
    target = OmegaConf.select(config, "stage.motion._target_", throw_on_resolution_failure=False)
    return target == JOINT_STAGE


def is_retired(key: str) -> bool:
    return any(re.fullmatch(pattern, key) for pattern in RETIRED)


def present_key(key: str) -> str | None:
    """What does a key's job today, which may be the key itself; None if nothing does."""
    for pattern, successor in RETIRED.items():
        if match := re.fullmatch(pattern, key):
            if isinstance(successor, Gone):
                _notice(f"{key} has no effect any more. Its place is taken by {successor[0]}.")
                return None
            _notice(f"{key} is now called {match.expand(successor)}.")
            return match.expand(successor)
    return key


def present_overrides(overrides: Sequence[str]) -> list[str]:
    """The same overrides under today's keys, less those that have no effect any more."""
    lines = []
    for line in (RESPELT.get(line.lower(), line) for line in overrides):
        key, sign, value = line.lstrip("+~").partition("=")
        if (present := present_key(key)) == key:
            lines.append(line)
        elif present and line[0] != "~":
            lines.append(f"{'++' * (line[0] == '+')}{present}{sign}{value}")
    return lines


def move_retired_keys(config: DictConfig) -> None:
    """Do the same for the keys that YAML files have put into a composed config."""
    raw: Any = {top: OmegaConf.to_container(config[top]) for top in ("method", "stage")}
    # A stage with a class of its own is the user's, whatever it is called.
    own = [name for name in STAGES if "_target_" in (raw["stage"].get(name) or {})]
    with open_dict(config):
        for key, value in flatten(raw).items():
            if key.split(".")[1] not in own and (present := present_key(key)) != key:
                if present:
                    OmegaConf.update(config, present, value, force_add=True)
                _remove(config, key)
        lists = [(config.method, "stages")]
        lists += [(x, "stages") for x in config.callbacks.values() if isinstance(x, DictConfig)]
        for node, key in lists:
            if (names := node.get(key)) and set(names) & set(STAGES) - set(own):
                renamed = (name if name in own else STAGES.get(name, name) for name in names)
                node[key] = list(dict.fromkeys(renamed))
                _notice(f"The stages {', '.join(names)} are now {', '.join(node[key])}.")


def _remove(config: DictConfig, key: str) -> None:
    """The key, and the groups that it leaves empty."""
    parent, _, name = key.rpartition(".")
    del (node := OmegaConf.select(config, parent))[name]
    if not node:
        _remove(config, parent)


@cache
def _notice(text: str) -> None:
    """Once, though a config is composed many times."""
    log.warning(text)
