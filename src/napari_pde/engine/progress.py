"""Report progress through a callback that takes the fraction done, and cancels the work by raising."""

from collections.abc import Callable
from typing import overload

Progress = Callable[[float], object]


def unreported(fraction: float) -> None:
    """Ignore a progress report."""


def phase(progress: Progress, start: float, stop: float) -> Callable[[float], None]:
    """Return a callback that maps 0 to 1 onto the range from ``start`` to ``stop`` of ``progress``."""

    def report(fraction: float) -> None:
        progress(min(start + (stop - start) * fraction, stop))

    return report


@overload
def part_of(progress: Progress, index: int, count: int) -> Progress: ...
@overload
def part_of(progress: None, index: int, count: int) -> None: ...
def part_of(progress: Progress | None, index: int, count: int) -> Progress | None:
    """Return the callback for one of ``count`` equal parts of the work."""
    return None if progress is None else phase(progress, index / count, (index + 1) / count)
