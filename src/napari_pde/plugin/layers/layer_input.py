"""An Image layer as the input of a filter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_pde.engine.grid import Grid, Region
from napari_pde.engine.subject import Array, Subject, as_array, as_dask, cut, is_lazy, read
from napari_pde.plugin.layers.geometry import Geometry, finest_level

INPUT_KEYWORDS = ("axes", "spacing", "channel_axis", "mask")


@dataclass(frozen=True, eq=False)
class LayerInput:
    """Taken from the layer at one moment, so that another thread can work on it."""

    layer: Image
    geometry: Geometry
    subject: Subject  # without the alpha channel
    alpha: Array | None
    mask: Any  # as it was given: a layer, an array or None

    @classmethod
    def of(cls, layer: Image, **given: Any) -> "LayerInput":
        """Any of ``INPUT_KEYWORDS`` that is not given comes from the layer."""
        if not isinstance(layer, Image):
            raise TypeError(f"give a napari Image layer, not {type(layer).__name__}")
        geometry = Geometry.of(layer)
        image, alpha = as_array(finest_level(layer), "the image"), None
        if layer.rgb and image.shape[-1] == 4:
            image = as_dask(image) if is_lazy(image) else image
            image, alpha = image[..., :3], image[..., 3:]
        channel_axis = given.get("channel_axis", geometry.channel_axis)
        axes = given.get("axes")
        if axes is None and channel_axis == geometry.channel_axis:
            axes = geometry.space
        if "spacing" in given:
            spacing = given["spacing"]
        else:
            axes = Grid.of(tuple(image.shape), None, axes, channel_axis).axes
            spacing = [geometry.spacing[axis] for axis in axes]
        mask = given.get("mask")
        voxels = finest_level(mask) if isinstance(mask, Layer) else mask
        return cls(layer, geometry, Subject.of(image, spacing, axes, channel_axis, voxels), alpha, mask)

    @property
    def grid(self) -> Grid:
        return self.subject.grid

    def with_alpha(self, colours: Array, region: Region | None = None) -> Array:
        """A result, a stack of them or a region of one, with the layer's alpha channel put back."""
        if self.alpha is None:
            return colours
        alpha = self.alpha if region is None else read([cut(self.alpha, region)])[0]
        alpha = np.broadcast_to(alpha.astype(colours.dtype), (*colours.shape[:-1], 1))
        return np.concatenate([colours, alpha], axis=-1)
