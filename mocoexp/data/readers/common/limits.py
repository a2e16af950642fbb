"""Sizes beyond which a file is taken for damaged. Each is far above any real scan."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mocoexp.errors import InputError

MAX_KSPACE_BYTES = 2**40
MAX_LOADED_BYTES = 2**35  # for an array that is held in memory: trajectory, weights, maps, truth
MAX_COILS = 1024
MAX_AXIS_VOXELS = 8192
MAX_VOXELS = 2**32
# Deflate cannot pack better than 1032 to 1, so a file that claims more does not hold its data.
MAX_COMPRESSION = 1100
SLAB_BYTES = 2**25


def check_size(what: str, n_bytes: int, limit: int = MAX_LOADED_BYTES) -> None:
    if n_bytes > limit:
        raise InputError(
            f"{what} claims {n_bytes / 2**30:,.0f} GiB; the limit is {limit / 2**30:,.0f} GiB. "
            "Its header is probably damaged: copy or export the file again."
        )


def check_held(what: str, claimed_bytes: int, held_bytes: int) -> None:
    if claimed_bytes > held_bytes:
        raise InputError(
            f"{what} is truncated, or its header is damaged: it claims {claimed_bytes:,} bytes, "
            "more than the file holds. Copy or export it again."
        )


def check_matrix(matrix: Sequence[int]) -> None:
    if max(matrix) > MAX_AXIS_VOXELS or math.prod(matrix) > MAX_VOXELS:
        raise InputError(
            f"The matrix would be {list(matrix)}; the limits are {MAX_AXIS_VOXELS} voxels an axis "
            f"and {MAX_VOXELS:,} in all. Check dataset.matrix and dataset.units."
        )


@contextmanager
def refusing_damage(path: str | Path) -> Iterator[None]:
    """Turn whatever a parsing library raises about a file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (PermissionError, FileNotFoundError, BlockingIOError) as error:
        raise InputError(f"Cannot open {path}: {error.strerror or error}.") from error
    except Exception as error:  # h5py, SciPy, NumPy and zipfile share no narrower base class.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} is damaged or truncated ({cause}). Copy or export it again."
        ) from error
