"""Warnings to the user, which whoever runs many files can gather for each."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Not `warnings.catch_warnings`, which is shared by all threads.
_GATHERED: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


def warn(*messages: str) -> None:
    gathered = _GATHERED.get()
    for message in dict.fromkeys(messages):
        if gathered is None:
            warnings.warn(message, UserWarning, stacklevel=4)
        elif message not in gathered:
            gathered.append(message)


@contextmanager
def gathering() -> Iterator[list[str]]:
    """Within the block, this thread's warnings go to the list alone."""
    gathered: list[str] = []
    token = _GATHERED.set(gathered)
    try:
        yield gathered
    finally:
        _GATHERED.reset(token)
