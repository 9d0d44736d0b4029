"""Carry what was done to a layer over to files, as a command or as a pipeline."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from napari_pde.batch.commands import as_command
from napari_pde.io import Volume
from napari_pde.pipeline.pipeline import Pipeline
from napari_pde.pipeline.step import Step
from napari_pde.plugin.layers.file_metadata import read_metadata
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.layers.layer_to_volume import to_volume
from napari_pde.plugin.layers.metadata import channel_in, filters_in


def command_of(call: LayerRun) -> str:
    """Write the run as a command, which names the layer's file if the layer is that file as it was read."""
    metadata, source = call.source.geometries[0].attributes["metadata"], call.source.geometries[0].source
    saved, path, on_file = _as_saved(call), None, None
    if source.path is not None and len(filters_in(metadata)) == len(source.filters):
        path = source.path
        with suppress(OSError, ValueError):
            on_file = read_metadata(path, source.series)[0]
    if channel_in(metadata) and on_file and on_file.lengths != saved.lengths:
        path = on_file = None  # only some of the file's channels
    return as_command(call.record, saved, path, source.series if path else None, on_file)


def pipeline_of(call: LayerRun, kept: Collection[str] | None = None) -> Pipeline:
    """Make the pipeline for a study. Parameters that are not in `kept` are chosen for each image."""
    if call.source.mask is not None:
        raise ValueError("a mask fits one image; set Mask to (whole image) to apply this to files")
    step = Step.from_record(call.record, _as_saved(call))
    if kept is not None:
        parameters = {name: step.parameters[name] for name in kept if name in step.parameters}
        step = replace(step, parameters=parameters, noise=())
    return Pipeline((step,))


def _as_saved(call: LayerRun) -> Volume:
    geometry = call.source.geometry
    return to_volume(geometry.volume.data, geometry.attributes)
