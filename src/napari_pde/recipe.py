"""The one road from an image to its result, for layers, files, the command and scripts alike.

A `Material` is a volume as a filter takes it. A `Recipe` plans a job on that, and then is the record.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import version
from typing import Any, Self

import numpy as np

from napari_pde.declaring.definition import Filter
from napari_pde.engine.grid import Grid, Region
from napari_pde.engine.job import Job
from napari_pde.engine.subject import Array, Subject, as_array, cut, read, reshapable
from napari_pde.io import Volume
from napari_pde.io.axes import axis_codes

RECORD_VERSION = 1
GRID_KEYWORDS = ("axes", "spacing", "channel_axis")


@dataclass(frozen=True, eq=False)
class Material:
    volume: Volume
    subject: Subject  # without the alpha channel

    @classmethod
    def of(cls, volume: Volume, mask: Array | None = None, steps: Sequence[float] = (), **taken: Any) -> Self:
        """Any of ``GRID_KEYWORDS`` that is not given comes from the volume.

        ``steps`` has a size for every axis, in case one that is not space is to be filtered.
        """
        image = split_alpha(volume)[0]
        channel_axis, axes = taken.get("channel_axis", volume.channel_axis), taken.get("axes")
        if axes is None and channel_axis == volume.channel_axis:
            axes = volume.spatial_axes
        if "spacing" in taken:
            spacing = taken["spacing"]
        else:
            axes = Grid.of(tuple(image.shape), None, axes, channel_axis).axes
            sizes = dict(enumerate(steps)) | dict(zip(volume.spatial_axes, volume.spacing, strict=True))
            spacing = [sizes.get(axis, 1.0) for axis in axes]
        subject = Subject.of(image, spacing, axes, channel_axis, mask)
        if volume.details.uneven_gaps and "z" in (volume.axes[axis] for axis in subject.grid.axes):
            least, most = volume.details.uneven_gaps
            raise ValueError(
                f"the slices lie from {least:.3g} to {most:.3g} apart, and a 3-D filter needs them even; "
                "filter slice by slice"
            )
        if volume.details.padding:
            (low, high), values = volume.details.padding, reshapable(image)
            inside, mask = (values < low) | (values > high), subject.mask
            subject = replace(subject, mask=inside if mask is None else inside & (reshapable(mask) != 0))
        return cls(volume, subject)

    def with_alpha(self, colours: Array, region: Region | None = None) -> Array:
        """A result, a stack of them or a region of one, with the alpha channel put back."""
        return with_alpha(self.volume, colours, region)


def split_alpha(volume: Volume) -> tuple[Array, Array | None]:
    image = as_array(volume.data, "the image")
    if not volume.rgb or volume.lengths["c"] == 3:
        return image, None
    image, before = reshapable(image), (slice(None),) * volume.axes.index("c")
    return image[(*before, slice(3))], image[(*before, slice(3, 4))]


def with_alpha(volume: Volume, colours: Array, region: Region | None = None) -> Array:
    if (alpha := split_alpha(volume)[1]) is None:
        return colours
    alpha = alpha if region is None else read([cut(alpha, region)])[0]
    axis = volume.axes.index("c") - len(volume.axes)
    shape = [*colours.shape[:axis], 1, *colours.shape[axis:][1:]]
    return np.concatenate([colours, np.broadcast_to(alpha.astype(colours.dtype), shape)], axis)


@dataclass(frozen=True, eq=False)
class Recipe:
    filter: Filter
    parameters: Mapping[str, Any]  # its own
    taken: Mapping[str, Any] = field(default_factory=dict)  # ``GRID_KEYWORDS``; and a mask or a stack, if any

    def keywords_for(self, material: Material) -> dict[str, Any]:
        """The colours of a picture share their edges, unless that is refused."""
        shares = material.volume.rgb and self.filter.takes("shared_edges")
        return ({"shared_edges": True} if shares else {}) | dict(self.parameters)

    def plan(self, material: Material, **others: Any) -> Job:
        """``others`` are ``progress``, ``threads``, and the arrays that parameters only name."""
        return self.filter.settle(material.subject, self.keywords_for(material) | others)

    def settled(self, jobs: list[Job]) -> Self:
        """With all that the jobs agree on filled in, so that it gives their bits again."""
        first, *others = (job.parameters for job in jobs)
        agreed = {
            name: value
            for name, value in first.items()
            if all(_same(each.get(name), value) for each in others)
        }
        if jobs[0].field:
            agreed["direction"] = self.parameters["direction"]
        return replace(self, parameters=agreed, taken={**self.taken, **jobs[0].grid.keywords})

    @property
    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in {**self.parameters, **self.taken}.items() if value is not None}

    def record(
        self, describe: Callable[[Any], dict[str, Any]], volume: Volume | None = None
    ) -> dict[str, Any]:
        """As it comes back from JSON. ``describe`` names a layer, a file or an array, which is not stored.

        ``volume`` is the one that was filtered: its layout says what the numbers of axes stand for.
        """
        parameters = json.loads(json.dumps(self.keywords, default=describe))
        record = {"format_version": RECORD_VERSION, "filter": self.filter.name, "parameters": parameters}
        record["version"] = _our_version()
        if volume is not None:
            record["layout"] = {"axes": list(volume.axes), "towards": axis_codes(volume), "unit": volume.unit}
        return record


@cache
def _our_version() -> str:
    return version("napari-pde")


def _same(one: Any, other: Any) -> bool:
    return one is other or (isinstance(one, int | float | str | tuple | list) and one == other)
