"""Read and write NumPy's .npy, which has no geometry."""

import math
from pathlib import Path

import numpy as np

from napari_pde.engine.progress import Progress
from napari_pde.io.binary import load_array
from napari_pde.io.errors import FileError
from napari_pde.io.raw import RawLayout, write_raw
from napari_pde.io.volume import Volume, default_axes


def read(path: Path, lazy: bool | None) -> Volume:
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(file)
        layout = RawLayout(path, file.tell(), shape, dtype, "F" if fortran_order else "C")
    if dtype.kind not in "buifc" or len(shape) < 2 or math.prod(shape) == 0:
        raise FileError(f"{path.name} holds {dtype} of shape {shape}, not an image of two or more axes")
    return Volume(load_array(layout, default_axes(len(shape)), lazy))


def write(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    shape = tuple(map(int, volume.data.shape))
    with path.open("wb") as file:
        header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        offset = file.tell()
    write_raw(RawLayout(path, offset, shape, dtype), volume.data, progress)
