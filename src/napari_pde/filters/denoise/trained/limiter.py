"""Apply a flux to an image, limited so that no voxel leaves the range of the input around it.

This is Zalesak's limiter (1979), repeated on what is left: flux that passes through a voxel at its bound
enters in one round and leaves in the next. ``flux[axis][i]`` flows into ``i`` from the next voxel.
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
    """Apply the limited flux to ``u`` in place, overwriting ``flux`` and the four ``spare`` arrays."""
    low, high, first, second = spare
    bounds = u, u
    for _ in range(radius):
        low, high, first, second = first, second, low, high
        _widen_bounds(*bounds, low, high, lattice.span(), strides)
        bounds = low, high
    for _ in range(rounds):
        _allowed_fractions(u, low, high, flux, first, second, lattice.span(), strides)
        _apply_flux(u, low, high, flux, first, second, lattice.span(), strides)


@kernel
def _widen_bounds(
    low: np.ndarray,
    high: np.ndarray,
    lower: np.ndarray,
    higher: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
) -> None:
    for i in range(span[0], span[1], WIDTH):
        minimum, maximum = load(low, i), load(high, i)  # a wall stays NaN, and a wall beside it loses
        for stride in strides:
            minimum = smaller(load(low, i + stride), smaller(load(low, i - stride), minimum))
            maximum = larger(load(high, i + stride), larger(load(high, i - stride), maximum))
        store(lower, i, minimum)
        store(higher, i, maximum)


@kernel
def _allowed_fractions(
    u: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    flux: np.ndarray,
    inward: np.ndarray,
    outward: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
) -> None:
    """Compute the fractions of its inflow and outflow that keep each voxel within its bounds."""
    for i in range(span[0], span[1], WIDTH):
        value = load(u, i)
        inflow = outflow = filled(value, 0.0)
        for axis in range(len(strides)):
            ahead, behind = load(flux[axis], i), load(flux[axis], i - strides[axis])
            inflow += larger(ahead, 0.0) + larger(-behind, 0.0)
            outflow += larger(-ahead, 0.0) + larger(behind, 0.0)
        store(inward, i, smaller((load(high, i) - value) / inflow, 1.0))
        store(outward, i, smaller((value - load(low, i)) / outflow, 1.0))


@inline
def _limited_flux(flux: np.ndarray, inward: np.ndarray, outward: np.ndarray, i: int, stride: int) -> Lanes:
    wanted = load(flux, i)
    entering = smaller(load(inward, i), load(outward, i + stride))
    leaving = smaller(load(outward, i), load(inward, i + stride))
    return or_zero(wanted * where(wanted > 0, entering, leaving))


@kernel
def _apply_flux(
    u: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    flux: np.ndarray,
    inward: np.ndarray,
    outward: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
) -> None:
    # Backwards, so that the faces behind a voxel still hold what its neighbours will see.
    for i in range(span[1] - WIDTH, span[0] - 1, -WIDTH):
        value = load(u, i)
        for axis in range(len(strides)):
            stride, own = strides[axis], flux[axis]
            ahead = _limited_flux(own, inward, outward, i, stride)
            value += ahead - _limited_flux(own, inward, outward, i - stride, stride)
            store(own, i, load(own, i) - ahead)
        store(u, i, smaller(load(high, i), larger(load(low, i), value)))  # against rounding
