"""One use of a filter on a layer: its jobs, its record, and the layer that shows its result."""

import secrets
from dataclasses import dataclass, replace
from typing import Any

from napari.layers import Image, Labels, Layer

from napari_pde.declaring.definition import Filter, reviewed
from napari_pde.declaring.explore import evolution_jobs, stacked, sweep_jobs
from napari_pde.engine.job import Job
from napari_pde.engine.lazy import result_of
from napari_pde.engine.progress import Progress
from napari_pde.engine.subject import Array, is_lazy
from napari_pde.io import Volume
from napari_pde.io.details import AxisContent
from napari_pde.plugin.layers import display
from napari_pde.plugin.layers.directions import as_direction
from napari_pde.plugin.layers.layer_input import LayerInput
from napari_pde.plugin.layers.layer_to_volume import matches_source
from napari_pde.plugin.layers.metadata import (
    CHANNEL_KEY,
    RECORD_KEY,
    SOURCE_KEY,
    channel_in,
    filters_in,
    register_source,
    source_in,
)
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
_LABELS_LOOK = ("opacity", "blending", "rendering")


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
        if isinstance(source.layer, Labels) and not definition.on_labels:
            raise TypeError(
                f"{definition.name} would mix the numbers of labels; give it an Image layer, or use a "
                "filter of labels, such as smooth_labels"
            )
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
        extras = {"mask": source.mask, "mask_through": source.mask_through or None}
        extras |= {"evolution": evolution, "sweep": sweep}
        return cls(source, replace(recipe, taken=extras).settled(jobs), jobs)

    @property
    def evolution(self) -> int | None:
        return self.recipe.taken["evolution"]

    @property
    def sweep(self) -> Sweep | None:
        return self.recipe.taken["sweep"]

    @property
    def is_stack(self) -> bool:
        return self.evolution is not None or self.sweep is not None

    @property
    def gives_removed(self) -> bool:
        return bool(self.recipe.parameters.get("removed"))

    @property
    def record(self) -> dict[str, Any]:
        volume, source = self.source.geometry.volume, self.source.geometry.source
        if source.affine is not None and matches_source(source, volume):
            volume = replace(volume, affine=source.affine, spacing=())  # for the way that it lies
        return self.recipe.record(_described, volume)

    @property
    def doubts(self) -> tuple[str, ...]:
        """Of the parameters; the input has its own."""
        return tuple(dict.fromkeys(doubt for job in self.jobs for doubt in job.doubts))

    def run(self, progress: Progress | None = None) -> Array:
        data = stacked(self.jobs, progress) if self.is_stack else result_of(self.jobs[0], progress)
        return self.source.material.with_alpha(data)

    def review(self, data: Array) -> tuple[str, ...]:
        """What the filter has to say of its result, or of the last frame. A lazy one is left uncomputed."""
        return () if is_lazy(data) else reviewed(self.jobs[-1], data[-1] if self.is_stack else data)

    def new_looks(self, data: Array) -> list[dict[str, Any]]:
        """Where each result cannot look like its source. It computes a plane of a lazy one."""
        if not self.gives_removed:
            return [{} for _ in self.source.layers]
        last, shown = data[-1] if self.is_stack else data, self.source.geometries[0].volume
        parts = last if self.source.is_joined else [last]
        return [
            display.difference_settings(
                display.sample_voxels(Volume(part, shown.axes)), self.source.is_joined
            )
            for part in parts
        ]

    def metadata_after(self, metadata: dict[str, Any]) -> dict[str, Any]:
        """With this record. The one that it displaces joins the history that is saved."""
        origin = source_in(metadata)
        details = origin.details
        if self.sweep:
            name, values = self.sweep
            kind = next(each.about.kind for each in self.recipe.filter.parameters if each.name == name)
            if all(isinstance(value, int | float | str) for value in values):
                content = AxisContent(
                    f"{name} in {self.source.unit}" if kind == "length" else name, tuple(values)
                )
                details = replace(details, contents={**details.contents, name: content})
        if self.gives_removed:
            details = details.of_difference()
        dtype = self.source.subject.image.dtype if origin.dtype is None else origin.dtype
        origin = replace(origin, filters=filters_in(metadata), details=details, dtype=dtype)
        return metadata | {SOURCE_KEY: register_source(origin), RECORD_KEY: self.record}

    def layers(self, data: Array | list[Array], new_looks: list[dict[str, Any]]) -> list[Layer]:
        """The result, or a list of its pyramid's levels: for each source layer, one that lies over it."""
        ending = f" {short_title(self.recipe.filter)}" + " removed" * self.gives_removed
        ending += f" {self.sweep[0]} sweep" if self.sweep else " evolution" if self.evolution else ""
        token, layers = secrets.token_hex(8), []
        for index, (source, geometry) in enumerate(
            zip(self.source.layers, self.source.geometries, strict=True)
        ):
            own = data
            if self.source.is_joined:
                channel_at = (slice(None),) * self.is_stack + (index,)
                own = [level[channel_at] for level in data] if isinstance(data, list) else data[channel_at]
            metadata = self.metadata_after(geometry.attributes["metadata"])
            if channel := channel_in(metadata):
                metadata[CHANNEL_KEY] = replace(channel, image=channel.image + ending, token=token)
            placement = geometry.placement
            if self.is_stack:
                placement = geometry.stack_placement(self.sweep[0] if self.sweep else "diffusion time")
            keywords = {"name": source.name + ending, "metadata": metadata, **placement, **new_looks[index]}
            layers.append(layer_like(source, own, self.recipe.filter.on_labels, **keywords))
        return layers


def layer_like(source: Layer, data: Array | list[Array], as_labels: bool, **keywords: Any) -> Layer:
    keywords["multiscale"] = isinstance(data, list)
    if as_labels and not isinstance(source, Labels):
        return Labels([_whole(each) for each in data] if isinstance(data, list) else _whole(data), **keywords)
    if as_labels:
        look = {key: getattr(source, key) for key in _LABELS_LOOK}
        labels = Labels(
            data,
            colormap=display.copy_label_colormap(source.colormap),
            features=source.features.copy(),
            **look | keywords,
        )
        labels.contour = source.contour
        return labels
    image = Image(data, rgb=source.rgb, **{key: getattr(source, key) for key in _LOOK} | keywords)
    if "contrast_limits" not in keywords:
        image.contrast_limits_range = source.contrast_limits_range
    return image


def _whole(labels: Array) -> Array:
    return labels.astype("int64") if labels.dtype.kind == "f" else labels


def short_title(definition: Filter) -> str:
    return definition.title.partition(" (")[0]


def _described(value: Any) -> dict[str, Any]:
    if isinstance(value, Layer):
        return {"layer": value.name}
    return {"array": list(getattr(value, "shape", ()))}
