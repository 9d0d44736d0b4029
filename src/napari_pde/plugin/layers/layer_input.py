"""An Image layer as the input of a filter."""

from dataclasses import dataclass
from typing import Any

from napari.layers import Image, Layer

from napari_pde.engine.grid import Grid
from napari_pde.engine.subject import Array, Subject, as_array
from napari_pde.plugin.layers.geometry import Geometry, finest_level, volume_as_shown
from napari_pde.recipe import GRID_KEYWORDS, Material

INPUT_KEYWORDS = (*GRID_KEYWORDS, "mask")


@dataclass(frozen=True, eq=False)
class LayerInput:
    """Taken from the layer at one moment, so that another thread can work on it."""

    layer: Image
    geometry: Geometry
    material: Material
    mask: Layer | Array | None  # as it was given

    @classmethod
    def of(cls, layer: Image, mask: Layer | Array | None = None, **taken: Any) -> "LayerInput":
        if not isinstance(layer, Image):
            raise TypeError(f"give a napari Image layer, not {type(layer).__name__}")
        geometry = Geometry.of(layer)
        volume = volume_as_shown(layer).with_data(as_array(finest_level(layer), "the image"))
        voxels = finest_level(mask) if isinstance(mask, Layer) else mask
        return cls(layer, geometry, Material.of(volume, voxels, geometry.spacing, **taken), mask)

    @property
    def subject(self) -> Subject:
        return self.material.subject

    @property
    def grid(self) -> Grid:
        return self.subject.grid
