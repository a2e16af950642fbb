"""The scans that a network is trained, validated and tested on. conf/training has the keys."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.data.reading import read_scan, source_files
from mocoexp.data.scan import Scan
from mocoexp.errors import InputError


class Source(NamedTuple):
    name: str
    open: Callable[[], Scan]


@dataclass(frozen=True)
class ScanLists:
    """With no scans at all, a network trains on the scan that the run reconstructs."""

    train: Sequence[Source] = ()
    validation: Sequence[Source] = ()
    test: Sequence[Source] = ()

    def __post_init__(self) -> None:
        names = Counter(source.name for source in (*self.train, *self.validation, *self.test))
        if repeated := [name for name, count in names.items() if count > 1]:
            raise InputError(
                f"The scan {repeated[0]} is listed twice. Keep the training, validation and test "
                "sets apart, with each scan in one of them once."
            )


def phantom_lists(
    train_seeds: Sequence[int],
    validation_seeds: Sequence[int] = (),
    test_seeds: Sequence[int] = (),
    phantom: Mapping[str, Any] | None = None,
) -> ScanLists:
    """A population of bodies, one for each seed. phantom: other arguments of `make_phantom`."""
    options = dict(phantom or {})
    if options.get("matrix", ()) is None:
        raise InputError("The phantoms need a size. Give training.phantom.matrix, such as [96,80].")
    if not train_seeds:
        raise InputError("training.train_seeds is empty. List some, or use training=own.")
    return ScanLists(
        *(
            [
                Source(f"phantom {seed}", partial(make_phantom, **options, seed=seed))
                for seed in some
            ]
            for some in (train_seeds, validation_seeds, test_seeds)
        )
    )


def file_lists(
    train_paths: Sequence[str],
    validation_paths: Sequence[str] = (),
    test_paths: Sequence[str] = (),
    reader: Mapping[str, Any] | None = None,
) -> ScanLists:
    """Raw files or folders. reader: keys of conf/dataset/file.yaml that hold for all of them."""
    options = dict(reader or {})
    if not train_paths:
        raise InputError("training.train_paths is empty. List some, or use training=own.")

    def source(path: str) -> Source:
        source_files(path, **options)  # so that a wrong path shows before any work
        return Source(str(Path(path).expanduser().resolve()), partial(read_scan, path, **options))

    lists = (train_paths, validation_paths, test_paths)
    return ScanLists(*([source(path) for path in paths] for paths in lists))
