"""Find which voxels of a layer are on screen."""

from itertools import product

import numpy as np
from napari.components import ViewerModel

from napari_pde.engine.grid import Region, whole
from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.napari_compat import camera_of, canvas_size, world_units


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
