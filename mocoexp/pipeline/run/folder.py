"""A run's folder: who may use it, and its records."""

from __future__ import annotations

import importlib.metadata
import json
import platform
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock
import yaml
from omegaconf import OmegaConf

import mocoexp
from mocoexp.data.atomic import atomic_path
from mocoexp.errors import InputError
from mocoexp.pipeline.cache.code_digest import library_versions
from mocoexp.pipeline.config.settings import Settings, differences

FORMAT_VERSION = 1
CURE = "Choose another folder with hydra.run.dir=, or delete this one."


class RunFolder:
    """The folder of one run. `record` is the content of its run.json."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = path / "checkpoints"
        self.record: dict[str, Any] = {}

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out, and read the record."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.path / ".lock")
            lock.acquire(timeout=2)
        except filelock.Timeout:
            raise InputError(
                f"Another process is running in {self.path}. Wait for it, or choose another "
                "folder with hydra.run.dir=."
            ) from None
        except (PermissionError, FileExistsError, NotADirectoryError) as error:
            raise InputError(
                f"Cannot use {self.path} as the run's folder: {error.strerror}. "
                "Choose another with hydra.run.dir=."
            ) from None
        try:
            self.record = read_record(self.path)
            yield
        finally:
            lock.release()

    def refuse_other_run(self, settings: Settings, input_hash: str | None = None) -> None:
        """Raise unless the folder is new, or holds this run, or holds nothing worth keeping."""
        if not self.record:
            if taken := [n for n in ("config.yaml", "result.h5") if (self.path / n).exists()]:
                raise InputError(f"{self.path} holds a {taken[0]} of unknown origin. {CURE}")
            return
        if self.record.get("status") != "finished" and not self._holds_work():
            return
        if changed := differences(read_settings(self.path), settings):
            more = [f"and {len(changed) - 4} more"] if len(changed) > 4 else []
            lines = "".join(f"\n  {line}" for line in changed[:4] + more)
            raise InputError(f"{self.path} holds a run with a different config:{lines}\n{CURE}")
        if input_hash and self.record.get("input_hash") not in (None, input_hash):
            raise InputError(f"The input has changed since the run in {self.path}. {CURE}")

    def is_finished(self, keys: dict[str, str]) -> bool:
        """Whether the folder holds the whole result of the steps with these keys."""
        whole = all((self.path / name).is_file() for name in ("result.h5", "metrics.json"))
        return whole and self.record.get("status") == "finished" and self.record["keys"] == keys

    def begin(self, settings: Settings, overrides: Sequence[str], **facts: Any) -> None:
        """Record a new attempt. The tracker's run goes on only if the same steps are resumed."""
        resumed = self.record.get("keys") == facts.get("keys")
        earlier = self.record if resumed else {}
        self.record = {
            "format_version": FORMAT_VERSION,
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
        self.write_text("config.yaml", OmegaConf.to_yaml(settings))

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


def versions() -> dict[str, str]:
    """Of the software that a result depends on."""
    own = {"mocoexp": mocoexp.__version__, "python": platform.python_version()}
    others = {name: importlib.metadata.version(name) for name in ("hydra-core", "h5py")}
    return own | library_versions() | others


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
    """The resolved config that a run recorded."""
    try:
        settings = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
    except (OSError, ValueError, yaml.YAMLError):
        settings = None
    if not isinstance(settings, dict) or "method" not in settings:
        raise InputError(f"{folder} has no readable config.yaml of a run. Check the folder's name.")
    return {str(key): value for key, value in settings.items()}
