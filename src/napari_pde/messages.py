"""Issue warnings to the user, collect them for each file of a study, and put errors into one line."""

import inspect
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Not `warnings.catch_warnings`, which is shared by all threads.
_COLLECTED: ContextVar[tuple[list[str], bool] | None] = ContextVar("collected", default=None)


def warn(*messages: str) -> None:
    """Issue each message as a UserWarning that points at the line which called into this package."""
    collected, echo = _COLLECTED.get() or ([], True)
    for message in messages:
        if message not in collected:
            collected.append(message)
            if echo:
                warnings.warn(message, UserWarning, stacklevel=_own_frames() + 1)


def _own_frames() -> int:
    """Count the frames from the caller of this function out to the outermost one of this package."""
    frames = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())][1:]
    packages = [str(frame.f_globals.get("__name__")).partition(".")[0] for frame in frames]
    return len(packages) - packages[::-1].index("napari_pde")


@contextmanager
def collect_warnings(*, echo: bool = False) -> Iterator[list[str]]:
    """Collect this thread's warnings in a list. Without `echo` they are not issued."""
    collected: list[str] = []
    token = _COLLECTED.set((collected, echo))
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def cause_of(error: BaseException) -> str:
    """Describe an error in one line. One that we did not foresee is named by its type."""
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    else:
        text = str(error) if is_foreseen(error) else f"{type(error).__name__}: {error}"
    return " ".join("; ".join([text, *getattr(error, "__notes__", ())]).splitlines())


def is_foreseen(error: BaseException) -> bool:
    return isinstance(error, ValueError | OSError | MemoryError | ImportError) and bool(str(error))
