"""The scans that a network is trained, validated and tested on. conf/training has the keys."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

from mocoexp.constraints import ArgumentsOf, Index, Widths
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.data.reading import read_scan, source_files
from mocoexp.data.scan import Scan
from mocoexp.errors import InputError

N_PROBES = 3


class Source(NamedTuple):
    """files: all that `open` reads. seed: of a phantom."""

    name: str
    open: Callable[[], Scan]
    files: Sequence[Path] = ()
    seed: int | None = None


@dataclass(frozen=True)
class ScanLists:
    """With no scans at all, a network trains on the scan that the run reconstructs."""

    train: Sequence[Source] = ()
    validation: Sequence[Source] = ()
    test: Sequence[Source] = ()

    def __post_init__(self) -> None:
        names = Counter(name for some in self.names for name in some)
        if repeated := [name for name, count in names.items() if count > 1]:
            raise InputError(
                f"The scan {repeated[0]} is listed twice. Keep the training, validation and test "
                "sets apart, with each scan in one of them once."
            )

    @property
    def names(self) -> tuple[tuple[str, ...], ...]:
        return tuple(
            tuple(s.name for s in some) for some in (self.train, self.validation, self.test)
        )

    @property
    def files(self) -> list[Path]:
        return [
            file
            for some in (self.train, self.validation, self.test)
            for s in some
            for file in s.files
        ]

    def refuse_leaks(self, scored: Source | None) -> None:
        """Refuse a scan that is listed twice, under any name and in any format.

        scored: the run's own scan, if it has held-out readouts. Training would see them.
        """
        seen = [*self.train, *self.validation]
        same = [s for s in seen if scored and s.seed is not None and s.seed == scored.seed]
        probes = [(s, _probe(s)) for s in (*seen, *self.test) if s.seed is None]
        for (first, one), (second, other) in combinations(probes, 2):
            if _are_alike(one, other):
                raise InputError(
                    f"The scans {first.name} and {second.name} hold the same k-space. Keep the "
                    "training, validation and test sets apart, with each scan in one of them once."
                )
        if scored and probes:
            own = _probe(scored)
            same += [s for s, probe in probes if s in seen and _are_alike(own, probe)]
        if same:
            raise InputError(
                f"The listed scan {same[0].name} is also the dataset, so the network would see the "
                "held-out readouts that score it. Take it off the training and validation lists, "
                "or use training=own, which leaves those readouts out."
            )


def _probe(source: Source) -> np.ndarray:
    """The magnitudes of a few readouts, free of the file's scale and of the order of its axes."""
    try:
        kspace = source.open().kspace
    except InputError as error:
        raise InputError(f"The listed scan {source.name}: {error}") from error
    starts = np.linspace(0, kspace.shape[1] - 1, N_PROBES).astype(int).tolist()
    rows = np.sort([np.abs(kspace.read(start, start + 1)).ravel() for start in starts])
    return rows / np.maximum(rows[:, -1:], np.finfo(np.float32).tiny)


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    """One shared readout is enough: a scan that was cut short still has its first."""
    return one.shape == other.shape and any(
        a.any() and np.allclose(a, b, rtol=1e-4, atol=1e-7) for a in one for b in other
    )


def _phantom_keys(
    matrix: Widths | None = None, **keys: Annotated[Any, ArgumentsOf(make_phantom)]
) -> None:
    """The matrix is the dataset's by default, and a file's may be null."""


def phantom_lists(
    train_seeds: Sequence[Index],
    validation_seeds: Sequence[Index] = (),
    test_seeds: Sequence[Index] = (),
    phantom: Annotated[Mapping[str, Any], ArgumentsOf(_phantom_keys)] | None = None,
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
                Source(f"phantom {seed}", partial(make_phantom, **options, seed=seed), (), seed)
                for seed in some
            ]
            for some in (train_seeds, validation_seeds, test_seeds)
        )
    )


def file_lists(
    train_paths: Sequence[str],
    validation_paths: Sequence[str] = (),
    test_paths: Sequence[str] = (),
    reader: Annotated[Mapping[str, Any], ArgumentsOf(read_scan)] | None = None,
) -> ScanLists:
    """Raw files or folders. reader: keys of conf/dataset/file.yaml that hold for all of them."""
    options = dict(reader or {})
    if not train_paths:
        raise InputError("training.train_paths is empty. List some, or use training=own.")

    def source(path: str) -> Source:
        name, files = str(Path(path).expanduser().resolve()), source_files(path, **options)
        return Source(name, partial(read_scan, path, **options), files)

    lists = (train_paths, validation_paths, test_paths)
    return ScanLists(*([source(path) for path in paths] for paths in lists))
