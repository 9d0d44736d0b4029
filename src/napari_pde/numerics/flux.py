"""Take an explicit step of ∂u = div(g ∇u) on the 5- or 7-point stencil, and define the diffusivities g."""

from typing import Literal, get_args

import numpy as np

from napari_pde.engine.grid import stiffness
from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import (
    WIDTH,
    Lanes,
    decay,
    filled,
    fma,
    larger,
    load,
    or_zero,
    previous,
    sqrt,
    store,
)
from napari_pde.engine.lattice import Span

Diffusivity = Literal["rational", "exponential", "weickert", "tukey", "charbonnier"]

# A law is a choice of diffusivity function, passed to kernels as the length of a tuple. numba compiles anew
# for each length, so the choice costs nothing in the inner loop, and unlike a closure it can be cached.
Law = tuple[int, ...]
_RATIONAL, _EXPONENTIAL, _WEICKERT, _TUKEY, _CHARBONNIER = range(1, 6)
LAWS: dict[str, Law] = {name: (0,) * length for length, name in enumerate(get_args(Diffusivity), 1)}
LINEAR: Law = ()

_SAFE_FRACTION = 0.8  # of the stable step; at the limit itself a checkerboard flips for ever


def time_step(dt: float | None, spacing: tuple[float, ...]) -> float:
    """Return ``dt`` after checking that it is stable, or a safe step if it is None."""
    limit = 1 / (2 * stiffness(spacing))
    if dt is None:
        return _SAFE_FRACTION * limit
    if dt > limit * (1 + 1e-9):
        raise ValueError(
            f"dt is {dt:g}, past the stable limit of {limit:.6g} for these axes and this spacing; "
            "give that or less, or None for a safe step"
        )
    return dt


def slope_gains(kappa: float, spacing: tuple[float, ...], dtype: np.dtype) -> tuple[float, ...]:
    """Return for each axis the factor that turns a difference into a slope in units of kappa."""
    return tuple(min(1 / (kappa * h), float(np.finfo(dtype).max)) for h in spacing)


def diffusivity_curve(name: str, slopes: np.ndarray) -> np.ndarray:
    """Evaluate the diffusivity g at slopes given in units of kappa."""
    values = np.zeros(len(slopes) + WIDTH)
    values[: len(slopes)] = np.square(slopes)
    _evaluate(LAWS[name], values)
    return values[: len(slopes)]


@kernel
def _evaluate(law: Law, values: np.ndarray) -> None:
    for i in range(0, len(values) - WIDTH, WIDTH):
        store(values, i, times_diffusivity(law, filled(load(values, i), 1.0), load(values, i)))


@inline
def times_diffusivity(law: Law, difference: Lanes, s2: Lanes) -> Lanes:
    """Multiply a difference by g, where ``s2`` is the squared slope in units of kappa."""
    if len(law) == _RATIONAL:
        return difference / (1.0 + s2)
    if len(law) == _CHARBONNIER:
        return difference / sqrt(1.0 + s2)
    if len(law) == _EXPONENTIAL:
        return difference * decay(s2)
    if len(law) == _WEICKERT:
        s4 = s2 * s2
        return difference * (1.0 - decay(3.31488 / (s4 * s4)))
    if len(law) == _TUKEY:
        below = larger(1.0 - s2, 0.0)
        return difference * (below * below)
    return difference


@inline
def face_flux(difference: Lanes, gain: float, law: Law) -> Lanes:
    slope = difference * gain
    return times_diffusivity(law, difference, slope * slope)


@inline
def _flux(
    u: np.ndarray, i: int, axis: int, stride: int, gain: float, law: Law, conductances: np.ndarray | None
) -> Lanes:
    """Return the flux through the face between voxel i and the next one along an axis."""
    difference = load(u, i + stride) - load(u, i)
    if conductances is not None:
        return or_zero(difference * load(conductances[axis], i))
    return face_flux(or_zero(difference), gain, law)


@inline
def net_flux(flux: Lanes, fluxes: np.ndarray, j: int) -> Lanes:
    """Subtract the flux of the previous row or slice, and save this one in its place for the next."""
    before = load(fluxes, j)
    store(fluxes, j, flux)
    return flux - before


@kernel
def diffuse(
    u: np.ndarray,
    out: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    rates: tuple[float, ...],
    gains: tuple[float, ...],
    law: Law,
    conductances: np.ndarray | None,
    fluxes: np.ndarray,
) -> None:
    """Take one diffusion step from ``u`` into ``out``.

    On each axis, the flux is multiplied by ``rates``, and a difference times ``gains`` is a slope. If
    ``conductances`` is given, it holds g at the faces, a row for each axis. ``fluxes`` is scratch of the
    size of a row plus a slice.
    """
    x, y = len(strides) - 1, len(strides) - 2
    row, first = strides[y], strides[0]
    for channel in range(len(u)):
        source, target = u[channel], out[channel]
        # Start a slice early to fill ``fluxes``. That slice is padding, or ghosts no longer needed.
        for start in range(span[0] - first, span[1], row):
            in_slice, last_x = row + (start - span[0] + first) % first, filled(load(source, start), 0.0)
            for j in range(0, row, WIDTH):
                i = start + j
                flux = _flux(source, i, x, 1, gains[x], law, conductances)
                change, last_x = (flux - previous(last_x, flux)) * rates[x], flux
                flux = _flux(source, i, y, row, gains[y], law, conductances)
                change = fma(net_flux(flux, fluxes, j), rates[y], change)
                if y > 0:
                    flux = _flux(source, i, 0, first, gains[0], law, conductances)
                    change = fma(net_flux(flux, fluxes, in_slice + j), rates[0], change)
                store(target, i, load(source, i) + change)


@inline
def _colour_fluxes(u: np.ndarray, i: int, stride: int, gain: float, law: Law) -> tuple[Lanes, Lanes, Lanes]:
    red = or_zero(load(u[0], i + stride) - load(u[0], i))
    green = or_zero(load(u[1], i + stride) - load(u[1], i))
    blue = or_zero(load(u[2], i + stride) - load(u[2], i))
    g = times_diffusivity(law, filled(red, 1.0), fma(red, red, fma(green, green, blue * blue)) * gain * gain)
    return red * g, green * g, blue * g


@kernel
def diffuse_colour(
    u: np.ndarray,
    out: np.ndarray,
    span: Span,
    row: int,
    rates: tuple[float, ...],
    gains: tuple[float, ...],
    law: Law,
    fluxes: np.ndarray,
) -> None:
    """Take one 2-D step on three channels that share one g. ``fluxes`` is scratch of three rows."""
    for start in range(span[0] - row, span[1], row):
        zero = filled(load(u[0], start), 0.0)
        last = (zero, zero, zero)
        for j in range(0, row, WIDTH):
            i = start + j
            along, across = _colour_fluxes(u, i, 1, gains[1], law), _colour_fluxes(u, i, row, gains[0], law)
            for c in range(3):
                change = (along[c] - previous(last[c], along[c])) * rates[1]
                store(
                    out[c], i, load(u[c], i) + fma(net_flux(across[c], fluxes, c * row + j), rates[0], change)
                )
            last = along
