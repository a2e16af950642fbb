"""A user's model that a later stage has dropped, so that the result is not that model's."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path

import h5py

PARTS = {"images": "image model", "motion": "motion model"}


def replacement_warnings(files: Mapping[str, Path]) -> list[str]:
    """files: the models of each stage that gives a movie, in the order of the stages."""
    names, sentences = list(files), []
    for part, title in PARTS.items():
        classes = [_own_classes(files[name], part) for name in names]
        for own in dict.fromkeys(own for found in classes for own in found):
            last = max(index for index, found in enumerate(classes) if own in found)
            # Another class of the user's in its place is the user's own doing.
            if own not in classes[-1] and not classes[last + 1]:
                sentences.append(
                    f"The stage {names[last + 1]} replaced your {title} {own}, which the stage "
                    f"{names[last]} gave, so the result is not that model's. To keep it, end "
                    f"method.stages with {names[last]}."
                )
    return sentences


def _own_classes(path: Path, part: str) -> list[str]:
    with h5py.File(path, "r") as file:
        groups = [file[name]] if (name := f"movie/parts/{part}") in file else []
        for group in groups:
            groups += group.get("parts", {}).values()
        return [json.loads(g.attrs["origin"])["name"] for g in groups if "origin" in g.attrs]
