"""Convolve along every axis in turn, with mirrored faces, straight from the image to the result."""

import numpy as np

from napari_pde.engine.copying import as_kernel_input
from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import (
    WIDTH,
    Lanes,
    count,
    filled,
    fma,
    load,
    store,
    unzipped,
    whole_lanes,
    zipped,
)
from napari_pde.engine.lattice import Tile

_STRIP = 6 * WIDTH  # columns blurred together; narrower strips wait for memory
_BAND_BYTES = 2**19  # of rows between two passes, which then stay in the cache


def convolve(values: np.ndarray, weights: list[np.ndarray], tile: Tile, out: np.ndarray) -> bool:
    """Write the tile's core to ``out``, and tell whether all of it is finite.

    Both arrays have only the spatial axes, and contiguous rows. ``weights`` has those at distance 0, 1, 2,
    ... for each axis.
    """
    *_, rows, columns = tile.core
    # An odd number of lanes, so that rows do not compete for the same places in the cache.
    width = whole_lanes(values.shape[-1]) | WIDTH
    longest = max(size + 2 * len(each) for size, each in zip(values.shape, weights, strict=True))
    line = tile.scratch.take((_STRIP * (longest + 1),), out.dtype)
    height = max(_BAND_BYTES // (width * out.itemsize), 4 * len(weights[-2]))
    band = tile.scratch.take((min(height, values.shape[-2]), width), out.dtype)

    def finish(plane: np.ndarray, result: np.ndarray) -> int:
        finite = 0
        for first in range(0, len(result), height):
            tile.checkpoint()
            part = result[first : first + height]
            blurred = band[: len(part)]
            _across_rows(as_kernel_input(plane[None]), rows.start + first, weights[-2], line, blurred[None])
            finite += _along_rows(blurred, values.shape[-1], columns.start, weights[-1], line, part)
        return finite

    if values.ndim == 2:
        return finish(values, out) == out.size
    depth = 2 * len(weights[0])
    slab = tile.scratch.take((min(depth, len(out)), values.shape[1], width), out.dtype)
    source, finite = as_kernel_input(values.swapaxes(0, 1)), 0
    for first in range(0, len(out), depth):
        results = out[first : first + depth]
        planes = slab[: len(results)]
        for y in range(0, len(source), 64):  # in bands, to let a cancel through
            tile.checkpoint()
            target = planes.swapaxes(0, 1)[y : y + 64]
            _across_rows(source[y : y + 64], tile.core[0].start + first, weights[0], line, target)
        finite += sum(map(finish, planes[..., : values.shape[2]], results))
    return finite == out.size


@inline
def _mirrored(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    index %= 2 * size
    return min(index, 2 * size - 1 - index)


@inline
def _two_sums(line: np.ndarray, at: int, odd: int, even: int, weights: np.ndarray) -> tuple[Lanes, Lanes]:
    """The results for some voxels and for their next neighbours, which share their loads.

    To go from neighbour to neighbour in ``line`` is to move by ``odd`` and by ``even`` in turns.
    """
    below, above = at, at + odd
    first, second = load(line, below), load(line, above)
    below_second, above_first = first, second
    first_change = second_change = filled(first, 0.0)  # summing changes keeps constants exact
    for k in range(1, len(weights)):
        below, above, odd, even = below - even, above + even, even, odd
        below_first, above_second = load(line, below), load(line, above)
        first_change = fma(fma(first, -2.0, below_first + above_first), weights[k], first_change)
        second_change = fma(fma(second, -2.0, below_second + above_second), weights[k], second_change)
        below_second, above_first = below_first, above_second
    return first + first_change, second + second_change


@kernel
def _across_rows(
    values: np.ndarray, first_row: int, weights: np.ndarray, line: np.ndarray, out: np.ndarray
) -> None:
    """Along the middle axis, into padded rows. Each strip of columns is first copied to ``line``."""
    planes, rows, columns = values.shape
    radius = len(weights) - 1
    for plane in range(planes):
        for column in range(0, columns, _STRIP):
            width = min(columns - column, _STRIP)
            whole = width - width % WIDTH
            for j in range(out.shape[1] + 2 * radius):
                source = values[plane, _mirrored(first_row - radius + j, rows)]
                for x in range(0, whole, WIDTH):
                    store(line, j * _STRIP + x, load(source, column + x))
                for x in range(whole, width):
                    line[j * _STRIP + x] = source[column + x]
            for j in range(0, out.shape[1], 2):
                for x in range(0, width, WIDTH):
                    first, second = _two_sums(line, (j + radius) * _STRIP + x, _STRIP, _STRIP, weights)
                    store(out[plane, j], column + x, first)
                    if j + 1 < out.shape[1]:
                        store(out[plane, j + 1], column + x, second)


@kernel
def _along_rows(
    padded: np.ndarray, size: int, first_column: int, weights: np.ndarray, line: np.ndarray, out: np.ndarray
) -> int:
    """Returns how many results are finite."""
    radius, columns = len(weights) - 1, out.shape[1]
    whole, finite = columns - columns % (2 * WIDTH), 0
    # ``line`` holds the mirrored row, and then its even and its odd voxels, each in a part of this length.
    radius += radius % 2
    part = size + 2 * radius + 2 * WIDTH
    for y in range(len(out)):
        source, target = padded[y], out[y]
        for x in range(0, size, WIDTH):
            store(line, radius + x, load(source, x))
        for k in range(radius):
            line[radius - 1 - k] = source[_mirrored(k, size)]
            line[radius + size + k] = source[_mirrored(size - 1 - k, size)]
        for x in range(0, columns + 2 * radius, 2 * WIDTH):
            evens, odds = unzipped(load(line, first_column + x), load(line, first_column + x + WIDTH))
            store(line, part + x // 2, evens)
            store(line, 2 * part + x // 2, odds)
        for x in range(0, columns, 2 * WIDTH):
            evens, odds = _two_sums(line, part + (radius + x) // 2, part, 1 - part, weights)
            first, second = zipped(evens, odds)
            if x < whole:
                store(target, x, first)
                store(target, x + WIDTH, second)
                finite += count(abs(first) < np.inf) + count(abs(second) < np.inf)
            else:  # the row ends within these lanes, and the line is no longer needed
                store(line, 0, first)
                store(line, WIDTH, second)
                for rest in range(columns - x):
                    target[x + rest] = line[rest]
                    finite += abs(line[rest]) < np.inf
    return finite
