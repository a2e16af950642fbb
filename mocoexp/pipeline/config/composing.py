"""Hydra's composition of the config, with its errors put plainly."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from hydra import version
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from mocoexp.errors import InputError
from mocoexp.pipeline.config.hashing import digest
from mocoexp.pipeline.config.hydra_internals import (
    ConfigLoaderImpl,
    Hydra,
    create_config_search_path,
)
from mocoexp.pipeline.config.locations import default_cache_dir
from mocoexp.pipeline.config.retired import (
    has_joint_stage,
    is_retired,
    move_retired_keys,
    present_overrides,
)
from mocoexp.pipeline.config.settings import (
    Settings,
    deciding,
    flatten,
    identity,
    map_text,
    with_absolute_paths,
)

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel holds the folder inside the package; a checkout has it beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


class Composer:
    """Composes configs from the package's folder and a user's own, as Hydra's flags name them.

    Files in `config_path` come before the package's, and those in `config_dir` after them.
    """

    def __init__(
        self,
        config_dir: str | os.PathLike[str] | None = None,
        config_name: str = "config",
        config_path: str | None = None,
    ) -> None:
        version.setbase("1.3")
        search_path = create_config_search_path(f"file://{CONF}")
        for folder, before in ((config_dir, "schema"), (config_path, "main")):
            if folder is not None:
                if not Path(folder).is_dir():
                    raise InputError(f"The config folder {folder} does not exist.")
                anchor = SearchPathQuery(provider=before)
                search_path.prepend("command-line", f"file://{Path(folder).resolve()}", anchor)
        self.config_name = config_name
        self.loader = ConfigLoaderImpl(search_path)
        self._is_joint: dict[tuple[str, ...], bool] = {}
        self.hydra = Hydra("mocoexp", self.loader)
        OmegaConf.register_new_resolver("user_cache", default_cache_dir, replace=True)
        OmegaConf.register_new_resolver("settings_digest", _settings_digest, replace=True)
        OmegaConf.register_new_resolver("command_digest", command_digest, replace=True)
        OmegaConf.register_new_resolver("options", partial(_options, self.loader), replace=True)

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """The config of one job, with its `hydra` node, and with today's keys for retired ones."""
        overrides = self.present(overrides)
        try:
            with plain_errors():
                config = self.loader.load_configuration(self.config_name, overrides, RunMode.RUN)
        except InputError as error:
            if unknown := re.match(r"Could not override '([^']+)'\.\s+To append", str(error)):
                raise self.unknown_key(unknown[1], overrides) from None
            raise
        if has_joint_stage(config):
            move_retired_keys(config)
        return config

    def present(self, overrides: Sequence[str]) -> list[str]:
        """The overrides under today's keys, less those that have no effect any more."""
        if not any(is_retired(line.lstrip("+~").partition("=")[0]) for line in overrides):
            return [*overrides]
        groups = tuple(item.input_line or "" for item in parse(overrides) if self.is_group(item))
        if groups not in self._is_joint:
            self._is_joint[groups] = has_joint_stage(self.compose(groups))
        return present_overrides(overrides) if self._is_joint[groups] else [*overrides]

    def compose_what_fits(self, overrides: Sequence[str]) -> DictConfig:
        """A sweep's own config. It leaves out swept values, and keys that only its jobs have."""
        plain = [item for item in parse(overrides) if not item.is_sweep_override()]
        with suppress(InputError):
            return self.compose([item.input_line or "" for item in plain])
        kept: list[str] = []
        for item in sorted(plain, key=lambda item: not self.is_group(item)):
            try:
                self.compose([*kept, item.input_line or ""])
                kept.append(item.input_line or "")
            except InputError:
                if is_for_the_sweep(item):
                    raise
        return self.compose(kept)

    def is_group(self, override: Override) -> bool:
        """Whether an override picks a file of a config group, and not a value."""
        is_dict = isinstance(override.value(), dict)
        return not is_dict and self.loader.repository.group_exists(override.key_or_group)

    def unknown_key(self, key: str, overrides: Sequence[str]) -> InputError:
        config = self.compose(
            [item.input_line or "" for item in parse(overrides) if self.is_group(item)]
        )
        plain = OmegaConf.to_container(config)
        assert isinstance(plain, dict)
        known = [name for name in flatten(plain) if not name.endswith("_")]
        known += self.loader.list_groups("")
        parent = key.rpartition(".")[0]
        siblings = [name for name in known if parent and name.rpartition(".")[0] == parent]
        if key.startswith("stage.") and key.split(".")[1] not in config.get("stage", {}):
            hint = f"The stages of {config.method.name} are {', '.join(config.method.stages)}."
        elif close := difflib.get_close_matches(key, known, n=1, cutoff=0.85):
            hint = f"Did you mean {close[0]}?"
        elif siblings and not key.startswith("hydra."):
            hint = f"{parent} has {', '.join(name.rpartition('.')[2] for name in siblings)}."
        else:
            hint = "`mocoexp --cfg job` lists the keys."
        return InputError(f"There is no key {key}. {hint}\nTo add a new key, write +{key}=VALUE.")


def parse(overrides: Sequence[str], loader: ConfigLoaderImpl | None = None) -> list[Override]:
    """The values of a `glob(...)` can be listed only with a `loader`."""
    with plain_errors():
        return OverridesParser.create(loader).parse_overrides([*overrides])


def is_for_the_sweep(override: Override) -> bool:
    return re.split("[./]", override.key_or_group)[0] in ("hydra", "search")


def typed_overrides(config: DictConfig) -> list[str]:
    """The overrides of a job's own keys, with any interpolation in them as it was typed."""
    return OmegaConf.to_container(config.hydra.overrides.task)  # type: ignore[return-value]


@contextmanager
def as_hydra_config(config: DictConfig) -> Iterator[None]:
    """Let `HydraConfig.get()` and `${hydra:...}` see this config."""
    holder: Any = HydraConfig.instance()
    before, holder.cfg = holder.cfg, config
    try:
        yield
    finally:
        holder.cfg = before


def as_config(settings: Settings) -> DictConfig:
    """The inverse of `resolve`: a `${` that is left in resolved settings is plain text."""
    return OmegaConf.create(
        map_text(settings, lambda text: re.sub(r"(\\*)\$\{", r"\1\1\\${", text))
    )


def resolve(config: DictConfig) -> Settings:
    """A job's config as plain containers, with every interpolation done and paths absolute."""
    with plain_errors():
        plain = {
            str(key): OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
            if OmegaConf.is_config(value := config[key])
            else value
            for key in config
            if key not in ("hydra", "search")
        }
    return with_absolute_paths(plain)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn the errors of Hydra and OmegaConf into `InputError`s."""
    try:
        yield
    except MissingConfigException as error:
        if error.options and error.missing_cfg_file:
            group, _, choice = error.missing_cfg_file.rpartition("/")
            message = f"There is no {group} {choice!r}. Choose from: {', '.join(error.options)}."
        else:
            message = str(error).partition("Config search path")[0].strip()
        raise InputError(message) from None
    except OverrideParseException as error:
        raise InputError(
            f"Cannot read the override {error.override!r}: {error.message.splitlines()[0]}\n"
            "Write KEY=VALUE, and quote a value with unusual characters twice: \"KEY='a (b)'\"."
        ) from None
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} needs a value. Add {error.full_key}=...") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        message = str(error).partition("    full_key")[0].strip()
        if isinstance(error.__context__, OmegaConfBaseException) and "Error merging" in message:
            message += f": {str(error.__context__).splitlines()[0]}"
        if isinstance(error, OmegaConfBaseException) and error.full_key:
            message = f"{error.full_key}: {message}"
        raise InputError(message) from None


def _options(loader: ConfigLoaderImpl, groups: str) -> str:
    """For the help: each group with its options, a user's own included."""
    return "\n".join(f"  {g}: {', '.join(loader.get_group_options(g))}" for g in groups.split())


def _settings_digest(*, _root_: DictConfig) -> str:
    return digest(identity(resolve(_root_)))[:8]


def command_digest(*, _root_: DictConfig) -> str:
    # A search may be extended, and stay the same sweep.
    lines = [line for line in typed_overrides(_root_) if not line.startswith("search.n_")]
    return digest(sorted(deciding(lines)))[:8]
