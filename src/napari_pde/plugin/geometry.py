"""Where a layer lies in the world, and which of its axes are space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Layer
from napari.utils.transforms import CompositeAffine

from napari_pde.io.units import length_ratio
from napari_pde.plugin.layer_to_volume import to_volume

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
        placement = placement_of(layer)
        volume = to_volume(np.broadcast_to(0, finest_level(layer).shape), {**placement, "rgb": layer.rgb})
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

    def translation_to(self, corner: list[int]) -> np.ndarray:
        """The ``translate`` of a crop that starts at this voxel."""
        return _before_affine(self.placement)(corner)

    def stack_placement(self, label: str) -> dict[str, Any]:
        """The placement of a stack of such images along a new first axis."""
        old = self.placement
        labels = old["axis_labels"]
        if labels[-1] != self.names[len(labels) - 1]:
            labels = self.names[: len(labels)]  # or the new axis would be taken for z
        inner = _before_affine(old).expand_dims([0])
        affine = np.eye(len(labels) + 2)
        affine[1:, 1:] = old["affine"]
        return {
            **{key: getattr(inner, key) for key in _PARTS},
            "affine": affine,
            "units": ("pixel", *old["units"]),
            "axis_labels": (label, *labels),
        }


def finest_level(layer: Layer) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def placement_of(layer: Layer) -> dict[str, Any]:
    return {
        **{key: np.array(getattr(layer, key)) for key in _PARTS},
        "affine": np.array(layer.affine.affine_matrix),
        "units": tuple(layer.units),
        "axis_labels": tuple(layer.axis_labels),
    }


def world_to_voxels(points: np.ndarray, units: tuple[Any, ...], placement: dict[str, Any]) -> np.ndarray:
    """Rows of world coordinates as a layer's indices. As in napari, the last axes of the two line up."""
    ndim = len(placement["scale"])
    shared = min(ndim, points.shape[1])
    ratios = [length_ratio(*pair) for pair in zip(units[-shared:], placement["units"][-shared:], strict=True)]
    matrix = _to_world(placement)
    offsets = np.zeros((len(points), ndim))
    offsets[:, -shared:] = points[:, -shared:] * ratios - matrix[-1 - shared : -1, -1]
    return offsets @ np.linalg.inv(matrix[:-1, :-1]).T


def voxels_in(points: np.ndarray, layer: Layer, placement: dict[str, Any]) -> np.ndarray:
    """Rows of one layer's data coordinates as the indices of another."""
    matrix = _to_world(placement_of(layer))
    return world_to_voxels(points @ matrix[:-1, :-1].T + matrix[:-1, -1], tuple(layer.units), placement)


def _before_affine(placement: dict[str, Any]) -> CompositeAffine:
    return CompositeAffine(**{key: placement[key] for key in _PARTS})


def _to_world(placement: dict[str, Any]) -> np.ndarray:
    return placement["affine"] @ _before_affine(placement).affine_matrix
