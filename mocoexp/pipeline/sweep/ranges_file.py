"""The file that marks a sweep's folder as a fair comparison, and states each method's ranges."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path

from mocoexp.data.atomic import atomic_path
from mocoexp.errors import InputError

FILE_NAME = "ranges.json"
FORMAT_VERSION = 1


def write_ranges(folder: Path, ranges: Mapping[str, list[str]]) -> None:
    """Methods that an earlier call tuned in this folder keep their entries."""
    content = {
        "format_version": FORMAT_VERSION,
        "ranges": {**(read_ranges(folder) or {}), **ranges},
    }
    with atomic_path(folder / FILE_NAME) as temporary:
        temporary.write_text(json.dumps(content, indent=1), encoding="utf-8")


def read_ranges(folder: Path) -> dict[str, list[str]] | None:
    """Each method's swept overrides; None if the folder holds no fair comparison."""
    path = folder / FILE_NAME
    if not path.is_file():
        return None
    try:
        ranges = json.loads(path.read_text(encoding="utf-8"))["ranges"]
        return {method: [str(line) for line in lines] for method, lines in ranges.items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. Delete it, and run the sweep again.") from None
