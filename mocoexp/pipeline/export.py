"""A finished run into the files that other programs open."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from mocoexp.data.writers.frames import write_frames
from mocoexp.errors import InputError

FORMATS = ("frames", "nifti", "movie", "extreme")


def check_formats(formats: Iterable[str] | str) -> list[str]:
    """The formats as a list. A run calls this before it starts, so that a typo costs nothing."""
    names = [formats] if isinstance(formats, str) else list(formats)
    for name in names:
        if name not in FORMATS:
            raise InputError(f"There is no export format {name!r}. Use {', '.join(FORMATS)}.")
    return list(dict.fromkeys(names))


def export(run_folder: str | Path, formats: Iterable[str] | str) -> list[Path]:
    """Write each format into the run's folder, and return what was written."""
    from mocoexp.models.result import Result

    written = []
    for name in check_formats(formats):
        if name == "frames":
            written.append(Path(run_folder) / "frames.h5")
            write_frames(written[-1], Result.open(Path(run_folder) / "result.h5"))
    return written
