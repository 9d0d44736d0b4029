"""Filter a napari layer from a script."""

from collections.abc import Callable, Sequence
from typing import Any

from napari.layers import Layer
from napari.utils.notifications import show_info

from napari_pde.engine.progress import Progress
from napari_pde.messages import warn
from napari_pde.pipeline.step import Step
from napari_pde.plugin.layers.layer_run import LayerRun, Sweep
from napari_pde.plugin.layers.source_layers import INPUT_KEYWORDS, SourceLayers
from napari_pde.registry.filter import filter_of


def filter_layer(
    layer: Layer | Sequence[Layer],
    function: Callable[..., Any],
    *,
    evolution: int | None = None,
    sweep: Sweep | None = None,
    progress: Progress | None = None,
    **parameters: Any,
) -> Any:
    """Filter a layer as the widgets do, into a new layer that is not yet added to a viewer.

    Parameters
    ----------
    layer : napari.layers.Image, napari.layers.Labels, or a list of Image layers
        Of a multiscale layer, the finest level is filtered. A lazy layer gives a lazy result. Labels need a
        filter of labels. A list is filtered as one array, whose first axis is the channels.
    function : callable
        One of our filters, such as `perona_malik`.
    evolution : int, optional
        Return the run as up to this many frames along a new first axis, as `evolution` does.
    sweep : (str, sequence), optional
        A parameter and its values: return a frame for each along a new first axis, as `sweep` does.
    progress : callable, optional
        Called with the fraction done. Raising from it cancels.
    **parameters
        The filter's. `axes`, `spacing` and `channel_axis` default to the layer's or, where it has none, to
        its file's; ``axes=(-2, -1)`` goes slice by slice and ``spacing=1`` ignores the voxel size. An RGB
        layer shares its edges and keeps its alpha. `mask` may be a Labels or Shapes layer, and
        ``mask_through=("z", "t", "c")`` carries it along any of those axes. `direction` may be a Vectors
        layer, an Image layer of components, ``"swirl"`` or ``"radial"``.

    Returns
    -------
    napari.layers.Image, napari.layers.Labels, or a list for a list
        It lies over `layer` and looks like it. ``metadata["napari_pde"]`` records the filter and its
        parameters, automatic ones filled in.

    Examples
    --------
    >>> from napari.layers import Image
    >>> result = pde.filter_layer(Image(np.eye(8), name="cells", scale=(2, 2)), pde.heat, sigma=3)
    >>> result.name, result.metadata["napari_pde"]["parameters"]["spacing"]
    ('cells Heat', [2.0, 2.0])
    """
    definition = filter_of(function)
    keywords = {key: parameters.pop(key) for key in INPUT_KEYWORDS if key in parameters}
    source = SourceLayers.of(layer, **keywords)
    if "spacing" not in keywords and (said := source.geometries[0].file_note):
        show_info(f"{source.layer.name}: {said}; lengths are in {source.unit}")
    call = LayerRun.plan(
        source, Step(definition, parameters, {"evolution": evolution, "sweep": sweep}), progress=progress
    )
    warn(*source.warnings, *filter(None, [source.empty_mask()]), *call.warnings)
    data = call.run(progress)
    warn(*call.review(data))
    results = call.layers(data, call.new_display(data))
    return results if isinstance(layer, list | tuple) else results[0]
