"""The discrete Gaussian, and the blur that filters take their edge maps from."""

from functools import lru_cache

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, count, filled, fma, is_number, load, or_zero, store, where
from napari_pde.engine.lattice import Lattice, Span

_GUIDE_TAIL = 0.02  # an edge map needs no more, and each tap deepens the ghosts of every step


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


def blur_guide(
    lattice: Lattice,
    u: np.ndarray,
    out: np.ndarray,
    spare: np.ndarray,
    sigma: float,
    spacing: tuple[float, ...],
    ghosts: int,
) -> np.ndarray:
    """Blur each row of ``u`` into ``out``, which may be ``u``. The last voxel repeats behind a wall.

    ``spare`` has two rows. The result holds for the core and ``ghosts`` slices around it.
    """
    if not sigma:
        return u
    span = lattice.span(ghosts)
    for source, result in zip(u, out, strict=True):
        targets = [*spare[: len(spacing) - 1], result]
        for stride, h, target in zip(lattice.strides, spacing, targets, strict=True):
            weights = _guide_weights((sigma / h) ** 2).astype(u.dtype)
            _blur_along(source, target, span, stride, weights)
            source = target
    return out


@kernel
def _blur_along(u: np.ndarray, out: np.ndarray, span: Span, stride: int, weights: np.ndarray) -> None:
    last = len(u) - WIDTH  # both ends of a lattice array are wall
    for i in range(span[0], span[1], WIDTH):
        centre = load(u, i)
        twice, change = centre + centre, filled(centre, 0.0)
        for k in range(1, len(weights)):
            pair = load(u, max(i - k * stride, 0)) + load(u, min(i + k * stride, last))
            change = fma(pair - twice, weights[k], change)
        if count(is_number(change)) < count(is_number(centre)):
            change, below, above = filled(centre, 0.0), centre, centre
            open_below = open_above = is_number(centre)
            for k in range(1, len(weights)):
                next_below, next_above = load(u, max(i - k * stride, 0)), load(u, min(i + k * stride, last))
                open_below, open_above = (
                    open_below & is_number(next_below),
                    open_above & is_number(next_above),
                )
                below, above = where(open_below, next_below, below), where(open_above, next_above, above)
                change = fma(below + above - twice, weights[k], change)
        store(out, i, centre + change)


@inline
def central_difference(u: np.ndarray, i: int, stride: int) -> Lanes:
    """Over two voxels, with the ghost behind a wall repeating the voxel before it."""
    centre = load(u, i)
    return or_zero(load(u, i + stride) - centre) + or_zero(centre - load(u, i - stride))
