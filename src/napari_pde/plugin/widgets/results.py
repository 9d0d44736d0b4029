"""What Apply does: compute a result off the GUI thread, then put it in the viewer."""

import math
from pathlib import Path

from napari.components import ViewerModel

from napari_pde.engine import memory
from napari_pde.engine.subject import Array, is_lazy
from napari_pde.engine.threads import Progress
from napari_pde.plugin.layers.layer_call import LayerCall
from napari_pde.plugin.layers.layer_input import LayerInput
from napari_pde.plugin.widgets.panels.output import ON_DISK
from napari_pde.plugin.widgets.qt.async_slicing import add_lazy_layer
from napari_pde.plugin.widgets.qt.number import number_text

_WORKING_COPIES = 2


def memory_advice(source: LayerInput, frames: int) -> str:
    """Nothing, if the result fits in memory."""
    size = frames * math.prod(source.grid.shape) * source.subject.dtype.itemsize
    needed, free = size + (_WORKING_COPIES if frames > 1 else 1) * size // frames, memory.available_memory()
    if needed <= free:
        return ""
    way_out = "ask for fewer frames" if frames > 1 else f"choose Output: {ON_DISK}"
    if is_lazy(source.subject.image):
        return (
            f"The result, {memory.size_text(size)}, is too large for memory and will be computed only as you "
            f"look at it. To keep it, {way_out}."
        )
    return (
        f"The result needs {memory.size_text(needed)} of memory and {memory.size_text(free)} is free: "
        f"{way_out}."
    )


def compute(call: LayerCall, store: Path | None, progress: Progress) -> Array | list[Array]:
    if store is not None:
        from napari_pde.plugin.layers.to_store import run_to_store

        return run_to_store(call, store, progress)
    if is_lazy(call.source.subject.image):
        return call.run()  # a lazy result would go on calling `progress` long after this run
    if advice := memory_advice(call.source, len(call.jobs)):
        raise MemoryError(advice)
    return call.run(progress)


def show(viewer: ViewerModel, call: LayerCall, data: Array | list[Array], store: Path | None) -> str:
    """Add the layer, and say so."""
    if is_lazy(data):
        layer = add_lazy_layer(viewer, lambda: call.layer(data))
    else:
        layer = viewer.add_layer(call.layer(data))
    if store is not None:
        return f"Saved {store.name} and added {layer.name}."
    message = f"Added {layer.name}."
    if call.sweep:
        values = [number_text(value) for value in call.sweep[1]]
        listed = values if len(values) <= 12 else [*values[:3], "…", values[-1]]
        message += f" Its slider goes through {', '.join(listed)}."
    elif call.evolution:
        viewer.dims.set_point(viewer.dims.ndim - layer.ndim, len(call.jobs) - 1)  # frame 0 is the original
    return message + (" It is computed as you look at it." if is_lazy(data) else "")
