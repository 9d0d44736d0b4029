"""Read CZI subblocks with either czifile API: that of 2019, the last for Python 3.11, or the current."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import czifile
import imagecodecs
import numpy as np

from napari_pde.io.errors import FileError

_IS_OLD = not hasattr(czifile, "CziSegment")
_RAW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 4, 5, 6


@dataclass(frozen=True)
class Subblock:
    position: int
    scene: int
    tile: int
    start: dict[str, int]  # by Zeiss's letter for each axis
    size: dict[str, int]
    dtype: np.dtype
    colours: int
    is_resampled: bool  # as the levels of a pyramid are
    file_part: int


def list_subblocks(file: Any) -> list[Subblock]:
    return [_old_block(each) if _IS_OLD else _block(each) for each in file.subblock_directory]


def _block(entry: Any) -> Subblock:
    start, size = (dict(zip(entry.dims[:-1], each, strict=False)) for each in (entry.start, entry.shape))
    place = (entry.file_position, max(0, entry.scene_index), max(0, entry.mosaic_index))
    is_resampled = entry.shape != entry.stored_shape
    return Subblock(
        *place, start, size, entry.pixel_type.dtype, entry.shape[-1], is_resampled, entry.file_part
    )


def _old_block(entry: Any) -> Subblock:
    start, size = (dict(zip(entry.axes[:-1], each, strict=False)) for each in (entry.start, entry.shape))
    size.pop("S", None)
    place = (entry.file_position, start.pop("S", 0), entry.mosaic_index or 0)
    is_resampled = entry.shape != entry.stored_shape
    return Subblock(
        *place, start, size, np.dtype(entry.dtype).base, entry.shape[-1], is_resampled, entry.file_part
    )


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    with czifile.CziFile(str(path)) as file:
        yield file


def _segment(file: Any, block: Subblock) -> Any:
    # The private `_fh` is used only with the czifile of 2019, which no longer changes.
    return (
        czifile.Segment(file._fh, block.position) if _IS_OLD else czifile.CziSegment(file, block.position)
    ).data()


def metadata(file: Any, block: Subblock) -> str:
    return str(_segment(file, block).metadata(**({"raw": True} if _IS_OLD else {})))


def voxels(path: Path, file: Any, block: Subblock) -> np.ndarray:
    """Decode a subblock. Its colours are the last axis, red first."""
    segment, shape = _segment(file, block), (*block.size.values(), block.colours)
    if not _IS_OLD or segment.compression in (_RAW, _JPEG_XR):
        return np.reshape(segment.data(), shape)
    if segment.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        raise FileError(f"{path.name} is compressed in a way that needs Python 3.12 and the newest czifile")
    compressed = segment.data(raw=True)
    header = compressed[: compressed[0]] if segment.compression == _ZSTD_WITH_HEADER else b""
    flat = np.frombuffer(
        imagecodecs.zstd_decode(compressed[len(header) :], out=math.prod(shape) * block.dtype.itemsize), "u1"
    )
    if len(header) == 3 and header[2] & 1 and block.dtype.itemsize == 2:  # all low bytes, then all high ones
        flat = flat.reshape(2, -1).T.ravel()
    values = flat.view(block.dtype).reshape(shape)
    return values[..., [2, 1, 0, 3][: block.colours]] if block.colours > 1 else values
