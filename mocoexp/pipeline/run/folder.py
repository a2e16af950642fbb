"""A run's folder: who may use it, and its records."""

from __future__ import annotations

import glob
import importlib.metadata
import json
import logging
import os
import platform
import secrets
import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock
import yaml
from omegaconf import DictConfig, OmegaConf

import mocoexp
from mocoexp.data.atomic import atomic_path
from mocoexp.errors import InputError
from mocoexp.pipeline.cache.code_digest import library_versions
from mocoexp.pipeline.config.composing import resolve
from mocoexp.pipeline.config.hashing import file_digest
from mocoexp.pipeline.config.hydra_internals import get_omega_conf_dumper, get_yaml_loader
from mocoexp.pipeline.config.released import CONFIG_VERSION, RELEASES, continued, upgraded
from mocoexp.pipeline.config.settings import Settings, differing

FORMAT_VERSION = 1
CURE = "Choose another folder with hydra.run.dir=, or delete this one."

log = logging.getLogger(__name__)


class RunFolder:
    """The folder of one run. `record` is the content of its run.json.

    settings: those that the run goes on with, once `admit` has seen the command's.
    release: the earlier version that began the run, which keeps its config and its cache keys.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = path / "checkpoints"
        self.record: dict[str, Any] = {}
        self.settings: Settings = {}
        self.release: str | None = None

    def make(self) -> bool:
        """Make the folder, and say whether it is new."""
        try:
            is_new = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
        except (PermissionError, FileExistsError, NotADirectoryError) as error:
            raise InputError(
                f"Cannot use {self.path} as the run's folder: {error.strerror}. "
                "Choose another with hydra.run.dir=."
            ) from None
        return is_new

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out, and read the record."""
        self.make()
        lock = filelock.FileLock(self.path / ".lock")
        try:
            # Two agents of a W&B sweep may draw the same values. The second reuses the first's run.
            lock.acquire(timeout=-1 if "WANDB_SWEEP_ID" in os.environ else 2)
        except filelock.Timeout:
            raise InputError(
                f"Another process is running in {self.path}. Wait for it, or choose another "
                "folder with hydra.run.dir=."
            ) from None
        try:
            self.record = read_record(self.path)
            yield
        finally:
            lock.release()

    def admit(
        self,
        settings: Settings,
        overrides: Sequence[str],
        is_input: Callable[[str | None], bool] | None = None,
    ) -> RunFolder:
        """Raise unless the folder is new, or holds this run, or holds nothing worth keeping.

        is_input: whether a recorded `input_hash` is that of today's input.
        """
        self.record = read_record(self.path) if self.path.is_dir() else {}
        self.settings, self.release = settings, None
        if not self.record:
            if taken := [n for n in ("config.yaml", "result.h5") if (self.path / n).exists()]:
                raise InputError(f"{self.path} holds a {taken[0]} of unknown origin. {CURE}")
            return self
        if self.record.get("status") != "finished" and not self._holds_work():
            return self
        stored = read_settings(self.path)
        if release := _release_of(self.record):
            earlier = continued(stored, self.record.get("overrides", []), settings, overrides)
            self.settings, self.release = earlier or settings, release if earlier else None
        if changed := differing(stored, self.settings):
            # What the command names comes first.
            keys = sorted(changed, key=lambda key: not any(key in line for line in overrides))
            lines = [
                "{}: {} there, {} here".format(
                    k, *("absent" if v is ... else v for v in changed[k])
                )
                for k in keys[:4]
            ]
            lines += [f"and {len(keys) - 4} more"] * (len(keys) > 4)
            listed = "".join(f"\n  {line}" for line in lines)
            raise InputError(f"{self.path} holds a run with a different config:{listed}\n{CURE}")
        if is_input and not is_input(self.record.get("input_hash")):
            raise InputError(f"The input has changed since the run in {self.path}. {CURE}")
        return self

    def is_finished(self, keys: dict[str, str]) -> bool:
        """Whether the folder holds the whole result of the steps with these keys."""
        if self.record.get("status") != "finished" or self.record["keys"] != keys:
            return False
        if damaged := self.damaged_result():
            log.warning("%s is damaged or missing, so it is made again.", damaged)
            with suppress(FileNotFoundError):
                damaged.replace(damaged.with_suffix(".damaged"))
        return not damaged

    def has_changed(self, name: str) -> bool:
        """Whether a file is not what the run left. Older versions recorded no digests."""
        path, recorded = self.path / name, self.record.get("digests", {}).get(name)
        return not path.is_file() or (recorded is not None and recorded != file_digest(path))

    def damaged_result(self) -> Path | None:
        path = self.path / "result.h5"
        return path if self.has_changed(path.name) or not _opens(path) else None

    def damaged_scores(self) -> Path | None:
        """A file that scoring the result again would mend."""
        others = [self.path / name for name in ("analysis.h5", "heldout.npz")]
        paths = [self.path / "metrics.json", *filter(Path.exists, others)]
        return next((path for path in paths if not _opens(path)), None)

    def read_metrics(self) -> dict[str, float]:
        """The content of metrics.json; empty if that is damaged."""
        path = self.path / "metrics.json"
        return json.loads(path.read_bytes()) if _opens(path) else {}

    def begin(self, settings: Settings, overrides: Sequence[str], **facts: Any) -> None:
        """Record a new attempt. The tracker's run goes on only if the same steps are resumed."""
        resumed = self.record.get("keys") == facts.get("keys")
        earlier = self.record if resumed else {}
        self.record = {
            "format_version": FORMAT_VERSION,
            "config_version": self.record.get("config_version", 1)
            if self.release
            else CONFIG_VERSION,
            "id": earlier.get("id") or secrets.token_hex(8),
            "status": "running",
            "error": None,
            "warnings": [],
            "method": settings["method"].get("name"),
            "seed": settings["seed"],
            "overrides": list(overrides),
            **facts,
            "started": earlier.get("started") or datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": versions(),
            "computed": earlier.get("computed", []),
        }
        for leftover in [*self.path.glob(".partial-*"), *self.path.glob("*/.partial-*")]:
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
        self.update()
        self.write_settings(settings)

    def write_settings(self, settings: Settings) -> None:
        # As OmegaConf would write it, but a `${` in resolved settings is plain text.
        text = yaml.dump(
            settings, Dumper=get_omega_conf_dumper(), allow_unicode=True, sort_keys=False
        )
        self.write_text("config.yaml", text)

    def finish(self, **facts: Any) -> None:
        """Record the run as finished, with the digests of the files that never change after."""
        digests = {name: file_digest(self.path / name) for name in ("result.h5", "config.yaml")}
        self.update(status="finished", digests=digests | self.record.get("digests", {}), **facts)

    def update(self, **facts: Any) -> None:
        self.record |= facts
        self.write_json("run.json", self.record)

    def fail(self, message: str, bad_input: bool = False) -> None:
        """Record a failure, if the disk still lets us."""
        with suppress(OSError):
            self.update(status="failed", error=message, bad_input=bad_input)

    def write_json(self, name: str, value: Any) -> None:
        self.write_text(name, json.dumps(value, indent=2) + "\n")

    def write_text(self, name: str, text: str) -> None:
        with atomic_path(self.path / name) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def _holds_work(self) -> bool:
        """False if bad input stopped the run, so that the mended command can use the folder."""
        if not (self.path / "config.yaml").exists():
            return False
        has_fitted = (self.path / "result.h5").exists() or any(self.checkpoints.glob("*.ckpt"))
        return has_fitted or not self.record.get("bad_input")


def _opens(path: Path) -> bool:
    """Whether a file of a run is there, and has not lost its end."""
    import h5py

    try:
        if path.suffix == ".json":
            return isinstance(json.loads(path.read_bytes()), dict)
        with h5py.File(path, "r") if path.suffix == ".h5" else zipfile.ZipFile(path):
            return True
    except (OSError, ValueError, zipfile.BadZipFile):
        return False


def unfinished_twin(path: Path, config: DictConfig, overrides: Sequence[str]) -> Path | None:
    """Where an earlier version left the same command unfinished, under its own digest."""
    if path.exists() or "${settings_digest:}" not in str(OmegaConf.to_container(config.hydra.run)):
        return None
    for other in sorted(path.parent.glob(f"{glob.escape(path.name[:-8])}????????")):
        with suppress(InputError):
            if (record := read_record(other)) and _release_of(record):
                twin = RunFolder(other).admit(resolve(config), overrides)
                if twin.release and twin.record.get("status") != "finished":
                    return other
                if twin.release:
                    log.info(
                        "Version %s finished this command in %s; that is kept", twin.release, other
                    )
    return None


def _release_of(record: dict[str, Any]) -> str | None:
    return RELEASES.get(record.get("config_version", 1))


def versions() -> dict[str, str]:
    """Of the software that a result depends on."""
    own = {"mocoexp": mocoexp.__version__, "python": platform.python_version()}
    return own | library_versions() | {"hydra-core": importlib.metadata.version("hydra-core")}


def read_record(folder: Path) -> dict[str, Any]:
    """The content of run.json; empty if there is none."""
    try:
        record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    except FileNotFoundError:
        return {}
    except ValueError:
        record = None
    if not isinstance(record, dict) or "format_version" not in record:
        raise InputError(f"{folder / 'run.json'} is damaged, or is not from mocoexp. {CURE}")
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer mocoexp. Upgrade to use it.")
    return record


def read_settings(folder: Path) -> Settings:
    """The resolved config that a run recorded, in the form that today's code takes."""
    try:
        settings = yaml.load((folder / "config.yaml").read_bytes(), get_yaml_loader())
    except (OSError, ValueError, yaml.YAMLError):
        settings = None
    if not isinstance(settings, dict) or "method" not in settings:
        raise InputError(f"{folder} has no readable config.yaml of a run. Check the folder's name.")
    plain = {str(key): value for key, value in settings.items()}
    return upgraded(plain) if read_record(folder).get("config_version", 1) == 1 else plain
