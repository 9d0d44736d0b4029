"""One use of a filter on a layer: its jobs, its record, and the layer that shows its result."""

from dataclasses import dataclass, replace
from typing import Any

from napari.layers import Image, Layer

from napari_pde.declaring.definition import Filter
from napari_pde.declaring.explore import evolution_jobs, stacked, sweep_jobs
from napari_pde.engine.job import Job
from napari_pde.engine.results import result_of
from napari_pde.engine.subject import Array
from napari_pde.engine.threads import Progress
from napari_pde.plugin.layers.directions import as_direction
from napari_pde.plugin.layers.layer_input import LayerInput
from napari_pde.plugin.layers.volume_to_layer import RECORD_KEY, SOURCE_KEY, Source
from napari_pde.recipe import Recipe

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
    recipe: Recipe  # settled: with its keywords `filter_layer` makes these jobs again
    jobs: list[Job]  # one, or one for each frame of an evolution or a sweep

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
        recipe, others = Recipe(definition, given), dict[str, Any](progress=progress)
        if (direction := given.get("direction")) is not None:
            others["direction"] = (
                as_direction(direction, source.geometry, source.grid) if field is None else field
            )
        if sweep is None:
            job = recipe.plan(source.material, **others)
            jobs = [job] if evolution is None else evolution_jobs(job, evolution)
        elif evolution is None and isinstance(sweep, tuple | list) and len(sweep) == 2:
            jobs = sweep_jobs(
                definition, source.subject, *sweep, recipe.keywords_for(source.material) | others
            )
            sweep = (sweep[0], [job.parameters[sweep[0]] for job in jobs])
        else:
            raise ValueError("give sweep as (parameter name, values), and not together with evolution")
        extras = {"mask": source.mask, "evolution": evolution, "sweep": sweep}
        return cls(source, replace(recipe, taken=extras).settled(jobs), jobs)

    @property
    def evolution(self) -> int | None:
        return self.recipe.taken["evolution"]

    @property
    def sweep(self) -> Sweep | None:
        return self.recipe.taken["sweep"]

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(doubt for job in self.jobs for doubt in job.doubts))

    @property
    def metadata(self) -> dict[str, Any]:
        """The source's, with this record. The one that it displaces joins the history that is saved."""
        metadata = dict(self.source.layer.metadata)
        origin, earlier = metadata.get(SOURCE_KEY), metadata.get(RECORD_KEY)
        if isinstance(origin, Source) and earlier and not any(earlier is each for each in origin.filters):
            metadata[SOURCE_KEY] = replace(origin, filters=(*origin.filters, earlier))
        return metadata | {RECORD_KEY: self.recipe.record(_described)}

    def run(self, progress: Progress | None = None) -> Array:
        is_stack = self.evolution is not None or self.sweep is not None
        data = stacked(self.jobs, progress) if is_stack else result_of(self.jobs[0], progress)
        return self.source.material.with_alpha(data)

    def layer(self, data: Array | list[Array]) -> Image:
        """The result, or a list of its pyramid's levels, lying over its source and looking like it."""
        source, geometry = self.source.layer, self.source.geometry
        name, placement = f"{source.name} {short_title(self.recipe.filter)}", geometry.placement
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


def _described(value: Any) -> dict[str, Any]:
    if isinstance(value, Layer):
        return {"layer": value.name}
    return {"array": list(getattr(value, "shape", ()))}
