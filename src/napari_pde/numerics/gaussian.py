"""Compute the discrete Gaussian, and the short Gaussian blur that filters apply before finding edges."""

from functools import lru_cache

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import (
    WIDTH,
    Lanes,
    count,
    filled,
    fma,
    is_number,
    load,
    or_zero,
    prefetch,
    store,
    where,
)
from napari_pde.engine.lattice import Lattice, Span

_BLUR_TAIL = 0.02  # an edge map needs no more, and each tap deepens the ghosts of every step
_WIDE_REACH = 4  # from this reach on, it is faster for neighbours to share their loads
_SLAB_VOXELS = 2**13  # at least; a slab stays in the cache from one axis to the next


@lru_cache(maxsize=256)
def discrete_gaussian(variance: float, tail: float) -> np.ndarray:
    """Return the weights at distance 0, 1, 2, ..., cut off where less than ``tail`` of their sum remains."""
    from scipy.special import ive  # slow to import, and explicit steps do without

    weights = ive(np.arange(int(9 * variance**0.5) + 24), variance)
    beyond = 2 * np.cumsum(weights[::-1])[::-1]
    return weights[: max(np.count_nonzero(beyond >= tail), 2 if variance else 1)]


@lru_cache(maxsize=256)
def _blur_weights(variance: float) -> np.ndarray:
    if variance <= 0.5:
        return np.array([1 - variance, variance / 2])  # three taps can hold this much
    weights = discrete_gaussian(variance, _BLUR_TAIL)
    return weights / (2 * weights.sum() - weights[0])


def blur_reach(sigma: float, spacing: tuple[float, ...]) -> tuple[int, ...]:
    """Return the radius of `gaussian_blur` on each axis, in voxels."""
    return tuple(len(_blur_weights((sigma / h) ** 2)) - 1 if sigma else 0 for h in spacing)


def blur_buffers(lattice: Lattice, dtype: np.dtype, reach: tuple[int, ...]) -> np.ndarray:
    """Allocate the scratch of `gaussian_blur`: a few slices between axes, with NaN at both ends."""
    group = 2 if reach[0] >= _WIDE_REACH else 1
    slices = group * -(-_SLAB_VOXELS // (group * lattice.strides[0]))
    size = min(slices, lattice.shape[0]) * lattice.strides[0]
    slabs = lattice.tile.scratch.take((len(lattice.strides) - 1, size + 2 * WIDTH), dtype)
    slabs[:, :WIDTH] = slabs[:, -WIDTH:] = np.nan
    return slabs


def gaussian_blur(
    lattice: Lattice,
    u: np.ndarray,
    out: np.ndarray,
    slabs: np.ndarray,
    sigma: float,
    spacing: tuple[float, ...],
    ghosts: int,
) -> np.ndarray:
    """Blur each lattice array in ``u`` into that in ``out``, in order. The voxel before a wall is repeated.

    ``slabs`` come from `blur_buffers`. The result is valid for the core and ``ghosts`` slices around it.
    """
    if not sigma:
        return u
    weights = tuple(_blur_weights((sigma / h) ** 2).astype(u.dtype) for h in spacing)
    for source, result in zip(u, out, strict=True):
        _blur(source, result, lattice.span(ghosts), lattice.strides, weights, slabs)
    return out


@kernel
def _blur(
    u: np.ndarray,
    out: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    weights: tuple[np.ndarray, ...],
    slabs: np.ndarray,
) -> None:
    size = slabs.shape[1] - 2 * WIDTH
    lookahead = size + (len(weights[0]) - 1) * strides[0]
    for stop in range(span[1], span[0], -size):  # a span ends with a slice, but need not start with one
        start = max(stop - size, span[0])
        source, at = u, start
        for axis in range(len(strides)):
            target, to = (slabs[axis], WIDTH) if axis < len(slabs) else (out, start)
            stride, taps = strides[axis], weights[axis]
            if stride > 1 and len(taps) > _WIDE_REACH:
                _blur_pairs(source, (at, at + stop - start), target, to - at, stride, taps)
            else:
                for i in range(0, stop - start, WIDTH):
                    if len(taps) > _WIDE_REACH:
                        prefetch(u, start + i - lookahead)  # the processor does not follow so many slices
                    store(target, to + i, _blurred(source, at + i, stride, taps))
            source, at = target, to


# The taps are in ``while`` loops, which LLVM does not unroll: so few of them would be slower for it.


@inline
def _add_tap(change: Lanes, centre: Lanes, below: Lanes, above: Lanes, weight: float) -> Lanes:
    return fma(fma(centre, -2.0, below + above), weight, change)


@inline
def _blur_pairs(
    u: np.ndarray, span: Span, out: np.ndarray, shift: int, stride: int, weights: np.ndarray
) -> None:
    """Blur two neighbours at a time, as they share half their loads. AVX2 has no registers for more."""
    reach = (len(weights) - 1) * stride
    stop = min(span[1], len(u) - WIDTH - reach)
    for first in range(span[0], span[1], 2 * stride):
        for i in range(first, min(first + stride, span[1]), WIDTH):
            if reach <= i < stop - stride:
                a, b = load(u, i), load(u, i + stride)
                inside = count(is_number(a) | is_number(b))
                da = db = filled(a, 0.0)
                below, above, far, k = a, b, 0, 0
                while inside and far < reach:
                    far, k = far + stride, k + 1
                    lower, higher, w = load(u, i - far), load(u, i + stride + far), weights[np.uintp(k)]
                    da, db = _add_tap(da, a, lower, above, w), _add_tap(db, b, below, higher, w)
                    below, above = lower, higher
                if not inside or count(is_number(da + db)) == inside:
                    store(out, i + shift, a + da)
                    store(out, i + stride + shift, b + db)
                    continue
            for j in range(i, min(i + 2 * stride, span[1]), stride):
                store(out, j + shift, _blurred(u, j, stride, weights))


@inline
def _blurred(u: np.ndarray, i: int, stride: int, weights: np.ndarray) -> Lanes:
    """Blur the lanes at ``i`` along one axis. If that meets a wall, redo it with the last voxel repeated."""
    reach, last = (len(weights) - 1) * stride, len(u) - WIDTH  # both ends of the array are wall
    below = above = centre = load(u, i)
    if reach <= i <= last - reach:
        change, far, k = filled(centre, 0.0), 0, 0
        while far < reach:
            far, k = far + stride, k + 1
            change = _add_tap(change, centre, load(u, i - far), load(u, i + far), weights[np.uintp(k)])
        if count(is_number(change)) == count(is_number(centre)):
            return centre + change
    change, far, k = filled(centre, 0.0), 0, 0
    open_below = open_above = is_number(centre)
    while far < reach:
        far, k = far + stride, k + 1
        next_below, next_above = load(u, max(i - far, 0)), load(u, min(i + far, last))
        open_below &= is_number(next_below)
        open_above &= is_number(next_above)
        below, above = where(open_below, next_below, below), where(open_above, next_above, above)
        change = _add_tap(change, centre, below, above, weights[np.uintp(k)])
    return centre + change


@inline
def central_difference(u: np.ndarray, i: int, stride: int) -> Lanes:
    """Return u[i + stride] - u[i - stride], with a neighbour that is a wall replaced by u[i]."""
    centre = load(u, i)
    return or_zero(load(u, i + stride) - centre) + or_zero(centre - load(u, i - stride))
