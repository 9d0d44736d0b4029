"""Register a public function as a filter, and run calls of it."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from napari_pde.engine.axis_checks import default_axes_warnings
from napari_pde.engine.grid import Grid
from napari_pde.engine.image import Array, CheckedImage, is_lazy
from napari_pde.engine.job import Job
from napari_pde.engine.lazy import result_of
from napari_pde.engine.precision import with_checked_range
from napari_pde.engine.threads import thread_count
from napari_pde.engine.wrappers import Removed
from napari_pde.messages import warn
from napari_pde.registry.docs import fill_in_docstring
from napari_pde.registry.parameters import REMOVED, About, Parameter, reoriented

Planner = TypeVar("Planner", bound=Callable[..., Job])

MAX_LENGTH_VOXELS = 1000
IMAGE_KEYWORDS = ("spacing", "axes", "channel_axis", "mask")
COMMON_KEYWORDS = (*IMAGE_KEYWORDS, "progress", "threads", "removed")

_REGISTERED: dict[Callable[..., Any], "Filter"] = {}


@dataclass(frozen=True)
class Filter:
    """A public function, with what widgets, flags and records need to know of it."""

    function: Callable[..., Any]
    title: str
    parameters: tuple[Parameter, ...]  # its own, without the common keywords
    planner: Callable[..., Job]  # takes the checked image and those parameters
    on_labels: bool  # whether it takes and returns a segmentation

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def summary(self) -> str:
        return (self.function.__doc__ or "").partition("\n")[0]

    @property
    def controlled(self) -> tuple[Parameter, ...]:
        """The parameters that a user sets."""
        return tuple(each for each in self.parameters if not each.measured)

    @property
    def with_flags(self) -> tuple[Parameter, ...]:
        """The parameters that the command has a flag for. A noise profile is too long to type."""
        own = tuple(each for each in self.parameters if each.about.kind != "profile")
        return own if self.on_labels else (*own, REMOVED)

    @cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def takes(self, name: str) -> bool:
        return any(each.name == name for each in self.parameters)

    def plan(self, *arguments: Any, **keywords: Any) -> Job:
        """Resolve a call of the public function into a job without running it, and issue its warnings."""
        given = self._bind(*arguments, **keywords)
        image = given.pop("labels" if self.on_labels else "image")
        job = self.resolve(check_image(image, given), given)
        warn(*job.warnings, *mask_warnings(job.image))
        return job

    def resolve(self, image: CheckedImage, keywords: Mapping[str, Any]) -> Job:
        """Check the parameters, choose the automatic ones, and return the job with its warnings unissued.

        The keywords are the filter's own, ``progress``, ``threads`` and ``removed``.
        """
        given = self._bind(None, **keywords)
        own = {parameter.name: parameter.checked(given[parameter.name]) for parameter in self.parameters}
        threads, progress = thread_count(given["threads"]), given["progress"]
        check_progress(progress)
        removed = REMOVED.checked(given["removed"])
        if removed and self.on_labels:
            raise ValueError(
                f"{self.name} cannot give what was removed, as labels cannot be subtracted; "
                "compare the result with the input"
            )
        # A planner sees the image in the orientation in which it is filtered, and its caller as it came.
        orientation = image.grid.orientation
        image = image if "time_axis" in given else image.frame_by_frame
        upright = replace(image.reoriented, threads=threads, progress=progress)
        job = self.planner(upright, **reoriented(self.parameters, own, image.grid, orientation))
        job = with_checked_range(job)
        chosen = own | reoriented(self.parameters, job.parameters, upright.grid, orientation.inverse)
        for parameter in self.parameters:
            if parameter.measured and chosen[parameter.name] is None:
                del chosen[parameter.name]
        if removed:
            job, chosen["removed"] = replace(job, scheme=Removed.by(job.scheme)), True
        field = tuple(map(orientation.inverse.apply, job.field))
        image = image.frame_by_frame if job.grid.time_axis is None else image
        return replace(job, image=image, parameters=chosen, field=field, threads=threads)

    def _bind(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        try:
            call = self.signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(
                f"{self.name}: {error}; it takes {', '.join(self.signature.parameters)}"
            ) from None
        call.apply_defaults()
        return call.arguments


def register(function: Callable[..., Any], title: str, /, **about: About) -> Callable[[Planner], Planner]:
    """Register `function` as a filter, with the decorated function as its planner.

    The planner takes the checked image and the filter's own parameters, and returns a job. `about` describes
    each of those parameters, for its check, its control and its flag. A function whose first parameter is
    named ``labels`` is a filter of segmentations.
    """

    def decorate(planner: Planner) -> Planner:
        image, *declared = inspect.signature(function).parameters.values()
        expected = [*about, *COMMON_KEYWORDS]
        if {each.name for each in declared} - {"time_axis"} != set(expected):
            raise TypeError(
                f"{function.__name__} must take the image, then {', '.join(expected)}, and no more"
            )
        own = (each for each in declared if each.name in about)
        parameters = tuple(
            Parameter(each.name, about[each.name], each.annotation, each.default) for each in own
        )
        on_labels = image.name == "labels"
        _REGISTERED[function] = Filter(function, title, parameters, planner, on_labels)
        fill_in_docstring(function, on_labels)
        return planner

    return decorate


def run_filter(function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Run a registered function on its `arguments`, which are its ``locals()``."""
    job = filter_of(function).plan(**arguments)
    result = result_of(job, arguments["progress"])
    warn(*result_warnings(job, result))
    return result


def filter_of(function: Any) -> Filter:
    """Look up a public function's filter, also through wrappers made with ``functools.wraps``."""
    found = _REGISTERED.get(inspect.unwrap(function)) if inspect.isfunction(function) else None
    if found is None:
        raise ValueError(f"{function!r} is not one of our filters; give one such as napari_pde.perona_malik")
    return found


def check_progress(progress: Any) -> None:
    if progress is not None and not callable(progress):
        raise ValueError(f"progress is {progress!r}; give a function that takes the fraction done")


def check_image(data: Any, keywords: dict[str, Any]) -> CheckedImage:
    """Check an array with the keywords that describe it, and remove those from `keywords`."""
    has_default_axes = keywords.get("axes") is None
    image = CheckedImage.of(data, *(keywords.pop(name, None) for name in (*IMAGE_KEYWORDS, "time_axis")))
    if has_default_axes:
        warn(*default_axes_warnings(data, image.grid))
    return image


def mask_warnings(image: CheckedImage) -> tuple[str, ...]:
    """Return a warning if the mask is empty. A lazy mask is not read for this."""
    is_empty = isinstance(image.mask, np.ndarray) and not image.mask.any()
    return ("the mask covers none of the image, so nothing is filtered",) * is_empty


def result_warnings(job: Job, result: Array) -> tuple[str, ...]:
    """Return the job's warnings about a result in memory. A lazy one is not computed for this."""
    return job.review(result) if job.review and not is_lazy(result) else ()


def in_voxels(length: float, grid: Grid, name: str) -> float:
    """Convert a length to units of the finest spacing."""
    voxels = float(f"{length / grid.finest:.13g}")  # rounded like the relative spacing
    if voxels > MAX_LENGTH_VOXELS:
        raise ValueError(
            f"{name} is {length:g}, which is {voxels:,.0f} voxels, and the limit is {MAX_LENGTH_VOXELS}; "
            "give it in the unit of spacing"
        )
    return voxels
