"""Locate a TIFF's planes, and read any part of them without keeping the file open."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from napari_pde.engine.grid import Region, extent
from napari_pde.io.binary import load_array
from napari_pde.io.errors import FileError, check_shape, file_errors, truncated
from napari_pde.io.lazy import RegionReader, check_unchanged, file_stamp, load
from napari_pde.io.raw import RawLayout, RawReader

_SMALL_PLANE = 512**2  # faster to read than to map
_TILED_CHUNK_LENGTH = 1024
_STRIPED_CHUNK_PIXELS = 4096**2


class Encoding(NamedTuple):
    """The layout and compression that planes share, with the offset of a page that describes them."""

    path: Path
    stamp: tuple[int, int]
    page_offset: int
    shape: tuple[int, ...]  # separate samples, depth, rows, columns, interleaved samples
    dtype: np.dtype  # in the file's byte order
    segment: tuple[int, ...]  # the depth, rows and columns of a strip or a tile
    is_tiled: bool
    is_raw: bool

    @property
    def grid(self) -> list[int]:
        """The number of strips or tiles along each of the first four axes."""
        return [math.ceil(n / step) for n, step in zip(self.shape[:4], (1, *self.segment), strict=True)]


class Plane(NamedTuple):
    path: Path
    offsets: tuple[int, ...]
    counts: tuple[int, ...]
    jpeg_tables: bytes | None
    encoding: Encoding

    @property
    def is_raw(self) -> bool:
        ends = (offset + count for offset, count in zip(self.offsets, self.counts, strict=False))
        return self.encoding.is_raw and all(a == b for a, b in zip(ends, self.offsets[1:], strict=False))


class PlaneFinder:
    """Converts tifffile's pages, which keep their file open, to `Plane` records, which do not."""

    def __init__(self) -> None:
        self._encodings: dict[int, Encoding] = {}
        self._paths: dict[str, Path] = {}

    def __call__(self, page: Any) -> Plane:
        key, handle = page.keyframe, page.parent.filehandle
        path = self._paths.get(handle.path) or self._paths.setdefault(handle.path, Path(handle.path))
        if key.hash not in self._encodings:
            self._encodings[key.hash] = _encoding(key)
        encoding = self._encodings[key.hash]
        plane = Plane(path, tuple(page.dataoffsets), tuple(page.databytecounts), page.jpegtables, encoding)
        if plane.is_raw:
            end = plane.offsets[0] + key.nbytes
        elif min(len(plane.offsets), len(plane.counts)) < math.prod(encoding.grid):
            raise truncated(path, "a plane has fewer strips or tiles than its size needs")
        else:
            end = max(map(sum, zip(plane.offsets, plane.counts, strict=False)))
        if end > handle.size:
            raise truncated(path, "a plane ends beyond the file")
        return plane


def _encoding(key: tifffile.TiffPage) -> Encoding:
    path = Path(key.parent.filehandle.path)
    if key.compression != 1 and key.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise FileError(
            f"{path.name} uses the compression {key.compression!r}, which we cannot decode; re-save it"
        )
    if key.dtype is None:
        raise FileError(f"{path.name} has {key.bitspersample}-bit samples that we cannot decode; re-save it")
    check_shape(path, key.shape, key.dtype, key.parent.filehandle.size)
    tile, strip = (key.tiledepth, key.tilelength, key.tilewidth), (1, key.rowsperstrip, key.imagewidth)
    segment = tile if key.is_tiled else strip
    stamp, dtype = file_stamp(path), key.dtype.newbyteorder(key.parent.byteorder)
    return Encoding(path, stamp, key.offset, key.shaped, dtype, segment, key.is_tiled, key.is_final)


def voxels(planes: Sequence[Plane], shape: tuple[int, ...], axes: Sequence[str], lazy: bool | None) -> Any:
    first = planes[0]
    encoding, size = first.encoding, math.prod(first.encoding.shape)
    for plane in planes:
        if (plane.encoding.shape, plane.encoding.dtype.name) != (encoding.shape, encoding.dtype.name):
            raise FileError(f"{plane.path.name} has a plane unlike the image's first in size or type")
    if all(
        plane.is_raw
        and (plane.path, plane.encoding) == (first.path, encoding)
        and plane.offsets[0] == first.offsets[0] + index * size * encoding.dtype.itemsize
        for index, plane in enumerate(planes)
    ):
        return load_array(RawLayout(first.path, first.offsets[0], shape, encoding.dtype), axes, lazy)
    splits = (shape[:count] for count in range(len(shape)) if math.prod(shape[:count]) == len(planes))
    source = _Planes(planes, next(splits, (len(planes),)))
    return load(source, source.chunks, lazy).reshape(shape)


class _Planes(RegionReader):
    """Reads a grid of planes, of the shape `outer`, decoding only the strips or tiles that are needed."""

    def __init__(self, planes: Sequence[Plane], outer: tuple[int, ...]) -> None:
        self.planes, self.numbers = planes, np.arange(len(planes)).reshape(outer)
        encoding = planes[0].encoding
        self.kept = [axis for axis, length in enumerate(encoding.shape) if length > 1 or axis in (2, 3)]
        shape = (*outer, *(encoding.shape[axis] for axis in self.kept))
        super().__init__(planes[0].path, shape, encoding.dtype.newbyteorder("="))
        self.stamps = {path: file_stamp(path) for path in dict.fromkeys(plane.path for plane in planes)}
        separate, _, _, columns, samples = encoding.shape
        depth, rows, _ = encoding.segment
        # Whole planes unless they are tiled or vast, since strips are too thin to be worth a task each.
        rows = max(rows, _TILED_CHUNK_LENGTH if encoding.is_tiled else _STRIPED_CHUNK_PIXELS // columns)
        chunk = (separate, depth, rows, _TILED_CHUNK_LENGTH if encoding.is_tiled else columns, samples)
        self.chunks = (*[1] * len(outer), *(min(chunk[axis], encoding.shape[axis]) for axis in self.kept))

    def files_of(self, region: Region) -> set[Path]:
        return {self.planes[int(n)].path for n in np.ravel(self.numbers[region[: self.numbers.ndim]])}

    def read(self, region: Region) -> np.ndarray:
        values, count = np.empty(extent(region), self.dtype), self.numbers.ndim
        inner = dict(zip(self.kept, region[count:], strict=True))
        box = tuple(inner.get(axis, slice(0, 1)) for axis in range(5))
        for index, number in np.ndenumerate(self.numbers[region[:count]]):
            plane = self.planes[int(number)]
            with file_errors(plane.path):
                values[index] = _part(plane, box).reshape(values.shape[count:])
        return values


def _part(plane: Plane, box: Region) -> np.ndarray:
    """Read a region of a plane, along the five axes of its encoding."""
    encoding = plane.encoding
    if not plane.is_raw:
        return _decoded(plane, box[:4])[..., box[4]]
    if (size := math.prod(encoding.shape)) > _SMALL_PLANE:
        return RawReader(RawLayout(plane.path, plane.offsets[0], encoding.shape, encoding.dtype))[box]
    return np.fromfile(plane.path, encoding.dtype, size, offset=plane.offsets[0]).reshape(encoding.shape)[box]


def _decoded(plane: Plane, box: Region) -> np.ndarray:
    encoding, steps = plane.encoding, (1, *plane.encoding.segment)
    page = _closed_page(encoding)
    values = np.full((*extent(box), encoding.shape[4]), page.nodata, encoding.dtype.newbyteorder("="))
    touched = [range(span.start // n, math.ceil(span.stop / n)) for span, n in zip(box, steps, strict=True)]
    _, depth, rows, columns = encoding.grid
    decode = partial(page.decode, jpegtables=plane.jpeg_tables, jpegheader=page.jpegheader)
    with plane.path.open("rb") as file:
        for place in itertools.product(*touched):
            number = ((place[0] * depth + place[1]) * rows + place[2]) * columns + place[3]
            if not (plane.offsets[number] and plane.counts[number]):
                continue  # A sparse file leaves out what is empty.
            file.seek(plane.offsets[number])
            segment, corner, _ = decode(file.read(plane.counts[number]), number)
            source, target = [], []
            for span, start, step in zip(box, corner, steps, strict=False):
                low, high = max(span.start, start), min(span.stop, start + step)
                source.append(slice(low - start, high - start))
                target.append(slice(low - span.start, high - span.start))
            values[tuple(target)] = np.asarray(segment)[np.newaxis][tuple(source)]
    return values


@lru_cache(maxsize=16)
def _closed_page(encoding: Encoding) -> tifffile.TiffPage:
    """Return a page that can decode bytes after its file is closed. The flags avoid a full scan."""
    check_unchanged(encoding.path, encoding.stamp)
    with tifffile.TiffFile(encoding.path, is_lsm=False, is_scanimage=False) as file:
        page = file.pages.first
        if page.offset != encoding.page_offset:
            file.filehandle.seek(encoding.page_offset)
            page = tifffile.TiffPage(file, 1)
        page.init_decode()
        return page
