"""Define the kernels that count the votes for labels in one brick of a tile.

A brick is one set of lanes wide. Its window is a copy of it with all that the blur can reach: slices, rows
and columns. Behind a wall or the image's border, the blur sees the last voxel repeated.
"""

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import (
    WIDTH,
    Lanes,
    as_bits,
    count,
    filled,
    fma,
    is_number,
    leading,
    load,
    store,
    where,
)
from napari_pde.engine.lattice import Span

Triple = tuple[int, int, int]
Weights = tuple[np.ndarray, np.ndarray, np.ndarray]  # on each axis, at distance 0, 1, 2, ...

GAIN = 2 + 2**0.5  # of the narrow Gaussian; the wide one has 1 − GAIN
MIN_VOTES = 0.15
GROUP = 4  # sets of lanes that are blurred at once, for which buffers need extra space

_TIE_BREAK = 1e-6  # added to the votes of a voxel's current label


@kernel
def copy_window(
    codes: np.ndarray, shape: Triple, strides: Triple, corner: Triple, window: np.ndarray
) -> bool:
    """Fill the window from a lattice array, and tell whether it has walls."""
    depth, height, width = window.shape
    numbers = 0
    for z in range(depth):
        plane = min(max(corner[0] + z, 0), shape[0] - 1) * strides[0]
        for y in range(height):
            start, row = plane + min(max(corner[1] + y, 0), shape[1] - 1) * strides[1], window[z, y]
            for x in range(0, width, WIDTH):
                if 0 <= corner[2] + x <= shape[2] - WIDTH:
                    store(row, x, load(codes, start + corner[2] + x))
                else:
                    for each in range(x, x + WIDTH):
                        row[each] = codes[start + min(max(corner[2] + each, 0), shape[2] - 1)]
                numbers += count(is_number(load(row, x)))
    return numbers < window.size


@inline
def _include(box: np.ndarray, z: int, y: int) -> None:
    """Grow a box (z start, z stop, y start, y stop) to include a row. Slices must come in order."""
    if not box[1]:
        box[0], box[2], box[3] = z, y, y + 1
    box[1], box[2], box[3] = z + 1, min(y, box[2]), max(y + 1, box[3])


@kernel
def find_labels(window: np.ndarray, reach: Triple, near: Triple, boxes: np.ndarray, found: np.ndarray) -> int:
    """List the window's labels, and return how many there are.

    Each gets two boxes: around its voxels, and around the part of the brick in which it may win.
    """
    total, width = 0, window.shape[2]
    left = (width - WIDTH) // 2 - near[2]
    for z in range(window.shape[0]):
        for y in range(window.shape[1]):
            row, x = window[z, y], 0
            while x < width:
                start, code = x, row[x]
                x += max(leading(load(row, x) == code), 1)
                if not np.isnan(code):
                    if not boxes[int(code), 0, 1]:
                        found[total] = int(code)
                        total += 1
                    _include(boxes[int(code), 0], z, y)
                    if x > left and start < width - left:
                        _include(boxes[int(code), 1], z, y)
    for code in found[:total]:
        box = boxes[code, 1]
        for axis in range(2 if box[1] else 0):
            box[2 * axis] = max(box[2 * axis] - near[axis], reach[axis])
            box[2 * axis + 1] = min(box[2 * axis + 1] + near[axis], window.shape[axis] - reach[axis])
    return total


@kernel
def _blurred_to_walls(
    u: np.ndarray, i: int, stride: int, weights: np.ndarray, out: np.ndarray, j: int
) -> None:
    below = above = load(u, i)
    open_below = open_above = is_number(below)
    total = below * weights[0]
    for k in range(1, len(weights)):
        next_below, next_above = load(u, i - k * stride), load(u, i + k * stride)
        open_below, open_above = open_below & is_number(next_below), open_above & is_number(next_above)
        below, above = where(open_below, next_below, below), where(open_above, next_above, above)
        total = fma(below + above, weights[k], total)
    store(out, j, total)


@inline
def _blur_line(
    u: np.ndarray,
    first: int,
    length: int,
    weights: np.ndarray,
    has_walls: bool,
    out: np.ndarray,
    at: int,
    step: int,
) -> None:
    """Blur ``length`` sets of lanes from ``first`` along their line, into every ``step``-th of ``out``."""
    if has_walls:
        for n in range(length):
            _blurred_to_walls(u, (first + n) * WIDTH, WIDTH, weights, out, (at + n * step) * WIDTH)
        return
    for n in range(0, length, GROUP):
        i = (first + n) * WIDTH
        # Neighbours share what they load: each step passes the values below and above on by one.
        b0, b1, b2, b3 = load(u, i), load(u, i + WIDTH), load(u, i + 2 * WIDTH), load(u, i + 3 * WIDTH)
        a0, a1, a2, a3 = b0, b1, b2, b3
        t0, t1, t2, t3 = b0 * weights[0], b1 * weights[0], b2 * weights[0], b3 * weights[0]
        for k in range(1, len(weights)):
            b0, b1, b2, b3 = load(u, i - k * WIDTH), b0, b1, b2
            a0, a1, a2, a3 = a1, a2, a3, load(u, i + (k + 3) * WIDTH)
            t0, t1 = fma(b0 + a0, weights[k], t0), fma(b1 + a1, weights[k], t1)
            t2, t3 = fma(b2 + a2, weights[k], t2), fma(b3 + a3, weights[k], t3)
        j = (at + n * step) * WIDTH
        store(out, j, t0)
        store(out, j + step * WIDTH, t1)
        store(out, j + 2 * step * WIDTH, t2)
        store(out, j + 3 * step * WIDTH, t3)


@inline
def _blurred_row(row: np.ndarray, label: float, tables: np.ndarray) -> tuple[Lanes, Lanes]:
    """Blur a label's indicator in a row without walls by both Gaussians, eight voxels at a time."""
    once = twice = filled(load(row, 0), 0.0)
    for x in range(0, len(row), WIDTH):
        bits, shift = as_bits(load(row, x) == label), len(row) - 8 - x
        low, high = np.uintp(bits & 255), np.uintp(bits >> 8)
        once += load(tables[0, low], shift) + load(tables[0, high], shift - 8)
        twice += load(tables[1, low], shift) + load(tables[1, high], shift - 8)
    return once, twice


@inline
def _indicator(row: np.ndarray, label: float, out: np.ndarray) -> bool:
    """Put 1 where the label is, NaN at walls and 0 elsewhere. Tell whether there are walls."""
    numbers = 0
    for x in range(0, len(row), WIDTH):
        code = load(row, x)
        store(out, x, where(code == label, filled(code, 1.0), code * 0.0))
        numbers += count(is_number(code))
    return numbers < len(row)


@kernel
def _blur_slices(
    window: np.ndarray,
    has_walls: bool,
    label: float,
    boxes: np.ndarray,
    narrow: Weights,
    wide: Weights,
    tables: np.ndarray,
    buffers: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Blur a label within each slice that its box needs. The stack gets a line of slices for each row."""
    (indicators, lines, stack), own, box = buffers, boxes[0], boxes[1]
    reach_z, reach_y, middle = len(wide[0]) - 1, len(wide[1]) - 1, (window.shape[2] - WIDTH) // 2
    depth, height = box[1] - box[0] + 2 * reach_z, box[3] - box[2]
    for level in range(depth):
        z = box[0] - reach_z + level
        if not (has_walls or own[0] <= z < own[1]):
            for y in range(height):
                store(stack[0], (y * depth + level) * WIDTH, 0.0)
                store(stack[1], (y * depth + level) * WIDTH, 0.0)
            continue
        for place in range(height + 2 * reach_y):
            y, j = box[2] - reach_y + place, place * WIDTH
            row = window[np.uintp(z), np.uintp(y)]
            if has_walls and _indicator(row, label, indicators[0]):
                _blurred_to_walls(indicators[0], middle, 1, narrow[2], lines[0], j)
                _blurred_to_walls(indicators[0], middle, 1, wide[2], lines[1], j)
            elif own[2] <= y < own[3]:
                once, twice = _blurred_row(row, label, tables)
                store(lines[0], j, once)
                store(lines[1], j, twice)
            else:
                store(lines[0], j, 0.0)
                store(lines[1], j, 0.0)
        _blur_line(lines[0], reach_y, height, narrow[1], has_walls, stack[0], level, depth)
        _blur_line(lines[1], reach_y, height, wide[1], has_walls, stack[1], level, depth)


@kernel
def count_votes(
    window: np.ndarray,
    has_walls: bool,
    labels: np.ndarray,
    boxes: np.ndarray,
    narrow: Weights,
    wide: Weights,
    tables: np.ndarray,
    buffers: tuple[np.ndarray, np.ndarray, np.ndarray],
    leaders: np.ndarray,
) -> None:
    """Update ``leaders`` with these labels' votes, and reset their boxes.

    ``leaders`` holds each voxel's highest votes so far and the label that has them, or NaN for a tie.
    """
    _, lines, stack = buffers
    reach_z, reach_y, middle = len(wide[0]) - 1, len(wide[1]) - 1, (window.shape[2] - WIDTH) // 2
    for code in labels:
        box, label = boxes[code, 1], np.float32(code)
        depth, height = box[1] - box[0], box[3] - box[2]
        if depth > 0 and height > 0:
            _blur_slices(window, has_walls, label, boxes[code], narrow, wide, tables, buffers)
            for y in range(box[2], box[3]):
                first = (y - box[2]) * (depth + 2 * reach_z) + reach_z
                _blur_line(stack[0], first, depth, narrow[0], has_walls, lines[0], 0, 1)
                _blur_line(stack[1], first, depth, wide[0], has_walls, lines[1], 0, 1)
                best, winners = leaders[0, y - reach_y], leaders[1, y - reach_y]
                for n in range(depth):
                    votes = load(lines[0], n * WIDTH) * GAIN - load(lines[1], n * WIDTH) * (GAIN - 1)
                    current = load(window[np.uintp(box[0] + n), np.uintp(y)], middle) == label
                    if not code:  # Without a majority it would cut a groove where two labels meet.
                        votes = where(current | (votes > 0.5), votes, 0.0)
                    _keep_best(
                        where(current, votes + _TIE_BREAK, votes), label, best, winners, box[0] + n - reach_z
                    )
        boxes[code, 0, 1] = box[0] = box[1] = 0


@inline
def _keep_best(votes: Lanes, label: float, best: np.ndarray, winners: np.ndarray, place: int) -> None:
    j = place * WIDTH
    highest = load(best, j)
    winner = where(votes == highest, filled(votes, np.nan), load(winners, j))
    store(winners, j, where(votes > highest, filled(votes, label), winner))
    store(best, j, where(votes > highest, votes, highest))


@kernel
def store_winners(brick: np.ndarray, winners: np.ndarray, start: int, strides: Triple) -> None:
    """Copy a brick's winners into a lattice array."""
    for z in range(brick.shape[1] // WIDTH):
        for y in range(len(brick)):
            store(winners, start + z * strides[0] + y * strides[1], load(brick[y], z * WIDTH))


@kernel
def assign_winners(codes: np.ndarray, winners: np.ndarray, span: Span, strides: tuple[int, ...]) -> None:
    """Give each voxel its winning label, or else the first neighbour's winner, or else leave it."""
    for i in range(span[0], span[1], WIDTH):
        code, winner = load(codes, i), load(winners, i)
        if count(is_number(winner)) < WIDTH:
            for stride in strides:
                for j in (i - stride, i + stride):
                    beside = where(is_number(load(codes, j)), load(winners, j), np.nan)
                    winner = where(is_number(winner), winner, beside)
        store(codes, i, where(is_number(winner) & is_number(code), winner, code))
