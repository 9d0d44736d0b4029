"""Apply mean curvature flow: every contour of the image moves inwards at a speed equal to its curvature."""

import math
from dataclasses import dataclass

import numpy as np

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.job import Job
from napari_pde.engine.lanes import WIDTH, Lanes, fma, larger, load, or_zero, smaller, store, where
from napari_pde.engine.lattice import Lattice, Span
from napari_pde.engine.progress import Progress
from napari_pde.engine.scheme import Scheme
from napari_pde.numerics.flux import time_step
from napari_pde.registry.filter import in_voxels, register, run_filter
from napari_pde.registry.parameters import About
from napari_pde.registry.types import ArrayT, Axes, Mask, Spacing

# A peak or a ridge has no gradient, so this much of the second difference says which way is across.
_BEND_WEIGHT = 0.1


def curvature_flow(
    image: ArrayT,
    sigma: float,
    *,
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Smooth along edges and never across them: outlines get rounder, and specks vanish.

    Solves ∂u = |∇u| div(∇u/|∇u|) up to t = σ²/2. A disc's radius follows r² = r₀² − 2t, and a ball's
    r² = r₀² − 4t.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    sigma : float
        Width of the smoothing along a contour, in the unit of `spacing`.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Alvarez L, Lions P-L, Morel J-M (1992). Image selective smoothing and edge detection by nonlinear
    diffusion. II. SIAM J Numer Anal 29, 845–866.

    Examples
    --------
    >>> pde.curvature_flow([[0, 0, 9, 9]] * 4, sigma=3)[0]
    array([0., 0., 9., 9.], dtype=float32)
    """
    return run_filter(curvature_flow, locals())


@register(
    curvature_flow,
    "Curvature flow",
    sigma=About(
        "length", "Smoothing width", "Spots of this radius vanish; straight edges stay.", typical=1.5
    ),
)
def _plan_curvature_flow(image: CheckedImage, sigma: float) -> Job:
    spacing = image.grid.relative_spacing
    time = in_voxels(sigma, image.grid, "sigma") ** 2 / 2
    steps = math.ceil(time / time_step(None, spacing))
    return Job(image, CurvatureFlow(steps=steps, spacing=spacing, dt=time / max(steps, 1)))


@dataclass(frozen=True, kw_only=True)
class CurvatureFlow(Scheme):
    """Takes explicit steps of mean curvature flow."""

    dt: float

    squares_differences = True

    @property
    def step_cost(self) -> float:
        return float(self.ndim)

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        out, gains = lattice.new(1), tuple(1 / h for h in self.spacing)
        for left in reversed(range(len(steps))):
            _step(u[0], out[0], lattice.span(left), lattice.strides, gains, self.dt)
            u, out = out, u
        return u


@inline
def _derivatives(u: np.ndarray, i: int, stride: int, gain: float) -> tuple[Lanes, Lanes, Lanes]:
    """Return twice the first derivative on an axis, the second, and the axis's weight in the normal."""
    centre = load(u, i)
    ahead, behind = or_zero(load(u, i + stride) - centre), or_zero(centre - load(u, i - stride))
    slope, bend = (ahead + behind) * gain, ahead - behind
    return (slope, bend * (gain * gain), fma(slope, slope, (bend * bend) * (_BEND_WEIGHT * gain) ** 2))


@inline
def _mixed_term(u: np.ndarray, i: int, s: int, t: int, slant: Lanes, scale: Lanes) -> Lanes:
    """Return the mixed term of two axes, where ``slant * scale`` is the product of the normal's components.

    It is taken on the two squares of voxels that the contour runs through, so that a diagonal edge stays
    sharp. A square with a wall in it adds nothing.
    """
    falls, centre = slant > 0, load(u, i)
    ahead = where(falls, load(u, i + s - t), load(u, i + s + t)) - load(u, i + s)
    ahead -= where(falls, load(u, i - t), load(u, i + t)) - centre
    behind = where(falls, load(u, i - s + t), load(u, i - s - t)) - load(u, i - s)
    behind -= where(falls, load(u, i + t), load(u, i - t)) - centre
    return (abs(slant) * scale) * (or_zero(ahead) + or_zero(behind))


@kernel
def _step(
    u: np.ndarray, out: np.ndarray, span: Span, strides: tuple[int, ...], gains: tuple[float, ...], dt: float
) -> None:
    """Step by the Laplacian minus the second derivative along the gradient, within the neighbours' range."""
    sz, sy, gz, gy, gx = strides[0], strides[-2], gains[0], gains[-2], gains[-1]
    for i in range(span[0], span[1], WIDTH):
        slope_x, bend_x, across_x = _derivatives(u, i, 1, gx)
        slope_y, bend_y, across_y = _derivatives(u, i, sy, gy)
        if len(strides) == 2:
            scale = 1.0 / (across_x + across_y)
            change = fma(across_y * scale, bend_x, across_x * scale * bend_y)
        else:
            slope_z, bend_z, across_z = _derivatives(u, i, sz, gz)
            scale = 1.0 / (across_x + across_y + across_z)
            change = (across_y + across_z) * scale * bend_x
            change = fma((across_x + across_z) * scale, bend_y, change)
            change = fma((across_x + across_y) * scale, bend_z, change)
            change += _mixed_term(u, i, sz, sy, slope_z * slope_y * (gz * gy), scale) + _mixed_term(
                u, i, sz, 1, slope_z * slope_x * (gz * gx), scale
            )
        change += _mixed_term(u, i, sy, 1, slope_y * slope_x * (gy * gx), scale)
        centre = lowest = highest = load(u, i)
        for axis in range(len(strides)):
            below, above = load(u, i - strides[axis]), load(u, i + strides[axis])
            lowest, highest = smaller(below, smaller(above, lowest)), larger(below, larger(above, highest))
        store(out, i, smaller(larger(fma(or_zero(change), dt, centre), lowest), highest))
