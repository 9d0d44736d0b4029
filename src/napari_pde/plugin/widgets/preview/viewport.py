"""Find which voxels of a layer are on screen, and where."""

from itertools import product

import numpy as np
from napari.components import ViewerModel

from napari_pde.engine.grid import Region, whole
from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.napari_compat import camera_of, canvas_size, world_units

_FILLED = 0.95  # of the canvas, as after napari's Reset view


def region_on_screen(viewer: ViewerModel, source: SourceLayers) -> Region | None:
    """Return the region in the 2-D view, or None. ``corner_pixels`` would lag until the next draw."""
    dims, camera, geometry = viewer.dims, camera_of(viewer), source.geometries[0]
    channels, shape = source.grid.shape[: source.is_joined], source.grid.shape[source.is_joined :]
    placement = geometry.placement
    ndim = len(placement["scale"])
    missing = dims.ndim - ndim  # the viewer's leading axes, which the layer lacks
    shown = [axis - missing for axis in dims.order if axis >= missing][-2:]
    ends = np.array([dims.point, dims.point], float).T
    if source.layer.projection_mode != "none":
        ends += np.array([np.negative(dims.margin_left), dims.margin_right]).T
    for axis, centre, size in zip(dims.displayed, camera.center[-2:], canvas_size(viewer), strict=True):
        ends[axis] = centre - size / camera.zoom / 2, centre + size / camera.zoom / 2
    corners = np.array(list(product(*map(set, ends))))
    units = tuple(world_units(viewer) or placement["units"])
    voxels = np.round(geometry.world_to_voxels(corners, units))
    region = [slice(0, size) for size in shape]
    for axis, (low, high) in enumerate(zip(voxels.min(axis=0), voxels.max(axis=0), strict=True)):
        if axis in shown and min(dims.displayed) < missing:
            continue  # napari then draws the layer along other axes than the camera's
        region[axis] = slice(max(int(low), 0), min(int(high) + 1, shape[axis]))
    return (*whole(channels), *region) if all(part.start < part.stop for part in region) else None


def voxels_to_canvas(viewer: ViewerModel, source: SourceLayers) -> np.ndarray:
    """Return the matrix that takes a layer's indices, followed by a 1, to the canvas's row and column."""
    camera = camera_of(viewer)
    matrix = _voxels_to_world(viewer, source)[list(viewer.dims.displayed)]
    matrix[:, -1] -= camera.center[-2:]
    matrix *= [
        [camera.zoom if str(way) in ("down", "right") else -camera.zoom] for way in camera.orientation2d
    ]
    matrix[:, -1] += np.divide(canvas_size(viewer), 2)
    return matrix


def corners_of(region: Region) -> np.ndarray:
    """Return the outer corners of a region's voxels as columns, each followed by a 1."""
    return np.array(list(product(*((part.start - 0.5, part.stop - 0.5) for part in region), [1]))).T


def bring_into_view(viewer: ViewerModel, source: SourceLayers) -> None:
    """Fit a layer into the canvas, and move the sliders that are beyond its ends to its middle."""
    dims, camera, shape = viewer.dims, camera_of(viewer), source.geometries[0].shape
    matrix = _voxels_to_world(viewer, source)
    corners = matrix @ corners_of(whole(shape))
    low, high, middle = corners.min(axis=1), corners.max(axis=1), matrix @ [*(size // 2 for size in shape), 1]
    for axis in dims.not_displayed:
        if low[axis] < high[axis] and not low[axis] < dims.point[axis] < high[axis]:
            dims.set_point(axis, middle[axis])
    shown = list(dims.displayed)
    camera.center = (0, *(low + high)[shown] / 2)
    camera.zoom = _FILLED / max((high - low)[shown] / canvas_size(viewer))


def _voxels_to_world(viewer: ViewerModel, source: SourceLayers) -> np.ndarray:
    """Invert `world_to_voxels`. The rows of the viewer's axes that the layer lacks are zero."""
    geometry = source.geometries[0]
    ndim, units = len(geometry.shape), tuple(world_units(viewer) or geometry.placement["units"])
    origin, *ends = geometry.world_to_voxels(np.eye(ndim + 1, ndim, -1), units)
    inverse = np.linalg.inv(np.transpose(ends - origin))
    return np.pad(np.c_[inverse, -inverse @ origin], [(viewer.dims.ndim - ndim, 0), (0, 0)])
