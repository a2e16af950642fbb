"""Optuna proposes a sweep's jobs, through its ask-and-tell interface.

Hydra's own Optuna plugin is not used, because it pins a release of Optuna that no longer works.
"""

from __future__ import annotations

import logging
from typing import Any, Literal

import optuna
from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep
from omegaconf import OmegaConf
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock
from optuna.trial import TrialState

from mocoexp.constraints import Count, check_arguments
from mocoexp.errors import InputError
from mocoexp.pipeline.config.building import build
from mocoexp.pipeline.config.composing import parse
from mocoexp.pipeline.config.settings import deciding
from mocoexp.pipeline.run.process.failures import BAD_INPUT
from mocoexp.pipeline.sweep.combinations import expand, n_values
from mocoexp.pipeline.sweep.sweeps import Sweep

STUDY_FILE = "optuna.log"

log = logging.getLogger(__name__)


def search(sweep: Sweep) -> None:
    """Run trials until the study in the sweep's folder has `search.n_trials` that have ended."""
    options = sweep.config.search
    parsed = parse(sweep.overrides, sweep.composer.loader)
    overrides = {item.get_key_element(): item for item in parsed}
    space = {
        key: _distribution(item) for key, item in overrides.items() if item.is_sweep_override()
    }
    fixed = [item.input_line or "" for key, item in overrides.items() if key not in space]
    _check(sweep, space, fixed)
    study = _open_study(sweep, sorted(item.input_line or "" for item in overrides.values()))
    n_at_once = options.n_at_once or sweep.n_at_once or 1
    while (n_left := options.n_trials - _count_ended(study)) > 0:
        trials = [study.ask(space) for _ in range(min(n_at_once, n_left))]
        jobs = [sweep.keys.known([*fixed, *_lines(trial.params)]) for trial in trials]
        distinct = list({tuple(job): job for job in jobs}.values())
        outcomes = dict(zip(map(tuple, distinct), sweep.launch(distinct), strict=True))
        for trial, job in zip(trials, jobs, strict=True):
            outcome = outcomes[tuple(job)]
            if outcome.failure and outcome.failure.status == BAD_INPUT and not _count_ended(study):
                raise InputError(outcome.failure.message)
            if outcome.failure:
                study.tell(trial, state=TrialState.FAIL)
            elif options.metric in outcome.metrics:
                study.tell(trial, outcome.metrics[options.metric])
            else:
                raise InputError(
                    f"search.metric is {options.metric}, but the runs give "
                    f"{', '.join(outcome.metrics)}."
                )
    if study.get_trials(states=[TrialState.COMPLETE]):
        best = " ".join(_lines(study.best_params))
        log.info("Best: %s, with %s %.4g", best, options.metric, study.best_value)


def _options(
    kind: str,
    n_trials: Count,
    n_at_once: Count | None,
    metric: str,
    direction: Literal["minimize", "maximize"],
    sampler: Any,
) -> None:
    """The keys of conf/search/optuna.yaml."""


def _check(sweep: Sweep, space: dict[str, BaseDistribution], fixed: list[str]) -> None:
    options = sweep.config.search
    if not space:
        raise InputError(
            "search=optuna needs values to search, such as "
            "'regulariser.image.weight=tag(log,interval(1e-9,1e-5))'."
        )
    check_arguments(_options, {str(key): options[key] for key in options}, "search")
    corners = [
        f"{key}={','.join(map(str, kind.choices))}"
        if isinstance(kind, CategoricalDistribution) and "." not in key
        else f"{key}={kind.to_external_repr(getattr(kind, 'low', 0))}"
        for key, kind in space.items()
    ]
    job = sweep.keys.apply(expand([*fixed, *corners], []))[0]
    if options.metric == "heldout_error" and not sweep.composer.compose(job).dataset.get("holdout"):
        raise InputError(
            "The search minimises heldout_error, which needs held-out readouts. "
            "Add dataset.holdout=0.1, or choose another search.metric."
        )


def _open_study(sweep: Sweep, lines: list[str]) -> optuna.Study:
    options = sweep.config.search
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sweep.folder.mkdir(parents=True, exist_ok=True)
    # A journal, unlike SQLite, is safe on a cluster's network drive.
    path = str(sweep.folder / STUDY_FILE)
    # The default lock is a symbolic link, which Windows and some shared drives do not allow.
    storage = JournalStorage(JournalFileBackend(path, JournalFileOpenLock(path)))
    study = optuna.create_study(
        study_name="mocoexp", storage=storage, direction=options.direction, load_if_exists=True
    )
    problem = [options.metric, options.direction, *deciding(lines)]
    if _count_ended(study) and study.user_attrs.get("problem") != problem:
        raise InputError(f"{sweep.folder} holds another search. Choose a new hydra.sweep.dir.")
    if study.trials and study.user_attrs.get("problem") != problem:
        optuna.delete_study(study_name="mocoexp", storage=storage)
        return _open_study(sweep, lines)
    study.set_user_attr("problem", problem)
    # Trials that were cut short come first again, and their runs resume.
    for trial in study.get_trials(states=[TrialState.RUNNING]):
        study.enqueue_trial(trial.params)
        study.tell(trial.number, state=TrialState.PRUNED)
    sampler = OmegaConf.to_container(options.sampler, resolve=True)
    assert isinstance(sampler, dict)
    if isinstance(sampler.get("seed"), int):
        # With the same seed, a continued search would draw its first trials again.
        sampler["seed"] += len(study.trials)
    study.sampler = build({str(key): value for key, value in sampler.items()}, "search.sampler")
    return study


def _count_ended(study: optuna.Study) -> int:
    return len(study.get_trials(deepcopy=False, states=[TrialState.COMPLETE, TrialState.FAIL]))


def _distribution(override: Override) -> BaseDistribution:
    values = override.value()
    try:
        if isinstance(values, IntervalSweep):
            assert values.start is not None and values.end is not None
            is_log = "log" in values.tags
            if isinstance(values.start, int) and isinstance(values.end, int):
                return IntDistribution(values.start, values.end, log=is_log)
            return FloatDistribution(values.start, values.end, log=is_log)
        if isinstance(values, RangeSweep) and isinstance(steps := values.range(), range):
            ends = [*steps[:1], *steps[-1:]]
            return IntDistribution(min(ends), max(ends), step=abs(steps.step))
        n_values(override)
        return CategoricalDistribution(list(override.sweep_string_iterator()))
    except ValueError as error:
        raise InputError(f"Cannot search {override.input_line}: {error}") from None


def _lines(params: dict[str, object]) -> list[str]:
    """Three digits are finer than any search, and keep the report's table readable."""
    return [
        f"{key}={float(f'{value:.3g}') if isinstance(value, float) else value}"
        for key, value in params.items()
    ]
