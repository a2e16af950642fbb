"""A cohort's CSV file, as spreadsheets save it: a row for each scan."""

from __future__ import annotations

import csv
import difflib
import io
import logging
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from mocoexp.data.readers.common.table import decode_text
from mocoexp.errors import InputError
from mocoexp.pipeline.sweep.cohort_file import Row

# The headings of a row's own columns. Of several, the first that the file has counts.
HEADINGS = {
    "path": ("path", "dataset.path", "file", "filename", "file_name", "file_path", "folder"),
    "label": ("label", "subject", "subject_id", "patient", "patient_id", "id", "name"),
    "group": ("group",),
}
DELIMITERS = ";\t,|"
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
SIZES = re.compile(r"[\d.,]+(\s*[x×]\s*[\d.,]+){1,2}", re.ASCII | re.IGNORECASE)
EMPTY = re.compile(r"|-|n/?a|#n/a|nan", re.IGNORECASE)
TRUTH_VALUES = {"true": "true", "wahr": "true", "vrai": "true", "yes": "true", "null": "null"}
TRUTH_VALUES |= {"false": "false", "falsch": "false", "faux": "false", "no": "false"}
MAX_LISTED = 10
Lines = list[tuple[int, list[str]]]

log = logging.getLogger(__name__)


def read_cohort(
    path: Path, keys: Collection[str], check: Callable[[Row], None] = lambda row: None
) -> list[Row]:
    """keys: the config's, which a heading may name. check: raises for a row's wrong settings."""
    (_, headings), *lines = _lines(path)
    columns = _columns(headings, keys, path)
    values = [x for _, cells in lines for i, x in enumerate(cells) if columns.get(i) in keys]
    marks = {
        mark
        for value in values
        for number in re.split(r"\s*[xX×]\s*", value)
        for mark in ".,"
        if mark in number and NUMBER.fullmatch(number) and not THOUSANDS.fullmatch(number)
    }
    # A group or a label is spelt as it first was.
    spellings: dict[tuple[str, str], str] = {}
    rows: dict[tuple[str, ...], tuple[int, Row]] = {}
    faults = []
    for number, cells in lines:
        given = {columns[i]: cell for i, cell in enumerate(cells) if i in columns}
        try:
            if any(cells[len(headings) :]):
                raise InputError("It has more cells than headings. Quote a cell that has a comma.")
            scan = _scan(given.pop("path", ""), path.parent)
            label, group = (
                spellings.setdefault((name, text.casefold()), text)
                for name in ("label", "group")
                for text in [" ".join(given.pop(name, "").split())]
            )
            overrides = [
                f"{key}={_typed(key, cell, marks, path.parent)}"
                for key, cell in given.items()
                if not EMPTY.fullmatch(cell)
            ]
            row = Row(str(scan), label, group, overrides)
            if (earlier := rows.setdefault((row.path, *overrides), (number, row))[0]) != number:
                raise InputError(f"It has the file and the settings of row {earlier}.")
            check(row)
        except InputError as error:
            faults.append(f"Row {number} of {path}: {error}")
    if faults:
        more = [f"And {len(faults) - MAX_LISTED} more rows."] * (len(faults) > MAX_LISTED)
        raise InputError("\n".join([*faults[:MAX_LISTED], *more]))
    if not rows:
        raise InputError(f"{path} has headings, but no row for a scan.")
    return [row for _, row in rows.values()]


def quoted(text: str) -> str:
    """Text that Hydra reads as it stands."""
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()


def _lines(path: Path) -> Lines:
    """The headings and all rows below them, numbered as a spreadsheet would."""
    try:
        text = re.sub("[\ufeff\u200b\x1a\0]", "", decode_text(path.read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read the cohort {path}: {error.strerror}.") from None
    text = re.sub(r"\r*\n|\r", "\n", text).replace("\N{MINUS SIGN}", "-")
    candidates = []
    for delimiter in DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(n, [_cell(cell) for cell in cells]) for n, cells in enumerate(reader, 1)]
        except csv.Error:
            continue
        for index, (_, cells) in enumerate(lines):
            if names := [x for x in map(_name, cells) if x in HEADINGS["path"]]:
                # A title such as "File; cohort.xlsx" can look like headings too.
                known = sum(_name(cell) in own for cell in cells for own in HEADINGS.values())
                candidates.append(((known, "path" in names, len(cells)), lines[index:]))
    if not candidates:
        raise InputError(
            f"{path} has no column called path. A cohort is a CSV file with the headings path, "
            "label and group, and a row for each scan."
        )
    first, *rest = max(candidates, key=lambda candidate: candidate[0])[1]
    return [first, *((n, x) for n, x in rest if any(x) and x != first[1] and x[0][:1] != "#")]


def _cell(text: str) -> str:
    """Without the marks by which a spreadsheet keeps text from being read as a number."""
    text = unicodedata.normalize("NFC", text).strip()
    return match[1] if (match := re.fullmatch(r'="(.*)"', text)) else text.removeprefix("'")


def _name(heading: str) -> str:
    """Frame (s) is frame_s."""
    return re.sub(r"[^\w.]+", "_", heading.casefold()).strip("_")


def _columns(headings: Sequence[str], keys: Collection[str], path: Path) -> dict[int, str]:
    """The place of each column that is used, with path, label, group or its config key."""
    names = [_name(heading) for heading in headings]
    meaning = {key.removeprefix("dataset."): key for key in keys if key.startswith("dataset.")}
    meaning |= {key: key for key in keys}
    for role, own in HEADINGS.items():
        meaning |= dict.fromkeys([name for name in own if name in names][:1], role)
    # A dotted key may be that of another method, and the sweep refuses it if it is of none.
    sections = tuple({key.partition(".")[0] + "." for key in keys})
    meaning = {name: name for name in names if name.startswith(sections)} | meaning
    columns = {index: meaning[name] for index, name in enumerate(names) if name in meaning}
    for index, key in columns.items():
        if list(columns.values()).count(key) > 1:
            raise InputError(f"{path} has two columns for {headings[index]}. Remove one.")
    unused = []
    for heading, name in zip(headings, names, strict=True):
        if name and name not in meaning:
            free = [other for other in meaning if meaning[other] not in columns.values()]
            close = difflib.get_close_matches(name, free, n=1, cutoff=0.65)
            unused.append(repr(heading) + "".join(f" (did you mean {x}?)" for x in close))
    if unused:
        log.warning(
            "These columns of %s name no key, and are not used: %s.", path, ", ".join(unused)
        )
    return columns


def _existing(text: str, folder: Path) -> Path | None:
    """A file that the table names, from the table's own folder, with either kind of slash."""
    for spelling in (text, text.replace("\\", "/"), unicodedata.normalize("NFD", text)):
        try:
            if (path := folder / Path(spelling).expanduser()).exists():
                return path.absolute()
        except (OSError, RuntimeError):
            continue
    return None


def _scan(text: str, folder: Path) -> Path:
    if not text:
        raise InputError("It has no path. Give one, or start the row with # to leave it out.")
    if (path := _existing(text, folder)) is None:
        raise InputError(f"{text!r} does not exist. Paths count from the table's folder.")
    return path


def _typed(key: str, cell: str, marks: set[str], folder: Path) -> str:
    """A cell in Hydra's grammar. marks: the decimal marks that the table's numbers surely have."""
    if NUMBER.fullmatch(cell):
        if (grouped := THOUSANDS.fullmatch(cell)) and (marks or {"."}) != {grouped[1]}:
            whole = cell.replace(grouped[1], "")
            raise InputError(
                f"{key} is {cell}, which may be a decimal or {whole}. Write {cell}0 or {whole}."
            )
        value = float(cell.replace(",", "."))
        return repr(int(value) if value.is_integer() else value)
    if SIZES.fullmatch(cell):
        items = re.split("[xX×]", cell)
    elif listed := re.fullmatch(r"[\[(](.*)[\])]", cell):
        items = listed[1].split(";" if ";" in cell else ",")
    elif cell.casefold() in TRUTH_VALUES:
        return TRUTH_VALUES[cell.casefold()]
    else:
        file = _existing(cell, folder) if re.search(r"[./\\]", cell) else None
        return quoted(str(file or cell))
    return f"[{','.join(_typed(key, item.strip(), marks, folder) for item in items)}]"
