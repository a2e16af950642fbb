"""Short digests of settings and files."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xxhash

CHUNK_BYTES = 1 << 22


def digest(*values: Any) -> str:
    """32 hex digits that depend only on plain values. Key order and 1 against 1.0 do not count."""
    text = json.dumps(_canonical(values), sort_keys=True, default=str)
    return xxhash.xxh3_128_hexdigest(text.encode())


def file_digest(path: Path) -> str:
    """32 hex digits of a file's bytes."""
    state = xxhash.xxh3_128()
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            state.update(chunk)
    return state.hexdigest()


def content_digest(paths: Iterable[Path]) -> str:
    """A digest of files and of all files in folders, wherever they lie."""
    return digest([file_digest(file) for file in files_in(paths)])


def files_in(paths: Iterable[Path]) -> list[Path]:
    """Those of the paths that are files, and all files in those that are folders."""
    groups = (sorted(path.rglob("*")) if path.is_dir() else [path] for path in paths)
    return [file for group in groups for file in group if file.is_file()]


def _canonical(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
