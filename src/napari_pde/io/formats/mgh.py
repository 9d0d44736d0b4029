"""Read and write FreeSurfer's MGH and MGZ, in nibabel's axis order."""

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, footer_dtype, header_dtype

from napari_pde.engine.progress import Progress
from napari_pde.io import json_metadata
from napari_pde.io.axes import padded_shape, to_standard_axes
from napari_pde.io.binary import load_array, write_array
from napari_pde.io.calibration import stored_time_step
from napari_pde.io.conversion import affine_of, convert_unit, to_supported_dtype, warn_of_uneven_slices
from napari_pde.io.details import Details
from napari_pde.io.errors import FileError, truncated, warn_of_missing_voxel_size
from napari_pde.io.formats.nifti.fields import is_usable
from napari_pde.io.gzip_stream import GzipReader, compression_of, open_decompressed
from napari_pde.io.json_metadata import restore_scan
from napari_pde.io.raw import RawLayout
from napari_pde.io.units import in_seconds
from napari_pde.io.volume import Volume

_TYPES = ("u1", "i2", "i4", "f4")  # Only the newest FreeSurfer has uint16.
_LABEL_INTENT = 1
_COMMAND_TAG = 3  # Of those that follow the voxels; FreeSurfer keeps these lines as a file's history.
_OUR_TAG = re.compile(rb'\0\0\0\x03.{8}(\{"napari_pde"[^\0]*)\0', re.DOTALL)


class Header(MGHHeader):
    tags = b""  # such as the Talairach transform and the colour table, which nibabel ignores


def read(path: Path, lazy: bool | None) -> Volume:
    compression = compression_of(path)
    with open_decompressed(path) as file:
        start = file.read(header_dtype.itemsize)
    fields = np.frombuffer(start, header_dtype)[0]
    if fields["version"] & 0xFF != 1 or min(fields["dims"]) < 1:
        raise truncated(path, "it does not begin as MGH does")
    if sorted(fields["dims"][:3])[1] == 1:
        raise FileError(f"{path.name} holds surface or other data, not an image on a voxel grid")
    header: Any = Header(start, check=False)
    shape = tuple(map(int, header.get_data_shape()))
    layout = RawLayout(path, DATA_OFFSET, shape, header.get_data_dtype(), "F")
    data, tail = load_array(layout, "xyzt"[: len(shape)], lazy, compression), _tail(layout, compression)
    header = Header(start + tail[: footer_dtype.itemsize], check=False)
    header.tags = _OUR_TAG.sub(b"", tail[footer_dtype.itemsize :])
    affine = header.get_affine()
    if fields["goodRASFlag"] <= 0 or not is_usable(affine):
        warn_of_missing_voxel_size(path, "xyz")
        affine = MGHHeader().get_affine()
    ours = _OUR_TAG.search(tail)
    embedded = json_metadata.parse_text(ours[1].decode("latin-1") if ours else "")
    axes = "xyz" + ("c" if "c" in embedded.get("axes", ()) else "t")
    volume = Volume(
        data,
        axes[: len(shape)],
        unit=None if embedded and embedded.get("unit") is None else "mm",
        affine=affine,
        header=header,
        time_step=in_seconds(float(header["tr"]), "ms") if len(shape) > 3 and axes[3] == "t" else None,
        details=Details(labels=bool(fields["version"] >> 8 == _LABEL_INTENT)),
    )
    return restore_scan(volume, embedded)


def _tail(layout: RawLayout, compression: str) -> bytes:
    if compression:
        return GzipReader(layout).tail()
    with layout.path.open("rb") as file:
        file.seek(layout.end)
        return file.read()


def write_compressed(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    write(path, volume, dtype, progress, compress=True)


def write(
    path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None, compress: bool = False
) -> None:
    volume = to_standard_axes(volume, "xyztc")
    if {"t", "c"} <= set(volume.axes):
        raise ValueError("MGH holds one axis beside space, not both time and channels; save as .nii or .nrrd")
    volume, dtype = to_supported_dtype(convert_unit(volume, "mm"), dtype, _TYPES, "MGH")
    warn_of_uneven_slices(volume, "MGH")
    header = _header(volume, dtype)
    embedded = json_metadata.metadata_text(volume).encode() + b"\0"
    head = header.binaryblock[: header_dtype.itemsize].ljust(DATA_OFFSET, b"\0")
    footer = header.binaryblock[header_dtype.itemsize :]
    tail = footer + header.tags + struct.pack(">iq", _COMMAND_TAG, len(embedded)) + embedded
    write_array(path, head, volume.data.T, header.get_data_dtype(), progress, tail, compress)


def _header(volume: Volume, dtype: np.dtype) -> Any:
    """Build the header, starting from the source's to keep its sequence times and flip angle."""
    source = volume.header if isinstance(volume.header, MGHHeader) else None
    header: Any = Header(source.binaryblock if source else None, check=False)
    shape = (*padded_shape(volume, "xyz"), max(padded_shape(volume, "tc")))
    affine, is_same_grid = affine_of(volume), tuple(header["dims"]) == shape
    header.tags = getattr(source, "tags", b"") if is_same_grid else b""
    if not (is_same_grid and np.allclose(header.get_affine(), affine, rtol=1e-6, atol=1e-9)):
        header["dims"], header["delta"] = shape, np.linalg.norm(affine[:3, :3], axis=0)
        header["Mdc"] = (affine[:3, :3] / header["delta"]).T
        header["Pxyz_c"] = affine[:3, :3] @ np.divide(shape[:3], 2) + affine[:3, 3]
        header["fov"] = max(header["delta"] * shape[:3])
    header["version"], header["goodRASFlag"] = 1, 1  # With an intent, older readers would refuse it.
    header.set_data_dtype(dtype)
    if shape[3] > 1:
        header["tr"] = 1000 * (stored_time_step(volume) or 0)
    return header
