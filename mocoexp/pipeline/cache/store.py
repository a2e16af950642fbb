"""Finished steps on disk, found by a key of all that they depend on."""

from __future__ import annotations

import json
import logging
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import filelock

from mocoexp.data.atomic import atomic_path
from mocoexp.pipeline.config.hashing import file_digest

FORMAT_VERSION = 1
MANIFEST = "entry.json"
# Only names of this form are ever listed or removed, whatever else shares the folder.
ENTRY_NAME = re.compile(r"(?:\.partial-[0-9a-f]{8}-)?([\w.-]+-[0-9a-f]{32})(?:\.old)?")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Entry:
    """One step's files. `seconds` is what they cost to compute."""

    folder: Path
    seconds: float
    reused: bool


class Cache:
    """A folder of entries that many processes may share. An entry is verified on every use."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def obtain(self, step: str, key: str, make: Callable[[Path], float]) -> Entry:
        """The entry for `key`. If need be, `make` fills an empty folder and returns its seconds.

        Of several jobs that want the same entry, one makes it while the others wait.
        """
        folder = self.root / f"{step}-{key}"
        if entry := self._verified(folder):
            return entry
        with self._locked(folder.name, step):
            if entry := self._verified(folder):
                return entry
            if folder.exists():
                log.warning("%s: the stored result is damaged, so it is computed again", step)
            self._remove(folder.name)
            with atomic_path(folder) as temporary:
                temporary.mkdir()
                seconds = make(temporary)
                manifest = {
                    "format_version": FORMAT_VERSION,
                    "key": key,
                    "seconds": seconds,
                    "files": _digests(temporary),
                }
                (temporary / MANIFEST).write_text(json.dumps(manifest, indent=1))
        return Entry(folder, seconds, reused=False)

    def folders(self) -> list[Path]:
        """Every entry, half-written ones too, the least recently used first."""
        locks = {path.name for path in self.root.glob(".locks/*")}
        found = [
            path
            for path in self.root.glob("*")
            if ENTRY_NAME.fullmatch(path.name)
            and (path.name in locks or path.name[0] == "." or (path / MANIFEST).exists())
        ]
        return sorted(found, key=lambda path: path.stat().st_mtime)

    def clear(self, unused_s: float = 0) -> int:
        """Remove the entries last used over `unused_s` ago, but none being made; count them."""
        n_removed = 0
        for folder in self.folders():
            name = ENTRY_NAME.sub(r"\1", folder.name)
            with suppress(filelock.Timeout, FileNotFoundError), self._lock(name).acquire(timeout=0):
                if time.time() - folder.stat().st_mtime >= unused_s:
                    shutil.rmtree(folder)
                    n_removed += 1
        return n_removed

    def _verified(self, folder: Path) -> Entry | None:
        try:
            manifest = json.loads((folder / MANIFEST).read_text())
            if manifest["format_version"] != FORMAT_VERSION or manifest["files"] != _digests(
                folder
            ):
                return None
            if not folder.name.endswith(f"-{manifest['key']}"):
                return None
            entry = Entry(folder, float(manifest["seconds"]), reused=True)
        except (OSError, ValueError, KeyError, TypeError):
            return None
        with suppress(OSError):
            os.utime(folder)
        return entry

    def _remove(self, name: str) -> None:
        for folder in self.root.glob(f"*{name}*"):
            if ENTRY_NAME.sub(r"\1", folder.name) == name:
                shutil.rmtree(folder, ignore_errors=True)

    def _lock(self, name: str) -> filelock.BaseFileLock:
        # The entries hold patients' data, so a new cache is private to its owner.
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        (self.root / ".locks").mkdir(exist_ok=True)
        return filelock.FileLock(self.root / ".locks" / name)

    @contextmanager
    def _locked(self, name: str, step: str) -> Iterator[None]:
        lock = self._lock(name)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            log.info("%s: waiting for another job that is computing it", step)
            lock.acquire(poll_interval=0.2)
        try:
            yield
        finally:
            lock.release()


def _digests(folder: Path) -> dict[str, str]:
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {path.relative_to(folder).as_posix(): file_digest(path) for path in files}
