"""Convolve along every axis in turn, with mirrored borders, straight from the image to the result.

The sums are taken by parts: a voxel moves by the differences between its neighbours, each weighted by all
that lies beyond it. That halves the arithmetic, and keeps constants exact.
"""

import numpy as np

from napari_pde.engine.copying import read_only
from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import (
    WIDTH,
    Lanes,
    count,
    filled,
    fma,
    load,
    prefetch,
    store,
    unzipped,
    whole_lanes,
    zipped,
)
from napari_pde.engine.lattice import Tile

# Odd numbers of lanes keep rows from competing for the same places in the cache.
_STRIP = 17 * WIDTH  # columns blurred together; narrower strips wait for memory
_BAND_BYTES = 2**19  # of rows between two passes, which then stay in the cache
_TAPS_PER_CALL = 1024  # more would delay cancelling, and fewer would wait for the GIL more often
_GROUP = 4  # neighbours that are summed together, and share their loads


def convolve(values: np.ndarray, weights: list[np.ndarray], tile: Tile, out: np.ndarray) -> bool:
    """Write the tile's core to ``out``, and tell whether all of it is finite.

    Both arrays have only the spatial axes, and contiguous rows. ``weights`` has those at distance 0, 1, 2,
    ... for each axis.
    """
    tails = [np.cumsum(each[:0:-1])[::-1].astype(out.dtype) for each in weights]
    *_, rows, columns = tile.core
    size, margin, take = values.shape[-1], whole_lanes(len(tails[-1])), tile.scratch.take
    if size < WIDTH:
        values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, WIDTH - size)]).copy("C")
    width = (whole_lanes(size) + 2 * margin + (_GROUP + 1) * WIDTH) | WIDTH
    height = min(max(_BAND_BYTES // (width * out.itemsize), 4 * len(weights[-2])), out.shape[-2])
    depth = min(2 * len(weights[0]), len(out))
    strip, numbers = min(_STRIP, whole_lanes(size) | WIDTH), np.arange(2 * max(map(len, tails)) + _GROUP)
    diffs = take((max(strip * (max(height, depth) + len(numbers)), 2 * width),), out.dtype)
    band = take((height, width), out.dtype)
    # Where each difference is stored: a strip for each row, or a part of the row for each place in a group.
    in_strips, shifted = numbers * strip, numbers + margin - len(tails[-1])
    in_parts = shifted % _GROUP * whole_lanes(width // _GROUP) + shifted // _GROUP

    across, along = (tails[-2], in_strips), (tails[-1], in_parts)
    at_once = height * max(_TAPS_PER_CALL // len(numbers), 1)

    def blur_plane(plane: np.ndarray, result: np.ndarray) -> int:
        finite, source = 0, read_only(plane[None])
        for first in range(0, len(result), at_once):
            tile.checkpoint()
            corner, part = (rows.start + first, columns.start), result[first : first + at_once]
            finite += _blur_plane(source, corner, size, across, along, diffs, band, margin, part)
        return finite

    if values.ndim == 2:
        return blur_plane(values, out) == out.size
    slab = take((depth, values.shape[1] | 1, whole_lanes(size) | WIDTH), out.dtype)
    source, finite = read_only(values.swapaxes(0, 1)), 0
    for first in range(0, len(out), depth):
        results = out[first : first + depth]
        planes = slab[: len(results), : values.shape[1], : values.shape[2]]
        for y in range(0, len(source), 64):  # in bands, so that cancelling is quick
            tile.checkpoint()
            target = planes.swapaxes(0, 1)[y : y + 64]
            _across_rows(source[y : y + 64], tile.core[0].start + first, tails[0], diffs, in_strips, target)
        finite += sum(map(blur_plane, planes, results))
    return finite == out.size


@kernel
def _blur_plane(
    values: np.ndarray,
    corner: tuple[int, int],
    size: int,
    across: tuple[np.ndarray, np.ndarray],
    along: tuple[np.ndarray, np.ndarray],
    diffs: np.ndarray,
    band: np.ndarray,
    margin: int,
    out: np.ndarray,
) -> int:
    """Blur both axes of a plane, a band of rows at a time, and return how many results are finite.

    ``across`` and ``along`` hold each axis's tails (the cumulative weights) and the positions of its
    differences.
    """
    finite = 0
    for first in range(0, len(out), len(band)):
        part = out[first : first + len(band)]
        _across_rows(values, corner[0] + first, across[0], diffs, across[1], band[None, : len(part), margin:])
        finite += _along_rows(band, margin, size, corner[1], along[0], diffs, along[1], part)
    return finite


@inline
def _mirrored(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    index %= 2 * size
    return min(index, 2 * size - 1 - index)


@inline
def _group_changes(diffs: np.ndarray, at: int, positions: np.ndarray, tails: np.ndarray) -> tuple[Lanes, ...]:
    """Return what the blur adds to each of ``_GROUP`` neighbours.

    ``positions`` locates the differences that they read, from the lowest up.
    """
    radius = len(tails)
    high_a = low_b = load(diffs, at + positions[radius])
    high_b = low_c = load(diffs, at + positions[radius + 1])
    high_c = low_d = load(diffs, at + positions[radius + 2])
    a = b = c = d = filled(high_a, 0.0)
    k = 0
    while k < radius:
        high_d = load(diffs, at + positions[np.uintp(radius + k + 3)])
        low_a, tail = load(diffs, at + positions[np.uintp(radius - k - 1)]), tails[np.uintp(k)]
        a, b = fma(high_a - low_a, tail, a), fma(high_b - low_b, tail, b)
        c, d = fma(high_c - low_c, tail, c), fma(high_d - low_d, tail, d)
        high_a, high_b, high_c, low_b, low_c, low_d = high_b, high_c, high_d, low_a, low_b, low_c
        k += 1
    return a, b, c, d


@kernel
def _across_rows(
    values: np.ndarray,
    first_row: int,
    tails: np.ndarray,
    diffs: np.ndarray,
    positions: np.ndarray,
    out: np.ndarray,
) -> None:
    """Blur along the middle axis. Rows need ``WIDTH`` voxels or more, as their last lanes overlap."""
    planes, rows, columns = values.shape
    radius, height, strip, last = len(tails), out.shape[1], positions[1], columns - WIDTH
    for plane in range(planes):
        source, target = values[plane], out[plane]
        for column in range(0, columns, strip):
            stop = min(column + strip, columns)
            for j in range(height + 2 * radius - 1):
                low = source[_mirrored(first_row - radius + j, rows)]
                high = source[_mirrored(first_row - radius + j + 1, rows)]
                for x in range(column, stop, WIDTH):
                    prefetch(high, x + strip)
                    store(diffs, j * strip + x - column, load(high, min(x, last)) - load(low, min(x, last)))
            for j in range(0, height, _GROUP):
                for x in range(column, stop, WIDTH):
                    at, changes = (
                        min(x, last),
                        _group_changes(diffs, j * strip + x - column, positions, tails),
                    )
                    for n in range(_GROUP):
                        if j + n < height:
                            centre = load(source[np.uintp(first_row + j + n)], at)
                            store(target[np.uintp(j + n)], at, centre + changes[n])


@inline
def _diff(row: np.ndarray, at: int) -> Lanes:
    return load(row, at + 1) - load(row, at)


@inline
def _store_within_row(target: np.ndarray, x: int, lanes: Lanes, spare: np.ndarray) -> int:
    """Store the lanes that lie within the row, and return how many of them are finite."""
    if x + WIDTH <= len(target):
        store(target, x, lanes)
        return count(abs(lanes) < np.inf)
    store(spare, 0, lanes)
    finite = 0
    for rest in range(len(target) - x):
        target[x + rest] = spare[rest]
        finite += abs(spare[rest]) < np.inf
    return finite


@inline
def _along_rows(
    band: np.ndarray,
    margin: int,
    size: int,
    first_column: int,
    tails: np.ndarray,
    diffs: np.ndarray,
    positions: np.ndarray,
    out: np.ndarray,
) -> int:
    """Blur the rows of ``band``, each ``size`` voxels after a margin, and count the finite results."""
    columns, finite = out.shape[1], 0
    part = positions[len(tails) + 1] - positions[len(tails)]  # from a group's first difference to its second
    for y in range(len(out)):
        row, target, later = band[y], out[y], min(y + 1, len(out) - 1)
        for k in range(len(tails)):
            row[margin - 1 - k] = row[margin + _mirrored(k, size)]
            row[margin + size + k] = row[margin + _mirrored(size - 1 - k, size)]
        for x in range(0, columns + 2 * margin, _GROUP * WIDTH):
            at = first_column + x
            evens, odds = unzipped(_diff(row, at), _diff(row, at + WIDTH))
            more_evens, more_odds = unzipped(_diff(row, at + 2 * WIDTH), _diff(row, at + 3 * WIDTH))
            (a, c), (b, d) = unzipped(evens, more_evens), unzipped(odds, more_odds)
            store(diffs, x // _GROUP, a)
            store(diffs, x // _GROUP + part, b)
            store(diffs, x // _GROUP + 2 * part, c)
            store(diffs, x // _GROUP + 3 * part, d)
        for x in range(0, columns, _GROUP * WIDTH):
            a, b, c, d = _group_changes(diffs, x // _GROUP, positions, tails)
            (evens, more_evens), (odds, more_odds) = zipped(a, c), zipped(b, d)
            (a, b), (c, d) = zipped(evens, odds), zipped(more_evens, more_odds)
            at = margin + first_column + x
            for k in range(0, _GROUP * WIDTH, WIDTH):
                prefetch(band[later], at + k)
                prefetch(out[later], x + k)
            # Only the row's last lanes need a spare buffer, and its differences are used up by then.
            finite += _store_within_row(target, x, load(row, at) + a, diffs)
            finite += _store_within_row(target, x + WIDTH, load(row, at + WIDTH) + b, diffs)
            finite += _store_within_row(target, x + 2 * WIDTH, load(row, at + 2 * WIDTH) + c, diffs)
            finite += _store_within_row(target, x + 3 * WIDTH, load(row, at + 3 * WIDTH) + d, diffs)
    return finite
