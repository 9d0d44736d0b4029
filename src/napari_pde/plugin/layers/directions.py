"""Make a direction for the directional blur from angles, a drawn line, a layer or a preset."""

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Image, Shapes, Vectors

from napari_pde.engine.grid import Grid
from napari_pde.engine.image import Array, as_array, reshapable
from napari_pde.plugin.layers.geometry import Geometry, finest_level

PRESETS = ("swirl", "radial")

# Takes the indices along each axis of the image, as open grids; gives a component for each filtered axis.
Components = Callable[[tuple[np.ndarray, ...]], list[Any]]

_LOOKUP_CELLS = 2**18
_CHUNK_EDGES = (16, 512, 512)


def from_angles(angle: float, tilt: float, ndim: int) -> tuple[float, ...]:
    """Make a unit vector from degrees anticlockwise of the last axis, and degrees out of the slice."""
    angle, tilt = math.radians(angle), math.radians(tilt) if ndim == 3 else 0.0
    vector = (math.sin(tilt), -math.sin(angle) * math.cos(tilt), math.cos(angle) * math.cos(tilt))
    # Rounded, so that a right angle leaves nothing on the other axis.
    return tuple(round(component, 12) + 0.0 for component in vector[-ndim:])


def from_line(shapes: Shapes, geometry: Geometry, grid: Grid) -> tuple[float, ...]:
    """Return the vector from the start to the end of the line or path that was drawn last."""
    drawn = zip(shapes.data, shapes.shape_type, strict=False)
    lines = [points for points, kind in drawn if kind in ("line", "path", "polyline")]
    if not lines:
        raise ValueError(f"draw a line in the layer {shapes.name}")
    start, end = geometry.layer_to_voxels(np.asarray(lines[-1], float)[[0, -1]], shapes)
    vector = (end - start)[list(grid.axes)] * grid.spacing
    if not vector.any():
        raise ValueError("the line has no length in the plane being filtered; draw another")
    return tuple(vector.tolist())


def as_direction(given: Any, geometry: Geometry, grid: Grid) -> Any:
    """Convert a preset's name, a Vectors layer or an Image layer to a field; return anything else as is."""
    if isinstance(given, Image):
        return _from_image(given, grid)
    if isinstance(given, Vectors):
        return _lazy_field(_nearest_vector(given, geometry, grid), geometry, grid)
    if isinstance(given, str):
        if given not in PRESETS:
            raise ValueError(f"direction is {given!r}; the presets are {' and '.join(map(repr, PRESETS))}")
        return _lazy_field(_preset(given, grid), geometry, grid)
    return given


def _from_image(layer: Image, grid: Grid) -> Array:
    data = reshapable(as_array(finest_level(layer), "the direction field"))
    for field in (data, data.transpose(*range(1, data.ndim), 0)):
        if field.shape[-1] == grid.ndim and grid.aligned_shape(field.shape[:-1]):
            return field
    raise ValueError(
        f"the layer {layer.name} has shape {data.shape}; a direction field needs the shape "
        f"{grid.spatial_shape} and a first or last axis of {grid.ndim} components"
    )


def _preset(name: str, grid: Grid) -> Components:
    def components(indices: tuple[np.ndarray, ...]) -> list[Any]:
        outward = [
            (indices[axis] - (grid.shape[axis] - 1) / 2) * size
            for axis, size in zip(grid.axes, grid.spacing, strict=True)
        ]
        return outward if name == "radial" else [0, -outward[-1], outward[-2]][-grid.ndim :]

    return components


def _nearest_vector(layer: Vectors, geometry: Geometry, grid: Grid) -> Components:
    """Give each voxel the nearest vector, looked up on a grid that is coarser for large images."""
    from scipy.spatial import KDTree

    vectors = np.asarray(layer.data, float)
    vectors = vectors[np.isfinite(vectors[:, 0]).all(axis=1)]
    if not len(vectors):
        raise ValueError(f"the layer {layer.name} holds no vectors")
    starts = geometry.layer_to_voxels(vectors[:, 0], layer)
    ends = geometry.layer_to_voxels(vectors.sum(axis=1), layer)
    directions = (ends - starts)[:, list(grid.axes)] * grid.spacing
    axes = [axis for axis in _varying_axes(geometry, grid) if axis >= starts.shape[1] - layer.ndim]
    shape, sizes = np.take(grid.shape, axes), np.take(geometry.spacing, axes)
    stride = math.ceil((math.prod(shape.tolist()) / max(_LOOKUP_CELLS, 4 * len(vectors))) ** (1 / len(axes)))
    cells = np.moveaxis(np.indices(-(-shape // stride)), 0, -1) * stride + (stride - 1) / 2
    nearest = KDTree(starts[:, axes] * sizes).query(cells * sizes)[1]

    def components(indices: tuple[np.ndarray, ...]) -> list[Any]:
        chosen = nearest[tuple(indices[axis] // stride for axis in axes)]
        return [component[chosen] for component in directions.T]

    return components


def _varying_axes(geometry: Geometry, grid: Grid) -> list[int]:
    return sorted({*geometry.space, *grid.axes})


def _lazy_field(components: Components, geometry: Geometry, grid: Grid) -> da.Array:
    """Build the field as a dask array, as it is larger than its image and a preview needs little of it."""
    edges = dict(zip(reversed(_varying_axes(geometry, grid)), reversed(_CHUNK_EDGES), strict=False))
    shape = [size if axis in _varying_axes(geometry, grid) else 1 for axis, size in enumerate(grid.shape)]
    chunks = da.core.normalize_chunks(
        (*(edges.get(axis, 1) for axis in range(len(shape))), grid.ndim), (*shape, grid.ndim)
    )

    def chunk(block_info: dict[Any, Any]) -> np.ndarray:
        field = np.empty(block_info[None]["chunk-shape"], np.float32)
        indices = np.ix_(*(np.arange(*ends) for ends in block_info[None]["array-location"][:-1]))
        for axis, component in enumerate(components(indices)):
            field[..., axis] = component
        return field

    return da.map_blocks(chunk, chunks=chunks, meta=np.empty((0,) * len(chunks), np.float32))
