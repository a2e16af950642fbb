"""A digest of the code behind a config: its targets' modules, and all that those import."""

from __future__ import annotations

import ast
import importlib.metadata
import importlib.util
import re
import secrets
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from mocoexp.pipeline.config.hashing import digest, file_digest
from mocoexp.pipeline.config.locations import source_of

# These count by their version. Reading their sources would take longer than most stages.
LIBRARIES = ("torch", "pytorch_lightning", "numpy", "scipy", "numba", "finufft", "sigpy")

_first_seen: dict[Path, str] = {}


def code_digest(modules: Iterable[str]) -> str:
    """Changes with any source file that `modules` reach through imports, and with the libraries.

    Imports are followed within the modules' own packages and into code that is not installed.
    Code without a file, as in a notebook, gives a new digest each time, so it is never reused.
    """
    pending = [name for name in modules if name.partition(".")[0] not in LIBRARIES]
    if not all(name in sys.builtin_module_names or source_of(name) for name in pending):
        return secrets.token_hex(16)
    packages = {name.partition(".")[0] for name in pending} | {"mocoexp"}
    seen: set[str] = set()
    digests: dict[str, tuple[str, str]] = {}
    while pending:
        name = pending.pop()
        if name in seen:
            continue
        seen.add(name)
        package = name.partition(".")[0]
        if package in sys.stdlib_module_names or package in LIBRARIES:
            continue
        path = source_of(name)
        if path is None or not (package in packages or _is_editable(path)):
            continue
        # A file that changed under a running process may match neither version in memory.
        present = file_digest(path)
        digests[name] = (_first_seen.setdefault(path, present), present)
        pending += _imports_of(path, name, present)
    return digest(digests, library_versions())


@cache
def library_versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in LIBRARIES}


def _is_editable(path: Path) -> bool:
    return not {"site-packages", "dist-packages"} & set(path.parts)


@cache
def _imports_of(path: Path, name: str, content: str) -> list[str]:
    """Names that may be modules. `content` only tells versions of the file apart."""
    package = name if path.name == "__init__.py" else name.rpartition(".")[0]
    text = path.read_bytes()
    # After `import mocoexp`, a public name is reached without an import of its own.
    is_ours = name.partition(".")[0] == "mocoexp"
    names = [] if is_ours else re.findall(r"\bmocoexp\.[A-Z]\w+", text.decode(errors="replace"))
    for node in _statements(ast.parse(text)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [source, *(f"{source}.{alias.name}" for alias in node.names)]
    if package not in ("", "mocoexp") and any(item.startswith("importlib") for item in names):
        # What it imports by a computed name cannot be read off, so all its neighbours count.
        for file in path.parent.rglob("*.py"):
            names.append(".".join([package, *file.relative_to(path.parent).with_suffix("").parts]))
    return names + [home for item in names if (home := _home_of_public_name(item))]


def _home_of_public_name(name: str) -> str | None:
    """The module behind `from mocoexp import NAME`."""
    package, _, attribute = name.partition(".")
    home = sys.modules["mocoexp"]._MODULES.get(attribute) if package == "mocoexp" else None
    return home and f"mocoexp.{home}"


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """All statements that can run, those inside functions too."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.If) and ast.unparse(child.test).endswith("TYPE_CHECKING"):
            child = ast.Module(child.orelse, [])
        if not isinstance(child, ast.expr):
            yield child
            yield from _statements(child)
