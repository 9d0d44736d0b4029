"""Split Siemens mosaics and United Imaging grids, which store a volume as one tiled image."""

import math
from dataclasses import replace

import numpy as np

from napari_pde.engine.grid import Region
from napari_pde.io.errors import FileError
from napari_pde.io.formats.dicom.acquisition import clocks_of
from napari_pde.io.formats.dicom.frames import Frame
from napari_pde.io.formats.dicom.tags import Tags, csa_values
from napari_pde.io.streaming import tiles

_NO_PRIVATE_HEADER = "its private header is missing, perhaps from anonymising"
_MOSAIC, _GRID = "Siemens mosaic", "United Imaging grid"


def split_mosaic(tags: Tags, whole: Frame) -> list[Frame]:
    """Return the slices in a frame: its tiles, or else the frame itself."""
    if "MOSAIC" in tags.image_type:
        return _mosaic(tags, whole)
    return _grid(tags, whole) if "VFRAME" in tags.image_type else [whole]


def _mosaic(tags: Tags, whole: Frame) -> list[Frame]:
    private = csa_values(tags.header)
    count, normal = (private.get("NumberOfImagesInMosaic") or [0])[0], private.get("SliceNormalVector")
    if count < 1 or not normal or not whole.slice_step:
        raise _mosaic_error(whole, _MOSAIC, _NO_PRIVATE_HEADER)
    if whole.position is None or whole.directions is None or whole.pixel_size is None:
        raise _mosaic_error(whole, _MOSAIC, "it has no position or pixel size")
    side = math.ceil(math.sqrt(count))
    shape, regions = _tiles(whole, _MOSAIC, count, (side, side))
    # The stated position is that of an image as large as the whole mosaic, centred on the first slice.
    corner = whole.position + (np.subtract(whole.shape, shape) / 2 * whole.pixel_size) @ whole.directions
    step = whole.slice_step * np.asarray(normal)
    return [
        replace(whole, tile=tile, shape=shape, position=corner + number * step, location=None)
        for number, tile in enumerate(regions)
    ]


def _grid(tags: Tags, whole: Frame) -> list[Frame]:
    slices = [tags.with_group(each) for each in tags.private(0x0065, "Image Private Header", 0x51, "SQ")]
    count = int((tags.private(0x0065, "Image Private Header", 0x50, "DS") or [len(slices)])[0])
    if not slices:
        raise _mosaic_error(whole, _GRID, _NO_PRIVATE_HEADER)
    if count != len(slices):
        raise _mosaic_error(whole, _GRID, f"it gives {len(slices)} positions for {count} slices")
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    shape, regions = _tiles(whole, _GRID, count, (rows, columns))
    return [
        replace(
            whole, tile=tile, shape=shape, position=own.numbers("ImagePositionPatient"), clocks=clocks_of(own)
        )
        for own, tile in zip(slices, regions, strict=True)
    ]


def _tiles(
    whole: Frame, kind: str, count: int, layout: tuple[int, int]
) -> tuple[tuple[int, int], list[Region]]:
    (height, width), (rows, columns) = whole.shape, layout
    if height % rows or width % columns:
        cause = f"its {height} × {width} pixels do not divide into {rows} × {columns} tiles"
        raise _mosaic_error(whole, kind, f"{cause} for {count} slices")
    shape = height // rows, width // columns
    return shape, tiles(whole.shape, shape)[:count]


def _mosaic_error(whole: Frame, kind: str, cause: str) -> FileError:
    return FileError(f"{whole.path.name} is a {kind} that cannot be unpacked: {cause}; try dcm2niix")
