"""The discrete Gaussian, and the blur that filters take their edge maps from."""

from functools import lru_cache

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, count, filled, fma, is_number, load, or_zero, store, where
from napari_pde.engine.lattice import Lattice, Span

_GUIDE_TAIL = 0.02  # an edge map needs no more, and each tap deepens the ghosts of every step
_SLAB_VOXELS = 2**13  # at least; a slab stays in the cache from one axis to the next


@lru_cache(maxsize=256)
def discrete_gaussian(variance: float, tail: float) -> np.ndarray:
    """The weights at distance 0, 1, 2, ..., as far as leaves out less than ``tail`` of the whole."""
    from scipy.special import ive  # slow to import, and explicit steps do without

    weights = ive(np.arange(int(9 * variance**0.5) + 24), variance)
    beyond = 2 * np.cumsum(weights[::-1])[::-1]
    return weights[: max(np.count_nonzero(beyond >= tail), 2 if variance else 1)]


@lru_cache(maxsize=256)
def _guide_weights(variance: float) -> np.ndarray:
    if variance <= 0.5:
        return np.array([1 - variance, variance / 2])  # three taps can hold this much
    weights = discrete_gaussian(variance, _GUIDE_TAIL)
    return weights / (2 * weights.sum() - weights[0])


def guide_reach(sigma: float, spacing: tuple[float, ...]) -> tuple[int, ...]:
    return tuple(len(_guide_weights((sigma / h) ** 2)) - 1 if sigma else 0 for h in spacing)


def guide_slabs(lattice: Lattice, dtype: np.dtype) -> np.ndarray:
    """Room for a few slices between one axis and the next, walled in at both ends."""
    size = -(-_SLAB_VOXELS // lattice.strides[0]) * lattice.strides[0]
    slabs = lattice.tile.scratch.take((len(lattice.strides) - 1, size + 2 * WIDTH), dtype)
    slabs[:, :WIDTH] = slabs[:, -WIDTH:] = np.nan
    return slabs


def blur_guide(
    lattice: Lattice,
    u: np.ndarray,
    out: np.ndarray,
    slabs: np.ndarray,
    sigma: float,
    spacing: tuple[float, ...],
    ghosts: int,
) -> np.ndarray:
    """Blur each row of ``u`` into that of ``out``, first to last. The last voxel repeats behind a wall.

    ``slabs`` are from `guide_slabs`. The result holds for the core and ``ghosts`` slices around it.
    """
    if not sigma:
        return u
    weights = tuple(_guide_weights((sigma / h) ** 2).astype(u.dtype) for h in spacing)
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
    for stop in range(span[1], span[0], -size):  # a span ends with a slice, but need not start with one
        start = max(stop - size, span[0])
        source, at = u, start
        for axis in range(len(strides)):
            target, to = (slabs[axis], WIDTH) if axis < len(slabs) else (out, start)
            _blur_along(source, (at, at + stop - start), target, to - at, strides[axis], weights[axis])
            source, at = target, to


@inline
def _blur_along(
    u: np.ndarray, span: Span, out: np.ndarray, shift: int, stride: int, weights: np.ndarray
) -> None:
    """The taps are in ``while`` loops, which LLVM does not unroll: so few of them would be slower for it."""
    reach, last = (len(weights) - 1) * stride, len(u) - WIDTH  # both ends of the array are wall
    for i in range(span[0], span[1], WIDTH):
        centre = load(u, i)
        change = filled(centre, np.nan)
        if reach <= i <= last - reach:
            change, far, k = filled(centre, 0.0), 0, 0
            while far < reach:
                far, k = far + stride, k + 1
                pair = load(u, i - far) + load(u, i + far)
                change = fma(fma(centre, -2.0, pair), weights[np.uintp(k)], change)
        if count(is_number(change)) < count(is_number(centre)):
            change, far, k = filled(centre, 0.0), 0, 0
            below = above = centre
            open_below = open_above = is_number(centre)
            while far < reach:
                far, k = far + stride, k + 1
                next_below, next_above = load(u, max(i - far, 0)), load(u, min(i + far, last))
                open_below &= is_number(next_below)
                open_above &= is_number(next_above)
                below, above = where(open_below, next_below, below), where(open_above, next_above, above)
                change = fma(fma(centre, -2.0, below + above), weights[np.uintp(k)], change)
        store(out, i + shift, centre + change)


@inline
def central_difference(u: np.ndarray, i: int, stride: int) -> Lanes:
    """Over two voxels, with the ghost behind a wall repeating the voxel before it."""
    centre = load(u, i)
    return or_zero(load(u, i + stride) - centre) + or_zero(centre - load(u, i - stride))
