"""A resolved config: the checks that need no imports, and what makes two runs the same."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mocoexp.errors import InputError
from mocoexp.moved import present_name

Settings = dict[str, Any]

# These say where and how a run is carried out and shown, and may change when it resumes.
INCIDENTAL = ("cache_dir", "export", "memory_limit_gb", "monitor", "tracker")
HARDWARE = ("accelerator", "devices")


def flatten(tree: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, Mapping) and value:
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def identity(settings: Settings) -> Settings:
    """The settings that decide a run's result."""
    kept = {key: value for key, value in settings.items() if key not in INCIDENTAL}
    if isinstance(trainer := settings.get("trainer"), dict):
        kept["trainer"] = {key: value for key, value in trainer.items() if key not in HARDWARE}
    return kept


def deciding(lines: Sequence[str]) -> list[str]:
    """The overrides that bear on results."""
    incidental = (*INCIDENTAL, "trainer=", *(f"trainer.{key}" for key in HARDWARE))
    return [line for line in lines if not line.lstrip("+~").startswith(incidental)]


def differences(old: Settings, new: Settings) -> list[str]:
    """One line for each deciding key whose value differs."""
    before, after = (
        {
            key: present_name(str(value)) if key.endswith("_target_") else value
            for key, value in flatten(identity(settings)).items()
        }
        for settings in (old, new)
    )
    return [
        f"{key}: {before.get(key, 'absent')} there, {after.get(key, 'absent')} here"
        for key in sorted(before | after, key=lambda key: (key != "method.name", key))
        if before.get(key, ...) != after.get(key, ...)
    ]


def named_files(node: Mapping[str, Any]) -> dict[str, Path]:
    """The existing files and folders that settings name, such as a network's weights."""
    found = {}
    for key, value in flatten(node).items():
        for index, item in enumerate(value if isinstance(value, list) else [value]):
            if _names_a_file(key, item):
                found[f"{key}.{index}" if isinstance(value, list) else key] = Path(item)
    return found


def with_absolute_paths(node: Any, key: str = "") -> Any:
    """Settings that mean the same in any working folder."""
    if isinstance(node, dict):
        return {name: with_absolute_paths(value, str(name)) for name, value in node.items()}
    if isinstance(node, list):
        return [with_absolute_paths(item, key) for item in node]
    if key in ("path", "cache_dir") and isinstance(node, int) and not isinstance(node, bool):
        node = str(node)
    if _names_a_file(key, node) or (
        key in ("path", "cache_dir") and isinstance(node, str) and node
    ):
        return str(Path(node).expanduser().absolute())
    return node


def _names_a_file(key: str, value: Any) -> bool:
    if not isinstance(value, str) or not value or key.endswith("_target_"):
        return False
    # A bare word such as `tv` is an option, even where a folder happens to have that name.
    is_path_key = key.endswith(("path", "paths", "_dir", "folder"))
    try:
        path = Path(value).expanduser()
        return (is_path_key or bool(path.suffix) or len(path.parts) > 1) and path.exists()
    except (OSError, RuntimeError):
        return False


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _is_count(value: Any, least: int = 1) -> bool:
    return _is_number(value) and isinstance(value, int) and value >= least


def _are_counts(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_count, value))


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(name, str) and re.fullmatch(r"\w+", name) for name in value
    )


_REQUIRED = """seed effort export cache_dir monitor.checkpoint_s monitor.snapshot_s monitor.pictures
dataset prepare analysis callbacks tracker trainer.accelerator trainer.devices method.name
method.stages"""
_GROUPS = "dataset|prepare|regulariser|analysis|callbacks|trainer|tracker|method|stage|monitor"
_RULES: list[tuple[str, Callable[[Any], bool], str]] = [
    (_GROUPS, lambda v: isinstance(v, dict), "a group of keys"),
    ("seed", lambda v: _is_count(v, 0) and v < 2**32, "a whole number from 0 to 4294967295"),
    ("effort", lambda v: _is_number(v) and v > 0, "a number above 0"),
    ("memory_limit_gb", lambda v: v is None or (_is_number(v) and v > 0), "above 0, or null"),
    ("export", lambda v: isinstance(v, str) or _are_names(v), "a list such as [frames]"),
    ("cache_dir", lambda v: v is None or (isinstance(v, str) and v != ""), "a folder, or null"),
    (r"monitor\.\w+_s", lambda v: _is_number(v) and v >= 0, "a number of seconds, 0 or more"),
    (r"monitor\.pictures|stage\.\w+\.enabled", lambda v: isinstance(v, bool), "true or false"),
    (r"method\.stages", _are_names, "a list of stage names"),
    (r"trainer\.accelerator", lambda v: v in ("cpu", "cuda", "gpu", "auto"), "cpu, cuda or auto"),
    (r"trainer\.devices", _is_count, "a whole number, 1 or more"),
    (r"dataset\.frames", lambda v: v is None or _is_count(v), "a whole number, 1 or more"),
    (r"dataset\.(frame|tr)_s", lambda v: v is None or (_is_number(v) and v > 0), "a time above 0"),
    (r"dataset\.holdout", lambda v: _is_number(v) and 0 <= v < 1, "a share from 0 to below 1"),
    (r"regulariser\.\w+\.weight", lambda v: _is_number(v) and v >= 0, "a number, 0 or more"),
    (r"stage\.\w+\.epochs", lambda v: _is_count(v) or _are_counts(v), "a whole number, 1 or more"),
    (r"stage\.\w+\.batch_size", lambda v: v is None or _is_count(v), "a whole number, 1 or more"),
    (r"stage\..+\.lr", lambda v: _is_number(v) and v >= 0, "a number, 0 or more"),
    (
        r"stage\.\w+\.blocks",
        lambda v: v is None or _are_counts(v),
        "a list of widths in voxels, such as [8,16,32], or null",
    ),
    (".*", lambda v: not (isinstance(v, float) and math.isnan(v)), "a number"),
]


def check_values(settings: Settings) -> None:
    """Refuse wrong values of the keys that all methods share."""
    nodes = dict(_nodes(settings))
    if missing := [key for key in _REQUIRED.split() if key not in nodes]:
        raise InputError(f"The config needs the key {missing[0]}, which was deleted or left out.")
    for key, value in nodes.items():
        for pattern, is_valid, expected in _RULES:
            if re.fullmatch(pattern, key) and not is_valid(value):
                raise InputError(f"{key} must be {expected}, not {value!r}.")


def _nodes(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        yield f"{prefix}{key}", value
        if isinstance(value, Mapping):
            yield from _nodes(value, f"{prefix}{key}.")
