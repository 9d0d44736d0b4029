"""Define the kernels of the directional blur."""

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import (
    WIDTH,
    Lanes,
    filled,
    fma,
    is_number,
    larger,
    load,
    or_zero,
    smaller,
    sqrt,
    store,
    where,
)
from napari_pde.engine.lattice import Span
from napari_pde.numerics.gaussian import central_difference


@kernel
def line_tensors(tensors: np.ndarray, span: Span, across: float) -> None:
    """Replace the vectors v in the first rows by tensors v vᵀ, plus a little across v, and 1 along it."""
    ndim = 2 if len(tensors) == 3 else 3
    for i in range(span[0], span[1], WIDTH):
        a, b = load(tensors[0], i), load(tensors[1], i)
        c = load(tensors[2], i) if ndim == 3 else filled(a, 0.0)
        # Divide by the largest component first, or the squares could overflow or vanish.
        largest = larger(larger(abs(a), abs(b)), abs(c))
        a, b, c = a / largest, b / largest, c / largest
        length = sqrt(a * a + b * b + c * c)
        a, b, c = or_zero(a / length), or_zero(b / length), or_zero(c / length)
        # An axis that the direction does not touch needs no leak, so a blur along rows stays in its row.
        aa = fma(a, a, smaller(abs(a) * 0.25, across))
        bb = fma(b, b, smaller(abs(b) * 0.25, across))
        cc = fma(c, c, smaller(abs(c) * 0.25, across))
        along = a * a * (aa - a * a) + b * b * (bb - b * b) + c * c * (cc - c * c) + 1.0
        store(tensors[0], i, aa / along)
        store(tensors[1], i, bb / along)
        store(tensors[ndim], i, a * b / along)
        if ndim == 3:
            store(tensors[2], i, cc / along)
            store(tensors[4], i, a * c / along)
            store(tensors[5], i, b * c / along)


@inline
def _cross_flux(u: np.ndarray, i: int, through: int, along: int) -> Lanes:
    """Return the net flux that the slope ``along`` one axis drives ``through`` a voxel's faces on another.

    Away from walls this is the usual mixed difference. Stopping it at walls keeps the scheme stable there.
    """
    here = central_difference(u, i, along)
    ahead = where(is_number(load(u, i + through)), central_difference(u, i + through, along) + here, 0.0)
    return ahead - where(
        is_number(load(u, i - through)), central_difference(u, i - through, along) + here, 0.0
    )


@kernel
def central_step(
    u: np.ndarray,
    out: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    tensors: np.ndarray,
    rates: tuple[float, ...],
) -> None:
    for i in range(span[0], span[1], WIDTH):
        centre = load(u, i)
        change, k = filled(centre, 0.0), len(strides)
        for a in range(len(strides)):
            s = strides[a]
            second = or_zero(load(u, i + s) - centre) + or_zero(load(u, i - s) - centre)
            change = fma(second, load(tensors[a], i) * rates[a], change)
            for b in range(a + 1, len(strides)):
                mixed = _cross_flux(u, i, s, strides[b]) + _cross_flux(u, i, strides[b], s)
                change = fma(mixed, load(tensors[k], i) * (rates[k] / 4), change)
                k += 1
        store(out, i, centre + change)


@kernel
def vector_step(
    u: np.ndarray, out: np.ndarray, span: Span, rates: np.ndarray, jumps: np.ndarray, paths: np.ndarray
) -> None:
    for i in range(span[0], span[1], WIDTH):
        centre = load(u, i)
        change = filled(centre, 0.0)
        for k in range(len(rates)):
            ahead, behind = load(u, i + jumps[k]) - centre, load(u, i - jumps[k]) - centre
            n = 0
            while paths[k, n]:
                ahead = where(is_number(load(u, i + paths[k, n])), ahead, 0.0)
                behind = where(is_number(load(u, i - paths[k, n])), behind, 0.0)
                n += 1
            change = fma(or_zero(ahead) + or_zero(behind), rates[k], change)
        store(out, i, centre + change)


@kernel
def field_step(
    u: np.ndarray, out: np.ndarray, span: Span, weights: np.ndarray, jumps: np.ndarray, dt: float
) -> None:
    zero, rate = u.dtype.type(0), u.dtype.type(dt)
    for i in range(np.uintp(span[0]), np.uintp(span[1])):  # unsigned skips numba's test for negatives
        centre, change = u[i], zero
        if centre == centre:
            for k in range(len(weights)):
                jump = np.uintp(jumps[k, i])
                ahead, behind = u[i + jump] - centre, u[i - jump] - centre
                change += weights[k, i] * (
                    (ahead if ahead == ahead else zero) + (behind if behind == behind else zero)
                )
        out[i] = centre + rate * change
