"""Keeping the names of files from a tracker that uploads, since a file may be named by patient."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

# A word with the ending of a file. The keys that messages name, such as dataset.tr_s, have none.
ENDINGS = r"7|cfl|csv|dat|dcm|h5|hdf5|hdr|ima|json|mat|mrd|nii|npy|npz|pt|safetensors|seq|tsv|txt"
FILE = re.compile(rf"[^\s=(,'\"]*\w\.(?:{ENDINGS})\b(?:\.gz)?", re.IGNORECASE)
PATH_KEYS = ("path", "paths", "_dir", "folder")
# These name no one, and every other sentence has them.
PLAIN_WORDS = {"scan", "data", "raw", "cache", "mocoexp", "noise", "maps", "trajectory", "weights"}


class FileNames:
    """Replaces by a short digest each file or folder that a run's settings name.

    It does the same with the files beside the scan, which its reader may have found by itself.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        scan = settings.get("dataset", {}).get("path")
        beside = (_names_in(Path(str(scan))) or _names_in(Path(str(scan)).parent)) if scan else []
        self._stems = {*beside, *(Path(name).stem for name in (*beside, *_names_in(Path())))}
        self._names = {name for name in beside if "." in name[1:]}
        self.settings = self._hidden(settings, "")
        # The longest first, so that no part of a name is left over.
        names = sorted(self._names - PLAIN_WORDS, key=len, reverse=True)
        self._known = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, names)) or '(?!)'})(?!\w)")

    def hide(self, sentence: str) -> str:
        for pattern in (self._known, FILE):
            sentence = pattern.sub(lambda found: _digest(found[0]), sentence)
        return sentence

    def _hidden(self, node: Any, key: str) -> Any:
        if isinstance(node, Mapping):
            return {name: self._hidden(value, f"{key}.{name}") for name, value in node.items()}
        if isinstance(node, list):
            return [self._hidden(item, key) for item in node]
        if not isinstance(node, str) or not node or not self._may_be_file(node, key):
            return node
        name = Path(node).name
        self._names |= {node} | ({name} if re.search(r"[^\W\d]", name) else set())
        return _digest(node)

    def _may_be_file(self, text: str, key: str) -> bool:
        if key.endswith("_target_"):
            return False
        # BART's files are named without their ending.
        is_stem = key.startswith(".dataset.") and text.partition(":")[0] in self._stems
        has_form = re.search(r"[/\\]", text) or FILE.search(text)
        return bool(has_form or is_stem or key.endswith(PATH_KEYS))


def _names_in(folder: Path) -> list[str]:
    with suppress(OSError):
        return [path.name for path in folder.iterdir()]
    return []


def _digest(name: str) -> str:
    return f"path-{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}"
