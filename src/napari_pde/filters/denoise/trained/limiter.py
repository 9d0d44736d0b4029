"""Moves brightness along a given flux, as far as no voxel leaves the range of the input around it.

This is Zalesak's limiter (1979), repeated on what is left: flux that passes through a voxel at its bound
gets in on one round and out on the next. ``flux[axis][i]`` flows into ``i`` from the next voxel.
"""

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, filled, larger, load, or_zero, smaller, store, where
from napari_pde.engine.lattice import Lattice, Span


def move_within_range(
    lattice: Lattice,
    u: np.ndarray,
    flux: np.ndarray,
    strides: tuple[int, ...],
    radius: int,
    rounds: int,
    spare: list[np.ndarray],
) -> None:
    """Changes ``u`` in place, and uses up ``flux`` and the four ``spare`` arrays."""
    low, high, first, second = spare
    bounds = u, u
    for _ in range(radius):
        low, high, first, second = first, second, low, high
        _widen(*bounds, low, high, lattice.span(), strides)
        bounds = low, high
    for _ in range(rounds):
        _shares(u, low, high, flux, first, second, lattice.span(), strides)
        _move(u, low, high, flux, first, second, lattice.span(), strides)


@kernel
def _widen(
    low: np.ndarray,
    high: np.ndarray,
    lower: np.ndarray,
    higher: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
) -> None:
    for i in range(span[0], span[1], WIDTH):
        least, most = load(low, i), load(high, i)  # a wall stays NaN, and a wall beside it loses
        for stride in strides:
            least = smaller(load(low, i + stride), smaller(load(low, i - stride), least))
            most = larger(load(high, i + stride), larger(load(high, i - stride), most))
        store(lower, i, least)
        store(higher, i, most)


@kernel
def _shares(
    u: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    flux: np.ndarray,
    taken: np.ndarray,
    given: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
) -> None:
    """The shares of its inflow and of its outflow that each voxel has room for."""
    for i in range(span[0], span[1], WIDTH):
        value = load(u, i)
        inflow = outflow = filled(value, 0.0)
        for axis in range(len(strides)):
            ahead, behind = load(flux[axis], i), load(flux[axis], i - strides[axis])
            inflow += larger(ahead, 0.0) + larger(-behind, 0.0)
            outflow += larger(-ahead, 0.0) + larger(behind, 0.0)
        store(taken, i, smaller((load(high, i) - value) / inflow, 1.0))
        store(given, i, smaller((value - load(low, i)) / outflow, 1.0))


@inline
def _allowed(flux: np.ndarray, taken: np.ndarray, given: np.ndarray, i: int, stride: int) -> Lanes:
    wanted = load(flux, i)
    inwards = smaller(load(taken, i), load(given, i + stride))
    outwards = smaller(load(given, i), load(taken, i + stride))
    return or_zero(wanted * where(wanted > 0, inwards, outwards))


@kernel
def _move(
    u: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    flux: np.ndarray,
    taken: np.ndarray,
    given: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
) -> None:
    # Backwards, so that the faces behind a voxel still hold what its neighbours will see.
    for i in range(span[1] - WIDTH, span[0] - 1, -WIDTH):
        value = load(u, i)
        for axis in range(len(strides)):
            stride, own = strides[axis], flux[axis]
            ahead = _allowed(own, taken, given, i, stride)
            value += ahead - _allowed(own, taken, given, i - stride, stride)
            store(own, i, load(own, i) - ahead)
        store(u, i, smaller(load(high, i), larger(load(low, i), value)))  # against rounding
