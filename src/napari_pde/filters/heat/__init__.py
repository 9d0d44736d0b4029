"""Apply linear diffusion: explicit steps, or the exact solution of the same discrete system."""

from typing import Annotated

from napari_pde.declaring.definition import Plan, in_voxels, public_filter
from napari_pde.declaring.parameters import About, TimeStep
from napari_pde.engine.subject import Subject
from napari_pde.filters.heat.exact import ExactHeat
from napari_pde.numerics.flux import time_step
from napari_pde.numerics.plain_diffusion import PlainDiffusion

_TAILS = {"float32": 1e-6, "float64": 1e-14}  # of the Gaussian's weight, left out


@public_filter("Heat (Gaussian blur)")
def heat(
    subject: Subject,
    sigma: Annotated[
        float | None, About("length", "Blur width", "Details smaller than this fade away.", typical=1.5)
    ] = None,
    *,
    iterations: Annotated[
        int | None,
        About(
            "count", "Steps", "Take this many small steps in place of a blur width.", expert=True, typical=10
        ),
    ] = None,
    dt: TimeStep = None,
) -> Plan:
    """Blur evenly in all directions.

    Solves ∂u = Δu. Time t gives a Gaussian of σ = √(2t).

    Parameters
    ----------
    sigma : float, optional
        Width of the blur in the unit of `spacing`, reached exactly and in one go.
    iterations : int, optional
        In place of `sigma`: explicit steps of the 5-point or 7-point Laplacian.
    dt : float, optional
        Their length, measured on the finest spacing. Default: 0.8 of the stable limit.

    Examples
    --------
    >>> pde.heat(np.eye(9), sigma=2).sum().round(4)
    np.float64(9.0)
    """
    spacing = subject.grid.relative_spacing
    if sigma is None and iterations is not None:
        dt = time_step(dt, spacing)
        return Plan(PlainDiffusion(steps=iterations, spacing=spacing, dt=dt), {"dt": dt})
    if sigma is None or iterations is not None or dt is not None:
        raise ValueError("give either sigma, or iterations with an optional dt, but not both")
    variance = in_voxels(sigma, subject.grid, "sigma") ** 2
    tail, masked = _TAILS[subject.dtype.name], subject.mask is not None
    steps = int(variance > 0)
    return Plan(ExactHeat(steps=steps, spacing=spacing, variance=variance, tail=tail, is_masked=masked))
