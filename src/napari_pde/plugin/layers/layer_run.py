"""Run a step on a layer, and make the layer that shows its result."""

import secrets
from dataclasses import dataclass, replace
from typing import Any

from napari.layers import Image, Labels, Layer

from napari_pde.engine.image import Array, CheckedImage, is_lazy
from napari_pde.engine.job import Job
from napari_pde.engine.lazy import result_of
from napari_pde.engine.orientation import Reorientation
from napari_pde.engine.progress import Progress
from napari_pde.io import Volume
from napari_pde.io.alpha import with_alpha
from napari_pde.io.details import AxisContent
from napari_pde.pipeline.step import Step
from napari_pde.plugin.layers import display
from napari_pde.plugin.layers.diffusion_time import TIME_AXIS, frame_times
from napari_pde.plugin.layers.directions import as_direction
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
from napari_pde.plugin.layers.script import remember_call
from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.registry.explore import evolution_jobs, stacked, sweep_values
from napari_pde.registry.filter import Filter, result_warnings

Sweep = tuple[str, Any]  # a parameter's name and its values

_DISPLAY = (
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
_LABELS_DISPLAY = ("opacity", "blending", "rendering")


@dataclass(frozen=True, eq=False)
class LayerRun:
    """A step that is resolved on a layer, ready for a preview or for the whole result."""

    source: SourceLayers
    step: Step  # with its keywords `filter_layer` makes these jobs again
    jobs: list[Job]  # one, or one for each frame of an evolution or a sweep
    given: frozenset[str]  # the parameters that were not chosen on the image
    title: str = ""  # for the result's name, in place of the filter's

    @classmethod
    def plan(
        cls, source: SourceLayers, step: Step, field: Array | None = None, progress: Progress | None = None
    ) -> "LayerRun":
        """Choose the automatic parameters, which can take seconds. `field` is the direction's, if at hand.

        The step's options may ask for an ``evolution`` or a ``sweep``.
        """
        if isinstance(source.layer, Labels) and not step.filter.on_labels:
            raise TypeError(
                f"{step.filter.name} would mix the numbers of labels; give it an Image layer, or use a "
                "filter of labels, such as smooth_labels"
            )
        image, others = _image_for(step, source), dict[str, Any](progress=progress)
        evolution, sweep = step.options.get("evolution"), step.options.get("sweep")
        if (direction := step.parameters.get("direction")) is not None:
            others["direction"] = (
                as_direction(direction, source.geometry, source.grid) if field is None else field
            )
        if sweep is None:
            job = step.resolve(image, **others)
            jobs = [job] if evolution is None else evolution_jobs(job, evolution)
        elif evolution is None and isinstance(sweep, tuple | list) and len(sweep) == 2:
            jobs = [
                step.resolve(image, **others | {sweep[0]: each}) for each in sweep_values(step.filter, *sweep)
            ]
            sweep = (sweep[0], [job.parameters[sweep[0]] for job in jobs])
        else:
            raise ValueError("give sweep as (parameter name, values), and not together with evolution")
        options = {"mask": source.mask, "mask_through": source.mask_through or None}
        options |= {"evolution": evolution, "sweep": sweep}
        given = frozenset(name for name, value in step.parameters.items() if value is not None)
        return cls(source, replace(step, options=options).with_choices(jobs), jobs, given)

    @property
    def evolution(self) -> int | None:
        return self.step.options["evolution"]

    @property
    def sweep(self) -> Sweep | None:
        return self.step.options["sweep"]

    @property
    def is_stack(self) -> bool:
        return self.evolution is not None or self.sweep is not None

    @property
    def gives_removed(self) -> bool:
        return bool(self.step.parameters.get("removed"))

    @property
    def record(self) -> dict[str, Any]:
        volume, source = self.source.geometry.volume, self.source.geometry.source
        if source.affine is not None and matches_source(source, volume):
            volume = replace(volume, affine=source.affine, spacing=())  # for the way that it lies
        return self.step.to_record(self.jobs[0], volume, _described)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about the parameters. The source layers have their own."""
        return tuple(dict.fromkeys(warning for job in self.jobs for warning in job.warnings))

    def run(self, progress: Progress | None = None) -> Array:
        data = stacked(self.jobs, progress) if self.is_stack else result_of(self.jobs[0], progress)
        return with_alpha(self.source.volume, data)

    def review(self, data: Array) -> tuple[str, ...]:
        """Return the warnings about the result, or about its last frame. A lazy one is left uncomputed."""
        return () if is_lazy(data) else result_warnings(self.jobs[-1], data[-1] if self.is_stack else data)

    def new_display(self, data: Array) -> list[dict[str, Any]]:
        """Return the display settings in which each result differs from its source, from one plane."""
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
        """Add this run's record to a layer's metadata. The record that it displaces joins the history."""
        origin = source_in(metadata)
        details = origin.details
        if self.sweep:
            name, values = self.sweep
            kind = next(each.about.kind for each in self.step.filter.parameters if each.name == name)
            if all(isinstance(value, int | float | str) for value in values):
                content = AxisContent(
                    f"{name} in {self.source.unit}" if kind == "length" else name, tuple(values)
                )
                details = replace(details, contents={**details.contents, name: content})
        elif self.evolution:
            times = frame_times(self.step, self.jobs, self.source.unit)
            details = replace(details, contents={**details.contents, TIME_AXIS: times})
        if self.gives_removed:
            details = details.of_difference()
        dtype = self.source.image.data.dtype if origin.dtype is None else origin.dtype
        given = (*origin.given, self.given)
        origin = replace(origin, filters=filters_in(metadata), given=given, details=details, dtype=dtype)
        return metadata | {SOURCE_KEY: register_source(origin), RECORD_KEY: self.record}

    def layers(self, data: Array | list[Array], new_display: list[dict[str, Any]]) -> list[Layer]:
        """Make a layer over each source layer, from the result or from a list of its pyramid's levels."""
        ending = " " + (self.title or short_title(self.step.filter) + " removed" * self.gives_removed)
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
                placement = geometry.stack_placement(self.sweep[0] if self.sweep else TIME_AXIS)
            keywords = {"name": source.name + ending, "metadata": metadata, **placement, **new_display[index]}
            layers.append(layer_like(source, own, self.step.filter.on_labels, **keywords))
        remember_call(self.source.layers, self.step, layers)
        return layers


def _image_for(step: Step, source: SourceLayers) -> CheckedImage:
    """Return the layer's image. A noise profile of version 1 belongs to a call that filtered it as shown."""
    profiles = step.parameters.get("noise_profile")
    is_old = isinstance(profiles, list) and any(
        "format_version" not in each for each in profiles if isinstance(each, dict)
    )
    if is_old and source.grid.orientation:
        return replace(source.image, grid=source.grid.with_orientation(Reorientation()), measured={})
    return source.image


def layer_like(source: Layer, data: Array | list[Array], as_labels: bool, **keywords: Any) -> Layer:
    keywords["multiscale"] = isinstance(data, list)
    if as_labels and not isinstance(source, Labels):
        return Labels([_whole(each) for each in data] if isinstance(data, list) else _whole(data), **keywords)
    if as_labels:
        shown = {key: getattr(source, key) for key in _LABELS_DISPLAY}
        labels = Labels(
            data,
            colormap=display.copy_label_colormap(source.colormap),
            features=source.features.copy(),
            **shown | keywords,
        )
        labels.contour = source.contour
        return labels
    image = Image(data, rgb=source.rgb, **{key: getattr(source, key) for key in _DISPLAY} | keywords)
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
