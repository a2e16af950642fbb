"""Overrides without effect. A sweep over one would give equal results under different labels.

A key has an effect if another value for it changes what the pipeline reads: the run's own keys,
and the settings of the enabled stages, from which the cache keys are made.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mocoexp.errors import InputError
from mocoexp.pipeline.config.building import build
from mocoexp.pipeline.config.composing import parse
from mocoexp.pipeline.config.settings import INCIDENTAL, Settings, enabled_stages, flatten

READ = (
    *INCIDENTAL,
    *("seed", "effort", "trainer", "dataset", "prepare", "analysis", "callbacks"),
    *("method.name", "method.stages"),
)
HYDRAS = ("hydra", "search")
REGULARISERS = ("regulariser.image", "regulariser.field", "regulariser.temporal")


class Effects:
    """Tells which keys of a config bear on its run. `settings` is the resolved config."""

    def __init__(self, config: DictConfig, settings: Settings) -> None:
        self.config, self.settings = config, settings
        self.raw = cast(Settings, OmegaConf.to_container(config))
        self.leaves = flatten(self.raw)
        # Hydra's keys cannot all be resolved before a job starts, so their sources stand in.
        hydras = [value for key, value in self.leaves.items() if key.startswith(HYDRAS)]
        sources = re.findall(r"\$\{(?:oc\.select:)?([\w.]+)[,}]", str(hydras))
        self.stages = [f"stage.{name}" for name in enabled_stages(settings)]
        self.read = [
            *READ,
            *(f"stage.{name}.enabled" for name in settings["method"]["stages"]),
            *(key for key in sources if key.partition(".")[0] in settings),
        ]

    def counts(self, key: str) -> bool:
        """Whether another value for this key, or group of keys, would make another run."""
        if any(_overlap(key, read) for read in (*self.read, *HYDRAS)):
            return True
        parent, _, name = key.rpartition(".")
        container = OmegaConf.select(self.config, parent) if parent else self.config
        if not isinstance(container, DictConfig) or name not in list(container):
            return True
        before, value = self._as_it_is, OmegaConf.to_container(container)[name]  # type: ignore
        try:
            container[name] = "another value"
            return self._read_values() != before
        except OmegaConfBaseException:
            return True  # Something needs what stood there.
        finally:
            container[name] = value

    def idle(self, overrides: Sequence[str]) -> dict[str, InputError]:
        """Those of the overrides that change nothing, each with its refusal."""
        keys = ((x.package or x.key_or_group).replace("/", ".") for x in parse(overrides))
        pairs = zip(overrides, keys, strict=True)
        return {line: self._refusal(key) for line, key in pairs if not self.counts(key)}

    def refuse_idle(self, overrides: Sequence[str]) -> None:
        """Refuse an idle override, and a misspelt name in a YAML file."""
        for refusal in self.idle(overrides).values():
            raise refusal
        # A YAML file may hold keys for other methods, so only what none could use is refused.
        parts = [f"{top}.{key}" for top in ("regulariser", "stage") for key in self.raw[top]]
        for name in (*self.raw, *parts):
            is_whole = f"{name}._target_" in self.leaves or name in (*REGULARISERS, *self.stages)
            is_suspect = name.startswith("regulariser.") or self._meant(name)
            if not is_whole and is_suspect and not self.counts(name):
                raise self._refusal(name)

    @cached_property
    def _as_it_is(self) -> dict[str, Any]:
        return self._read_values()

    def _read_values(self) -> dict[str, Any]:
        values = {}
        for key in (*self.read, *self.stages):
            node = OmegaConf.select(self.config, key)
            is_group = OmegaConf.is_config(node)
            values[key] = OmegaConf.to_container(node, resolve=True) if is_group else node
        return {
            key: value
            for key, value in flatten(values).items()
            if not any(_is_under(key, ignored) for ignored in self._ignored)
        }

    @cached_property
    def _ignored(self) -> dict[str, str]:
        """The keys that the stages say they ignore, as they are set up, and why."""
        ignored: dict[str, str] = {}
        given: set[str] = set()
        for name in enabled_stages(self.settings):
            node, where = self.settings["stage"][name], f"stage.{name}"
            # The run's plan reports a stage that cannot be made.
            with suppress(InputError, AttributeError):
                own = {k: v for k, v in node.items() if k not in ("enabled", "callbacks")}
                stage = build(own, where)
                ignored |= {f"{where}.{k}": why for k, why in stage.ignored_keys(given).items()}
                given |= set(stage.gives)
        return ignored

    def _meant(self, key: str) -> str | None:
        """The key that differs from this one by a slip in one word."""
        words = key.split(".")
        for theirs in sorted({tuple(leaf.split(".")[: len(words)]) for leaf in self.leaves}):
            pairs = [pair for pair in zip(words, theirs, strict=False) if pair[0] != pair[1]]
            is_like = len(pairs) == 1 and difflib.SequenceMatcher(None, *pairs[0]).ratio() >= 0.8
            if is_like and len(theirs) == len(words) and self.counts(".".join(theirs)):
                return ".".join(theirs)
        return None

    def _refusal(self, key: str) -> InputError:
        method = self.settings["method"]
        first, name, *_ = [*key.split("."), ""]
        # A stage may take the key from a group of another name.
        last = key.rpartition(".")[2]
        reasons = [w for k, w in self._ignored.items() if _is_under(key, k) or k.endswith(last)]
        if first == "stage" and name in method["stages"] and f"stage.{name}" not in self.stages:
            cause = f"the stage {name} is not enabled. Enable it, or leave the key out."
        elif reasons:
            cause = f"{reasons[0]}. Leave it out."
        elif meant := self._meant(key):
            cause = f"no stage uses it. Did you mean {meant}?"
        else:
            cause = f"no enabled stage of {method.get('name')} uses it. Leave it out."
            if first == "regulariser" and (used := [r for r in REGULARISERS if self.counts(r)]):
                cause += f" The method uses {', '.join(used)}."
        return InputError(f"{key} would change nothing: {cause}")


def _is_under(key: str, parent: str) -> bool:
    return key == parent or key.startswith(f"{parent}.")


def _overlap(key: str, other: str) -> bool:
    return _is_under(key, other) or _is_under(other, key)
