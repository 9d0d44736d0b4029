"""Read a layer, or the layers of an image's channels, as the input of a filter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_pde.engine.grid import GRID_KEYWORDS, Grid
from napari_pde.engine.image import Array, CheckedImage, as_image
from napari_pde.engine.orientation import Reorientation
from napari_pde.io import Volume
from napari_pde.pipeline.volumes import check_volume
from napari_pde.plugin.layers.channels import join_channels
from napari_pde.plugin.layers.geometry import Geometry, attributes_of, finest_level
from napari_pde.plugin.layers.layer_to_volume import Attributes, matches_source
from napari_pde.plugin.layers.masks import layer_mask, unbroadcast

INPUT_KEYWORDS = (*GRID_KEYWORDS, "mask", "mask_through")


@dataclass(frozen=True, eq=False)
class SourceLayers:
    """A snapshot of the layers to filter, with their checked image, which another thread can work on."""

    layers: tuple[Layer, ...]  # several are filtered as one array, with the channels first
    geometries: tuple[Geometry, ...]  # of each layer
    geometry: Geometry  # of the array
    volume: Volume  # in the layers' axis order
    image: CheckedImage
    mask: Layer | Array | None  # as it was given
    mask_through: tuple[str, ...]
    warnings: tuple[str, ...]  # about its axes and its voxel size

    @classmethod
    def of(
        cls,
        given: Layer | Sequence[Layer],
        mask: Layer | Array | None = None,
        mask_through: str | Sequence[str] = (),
        **keywords: Any,
    ) -> "SourceLayers":
        layers = tuple(given) if isinstance(given, list | tuple) and given else (given,)
        for layer in layers:
            if not isinstance(layer, Image | Labels if len(layers) == 1 else Image):
                raise TypeError(f"give a napari Image layer, not {type(layer).__name__}")
        geometries = tuple(map(Geometry.of, layers))
        data, attributes = whole_image(layers)
        geometry = Geometry.from_attributes(tuple(data.shape), attributes)
        through = (mask_through,) if isinstance(mask_through, str) else tuple(mask_through or ())
        if through and mask is None:
            raise ValueError("mask_through needs a mask")
        voxels = None if mask is None else layer_mask(geometries[0], mask, through)
        volume = _with_files_names(geometry).with_data(data)
        image = check_volume(volume, voxels, _to_file_orientation(geometry), geometry.spacing, **keywords)
        return cls(
            layers,
            geometries,
            geometry,
            volume,
            image,
            mask,
            through,
            _axis_warnings(geometries[0], keywords),
        )

    @property
    def layer(self) -> Layer:
        return self.layers[0]

    @property
    def is_joined(self) -> bool:
        return len(self.layers) > 1

    @property
    def grid(self) -> Grid:
        return self.image.grid

    @property
    def unit(self) -> str:
        """The unit of the filter's lengths."""
        is_own = self.grid.spacing == tuple(self.geometry.spacing[axis] for axis in self.grid.axes)
        if is_own and self.geometry.unit:
            return self.geometry.unit
        return "px" if set(self.grid.spacing) == {1} else "units"

    def empty_mask(self) -> str:
        """Return a warning if the mask is empty. It is checked each time, as painting changes it in place."""
        voxels = self.image.mask
        if self.mask is None or not isinstance(voxels, np.ndarray) or unbroadcast(voxels).any():
            return ""
        name = f" {self.mask.name}" if isinstance(self.mask, Layer) else ""
        return f"the mask{name} covers none of the image, so nothing is filtered"


def whole_image(layers: Sequence[Layer]) -> tuple[Array, Attributes]:
    """Return the finest data and the attributes of a layer, or of several as the channels of one image."""
    parts = [(as_image(finest_level(layer)), attributes_of(layer)) for layer in layers]
    if len(parts) == 1:
        return parts[0]
    for layer, (_, attributes) in zip(layers, parts, strict=True):
        attributes |= {key: getattr(layer, key) for key in ("name", "colormap", "contrast_limits")}
    return join_channels(parts)


def _to_file_orientation(geometry: Geometry) -> Reorientation:
    """Undo the reader's reorientation, so that a layer is filtered as the command filters its file."""
    source = geometry.source
    if not matches_source(source, geometry.volume):
        return Reorientation()
    names = source.names_in_file(geometry.volume.axes)
    order = [
        *(name for name in names if name not in source.file_axes),
        *(a for a in source.file_axes if a in names),
    ]
    flipped = tuple(axis for axis, name in enumerate(names) if name in source.flipped_axes)
    return Reorientation(tuple(map(names.index, order)), flipped)


def _with_files_names(geometry: Geometry) -> Volume:
    """Name the axes as the file does if its slices are uneven: a sagittal scan shows that z as x."""
    volume, source = geometry.volume, geometry.source
    if not (volume.details.uneven_gaps and matches_source(source, volume)):
        return volume
    return replace(volume, axes=source.names_in_file(volume.axes))


def _axis_warnings(geometry: Geometry, keywords: dict[str, Any]) -> tuple[str, ...]:
    warnings = geometry.voxel_size.warnings if geometry.voxel_size and "spacing" not in keywords else ()
    axis = geometry.ambiguous_axis
    if axis is not None and keywords.get("axes") is None and keywords.get("channel_axis") is None:
        warnings += (
            f"axis {axis}, of length {geometry.shape[axis]}, is only guessed to be space and is smoothed "
            "across; if it holds channels or time, say so under Axes in the widget, or in the layer's "
            "axis_labels",
        )
    return warnings
