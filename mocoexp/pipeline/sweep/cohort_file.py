"""The file in a sweep's folder that gives each subject of a cohort its label and group."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from mocoexp.data.atomic import atomic_path
from mocoexp.errors import InputError

FILE_NAME = "cohort.json"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Row:
    """One scan of a subject. path: absolute. overrides: the settings that it alone has."""

    path: str
    label: str
    group: str = ""
    overrides: Sequence[str] = ()

    @property
    def keys(self) -> list[str]:
        return [line.partition("=")[0].lstrip("+") for line in self.overrides]


def write_rows(folder: Path, rows: Sequence[Row]) -> None:
    """Scans that an earlier call ran in this folder keep their rows, unless they are here again."""
    paths = {row.path for row in rows}
    rows = [*rows, *(row for row in read_rows(folder) if row.path not in paths)]
    content = {"format_version": FORMAT_VERSION, "rows": [asdict(row) for row in rows]}
    with atomic_path(folder / FILE_NAME) as temporary:
        temporary.write_text(json.dumps(content, indent=1), encoding="utf-8")


def read_rows(folder: Path) -> list[Row]:
    """Empty if the folder's sweep had no cohort."""
    path = folder / FILE_NAME
    if not path.is_file():
        return []
    try:
        return [Row(**row) for row in json.loads(path.read_text(encoding="utf-8"))["rows"]]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it, and run the sweep again.") from None


def row_of(rows: Sequence[Row], path: str, overrides: Sequence[str]) -> Row | None:
    """The row that a run came from. Rows may share a file, and differ in their settings."""
    candidates = [row for row in rows if row.path == path]
    return max(candidates, key=lambda row: len({*row.overrides} & {*overrides}), default=None)
