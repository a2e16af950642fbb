"""A dataset's settings into prepared k-space on disk, and the truth that a simulation knows."""

from __future__ import annotations

import dataclasses
import inspect
import json
import sys
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from mocoexp.constraints import check_arguments
from mocoexp.data.readers.common.notes import showing_notes
from mocoexp.data.reading import read_scan, source_files
from mocoexp.data.scan import Scan, Truth
from mocoexp.data.writers.hdf5 import create_hdf5
from mocoexp.errors import InputError
from mocoexp.pipeline.cache.code_digest import code_digest
from mocoexp.pipeline.cache.scan_digest import scan_digest
from mocoexp.pipeline.config.building import locate
from mocoexp.pipeline.config.checking import FOR_PREPARATION
from mocoexp.pipeline.config.hashing import content_digest, digest, file_digest, files_in
from mocoexp.pipeline.config.released import without_gained_defaults
from mocoexp.pipeline.config.settings import Settings, named_files

if TYPE_CHECKING:
    from mocoexp.stages.learned.scan_lists import Source


class Dataset:
    """The scan of a run. Making one checks the keys and finds the files, but reads no data."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        node = settings["dataset"]
        self.target: Callable[..., Any] = locate(node, "dataset")
        taken = inspect.signature(self.target).parameters
        self.arguments = {
            key: value
            for key, value in node.items()
            if key != "_target_" and (key not in FOR_PREPARATION or key in taken)
        }
        self.timing = {key: node[key] for key in FOR_PREPARATION if key in node}
        if self.target is not read_scan:
            # The reader checks its own keys, with messages that know the formats.
            check_arguments(self.target, self.arguments, "dataset")
        self.files = self._find_files()
        # Any other function may read what no key names, so it is known by the scan that it gives.
        self._is_described = self.target.__module__.startswith("mocoexp.data.")
        self._scan: Scan | None = None
        # Where the files lie does not matter; what they hold does.
        named = {*named_files(node), "path" if self.files else ""}
        self._placeless = {k: v for k, v in without_gained_defaults(node).items() if k not in named}

    @cached_property
    def input_hash(self) -> str:
        """Of the files' bytes; of a simulation's settings; or of the scan of a user's function."""
        if self._is_described:
            self._stamps = _stamps_of(self.files)
            return self._described_hash()
        self._scan = self.open()
        return scan_digest(self._scan)

    def matches(self, recorded: str | None) -> bool:
        """Whether this is the input of a run that recorded this hash, or none."""
        if recorded is None or recorded == self.input_hash:
            return True
        # Up to version 0.2.0, a user's function too was known by its keys and their files.
        return not self._is_described and recorded == self._described_hash()

    @property
    def data_key(self) -> str:
        """Equal for runs on the same data, frames and held-out readouts."""
        holdout_seed = self.settings["seed"] if self.timing.get("holdout") else None
        return digest(self.input_hash, self._placeless, holdout_seed)

    def open(self) -> Scan:
        scan = self._scan or self.target(**self.arguments)
        if not isinstance(scan, Scan):
            raise InputError(f"dataset._target_ must give a mocoexp.Scan, not {type(scan)}.")
        return scan

    def release(self) -> None:
        """Free the memory of a scan that was read for its hash, once it has been prepared."""
        self._scan = None

    def as_source(self) -> Source:
        """The scan, to compare with those that a network trains on."""
        from mocoexp.stages.learned.scan_lists import Source

        is_phantom = self.target.__name__ == "make_phantom"
        return Source(
            "dataset", self.open, seed=self.arguments.get("seed", 0) if is_phantom else None
        )

    def prepared_key(self) -> str:
        """The cache key of what `prepare_into` writes."""
        from mocoexp.prepare.preparation import prepare

        code = code_digest([prepare.__module__])
        own = file_digest(Path(__file__))
        return digest(self.data_key, self.settings["prepare"], self.settings["seed"], code, own)

    def prepare_into(self, folder: Path) -> float:
        """Write `acquisition/` and perhaps `truth.h5`. Returns the seconds that preparing took."""
        expected = self.input_hash
        scan = None
        try:
            return self._prepare(scan := self.open(), folder)
        finally:
            # Also after an error, which half-written data would explain.
            if not isinstance(sys.exception(), KeyboardInterrupt) and self._changed(expected, scan):
                raise InputError(
                    "The input changed while it was being read, so nothing of it is kept. "
                    "Give the command again once it has been written in full."
                )

    def _prepare(self, scan: Scan, folder: Path) -> float:
        from mocoexp.prepare.preparation import prepare

        if scan.truth is not None:
            _write_truth(folder / "truth.h5", scan.truth)
        start = time.perf_counter()
        (folder / "acquisition").mkdir()
        with showing_notes(scan.notes, scan.warnings):
            prepare(
                dataclasses.replace(scan, truth=None),
                folder / "acquisition",
                seed=self.settings["seed"],
                **self.timing,
                **self.settings["prepare"],
            )
        return time.perf_counter() - start

    def _find_files(self) -> list[Path]:
        if self.target is read_scan:
            return source_files(**self.arguments)
        return list(named_files(self.settings["dataset"]).values())

    def _described_hash(self) -> str:
        source = {key: value for key, value in self._placeless.items() if key != "holdout"}
        return content_digest(self.files) if self.files else digest(source)

    def _changed(self, expected: str, scan: Scan | None) -> bool:
        try:
            if not self._is_described:
                return scan is not None and scan_digest(scan) != expected
            # The stamps show a file that was changed and put back; the bytes, one whose stamp lags.
            is_untouched = _stamps_of(self._find_files()) == self._stamps
            return not is_untouched or self._described_hash() != expected
        except (OSError, InputError):
            return True


def _stamps_of(paths: list[Path]) -> list[tuple[Path, int, int]]:
    found = [(file, file.stat()) for file in files_in(paths)]
    return [(file, status.st_size, status.st_mtime_ns) for file, status in found]


def read_truth(folder: Path) -> Truth | None:
    """The truth that `prepare_into` left in `folder`, if any. Its images stay on disk."""
    path = folder / "truth.h5"
    if not path.exists():
        return None
    # Not mapped, since mapped pages count as memory. The file closes with its last dataset.
    file = h5py.File(path, "r")
    arrays = {name: file[name][()] for name in file if name != "images"}
    return Truth(file["images"], **arrays, **json.loads(file.attrs["plain"]))


def _write_truth(path: Path, truth: Truth) -> None:
    plain = {}
    with create_hdf5(path) as file:
        images = file.create_dataset("images", truth.images.shape, truth.images.dtype)
        for frame in range(len(images)):
            images[frame] = truth.images[frame]
        for field in dataclasses.fields(truth)[1:]:
            if isinstance(value := getattr(truth, field.name), np.ndarray):
                file[field.name] = value
            else:
                plain[field.name] = value
        file.attrs["plain"] = json.dumps(plain, default=lambda number: number.tolist())
