"""Columns of numbers in a text file, as spreadsheets and loggers save them."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from mocoexp.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DELIMITERS = ("\t", ";", "|", ",", " ")
MISSING = re.compile(r"|-|[+-]?(nan|inf|infinity)|n/?a|null|none|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
NUMBER = re.compile(r"[+-]?([0-9][0-9.,' ]{0,40}|[.,][0-9]{1,40})([eE][+-]?[0-9]{1,3})?")
CLOCK = re.compile(r"(?:([0-9]{1,3}):)?([0-9]{1,2}):([0-9]{2}(?:[.,][0-9]{1,9})?)")
STAMP = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9:.,+Z-]{5,30}")
WITH_UNIT = re.compile(r"([+-]?[0-9][0-9.,]{0,40}) ?([^\W\d_]{1,8}|%)")
DECIMAL_AT_END = re.compile(r"^[+-]?[0-9]+$|[0-9][.,][0-9]+$")
N_SNIFFED_LINES = 200
Rows = list[tuple[int, list[str]]]  # line numbers and cells


@dataclass(frozen=True)
class Column:
    """values: NaN where a cell is empty. is_clock: the cells were times of day, now in seconds.

    unit: what followed the number in the cells.
    """

    name: str
    values: np.ndarray
    is_clock: bool = False
    unit: str = ""


def parse_table(content: bytes, source: str) -> list[Column]:
    """The columns that hold numbers. Titles above the header and remarks below are passed over."""
    text = unicodedata.normalize("NFKC", decode_text(content)).replace("\N{MINUS SIGN}", "-")
    text = re.sub("[\ufeff\u200b\x1a]", "", text).replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    lines = list(enumerate(re.split(r"\r*\n|\r", text), 1))
    lines = [(number, re.sub("^[#%] +(?=[^0-9+-])", "", line)) for number, line in lines]
    lines = [(number, line) for number, line in lines if line.strip()]
    try:
        rows = _split(lines, _delimiter([line for _, line in lines]))
    except csv.Error as error:
        raise InputError(f"{source} is not a table of text ({error}). Save it as CSV.") from error
    # A lone pair of quotes is how a single column marks an empty cell.
    rows = [(number, cells) for number, cells in rows if any(cells) or len(cells) == 1]
    if 0 < len(rows) <= 2 and len(rows[-1][1]) > 8:  # saved across instead of down
        across = zip(*(cells for _, cells in rows), strict=False)
        rows = [(rows[-1][0], list(cells)) for cells in across]
    units = _take_units(rows)
    above, body = _body(rows, source)
    width = max(len(cells) for _, cells in body)
    header = [cells for _, cells in above[-2:] if _is_header(cells, body[0][1])]
    columns = []
    for index in range(width):
        cells = [(number, row[index] if index < len(row) else "") for number, row in body]
        if 2 * sum(_is_value(cell) for _, cell in cells) > len(cells):
            name = " ".join(row[index].lstrip("# ") for row in header if index < len(row))
            columns.append(_column(name.strip(), cells, source, units.get(index, "")))
    if not columns:
        raise InputError(f"{source} holds no column of numbers. Check dataset.belt.")
    return columns


def decode_text(content: bytes) -> str:
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    for zeros, encoding in ((content[1:400:2], "utf-16-le"), (content[:400:2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return content.decode(encoding, "replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:  # A wrong code page can only garble names, never digits.
        return content.decode("cp1252", "replace")


def _is_value(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (NUMBER, CLOCK, STAMP))


def _split(lines: list[tuple[int, str]], delimiter: str | None) -> Rows:
    rows = []
    for number, line in lines:
        line = line.strip() if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter or "\x1f", skipinitialspace=True))
        rows.append((number, [cell.strip().removeprefix("'") for cell in cells]))
    return rows


def _take_units(rows: Rows) -> dict[int, str]:
    """Cut off, in place, the unit that most cells of a column end with. Returns it by column."""
    found: dict[tuple[int, str], list[tuple[list[str], str]]] = {}
    for _, cells in rows:
        for index, cell in enumerate(cells):
            if match := WITH_UNIT.fullmatch(cell):
                found.setdefault((index, match[2]), []).append((cells, match[1]))
    units = {
        index: unit
        for (index, unit), hits in found.items()
        # A label such as 3T never changes.
        if 2 * len(hits) > len(rows) and len({number for _, number in hits}) > 1
    }
    for index, unit in units.items():
        for cells, number in found[index, unit]:
            cells[index] = number
    return units


def _delimiter(lines: list[str]) -> str | None:
    """The first delimiter that most lines hold; None for a single column."""
    if lines and (declared := re.fullmatch(r'"?sep=([\t;|, ])"?', lines[0], re.IGNORECASE)):
        return declared[1]
    sample = list(enumerate(lines[-N_SNIFFED_LINES:]))
    for delimiter in DELIMITERS:
        _take_units(split := _split(sample, delimiter))
        rows = [cells for _, cells in split if any(map(_is_value, cells))]
        if 2 * sum(len(cells) > 1 for cells in rows) > len(rows):
            if delimiter == "," and _has_decimal_commas(lines, rows):
                continue
            return delimiter
    return None


def _has_decimal_commas(lines: list[str], rows: list[list[str]]) -> bool:
    """Whether lines such as 0,53 are one number each, and not a counter and a value."""
    if any(
        re.fullmatch(r"\s*(-?[0-9]+,[0-9]+\s+)+-?[0-9]+,[0-9]+\s*", line) for line in lines[-3:]
    ):
        return True
    pattern = r"[+-]?[0-9]{1,15}(,[0-9]+([eE][+-]?[0-9]+)?)?"
    if not all(re.fullmatch(pattern, ",".join(cells)) for cells in rows):
        return False
    heads = [line.strip() for line in lines[:N_SNIFFED_LINES]]
    words = [line for line in heads if not (_is_value(line) or WITH_UNIT.fullmatch(line))]
    if words and "," in words[-1]:
        return False
    return bool(np.any(np.diff([int(cells[0]) for cells in rows]) <= 0))


def _body(rows: Rows, source: str) -> tuple[Rows, Rows]:
    """The rows above the numbers, and the rows from the first to the last that look like most."""
    shapes = [tuple(i for i, cell in enumerate(cells) if _is_value(cell)) for _, cells in rows]
    common = Counter(shape for shape in shapes if shape).most_common(1)
    if not common:
        raise InputError(f"{source} holds no rows of numbers. Check dataset.belt.")
    usual = common[0][0]

    def is_flawed_data(cells: list[str]) -> bool:
        """Such a row must be kept, or every later sample would move up by one."""
        own = [cell for place, cell in enumerate(cells) if place in usual]
        if len(cells) != len(rows[first][1]) or own == ["-"] * len(own):  # a row of units
            return False
        return all(map(MISSING.fullmatch, own)) or (
            first > 1 and any(DECIMAL_AT_END.search(cell) for cell in own)
        )

    first = shapes.index(usual)
    while first and is_flawed_data(rows[first - 1][1]):
        first -= 1
    last = next(index for index in reversed(range(len(rows))) if shapes[index] == usual)
    header = rows[first - 1][1] if first else None
    return rows[:first], [row for row in rows[first : last + 1] if row[1] != header]


def _is_header(cells: list[str], first_row: list[str]) -> bool:
    return sum(map(bool, cells)) >= max(1, sum(map(_is_value, first_row)) - 1) and len(
        cells
    ) >= sum(map(bool, first_row))


def _column(name: str, cells: list[tuple[int, str]], source: str, unit: str) -> Column:
    decimal = _decimal_mark([cell for _, cell in cells if NUMBER.fullmatch(cell)])
    values = np.full(len(cells), np.nan)
    is_clock = False
    for index, (line, cell) in enumerate(cells):
        try:
            if clock := CLOCK.fullmatch(cell):
                hours, minutes, seconds = (
                    float((part or "0").replace(",", ".")) for part in clock.groups()
                )
                values[index], is_clock = 3600 * hours + 60 * minutes + seconds, True
            elif STAMP.fullmatch(cell):
                moment = datetime.fromisoformat(cell)
                values[index] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
                is_clock = True
            elif not MISSING.fullmatch(cell):
                values[index] = _number(cell, decimal)
        except ValueError:
            raise InputError(
                f"Line {line} of {source} holds {cell[:40]!r} where a number belongs. Mend that "
                "cell, or leave it empty."
            ) from None
    return Column(name, values, is_clock, unit)


def _decimal_mark(cells: list[str]) -> str:
    """The mark that cannot be grouping thousands in at least one cell of the column."""
    for mark in ".,":
        grouping = re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+([^0-9eE{mark}].*)?")
        if any(mark in cell and not grouping.fullmatch(cell) for cell in cells):
            return mark
    # Every mark is followed by three digits. Beside plain hundreds, 1,020 is a thousand and twenty.
    for mark, other in (".,", ",."):
        if any(mark in cell for cell in cells):
            has_hundreds = any(re.fullmatch(r"[+-]?[0-9]{3}", cell) for cell in cells)
            all_large = not any(re.fullmatch(r"[+-]?[0-9]{3}[.,][0-9]+", cell) for cell in cells)
            return other if has_hundreds and all_large else mark
    return "."


def _number(cell: str, decimal: str) -> float:
    whole, _, fraction = cell.partition(decimal)
    if not NUMBER.fullmatch(cell):
        raise ValueError(cell)
    if re.fullmatch(r"[+-]?[0-9]{1,3}([.,' ][0-9]{3})+", whole):
        whole = re.sub("[.,' ]", "", whole)
    if not np.isfinite(value := float(f"{whole}.{fraction}" if fraction else whole)):
        raise ValueError(cell)
    return value
