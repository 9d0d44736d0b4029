"""Work out where a layer lies in the world, and which of its axes are spatial."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from napari.utils.transforms import CompositeAffine

from napari_pde.engine.image import Array
from napari_pde.io import Volume
from napari_pde.io.units import length_ratio
from napari_pde.plugin.layers.file_metadata import source_path, with_file_metadata
from napari_pde.plugin.layers.layer_to_volume import (
    TRANSFORM_PARTS,
    Attributes,
    has_named_axes,
    source_on_same_grid,
    volume_in_layer_order,
)
from napari_pde.plugin.layers.metadata import (
    SIZE_KEY,
    SOURCE_KEY,
    Source,
    VoxelSize,
    source_in,
    voxel_size_in,
)

PLACEMENT = (*TRANSFORM_PARTS, "affine", "units", "axis_labels")
_MAX_LIKELY_CHANNELS = 5  # an unnamed axis no longer than this is more likely channels than space


@dataclass(frozen=True, eq=False)
class Geometry:
    """A layer's axes and transform are read here as the writer reads them, so that both agree."""

    attributes: Attributes
    volume: Volume  # in the layer's axis order, and with no voxels: a lazy layer may be costly even to wrap

    @classmethod
    def of(cls, layer: Layer) -> "Geometry":
        return cls.from_attributes(tuple(finest_level(layer).shape), attributes_of(layer))

    @classmethod
    def from_attributes(cls, shape: tuple[int, ...], attributes: Attributes) -> "Geometry":
        return cls(attributes, volume_in_layer_order(np.broadcast_to(0, shape), attributes)[0])

    @property
    def names(self) -> tuple[str, ...]:
        """Name each axis of the array: t, c, z, y, x or another name."""
        return tuple(self.volume.axes)

    @property
    def layer_names(self) -> tuple[str, ...]:
        """Name each axis of the layer, which leaves out the colour axis of RGB."""
        return self.names[: len(self.shape)]

    @property
    def space(self) -> tuple[int, ...]:
        return self.volume.spatial_axes

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the layer's shape, which leaves out the colour axis of RGB."""
        return self.volume.data.shape[: len(self.attributes["scale"])]

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        """Return the voxel size along each axis of the array."""
        spacing = np.abs([*self.attributes["scale"], 1.0])[: len(self.names)]
        spacing[list(self.space)] = self.volume.spacing
        return tuple(spacing.tolist())

    @property
    def unit(self) -> str | None:
        return self.volume.unit

    @cached_property
    def placement(self) -> dict[str, Any]:
        """Return the keywords that give a new layer this one's transform, units and axis labels."""
        return {key: self.attributes[key] for key in PLACEMENT}

    @property
    def source(self) -> Source:
        return source_in(self.attributes["metadata"])

    @property
    def voxel_size(self) -> VoxelSize | None:
        """Return the voxel size that overrides the layer's scale, if there is one."""
        return voxel_size_in(self.attributes)

    @property
    def is_guessed(self) -> bool:
        return len(self.shape) > 2 and not has_named_axes(self.attributes, len(self.shape))

    @property
    def file_note(self) -> str:
        """Say whether the axes or the voxel size came from the layer's file; empty if neither did."""
        size = self.voxel_size
        files = {"axes": self.attributes.get("axes_from"), "voxel size": size and size.file_name}
        taken = " and ".join(what for what, name in files.items() if name)
        return taken and f"took the {taken} from {files['axes'] or files['voxel size']}"

    @property
    def ambiguous_axis(self) -> int | None:
        """Find an axis that is only guessed to be spatial, and is short enough to be channels."""
        if not self.is_guessed or len(self.space) == 2:
            return None
        shortest = 1 if len(self.shape) > 3 else 2  # a lone plane does no harm, unless it displaces z
        is_sized = len({self.spacing[axis] for axis in self.space}) > 1 and self.voxel_size is None
        short = [axis for axis in self.space if shortest <= self.shape[axis] <= _MAX_LIKELY_CHANNELS]
        return short[0] if short and not (is_sized and self.spacing[short[0]] != 1) else None

    def world_to_voxels(self, points: np.ndarray, units: tuple[Any, ...]) -> np.ndarray:
        """Convert rows of world coordinates to voxel indices. As in napari, the last axes line up."""
        matrix, own_units = self._to_world, self.placement["units"]
        shared = min(len(own_units), points.shape[1])
        ratios = [length_ratio(*pair) for pair in zip(units[-shared:], own_units[-shared:], strict=True)]
        offsets = np.zeros((len(points), len(own_units)))
        offsets[:, -shared:] = points[:, -shared:] * ratios - matrix[-1 - shared : -1, -1]
        return offsets @ self.to_voxels.T

    def layer_to_voxels(self, points: np.ndarray, other: Layer) -> np.ndarray:
        """Convert rows of another layer's data coordinates to this layer's voxel indices."""
        placement = placement_of(other)
        matrix = placement["affine"] @ _before_affine(placement).affine_matrix
        return self.world_to_voxels(points @ matrix[:-1, :-1].T + matrix[:-1, -1], placement["units"])

    def translation_to(self, corner: list[int]) -> np.ndarray:
        """Return the ``translate`` of a crop that starts at this voxel."""
        return self._data_to_physical.affine_matrix[:-1] @ [*corner, 1]

    def stack_placement(self, label: str) -> dict[str, Any]:
        """Return the placement of a stack of such images along a new first axis."""
        old = self.placement
        labels = old["axis_labels"]
        if not has_named_axes(self.attributes, len(labels)):
            labels = self.layer_names  # or the new axis would be taken for z
        inner = self._data_to_physical.expand_dims([0])
        affine = np.eye(len(labels) + 2)
        affine[1:, 1:] = old["affine"]
        return {
            **{key: getattr(inner, key) for key in TRANSFORM_PARTS},
            "affine": affine,
            "units": ("pixel", *old["units"]),
            "axis_labels": (label, *labels),
        }

    def placement_without(self, axis: int) -> dict[str, Any]:
        old, kept = self.placement, [each for each in range(len(self.shape)) if each != axis]
        labels = old["axis_labels"] if has_named_axes(self.attributes, len(self.shape)) else self.names
        inner = self._data_to_physical.set_slice(kept)
        return {
            **{key: np.array(getattr(inner, key)) for key in TRANSFORM_PARTS},
            "affine": old["affine"][np.ix_([*kept, -1], [*kept, -1])],
            "units": tuple(old["units"][each] for each in kept),
            "axis_labels": tuple(labels[each] for each in kept),
        }

    @property
    def to_voxels(self) -> np.ndarray:
        """Return the matrix that converts a vector from world coordinates to voxel indices."""
        return np.linalg.inv(self._to_world[:-1, :-1])

    @cached_property
    def _data_to_physical(self) -> CompositeAffine:
        return _before_affine(self.placement)

    @cached_property
    def _to_world(self) -> np.ndarray:
        return self.placement["affine"] @ self._data_to_physical.affine_matrix


def attributes_of(layer: Layer) -> Attributes:
    """Collect a layer's transform and metadata, completed from its file or from the scan under it."""
    attributes = {
        **placement_of(layer),
        "rgb": getattr(layer, "rgb", False),
        "metadata": dict(layer.metadata),
    }
    if isinstance(layer, Labels):
        attributes["features"] = layer.features
    shape = tuple(finest_level(layer).shape)
    if SOURCE_KEY not in layer.metadata and (path := source_path(layer)) is not None:
        return with_file_metadata(attributes, shape, path)
    return with_scan_orientation(attributes, shape)


def with_scan_orientation(attributes: Attributes, shape: tuple[int, ...]) -> Attributes:
    """Give labels that were painted over a scan its orientation, so that they match it once saved."""
    metadata = attributes.get("metadata") or {}
    if (
        "features" in attributes
        and SOURCE_KEY not in metadata
        and (scan := source_on_same_grid(shape, attributes))
    ):
        size = VoxelSize(scan.spacing, scan.unit, tuple(attributes["scale"]))  # napari 0.6 gives them no unit
        return attributes | {"metadata": {SIZE_KEY: size, **metadata, SOURCE_KEY: scan}}
    return attributes


def finest_level(layer: Layer) -> Array:
    return layer.data[0] if layer.multiscale else layer.data


def placement_of(layer: Layer) -> dict[str, Any]:
    return {
        **{key: np.array(getattr(layer, key)) for key in TRANSFORM_PARTS},
        "affine": np.array(layer.affine.affine_matrix),
        "units": tuple(layer.units),
        "axis_labels": tuple(layer.axis_labels),
    }


def _before_affine(placement: dict[str, Any]) -> CompositeAffine:
    return CompositeAffine(**{key: placement[key] for key in TRANSFORM_PARTS})
