"""A resolved config: its files, and what makes two runs the same."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mocoexp.errors import InputError
from mocoexp.moved import present_name

Settings = dict[str, Any]

# These say where and how a run is carried out and shown, and may change when it resumes.
INCIDENTAL = ("cache_dir", "cache_limit_gb", "export", "memory_limit_gb", "monitor", "tracker")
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


def map_text(node: Any, change: Callable[[str], Any]) -> Any:
    """A copy of nested settings, with each text among their values changed."""
    if isinstance(node, dict):
        return {key: map_text(value, change) for key, value in node.items()}
    if isinstance(node, list):
        return [map_text(item, change) for item in node]
    return change(node) if isinstance(node, str) else node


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


def differing(old: Settings, new: Settings) -> dict[str, tuple[Any, Any]]:
    """Both values of each deciding key that differs; `...` stands for one that is absent."""
    before, after = (
        {
            key: present_name(str(value)) if key.endswith("_target_") else value
            for key, value in flatten(identity(settings)).items()
        }
        for settings in (old, new)
    )
    keys = sorted(before | after, key=lambda key: (key != "method.name", key))
    pairs = {key: (before.get(key, ...), after.get(key, ...)) for key in keys}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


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


def enabled_stages(settings: Settings) -> list[str]:
    """The names of the stages that run, in order."""
    names, defined = settings["method"]["stages"], settings.get("stage", {})
    for name in names:
        if not isinstance(defined.get(name), dict):
            raise InputError(f"method.stages names {name}, but stage has {', '.join(defined)}.")
        if names.count(name) > 1 or name == "prepare":
            raise InputError(f"The name {name} is taken in method.stages. Give each stage its own.")
    return [name for name in names if defined[name].get("enabled", True)]
