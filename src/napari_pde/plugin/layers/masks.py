"""Convert a Labels or Shapes layer to a mask, and extend a mask to slices that it was not drawn on."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Layer, Shapes

from napari_pde.engine.grid import Grid
from napari_pde.engine.image import Array, as_mask, reshapable
from napari_pde.plugin.layers.geometry import Geometry, finest_level

_ELLIPSE_CORNERS = 256
_CHUNK_EDGE = 512
_MAX_EAGER_VOXELS = 2**28  # voxels


def layer_mask(geometry: Geometry, mask: Layer | Array, through: Sequence[str] = ()) -> Array:
    """Return a mask for an image. What is set anywhere along an axis in ``through`` is set all along it."""
    shape, names = geometry.shape, geometry.layer_names
    if unknown := [name for name in through if name not in names]:
        raise ValueError(f"mask_through has {unknown[0]!r}; the layer's axes are {', '.join(names)}")
    carried = tuple(names.index(name) for name in through)
    if isinstance(mask, Shapes):
        voxels = _rasterize(mask, geometry, carried)
    else:
        voxels = as_mask(finest_level(mask) if isinstance(mask, Layer) else mask)
        own = tuple(voxels.shape)
        channel = names.index("c") if "c" in names else None
        aligned = Grid.of(shape, None, geometry.space, channel).aligned_shape(own)
        if aligned is None and own == shape[-len(own) :]:
            aligned = (1,) * (len(shape) - len(own)) + own  # napari shows it on every slice
        elif aligned is None or not carried:
            return voxels  # the filter says what is wrong with one that does not fit
        reshaped: Any = reshapable(voxels).reshape(aligned)
        voxels = reshaped.any(axis=carried, keepdims=True) if carried else reshaped
    # Space must have its full length; any other axis repeats by itself.
    full = [shape[axis] if axis in geometry.space else length for axis, length in enumerate(voxels.shape)]
    return np.broadcast_to(voxels, tuple(full))


def unbroadcast(mask: np.ndarray) -> np.ndarray:
    """Shrink each broadcast axis of an array to length 1."""
    return mask[tuple(slice(None) if stride else slice(1) for stride in mask.strides)]


def _rasterize(shapes: Shapes, geometry: Geometry, carried: tuple[int, ...]) -> Array:
    """Mark the voxels whose centres lie in a rectangle, ellipse or polygon. Lines are ignored."""
    outlines = [
        geometry.layer_to_voxels(_ellipse(points) if kind == "ellipse" else points, shapes)
        for points, kind in zip(
            (np.asarray(each, float) for each in shapes.data), shapes.shape_type, strict=False
        )
        if kind in ("rectangle", "ellipse", "polygon")
    ]
    outlines = [each for each in outlines if np.isfinite(each).all()]
    planes = [np.sort(np.argsort(np.ptp(each, axis=0))[-2:]).tolist() for each in outlines]
    missing_axes = range(len(geometry.shape) - shapes.ndim)
    shape = [1 if axis in (*carried, *missing_axes) else size for axis, size in enumerate(geometry.shape)]

    def draw(ends: Sequence[tuple[int, int]]) -> np.ndarray:
        block = np.zeros([stop - start for start, stop in ends], bool)
        for outline, plane in zip(outlines, planes, strict=True):
            local = outline - [start for start, _ in ends]
            at = np.where(np.equal(shape, 1), 0, np.round(local.mean(axis=0))).astype(int)
            if all(axis in plane or 0 <= at[axis] < size for axis, size in enumerate(block.shape)):
                lengths = [geometry.shape[a] if shape[a] == 1 else block.shape[a] for a in plane]
                inside: Any = _fill_polygon(local[:, plane], *lengths)
                inside = inside.any(axis=tuple(i for i in (0, 1) if shape[plane[i]] == 1), keepdims=True)
                block[tuple(slice(None) if axis in plane else each for axis, each in enumerate(at))] |= inside
        return block

    def draw_chunk(block_info: dict[Any, Any]) -> np.ndarray:
        return draw(block_info[None]["array-location"])

    if np.prod(shape, dtype=float) <= _MAX_EAGER_VOXELS:
        return draw([(0, size) for size in shape])
    edges = [_CHUNK_EDGE if axis in geometry.space else 1 for axis in range(len(shape))]
    chunks = da.core.normalize_chunks(tuple(edges), tuple(shape))
    return da.map_blocks(draw_chunk, chunks=chunks, meta=np.empty((0,) * len(shape), bool))


def _ellipse(corners: np.ndarray) -> np.ndarray:
    """Approximate an ellipse by a polygon, given the corners of its bounding box."""
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)[:, None]
    across, down = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
    return corners.mean(axis=0) + np.cos(angles) * across + np.sin(angles) * down


def _fill_polygon(outline: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Fill a polygon by the even-odd rule, counting the edges that cross each row left of a pixel."""
    crossings = np.zeros((rows, columns + 1), bool)
    for (y0, x0), (y1, x1) in zip(outline, np.roll(outline, 1, axis=0), strict=True):
        y = np.arange(*np.clip(np.ceil(sorted((y0, y1))), 0, rows).astype(int))
        if y.size:
            x = np.clip(np.ceil(x0 + (y - y0) * (x1 - x0) / (y1 - y0)), 0, columns).astype(int)
            crossings[y, x] ^= True
    return np.logical_xor.accumulate(crossings, axis=1)[:, :-1]
