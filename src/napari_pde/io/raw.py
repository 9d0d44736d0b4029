"""Read and write an uncompressed array at an offset in a file, through memory maps."""

import math
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from napari_pde.engine.grid import Region
from napari_pde.engine.image import Array
from napari_pde.engine.progress import Progress
from napari_pde.io.errors import truncated
from napari_pde.io.lazy import check_unchanged, file_stamp
from napari_pde.io.streaming import copy_regions, in_c_order, tiles

# Mapped pages count as the process's memory, so each mapping is dropped after about this much of the file.
_MAPPED_BYTES = 16 * 2**20


@dataclass(frozen=True)
class RawLayout:
    """Where an array lies in a file. Assigning to a region of it writes to the file."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Literal["C", "F"] = "C"
    strides: tuple[int, ...] | None = None  # in bytes, if there is padding between the values

    @property
    def end(self) -> int:
        if self.strides is not None:
            last = sum((length - 1) * stride for length, stride in zip(self.shape, self.strides, strict=True))
            return self.offset + last + self.dtype.itemsize
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def mapped(self, mode: Literal["r", "r+"]) -> np.ndarray:
        content = np.memmap(self.path, np.uint8, mode, self.offset, self.end - self.offset)
        return np.ndarray(self.shape, self.dtype, content, strides=self.strides, order=self.order)

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        for piece in _pieces(self.mapped("r")[region]):
            self.mapped("r+")[region][piece] = in_c_order(values[piece])


class RawReader:
    """An array-like that reads only the requested slice of a file, in native byte order."""

    def __init__(self, layout: RawLayout) -> None:
        self.layout, self.stamp = layout, file_stamp(layout.path)
        self.shape, self.ndim, self.dtype = layout.shape, len(layout.shape), layout.dtype.newbyteorder("=")
        if self.stamp[0] < layout.end:
            raise truncated(layout.path, f"{self.stamp[0]} bytes where its header promises {layout.end}")

    def __getitem__(self, key: Any) -> np.ndarray:
        check_unchanged(self.layout.path, self.stamp)
        view = np.asarray(self.layout.mapped("r")[key])
        values = np.empty(view.shape, self.dtype, self.layout.order)
        for piece in _pieces(view):
            values[piece] = self.layout.mapped("r")[key][piece]
        return values


def write_raw(layout: RawLayout, data: Array, progress: Progress | None) -> None:
    """Store `data` in an existing file, whose other bytes stay as they are."""
    # The space is allocated first, as a full disk under a memory map kills the process.
    with layout.path.open("rb+") as file:
        if sys.platform == "linux":
            os.posix_fallocate(file.fileno(), layout.offset, layout.end - layout.offset)
        else:
            file.seek(layout.offset)
            for start in range(layout.offset, layout.end, _MAPPED_BYTES):
                file.write(bytes(min(_MAPPED_BYTES, layout.end - start)))
    copy_regions(data, layout, progress)


def _pieces(view: np.ndarray) -> list[Region]:
    return tiles(view.shape, [max(1, _MAPPED_BYTES // max(1, abs(stride))) for stride in view.strides])
