"""See what a filter does: the parameters it chooses, its run in frames, and a sweep of one parameter."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_pde.declaring.definition import Filter, definition_of, mask_doubts, reviewed, subject_among
from napari_pde.engine.job import Job
from napari_pde.engine.lazy import result_of
from napari_pde.engine.memory import require_memory
from napari_pde.engine.progress import Progress, part_of
from napari_pde.engine.subject import Array, Subject, is_lazy
from napari_pde.notices import warn

MAX_FRAMES = 1000


def choose_parameters(
    function: Callable[..., Array], image: ArrayLike, /, **parameters: Any
) -> dict[str, Any]:
    """The parameters that a filter would use on an image, automatic ones filled in, without running it.

    Passed back to the filter, with the same common keywords, they give the same bits; on another image they
    give the same treatment.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(0, 5, (64, 64))
    >>> chosen = pde.choose_parameters(pde.perona_malik, image)
    >>> np.array_equal(pde.perona_malik(image, **chosen), pde.perona_malik(image))
    True
    """
    return definition_of(function).plan(image, **parameters).parameters


def evolution(
    function: Callable[..., Array],
    image: ArrayLike,
    /,
    *,
    frames: int = 11,
    progress: Progress | None = None,
    **parameters: Any,
) -> Array:
    """A filter's run along a new first axis, from the input to the result, evenly spread in diffusion time.

    A run of few steps gives fewer than `frames`, and warns: one for each step, after the input. A chunked
    image gives a lazy stack. One in memory gives a NumPy stack, or a MemoryError that names its size.

    Examples
    --------
    >>> pde.evolution(pde.heat, np.eye(8), sigma=2, frames=5).shape
    (5, 8, 8)
    """
    job = definition_of(function).plan(image, **parameters)
    jobs = evolution_jobs(job, frames)
    warn(*jobs[0].doubts[len(job.doubts) :])
    stack = stacked(jobs, progress)
    warn(*reviewed(job, stack[-1]))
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
    """A filter's result for each value of one parameter, along a new first axis. Lazy or not as `evolution`.

    Examples
    --------
    >>> pde.sweep(pde.perona_malik, np.eye(8), "kappa", [0.1, 0.3, 1], iterations=3).shape
    (3, 8, 8)
    """
    jobs = sweep_jobs(
        definition_of(function), subject_among(image, parameters), parameter, values, parameters
    )
    warn(*(doubt for job in jobs for doubt in job.doubts), *mask_doubts(jobs[0].subject))
    stack = stacked(jobs, progress)
    for index, job in enumerate(jobs):
        for message in reviewed(job, stack[index]):
            warn(f"at {parameter} {job.parameters[parameter]:g}, {message}")
    return stack


def evolution_jobs(job: Job, frames: int) -> list[Job]:
    if not isinstance(frames, Integral) or not 2 <= frames <= MAX_FRAMES:
        raise ValueError(f"frames is {frames!r}; give a whole number from 2 to {MAX_FRAMES}")
    schemes = job.scheme.frames(frames)
    fewer = f"the evolution has {len(schemes)} frames, not {frames}: the run has no more steps"
    doubts = (*job.doubts, fewer) if len(schemes) < frames else job.doubts
    return [replace(job, scheme=scheme, doubts=doubts) for scheme in schemes]


def sweep_jobs(
    definition: Filter, subject: Subject, parameter: str, values: Iterable[Any], others: dict[str, Any]
) -> list[Job]:
    names = [each.name for each in definition.parameters]
    if parameter not in names:
        raise ValueError(f"cannot sweep {parameter!r}; {definition.name} has {', '.join(names)}")
    listed = list(values) if np.iterable(values) and not isinstance(values, str) else []
    if not 1 <= len(listed) <= MAX_FRAMES:
        raise ValueError(f"give a list of 1 to {MAX_FRAMES} values of {parameter} to sweep")
    return [definition.settle(subject, others | {parameter: value}) for value in listed]


def stacked(jobs: list[Job], progress: Progress | None = None) -> Array:
    """The jobs' results along a new first axis. Each carries on from the one before, where it can."""
    first = jobs[0]
    if is_lazy(first.subject.image):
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
