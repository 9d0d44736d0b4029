"""Dilate and erode grey levels by a Euclidean ball, by moving contours at unit speed."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from napari_pde.engine.grid import stiffness
from napari_pde.engine.image import CheckedImage
from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.job import Job
from napari_pde.engine.lanes import WIDTH, Lanes, filled, fma, larger, load, or_zero, smaller, sqrt, store
from napari_pde.engine.lattice import Lattice, Span
from napari_pde.engine.progress import Progress
from napari_pde.engine.scheme import Scheme
from napari_pde.numerics.gaussian import central_difference
from napari_pde.registry.filter import in_voxels, register, run_filter
from napari_pde.registry.parameters import About
from napari_pde.registry.types import ArrayT, Axes, Mask, Spacing

RADIUS = About("length", "Radius", "The radius of the ball; need not be whole voxels.", typical=2)
_SCHEME = About(
    "choice", "Scheme", "sharp keeps edges crisp; upwind is quicker and softens them.", expert=True
)

_TIME_STEP_CORRECTION = 0.85  # 1 is second order; a little less keeps an edge within 2.5 voxels


def dilation(
    image: ArrayT,
    radius: float,
    *,
    scheme: Literal["sharp", "upwind"] = "sharp",
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Grow bright shapes by a ball.

    Solves ∂u = |∇u| up to t = radius.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    radius : float
        The radius of the ball, in the unit of `spacing`.
    scheme : str
        ``"sharp"`` keeps an edge about two voxels wide; ``"upwind"`` is quicker and smears it.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Rouy E, Tourin A (1992). A viscosity solutions approach to shape-from-shading. SIAM J Numer Anal 29,
    867–884.

    Examples
    --------
    >>> pde.dilation(np.full((4, 4), 7.0), radius=1.5)[0]
    array([7., 7., 7., 7.])
    """
    return run_filter(dilation, locals())


def erosion(
    image: ArrayT,
    radius: float,
    *,
    scheme: Literal["sharp", "upwind"] = "sharp",
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Shrink bright shapes by a ball.

    Solves ∂u = −|∇u| up to t = radius.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    radius : float
        The radius of the ball, in the unit of `spacing`.
    scheme : str
        ``"sharp"`` keeps an edge about two voxels wide; ``"upwind"`` is quicker and smears it.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Rouy E, Tourin A (1992). A viscosity solutions approach to shape-from-shading. SIAM J Numer Anal 29,
    867–884.

    Examples
    --------
    >>> pde.erosion(np.full((4, 4), 7.0), radius=1.5)[0]
    array([7., 7., 7., 7.])
    """
    return run_filter(erosion, locals())


def opening(
    image: ArrayT,
    radius: float,
    *,
    scheme: Literal["sharp", "upwind"] = "sharp",
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Remove bright details smaller than a ball.

    An erosion, then a dilation.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    radius : float
        The radius of the ball, in the unit of `spacing`.
    scheme : str
        ``"sharp"`` keeps an edge about two voxels wide; ``"upwind"`` is quicker and smears it.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Rouy E, Tourin A (1992). A viscosity solutions approach to shape-from-shading. SIAM J Numer Anal 29,
    867–884.

    Examples
    --------
    >>> pde.opening(np.full((4, 4), 7.0), radius=1.5)[0]
    array([7., 7., 7., 7.])
    """
    return run_filter(opening, locals())


def closing(
    image: ArrayT,
    radius: float,
    *,
    scheme: Literal["sharp", "upwind"] = "sharp",
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Fill dark gaps smaller than a ball.

    A dilation, then an erosion.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    radius : float
        The radius of the ball, in the unit of `spacing`.
    scheme : str
        ``"sharp"`` keeps an edge about two voxels wide; ``"upwind"`` is quicker and smears it.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Rouy E, Tourin A (1992). A viscosity solutions approach to shape-from-shading. SIAM J Numer Anal 29,
    867–884.

    Examples
    --------
    >>> pde.closing(np.full((4, 4), 7.0), radius=1.5)[0]
    array([7., 7., 7., 7.])
    """
    return run_filter(closing, locals())


def _plan(image: CheckedImage, radius: float, scheme: str, signs: tuple[int, ...]) -> Job:
    spacing = image.grid.relative_spacing
    radius = in_voxels(radius, image.grid, "radius")
    steps = math.ceil(radius * math.sqrt(stiffness(spacing)))  # the longest steps that are monotone
    morphology = Morphology(
        steps=steps * len(signs),
        spacing=spacing,
        dt=radius / max(steps, 1),
        signs=signs,
        steps_per_sign=steps,
        sharp=scheme == "sharp",
    )
    return Job(image, morphology)


register(dilation, "Dilation", radius=RADIUS, scheme=_SCHEME)(partial(_plan, signs=(1,)))
register(erosion, "Erosion", radius=RADIUS, scheme=_SCHEME)(partial(_plan, signs=(-1,)))
register(opening, "Opening", radius=RADIUS, scheme=_SCHEME)(partial(_plan, signs=(-1, 1)))
register(closing, "Closing", radius=RADIUS, scheme=_SCHEME)(partial(_plan, signs=(1, -1)))


@dataclass(frozen=True, kw_only=True)
class Morphology(Scheme):
    """Takes upwind steps of ∂u = ±|∇u|, each followed by a flux correction if ``sharp``."""

    dt: float
    signs: tuple[int, ...]  # 1 dilates, -1 erodes
    steps_per_sign: int
    sharp: bool

    squares_differences = True

    @property
    def step_reach(self) -> tuple[int, ...]:
        return (3 if self.sharp else 1,) * self.ndim

    @property
    def margin(self) -> tuple[int, ...]:
        return (2 if self.sharp else 1,) * self.ndim

    @property
    def step_cost(self) -> float:
        return 8.0 if self.sharp else 1.2

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        out = lattice.new(1)
        speeds = tuple(self.dt / h for h in self.spacing)
        for step in steps:
            sign = float(self.signs[step // self.steps_per_sign])
            ghosts = (steps.stop - 1 - step) * self.step_reach[0]
            _upwind_step(u[0], out[0], lattice.span(ghosts + 2 * self.sharp), lattice.strides, speeds, sign)
            if self.sharp:
                _correct_flux(out[0], u[0], lattice.span(ghosts), lattice.strides, speeds, sign)
            else:
                u, out = out, u
        return u


@kernel
def _upwind_step(
    u: np.ndarray,
    out: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    speeds: tuple[float, ...],
    sign: float,
) -> None:
    """Take a step of Rouy and Tourin's scheme. An erosion is the dilation of the negated image."""
    for i in range(span[0], span[1], WIDTH):
        centre = highest = load(u, i) * sign
        total = filled(centre, 0.0)
        for axis in range(len(strides)):
            higher = larger(
                load(u, i + strides[axis]) * sign, larger(load(u, i - strides[axis]) * sign, centre)
            )
            rise = (higher - centre) * speeds[axis]
            total = fma(rise, rise, total)
            highest = larger(higher, highest)
        store(out, i, smaller(centre + sqrt(total), highest) * sign)


@inline
def _minmod(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """Return the value nearest zero if all have the same sign, or else zero."""
    return larger(smaller(smaller(a, b), c), smaller(larger(larger(a, b), c), 0.0))


@kernel
def _correct_flux(
    predicted: np.ndarray,
    u: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    speeds: tuple[float, ...],
    sign: float,
) -> None:
    """Undo the upwind step's blur (Breuß and Weickert 2006). ``u`` goes from before the step to after."""
    for i in range(span[0], span[1], WIDTH):
        centre = highest = load(predicted, i) * sign
        uncorrected = cubes = corrected = filled(centre, 0.0)
        for axis in range(len(strides)):
            rise = abs(central_difference(predicted, i, strides[axis])) * (speeds[axis] / 2)
            uncorrected = fma(rise, rise, uncorrected)
        uncorrected = sqrt(uncorrected)
        for axis in range(len(strides)):
            normal = abs(central_difference(predicted, i, strides[axis])) * (speeds[axis] / 2) / uncorrected
            cubes = fma(normal * normal, normal * (1 / speeds[axis]), cubes)
        # The time step itself undoes some smearing, most along diagonals. Undoing that again makes terraces.
        fraction = larger(1.0 - _TIME_STEP_CORRECTION / cubes, 0.0)
        for axis in range(len(strides)):
            s, half = strides[axis], fraction * (speeds[axis] / 2)
            below, above = load(predicted, i - s) * sign, load(predicted, i + s) * sign
            behind, ahead = or_zero(centre - below), or_zero(above - centre)
            far_behind = or_zero(below - load(predicted, i - 2 * s) * sign)
            far_ahead = or_zero(load(predicted, i + 2 * s) * sign - above)
            rise = abs(behind + ahead) * (speeds[axis] / 2)
            rise += _minmod(behind, ahead * half, far_ahead) - _minmod(far_behind, behind * half, ahead)
            corrected = fma(rise, rise, corrected)
            highest = larger(above, larger(below, highest))
        value = centre + (uncorrected - sqrt(corrected))
        store(u, i, smaller(larger(value, load(u, i) * sign), highest) * sign)
