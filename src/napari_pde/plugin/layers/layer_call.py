"""One use of a filter on a layer: its jobs, its record, and the layer that shows its result."""

import json
from dataclasses import dataclass, replace
from typing import Any

from napari.layers import Image, Layer

from napari_pde.declaring.definition import Filter
from napari_pde.declaring.explore import evolution_jobs, stacked, sweep_jobs
from napari_pde.engine.job import Job
from napari_pde.engine.subject import Array
from napari_pde.engine.threads import Progress
from napari_pde.plugin.layers.directions import as_direction
from napari_pde.plugin.layers.layer_input import LayerInput
from napari_pde.plugin.layers.volume_to_layer import RECORD_KEY, SOURCE_KEY, Source

Sweep = tuple[str, Any]  # a parameter's name and its values

_LOOK = (
    "colormap",
    "contrast_limits",
    "gamma",
    "opacity",
    "blending",
    "interpolation2d",
    "interpolation3d",
    "rendering",
    "iso_threshold",
    "attenuation",
    "projection_mode",
)


@dataclass(frozen=True, eq=False)
class LayerCall:
    source: LayerInput
    definition: Filter
    jobs: list[Job]  # one, or one for each frame of an evolution or a sweep
    parameters: dict[str, Any]  # the filter's own, with which `filter_layer` makes these jobs again
    evolution: int | None = None
    sweep: Sweep | None = None

    @classmethod
    def plan(
        cls,
        source: LayerInput,
        definition: Filter,
        given: dict[str, Any],
        evolution: int | None = None,
        sweep: Sweep | None = None,
        field: Array | None = None,
        progress: Progress | None = None,
    ) -> "LayerCall":
        """Settles automatic parameters, which can take seconds. ``field`` is the direction's, if at hand."""
        keywords = given | {"progress": progress}
        if source.layer.rgb and definition.takes("shared_edges"):
            keywords.setdefault("shared_edges", True)
        direction = given.get("direction")
        if direction is not None:
            keywords["direction"] = (
                as_direction(direction, source.geometry, source.grid) if field is None else field
            )
        if sweep is None:
            job = definition.settle(source.subject, keywords)
            jobs = [job] if evolution is None else evolution_jobs(job, evolution)
        elif evolution is None and isinstance(sweep, tuple | list) and len(sweep) == 2:
            jobs = sweep_jobs(definition, source.subject, sweep[0], sweep[1], keywords)
            sweep = (sweep[0], [job.parameters[sweep[0]] for job in jobs])
        else:
            raise ValueError("give sweep as (parameter name, values), and not together with evolution")
        parameters = {
            name: value
            for name, value in jobs[0].parameters.items()
            if all(
                job.parameters.get(name) is value or _same(job.parameters.get(name), value) for job in jobs
            )
        }
        if jobs[0].field and direction is not None:
            parameters["direction"] = direction
        return cls(source, definition, jobs, parameters, evolution, sweep)

    @property
    def is_stack(self) -> bool:
        return self.evolution is not None or self.sweep is not None

    @property
    def doubts(self) -> tuple[str, ...]:
        return self.jobs[0].doubts

    @property
    def keywords(self) -> dict[str, Any]:
        """All that `filter_layer` needs to give these bits."""
        extras = {"mask": self.source.mask, "evolution": self.evolution, "sweep": self.sweep}
        every = self.parameters | self.source.grid.keywords | extras
        return {name: value for name, value in every.items() if value is not None}

    @property
    def record(self) -> dict[str, Any]:
        """JSON-able: a layer or an array, as a mask or a direction field, is only named."""
        parameters = json.loads(json.dumps(self.keywords, default=_described))
        return {"format_version": 1, "filter": self.definition.name, "parameters": parameters}

    @property
    def metadata(self) -> dict[str, Any]:
        """The source's, with this record. The one that it displaces joins the history that is saved."""
        metadata = dict(self.source.layer.metadata)
        origin, earlier = metadata.get(SOURCE_KEY), metadata.get(RECORD_KEY)
        if isinstance(origin, Source) and earlier and not any(earlier is each for each in origin.filters):
            metadata[SOURCE_KEY] = replace(origin, filters=(*origin.filters, earlier))
        return metadata | {RECORD_KEY: self.record}

    def run(self, progress: Progress | None = None) -> Array:
        data = stacked(self.jobs, progress) if self.is_stack else self.jobs[0].run(progress)
        return self.source.with_alpha(data)

    def layer(self, data: Array | list[Array]) -> Image:
        """The result, or a list of its pyramid's levels, lying over its source and looking like it."""
        source, geometry = self.source.layer, self.source.geometry
        name, placement = f"{source.name} {short_title(self.definition)}", geometry.placement
        if self.sweep:
            name, placement = f"{name} {self.sweep[0]} sweep", geometry.stack_placement(self.sweep[0])
        elif self.evolution:
            name, placement = f"{name} evolution", geometry.stack_placement("diffusion time")
        result = Image(
            data,
            name=name,
            rgb=source.rgb,
            multiscale=isinstance(data, list),
            metadata=self.metadata,
            **placement,
            **{key: getattr(source, key) for key in _LOOK},
        )
        result.contrast_limits_range = source.contrast_limits_range
        return result


def short_title(definition: Filter) -> str:
    return definition.title.partition(" (")[0]


def _same(one: Any, other: Any) -> bool:
    return isinstance(one, int | float | str | tuple | list) and isinstance(other, type(one)) and one == other


def _described(value: Any) -> dict[str, Any]:
    if isinstance(value, Layer):
        return {"layer": value.name}
    return {"array": list(getattr(value, "shape", ()))}
