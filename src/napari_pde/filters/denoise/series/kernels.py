"""Find the principal components that stand above the noise in one window of voxels by frames.

BLAS and LAPACK round differently with the processor and the number of threads, so they are not used: a
window must give the same bits on every worker. Only the few largest eigenpairs are computed.
"""

import math

import numpy as np

from napari_pde.engine.jit import inline, kernel

WORK_ROWS = 7
_NOISE_FREE = 1e-12  # of a window's variance: less than this is rounding
_EIGENVALUE_PRECISION = 1e-6
_TINY_PIVOT = 1e-30


@kernel
def add_window(
    series: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
    voxels: np.ndarray,
    frames: int,
    spread: float,
    is_known: bool,
    window: np.ndarray,
    matrices: np.ndarray,
    work: np.ndarray,
) -> None:
    """Project a window on its components, and add the outcome to `sums` and `totals`.

    `series` holds the values and their expected noise variance, each by voxel and frame. `sums` gets what is
    removed, and the variance that is left over the expected one. `totals` counts each voxel's windows, and
    gets the variance that was found over the expected one. A frame is NaN in all `voxels` or in none, and
    `frames` counts the others. The last three arrays are scratch; `window` has a column more than `series`.
    """
    count, length = len(voxels), series.shape[2]
    gram, vectors = matrices[0], matrices[1]
    means, scales, kept, shares, row = work[0], work[1], work[2], work[3], work[4]
    _whiten(series, voxels, window, means, scales)
    _gram_matrix(window, count, gram)
    rank, variance = _components(gram, vectors, shares, frames, count - 1, spread, is_known, work[4:])
    kept[:] = 1 / count  # of each frame's mean
    for k in range(rank):
        for t in range(length):
            kept[t] += (shares[k] * vectors[k, t]) ** 2
    for i in range(count):
        for t in range(length):
            row[t] = window[i, t]
        for k in range(rank):
            _add(row, -shares[k] * _dot(vectors[k], window[i], length), vectors[k], length)
        removed, left, scale = sums[0, voxels[i]], sums[1, voxels[i]], window[i, length]
        for t in range(length):
            removed[t] += scale * scales[t] * row[t]
        _add(left, variance, kept, length)
        totals[0, voxels[i]] += 1
        totals[1, voxels[i]] += variance


@inline
def _whiten(
    series: np.ndarray, voxels: np.ndarray, window: np.ndarray, means: np.ndarray, scales: np.ndarray
) -> None:
    """Centre each frame, and divide by the noise as a factor for each frame times one for each voxel."""
    count, length = len(voxels), series.shape[2]
    means[:], scales[:] = 0, 0
    for voxel in voxels:
        _add(means, 1 / count, series[0, voxel], length)
        _add(scales, 1 / count, series[1, voxel], length)
    total = 0.0
    for t in range(length):
        total += 0.0 if math.isnan(means[t]) else scales[t]
        scales[t] = math.sqrt(scales[t])
    for i in range(count):
        values, own = series[0, voxels[i]], 0.0
        for t in range(length):
            own += 0.0 if math.isnan(means[t]) else series[1, voxels[i], t]
        scale = math.sqrt(own / total)
        for t in range(length):
            value = (values[t] - means[t]) / (scale * scales[t])
            window[i, t] = 0.0 if math.isnan(value) else value
        window[i, length] = scale


@inline
def _gram_matrix(window: np.ndarray, count: int, gram: np.ndarray) -> None:
    """Sum the products of each pair of frames, four voxels at a time to save loads and stores."""
    length = len(gram)
    gram[:] = 0
    for i in range(0, count - 3, 4):
        a, b, c, d = window[i], window[i + 1], window[i + 2], window[i + 3]
        for t in range(length):
            line, at, bt, ct, dt = gram[t], a[t], b[t], c[t], d[t]
            for s in range(min((t | 15) + 1, length)):  # past the diagonal, to fill whole vector registers
                line[s] += (at * a[s] + bt * b[s]) + (ct * c[s] + dt * d[s])
    for i in range(count - count % 4, count):
        for t in range(length):
            _add(gram[t], window[i, t], window[i], t + 1)
    for t in range(length):
        for s in range(t):
            gram[s, t] = gram[t, s]


@inline
def _components(
    gram: np.ndarray,
    vectors: np.ndarray,
    shares: np.ndarray,
    frames: int,
    samples: int,
    spread: float,
    is_known: bool,
    work: np.ndarray,
) -> tuple[int, float]:
    """Take eigenvectors until the rest fits the Marchenko–Pastur law; return their count and its variance."""
    length, diagonal, beside = len(gram), work[0], work[1]
    _tridiagonalise(gram, diagonal, beside, work[2])
    trace = 0.0
    for t in range(length):
        trace += diagonal[t]
    rank, rest, value = 0, trace, trace
    while True:
        rows, columns = frames - rank, samples - rank
        if min(rows, columns) == 0 or not rest > _NOISE_FREE * trace:
            variance, edge = 1.0 if is_known else 0.0, 0.0
            break
        variance = 1.0 if is_known else rest / (rows * columns)
        edge = variance * (math.sqrt(rows * spread) + math.sqrt(columns)) ** 2
        if _count_above(diagonal, beside, edge, work[2]) <= rank:
            break
        low, high = edge, 2 * value
        while high - low > _EIGENVALUE_PRECISION * high:
            value = math.sqrt(low) * math.sqrt(high)
            if _count_above(diagonal, beside, value, work[2]) > rank:
                low = value
            else:
                high = value
        _eigenvector(diagonal, beside, value, vectors, rank, work[2])
        # The Rayleigh quotient is exact to rounding, as it must be where the noise is a small remainder.
        shares[rank] = 0.0
        for t in range(length):
            before = 2 * beside[t] * vectors[rank, t - 1] if t else 0.0
            shares[rank] += vectors[rank, t] * (diagonal[t] * vectors[rank, t] + before)
        rest -= shares[rank]
        rank += 1
    for k in range(rank):
        # A component fades in just above the noise. Shrinking it further would weaken real activations.
        shares[k] = max(1 - (edge / shares[k]) ** 32, 0.0)
        for t in range(2, length):
            _add(vectors[k], -_dot(gram[t], vectors[k], t), gram[t], t)
    return rank, variance


@inline
def _tridiagonalise(matrix: np.ndarray, diagonal: np.ndarray, beside: np.ndarray, p: np.ndarray) -> None:
    """Reduce a symmetric matrix by Householder reflections I − uuᵀ, and leave each u in its row."""
    for t in range(len(matrix) - 1, -1, -1):
        u = matrix[t]
        diagonal[t], beside[t] = u[t], u[t - 1] if t else 0.0
        norm = math.sqrt(_dot(u, u, t))
        if t < 2 or norm == 0:
            continue
        beside[t] = -math.copysign(norm, u[t - 1])
        scale = 1 / math.sqrt(norm * (norm + abs(u[t - 1])))
        u[t - 1] -= beside[t]
        for s in range(t):
            u[s], p[s] = u[s] * scale, 0.0
        for s in range(t):
            _add(p, u[s], matrix[s], t)
        _add(p, -_dot(u, p, t) / 2, u, t)
        for s in range(t):
            line, a, b = matrix[s], u[s], p[s]
            for r in range(t):
                line[r] -= a * p[r] + b * u[r]


@inline
def _count_above(diagonal: np.ndarray, beside: np.ndarray, shift: float, pivots: np.ndarray) -> int:
    """Factor the shifted tridiagonal matrix as LDLᵀ. As many eigenvalues as pivots are positive."""
    count, pivot = 0, 1.0
    for t in range(len(diagonal)):
        pivot = diagonal[t] - shift - beside[t] * beside[t] / pivot
        pivot = pivots[t] = pivot if pivot != 0 else -_TINY_PIVOT * shift
        count += pivot > 0
    return count


@inline
def _eigenvector(
    diagonal: np.ndarray, beside: np.ndarray, value: float, vectors: np.ndarray, k: int, pivots: np.ndarray
) -> None:
    """Find row `k` of `vectors` by inverse iteration, orthogonal to the rows before it."""
    length, v = len(diagonal), vectors[k]
    _count_above(diagonal, beside, value, pivots)
    for t in range(length):
        v[t] = (t + 1) * (k + 1) * 0.6180339887 % 1 - 0.4  # any start will do that has no symmetry
    for _ in range(3):
        for t in range(1, length):
            v[t] -= beside[t] / pivots[t - 1] * v[t - 1]
        v[length - 1] /= pivots[length - 1]
        for t in range(length - 2, -1, -1):
            v[t] = (v[t] - beside[t + 1] * v[t + 1]) / pivots[t]
        for j in range(k):
            _add(v, -_dot(vectors[j], v, length), vectors[j], length)
        scale = 1 / math.sqrt(_dot(v, v, length))
        for t in range(length):
            v[t] *= scale


@inline
def _add(target: np.ndarray, factor: float, source: np.ndarray, length: int) -> None:
    for t in range(length):
        target[t] += factor * source[t]


@inline
def _dot(one: np.ndarray, other: np.ndarray, length: int) -> float:
    a = b = c = d = 0.0  # four sums, so that no addition waits for the one before
    for quarter in range(length // 4):
        t = 4 * quarter
        a, b = a + one[t] * other[t], b + one[t + 1] * other[t + 1]
        c, d = c + one[t + 2] * other[t + 2], d + one[t + 3] * other[t + 3]
    for t in range(length - length % 4, length):
        a += one[t] * other[t]
    return (a + b) + (c + d)
