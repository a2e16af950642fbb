"""A method's stages in order, checked before any work, each with the key of its result."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from mocoexp.constraints import check_arguments
from mocoexp.errors import InputError
from mocoexp.pipeline.cache.code_digest import code_digest
from mocoexp.pipeline.config.building import build, modules_of, targets_in
from mocoexp.pipeline.config.checking import check_groups
from mocoexp.pipeline.config.hashing import content_digest, digest, file_digest
from mocoexp.pipeline.config.settings import Settings, enabled_stages, identity, named_files
from mocoexp.pipeline.config.steps import PlannedStage
from mocoexp.stages.base import Stage
from mocoexp.tracking.stopping import HeldoutStopping

# The pipeline sets these itself, stage by stage.
RESERVED_TRAINER_KEYS = ("callbacks", "logger", "max_epochs", "num_nodes", "plugins", "strategy")
# It seeds and runs every stage. What it imports only watches, so that is in no key.
FITTING = Path(__file__).with_name("fitting.py")


def plan_steps(settings: Settings) -> list[PlannedStage]:
    """The enabled stages. Each is constructed once, so that wrong values show at once."""
    check_groups(settings)
    options = _trainer_options(settings)
    names = enabled_stages(settings)
    steps: list[PlannedStage] = []
    givers: dict[str, str] = {}
    nodes = {name: _stage_node(settings["stage"][name], settings["effort"]) for name in names}
    stages = {name: build(node, f"stage.{name}") for name, node in nodes.items()}
    iterative = [name for name in names if not getattr(stages[name], "is_finishing", False)]
    for name in names:
        node, stage = nodes[name], stages[name]
        if not isinstance(stage, Stage):
            raise InputError(f"stage.{name}._target_ must be a subclass of mocoexp.Stage.")
        if missing := [model for model in stage.needs if model not in givers]:
            raise InputError(
                f"The stage {name} needs {' and '.join(missing)}, which no stage before it gives. "
                f"Enable the stage that does, or reorder method.stages={names}."
            )
        callbacks = _callbacks_of(name, names, iterative[-1:], settings)
        parts = {"stage": node, "callbacks": list(callbacks.values())}
        lists = getattr(stage, "scans", None) if node.get("weights") is None else None
        lists = lists if hasattr(lists, "refuse_leaks") else None
        named = [*named_files(node).values(), *stage.input_files()]
        paths = dict.fromkeys([*named, *(lists.files if lists else [])])
        files = {path: content_digest([path]) for path in paths}
        code = code_digest(modules_of(parts)), file_digest(FITTING)
        recipe = digest(parts, list(files.values()), options, settings["seed"], code)
        sources = {model: givers[model] for model in (*stage.needs, *stage.uses) if model in givers}
        step = PlannedStage(
            name,
            node,
            callbacks,
            sources,
            stage.gives,
            stage.needs_time_order,
            recipe,
            stage.reads_scan,
            lists,
            files,
        )
        _check_callbacks(step, settings)
        _check_optimisers(node, f"stage.{name}")
        steps.append(step)
        givers |= dict.fromkeys(stage.gives, name)
    if "movie" not in givers:
        raise InputError(f"None of the stages {names} gives a movie. Enable one that does.")
    return steps


def keys_of(steps: list[PlannedStage], data_key: str, n_processes: int) -> dict[str, str]:
    """Each step's cache key. A step depends on the steps it takes models from, not on others."""
    keys: dict[str, str] = {}
    for step in steps:
        upstream = {model: keys[source] for model, source in step.sources.items()}
        keys[step.name] = digest(step.recipe, step.reads_scan and data_key, upstream, n_processes)
    return keys


def _trainer_options(settings: Settings) -> dict[str, Any]:
    options = identity(settings)["trainer"]
    if reserved := [key for key in options if key in RESERVED_TRAINER_KEYS]:
        raise InputError(
            f"trainer.{reserved[0]} is set for each stage by mocoexp. Use effort, "
            "stage.NAME.epochs, callbacks=, tracker= or trainer=ddp."
        )
    check_arguments(pl.Trainer, options, "trainer")
    return options


def _stage_node(settings: dict[str, Any], effort: float) -> dict[str, Any]:
    node = {key: value for key, value in settings.items() if key not in ("enabled", "callbacks")}
    if isinstance(node.get("epochs"), list):
        node["epochs"] = [max(1, round(epochs * effort)) for epochs in node["epochs"]]
    elif "epochs" in node:
        node["epochs"] = max(1, round(node["epochs"] * effort))
    return node


def _callbacks_of(
    name: str, names: list[str], last: list[str], settings: Settings
) -> dict[str, dict[str, Any]]:
    """The stage's own callbacks, and those of the run whose `stages` include it, by their keys."""
    own = settings["stage"][name].get("callbacks") or {}
    labelled = own.items() if isinstance(own, dict) else enumerate(own)
    callbacks = {f"stage.{name}.callbacks.{label}": node for label, node in labelled if node}
    for label, node in settings["callbacks"].items():
        if not isinstance(node, dict):
            continue
        if name in (node.get("stages", names) or last):
            callbacks[f"callbacks.{label}"] = {k: v for k, v in node.items() if k != "stages"}
    return callbacks


def _check_callbacks(step: PlannedStage, settings: Settings) -> None:
    for where, callback in zip(step.callbacks, step.make_callbacks(), strict=True):
        if not isinstance(callback, pl.Callback):
            raise InputError(f"{where}._target_ must be a Lightning callback.")
        if isinstance(callback, HeldoutStopping) and not settings["dataset"].get("holdout"):
            raise InputError(f"{where} needs held-out readouts. Add dataset.holdout=0.1.")


def _check_optimisers(node: dict[str, Any], where: str) -> None:
    """Torch's optimisers judge their own arguments, once they are given a parameter."""
    for key, part in targets_in(node, where):
        if part.get("_partial_") and str(part["_target_"]).startswith("torch.optim."):
            make = build(part, key)
            if isinstance(make.func, type) and issubclass(make.func, torch.optim.Optimizer):
                try:
                    make([torch.zeros(2, 2, requires_grad=True)])
                except (ValueError, TypeError, RuntimeError) as error:
                    raise InputError(f"{key}: {error}") from None
