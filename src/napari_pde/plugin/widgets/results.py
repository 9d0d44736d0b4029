"""Compute the result of Apply off the GUI thread, then add it to the viewer."""

import math
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from napari.components import ViewerModel
from napari.layers import Layer

from napari_pde.engine import memory
from napari_pde.engine.grid import whole
from napari_pde.engine.image import Array, is_lazy
from napari_pde.engine.progress import Progress
from napari_pde.messages import warn
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.napari_compat import with_async_slicing
from napari_pde.plugin.widgets.layer_list import add_result
from napari_pde.plugin.widgets.panels.output import ON_DISK
from napari_pde.plugin.widgets.preview.tile import PARTIAL_COST
from napari_pde.plugin.widgets.wording import format_number

_WORKING_COPIES = 2


def memory_advice(source: SourceLayers, frames: int) -> str:
    """Say what to do if the result would not fit in memory; empty if it fits."""
    dtype = source.image.data.dtype if source.geometry.volume.details.labels else source.image.dtype
    size = frames * math.prod(source.grid.shape) * dtype.itemsize
    needed, free = size + (_WORKING_COPIES if frames > 1 else 1) * size // frames, memory.available_memory()
    if needed <= free:
        return ""
    remedy = "ask for fewer frames" if frames > 1 else f"choose Output: {ON_DISK}"
    if is_lazy(source.image.data):
        return (
            f"The result, {memory.size_text(size)}, is too large for memory and will be computed only as you "
            f"look at it. To keep it, {remedy}."
        )
    return (
        f"The result needs {memory.size_text(needed)} of memory and {memory.size_text(free)} is free: "
        f"{remedy}."
    )


class Outcome(NamedTuple):
    call: LayerRun
    data: Array | list[Array]
    display_settings: list[dict[str, Any]]
    store: Path | None


def compute(
    call: LayerRun, store: Path | None, progress: Progress, shown_already: Collection[str]
) -> Outcome:
    """Filter the whole image, and issue the warnings that the widget does not show already."""
    if empty := call.source.empty_mask():
        raise ValueError(f"{empty}; draw in it, or set Mask to (whole image)")
    warn(*call.source.warnings, *(each for each in call.warnings if each not in shown_already))
    if store is not None:
        from napari_pde.plugin.layers.saving import filter_to_zarr

        data = filter_to_zarr(call, store, progress)
    elif is_lazy(call.source.image.data):
        data = call.run()  # a lazy result would go on calling `progress` long after this run
    elif advice := memory_advice(call.source, len(call.jobs)):
        raise MemoryError(advice)
    else:
        data = call.run(progress)
    finest = data[0] if isinstance(data, list) else data
    warn(*call.review(finest))
    return Outcome(call, data, call.new_display(finest), store)


def vanishing_labels(call: LayerRun, progress: Progress) -> tuple[str, ...]:
    """Warn of the labels that Apply would remove, if filtering the whole image is quick."""
    (job,) = call.jobs
    if is_lazy(job.image.data) or job.cost(whole(job.grid.shape)) > PARTIAL_COST:
        return ("small labels may vanish; Apply will say which",) * (job.review is not None)
    return tuple(each.replace("vanished", "would vanish") for each in call.review(call.run(progress)))


def show(viewer: ViewerModel, outcome: Outcome) -> tuple[list[Layer], str]:
    """Add the result's layers to the viewer, and return them with a message that says so."""
    call, data, display_settings, store = outcome
    make = partial(call.layers, data, display_settings)
    layers = with_async_slicing(viewer, make) if is_lazy(data) else make()
    hidden = [
        each for pair in zip(layers, call.source.layers, strict=True) for each in add_result(viewer, *pair)
    ]
    viewer.layers.selection = layers
    added = layers[0].name if len(layers) == 1 else f"{len(layers)} channels"
    message = f"Added {added}" if store is None else f"Saved {store.name} and added {added}"
    message += ", and hid what would show through." if hidden else "."
    if summary := call.jobs[-1].summary:
        message += f" {summary}."
    if call.sweep:
        values = [format_number(value) for value in call.sweep[1]]
        listed = values if len(values) <= 12 else [*values[:3], "…", values[-1]]
        message += f" Its slider goes through {', '.join(listed)}."
    elif call.evolution:  # frame 0 is the original
        viewer.dims.set_point(viewer.dims.ndim - layers[0].ndim, len(call.jobs) - 1)
    return layers, message + (" It is computed as you look at it." if is_lazy(data) and not store else "")
