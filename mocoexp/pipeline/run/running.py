"""One run, from its overrides. The quick checks come first, before torch is imported."""

from __future__ import annotations

import os
import shlex
from collections.abc import Sequence
from contextlib import chdir, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from hydra.core.utils import configure_log, env_override, run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from mocoexp.errors import InputError
from mocoexp.pipeline.config.checking import check_values
from mocoexp.pipeline.config.cohort_path import cohort_of
from mocoexp.pipeline.config.composing import (
    Composer,
    as_hydra_config,
    plain_errors,
    resolve,
    typed_overrides,
)
from mocoexp.pipeline.config.effect import Effects
from mocoexp.pipeline.config.hydra_internals import Callbacks, error_of
from mocoexp.pipeline.config.settings import Settings
from mocoexp.pipeline.run.folder import RunFolder, unfinished_twin
from mocoexp.pipeline.run.halves import half_runs
from mocoexp.pipeline.run.process.logs import log_as_hydra_says, log_to_console
from mocoexp.pipeline.run.process.tuning import collector_paused
from mocoexp.pipeline.run.process.usage import Usage

if TYPE_CHECKING:
    from mocoexp.models.result import Result


def run(
    overrides: Sequence[str] | str = (),
    folder: str | os.PathLike[str] | None = None,
    config_dir: str | os.PathLike[str] | None = None,
) -> Result:
    """Reconstruct as `mocoexp OVERRIDES hydra.run.dir=FOLDER` would, in this process.

    config_dir: a folder of your own YAML files, laid out like the package's `conf`.
    Raises `InputError` for bad data or config, and `DivergedError` for a fit that diverged.
    """
    overrides = shlex.split(overrides) if isinstance(overrides, str) else list(overrides)
    composer = Composer(config_dir)
    config = composer.compose(overrides)
    if asks_for_sweep(config):
        raise InputError("These overrides describe a sweep. Start it with `mocoexp -m`.")
    path = run_config(composer, config, folder)

    from mocoexp.models.result import Result

    return Result.open(path)


def asks_for_sweep(config: DictConfig) -> bool:
    """Whether a config is a sweep even without -m."""
    search = config.get("search", {})
    listed = search.get("kind", "grid") != "grid" or bool(search.get("combinations"))
    return listed or bool(cohort_of(config)) or config.hydra.mode == RunMode.MULTIRUN


def run_config(
    composer: Composer, config: DictConfig, folder: str | os.PathLike[str] | None = None
) -> Path:
    """Run one job as `hydra.main` would, and return its folder."""
    log_to_console()
    config.hydra.mode = RunMode.RUN
    overrides = typed_overrides(config)
    # Hydra writes in the folder before it calls us, so what can be refused is refused first.
    with plain_errors(), as_hydra_config(config):
        path = Path(config.hydra.run.dir if folder is None else folder).expanduser().absolute()
        if folder is None:
            path = unfinished_twin(path, config, overrides) or path
        config.hydra.run.dir = config.hydra.runtime.output_dir = str(path).replace("${", r"\${")
        with env_override(config.hydra.job.env_set):
            settings = resolve(config)
        check_values(settings)
        if not RunFolder(path).admit(settings, overrides).release:
            with collector_paused(), env_override(config.hydra.job.env_set):
                Effects(config, settings).refuse_idle(overrides)

    def task(job_config: DictConfig) -> dict[str, float]:
        # With hydra.job.chdir, paths still count from where the command was typed.
        with chdir(config.hydra.runtime.cwd):
            settings = resolve(job_config)
        return run_settings(settings, path, overrides)

    is_new = RunFolder(path).make()
    try:
        with log_as_hydra_says(config.hydra):
            with plain_errors():
                configure_log(config.hydra.hydra_logging, config.hydra.verbose)
                context = HydraContext(composer.loader, callbacks := Callbacks(config))
                callbacks.on_run_start(config=config, config_name=composer.config_name)
                job = run_job(task, config, "hydra.run.dir", None, context)
            callbacks.on_run_end(config=config, config_name=composer.config_name, job_return=job)
    finally:
        with suppress(OSError):
            if is_new:
                path.rmdir()  # It is empty if the config was refused.
    if error := error_of(job):
        raise error
    return path


def run_settings(
    settings: Settings,
    folder: Path,
    overrides: Sequence[str] = (),
    sweep: str | None = None,
    input_hash: str | None = None,
) -> dict[str, float]:
    """Carry out or resume the run in `folder`, and return its metrics.

    sweep: the name of the sweep that it belongs to. input_hash: what the input must hash to.
    """
    log_to_console()
    with closing(Usage()) as usage:
        check_values(settings)
        run_folder = RunFolder(folder.expanduser().absolute()).admit(settings, overrides)
        settings = run_folder.settings

        from mocoexp.pipeline.run.dataset import Dataset
        from mocoexp.pipeline.run.export import check_formats

        check_formats(settings["export"])
        with collector_paused():
            dataset = Dataset(settings)
            from mocoexp.pipeline.run.job import Job

        job = Job(settings, dataset, run_folder, usage, overrides, sweep)
        if not dataset.matches(input_hash):
            raise InputError(
                "The input is not what the earlier run read: its hash differs. "
                "Give the original with dataset.path=, or start a new run."
            )
        for half, half_folder in half_runs(settings, run_folder.path):
            run_settings(half, half_folder)
        return job.run()
