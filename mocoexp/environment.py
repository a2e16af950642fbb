"""Settings that libraries read from the environment when they are imported."""

from __future__ import annotations

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

# Each variable, and the folder under the home folder that Linux programs use without it.
HOME_FOLDERS = {
    "XDG_CACHE_HOME": ".cache",  # numba's kernels if the install is read-only; finished stages
    "MPLCONFIGDIR": ".config",
    "CUPY_CACHE_DIR": ".cupy",
}


def prepare_environment() -> None:
    # Torch then asks Linux for huge pages, with which a new large tensor costs a third of the time.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if sys.platform != "linux":
        return
    # In a container the home folder may be absent or read-only, and numba then fails on import.
    for variable, usual in HOME_FOLDERS.items():
        if not _can_write(os.environ.get(variable) or os.path.expanduser(f"~/{usual}")):  # noqa: PTH111
            with suppress(OSError):
                os.environ[variable] = str(_private_folder() / usual.lstrip("."))


def _can_write(folder: str) -> bool:
    """Whether it is, or could be made, a folder that takes new files."""
    places = (Path(folder), *Path(folder).parents)
    nearest = next((place for place in places if os.access(place, os.F_OK)), None)
    is_folder = nearest is not None and nearest.is_dir() and not folder.startswith("~")
    return is_folder and os.access(str(nearest), os.W_OK | os.X_OK)


def _private_folder() -> Path:
    """The same one each time, so that kernels compile once; but none that others can write to."""
    import tempfile

    folder = Path(tempfile.gettempdir(), f"mocoexp-{os.getuid()}")
    with suppress(FileExistsError):
        folder.mkdir(0o700)
    found = folder.lstat()
    if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
        return folder
    return Path(tempfile.mkdtemp(prefix="mocoexp-"))
