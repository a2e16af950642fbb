"""Errors as a few lines for the user, and an exit status."""

from __future__ import annotations

import errno
import re
from collections.abc import Iterator
from dataclasses import dataclass

from mocoexp.errors import DivergedError, InputError

BAD_INPUT = 2
INTERRUPTED = 130
OUT_OF_MEMORY = (
    "Out of memory. Use a smaller dataset.matrix, fewer block scales or fewer coils "
    "(prepare.max_coils), or run fewer jobs at once."
)
LOST_PROCESS = (
    "Another process of trainer=ddp has ended, perhaps for lack of memory. The same command "
    "resumes the run."
)


@dataclass(frozen=True)
class Failure:
    """`foreseen` is false for a fault in the code, which deserves its traceback."""

    message: str
    status: int = 1
    foreseen: bool = True


class JobError(RuntimeError):
    """A job failed in another process. Its one argument is the `Failure`."""

    def __str__(self) -> str:
        return self.args[0].message


def describe(error: BaseException) -> Failure:
    if isinstance(error, JobError):
        return error.args[0]
    if isinstance(error, InputError):
        return Failure(str(error), BAD_INPUT)
    if isinstance(error, DivergedError):
        return Failure(f"The fit diverged. {error}")
    for link in _chain(error):
        if isinstance(link, KeyboardInterrupt):
            return Failure("Interrupted. The same command resumes the run.", INTERRUPTED)
        # HDF5 and torch report a full disk in their own words, not always as an OSError.
        full = isinstance(link, OSError) and link.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        if full or re.search("No space left on device|quota exceeded|File too large", str(link)):
            return Failure(
                "The disk is full. Free some space (`mocoexp cache` shows what the cache holds); "
                "the same command then resumes the run."
            )
        if isinstance(link, MemoryError) or re.search(
            "out of memory|allocate memory|FINUFFT.*malloc", str(link)
        ):
            return Failure(OUT_OF_MEMORY)
        if re.search("gloo.*(Connection closed|Connection reset|Broken pipe|Timed out)", str(link)):
            return Failure(LOST_PROCESS)
    if type(error).__module__.startswith("submitit"):
        return Failure(f"{str(error).strip()[:600]}\nThe same command takes up what is missing.")
    if isinstance(error, PermissionError):
        return Failure(f"{error}. Check the path and its permissions.", BAD_INPUT)
    return Failure(f"{type(error).__name__}: {error}", foreseen=False)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
