"""A sweep's overrides into one list of overrides for each job."""

from __future__ import annotations

import copy
import itertools
import logging
import math
import re
from collections.abc import Sequence

from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from mocoexp.errors import InputError
from mocoexp.pipeline.config.checking import check_values
from mocoexp.pipeline.config.composing import (
    Composer,
    as_hydra_config,
    parse,
    plain_errors,
    resolve,
)
from mocoexp.pipeline.config.effect import Effects
from mocoexp.pipeline.config.hydra_internals import BasicSweeper

MAX_JOBS = 10_000
_BEFORE_AN_OVERRIDE = re.compile(r"\s+(?=[+~]*[\w./@]+=)")

log = logging.getLogger(__name__)


def expand(
    overrides: Sequence[str],
    listed: Sequence[str | Sequence[str]],
    composer: Composer | None = None,
) -> list[list[str]]:
    """The grid of `overrides`, once for each listed combination, whose own values win."""
    jobs: list[list[str]] = []
    for entry in listed or [[]]:
        own = _BEFORE_AN_OVERRIDE.split(entry.strip()) if isinstance(entry, str) else entry
        if not isinstance(own, list) or not all(isinstance(item, str) for item in own):
            raise InputError(
                f"search.combinations holds {entry!r}. Each entry is a string of overrides, "
                "such as 'method=extreme_mri effort=2'."
            )
        parsed = parse([*overrides, *filter(None, own)], composer.loader if composer else None)
        if ranges := [item.input_line for item in parsed if item.is_interval_sweep()]:
            raise InputError(f"{ranges[0]} is no list of values. Add search=optuna to search it.")
        last = {item.get_key_element(): item for item in parsed}
        check_size(len(jobs) + math.prod(map(n_values, last.values())))
        with plain_errors():
            grid = BasicSweeper.split_arguments(parsed, None)[0]
            if not grid:
                empty = (x for x in parsed if x.is_sweep_override() and not [*x.sweep_iterator()])
                raise InputError(f"{next(empty).input_line} gives no values to sweep over.")
        jobs += grid
    return jobs


def n_values(override: Override) -> int:
    """How many values an override lists. Nothing may list them before this has passed."""
    if not override.is_discrete_sweep():
        return 1
    with plain_errors():
        count = sum(1 for _ in itertools.islice(override.sweep_iterator(), MAX_JOBS + 1))
    if count > MAX_JOBS:
        raise InputError(
            f"{override.input_line} gives more than {MAX_JOBS:,} values, the limit of a sweep. "
            "Give fewer, or an interval(...) with search=optuna."
        )
    return count


def check_size(n_jobs: int) -> None:
    if n_jobs > MAX_JOBS:
        raise InputError(
            f"This sweep has {n_jobs:,} jobs or more, and the limit is {MAX_JOBS:,}. Give fewer "
            "values, use search=optuna, or give it in parts with the same hydra.sweep.dir."
        )


class KeyFilter:
    """Drops from a job the keys that it does not have or use, as long as another job uses them.

    shared: overrides of Hydra's own settings, which may refer to a job's keys.
    """

    def __init__(self, composer: Composer, shared: Sequence[str] = ()) -> None:
        self.composer = composer
        self.shared = shared
        self._configs: dict[tuple[str, ...], DictConfig] = {}
        self._refusals: dict[str, InputError] = {}

    def apply(self, jobs: Sequence[Sequence[str]]) -> list[list[str]]:
        """The jobs without such keys; those that thereby became equal are one."""
        if len(jobs) > 100:
            log.info("Checking the keys of %d jobs", len(jobs))
        jobs = [self.composer.present(job) for job in jobs]
        kept = [self.known(job) for job in jobs]
        used = {_key(line) for job in kept for line in job}
        for job in jobs:
            for key in map(_key, job):
                if key not in used:
                    raise self._refusals.get(key) or self.composer.unknown_key(key, job)
        return list({tuple(sorted(job)): job for job in kept}.values())

    def known(self, job: Sequence[str]) -> list[str]:
        job = self.composer.present(job)
        parsed = dict(zip(job, parse(job), strict=True))
        shaping = tuple(
            line for line, item in parsed.items() if self.composer.is_group(item) or line[0] in "+~"
        )
        if shaping not in self._configs:
            self._configs[shaping] = self.composer.compose([*shaping, *self.shared])
        # Composing each job anew would take ten times as long.
        config = copy.deepcopy(self._configs[shaping])
        job = [line for line in job if line in shaping or _has(config, _key(line))]
        try:
            with plain_errors(), as_hydra_config(config):
                for item in (parsed[line] for line in job if line not in shaping):
                    OmegaConf.update(config, item.key_or_group, item.value())
                settings = resolve(config)
            check_values(settings)
        except InputError:
            return job  # The job meets the same error, and the others go on.
        with plain_errors(), as_hydra_config(config):
            effects = Effects(config, settings)
            idle = effects.idle(job)
            if not idle:
                effects.refuse_idle([])
        self._refusals |= {_key(line): refusal for line, refusal in idle.items()}
        return [line for line in job if line not in idle]


def _key(line: str) -> str:
    return line.partition("=")[0]


def _has(config: DictConfig, key: str) -> bool:
    parent, _, name = key.rpartition(".")
    node = OmegaConf.select(config, parent, throw_on_resolution_failure=False) if parent else config
    return name in list(node) if isinstance(node, DictConfig) else OmegaConf.is_list(node)
