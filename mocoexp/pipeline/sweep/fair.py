"""The jobs of a fair comparison: equally many trials for each method, on every scan.

A method's first trial has its defaults, and the others follow a Halton sequence through its
ranges. No trial depends on another's score, so all may run at once, every scan gets the same
ones, and a larger budget extends a smaller one.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence

from hydra.core.override_parser.types import IntervalSweep, Override
from omegaconf import DictConfig, OmegaConf

from mocoexp.constraints import Count, Index, checked
from mocoexp.errors import InputError
from mocoexp.pipeline.config.composing import parse
from mocoexp.pipeline.sweep.combinations import check_size, n_values
from mocoexp.pipeline.sweep.ranges_file import write_ranges
from mocoexp.pipeline.sweep.sweeps import Sweep

SPARE_THE_TEST_HALF = "callbacks.early_stopping.readouts=validation"
# Draws for each trial, as those that repeat an earlier one are passed over.
N_DRAWS = 20


def fair_jobs(sweep: Sweep) -> list[list[str]]:
    """The overrides of every job, trial by trial, so that a sweep cut short is still even."""
    options = OmegaConf.to_container(sweep.config.search, resolve=True)
    assert isinstance(options, dict)
    return _jobs(sweep, **{str(key): value for key, value in options.items() if key != "kind"})


def trials_of(ranges: Sequence[Override], n_trials: int) -> list[list[str]]:
    """The overrides of each trial; fewer than `n_trials` if the ranges hold no more settings."""
    from scipy.stats import qmc

    if not ranges:
        return [[]]
    # It starts with a corner, and then the first range's middle, which the defaults stand for.
    points = qmc.Halton(len(ranges), scramble=False).random(N_DRAWS * n_trials)[2:]
    drawn = dict.fromkeys(tuple(map(_line_at, ranges, point)) for point in points)
    return [[], *map(list, drawn)][:n_trials]


@checked("search")
def _jobs(
    sweep: Sweep, n_trials: Count, bodies: Sequence[Index], ranges: Mapping[str, Sequence[str]]
) -> list[list[str]]:
    compose = functools.cache(sweep.composer.compose)
    columns: list[list[list[str]]] = []
    stated = {}
    for start in sweep.grid():
        parsed = dict(zip(start, parse(start), strict=True))
        given = {item.key_or_group: line for line, item in parsed.items()}
        groups = [line for line, item in parsed.items() if sweep.composer.is_group(item)]
        config = compose((*groups, *filter(None, [given.get("dataset.holdout")])))
        if not config.dataset.get("holdout"):
            raise InputError("A fair comparison needs held-out readouts. Add dataset.holdout=0.2.")
        method = config.method.name
        space = _space_of(method, ranges, given, config)
        stated[method] = list(ranges[method])
        if "early_stopping" in config.callbacks:
            start = [line for line in start if line != given.get(SPARE_THE_TEST_HALF.split("=")[0])]
            start.append(SPARE_THE_TEST_HALF)
        has_bodies = (
            config.dataset._target_.endswith(".make_phantom") and "dataset.seed" not in given
        )
        scans = [[f"dataset.seed={body}"] for body in bodies if has_bodies] or [[]]
        check_size(sum(map(len, columns)) + len(scans) * (n_trials if space else 1))
        trials = trials_of(space, n_trials)
        columns += [[[*start, *scan, *trial] for trial in trials] for scan in scans]
    try:
        sweep.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"hydra.sweep.dir={sweep.folder}: {error.strerror}.") from None
    write_ranges(sweep.folder, stated)
    return [job for row in itertools.zip_longest(*columns) for job in row if job is not None]


def _space_of(
    method: str, ranges: Mapping[str, Sequence[str]], given: Mapping[str, str], config: DictConfig
) -> list[Override]:
    where = f"search.ranges.{method}"
    if method not in ranges:
        raise InputError(
            f'{method} has no ranges to be tuned over. State them, as in "+{where}='
            "['regulariser.image.weight=tag(log,interval(1e-3,1))']\", or give [] for none."
        )
    space = parse(ranges[method])
    for item in space:
        key, values = item.key_or_group, item.value()
        if not item.is_sweep_override() or not n_values(item):
            raise InputError(f"{where} holds {item.input_line}, which is one value and no range.")
        if key in given:
            raise InputError(f"{given[key]} sets a key that is tuned. Change {where} instead.")
        if OmegaConf.select(config, key, default=...) is ...:
            raise InputError(f"{where} names {key}, which {method} does not have.")
        if isinstance(values, IntervalSweep) and "log" in values.tags and min(_ends(values)) <= 0:
            raise InputError(f"{where} holds {item.input_line}. Its ends must be above 0.")
    return space


def _ends(values: IntervalSweep) -> tuple[float, float]:
    assert values.start is not None and values.end is not None
    return values.start, values.end


def _line_at(override: Override, share: float) -> str:
    """The override for the value that lies `share` of the way through a range."""
    key, values = override.get_key_element(), override.value()
    if not isinstance(values, IntervalSweep):
        choices = list(override.sweep_string_iterator())
        return f"{key}={choices[int(share * len(choices))]}"
    start, end = _ends(values)
    value = (
        start * (end / start) ** share if "log" in values.tags else start + share * (end - start)
    )
    # Two digits are finer than so few trials can tell, and keep the report readable.
    return f"{key}={round(value) if isinstance(start, int) else float(f'{value:.2g}')}"
