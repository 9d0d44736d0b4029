"""Diffuse along edges and fibres and not across them: ∂u = div(D ∇u), with D from the structure tensor."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from napari_pde.engine.grid import stiffness
from napari_pde.engine.image import CheckedImage
from napari_pde.engine.job import Job
from napari_pde.engine.lattice import Lattice, Span
from napari_pde.engine.progress import Progress
from napari_pde.engine.scheme import Scheme, check_step_count
from napari_pde.filters.tensor import kernels
from napari_pde.filters.tensor.variable_stencil import VariableStencil
from napari_pde.numerics.gaussian import blur_buffers, blur_reach, gaussian_blur
from napari_pde.numerics.selling import SellingDecomposition, components, unit_vectors
from napari_pde.registry.filter import in_voxels, register, run_filter
from napari_pde.registry.parameters import CHANNEL_FACTORS, SHARED_EDGES, About
from napari_pde.registry.thresholds import Factors, threshold_job
from napari_pde.registry.types import ArrayT, Axes, Mask, Spacing

_MIN_DIFFUSIVITY = {2: 0.01, 3: 0.04}  # by dimension; less would need longer offsets, and so deeper ghosts
_COUPLED_RATIO = 3.0
_STEPS_PER_TENSOR = 3

_EDGE = {"kappa": 0.4, "sigma": 1.5, "presmooth": 0.7}  # defaults, in noise levels and finest voxels
_COHERENCE = {"kappa": 0.3, "sigma": 3.0, "presmooth": 0.7, "integration": 3.0}

_PRESMOOTH = About(
    "length",
    "Presmoothing",
    "Look for structure in a copy blurred this much, so that noise is not taken for it.",
    expert=True,
    typical=0.7,
)
_UPDATES = About(
    "count",
    "Updates",
    "How often the directions are measured anew on the way. Fewer is quicker.",
    expert=True,
    typical=4,
)


def edge_enhancing(
    image: ArrayT,
    kappa: float | None = None,
    *,
    sigma: float | None = None,
    presmooth: float | None = None,
    iterations: int | None = None,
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
    """Smooth flat regions, and smooth edges along their length.

    D is 1 along an edge. Across it, D is Weickert's diffusivity of the smoothed gradient. The mean is kept,
    and no value leaves the input's range.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    kappa : float, optional
        The smoothed gradient, in grey levels across the finest spacing, at which an edge begins. Default:
        follows the noise.
    sigma : float, optional
        The blur reached where D = 1, in the unit of `spacing`. Default: 1.5 finest voxels.
    presmooth : float, optional
        The blur before the gradient is taken. Default: 0.7 finest voxels.
    iterations : int, optional
        How many times D is measured. Default: once for every three explicit steps.
    shared_edges : bool
        Take one D for all channels.
    channel_factors : sequence of float, optional
        What `kappa` is multiplied by in each channel. Default: they follow the noise if `kappa` does.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Weickert J (1996). Theoretical foundations of anisotropic diffusion in image processing. Computing Suppl
    11, 221–236.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(64, 64))
    >>> bool(pde.edge_enhancing(noise).std() < 0.3)
    True
    """
    return run_filter(edge_enhancing, locals())


@register(
    edge_enhancing,
    "Edge-enhancing diffusion",
    kappa=About(
        "grey",
        "Edge threshold",
        "Slopes steeper than this (kappa) are edges, smoothed along their length only.",
        typical=_EDGE["kappa"],
    ),
    sigma=About(
        "length", "Blur width", "How far to blur in flat regions and along edges.", typical=_EDGE["sigma"]
    ),
    presmooth=_PRESMOOTH,
    iterations=_UPDATES,
    shared_edges=SHARED_EDGES,
    channel_factors=CHANNEL_FACTORS,
)
def _plan_edge_enhancing(
    image: CheckedImage,
    kappa: float | None,
    sigma: float | None,
    presmooth: float | None,
    iterations: int | None,
    shared_edges: bool,
    channel_factors: Factors,
) -> Job:
    given = {"kappa": kappa, "sigma": sigma, "presmooth": presmooth}
    return _plan(EdgeEnhancing, image, given, _EDGE, iterations, shared_edges, channel_factors)


def coherence_enhancing(
    image: ArrayT,
    *,
    sigma: float | None = None,
    integration: float | None = None,
    kappa: float | None = None,
    presmooth: float | None = None,
    iterations: int | None = None,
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
    """Smooth along fibres and ridges, and close gaps in them.

    D points where the structure tensor is least: along a fibre, or within a sheet. The mean is kept, and no
    value leaves the input's range.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    sigma : float, optional
        The blur reached along a fibre, in the unit of `spacing`. Default: 3 finest voxels.
    integration : float, optional
        The blur of the structure tensor. Default: 3 finest voxels.
    kappa : float, optional
        Gradients well below this, in grey levels across the finest spacing, have no direction. Default:
        follows the noise.
    presmooth : float, optional
        The blur before the gradient is taken. Default: 0.7 finest voxels.
    iterations : int, optional
        How many times D is measured. Default: once for every three explicit steps.
    shared_edges : bool
        Take one D for all channels.
    channel_factors : sequence of float, optional
        What `kappa` is multiplied by in each channel. Default: they follow the noise if `kappa` does.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Weickert J (1999). Coherence-enhancing diffusion filtering. Int J Comput Vis 31, 111–127.

    Examples
    --------
    >>> line = np.zeros((21, 41))
    >>> line[10], line[10, 19:22] = 1, 0
    >>> bool(pde.coherence_enhancing(line, kappa=0.001)[10, 20] > 0.4)
    True
    """
    return run_filter(coherence_enhancing, locals())


@register(
    coherence_enhancing,
    "Coherence-enhancing diffusion",
    sigma=About(
        "length",
        "Blur length",
        "How far to blur along fibres; longer closes wider gaps.",
        typical=_COHERENCE["sigma"],
    ),
    integration=About(
        "length",
        "Neighbourhood",
        "How far fibres are taken to run straight. Make it as large as the gaps to close.",
        typical=_COHERENCE["integration"],
    ),
    kappa=About(
        "grey",
        "Faintest fibre",
        "Contrast below this (kappa) is smoothed evenly, so that noise grows no fibres.",
        typical=_COHERENCE["kappa"],
    ),
    presmooth=_PRESMOOTH,
    iterations=_UPDATES,
    shared_edges=SHARED_EDGES,
    channel_factors=CHANNEL_FACTORS,
)
def _plan_coherence_enhancing(
    image: CheckedImage,
    sigma: float | None,
    integration: float | None,
    kappa: float | None,
    presmooth: float | None,
    iterations: int | None,
    shared_edges: bool,
    channel_factors: Factors,
) -> Job:
    given = {"kappa": kappa, "sigma": sigma, "presmooth": presmooth, "integration": integration}
    return _plan(CoherenceEnhancing, image, given, _COHERENCE, iterations, shared_edges, channel_factors)


def _plan(
    kind: type["TensorDiffusion"],
    image: CheckedImage,
    given: dict[str, Any],
    defaults: dict[str, float],
    updates: int | None,
    shared_edges: bool,
    factors: Factors,
) -> Job:
    grid = image.grid
    lengths = {
        name: defaults[name] * grid.finest if given[name] is None else given[name]
        for name in given.keys() - {"kappa"}
    }
    voxels = {name: in_voxels(length, grid, name) for name, length in lengths.items()}
    time = voxels["sigma"] ** 2 / 2
    explicit_steps = math.ceil(time / kind.longest_step(grid.relative_spacing))
    updates = math.ceil(explicit_steps / _STEPS_PER_TENSOR) if updates is None else updates
    substeps = math.ceil(explicit_steps / max(updates, 1))
    check_step_count(updates * substeps)

    def scheme_for(kappa: float) -> Scheme:
        return kind(
            steps=updates if time else 0,
            spacing=grid.relative_spacing,
            joins_channels=shared_edges and grid.channel_axis is not None,
            substeps=substeps,
            dt=time / max(updates * substeps, 1),
            kappa=kappa,
            presmooth=voxels["presmooth"],
            integration=voxels.get("integration", 0.0),
        )

    # The number of updates is left open, so that it follows sigma when these parameters are reused.
    return threshold_job(
        image, scheme_for, "kappa", given["kappa"], defaults["kappa"], factors, shared_edges, **lengths
    )


@dataclass(frozen=True, kw_only=True)
class TensorDiffusion(Scheme):
    """Computes the diffusion tensor D in each step, and takes ``substeps`` explicit steps with it."""

    substeps: int
    dt: float
    kappa: float
    presmooth: float
    integration: float

    @staticmethod
    @abstractmethod
    def longest_step(spacing: tuple[float, ...]) -> float: ...

    @staticmethod
    @abstractmethod
    def to_diffusion(tensors: np.ndarray, span: Span, minimum: float) -> None:
        """Replace structure tensors, in units of kappa², by D."""

    @property
    def margin(self) -> tuple[int, ...]:
        return _selling(self.spacing).longest

    @property
    def step_reach(self) -> tuple[int, ...]:
        blurs = zip(
            blur_reach(self.presmooth, self.spacing), blur_reach(self.integration, self.spacing), strict=True
        )
        # An offset for each substep and one for the limiter, and then what a voxel's stencil depends on.
        return tuple(
            (self.substeps + 1) * offset + max(sum(blur) + 1, offset)
            for offset, blur in zip(self.margin, blurs, strict=True)
        )

    @property
    def working_arrays(self) -> int:
        return 3 + math.ceil(1.5 * len(components(self.ndim)))  # weights, and their codes of half the size

    @property
    def step_cost(self) -> float:
        return 10.0 * len(components(self.ndim)) * (self.substeps + 2)

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        rows, blurred = lattice.new(len(components(self.ndim)) + 1), lattice.new(len(u))
        # Once D is measured, the blurred copy and the last row are free.
        stencil = VariableStencil(lattice, _selling(self.spacing), blurred[0], rows[-1])
        slabs = blur_buffers(lattice, u.dtype, blur_reach(self.integration, self.spacing))
        for left in reversed(range(len(steps))):
            later = list(zip(self.reach(left), self.margin, strict=True))
            ghosts = [
                tuple(needed + offsets * offset for needed, offset in later)
                for offsets in range(self.substeps + 1, 0, -1)
            ]
            stencil.diffuse(
                u, self._diffusion_tensors(lattice, u, blurred, rows, slabs, ghosts[0][0]), self.dt, ghosts
            )
        return u

    def _diffusion_tensors(
        self,
        lattice: Lattice,
        u: np.ndarray,
        blurred: np.ndarray,
        rows: np.ndarray,
        slabs: np.ndarray,
        ghosts: int,
    ) -> np.ndarray:
        """Compute D in all but the last of ``rows``. Each component is blurred into the row before it."""
        wider = ghosts + blur_reach(self.integration, self.spacing)[0]
        presmoothed = gaussian_blur(lattice, u, blurred, slabs, self.presmooth, self.spacing, wider + 1)
        gains = tuple(1 / (2 * h * self.kappa * math.sqrt(len(u))) for h in self.spacing)
        tensors = rows[:-1]
        products = rows[1:] if self.integration else tensors
        kernels.structure_tensors(presmoothed, products, lattice.span(wider), lattice.strides, gains)
        gaussian_blur(lattice, products, tensors, slabs, self.integration, self.spacing, ghosts)
        self.to_diffusion(tensors, lattice.span(ghosts), _MIN_DIFFUSIVITY[self.ndim])
        return tensors


class EdgeEnhancing(TensorDiffusion):
    @staticmethod
    def longest_step(spacing: tuple[float, ...]) -> float:
        return 0.4 / stiffness(spacing)

    to_diffusion = staticmethod(kernels.along_edges)


class CoherenceEnhancing(TensorDiffusion):
    @staticmethod
    def longest_step(spacing: tuple[float, ...]) -> float:
        return 0.36  # the trace of D is about 1

    to_diffusion = staticmethod(kernels.along_fibres)


def _extreme_tensors(ndim: int) -> np.ndarray:
    """Return the most anisotropic tensors that can occur: those of fibres and sheets in all directions."""
    minimum, v = _MIN_DIFFUSIVITY[ndim], unit_vectors(ndim)
    along = np.array([v[a] * v[b] for a, b in components(ndim)])
    identity = np.array([[a == b] for a, b in components(ndim)], float)
    return minimum * identity + (1 - minimum) * np.hstack([along, identity - along])


@lru_cache(maxsize=64)
def _selling(spacing: tuple[float, ...]) -> SellingDecomposition:
    return SellingDecomposition.fitted(spacing, _COUPLED_RATIO, _extreme_tensors(len(spacing)))
