"""Apply Perona–Malik diffusion: smooth where the image is flat, and less where it is steep."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.jit import kernel
from napari_pde.engine.job import Job
from napari_pde.engine.lanes import WIDTH, filled, fma, load, or_zero, sqrt, store
from napari_pde.engine.lattice import Lattice, Span
from napari_pde.engine.precision import can_be_squared
from napari_pde.engine.progress import Progress
from napari_pde.engine.scheme import Scheme
from napari_pde.numerics.flux import (
    LAWS,
    LINEAR,
    Diffusivity,
    Law,
    diffuse,
    slope_gains,
    time_step,
    times_diffusivity,
)
from napari_pde.numerics.gaussian import blur_buffers, blur_reach, central_difference, gaussian_blur
from napari_pde.numerics.plain_diffusion import ColourDiffusion, PlainDiffusion
from napari_pde.registry.filter import in_voxels, register, run_filter
from napari_pde.registry.parameters import CHANNEL_FACTORS, SHARED_EDGES, TIME_STEP, About
from napari_pde.registry.thresholds import Factors, threshold_job
from napari_pde.registry.types import ArrayT, Axes, Mask, Spacing

# In noise levels. All give about the same greatest flux, so a change of diffusivity keeps the strength.
_AUTOMATIC_KAPPA = {"rational": 1.0, "exponential": 1.6, "weickert": 1.0, "tukey": 2.4, "charbonnier": 0.4}


def perona_malik(
    image: ArrayT,
    kappa: float | None = None,
    *,
    iterations: int = 10,
    dt: float | None = None,
    diffusivity: Diffusivity = "rational",
    gradient: Literal["face", "full"] = "face",
    presmooth: float = 0.0,
    fixed_diffusivity: bool = False,
    shared_edges: bool = False,
    channel_factors: Sequence[float] | None = None,
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Smooth noise away and keep edges.

    Solves ∂u = div(g ∇u), where g falls from 1 as s = |∇u| / kappa grows. The mean is kept, and no new
    extremum appears.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    kappa : float, optional
        The grey-level difference across the finest spacing at which an edge begins. Default: follows
        the noise.
    iterations : int
        The number of steps.
    dt : float, optional
        Their length, measured on the finest spacing. Default: 0.8 of the stable limit.
    diffusivity : str
        ``"rational"`` 1/(1+s²), ``"exponential"`` exp(−s²), ``"weickert"`` 1 − exp(−3.31488/s⁸), ``"tukey"``
        (1−s²)² up to s = 1, or ``"charbonnier"`` 1/√(1+s²).
    gradient : str
        ``"face"`` takes the difference across each face; ``"full"`` the whole gradient's magnitude, averaged
        onto the face.
    presmooth : float
        Take g from a copy blurred by this sigma, in the unit of `spacing`.
    fixed_diffusivity : bool
        Take g from the input, once.
    shared_edges : bool
        Take one g for all channels, from their root-mean-square gradient.
    channel_factors : sequence of float, optional
        What `kappa` is multiplied by in each channel. Default: they follow the noise if `kappa` does.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Perona P, Malik J (1990). Scale-space and edge detection using anisotropic diffusion. IEEE Trans Pattern
    Anal Mach Intell 12, 629–639.

    Examples
    --------
    >>> edge = np.repeat([[0.0, 100.0]], 4, axis=0)
    >>> pde.perona_malik(edge, kappa=5, diffusivity="tukey")[0]
    array([  0., 100.])
    """
    return run_filter(perona_malik, locals())


@register(
    perona_malik,
    "Perona–Malik",
    kappa=About(
        "grey",
        "Edge threshold",
        "Brightness steps below this (kappa) are smoothed as noise; larger ones are kept as edges.",
        typical=_AUTOMATIC_KAPPA["rational"],
    ),
    iterations=About("count", "Steps", "More steps smooth more, and flatten fine texture."),
    dt=TIME_STEP,
    diffusivity=About(
        "choice",
        "Diffusivity",
        "How firmly edges stop the smoothing: charbonnier least, tukey and weickert most.",
        expert=True,
    ),
    gradient=About(
        "choice",
        "Gradient",
        "face judges each pair of neighbours alone; full looks all around and gives rounder shapes.",
        expert=True,
    ),
    presmooth=About(
        "length",
        "Presmoothing",
        "Look for edges in a copy blurred this much, so that specks of noise are not kept as edges.",
        expert=True,
        typical=0.6,
    ),
    fixed_diffusivity=About(
        "flag",
        "Fixed edges",
        "Find the edges once, in the original, and not anew at each step.",
        expert=True,
    ),
    shared_edges=SHARED_EDGES,
    channel_factors=CHANNEL_FACTORS,
)
def _plan_perona_malik(
    image: CheckedImage,
    kappa: float | None,
    iterations: int,
    dt: float | None,
    diffusivity: Diffusivity,
    gradient: str,
    presmooth: float,
    fixed_diffusivity: bool,
    shared_edges: bool,
    channel_factors: Factors,
) -> Job:
    grid = image.grid
    dt = time_step(dt, grid.relative_spacing)
    presmooth = in_voxels(presmooth, grid, "presmooth")
    channels = grid.channels if shared_edges else 1
    common: dict[str, Any] = {"steps": iterations, "spacing": grid.relative_spacing, "dt": dt}
    common |= {"joins_channels": channels > 1, "law": LAWS[diffusivity]}
    plain = gradient == "face" and not presmooth and not fixed_diffusivity

    def scheme_for(kappa: float) -> Scheme:
        if plain and channels == 1:
            return PlainDiffusion(**common, kappa=kappa)
        if plain and (channels, grid.ndim) == (3, 2) and can_be_squared(kappa, image.dtype):
            return ColourDiffusion(**common, kappa=kappa)
        kind = FixedEdgeMap if fixed_diffusivity else EdgeMapDiffusion
        return kind(**common, kappa=kappa, full_gradient=gradient == "full", presmooth=presmooth)

    levels = _AUTOMATIC_KAPPA[diffusivity]
    return threshold_job(image, scheme_for, "kappa", kappa, levels, channel_factors, shared_edges, dt=dt)


@dataclass(frozen=True, kw_only=True)
class EdgeMapDiffusion(Scheme):
    """Computes g as an array before each step: from a blurred copy, the full gradient or all channels."""

    kappa: float
    dt: float
    law: Law
    full_gradient: bool
    presmooth: float

    @property
    def step_reach(self) -> tuple[int, ...]:
        return tuple(1 + self.full_gradient + blur for blur in blur_reach(self.presmooth, self.spacing))

    @property
    def working_arrays(self) -> int:
        return 2 + self.ndim + self.full_gradient + (self.presmooth > 0)

    @property
    def step_cost(self) -> float:
        return 3 + sum(blur_reach(self.presmooth, self.spacing)) / 2

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        out, fluxes = lattice.new(len(u)), lattice.buffer(sum(lattice.strides))
        rates = tuple(self.dt / h**2 for h in self.spacing)
        gains = slope_gains(self.kappa * math.sqrt(len(u)), self.spacing, u.dtype)  # for a mean over channels
        # If differences of about kappa cannot be squared, the gain on the finest axis is applied before that.
        prescale = None if can_be_squared(self.kappa, u.dtype) else max(gains)
        remaining = gains if prescale is None else tuple(1 / h for h in self.spacing)
        conductances, magnitude = lattice.new(self.ndim), lattice.new(int(self.full_gradient))
        blurred, slabs = (
            (lattice.new(len(u)), blur_buffers(lattice, u.dtype, blur_reach(self.presmooth, self.spacing)))
            if self.presmooth
            else (u, u)
        )
        shrink, strides = 1 if self.reads_source else self.step_reach[0], lattice.strides
        for done, left in enumerate(reversed(range(len(steps)))):
            ghosts = left * shrink
            if not (self.reads_source and done):
                image = lattice.load(lattice.tile.source, out) if self.reads_source else u
                margin = ghosts + 1 + self.full_gradient
                image = gaussian_blur(lattice, image, blurred, slabs, self.presmooth, self.spacing, margin)
                span = lattice.span(ghosts + 1)
                if self.full_gradient:
                    _gradient_magnitude(image, magnitude[0], span, strides, gains)
                    _conductances_of_magnitude(magnitude[0], conductances, span, strides, self.law)
                else:
                    _conductances_of_differences(
                        image, conductances, span, strides, prescale, remaining, self.law
                    )
            diffuse(u, out, lattice.span(ghosts), strides, rates, gains, LINEAR, conductances, fluxes)
            u, out = out, u
        return u


class FixedEdgeMap(EdgeMapDiffusion):
    """Computes g once, from the unfiltered image."""

    reads_source = True

    def reach(self, steps: int) -> tuple[int, ...]:
        return tuple(steps - 1 + first if steps else 0 for first in self.step_reach)


@kernel
def _gradient_magnitude(
    u: np.ndarray, out: np.ndarray, span: Span, strides: tuple[int, ...], gains: tuple[float, ...]
) -> None:
    for i in range(span[0], span[1], WIDTH):
        total = filled(load(u[0], i), 0.0)
        for channel in range(len(u)):
            for axis in range(len(strides)):
                slope = central_difference(u[channel], i, strides[axis]) * gains[axis]
                total = fma(slope, slope, total)
        store(out, i, sqrt(total) * 0.5)


@kernel
def _conductances_of_magnitude(
    magnitude: np.ndarray, out: np.ndarray, span: Span, strides: tuple[int, ...], law: Law
) -> None:
    for i in range(span[0], span[1], WIDTH):
        for axis in range(len(strides)):
            slope = 0.5 * (load(magnitude, i) + load(magnitude, i + strides[axis]))
            store(out[axis], i, times_diffusivity(law, filled(slope, 1.0), slope * slope))


@kernel
def _conductances_of_differences(
    u: np.ndarray,
    out: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    prescale: float | None,
    gains: tuple[float, ...],
    law: Law,
) -> None:
    for i in range(span[0], span[1], WIDTH):
        for axis in range(len(strides)):
            total = filled(load(u[0], i), 0.0)
            for channel in range(len(u)):
                difference = or_zero(load(u[channel], i + strides[axis]) - load(u[channel], i))
                if prescale is not None:
                    difference = difference * prescale
                total = fma(difference, difference, total)
            store(out[axis], i, times_diffusivity(law, filled(total, 1.0), total * gains[axis] * gains[axis]))
