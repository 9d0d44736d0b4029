"""Carry all that was done to a layer over to files, as a command or as a pipeline."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from napari_pde.batch.commands import as_command
from napari_pde.catalogue import FILTERS
from napari_pde.io import Volume
from napari_pde.pipeline.pipeline import Pipeline
from napari_pde.plugin.layers.file_metadata import read_metadata
from napari_pde.plugin.layers.layer_run import LayerRun, short_title
from napari_pde.plugin.layers.layer_to_volume import to_volume
from napari_pde.plugin.layers.metadata import channel_in, filters_in
from napari_pde.plugin.layers.source_layers import SourceLayers


class AppliedStep(NamedTuple):
    record: dict[str, Any]
    given: frozenset[str]  # the parameters that were not chosen on the image


def applied_steps(source: SourceLayers, call: LayerRun | None = None) -> list[AppliedStep]:
    """List the steps that made the layers since they were read, and then the call's."""
    histories = []
    for geometry in source.geometries:
        records, given = filters_in(geometry.attributes["metadata"]), geometry.source.given
        histories.append(list(map(AppliedStep, records[len(records) - len(given) :], given)))
    if any(each != histories[0] for each in histories):
        raise ValueError("the channels were filtered in different ways, which cannot be done to files")
    return histories[0] + ([AppliedStep(call.record, call.given)] if call else [])


def command_of(source: SourceLayers, steps: Sequence[AppliedStep]) -> tuple[str, Path | None]:
    """Write the steps as commands. Return those and the file that they read, if one holds the image."""
    _check_repeatable(steps)
    metadata, origin = source.geometries[0].attributes["metadata"], source.geometries[0].source
    saved, path, on_file = _as_saved(source), None if origin.is_painted else origin.path, None
    if path is not None:
        with suppress(OSError, ValueError):
            on_file = read_metadata(path, origin.series)[0]
    if (
        on_file
        and on_file.lengths != saved.lengths
        and (channel_in(metadata) or on_file.data.size != saved.data.size)
    ):
        path = on_file = None  # only some of the file's channels, or a crop or a projection of it
    records = [each.record for each in steps]
    return as_command(records, saved, path, origin.series if path else None, on_file), path


def pipeline_of(source: SourceLayers, steps: Sequence[AppliedStep], choose_again: bool) -> Pipeline:
    """Make the pipeline for a study, which may choose the automatic parameters again for each image."""
    if "mask" in steps[-1].record["parameters"] and source.mask is not None:
        raise ValueError("a mask fits one image; set Mask to (whole image) to apply this to files")
    for record, _ in steps:
        if "mask" in record["parameters"]:
            raise ValueError(f"the step {_title(record)} had a mask, which fits one image; untick that step")
    _check_repeatable(steps)
    pipeline = Pipeline.from_records([each.record for each in steps], _as_saved(source))
    if not choose_again:
        return pipeline
    return Pipeline(
        tuple(
            replace(
                step,
                parameters={key: step.parameters[key] for key in given & step.parameters.keys()},
                noise=(),
            )
            for step, (_, given) in zip(pipeline.steps, steps, strict=True)
        )
    )


def _check_repeatable(steps: Sequence[AppliedStep]) -> None:
    """Refuse the steps that can be done to a layer only."""
    for record, _ in steps:
        if stack := record["parameters"].keys() & {"evolution", "sweep"}:
            raise ValueError(
                f"the {stack.pop()} of {_title(record)} cannot be made from files; select its source, and "
                "set Output to New layer"
            )
        if isinstance(record["parameters"].get("direction"), dict | str):
            raise ValueError(
                "for files, the direction must be an angle or a drawn line; or use Copy as Python"
            )


def _title(record: dict[str, Any]) -> str:
    return short_title(FILTERS[record["filter"]])


def _as_saved(source: SourceLayers) -> Volume:
    return to_volume(source.geometry.volume.data, source.geometry.attributes)
