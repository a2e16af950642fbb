"""Where the cache and the source of a module lie."""

from __future__ import annotations

import importlib.util
import os
import sys
from functools import cache
from pathlib import Path

import platformdirs

from mocoexp.moved import MOVED


def default_cache_dir() -> str:
    return os.environ.get("MOCOEXP_CACHE") or platformdirs.user_cache_dir("mocoexp")


def source_of(name: str) -> Path | None:
    """A module's source file, found without running it; None if `name` is no such module."""
    return _own_source(name) if name.startswith("mocoexp.") else _find_source(name)


def _find_source(name: str) -> Path | None:
    package, *inner = MOVED.get(name, name).split(".")
    if package == "__main__":
        script = getattr(sys.modules["__main__"], "__file__", None)
        return Path(script) if script and Path(script).is_file() else None
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    candidates = [Path(spec.origin)] if spec.origin and not inner else []
    for folder in spec.submodule_search_locations or []:
        base = Path(folder, *inner)
        candidates += [base / "__init__.py", base.with_suffix(".py")]
    return next((path for path in candidates if path.suffix == ".py" and path.is_file()), None)


# A user may write a new module while a notebook runs, but the package gains none.
_own_source = cache(_find_source)
