"""What mkdocs.yml adds to the site: the README as its home page, and docstrings as Markdown."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

# A docstring describes an argument or attribute on a line that starts with its name.
ENTRY = re.compile(r"^([a-z_][a-z0-9_]*(?:, [a-z_][a-z0-9_]*)*): ", re.M)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = Path(config.config_file_path).with_name("README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def as_markdown(docstring: str) -> str:
    """Entries become a list, and the stars of shapes such as (B, *matrix) stay stars."""
    pieces = re.split(r"(`[^`]*`)", docstring)
    text = "".join(x if x.startswith("`") else re.sub(r"([*\[])", r"\\\1", x) for x in pieces)
    summary, gap, rest = text.partition("\n")
    return summary + gap + ENTRY.sub(r"\n- `\1`: ", rest)


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)
