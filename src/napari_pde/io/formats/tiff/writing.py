"""Writing uncompressed TIFF, for ImageJ or as OME-TIFF."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_pde.io import notes
from napari_pde.io.layout import standardised
from napari_pde.io.raw import RawLayout, write_raw
from napari_pde.io.streaming import Progress
from napari_pde.io.units import LENGTHS
from napari_pde.io.volume import SPATIAL_NAMES, Volume

_CLASSIC_TIFF_BYTES = 2**32 - 2**27  # leaving room for the directories
_OME_DTYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")


def write(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    """An ImageJ hyperstack, or an OME-TIFF where that cannot hold the image."""
    fits_imagej = dtype.name in (("uint8",) if volume.rgb else ("uint8", "uint16", "float32"))
    if not fits_imagej or _is_big(volume, dtype):
        write_ome(path, volume, dtype, progress)
        return
    volume = standardised(volume, "tzyxc" if volume.rgb else "tzcyx")
    sizes = _sizes(volume)
    # ImageJ reads "um" as µm, and needs its description in ASCII.
    unit = (
        {"µm": "um", "Å": "angstrom"}.get(volume.unit or "", volume.unit)
        if volume.unit in LENGTHS
        else "pixel"
    )
    metadata: dict[str, Any] = {"unit": unit, "Info": notes.note_text(volume)}
    if "z" in sizes:
        metadata["spacing"] = sizes["z"]
    if volume.time_step:
        metadata["finterval"] = volume.time_step
    for name, position in zip(sizes, volume.origin, strict=True):
        if position:
            metadata[f"{name}origin"] = -position / sizes[name]
    resolution = (1 / sizes["x"], 1 / sizes["y"])
    _store(path, volume, dtype, progress, metadata, imagej=True, resolution=resolution)


def write_ome(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    dtype = np.dtype(np.float32) if dtype == np.float16 else dtype
    if dtype.name not in _OME_DTYPES:
        raise ValueError(f"TIFF cannot hold {dtype}; ask for one of the dtypes {', '.join(_OME_DTYPES)}")
    volume = standardised(volume, "tzyxc" if volume.rgb else "tczyx")
    unit = {"inch": "in"}.get(volume.unit or "", volume.unit) if volume.unit in LENGTHS else "pixel"
    metadata: dict[str, Any] = {"Description": notes.note_text(volume)}
    for name, size in _sizes(volume).items():
        metadata |= {f"PhysicalSize{name.upper()}": size, f"PhysicalSize{name.upper()}Unit": unit}
    if volume.time_step:
        metadata |= {"TimeIncrement": volume.time_step, "TimeIncrementUnit": "s"}
    if volume.channel_names and not volume.rgb:
        metadata["Channel"] = {"Name": [_printable(name) for name in volume.channel_names]}
    _store(path, volume, dtype, progress, metadata, ome=True, bigtiff=_is_big(volume, dtype))


def _store(
    path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None, metadata: dict, **options: Any
) -> None:
    """Let tifffile lay out an empty file, then fill it in whatever order the chunks come."""
    shape = tuple(map(int, volume.data.shape))
    axes = "".join(volume.axes).upper().replace("C", "S" if volume.rgb else "C")
    placed = tifffile.imwrite(
        path,
        shape=shape,
        dtype=dtype,
        photometric="rgb" if volume.rgb else "minisblack",
        planarconfig="contig" if volume.rgb else None,
        metadata={"axes": axes, **metadata},
        returnoffset=True,
        **options,
    )
    assert placed is not None, "uncompressed planes are contiguous"
    write_raw(RawLayout(path, placed[0], shape, dtype), volume.data, progress)


def _is_big(volume: Volume, dtype: np.dtype) -> bool:
    return math.prod(volume.data.shape) * dtype.itemsize > _CLASSIC_TIFF_BYTES


def _sizes(volume: Volume) -> dict[str, float]:
    return dict(zip([name for name in volume.axes if name in SPATIAL_NAMES], volume.spacing, strict=True))


def _printable(text: str) -> str:
    """XML has no way to hold a control character, escaped or not."""
    return "".join(character if character.isprintable() else " " for character in text)
