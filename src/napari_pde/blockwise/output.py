"""Describe the file that a result goes to, and write it."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from napari_pde.blockwise.stores import OmeZarrStore, ome_zarr
from napari_pde.engine.image import Array
from napari_pde.io import Volume, write
from napari_pde.io.alpha import with_alpha
from napari_pde.io.axes import to_standard_axes
from napari_pde.io.lazy import block_chunks
from napari_pde.io.writer import check_output, write_checked


@dataclass(frozen=True)
class Output:
    """Holds the path, metadata and dtype of an output file."""

    path: Path
    volume: Volume  # gives the geometry and the record of filters; its data is the unfiltered image
    dtype: DTypeLike
    overwrite: bool

    @property
    def is_store(self) -> bool:
        """Whether the output is an OME-Zarr, which blocks are written straight into."""
        return self.path.name.lower().endswith(".zarr")

    @property
    def placeholder(self) -> Volume:
        """The volume with zeros as data, which take no memory and, unlike zarr, can be transposed."""
        return self.volume.with_data(np.broadcast_to(np.float32(0), self.volume.data.shape))

    @property
    def chunks(self) -> tuple[int, ...] | None:
        """The chunk shape of an OME-Zarr output in the volume's axis order, or None for other formats."""
        if not self.is_store:
            return None
        stored = to_standard_axes(self.placeholder, "tczyx")
        chunks = block_chunks(stored.data.shape, stored.axes)
        return tuple(chunks[axis] for axis in ome_zarr().volume_order(self.volume))

    def create_store(self, folder: Path) -> None:
        ome_zarr().create(folder, self.placeholder, self.chunks, self.dtype)

    def store_in(self, folder: Path) -> OmeZarrStore:
        return OmeZarrStore(folder, ome_zarr().store_order(self.volume))

    def finish_store(self, folder: Path, progress: Callable[[float], None]) -> None:
        ome_zarr().finish(folder, self.placeholder, progress)

    def check(self) -> None:
        """Raise now what writing would raise after the work, by writing a small trial file of zeros."""
        check_output(self.path, overwrite=self.overwrite, volume=self.volume)
        trial = self.placeholder
        if self.path.suffix.lower() != ".png":  # which must see the true shape to refuse a stack by it
            corner = tuple(slice(None if name == "c" else 2) for name in trial.axes)
            trial = trial.with_data(trial.data[corner])
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            write(Path(folder, f"trial-{self.path.name[-16:]}"), trial, dtype=self.dtype)

    def write(self, result: Array, progress: Callable[[float], None]) -> None:
        """Write a whole result, in memory or lazy."""
        volume = self.volume.with_data(with_alpha(self.volume, result))
        write_checked(self.path, volume, overwrite=self.overwrite, dtype=self.dtype, progress=progress)
