"""A paper's table as CSV, Markdown, LaTeX or plain text. The user's words stay words."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Callable

from mocoexp.report.listing import aligned, inert, printable
from mocoexp.report.paper.summary import Summary

LATEX_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    # After the end of a row, these would be read as its options.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "±": r"$\pm$",
    "†": r"$\dagger$",
    "−": "$-$",
    "ℓ": r"$\ell$",
}
GREEK_IN_LATEX = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


def as_text(summary: Summary) -> str:
    columns = list(zip(*summary.texts(), strict=True))
    notes = [note for note in summary.notes() if not note.startswith("Bold")]
    return "\n".join([*aligned(columns, 1 + summary.has_groups), "", *map(printable, notes)])


def as_csv(summary: Summary) -> str:
    records, text = summary.records(), io.StringIO()
    lines = [list(records[0]), *(record.values() for record in records)]
    csv.writer(text, lineterminator="\n").writerows(map(inert, line) for line in lines)
    return text.getvalue()


def as_markdown(summary: Summary) -> str:
    def escaped(text: str) -> str:
        # Within a word, an underscore is no emphasis.
        return re.sub(r"[\\`*|<>\[\]&$~]|\b_|_\b", r"\\\g<0>", printable(text))

    head, *body = _cells(summary, escaped, "**{}**")
    n_text = 1 + summary.has_groups
    rule = ["---"] * n_text + ["---:"] * (len(head) - n_text)
    lines = [f"| {' | '.join(cells)} |" for cells in (head, rule, *body)]
    return "\n".join([*lines, "", escaped(" ".join(summary.notes())), ""])


def as_latex(summary: Summary) -> str:
    """A tabular for the package booktabs, with the words for its caption as comments."""
    head, *body = _cells(summary, _latex, r"\textbf{{{}}}")
    n_text = 1 + summary.has_groups
    lines = [r"% Needs \usepackage{booktabs}.", *(f"% {_latex(x)}" for x in summary.notes())]
    lines += [rf"\begin{{tabular}}{{{'l' * n_text}{'r' * (len(head) - n_text)}}}", r"\toprule"]
    lines.append(" & ".join(head) + r" \\")
    group = None
    for row, cells in zip(summary.rows, body, strict=True):
        lines += [r"\midrule"] * (row.group != group) + [" & ".join(cells) + r" \\"]
        group = row.group
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


FORMATS: dict[str, Callable[[Summary], str]] = {
    ".csv": as_csv,
    ".md": as_markdown,
    ".tex": as_latex,
}


def _cells(summary: Summary, escaped: Callable[[str], str], bold: str) -> list[list[str]]:
    lines = [[escaped(cell) for cell in line] for line in summary.texts()]
    judged = 2 + summary.has_groups
    for row, cells in zip(summary.rows, lines[1:], strict=True):
        if row.wins:
            cells[judged] = bold.format(cells[judged])
    return lines


def _latex(text: str) -> str:
    def sign(letter: str) -> str:
        if letter not in GREEK_IN_LATEX:
            return LATEX_SIGNS.get(letter, letter)
        name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.lower() if letter.islower() else name.capitalize()}$"

    return "".join(map(sign, re.sub(r"(?<![^\s(])-(?=\d)", "−", printable(text))))
