"""Read and write image files as a `Volume`."""

from napari_pde.io.reader import read
from napari_pde.io.volume import Volume
from napari_pde.io.writer import write

__all__ = ["Volume", "read", "write"]
