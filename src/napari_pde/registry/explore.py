"""See what a filter does: the parameters it chooses, its run in frames, and a sweep of one parameter."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_pde.engine.image import Array, is_lazy
from napari_pde.engine.job import Job
from napari_pde.engine.lazy import result_of
from napari_pde.engine.memory import require_memory
from napari_pde.engine.progress import Progress, part_of
from napari_pde.messages import warn
from napari_pde.registry.filter import Filter, check_image, filter_of, mask_warnings, result_warnings

MAX_FRAMES = 1000


def choose_parameters(
    function: Callable[..., Array], image: ArrayLike, /, **parameters: Any
) -> dict[str, Any]:
    """Return the parameters that a filter would use on an image, automatic ones filled in.

    Passed back to the filter, with the same common keywords, they give the same bits; on another image they
    give the same treatment.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(0, 5, (64, 64))
    >>> chosen = pde.choose_parameters(pde.perona_malik, image)
    >>> np.array_equal(pde.perona_malik(image, **chosen), pde.perona_malik(image))
    True
    """
    return filter_of(function).plan(image, **parameters).parameters


def evolution(
    function: Callable[..., Array],
    image: ArrayLike,
    /,
    *,
    frames: int = 11,
    progress: Progress | None = None,
    **parameters: Any,
) -> Array:
    """Stack a filter's run along a new first axis, evenly spread in diffusion time from input to result.

    A run of few steps gives fewer than `frames`, and warns: one for each step, after the input. A chunked
    image gives a lazy stack. One in memory gives a NumPy stack, or a MemoryError that names its size.

    Examples
    --------
    >>> pde.evolution(pde.heat, np.eye(8), sigma=2, frames=5).shape
    (5, 8, 8)
    """
    job = filter_of(function).plan(image, **parameters)
    jobs = evolution_jobs(job, frames)
    warn(*jobs[0].warnings[len(job.warnings) :])
    stack = stacked(jobs, progress)
    warn(*result_warnings(job, stack[-1]))
    return stack


def sweep(
    function: Callable[..., Array],
    image: ArrayLike,
    parameter: str,
    values: Iterable[Any],
    /,
    *,
    progress: Progress | None = None,
    **parameters: Any,
) -> Array:
    """Stack a filter's results for several values of one parameter along a new first axis.

    The stack is lazy or in memory as that of `evolution` is.

    Examples
    --------
    >>> pde.sweep(pde.perona_malik, np.eye(8), "kappa", [0.1, 0.3, 1], iterations=3).shape
    (3, 8, 8)
    """
    definition, checked = filter_of(function), check_image(image, parameters)
    listed = sweep_values(definition, parameter, values)
    jobs = [definition.resolve(checked, parameters | {parameter: value}) for value in listed]
    warn(*(warning for job in jobs for warning in job.warnings), *mask_warnings(jobs[0].image))
    stack = stacked(jobs, progress)
    for index, job in enumerate(jobs):
        for message in result_warnings(job, stack[index]):
            warn(f"at {parameter} {job.parameters[parameter]:g}, {message}")
    return stack


def evolution_jobs(job: Job, frames: int) -> list[Job]:
    if not isinstance(frames, Integral) or not 2 <= frames <= MAX_FRAMES:
        raise ValueError(f"frames is {frames!r}; give a whole number from 2 to {MAX_FRAMES}")
    schemes = job.scheme.frames(frames)
    fewer = f"the evolution has {len(schemes)} frames, not {frames}: the run has no more steps"
    warnings = (*job.warnings, fewer) if len(schemes) < frames else job.warnings
    return [replace(job, scheme=scheme, warnings=warnings) for scheme in schemes]


def sweep_values(definition: Filter, parameter: str, values: Iterable[Any]) -> list[Any]:
    """Check the parameter and the values of a sweep, and list the values."""
    names = [each.name for each in definition.parameters]
    if parameter not in names:
        raise ValueError(f"cannot sweep {parameter!r}; {definition.name} has {', '.join(names)}")
    listed = list(values) if np.iterable(values) and not isinstance(values, str) else []
    if not 1 <= len(listed) <= MAX_FRAMES:
        raise ValueError(f"give a list of 1 to {MAX_FRAMES} values of {parameter} to sweep")
    return listed


def stacked(jobs: list[Job], progress: Progress | None = None) -> Array:
    """Stack the jobs' results along a new first axis. Each carries on from the one before, where it can."""
    first = jobs[0]
    if is_lazy(first.image.data):
        import dask.array as da

        return da.stack([result_of(job) for job in jobs])
    require_memory(
        (len(jobs) + 2) * first.nbytes,
        f"a stack of {len(jobs)} frames",
        "ask for fewer, or pass dask.array.from_array(image) for a lazy stack",
    )
    stack = np.empty((len(jobs), *first.grid.shape), first.dtype)
    for index, job in enumerate(jobs):
        report = part_of(progress, index, len(jobs))
        earlier = jobs[index - 1]
        if index and job.field is earlier.field and job.scheme.continues(earlier.scheme):
            steps = range(earlier.scheme.steps, job.scheme.steps)
            stack[index] = job.compute(progress=report, steps=steps, state=stack[index - 1])
        else:
            stack[index] = job.compute(progress=report)
    return stack
