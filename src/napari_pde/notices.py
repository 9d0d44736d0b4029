"""Warnings to the user, which whoever runs many files can gather for each."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Not `warnings.catch_warnings`, which is shared by all threads.
_GATHERED: ContextVar[tuple[list[str], bool] | None] = ContextVar("gathered", default=None)


def warn(*messages: str) -> None:
    gathered, echo = _GATHERED.get() or ([], True)
    for message in messages:
        if message not in gathered:
            gathered.append(message)
            if echo:
                warnings.warn(message, UserWarning, stacklevel=4)


@contextmanager
def gathering(*, echo: bool = False) -> Iterator[list[str]]:
    """Within the block, this thread's warnings go to the list, and without `echo` nowhere else."""
    gathered: list[str] = []
    token = _GATHERED.set((gathered, echo))
    try:
        yield gathered
    finally:
        _GATHERED.reset(token)


def cause_of(error: BaseException) -> str:
    """In one line. An error that we did not foresee is named by its type."""
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    else:
        text = str(error) if is_foreseen(error) else f"{type(error).__name__}: {error}"
    return " ".join("; ".join([text, *getattr(error, "__notes__", ())]).splitlines())


def is_foreseen(error: BaseException) -> bool:
    return isinstance(error, ValueError | OSError | MemoryError | ImportError) and bool(str(error))
