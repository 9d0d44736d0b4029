"""Separate the alpha channel of an RGBA volume, which is never filtered, and put it back."""

import numpy as np

from napari_pde.engine.grid import Region
from napari_pde.engine.image import Array, as_image, cut, read, reshapable
from napari_pde.io.volume import Volume


def split_alpha(volume: Volume) -> tuple[Array, Array | None]:
    data = as_image(volume.data)
    if not volume.rgb or volume.lengths["c"] == 3:
        return data, None
    data, before = reshapable(data), (slice(None),) * volume.axes.index("c")
    return data[(*before, slice(3))], data[(*before, slice(3, 4))]


def with_alpha(volume: Volume, colours: Array, region: Region | None = None) -> Array:
    """Add the volume's alpha channel to a result, to a stack of results or to a region of one."""
    if (alpha := split_alpha(volume)[1]) is None:
        return colours
    alpha = alpha if region is None else read([cut(alpha, region)])[0]
    axis = volume.axes.index("c") - len(volume.axes)
    shape = [*colours.shape[:axis], 1, *colours.shape[axis:][1:]]
    return np.concatenate([colours, np.broadcast_to(alpha.astype(colours.dtype), shape)], axis)
