"""The prepared scan of a finished run, from the cache or prepared again."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mocoexp.errors import InputError
from mocoexp.models.result import Result
from mocoexp.pipeline.cache.store import Cache
from mocoexp.pipeline.config.settings import Settings
from mocoexp.pipeline.run.dataset import Dataset
from mocoexp.pipeline.run.folder import read_record
from mocoexp.prepare.acquisition import Acquisition


@contextmanager
def prepared_again(
    run: Path, settings: Settings, result: Result, room: Path
) -> Iterator[Acquisition]:
    """room: a folder with space for the scan, in case that there is no cache."""
    dataset = Dataset(settings)
    if not dataset.matches(read_record(run).get("input_hash")):
        raise InputError(
            "The input is not what the run read: its hash differs. Give the original with "
            "dataset.path=."
        )
    room.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=room) as scratch:
        root = settings["cache_dir"]
        cache = Cache(Path(root if root and Path(root).is_dir() else scratch))
        prepared = cache.obtain("prepare", dataset.prepared_key(), dataset.prepare_into).folder
        data = Acquisition.open(prepared / "acquisition")
        if data.geometry.matrix != result.encoded.matrix or data.n_frames != len(result):
            raise InputError(
                "This version of mocoexp prepares the scan on another grid than the run's. Use "
                "`mocoexp repeat`, and go on from that run."
            )
        yield data
