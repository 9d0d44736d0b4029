"""Where a layer lies in the world, and which of its axes are space."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from napari.layers import Image, Layer
from napari.utils.transforms import CompositeAffine

from napari_pde.engine.subject import Array
from napari_pde.io import Volume
from napari_pde.io.units import length_ratio
from napari_pde.plugin.layers.layer_to_volume import to_volume

_PARTS = ("scale", "translate", "rotate", "shear")
PLACEMENT_EVENTS = (*_PARTS, "affine", "units", "axis_labels")


@dataclass(frozen=True, eq=False)
class Geometry:
    names: tuple[str, ...]  # t, c, z, y, x or another, for each axis of the array
    space: tuple[int, ...]
    channel_axis: int | None
    spacing: tuple[float, ...]  # for each axis of the array
    unit: str | None
    placement: dict[str, Any]  # the keywords that lay a new layer over this one

    @classmethod
    def of(cls, layer: Image) -> "Geometry":
        """Read as the writer reads it, so that filtering and saving agree on what is space."""
        placement, volume = placement_of(layer), volume_as_shown(layer)
        spacing = np.abs([*layer.scale, 1.0])[: len(volume.axes)]
        spacing[list(volume.spatial_axes)] = volume.spacing
        return cls(
            tuple(volume.axes),
            volume.spatial_axes,
            volume.channel_axis,
            tuple(spacing.tolist()),
            volume.unit,
            placement,
        )

    def voxels_at(self, points: np.ndarray, units: tuple[Any, ...]) -> np.ndarray:
        """Rows of world coordinates as the layer's indices. As in napari, their last axes line up."""
        matrix, own_units = self._to_world, self.placement["units"]
        shared = min(len(own_units), points.shape[1])
        ratios = [length_ratio(*pair) for pair in zip(units[-shared:], own_units[-shared:], strict=True)]
        offsets = np.zeros((len(points), len(own_units)))
        offsets[:, -shared:] = points[:, -shared:] * ratios - matrix[-1 - shared : -1, -1]
        return offsets @ np.linalg.inv(matrix[:-1, :-1]).T

    def voxels_under(self, points: np.ndarray, other: Layer) -> np.ndarray:
        """Rows of another layer's data coordinates as this one's indices."""
        placement = placement_of(other)
        matrix = placement["affine"] @ _before_affine(placement).affine_matrix
        return self.voxels_at(points @ matrix[:-1, :-1].T + matrix[:-1, -1], placement["units"])

    def translation_to(self, corner: list[int]) -> np.ndarray:
        """The ``translate`` of a crop that starts at this voxel."""
        return self._inner.affine_matrix[:-1] @ [*corner, 1]

    def stack_placement(self, label: str) -> dict[str, Any]:
        """The placement of a stack of such images along a new first axis."""
        old = self.placement
        labels = old["axis_labels"]
        if labels[-1] != self.names[len(labels) - 1]:
            labels = self.names[: len(labels)]  # or the new axis would be taken for z
        inner = self._inner.expand_dims([0])
        affine = np.eye(len(labels) + 2)
        affine[1:, 1:] = old["affine"]
        return {
            **{key: getattr(inner, key) for key in _PARTS},
            "affine": affine,
            "units": ("pixel", *old["units"]),
            "axis_labels": (label, *labels),
        }

    @cached_property
    def _inner(self) -> CompositeAffine:
        return _before_affine(self.placement)

    @cached_property
    def _to_world(self) -> np.ndarray:
        return self.placement["affine"] @ self._inner.affine_matrix


def volume_as_shown(layer: Image) -> Volume:
    """In the layer's own axis order, and with no voxels: a lazy layer may be costly even to wrap."""
    return to_volume(np.broadcast_to(0, finest_level(layer).shape), {**placement_of(layer), "rgb": layer.rgb})


def finest_level(layer: Layer) -> Array:
    return layer.data[0] if layer.multiscale else layer.data


def placement_of(layer: Layer) -> dict[str, Any]:
    return {
        **{key: np.array(getattr(layer, key)) for key in _PARTS},
        "affine": np.array(layer.affine.affine_matrix),
        "units": tuple(layer.units),
        "axis_labels": tuple(layer.axis_labels),
    }


def _before_affine(placement: dict[str, Any]) -> CompositeAffine:
    return CompositeAffine(**{key: placement[key] for key in _PARTS})
