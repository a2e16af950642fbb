"""Run folders, read for comparison, and the settings in which they differ."""

from __future__ import annotations

import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zipfile import BadZipFile

import yaml

from mocoexp.errors import InputError
from mocoexp.pipeline.config.settings import flatten, identity
from mocoexp.pipeline.run.folder import read_record
from mocoexp.pipeline.sweep.cohort_file import read_rows, row_of

if TYPE_CHECKING:
    from mocoexp.analysis.heldout import HeldoutScores

BASELINE = "extreme_mri"

# Each method has its own values here, so a difference between two methods says nothing.
OF_THE_METHOD = ("method.", "stage.", "regulariser.")
FRAMING = ("dataset.frames", "dataset.frame_s")

# How the Python calls name their arrays: by the k-space, and then by all of them.
STORED_ARRAYS = re.compile(r"(scan-[0-9a-f]{8})-[0-9a-f]{12}$")

Case = tuple[str, str]


@dataclass(eq=False)
class Run:
    """status: finished, failed, unfinished or unreadable. settings: by their dotted keys.

    subject: who was scanned. It is the cohort's label, else the file, else the phantom's seed.
    group, subject_keys: the subject's group in a cohort, and the keys that its row sets.
    label_given: what the user calls this run. series: its frames, if they are in memory.
    """

    folder: Path | None
    name: str
    status: str = "unreadable"
    error: str = ""
    method: str = ""
    data_key: str = ""
    input_hash: str = ""
    subject: str = ""
    group: str = ""
    subject_keys: Sequence[str] = ()
    label_given: str = ""
    series: Any = None
    overrides: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)

    @cached_property
    def scan(self) -> str:
        """Equal for runs on the same k-space, however they divide it into frames."""
        keys = {k: v for k, v in self.settings.items() if k.startswith("dataset.")}
        if "dataset.path" in keys and self.input_hash:
            keys["dataset.path"] = self.input_hash
        return repr(sorted((key, value) for key, value in keys.items() if key not in FRAMING))

    @property
    def seed(self) -> str:
        return str(self.settings.get("seed"))

    @property
    def case(self) -> Case:
        """Equal for runs with the same k-space and the same held-out readouts."""
        return self.scan, self.seed

    @cached_property
    def overridden(self) -> list[str]:
        return [item.partition("=")[0].lstrip("+") for item in self.overrides]

    @property
    def rejects(self) -> bool:
        """Whether its held-out errors leave out readouts that the method rejected."""
        return self.metrics.get("heldout_share", 1) < 1

    @cached_property
    def heldout(self) -> HeldoutScores | None:
        """Each held-out readout's score, if the run has kept them."""
        # It imports torch, which most reports can do without.
        from mocoexp.analysis.heldout import HeldoutScores

        try:
            return HeldoutScores.open(self.folder) if self.folder else None
        except (OSError, ValueError, KeyError, EOFError, BadZipFile):
            return None

    def shown(self, key: str) -> str:
        """A setting as the user would type it; empty if the run has no such key."""
        if key not in self.settings:
            return ""
        value = self.settings[key]
        return str(value).rpartition(".")[2] if key.endswith("_target_") else _typed(value)

    def label(self, keys: Iterable[str]) -> str:
        """The method, with its values of `keys`."""
        given = [f"{key}={self.shown(key)}" for key in keys if key in self.settings]
        return " ".join([self.method, *given])


def find_runs(roots: Sequence[Path]) -> list[Run]:
    """Every run in or under the given folders. One that cannot be read says why in its `error`."""
    folders: dict[Path, None] = {}
    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root} is not a folder. Give the folder of a run or of a sweep.")
        for parent, children, files in os.walk(root):
            visible = [child for child in children if not child.startswith(".")]
            children[:] = sorted(visible, key=lambda name: (len(name) * name.isdigit(), name))
            if "run.json" in files:
                folders[Path(parent).resolve()] = None
    if not folders:
        raise InputError(
            f"No run (a folder with a run.json) is under {', '.join(map(str, roots))}. "
            "Give the folder that hydra.run.dir or hydra.sweep.dir named, such as outputs."
        )
    common = os.path.commonpath([folder.parent for folder in folders])
    return name_subjects([_read(folder, str(folder.relative_to(common))) for folder in folders])


def gather_runs(sources: Any) -> list[Run]:
    """The runs of a folder, a `Result` or an array; or of a list of those, or a dict by label."""
    if isinstance(sources, Mapping):
        labelled = [(str(label), source) for label, source in sources.items()]
    else:
        labelled = [("", x) for x in (sources if isinstance(sources, list | tuple) else [sources])]
    if not labelled:
        raise InputError("No run was given. Give the folder of a run or of a sweep.")
    if all(not label and isinstance(source, str | os.PathLike) for label, source in labelled):
        return find_runs([Path(source).expanduser() for _, source in labelled])
    runs: list[Run] = []
    for label, source in labelled:
        for run in _runs_of(source, label or str(len(runs))):
            run.label_given = label
            runs.append(run)
    return name_subjects(runs)


def name_subjects(runs: list[Run]) -> list[Run]:
    """One file is one subject, whichever slice, echo or coil maps are used, and so are copies."""
    path_of_hash: dict[str, str] = {}
    paths = {
        run: stored[1]
        if (stored := STORED_ARRAYS.search(path))
        else path_of_hash.setdefault(run.input_hash or path, path)
        for run in runs
        if (path := run.shown("dataset.path"))
    }
    names = short_names(paths.values())
    rows_in = cache(read_rows)
    for run in runs:
        rows = rows_in(run.folder.parent) if run.folder else []
        if row := row_of(rows, run.shown("dataset.path"), run.overrides):
            run.subject = row.label or names[paths[run]]
            run.group, run.subject_keys = row.group, row.keys
        elif run in paths:
            run.subject = names[paths[run]]
        else:
            run.subject = run.shown("dataset.seed") or run.input_hash[:8]
    return runs


def short_names(paths: Iterable[str]) -> dict[str, str]:
    """Each path, without the folders that all of them start with."""
    parts = {path: Path(path).parts for path in paths}
    folders = zip(*(own[:-1] for own in parts.values()), strict=False)
    n_shared = len(list(takewhile(lambda names: len(set(names)) == 1, folders)))
    return {path: str(Path(*own[n_shared:])) for path, own in parts.items()}


def warnings_of(runs: Iterable[Run]) -> dict[str, list[str]]:
    """Each warning, with the names of the runs that gave it."""
    names = defaultdict(list)
    for run in runs:
        for sentence in run.warnings:
            names[sentence].append(run.name)
    return dict(names)


def differing_keys(runs: Sequence[Run]) -> list[str]:
    """The settings that tell the runs apart, each once, though stages hold copies of some."""
    runs = [run for run in runs if run.settings]
    overridden = {key for run in runs for key in run.overridden}
    keys = [
        key
        for key in dict.fromkeys(key for run in runs for key in run.settings)
        if key != "method.name"
        and (
            varies_within(runs, key, lambda run: run.method)
            or (
                (key in overridden or not key.startswith(OF_THE_METHOD))
                and _n_values(runs, key) > 1
            )
        )
    ]
    kinds = [key.removesuffix("_target_") for key in keys if key.endswith("._target_")]

    def comes_with_a_kind(key: str) -> bool:
        return _n_values(runs, key) == 1 and key.startswith(tuple(kinds))

    def is_copy(key: str) -> bool:
        holders = [run for run in runs if key in run.settings]
        return (
            key.startswith("stage.")
            and key not in overridden
            and any(
                all(run.shown(key) == run.shown(other) for run in holders)
                for other in keys
                if other in overridden
                or (not other.startswith("stage.") and other.split(".")[-1] == key.split(".")[-1])
            )
        )

    return [key for key in keys if not comes_with_a_kind(key) and not is_copy(key)]


def varies_within(runs: Iterable[Run], key: str, group_of: Callable[[Run], str]) -> bool:
    """Whether two runs with the same `group_of(run)` differ in a setting, or in having it."""
    seen = defaultdict(set)
    for run in runs:
        seen[group_of(run)].add(repr(run.settings.get(key, ...)))
    return any(len(values) > 1 for values in seen.values())


def _n_values(runs: Iterable[Run], key: str) -> int:
    return len({repr(run.settings[key]) for run in runs if key in run.settings})


def _typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_typed, value))}]"
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _runs_of(source: Any, name: str) -> list[Run]:
    if isinstance(source, str | os.PathLike):
        return find_runs([Path(source).expanduser()])
    if (folder := getattr(source, "folder", None)) and (folder / "run.json").exists():
        run = _read(folder.resolve(), name)
    else:
        run = Run(None, name, "finished", warnings=list(getattr(source, "warnings", ())))
        run.settings = flatten(identity(getattr(source, "config", None) or {}))
        run.method = run.shown("method.name")
        if stored := STORED_ARRAYS.search(run.shown("dataset.path")):
            run.input_hash = stored[0]
        run.metrics = _numbers(getattr(source, "metrics", {}))
    run.series = source
    return [run]


def _numbers(metrics: Mapping[str, Any]) -> dict[str, float]:
    numbers = {key: x for key, x in metrics.items() if isinstance(x, int | float)}
    return {key: float(x) for key, x in numbers.items() if math.isfinite(x)}


def _read(folder: Path, name: str) -> Run:
    run = Run(folder, name)
    try:
        record = read_record(folder)
        run.method, run.error = str(record.get("method") or ""), str(record.get("error") or "")
        run.data_key, run.input_hash = (
            str(record.get(k) or "") for k in ("data_key", "input_hash")
        )
        run.overrides = [str(item) for item in record.get("overrides", [])]
        run.warnings = [str(sentence) for sentence in record.get("warnings", [])]
        status = record.get("status")
        if status == "finished" or (folder / "config.yaml").exists():
            # OmegaConf would take ten times as long, and the stored config is plain YAML.
            text = (folder / "config.yaml").read_text(encoding="utf-8")
            settings = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
            run.settings = flatten(identity(settings))
        if status == "finished":
            run.metrics = _numbers(json.loads((folder / "metrics.json").read_text("utf-8")))
        run.status = status if status in ("finished", "failed") else "unfinished"
    except (OSError, ValueError, TypeError, AttributeError, yaml.YAMLError) as error:
        run.error = f"Its records cannot be read: {error}"
    return run
