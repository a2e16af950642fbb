"""Whether `dataset.path` stands for many scans: a glob, or a table with a row for each."""

from __future__ import annotations

import os
import re

from omegaconf import DictConfig, OmegaConf

KEY = "dataset.path"


def is_table(path: str) -> bool:
    return path.lower().endswith((".csv", ".tsv"))


def is_cohort(path: object) -> bool:
    """A file whose name only looks like a glob is that file."""
    if not isinstance(path, str):
        return False
    exists = os.path.exists(os.path.expanduser(path))  # noqa: PTH110, PTH111
    return is_table(path) or (bool(re.search(r"[*?[]", path)) and not exists)


def cohort_of(config: DictConfig) -> str | None:
    path = OmegaConf.select(config, KEY, throw_on_resolution_failure=False)
    return path if is_cohort(path) else None
