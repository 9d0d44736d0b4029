"""Turns a function that plans a scheme into a public filter."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_pde.declaring.parameters import REMOVED, Parameter, declared_by
from napari_pde.engine.grid import Grid
from napari_pde.engine.job import Job, Review
from napari_pde.engine.lazy import result_of
from napari_pde.engine.progress import Progress
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.subject import Array, Subject, is_lazy
from napari_pde.engine.threads import thread_count
from napari_pde.engine.wrappers import Removed
from napari_pde.notices import warn

MAX_LENGTH_VOXELS = 1000

_COMMON_KEYWORDS = ("spacing", "axes", "channel_axis", "mask", "progress", "threads", "removed")
_IMAGE_DOC = """\
image : array
    Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
"""
_LABELS_DOC = """\
labels : array
    Two or more dimensions of whole numbers, with 0 for background: NumPy, dask or zarr. It is never changed.
"""
_COMMON_DOC = """
spacing : float or sequence of float, optional
    Voxel size: one number, or one for each of `axes`. Default 1.
axes : sequence of int, optional
    The two or three spatial axes; by default the last three that are not `channel_axis`. Other axes are
    filtered independently.
channel_axis : int, optional
    The axis of the channels, which never mix.
mask : array, optional
    Filter only where it is non-zero; the rest is a wall, returned as it came.
progress : callable, optional
    Called with the fraction done. Raising from it cancels.
threads : int, optional
    For an image in memory. Default: ``NAPARI_PDE_THREADS``, or else all cores.
"""
_IMAGE_RESULT_DOC = """\
removed : bool, optional
    Return what the filter takes away: the image less the result.

Returns
-------
array
    float64 for float64, otherwise float32, on the input's grey scale. Lazy for a dask or zarr input.
    NaN and infinities are walls, like the outside of `mask`.

Examples
"""
_LABELS_RESULT_DOC = """\
removed : bool, optional
    Refused: labels cannot be subtracted.

Returns
-------
array
    Of the input's dtype, with every label's number kept. Lazy for a dask or zarr input.

Examples
"""


@dataclass(frozen=True)
class Plan:
    scheme: Scheme
    chosen: dict[str, Any] = field(default_factory=dict)  # values for the parameters that were left open
    direction_field: tuple[Array, ...] = ()
    doubts: tuple[str, ...] = ()
    review: Review | None = None


@dataclass(frozen=True)
class Filter:
    name: str
    title: str
    summary: str
    parameters: tuple[Parameter, ...]
    planner: Callable[..., Plan]
    function: Callable[..., Any]  # the public one
    on_labels: bool = False  # whether it takes and gives a segmentation

    @property
    def controlled(self) -> tuple[Parameter, ...]:
        """The parameters that a user sets."""
        return tuple(each for each in self.parameters if not each.measured)

    @property
    def input_name(self) -> str:
        return "labels" if self.on_labels else "image"

    def takes(self, name: str) -> bool:
        return any(each.name == name for each in self.parameters)

    def plan(self, *arguments: Any, **keywords: Any) -> Job:
        """Check a call of the public function, settle its automatic parameters, and warn of any doubt."""
        given = self._bound(*arguments, **keywords)
        job = self._settle(subject_among(given.pop(self.input_name), given), given)
        warn(*job.doubts, *mask_doubts(job.subject))
        return job

    def settle(self, subject: Subject, keywords: dict[str, Any]) -> Job:
        """In silence. The keywords are the filter's own, ``progress``, ``threads`` and ``removed``."""
        return self._settle(subject, self._bound(None, **keywords))

    def _settle(self, subject: Subject, given: dict[str, Any]) -> Job:
        own = {parameter.name: parameter.checked(given[parameter.name]) for parameter in self.parameters}
        threads, progress = thread_count(given["threads"]), given["progress"]
        check_progress(progress)
        removed = REMOVED.checked(given["removed"])
        if removed and self.on_labels:
            raise ValueError(
                f"{self.name} cannot give what was removed, as labels cannot be subtracted; "
                "compare the result with the input"
            )
        plan = self.planner(replace(subject, threads=threads, progress=progress), **own)
        settled = own | plan.chosen
        for parameter in self.parameters:
            if parameter.measured and settled[parameter.name] is None:
                del settled[parameter.name]
        scheme = plan.scheme
        if removed:
            scheme, settled["removed"] = Removed.by(scheme), True
        return Job(
            subject, scheme, settled, plan.direction_field, threads, doubts=plan.doubts, review=plan.review
        )

    def _bound(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        try:
            call = inspect.signature(self.function).bind(*arguments, **keywords)
        except TypeError as error:
            names = ", ".join([*(parameter.name for parameter in self.parameters), *_COMMON_KEYWORDS])
            raise TypeError(f"{self.name}: {error}; it takes {self.input_name}, {names}") from None
        call.apply_defaults()
        return call.arguments


def check_progress(progress: Any) -> None:
    if progress is not None and not callable(progress):
        raise ValueError(f"progress is {progress!r}; give a function that takes the fraction done")


def subject_among(image: ArrayLike, keywords: dict[str, Any]) -> Subject:
    """Takes the keywords that describe the image out of the others."""
    return Subject.of(
        image, *(keywords.pop(name, None) for name in ("spacing", "axes", "channel_axis", "mask"))
    )


def public_filter(
    title: str, *, on_labels: bool = False
) -> Callable[[Callable[..., Plan]], Callable[..., Any]]:
    """The planner takes the checked image and its own parameters; callers get the common keywords too."""

    def decorate(planner: Callable[..., Plan]) -> Callable[..., Any]:
        @functools.wraps(planner, assigned=("__module__", "__name__", "__qualname__"))
        def function(*arguments: Any, progress: Progress | None = None, **keywords: Any) -> Array:
            job = definition.plan(*arguments, progress=progress, **keywords)
            result = result_of(job, progress)
            warn(*reviewed(job, result))
            return result

        doc = inspect.getdoc(planner) or ""
        definition = Filter(
            planner.__name__,
            title,
            doc.partition("\n")[0],
            declared_by(planner),
            planner,
            function,
            on_labels,
        )
        first, last = (_LABELS_DOC, _LABELS_RESULT_DOC) if on_labels else (_IMAGE_DOC, _IMAGE_RESULT_DOC)
        function.__doc__ = doc.replace("----------\n", "----------\n" + first, 1).replace(
            "\n\nExamples\n", _COMMON_DOC + last
        )
        vars(function).update(__signature__=_public_signature(definition), definition=definition)
        return function

    return decorate


def mask_doubts(subject: Subject) -> tuple[str, ...]:
    """A lazy mask is not read for this."""
    is_empty = isinstance(subject.mask, np.ndarray) and not subject.mask.any()
    return ("the mask covers none of the image, so nothing is filtered",) * is_empty


def reviewed(job: Job, result: Array) -> tuple[str, ...]:
    """The job's review of a result in memory. A lazy one would have to be computed for it, and has none."""
    return job.review(result) if job.review and not is_lazy(result) else ()


def definition_of(function: Any) -> Filter:
    definition = getattr(function, "definition", None)
    if not isinstance(definition, Filter):
        raise ValueError(f"{function!r} is not one of our filters; give one such as napari_pde.perona_malik")
    return definition


def in_voxels(length: float, grid: Grid, name: str) -> float:
    """A length in units of the finest spacing."""
    voxels = float(f"{length / grid.finest:.13g}")  # rounded like the relative spacing
    if voxels > MAX_LENGTH_VOXELS:
        raise ValueError(
            f"{name} is {length:g}, which is {voxels:,.0f} voxels, and the limit is {MAX_LENGTH_VOXELS}; "
            "give it in the unit of spacing"
        )
    return voxels


def _public_signature(definition: Filter) -> inspect.Signature:
    first, *own = inspect.signature(definition.planner).parameters.values()
    return inspect.Signature(
        [
            first.replace(name=definition.input_name, annotation=first.empty),
            *(
                each.replace(annotation=known.annotation)
                for each, known in zip(own, definition.parameters, strict=True)
            ),
            *(inspect.Parameter(name, first.KEYWORD_ONLY, default=None) for name in _COMMON_KEYWORDS),
        ]
    )
