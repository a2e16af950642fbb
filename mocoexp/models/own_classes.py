"""Finding the module of a user's model class, when a file that holds such a model is opened.

A result may come from anyone, and importing a module runs it. So the name in a file is never
enough. A module is imported only if this user has saved a model from it before, or if it is
installed (or on PYTHONPATH), lies outside the result's folder, and visibly defines that class.
"""

from __future__ import annotations

import ast
import hashlib
import importlib
import json
import os
import site
import sys
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path

import platformdirs

from mocoexp.data.atomic import atomic_path


def remember(cls: type) -> dict[str, str]:
    """Note on this machine where a class is defined. Returns what a file may say of it."""
    origin = {"module": cls.__module__, "name": cls.__qualname__}
    source = getattr(sys.modules.get(cls.__module__), "__file__", None)
    if source is None or cls.__module__ == "__main__":
        return origin
    depth = cls.__module__.count(".") + (Path(source).stem == "__init__")
    note = json.dumps([cls.__module__, str(Path(source).absolute().parents[depth])])
    # The file gets a digest, since a path may name a person.
    origin["note"] = hashlib.sha256(note.encode()).hexdigest()[:32]
    with suppress(OSError):
        if not (path := _notes() / origin["note"]).exists():
            with atomic_path(path) as temporary:
                temporary.write_text(note, encoding="utf-8")
    return origin


def import_if_trusted(origin: dict[str, str], file: Path) -> None:
    """Import the module that `remember` described, if that is safe. `file` holds the model."""
    module = origin["module"]
    for path in _notes().glob("*"):
        if path.name == origin.get("note"):
            noted, root = json.loads(path.read_text(encoding="utf-8"))
            if _source(noted, [root]):
                sys.path.insert(0, root)
                try:
                    importlib.import_module(noted)
                finally:
                    sys.path.remove(root)
                return
    source = _source(module, _installed_places())
    if source is None or source.is_relative_to(file.resolve().parent):
        return
    text = source.read_bytes()
    classes = {node.name for node in ast.parse(text).body if isinstance(node, ast.ClassDef)}
    if origin["name"] in classes and b"mocoexp" in text and _source(module, sys.path) == source:
        importlib.import_module(module)


def _notes() -> Path:
    return platformdirs.user_state_path("mocoexp") / "modules"


def _installed_places() -> list[str]:
    """The import path, less the working folder and the script's, where anything may lie."""
    named = [*os.environ.get("PYTHONPATH", "").split(os.pathsep), *site.getsitepackages()]
    casual = {Path.cwd().resolve(), Path(sys.argv[0] if sys.argv else "").resolve().parent}
    casual -= {Path(place).resolve() for place in named if Path(place).is_absolute()}
    return [place for place in sys.path if Path(place).resolve() not in casual]


def _source(module: str, places: list[str]) -> Path | None:
    """A module's source file among these folders, found without running anything."""
    spec = None
    for word in module.split("."):
        spec = PathFinder.find_spec(word, places) if word.isidentifier() else None
        if spec is None:
            return None
        places = list(spec.submodule_search_locations or [])
    return Path(spec.origin).resolve() if spec and str(spec.origin).endswith(".py") else None  # type: ignore[arg-type]
