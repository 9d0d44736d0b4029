"""A step is a filter with its parameters. Once resolved, it is the record that a result carries."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import version
from typing import Any, Self

import numpy as np

from napari_pde.catalogue import FILTERS
from napari_pde.engine.grid import GRID_KEYWORDS, Grid
from napari_pde.engine.image import CheckedImage
from napari_pde.engine.job import Job
from napari_pde.engine.orientation import Reorientation
from napari_pde.io import Volume
from napari_pde.pipeline.input_file import InputFile
from napari_pde.pipeline.layout import Layout, layout_record
from napari_pde.pipeline.lengths import split_length
from napari_pde.registry.filter import Filter
from napari_pde.registry.parameters import REMOVED, reoriented

RECORD_VERSION = 1


@dataclass(frozen=True)
class Step:
    """One filter and its parameters. Those that are left out, or None, are chosen on the image."""

    filter: Filter
    parameters: Mapping[str, Any]  # the filter's own, and `removed`; a direction field may be an `InputFile`
    options: Mapping[str, Any] = field(default_factory=dict)  # its record's other keywords, such as `mask`
    slice_by_slice: bool = False
    # Of the image that the parameters were chosen on, if the step comes from a record.
    layout: Layout | None = None
    noise: tuple[float, ...] = ()  # of each channel

    @classmethod
    def for_files(
        cls, definition: Filter, given: Mapping[str, Any], slice_by_slice: bool = False, mask: Any = None
    ) -> Self:
        """Check parameters as they were typed, before any image is read, which may take long."""
        known = {each.name: each for each in (*definition.parameters, REMOVED)}
        if unknown := sorted(given.keys() - known.keys()):
            raise TypeError(
                f"{definition.name} from a file takes {', '.join(known)}, but not {', '.join(unknown)}"
            )
        parameters: dict[str, Any] = {}
        for name, value in given.items():
            kind = known[name].about.kind
            if kind == "direction" and (isinstance(value, str | os.PathLike) or np.ndim(value) > 1):
                parameters[name] = InputFile.of(value, name)
            elif kind == "length" and isinstance(value, str):
                known[name].checked(split_length(value)[0])
                parameters[name] = value
            else:
                parameters[name] = known[name].checked(value)
        return cls(definition, parameters, slice_by_slice=slice_by_slice).with_mask(mask)

    @classmethod
    def from_record(cls, record: Any, result: Volume, mask: Any = None) -> Self:
        """Read a record that `result` carries. A mask is not stored, so it must be given again."""
        name = record.get("filter") if isinstance(record, dict) else None
        if name not in FILTERS or record.get("format_version") != RECORD_VERSION:
            raise ValueError(f"the record of the filter {name!r} is not one that we know; upgrade napari-pde")
        parameters = {
            key: each
            for key, each in record["parameters"].items()
            if key not in (*GRID_KEYWORDS, "mask_through")
        }
        if stack := parameters.keys() & {"evolution", "sweep"}:
            raise ValueError(
                f"its {name} was a whole {stack.pop()}; apply the one setting that you want, and save that"
            )
        if (masked := parameters.pop("mask", None)) and mask is None:
            raise ValueError(
                f"its {name} was within a mask ({_name_in(masked)}), which is not stored; give one"
            )
        if isinstance(direction := parameters.get("direction"), dict | str):
            raise ValueError(
                f"its {name} followed a direction field ({_name_in(direction)}), which is not stored"
            )
        step = cls.for_files(FILTERS[name], parameters, mask=mask if masked else None)
        noise = tuple(each["level"] for each in parameters.get("noise_profile", ()))
        return replace(step, layout=Layout.of(record, result), noise=noise)

    @property
    def mask(self) -> Any:
        return self.options.get("mask")

    @property
    def fields(self) -> dict[str, InputFile]:
        """The parameters that are direction fields in a file or an array."""
        return {name: each for name, each in self.parameters.items() if isinstance(each, InputFile)}

    @property
    def sources(self) -> list[InputFile]:
        """The files or arrays that the step reads beside the image: its fields, and last its mask."""
        return [*self.fields.values(), *([self.mask] if self.mask else [])]

    @property
    def keywords(self) -> dict[str, Any]:
        return {
            name: value for name, value in {**self.parameters, **self.options}.items() if value is not None
        }

    def with_mask(self, mask: Any) -> Self:
        """Add a mask that is given as a path or an array, or none."""
        if mask is None:
            return self
        return replace(self, options={**self.options, "mask": InputFile.of(mask, "mask")})

    def reoriented(self, grid: Grid, to_recorded: Reorientation) -> Self:
        """Convert directions and noise maps to `grid`, given how to reorient that to the recorded image."""
        recorded = grid.with_orientation(to_recorded).reoriented
        own = reoriented(self.filter.parameters, self.parameters, recorded, to_recorded.inverse)
        return replace(self, parameters=own)

    def resolve(self, image: CheckedImage, **others: Any) -> Job:
        """Make the job. `others` are ``progress``, ``threads``, and values that take a parameter's place."""
        shares = image.rgb and self.filter.takes("shared_edges")  # unless that is refused
        return self.filter.resolve(
            image, ({"shared_edges": True} if shares else {}) | {**self.parameters, **others}
        )

    def with_choices(self, jobs: Sequence[Job]) -> Self:
        """Fill in all that the jobs agree on, so that the step gives their bits again."""
        first, *others = (job.parameters for job in jobs)
        agreed = {
            name: value
            for name, value in first.items()
            if all(_same(each.get(name), value) for each in others)
        }
        if jobs[0].field:
            agreed["direction"] = self.parameters["direction"]
        return replace(self, parameters=agreed, options={**self.options, **jobs[0].grid.keywords})

    def to_record(
        self, job: Job, volume: Volume, describe: Callable[[Any], dict[str, Any]]
    ) -> dict[str, Any]:
        """Make the record of a job on a volume, as it comes back from JSON.

        `describe` names a layer, a file or an array among the keywords, which is not stored.
        """
        return {
            "format_version": RECORD_VERSION,
            "filter": self.filter.name,
            "parameters": json.loads(json.dumps(self.keywords, default=describe)),
            "version": _our_version(),
            "layout": layout_record(volume, job.grid.orientation),
            **({"summary": job.summary} if job.summary else {}),
        }


@cache
def _our_version() -> str:
    return version("napari-pde")


def _same(one: Any, other: Any) -> bool:
    return one is other or (isinstance(one, int | float | str | tuple | list) and one == other)


def _name_in(description: Any) -> str:
    return str(next(iter(description.values()), "") if isinstance(description, dict) else description)
