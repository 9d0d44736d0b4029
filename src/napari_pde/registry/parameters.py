"""Describe and check a filter's parameters. Widgets and command-line flags are derived from these."""

import inspect
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from napari_pde.engine.grid import Grid
from napari_pde.engine.image import as_array, reshapable
from napari_pde.engine.orientation import Reorientation
from napari_pde.noise.profile import NoiseProfile

Kind = Literal[
    "length",  # in the unit of spacing, zero or more
    "grey",  # a difference of grey levels, above zero
    "level",  # a grey level, of either sign
    "number",  # without a unit, above zero
    "amount",  # without a unit, zero or more
    "count",
    "flag",
    "choice",
    "direction",
    "factors",  # one for each channel
    "profile",  # of each channel's noise
    "version",
]


@dataclass(frozen=True)
class About:
    """Describes a parameter beyond its signature. `help` is its tooltip, written for a biologist."""

    kind: Kind
    label: str
    help: str
    expert: bool = False
    typical: float | None = None  # a value to start from: lengths in finest voxels, greys in noise levels


@dataclass(frozen=True)
class Parameter:
    name: str
    about: About
    annotation: Any
    default: Any

    @property
    def required(self) -> bool:
        return self.default is inspect.Parameter.empty

    @property
    def optional(self) -> bool:
        """Whether None is allowed, which leaves the choice to the filter."""
        return self.default is None

    @property
    def measured(self) -> bool:
        """Whether it only carries what was found, so that a result can be repeated. It has no control."""
        return self.about.kind in ("factors", "profile", "version")

    @property
    def flag(self) -> str:
        return f"--{dashed(self.name)}"

    @property
    def choices(self) -> tuple[str, ...]:
        return get_args(self.annotation) if self.about.kind == "choice" else ()

    def checked(self, value: Any) -> Any:
        """Convert a value to a plain Python one, or raise a ValueError that says what is accepted."""
        kind = self.about.kind
        if kind == "direction" or (value is None and self.optional):
            return value
        if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
            value = value.item()
        if kind == "choice":
            if isinstance(value, str) and value in self.choices:
                return value
            accepted = "one of " + ", ".join(map(repr, self.choices))
        elif kind == "flag":
            if isinstance(value, Integral) and value in (0, 1):
                return bool(value)
            accepted = "True or False"
        elif kind == "factors":
            with suppress(TypeError, ValueError):
                factors = np.array(value, ndmin=1).astype(float, casting="same_kind")  # which refuses text
                if factors.ndim == 1 and factors.size and np.all(np.isfinite(factors) & (factors > 0)):
                    return tuple(factors.tolist())
            accepted = "a positive number for each channel"
        elif kind == "profile":
            with suppress(TypeError, ValueError, AttributeError):
                return [NoiseProfile.from_dict(each).to_dict() for each in value]
            accepted = "what estimate_noise(details=True) returns"
        else:
            number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
            if kind in ("count", "version") and number >= 0 and number.is_integer():
                return int(number)
            allowed = number > 0 or (number == 0 and kind in ("length", "amount")) or kind == "level"
            if kind not in ("count", "version") and math.isfinite(number) and allowed:
                return number
            accepted = {
                "count": "a whole number of 0 or more",
                "version": "a whole number",
                "amount": "one finite number of 0 or more",
                "level": "one finite number",
                "length": "one finite number of 0 or more, a length in the unit of spacing",
            }.get(kind, "one positive, finite number")
        raise ValueError(f"{self.name} is {value!r}; give {accepted}")


def dashed(name: str) -> str:
    """Spell the name of a filter or a parameter as the command does."""
    return name.replace("_", "-")


def reoriented(
    parameters: Iterable[Parameter], values: Mapping[str, Any], grid: Grid, orientation: Reorientation
) -> dict[str, Any]:
    """Convert the directions and noise profiles among some values, for an image on `grid` that is reoriented.

    A value that does not fit the grid is left for the filter to refuse.
    """
    values = dict(values)
    for each in parameters if orientation else ():
        if (value := values.get(each.name)) is None:
            continue
        if each.about.kind == "direction":
            values[each.name] = _reoriented_direction(value, grid, orientation)
        elif each.about.kind == "profile":
            values[each.name] = [
                NoiseProfile.from_dict(one).reoriented(grid, orientation).to_dict() for one in value
            ]
    return values


def _reoriented_direction(direction: Any, grid: Grid, orientation: Reorientation) -> Any:
    try:
        array = reshapable(as_array(direction, "direction"))
    except ValueError:
        return direction
    spatial = orientation.among(grid.axes)
    if array.shape == (grid.ndim,):
        return spatial.vector(np.asarray(array, float).tolist())
    if array.shape[-1:] != (grid.ndim,) or not (aligned := grid.aligned_shape(array.shape[:-1])):
        return direction
    components = [orientation.apply(array[..., axis].reshape(aligned)) for axis in range(grid.ndim)]
    return np.stack(spatial.vector(components), axis=-1)


TIME_STEP = About(
    "number", "Time step", "How much each step smooths. Left alone, a safe one is chosen.", expert=True
)
SHARED_EDGES = About(
    "flag",
    "Shared edges",
    "Find edges in all channels together, so that colours do not drift apart.",
    expert=True,
)
CHANNEL_FACTORS = About(
    "factors",
    "Channel factors",
    "What the threshold is multiplied by in each channel. With an automatic one, they follow the noise.",
)
# Every filter of grey levels takes it, and no planner sees it.
REMOVED = Parameter(
    "removed",
    About("flag", "Removed", "Give what the filter takes away: the image less the result."),
    bool,
    None,
)
