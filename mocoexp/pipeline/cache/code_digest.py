"""A digest of the code behind a config: our own by layers, a user's by packages, and libraries."""

from __future__ import annotations

import ast
import importlib.metadata
import importlib.util
import secrets
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from mocoexp.pipeline.config.hashing import digest, file_digest

PACKAGE = Path(__file__).parents[2]
# No folder imports a later one. So new measurements leave fits in the cache, and a new stage
# leaves prepared scans there.
LAYERS = (
    *("operators", "data", "models", "prepare", "gating", "registration"),
    *("stages", "analysis", "tracking", "pipeline"),
)
# Every distribution that those folders read, fit or measure with.
LIBRARIES = (
    *("torch", "pytorch_lightning", "numpy", "scipy", "numba", "finufft", "sigpy", "simpleitk"),
    *("pywavelets", "scikit-image", "h5py", "nibabel", "pydicom", "pypulseq", "twixtools"),
    *("pillow", "safetensors", "cupy-cuda12x", "cupy-cuda13x"),
)

_first_seen: dict[Path, str] = {}
_distributions = cache(importlib.metadata.packages_distributions)


def code_digest(modules: Iterable[str]) -> str:
    """Changes with any source file or library that `modules` may depend on.

    Code without a file, as in a notebook, gives a new digest each time, so it is never reused.
    """
    names = [name.split(".") for name in modules]
    layers = [name[1] for name in names if name[0] == "mocoexp"]
    known = {"mocoexp", *LIBRARIES, *sys.stdlib_module_names}
    packages = {name[0] for name in names} - known
    if not all(map(_sources_of, packages)):
        return secrets.token_hex(16)
    files, versions = _users_code(packages, known)
    n_layers = 1 + max(
        LAYERS.index(layer) if layer in LAYERS else len(LAYERS)
        for layer in [*layers, "analysis" if packages else "prepare"]
    )
    files += sorted(PACKAGE.glob("*.py"))
    files += [file for layer in LAYERS[:n_layers] for file in _python_files(PACKAGE / layer)]
    present = [file_digest(file) for file in files]
    # A file that changed under a running process may match neither version in memory.
    first = [_first_seen.setdefault(*pair) for pair in zip(files, present, strict=True)]
    return digest(present, first, library_versions(), versions)


@cache
def library_versions() -> dict[str, str]:
    """Of those that are installed."""
    versions = {}
    for name in LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def _users_code(packages: set[str], known: set[str]) -> tuple[list[Path], dict[str, str]]:
    """The files of these packages and of the user's others that they import, and the versions of
    the installed libraries that they import."""
    files: list[Path] = []
    versions: dict[str, str] = {}
    pending, seen = sorted(packages), packages | known
    for package in pending:
        sources = _sources_of(package)
        is_installed = any({"site-packages", "dist-packages"} & set(s.parts) for s in sources[:1])
        if is_installed and package not in packages:
            owners = _distributions().get(package, ())
            versions |= {name: importlib.metadata.version(name) for name in owners}
            continue
        files += sources
        imported = set() if is_installed else set().union(*map(_imported_by, sources))
        pending += sorted(imported - seen)
        seen |= imported
    return files, versions


def _sources_of(package: str) -> list[Path]:
    """The source files of a top-level module or package, found without running it."""
    if package == "__main__":
        origin, folders = getattr(sys.modules[package], "__file__", None), None
    else:
        try:
            spec = importlib.util.find_spec(package)
        except (ImportError, ValueError):
            spec = None
        origin, folders = (spec.origin, spec.submodule_search_locations) if spec else (None, None)
    if folders:
        return [file for folder in folders for file in _python_files(Path(folder))]
    return [Path(origin)] if origin and Path(origin).is_file() else []


def _python_files(folder: Path) -> list[Path]:
    """Those that can be imported, which leaves out an editor's lock files and backups."""
    return sorted(
        file
        for file in folder.rglob("*.py")
        if all(map(str.isidentifier, file.relative_to(folder).with_suffix("").parts))
    )


def _imported_by(file: Path) -> set[str]:
    """Top-level names, those imported inside functions too."""
    names = []
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.append(node.module)
    return {name.partition(".")[0] for name in names}
