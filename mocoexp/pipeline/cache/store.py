"""Finished steps on disk, found by a key of all that they depend on."""

from __future__ import annotations

import json
import logging
import os
import re
import secrets
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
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
    """A folder of entries that many processes may share. An entry is verified on every use.

    limit_gb: the size beyond which the entries unused for longest are removed.
    """

    def __init__(self, root: Path, limit_gb: float | None = None) -> None:
        self.root = root
        self.limit_gb = limit_gb

    @contextmanager
    def holding(self, keys: Mapping[str, str]) -> Iterator[None]:
        """Keep the entries of these steps from being removed, while a run needs them."""
        name = f"held-{secrets.token_hex(8)}"
        with self._lock(name):
            held = self.root / ".locks" / f"{name}.txt"
            held.write_text("\n".join(f"{step}-{key}" for step, key in keys.items()))
            try:
                yield
                self._trim()
            finally:
                held.unlink(missing_ok=True)
        with suppress(OSError):
            held.with_suffix("").unlink()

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
        self._trim()
        return Entry(folder, seconds, reused=False)

    def has(self, step: str, key: str) -> bool:
        """Whether there seems to be an entry. It is not verified."""
        return (self.root / f"{step}-{key}" / MANIFEST).exists()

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
        """Remove the entries last used over `unused_s` ago, but none in use; count them."""
        held = self._held()
        return sum(self._evict(folder, held, unused_s) for folder in self.folders())

    def _trim(self) -> None:
        if self.limit_gb is None:
            return
        # Another job may be trimming too.
        with suppress(OSError):
            sizes = {folder: size_of(folder) for folder in self.folders()}
            excess, held = sum(sizes.values()) - self.limit_gb * 1e9, self._held()
            for folder, size in list(sizes.items())[:-1]:
                if excess > 0 and self._evict(folder, held):
                    log.debug("Removed %s from the cache, to keep to cache_limit_gb", folder.name)
                    excess -= size

    def _evict(self, folder: Path, held: set[str], unused_s: float = 0) -> bool:
        name = ENTRY_NAME.sub(r"\1", folder.name)
        with suppress(filelock.Timeout, FileNotFoundError), self._lock(name).acquire(timeout=0):
            if name not in held and time.time() - folder.stat().st_mtime >= unused_s:
                shutil.rmtree(folder)
                return True
        return False

    def _held(self) -> set[str]:
        """The entries that running jobs need. A killed job's lock is free, and its list goes."""
        names = set()
        for path in self.root.glob(".locks/held-*.txt"):
            with suppress(FileNotFoundError):
                try:
                    with self._lock(path.stem).acquire(timeout=0):
                        path.unlink()
                except filelock.Timeout:
                    names |= set(path.read_text().splitlines())
        return names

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


def size_of(folder: Path) -> int:
    """The bytes of an entry."""
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _digests(folder: Path) -> dict[str, str]:
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {path.relative_to(folder).as_posix(): file_digest(path) for path in files}
