"""Blur along a direction, or along a field of directions."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_pde.engine.grid import Grid
from napari_pde.engine.image import Array, CheckedImage, as_array, reshapable, with_unit_axes
from napari_pde.engine.job import Job
from napari_pde.engine.lanes import WIDTH
from napari_pde.engine.lattice import Lattice
from napari_pde.engine.progress import Progress
from napari_pde.engine.scheme import Scheme
from napari_pde.filters.directional import kernels
from napari_pde.numerics.selling import SellingDecomposition, components, paths_between, unit_vectors
from napari_pde.registry.filter import in_voxels, register, run_filter
from napari_pde.registry.parameters import About
from napari_pde.registry.types import ArrayT, Axes, Mask, Spacing

_LONGEST_STEP = 0.4  # both schemes are stable to nearly 1/2, whatever the direction
_ACROSS = 0.02  # the monotone scheme's diffusivity across the direction; less would need longer offsets
_COUPLED_RATIO = 8.0


def directional_blur(
    image: ArrayT,
    direction: ArrayLike,
    sigma: float,
    *,
    scheme: Literal["monotone", "central"] = "monotone",
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Blur along one direction, or along a field of directions.

    Solves ∂u = v·(H u)v, with H the Hessian and v the unit direction, up to t = σ²/2.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    direction : array_like
        A physical direction of any length, in array-axis order: one vector, or a field of shape
        ``(*spatial shape, n)`` in which a zero or NaN vector means no blur.
    sigma : float
        Width of the blur along the direction, in the unit of `spacing`.
    scheme : str
        ``"monotone"`` stays within the input's range, and leaks up to 2 % of the variance to each side.
        ``"central"`` leaks none, and rings at oblique angles.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Fehrenbach J, Mirebeau J-M (2014). Sparse non-negative stencils for anisotropic diffusion. J Math
    Imaging Vis 49, 123–147.

    Examples
    --------
    >>> rows = np.arange(3.0)[:, None] * np.ones(4)
    >>> np.array_equal(pde.directional_blur(rows, (0, 1), sigma=2), rows)
    True
    """
    return run_filter(directional_blur, locals())


@register(
    directional_blur,
    "Directional blur",
    direction=About("direction", "Direction", "The way to blur, such as along fibres or streaks."),
    sigma=About("length", "Blur length", "How far to blur along the direction.", typical=3),
    scheme=About(
        "choice",
        "Scheme",
        "monotone never overshoots; central leaks nothing sideways, but ripples at oblique angles.",
        expert=True,
    ),
)
def _plan_directional_blur(image: CheckedImage, direction: ArrayLike, sigma: float, scheme: str) -> Job:
    vector, field = _checked_direction(direction, image.grid)
    time = in_voxels(sigma, image.grid, "sigma") ** 2 / 2
    steps = math.ceil(time / _LONGEST_STEP)
    kind = Central if scheme == "central" else MonotoneField if field else MonotoneVector
    made = kind(steps=steps, spacing=image.grid.relative_spacing, dt=time / max(steps, 1), vector=vector)
    return Job(
        image, made, {} if field else {"direction": tuple(np.asarray(direction, float).tolist())}, field
    )


def _checked_direction(direction: Any, grid: Grid) -> tuple[tuple[float, ...], tuple[Array, ...]]:
    """Validate a direction, and return a unit vector and a field's components, one of them empty."""
    field_shape = (*grid.spatial_shape, grid.ndim)
    accepted = f"give {grid.ndim} finite numbers, not all zero, or a field of shape {field_shape}"
    try:
        array = as_array(direction, "direction")
    except ValueError:
        raise ValueError(f"direction is not an array of real numbers; {accepted}") from None
    if array.shape == (grid.ndim,):
        vector = np.asarray(array, float)
        length = math.hypot(*vector)
        if not 0 < length < math.inf:
            raise ValueError(f"direction is {tuple(vector.tolist())}; {accepted}")
        return tuple((vector / length).tolist()), ()
    aligned = grid.aligned_shape(tuple(array.shape[:-1])) if array.shape[-1:] == (grid.ndim,) else None
    if aligned is None:
        raise ValueError(f"direction has shape {tuple(array.shape)}; {accepted}")
    array = reshapable(array)
    return (), tuple(with_unit_axes(array[..., axis], aligned) for axis in range(grid.ndim))


@dataclass(frozen=True, kw_only=True)
class _Directional(Scheme):
    dt: float
    vector: tuple[float, ...]  # empty if the direction is a field, which is then in the tile

    def _tensors(self, lattice: Lattice, across: float) -> np.ndarray:
        tensors = lattice.new(len(components(self.ndim)))
        for axis in range(self.ndim):
            if self.vector:
                tensors[axis] = self.vector[axis]
            else:
                lattice.load(lattice.tile.field[axis], tensors[axis : axis + 1])
        kernels.line_tensors(tensors, lattice.span(), across)
        return tensors


class Central(_Directional):
    """Blurs along a vector or a field with central differences, which may overshoot."""

    @property
    def working_arrays(self) -> int:
        return 2 + len(components(self.ndim))

    step_cost = 4.0

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        out, tensors = lattice.new(1), self._tensors(lattice, 0.0)
        rates = tuple(self.dt / (self.spacing[a] * self.spacing[b]) for a, b in components(self.ndim))
        if lattice.has_walls and not self.vector:
            from scipy.ndimage import maximum_filter

            # Where the direction varies along a ragged wall, the mixed terms would be unstable.
            beside_walls = maximum_filter(np.isnan(lattice.voxels(u)[0]), 3)
            lattice.voxels(tensors)[self.ndim :, beside_walls] = 0
        for left in reversed(range(len(steps))):
            kernels.central_step(u[0], out[0], lattice.span(left), lattice.strides, tensors, rates)
            u, out = out, u
        return u


class MonotoneVector(_Directional):
    """Blurs along one vector, with the same non-negative stencil at every voxel."""

    @property
    def step_reach(self) -> tuple[int, ...]:
        return tuple(np.abs(_stencil(self.vector, self.spacing)[1]).max(axis=0).tolist())

    @property
    def margin(self) -> tuple[int, ...]:
        return self.step_reach

    step_cost = 2.0

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        out = lattice.new(1)
        weights, offsets = _stencil(self.vector, self.spacing)
        rates, jumps = (weights * self.dt).astype(u.dtype), offsets @ np.array(lattice.strides)
        paths = paths_between(offsets * lattice.has_walls, lattice.strides)
        shrink = self.step_reach[0]
        for left in reversed(range(len(steps))):
            kernels.vector_step(u[0], out[0], lattice.span(left * shrink), rates, jumps, paths)
            u, out = out, u
        return u


class MonotoneField(_Directional):
    """Blurs along a field of directions, with a non-negative stencil for each voxel."""

    @property
    def step_reach(self) -> tuple[int, ...]:
        return _any_direction(self.spacing).longest

    @property
    def margin(self) -> tuple[int, ...]:
        return self.step_reach

    @property
    def working_arrays(self) -> int:
        return 2 + 2 * len(components(self.ndim))

    @property
    def step_cost(self) -> float:
        return 5.0 * len(components(self.ndim))

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        selling = _any_direction(self.spacing)
        out, weights = lattice.new(1), self._tensors(lattice, _ACROSS)
        span = lattice.span((len(steps) - 1) * selling.longest[0])
        jumps = selling.decompose_to_jumps(lattice, u, weights, lattice.new(len(weights)), span)
        for left in reversed(range(len(steps))):
            kernels.field_step(u[0], out[0], lattice.span(left * selling.longest[0]), weights, jumps, self.dt)
            u, out = out, u
        return u


def _monotone_tensors(vectors: np.ndarray) -> np.ndarray:
    tensors = np.zeros((len(components(len(vectors))), vectors.shape[1]))
    tensors[: len(vectors)] = vectors
    kernels.line_tensors(tensors, (0, vectors.shape[1]), _ACROSS)
    return tensors


@lru_cache(maxsize=64)
def _any_direction(spacing: tuple[float, ...]) -> SellingDecomposition:
    """Return a decomposition whose offsets are long enough for every direction."""
    return SellingDecomposition.fitted(spacing, _COUPLED_RATIO, _monotone_tensors(unit_vectors(len(spacing))))


@lru_cache(maxsize=256)
def _stencil(vector: tuple[float, ...], spacing: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the positive weights, and their offsets, of the blur along one vector."""
    tensors = _monotone_tensors(np.outer(vector, np.ones(WIDTH)))
    weights, offsets = SellingDecomposition.fitted(spacing, _COUPLED_RATIO, tensors).stencils(tensors)
    used = weights[:, 0] > 0
    return weights[used, 0], offsets[used, 0]
