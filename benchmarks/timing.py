"""Time several pieces of work in turns, and print figures with their spread."""

import time
from collections.abc import Callable, Sequence

import numpy as np


def in_turns(works: Sequence[Callable[[], object]], turns: int, most_seconds: float) -> list[list[float]]:
    """Return the seconds of each run. A slow spell of the machine hits all, and slow work stops early."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(turns):
        for work, taken in zip(works, times, strict=True):
            if sum(taken) < most_seconds:
                start = time.perf_counter()
                work()
                taken.append(time.perf_counter() - start)
    return times


def with_range(figures: Sequence[float] | np.ndarray) -> str:
    """Give the median, and then the least and the most in brackets."""
    least, median, most = map(rounded, np.percentile(figures, [0, 50, 100]))
    return median if len(figures) == 1 else f"{median} ({least}–{most})"


def rounded(figure: float) -> str:
    return f"{figure:,.0f}" if figure >= 10 else f"{figure:.2f}"
