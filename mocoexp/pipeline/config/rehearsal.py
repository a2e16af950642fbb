"""The package's classes and functions without torch, so that a slip is refused in a second.

Importing torch and Lightning takes several seconds. Here a module is not imported: each of its
top-level statements runs only when a name that it binds is first used. A name from a heavy library
is a `NameError`, except as a base class, decorator or default, where a blank stands in. So
signatures can be read, and a constructor runs up to its first use of such a library.
"""

from __future__ import annotations
import __future__

import ast
import builtins
import importlib
import sys
from functools import cache
from types import ModuleType
from typing import Any

from mocoexp.moved import present_name
from mocoexp.pipeline.config.locations import source_of

QUICK_MODULES = ("mocoexp.constraints", "mocoexp.errors", "annotated_types", "pydantic")


def rehearsed(target: str) -> Any:
    """The stand-in for one of the package's classes or functions; None for any other name."""
    module, _, name = present_name(target).rpartition(".")
    try:
        return _names_of(module)[name] if module.startswith("mocoexp.") else None
    except Exception:
        return None


class _Blank:
    """Whatever a heavy library lends to a definition."""

    def __getattr__(self, name: str) -> _Blank:
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *_: Any, **__: Any) -> _Blank:
        return self

    def __mro_entries__(self, bases: Any) -> tuple[type, ...]:
        return (type("Foreign", (), {"__init__": lambda self, *_, **__: None}),)


class _Names(dict[str, Any]):
    """A module's names. Python looks here, as in its builtins, for those not yet bound."""

    def __init__(self, name: str) -> None:
        if (path := source_of(name)) is None:
            raise NameError(name)
        self.statements: dict[str, tuple[ast.stmt, ast.alias | None]] = {}
        for statement in ast.parse(path.read_bytes()).body:
            self.statements |= _bound_by(statement)
        super().__init__({k: v for k, v in vars(builtins).items() if k not in self.statements})
        self["__import__"] = _import_if_quick
        self.path, self.n_defining = path, 0
        # Dataclasses and annotations find their module by its name.
        self.module = sys.modules[f"{name}:rehearsed"] = ModuleType(f"{name}:rehearsed")
        vars(self.module).update(__builtins__=self, __file__=str(path))

    def __missing__(self, name: str) -> Any:
        statement, alias = self.statements[name]
        try:
            self[name] = self._run(statement, name) if alias is None else _find(statement, alias)
        except NameError:
            if self.n_defining:
                return _Blank()
            raise
        return self[name]

    def _run(self, statement: ast.stmt, name: str) -> Any:
        flags = __future__.annotations.compiler_flag
        code = compile(ast.Module([statement], []), self.path, "exec", flags)
        is_definition = isinstance(statement, ast.ClassDef | ast.FunctionDef)
        before, self.n_defining = self.n_defining, int(is_definition)
        try:
            exec(code, vars(self.module))
        finally:
            self.n_defining = before
        return vars(self.module)[name]


_names_of = cache(_Names)


def _bound_by(statement: ast.stmt) -> dict[str, tuple[ast.stmt, ast.alias | None]]:
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return {(a.asname or a.name).partition(".")[0]: (statement, a) for a in statement.names}
    if isinstance(statement, ast.ClassDef | ast.FunctionDef):
        return {statement.name: (statement, None)}
    if isinstance(statement, ast.Assign | ast.AnnAssign):
        names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
        return {node.id: (statement, None) for node in names if isinstance(node.ctx, ast.Store)}
    return {}


def _find(statement: ast.stmt, alias: ast.alias) -> Any:
    """What an import statement binds to one name."""
    if not isinstance(statement, ast.ImportFrom):
        package = _import_if_quick(alias.name)
        return importlib.import_module(alias.name) if alias.asname else package
    module = statement.module or ""
    if module.startswith("mocoexp.") and module not in QUICK_MODULES:
        try:
            return _names_of(module)[alias.name]
        except KeyError:
            raise NameError(alias.name) from None
    return getattr(_import_if_quick(module, None, None, [alias.name]), alias.name)


def _import_if_quick(name: str, *options: Any) -> ModuleType:
    if name not in QUICK_MODULES and name.partition(".")[0] not in sys.stdlib_module_names:
        raise NameError(name)
    return builtins.__import__(name, *options)
