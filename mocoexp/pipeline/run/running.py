"""One run, from its overrides. The quick checks come first, before torch is imported."""

from __future__ import annotations

import gc
import os
import shlex
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from hydra.types import RunMode
from omegaconf import DictConfig

from mocoexp.errors import InputError
from mocoexp.pipeline.config.checking import check_values
from mocoexp.pipeline.config.composing import Composer, plain_errors, resolve
from mocoexp.pipeline.config.settings import Settings
from mocoexp.pipeline.run.folder import RunFolder, read_record
from mocoexp.pipeline.run.logs import log_to_console
from mocoexp.pipeline.run.usage import Usage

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
    config = Composer(config_dir).compose(overrides)
    if asks_for_sweep(config):
        raise InputError("These overrides describe a sweep. Start it with `mocoexp -m`.")
    settings = resolve(config)
    with plain_errors():
        path = Path(config.hydra.run.dir if folder is None else folder)
    run_settings(settings, path, overrides)

    from mocoexp.models.result import Result

    return Result.open(path)


def asks_for_sweep(config: DictConfig) -> bool:
    """Whether a config is a sweep even without -m."""
    search = config.search
    listed = search.get("kind") != "grid" or bool(search.get("combinations"))
    return listed or config.hydra.mode == RunMode.MULTIRUN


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
        run_folder = RunFolder(folder.expanduser().absolute())
        if folder.is_dir():
            run_folder.record = read_record(run_folder.path)
            run_folder.refuse_other_run(settings)

        from mocoexp.pipeline.run.dataset import Dataset
        from mocoexp.pipeline.run.export import check_formats

        check_formats(settings["export"])
        dataset = Dataset(settings)
        if input_hash not in (None, dataset.input_hash):
            raise InputError(
                "The input is not what the earlier run read: its hash differs. "
                "Give the original with dataset.path=, or start a new run."
            )

        with _collector_paused():
            from mocoexp.pipeline.run.job import Job

        return Job(settings, dataset, run_folder, usage, overrides, sweep).run()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Importing torch and Lightning makes no garbage, and looking for some takes a second."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
