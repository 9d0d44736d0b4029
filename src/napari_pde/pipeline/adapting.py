"""Resolve a step on a volume that may differ from the one it was made on, in its axes, unit or noise."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_pde.engine.job import Job
from napari_pde.engine.orientation import Reorientation
from napari_pde.engine.progress import Progress
from napari_pde.io import Volume
from napari_pde.io.units import LENGTHS, length_ratio
from napari_pde.messages import warn
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.profile import NoiseProfile, overall
from napari_pde.pipeline.input_file import InputFile
from napari_pde.pipeline.layout import Layout
from napari_pde.pipeline.lengths import scale_length, to_volume_unit
from napari_pde.pipeline.masks import align_field, align_mask
from napari_pde.pipeline.step import Step
from napari_pde.pipeline.volumes import check_volume
from napari_pde.registry.filter import mask_warnings

_OTHER_NOISE = 1.5  # times as much, or as little, as the values were chosen for
_OTHER_SPACING = 0.02
_OTHER_MAP = 0.1  # of the noise, on average over the places or frames


def resolve_on(
    step: Step, volume: Volume, threads: int | None = None, progress: Progress | None = None
) -> tuple[Job, Volume]:
    """Return the step's job, and the volume with the step's record added, to hold the result."""
    recorded, orientation = step.layout.reorientations(volume) if step.layout else (Reorientation(),) * 2
    if recorded.among(volume.spatial_axes) and step.fields:
        raise ValueError("this image lies otherwise than the one that the direction field is for")
    mask = align_mask(volume, step.mask) if step.mask else None
    image = replace(check_volume(volume, mask, orientation, **_grid_keywords(step, volume)), from_file=True)
    step = _in_units_of(step, volume, image.grid.finest).reoriented(image.grid, recorded)
    fields = {name: align_field(volume, each, image.grid.ndim) for name, each in step.fields.items()}
    job = step.resolve(image, **fields, threads=threads, progress=progress)
    warn(*job.warnings, *mask_warnings(image))
    record = step.with_choices([job]).to_record(job, volume, lambda source: source.description)
    details = replace(volume.details, labels=step.filter.on_labels)
    if job.parameters.get("removed"):
        details = details.of_difference()
    return job, replace(volume.with_data(volume.data, record), details=details)


def check_noise(step: Step, job: Job) -> None:
    """Warn if the step's values were chosen for other noise than the job's image has."""
    if not step.noise or job.grid.time_axis is not None:  # a series finds its noise level as it goes
        return
    grid = job.image.reoriented.grid
    measured = [each.reoriented(grid, job.grid.orientation.inverse) for each in noise_profiles(job.image)]
    if any(map(_is_spread_otherwise, job.parameters.get("noise_profile") or (), measured)):
        warn(
            "its noise is spread otherwise than in the recorded image, so some places are smoothed "
            "too much and some too little; denoise it by its own noise, or with --choose once"
        )
    found, expected = [each.level for each in measured], list(step.noise)
    if len(found) != len(expected):
        found, expected = [overall(found)], [overall(expected)]
    for own, other in zip(found, expected, strict=True):
        if max(own, other) > _OTHER_NOISE * min(own, other):
            warn(
                f"its noise is about {own:.2g}, but the values of {step.filter.name} were chosen "
                f"for {other:.2g}, so it is smoothed too {'little' if own > other else 'much'}"
            )


def with_recorded_spacing(source: InputFile, layout: Layout | None) -> Volume:
    """Give an image that lacks a voxel size the one in a step's layout."""
    volume = source.volume
    if layout is None:
        warn(*source.size_warnings)
        return volume
    if not (source.lacks_spacing and layout.spacing) or layout.own_spacing:
        return volume
    names, ratio = layout.match(volume)[0], length_ratio(layout.unit, volume.unit)
    known = {
        names.get(name): size * ratio for name, size in zip(layout.filtered, layout.spacing, strict=True)
    }
    sizes = tuple(known.get(name, size) if size == 1 else size for name, size in volume.sizes.items())
    if sizes == volume.spacing:
        return volume
    unit = volume.unit or layout.unit
    warn(f"it lacks a voxel size, so the recorded one is taken: {_sizes_text(sizes, unit)}")
    return volume.with_spacing(sizes, unit)


def _grid_keywords(step: Step, volume: Volume) -> dict[str, Any]:
    """Work out the axes that the step filters in this volume, and their spacing."""
    layout, space = step.layout, list(volume.sizes)
    if layout is None:
        flat = step.slice_by_slice and len(space) == 3
        return {"axes": [volume.axes.index(name) for name in space if not (flat and name == "z")]}
    names = layout.match(volume)[0]
    sizes = dict(zip(layout.filtered, layout.spacing or (1.0,) * len(layout.filtered), strict=True))
    sizes = {names[name]: size for name, size in sizes.items() if name in names}
    if len(sizes) < 2:
        raise ValueError(f"the record filters along {layout.filtered}, and this image has {volume.axes}")
    if not layout.certain and "direction" in step.parameters:
        warn(f"the record does not say its axes' order, so its direction is taken along {', '.join(space)}")
    keywords: dict[str, Any] = {"axes": [volume.axes.index(name) for name in sizes]}
    if layout.channel_axis in names:
        keywords["channel_axis"] = volume.axes.index(names[layout.channel_axis])
    if _counts_in_voxels(layout, volume):
        if not layout.own_spacing:
            warn("the record was made on an image with no voxel size, so this one's is not used")
        return keywords | {"spacing": list(sizes.values())}
    ratio = length_ratio(layout.unit, volume.unit)
    found = [volume.sizes.get(name, size) for name, size in sizes.items()]
    if layout.spacing and not np.allclose(found, np.multiply(list(sizes.values()), ratio), _OTHER_SPACING, 0):
        now, then = _sizes_text(found, volume.unit), _sizes_text(sizes.values(), layout.unit)
        warn(f"its voxels are {now}, and the record was made on {then}")
    return keywords | {"spacing": found}


def _counts_in_voxels(layout: Layout, volume: Volume) -> bool:
    """Tell whether a record's lengths are in voxels, and not in the volume's unit."""
    had_no_size = layout.unit is None and set(layout.spacing) == {1} and volume.unit in LENGTHS
    return bool(layout.spacing) and (layout.own_spacing or had_no_size)


def _in_units_of(step: Step, volume: Volume, finest: float) -> Step:
    """Convert the step's lengths to the volume's unit."""
    parameters, layout = dict(step.parameters), step.layout
    ratio = 1.0
    if layout and not _counts_in_voxels(layout, volume):
        ratio = length_ratio(layout.unit, volume.unit)
    for each in step.filter.parameters:
        value = parameters.get(each.name) if each.about.kind == "length" else None
        if isinstance(value, str):
            parameters[each.name] = to_volume_unit(volume, value, finest, each.name)
        elif value is not None:
            parameters[each.name] = scale_length(value, ratio)
    return replace(step, parameters=parameters)


def _is_spread_otherwise(recorded: dict[str, Any], found: NoiseProfile) -> bool:
    for name in ("by_position", "by_frame"):
        factors, own = np.array(recorded.get(name) or 1.0), np.array(getattr(found, name) or 1.0)
        if factors.ndim and (
            own.shape not in ((), factors.shape) or np.abs(np.log(factors / own)).mean() > _OTHER_MAP
        ):
            return True
    return False


def _sizes_text(sizes: Iterable[float], unit: str | None) -> str:
    return f"{' x '.join(f'{size:.3g}' for size in sizes)} {unit or 'units'}"
