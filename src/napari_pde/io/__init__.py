"""Read and write image files as a `Volume`."""

from napari_pde.io.access import read, write
from napari_pde.io.volume import Volume

__all__ = ["Volume", "read", "write"]
