"""A sweep's jobs, once for every scan of a cohort."""

from __future__ import annotations

import copy
import glob
import logging
import os
from collections.abc import Sequence
from pathlib import Path

from omegaconf import OmegaConf

from mocoexp.errors import InputError
from mocoexp.pipeline.config.checking import check_values
from mocoexp.pipeline.config.cohort_path import KEY, is_cohort, is_table
from mocoexp.pipeline.config.composing import Composer, parse, plain_errors, resolve
from mocoexp.pipeline.config.settings import flatten
from mocoexp.pipeline.sweep.cohort_file import Row
from mocoexp.pipeline.sweep.cohort_table import quoted, read_cohort
from mocoexp.pipeline.sweep.combinations import check_size

log = logging.getLogger(__name__)


def for_each_scan(
    jobs: Sequence[Sequence[str]], composer: Composer, default: object = None
) -> tuple[list[list[str]], list[Row]]:
    """Each job once for every scan of its cohort, and the rows of the tables that were read.

    default: the path of a job that does not give one. A row's settings win over a job's.
    """
    cohorts: dict[str, list[Row]] = {}
    expanded = []
    for job in jobs:
        lines = {_key(line): line for line in job}
        path = parse([lines[KEY]])[0].value() if KEY in lines else default
        if not is_cohort(path):
            expanded.append(list(job))
            continue
        if (path := str(path)) not in cohorts:
            cohorts[path] = (
                _rows_of_table(path, job, composer) if is_table(path) else _matches(path)
            )
            _refuse_swept(path, cohorts[path], jobs)
            log.info("The cohort %s has %d scans", path, len(cohorts[path]))
        check_size(len(expanded) + len(cohorts[path]))
        for row in cohorts[path]:
            own = {_key(line): line for line in (f"{KEY}={quoted(row.path)}", *row.overrides)}
            expanded.append(list((lines | own).values()))
    tables = [rows for path, rows in cohorts.items() if is_table(path)]
    return expanded, [row for rows in tables for row in rows]


def _key(line: str) -> str:
    return line.partition("=")[0].lstrip("+")


def _matches(pattern: str) -> list[Row]:
    found = glob.glob(os.path.expanduser(pattern), recursive=True)  # noqa: PTH207, PTH111
    if not found:
        raise InputError(f"No file or folder matches {KEY}={pattern}.")
    return [Row(str(Path(path).absolute()), "") for path in sorted(found)]


def _rows_of_table(path: str, job: Sequence[str], composer: Composer) -> list[Row]:
    groups = [line for line, item in zip(job, parse(job), strict=True) if composer.is_group(item)]
    config = composer.compose([*groups, f"{KEY}={quoted(path)}"])
    keys = flatten(OmegaConf.to_container(config)).keys()  # type: ignore[arg-type]

    def fault_with(overrides: Sequence[str]) -> str:
        own = copy.deepcopy(config)
        try:
            with plain_errors():
                for item in parse(overrides):
                    if item.key_or_group in keys:
                        OmegaConf.update(own, item.key_or_group, item.value())
            check_values(resolve(own))
        except InputError as error:
            return str(error)
        return ""

    not_of_a_row = fault_with([])

    def check(row: Row) -> None:
        if row.overrides and (fault := fault_with(row.overrides)) not in ("", not_of_a_row):
            raise InputError(fault)

    return read_cohort(Path(path).expanduser(), keys, check)


def _refuse_swept(path: str, rows: Sequence[Row], jobs: Sequence[Sequence[str]]) -> None:
    for key in dict.fromkeys(key for row in rows for key in row.keys):
        if len({line for job in jobs for line in job if _key(line) == key}) > 1:
            raise InputError(f"{key} is swept, and is also a column of {path}. Keep one of them.")
