"""Compute the diffusion tensor D from the image. A tensor is (zz, yy, xx, zy, zx, yx), with z zero in 2-D."""

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, filled, is_number, larger, load, smaller, store, where
from napari_pde.engine.lattice import Span
from napari_pde.numerics.flux import LAWS, times_diffusivity
from napari_pde.numerics.gaussian import central_difference

Tensor = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

_WEICKERT = LAWS["weickert"]
_STEEPEST = 1e12  # in kappas; keeps squares finite
_INDISTINCT = 0.02  # eigenvalues this small beside the trace count as equal, so a sheet has no direction


@inline
def load_tensor(tensors: np.ndarray, i: int) -> Tensor:
    a, b, c = load(tensors[0], i), load(tensors[1], i), load(tensors[2], i)
    if len(tensors) == 3:
        zero = filled(a, 0.0)
        return zero, a, b, zero, zero, c
    return a, b, c, load(tensors[3], i), load(tensors[4], i), load(tensors[5], i)


@inline
def _store_tensor(tensors: np.ndarray, i: int, t: Tensor) -> None:
    if len(tensors) == 3:
        store(tensors[0], i, t[1])
        store(tensors[1], i, t[2])
        store(tensors[2], i, t[5])
    else:
        for k in range(6):
            store(tensors[k], i, t[k])


@inline
def _trace(t: Tensor) -> Lanes:
    return t[0] + t[1] + t[2]


@inline
def _scaled(t: Tensor, factor: Lanes, diagonal: Lanes) -> Tensor:
    """Return factor * t + diagonal * I."""
    zz, yy, xx, zy, zx, yx = t
    return (
        zz * factor + diagonal,
        yy * factor + diagonal,
        xx * factor + diagonal,
        zy * factor,
        zx * factor,
        yx * factor,
    )


@inline
def _slope(u: np.ndarray, i: int, stride: int, gain: float) -> Lanes:
    return smaller(larger(central_difference(u, i, stride) * gain, -_STEEPEST), _STEEPEST)


@kernel
def structure_tensors(
    u: np.ndarray, tensors: np.ndarray, span: Span, strides: tuple[int, ...], gains: tuple[float, ...]
) -> None:
    """Compute Σ ∇u ∇uᵀ over the channels, or NaN where all of them are walls."""
    for i in range(span[0], span[1], WIDTH):
        zz = yy = xx = zy = zx = yx = z = filled(load(u[0], i), 0.0)
        inside = is_number(load(u[0], i))
        for channel in range(len(u)):
            inside = inside | is_number(load(u[channel], i))
            y, x = _slope(u[channel], i, strides[-2], gains[-2]), _slope(u[channel], i, 1, gains[-1])
            if len(strides) == 3:
                z = _slope(u[channel], i, strides[0], gains[0])
            zz, yy, xx, zy, zx, yx = zz + z * z, yy + y * y, xx + x * x, zy + z * y, zx + z * x, yx + y * x
        _store_tensor(
            tensors, i, _scaled((zz, yy, xx, zy, zx, yx), where(inside, filled(z, 1.0), np.nan), 0.0)
        )


@kernel
def along_edges(tensors: np.ndarray, span: Span, minimum: float) -> None:
    """Replace structure tensors by D = I − (1 − g) n nᵀ, where n nᵀ is the tensor divided by its trace."""
    for i in range(span[0], span[1], WIDTH):
        t = load_tensor(tensors, i)
        s2 = _trace(t)
        blocked = (1.0 - times_diffusivity(_WEICKERT, filled(s2, 1.0), s2)) * (1 - minimum)
        _store_tensor(tensors, i, _scaled(t, -blocked / larger(s2, 1e-6), 1.0))


@inline
def _squared(t: Tensor) -> Tensor:
    zz, yy, xx, zy, zx, yx = t
    return (
        zz * zz + zy * zy + zx * zx,
        zy * zy + yy * yy + yx * yx,
        zx * zx + yx * yx + xx * xx,
        zy * (zz + yy) + zx * yx,
        zx * (zz + xx) + zy * yx,
        yx * (yy + xx) + zy * zx,
    )


@kernel
def along_fibres(tensors: np.ndarray, span: Span, minimum: float) -> None:
    """Replace structure tensors S by D = (S + I)⁻⁸, scaled to a trace of 1.

    D has the eigenvectors of S and favours that of the smallest eigenvalue. Unlike picking that one, it is
    continuous.
    """
    for i in range(span[0], span[1], WIDTH):
        t = load_tensor(tensors, i)
        scale = 1.0 / (_trace(t) + 1.0)
        zz, yy, xx, zy, zx, yx = _scaled(t, scale, scale + _INDISTINCT)
        zero = filled(zz, 0.0)
        if len(tensors) == 3:
            inverse = zero, xx, yy, zero, zero, -yx  # up to a factor
        else:
            inverse = (
                yy * xx - yx * yx,
                zz * xx - zx * zx,
                zz * yy - zy * zy,
                zx * yx - zy * xx,
                zy * yx - zx * yy,
                zy * zx - zz * yx,
            )
        power = _squared(_squared(_squared(inverse)))  # its trace is above _INDISTINCT**8: no underflow
        _store_tensor(tensors, i, _scaled(power, (1 - minimum) / _trace(power), minimum))
