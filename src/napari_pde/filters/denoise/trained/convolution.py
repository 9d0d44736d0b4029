"""Convolve features with three taps along one axis, by Winograd's F(2, 3).

A pair of voxels with the inputs d0 to d3 takes four products with a matrix, and not six:

    m = (d1 + d2) @ (w0 + w1 + w2) / 2,    n = (d2 - d1) @ (w0 - w1 + w2) / 2
    first = m + n + (d0 - d2) @ w0,        second = m - n + (d3 - d1) @ w2

Neither voxel reads an input beyond its own three, so the reach does not grow, even in the rounding.
"""

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, filled, fma, larger, load, store
from napari_pde.filters.denoise.trained.mixing import packed

BATCH = 6  # pairs at a time: with their weights they fill the sixteen registers of AVX2

Sums = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]
Sources = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def transformed(weights: np.ndarray) -> np.ndarray:
    """Turn the matrices of three taps into the four that `convolve` reads."""
    w0, w1, w2 = weights.astype(np.float64)
    return packed(np.stack([(w0 + w1 + w2) / 2, (w0 - w1 + w2) / 2, w0, w2]))


@kernel
def find_pairs(inside: np.ndarray, z: int, box: tuple[int, ...], axis: int, taps: np.ndarray) -> int:
    """Fill ``taps`` with the rows of d0 to d3 for each pair in a box, and return the number of pairs.

    Pairs start at even indices, and those of two walls are left out. The box is (y0, y1, x0, x1).
    """
    depth, height, width = inside.shape
    dz, dy, dx = int(axis == 0), int(axis == 1), int(axis == 2)
    count, wall, step = 0, height * width, dy * width + dx
    for y in range(box[0] - box[0] % (1 + dy), box[1], 1 + dy):
        has_before, has_after = z >= dz and y >= dy, z + 2 * dz < depth and y + 2 * dy < height
        before = inside[z - dz * has_before, y - dy * has_before]
        after = inside[z + 2 * dz * has_after, y + 2 * dy * has_after]
        first, second = inside[z, y], inside[z + dz, y + dy]
        for x in range(box[2] - box[2] % (1 + dx), box[3], 1 + dx):
            row, own = y * width + x, taps[np.uintp(count)]
            is_first, is_second = first[np.uintp(x)], second[np.uintp(x + dx)]
            own[0] = row - step if has_before and x >= dx and before[np.uintp(x - dx)] else wall
            own[1] = row if is_first else wall
            own[2] = row + step if is_second else wall
            own[3] = (
                row + 2 * step if has_after and x + 2 * dx < width and after[np.uintp(x + 2 * dx)] else wall
            )
            count += is_first | is_second
    for j in range(count, count + BATCH):  # to make the last batch whole
        taps[j, 0] = taps[j, 1] = taps[j, 2] = taps[j, 3] = wall
    return count


@kernel
def convolve(
    sources: Sources,
    taps: np.ndarray,
    count: int,
    weights: np.ndarray,
    bias: np.ndarray,
    adds: bool,
    outs: tuple[np.ndarray, np.ndarray],
    scratch: np.ndarray,
) -> None:
    """Add the convolution to ``outs``, or else set them to its ReLU. ``scratch`` has 4 × BATCH rows."""
    size = len(bias)
    for start in range(0, count, BATCH):
        batch = taps[start:]
        for column in range(0, size, WIDTH):
            b, own = load(bias, column), weights[column // WIDTH]
            zero = filled(b, 0.0)
            # The inputs are combined between the products, where the processor can overlap the two.
            if column == 0:
                _combine(sources, batch, 1, 2, True, scratch[0])
                _combine(sources, batch, 2, 1, False, scratch[1])
            m = _add_product((b, b, b, b, b, b), scratch[0], own[0])
            if column == 0:
                _combine(sources, batch, 0, 2, False, scratch[2])
            n = _add_product((zero, zero, zero, zero, zero, zero), scratch[1], own[1])
            first = (m[0] + n[0], m[1] + n[1], m[2] + n[2], m[3] + n[3], m[4] + n[4], m[5] + n[5])
            second = (m[0] - n[0], m[1] - n[1], m[2] - n[2], m[3] - n[3], m[4] - n[4], m[5] - n[5])
            if column == 0:
                _combine(sources, batch, 3, 1, False, scratch[3])
            _write_batch(_add_product(first, scratch[2], own[2]), outs[0], batch, 1, column, adds)
            _write_batch(_add_product(second, scratch[3], own[3]), outs[1], batch, 2, column, adds)


@inline
def _combine(sources: Sources, batch: np.ndarray, a: int, b: int, adds: bool, out: np.ndarray) -> None:
    """Store the sums or differences of taps a and b, as groups of features × pairs × lanes."""
    size = sources[0].shape[1]
    for column in range(0, size, WIDTH):
        for pair in range(BATCH):
            x = load(sources[a], batch[pair, a] * size + column)
            y = load(sources[b], batch[pair, b] * size + column)
            store(out, column * BATCH + pair * WIDTH, x + y if adds else x - y)


@inline
def _add_product(sums: Sums, inputs: np.ndarray, weights: np.ndarray) -> Sums:
    a0, a1, a2, a3, a4, a5 = sums
    for column in range(0, len(weights), WIDTH):
        for lane in range(WIDTH):
            w, i = load(weights, (column + lane) * WIDTH), column * BATCH + lane
            a0 = fma(w, inputs[np.uintp(i)], a0)
            a1 = fma(w, inputs[np.uintp(i + WIDTH)], a1)
            a2 = fma(w, inputs[np.uintp(i + 2 * WIDTH)], a2)
            a3 = fma(w, inputs[np.uintp(i + 3 * WIDTH)], a3)
            a4 = fma(w, inputs[np.uintp(i + 4 * WIDTH)], a4)
            a5 = fma(w, inputs[np.uintp(i + 5 * WIDTH)], a5)
    return a0, a1, a2, a3, a4, a5


@inline
def _write_batch(sums: Sums, out: np.ndarray, batch: np.ndarray, tap: int, column: int, adds: bool) -> None:
    # Not a loop, which would move the sums out of their registers.
    _write(sums[0], out, batch[0, tap], column, adds)
    _write(sums[1], out, batch[1, tap], column, adds)
    _write(sums[2], out, batch[2, tap], column, adds)
    _write(sums[3], out, batch[3, tap], column, adds)
    _write(sums[4], out, batch[4, tap], column, adds)
    _write(sums[5], out, batch[5, tap], column, adds)


@inline
def _write(total: Lanes, out: np.ndarray, row: int, column: int, adds: bool) -> None:
    if row != len(out) - 1:
        i = row * out.shape[1] + column
        store(out, i, load(out, i) + total if adds else larger(total, 0.0))
