"""Cut a box into pieces so that their ghost cells add little work."""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

from napari_pde.engine.grid import Region

Shape = tuple[int, ...]

_ROW_OVERHEAD = 24  # the cost in voxels of padding and copying a row, so that rows are cut last


def voxels_with_ghosts(shape: Shape, counts: Shape, reach: Shape) -> int:
    """Return the size of the largest piece with its ghost cells, with ``counts`` pieces on each axis."""
    return math.prod(
        min(-(-size // count) + ghosts * min(count - 1, 2), size)
        for size, count, ghosts in zip(shape, counts, reach, strict=True)
    )


def ghost_factor(shape: Shape, counts: Shape, reach: Shape) -> float:
    """Return the total size of all pieces with their ghost cells, divided by the size of the box."""
    return math.prod(
        min(1 + 2 * ghosts * (count - 1) / size, count)
        for size, count, ghosts in zip(shape, counts, reach, strict=True)
    )


@lru_cache(maxsize=1024)
def piece_counts(
    shape: Shape, reach: Shape, wanted: int, limit: int, workers: int = 1, core: Shape | None = None
) -> Shape:
    """Choose into how many pieces to cut each axis.

    Pieces hold ``wanted`` voxels with their ghosts. They stay larger, up to ``limit``, where ghosts would
    otherwise double the work, and larger still where they would be nearly all of it. If only a ``core`` of
    the box is wanted, that is what gets cut.
    """
    padded_reach = (*reach[:-1], reach[-1] + _ROW_OVERHEAD)
    counts = (1,) * len(shape)
    while True:
        voxels = voxels_with_ghosts(shape, counts, reach)
        if voxels <= wanted and _balances_workers(counts, workers):
            return counts
        finer = [
            (*counts[:axis], count + 1 + count // 8, *counts[axis + 1 :])
            for axis, count in enumerate(counts)
            if (core or shape)[axis] // (count + 1 + count // 8) >= max(reach[axis] // 2, 1)
        ]
        if not finer:
            return counts
        cost = ghost_factor(shape, counts, padded_reach)
        best = min(
            finer,
            key=lambda new: (
                math.log(ghost_factor(shape, new, padded_reach) / cost)
                / math.log(math.prod(new) / math.prod(counts))
            ),
        )
        if ghost_factor(shape, best, reach) > (2 if voxels <= limit else 8):
            if ghost_factor(shape, counts, reach) <= 2:
                return counts
            return _fewest_ghosts(shape, reach, counts, limit, workers)
        counts = best


def _fewest_ghosts(shape: Shape, reach: Shape, counts: Shape, limit: int, workers: int) -> Shape:
    """Try slightly fewer pieces: the greedy search misses that halves have ghosts on one side only."""
    nearby = itertools.product(*(range(max(count - 2, 1), count + 1) for count in counts))
    fitting = [
        each
        for each in nearby
        if voxels_with_ghosts(shape, each, reach) <= limit and _balances_workers(each, workers)
    ]
    return min([counts, *fitting], key=lambda each: ghost_factor(shape, each, reach))


def _balances_workers(counts: Shape, workers: int) -> bool:
    return math.prod(counts) % workers == 0 or math.prod(counts) > 3 * workers


def edges(start: int, stop: int, count: int) -> list[int]:
    """Return the boundaries of ``count`` nearly equal parts of a range."""
    return [start + (stop - start) * index // count for index in range(count + 1)]


def pieces(region: Region, counts: Shape) -> Iterator[Region]:
    """Cut a region into ``counts`` nearly equal parts on each axis."""
    cuts = (
        [slice(*pair) for pair in itertools.pairwise(edges(part.start, part.stop, count))]
        for part, count in zip(region, counts, strict=True)
    )
    return itertools.product(*cuts)
