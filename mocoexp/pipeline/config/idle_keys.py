"""Keys that change nothing. A sweep over one would give equal results under different labels.

The pipeline reads some parts of a config itself, such as the enabled stages. Any other key counts
only if one of those parts refers to it, by an interpolation.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mocoexp.errors import InputError
from mocoexp.pipeline.config.checking import rehearse_stages
from mocoexp.pipeline.config.composing import parse, resolve
from mocoexp.pipeline.config.settings import INCIDENTAL, Settings, flatten

READ = (*INCIDENTAL, "seed", "effort", "trainer", "dataset", "prepare", "analysis", "callbacks")
ALSO_READ = ("hydra", "search", "method.name", "method.stages")
REGULARISERS = ("regulariser.image", "regulariser.field", "regulariser.temporal")
# The key in ${key}, and in ${resolver:key}.
_REFERENCE = re.compile(r"\$\{\s*(?:[\w.]+:\s*['\"]?)?(\.*)([\w.]*)")


class UsedKeys:
    """The keys of a config that bear on its run."""

    def __init__(self, config: DictConfig, settings: Settings | None = None) -> None:
        self.settings = settings = settings or resolve(config)
        self.leaves = flatten(OmegaConf.to_container(config))  # type: ignore[arg-type]
        self.ignored: dict[str, str] = {}
        self.used = {
            *READ,
            *ALSO_READ,
            *(f"stage.{n}.enabled" for n in settings["method"]["stages"]),
        }
        given: set[str] = set()
        for name, stage in rehearse_stages(settings).items():
            # A stage that could be rehearsed only in part, or not at all, ignores nothing.
            with suppress(AttributeError, NameError):
                ignored = stage.ignored_keys(given).items()
                self.ignored |= {f"stage.{name}.{key}": why for key, why in ignored}
            given |= set(getattr(stage, "gives", ("movie",)))
            keys = flatten(settings["stage"][name], f"stage.{name}.")
            self.used |= {key for key in keys if self._reason_to_ignore(key) is None}
        self.links = {key: value for key, value in self.leaves.items() if "${" in str(value)}
        self.links.pop("hydra.help.template", None)  # It names groups, and uses none.
        pending = set(self.used)
        while pending:
            pending |= (found := self._sources(pending.pop()) - self.used)
            self.used |= found
        for key, why in list(self.ignored.items()):
            self.ignored |= dict.fromkeys(self._sources(key), why)

    def __contains__(self, key: str) -> bool:
        return any(_is_under(key, used) or _is_under(used, key) for used in self.used)

    def idle(self, overrides: Sequence[str]) -> dict[str, InputError]:
        """Those of the overrides that change nothing, each with its refusal."""
        found = {}
        for line, item in zip(overrides, parse(overrides), strict=True):
            key = (item.package or item.key_or_group).replace("/", ".")
            # A group such as `experiment` has no key of its name, and a deleted key is gone.
            exists = any(_is_under(leaf, key) or _is_under(key, leaf) for leaf in self.leaves)
            if exists and key not in self:
                found[line] = self._refusal(key)
        return found

    def refuse_idle(self, overrides: Sequence[str]) -> None:
        """Refuse an idle override, and a misspelt name in a YAML file."""
        for refusal in self.idle(overrides).values():
            raise refusal
        # A YAML file may hold keys for other methods, so only what none could use is refused.
        for key in self.leaves:
            first, *rest = key.split(".")
            name = ".".join([first, *rest[:1]]) if first in ("regulariser", "stage") else first
            is_whole = f"{name}._target_" in self.leaves or name in REGULARISERS
            if name not in self and not is_whole and (first == "regulariser" or self._meant(name)):
                raise self._refusal(name)

    def _sources(self, key: str) -> set[str]:
        """The keys from which this one takes its value."""
        found = set()
        for link, value in self.links.items():
            if _is_under(link, key):
                found |= _references(link, value)
            elif _is_under(key, link):
                # A part of a group that is an alias of another takes only that part of it.
                part = key[len(link) :] if re.fullmatch(r"\$\{[\w.]+\}", str(value)) else ""
                found |= {f"{source}{part}" for source in _references(link, value)}
        return found

    def _reason_to_ignore(self, key: str) -> str | None:
        return next((why for name, why in self.ignored.items() if _is_under(key, name)), None)

    def _meant(self, key: str) -> str | None:
        """The used key that differs from this one by a slip in one word."""
        words = key.split(".")
        for leaf in sorted(leaf for leaf in self.leaves if leaf in self):
            theirs = leaf.split(".")[: len(words)]
            pairs = [pair for pair in zip(words, theirs, strict=False) if pair[0] != pair[1]]
            is_like = len(pairs) == 1 and difflib.SequenceMatcher(None, *pairs[0]).ratio() >= 0.8
            if is_like and len(theirs) == len(words):
                return ".".join(theirs)
        return None

    def _refusal(self, key: str) -> InputError:
        method = self.settings["method"]
        first, name, *_ = [*key.split("."), ""]
        if why := self._reason_to_ignore(key):
            cause = f"{why}. Leave it out."
        elif first == "stage" and name in method["stages"]:
            cause = f"the stage {name} is not enabled. Enable it, or leave the key out."
        elif meant := self._meant(key):
            cause = f"no stage uses it. Did you mean {meant}?"
        else:
            cause = f"no enabled stage of {method.get('name')} uses it. Leave it out."
            if first == "regulariser" and (used := [r for r in REGULARISERS if r in self]):
                cause += f" The method uses {', '.join(used)}."
        return InputError(f"{key} would change nothing: {cause}")


def _is_under(key: str, parent: str) -> bool:
    return key == parent or key.startswith(f"{parent}.")


def _references(key: str, value: Any) -> set[str]:
    """The keys that a value names. In a list, those relative to an item are left out."""
    found = set()
    for dots, path in _REFERENCE.findall(str(value)):
        depth = len(dots) - isinstance(value, list | Mapping)
        if not dots or depth > 0:
            found.add(".".join([*(key.split(".")[:-depth] if dots else []), path]).strip("."))
    return found
