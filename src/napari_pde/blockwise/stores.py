"""Store the blocks of a stage on disk. A store holds no open file, so it can be sent to any worker."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

from napari_pde.engine.grid import Region, extent, relative_to
from napari_pde.engine.image import Array
from napari_pde.engine.tiling import Shape
from napari_pde.io.filesystem import write_bytes_atomically
from napari_pde.io.streaming import cast


@dataclass(frozen=True)
class RawStore:
    """Stores an array between two stages, as a raw file for each block.

    Not zarr, which would decode a whole chunk for a thin layer of ghosts, and read a lost one as zeros.
    """

    folder: Path
    shape: Shape
    block: Shape
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def write(self, region: Region, values: np.ndarray) -> None:
        # A cluster may run a task twice, while others read its block.
        write_bytes_atomically(self._file(region), np.ascontiguousarray(values, self.dtype).data)

    def __getitem__(self, key: Region) -> np.ndarray:
        region = tuple(slice(*part.indices(size)[:2]) for part, size in zip(key, self.shape, strict=True))
        values = np.empty(extent(region), self.dtype)
        for block in self._blocks_in(region):
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(region, block, strict=True)
            )
            stored = np.memmap(self._file(block), self.dtype, "r", shape=extent(block))
            values[relative_to(shared, region)] = stored[relative_to(shared, block)]
        return values

    def to_dask(self) -> Array:
        import dask.array as da  # slow to import

        return da.from_array(self, self.block, name=False, meta=np.empty((0,) * self.ndim, self.dtype))

    def files_in(self, region: Region) -> list[Path]:
        return list(map(self._file, self._blocks_in(region)))

    def _blocks_in(self, region: Region) -> Iterator[Region]:
        return itertools.product(*map(_blocks_along, region, self.block, self.shape))

    def _file(self, block: Region) -> Path:
        return self.folder / "-".join(str(part.start) for part in block)


@dataclass(frozen=True)
class OmeZarrStore:
    """Writes the last stage into the full-resolution level of an unfinished OME-Zarr.

    Regions are in the volume's axis order, and cover whole chunks.
    """

    folder: Path
    order: tuple[int, ...]  # the volume's axes in the order of the store

    def write(self, region: Region, values: np.ndarray) -> None:
        array = ome_zarr().full_resolution(self.folder)
        array[tuple(region[axis] for axis in self.order)] = cast(values, array.dtype).transpose(self.order)

    def to_dask(self) -> Array:
        import dask.array as da  # slow to import

        array = ome_zarr().full_resolution(self.folder)
        return da.from_zarr(array).transpose(np.argsort(self.order).tolist())


Store = RawStore | OmeZarrStore


def ome_zarr() -> ModuleType:
    """Import the OME-Zarr writer, only when it is needed: zarr is slow to load."""
    from napari_pde.io.formats.zarr import writing

    return writing


def _blocks_along(part: slice, length: int, size: int) -> list[slice]:
    starts = range(part.start // length * length, part.stop, length)
    return [slice(start, min(start + length, size)) for start in starts]
