"""Apply linear diffusion: explicit steps, or the exact solution of the same discrete system."""

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.job import Job
from napari_pde.engine.progress import Progress
from napari_pde.filters.heat.exact import ExactHeat
from napari_pde.numerics.flux import time_step
from napari_pde.numerics.plain_diffusion import PlainDiffusion
from napari_pde.registry.filter import in_voxels, register, run_filter
from napari_pde.registry.parameters import TIME_STEP, About
from napari_pde.registry.types import ArrayT, Axes, Mask, Spacing

_TAILS = {"float32": 1e-6, "float64": 1e-14}  # of the Gaussian's weight, left out


def heat(
    image: ArrayT,
    sigma: float | None = None,
    *,
    iterations: int | None = None,
    dt: float | None = None,
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Blur evenly in all directions.

    Solves ∂u = Δu. Time t gives a Gaussian of σ = √(2t).

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    sigma : float, optional
        Width of the blur in the unit of `spacing`, reached exactly and in one go.
    iterations : int, optional
        In place of `sigma`: explicit steps of the 5-point or 7-point Laplacian.
    dt : float, optional
        Their length, measured on the finest spacing. Default: 0.8 of the stable limit.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Lindeberg T (1990). Scale-space for discrete signals. IEEE Trans Pattern Anal Mach Intell 12, 234–254.

    Examples
    --------
    >>> pde.heat(np.eye(9), sigma=2).sum().round(4)
    np.float64(9.0)
    """
    return run_filter(heat, locals())


@register(
    heat,
    "Heat (Gaussian blur)",
    sigma=About("length", "Blur width", "Details smaller than this fade away.", typical=1.5),
    iterations=About(
        "count", "Steps", "Take this many small steps in place of a blur width.", expert=True, typical=10
    ),
    dt=TIME_STEP,
)
def _plan_heat(image: CheckedImage, sigma: float | None, iterations: int | None, dt: float | None) -> Job:
    spacing = image.grid.relative_spacing
    if sigma is None and iterations is not None:
        dt = time_step(dt, spacing)
        return Job(image, PlainDiffusion(steps=iterations, spacing=spacing, dt=dt), {"dt": dt})
    if sigma is None or iterations is not None or dt is not None:
        raise ValueError("give either sigma, or iterations with an optional dt, but not both")
    variance = in_voxels(sigma, image.grid, "sigma") ** 2
    tail, masked = _TAILS[image.dtype.name], image.mask is not None
    steps = int(variance > 0)
    return Job(image, ExactHeat(steps=steps, spacing=spacing, variance=variance, tail=tail, is_masked=masked))
