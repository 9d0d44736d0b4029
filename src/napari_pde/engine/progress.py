"""Reports of the fraction that is done. A callback cancels by raising."""

from collections.abc import Callable
from typing import overload

Progress = Callable[[float], object]


def unreported(fraction: float) -> None:
    """The callback for work that nobody watches."""


def phase(progress: Progress, start: float, stop: float) -> Callable[[float], None]:
    """The callback for the work between these fractions of the whole."""

    def report(fraction: float) -> None:
        progress(min(start + (stop - start) * fraction, stop))

    return report


@overload
def part_of(progress: Progress, index: int, count: int) -> Progress: ...
@overload
def part_of(progress: None, index: int, count: int) -> None: ...
def part_of(progress: Progress | None, index: int, count: int) -> Progress | None:
    """The callback for one of so many equal parts of the work."""
    return None if progress is None else phase(progress, index / count, (index + 1) / count)
