"""`reconstruct` and `sweep`: arrays in, results out."""

from __future__ import annotations

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from mocoexp.calls.console import Console
from mocoexp.calls.inputs import Inputs, is_array
from mocoexp.calls.overrides import leaves, overrides_of, typed
from mocoexp.calls.scratch import scratch
from mocoexp.errors import InputError
from mocoexp.models.result import Result
from mocoexp.pipeline.config.composing import Composer
from mocoexp.pipeline.run.running import asks_for_sweep, run_config
from mocoexp.pipeline.sweep.isolation import Outcome, Request, attempt
from mocoexp.pipeline.sweep.running import run_sweep
from mocoexp.pipeline.sweep.sweeps import Sweep

Folder = str | os.PathLike[str] | None
FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def reconstruct(
    kspace: Any = None,
    trajectory: Any = None,
    method: str | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    folder: Folder = None,
    config_dir: Folder = None,
    progress: bool = True,
    **keys: Any,
) -> Result:
    """Reconstruct a scan in this process. Later calls reuse the stages that they share with it.

    kspace: a NumPy or torch array (coils, readouts, samples), a `Scan`, or the path of a raw file.
        None takes the dataset that `settings` names, such as a phantom.
    trajectory: (readouts, samples, D), or the name of a scheme. Other orders of the axes, and the
        unit, are inferred as they are for a file.
    method: by default that of the command line.
    keys: any key of dataset=file, such as frames, tr_s, matrix or holdout. Those that name an
        array there (weights, maps, noise, belt and truth) also take the array itself.
    settings: all other keys of the config, such as {"regulariser.image.weight": 1e-8}. A
        `_target_` may be the class itself.
    folder: keep the run there, with its arrays and its analysis, as the command line would.
        Without it no file outlives the process, and nothing is analysed unless `settings` has a
        key of `analysis`; the result is still scored against held-out readouts and any truth.
    config_dir: a folder of your own YAML files, laid out like the package's `conf`.
    progress: False hides the progress bar.

    Raises `InputError` for bad data or settings, and `DivergedError` for a fit that diverged.
    """
    call = _Call(method, settings, folder, progress)
    with call.running():
        composer = Composer(config_dir)
        config = composer.compose(call.overrides(kspace, trajectory, keys))
        if asks_for_sweep(config):
            raise InputError("These settings describe a sweep. Start it with mocoexp.sweep.")
        result = call.result_in(run_config(composer, config, call.folder))
    call.warn(result.warnings)
    return result


def sweep(
    kspace: Any = None,
    trajectory: Any = None,
    method: str | Sequence[str] | None = None,
    *,
    over: Mapping[str, Iterable[Any]] | None = None,
    settings: Mapping[str, Any] | None = None,
    folder: Folder = None,
    config_dir: Folder = None,
    progress: bool = True,
    **keys: Any,
) -> list[Result]:
    """`reconstruct` with every combination of some values, one after another in this process.

    method: one, or a list to sweep over.
    over: each key's values, such as {"regulariser.image.weight": [1e-9, 1e-8]}. The last key
        changes fastest. A method that does not use a key is run once for all its values.
    folder: keep the runs in numbered folders under it, as `mocoexp -m` would.

    `result.config` tells the results apart. A run that fails gets a warning, and is left out.
    """
    swept = dict(over or {})
    if not isinstance(method, str | None):
        swept = {"method": method, **swept}
        method = None
    call = _Call(method, settings, folder, progress, swept)

    def run_job(request: Request, *_: Any) -> Outcome:
        call.console.n_runs = jobs.n_launched
        outcome = attempt(request)
        call.console.n_done += 1
        return outcome

    with call.running():
        place = f"hydra.sweep.dir={typed('folder', call.folder)}"
        lines = [*call.overrides(kspace, trajectory, keys), place]
        jobs = Sweep(Composer(config_dir), lines, run_job)
        run_sweep(jobs)
        results, failures = [], []
        for number, (job, outcome) in jobs.outcomes.items():
            if outcome.failure:
                own = " ".join(line for line in job if line not in lines)
                failures.append(f"The run {own} failed, and is left out. {outcome.failure.message}")
            else:
                results.append(call.result_in(call.folder / str(number)))
    call.warn([*failures, *(sentence for result in results for sentence in result.warnings)])
    return results


class _Call:
    """Where one call works, and what it adds to the settings that it was given."""

    def __init__(
        self,
        method: str | None,
        settings: Mapping[str, Any] | None,
        folder: Folder,
        progress: bool,
        swept: Mapping[str, Iterable[Any]] | None = None,
    ) -> None:
        if not isinstance(settings, Mapping | None):
            raise InputError('settings must be a dict of keys and values, such as {"effort": 0.5}.')
        if not isinstance(method, str | None):
            raise InputError("method must be one name. For several, use mocoexp.sweep.")
        self.settings = ({"method": method} if method else {}) | dict(leaves(settings or {}))
        self.swept, self.progress = swept or {}, progress
        for key in FOLDER_KEYS:
            folder = self.settings.pop(key, folder)
        self.is_kept = folder is not None
        if not self.is_kept and self.settings.get("export"):
            raise InputError("An export needs a place. Give folder= too.")
        self.folder = Path(folder or tempfile.mkdtemp(dir=scratch()[0])).expanduser().absolute()
        self.inputs = Inputs(self.folder / "inputs")

    def overrides(self, kspace: Any, trajectory: Any, keys: Mapping[str, Any]) -> list[str]:
        keys, settings = dict(keys), dict(self.settings)
        if trajectory is not None:
            keys["trajectory"] = trajectory
        if kspace is None and not {"dataset", "experiment"} & {*settings, *self.swept}:
            raise InputError('Give k-space, or a dataset such as settings={"dataset": "phantom"}.')
        if kspace is not None:
            if "dataset" in settings and settings.pop("dataset") != "file":
                raise InputError("Give k-space or a dataset in settings, not both.")
            for key in [key for key in settings if key.startswith("dataset.")]:
                keys[key.removeprefix("dataset.")] = settings.pop(key)
        settings = self._defaults() | self.inputs.dataset(kspace, keys) | settings
        lines = []
        for key, value in settings.items():
            if key not in self.swept:
                lines += overrides_of(key, self._stored(key, value))
        for key, values in self.swept.items():
            if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
                raise InputError(f"over[{key!r}] must be a list of values, not {values!r}.")
            if not (texts := [typed(key, self._stored(key, value)) for value in values]):
                raise InputError(f"over[{key!r}] gives no values to sweep over.")
            lines.append(f"{key}={','.join(texts)}")
        return lines

    @contextmanager
    def running(self) -> Iterator[None]:
        """Leave the caller's random numbers as they were, and no file that was not asked for."""
        self.console = Console(str(self.settings.get("method", "mocoexp")), self.progress)
        is_new = not self.folder.exists()
        try:
            with self.console.in_charge(), torch.random.fork_rng(devices=[]), torch.enable_grad():
                yield
        except InputError as error:
            if not self._is_recorded():
                self.inputs.discard()
            if not self.is_kept:
                error.args = (self._without_paths(str(error)),)
            raise
        finally:
            if not self.is_kept:
                shutil.rmtree(self.folder, ignore_errors=True)
            with suppress(OSError):
                self.inputs.folder.rmdir()
            with suppress(OSError):
                if is_new:
                    self.folder.rmdir()

    def result_in(self, folder: Path) -> Result:
        result = Result.open(folder)
        if not self.is_kept:
            result.leave_folder()
        return result

    def warn(self, sentences: Iterable[str]) -> None:
        for sentence in dict.fromkeys([*self.console.warnings, *sentences]):
            warnings.warn(sentence, stacklevel=3)

    def _defaults(self) -> dict[str, Any]:
        named = [key.lstrip("+~").partition(".")[0] for key in (*self.settings, *self.swept)]
        folder, limit_gb = scratch()
        defaults: dict[str, Any] = {}
        if "cache_dir" not in named:
            defaults |= {"cache_dir": folder / "cache", "cache_limit_gb": limit_gb}
        if not self.is_kept and "tracker" not in named:
            defaults["monitor.pictures"] = False
        if not self.is_kept and not {"analysis", "experiment"} & set(named):
            defaults["analysis"] = "none"
        return defaults

    def _stored(self, key: str, value: Any) -> Any:
        """Images and masks go into files; a short array is a list of numbers."""
        if is_array(value) and value.ndim > 1:
            return self.inputs.array(key.rpartition(".")[2], value)
        return value.tolist() if is_array(value) else value

    def _is_recorded(self) -> bool:
        """Whether a run's config names the inputs that this call added."""
        configs = [*self.folder.glob("config.yaml"), *self.folder.glob("*/config.yaml")]
        texts = [path.read_text(encoding="utf-8") for path in configs]
        return any(path.name in text for path in self.inputs.made for text in texts)

    def _without_paths(self, message: str) -> str:
        for path in self.inputs.made:
            message = message.replace(f"{path}{os.sep}", "").replace(str(path), "the call")
        return message.replace(".npy (", " (")
