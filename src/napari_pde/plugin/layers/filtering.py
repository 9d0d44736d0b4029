"""Filtering a napari layer from a script."""

from collections.abc import Callable
from typing import Any

from napari.layers import Image

from napari_pde.declaring.definition import definition_of
from napari_pde.engine.threads import Progress
from napari_pde.notices import warn
from napari_pde.plugin.layers.layer_call import LayerCall, Sweep
from napari_pde.plugin.layers.layer_input import INPUT_KEYWORDS, LayerInput


def filter_layer(
    layer: Image,
    function: Callable[..., Any],
    *,
    evolution: int | None = None,
    sweep: Sweep | None = None,
    progress: Progress | None = None,
    **parameters: Any,
) -> Image:
    """Filter an Image layer as the widgets do, into a new layer that is not yet added to a viewer.

    Parameters
    ----------
    layer : napari.layers.Image
        Of a multiscale layer, the finest level is filtered. A lazy layer gives a lazy result.
    function : callable
        One of our filters, such as `perona_malik`.
    evolution : int, optional
        Return the run as up to this many frames along a new first axis, as `evolution` does.
    sweep : (str, sequence), optional
        A parameter and its values: return a frame for each along a new first axis, as `sweep` does.
    progress : callable, optional
        Called with the fraction done. Raising from it cancels.
    **parameters
        The filter's. `axes`, `spacing` and `channel_axis` default to the layer's, so ``axes=(-2, -1)`` goes
        slice by slice and ``spacing=1`` ignores the voxel size. An RGB layer shares its edges and keeps its
        alpha. `mask` may be a Labels layer. `direction` may be a Vectors layer, an Image layer of
        components, ``"swirl"`` or ``"radial"``.

    Returns
    -------
    napari.layers.Image
        It lies over `layer` and looks like it. ``metadata["napari_pde"]`` records the filter and its
        parameters, automatic ones filled in.

    Examples
    --------
    >>> from napari.layers import Image
    >>> result = pde.filter_layer(Image(np.eye(8), name="cells", scale=(2, 2)), pde.heat, sigma=3)
    >>> result.name, result.metadata["napari_pde"]["parameters"]["spacing"]
    ('cells Heat', [2.0, 2.0])
    """
    definition = definition_of(function)
    source = LayerInput.of(layer, **{key: parameters.pop(key) for key in INPUT_KEYWORDS if key in parameters})
    call = LayerCall.plan(source, definition, parameters, evolution, sweep, progress=progress)
    warn(*call.doubts)
    return call.layer(call.run(progress))
