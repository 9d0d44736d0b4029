"""Read MRC and CCP4 maps, tomograms and image stacks, as sections, rows and columns."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE, get_ext_header_dtype
from mrcfile.utils import dtype_from_mode, spacegroup_is_volume_stack

from napari_pde.io import json_metadata
from napari_pde.io.binary import load_array
from napari_pde.io.errors import FileError, truncated, warn_of_missing_voxel_size
from napari_pde.io.formats.mrc.header import HALF_BYTES, SIGNED_BYTES, Header, parse
from napari_pde.io.gzip_stream import compression_of, open_decompressed
from napari_pde.io.raw import RawLayout
from napari_pde.io.volume import SPATIAL_NAMES, Volume
from napari_pde.messages import warn

_STACK_SUFFIXES = (".st", ".mrcs", ".ali")
_VOLUME_SUFFIXES = (".rec", ".map")
_CAMERA_HEADERS = (b"SERI", b"FEI1", b"FEI2", b"AGAR")
_RGB_MODE = 16


def read(path: Path, lazy: bool | None) -> Volume:
    compression = compression_of(path)
    with open_decompressed(path) as file:
        header = parse(path, file.read(HEADER_DTYPE.itemsize))
        embedded = json_metadata.parse_text(header.labels()[1])
        lengths = _lengths(path, header, embedded.get("axes", ()))
        offset, axes = HEADER_DTYPE.itemsize + int(header.fields["nsymbt"]), tuple(lengths)
        layout = RawLayout(path, offset, tuple(lengths.values()), _dtype(path, header))
        data = load_array(layout, axes, lazy, compression)
        header = replace(header, extended=file.read(int(header.fields["nsymbt"])))
    if not compression and (extra := path.stat().st_size - layout.end) >= data.nbytes / len(data) > 1024:
        warn(f"{path.name} is {extra} bytes longer than its header says; those are left out")
    spatial = [name for name in axes if name in SPATIAL_NAMES]
    _warn_of_geometry(path, header, spatial, is_ours=bool(embedded))
    volume = Volume(
        data,
        axes,
        [header.sizes.get(name, 1) for name in spatial],
        "Å" if header.sizes and embedded.get("unit", "Å") else None,
        header=header,
        origin=[header.origin[name] for name in spatial],
        rgb=bool(header.fields["mode"] == _RGB_MODE),
    )
    return json_metadata.apply_metadata(volume, embedded)


def _lengths(path: Path, header: Header, embedded_axes: list[str]) -> dict[str, int]:
    """Return the length of each axis by its name, slowest first."""
    fields, across, plane = header.fields, header.axes[0], header.axes[1:]
    sections, depth = int(fields["nz"]), int(fields["mz"])
    further = next((name for name in embedded_axes if name not in SPATIAL_NAMES), None)
    if spacegroup_is_volume_stack(fields["ispg"]):
        if depth < 1 or sections % depth:
            raise truncated(path, f"its {sections} sections are no stack of volumes of {depth}")
        lengths = {further or "volume": sections // depth, across: depth}
    elif across in embedded_axes or (not embedded_axes and not _is_stack(path, header)):
        lengths = {across: sections}
    else:
        lengths = {further or "image": sections} if further or sections > 1 else {}
    lengths |= dict(zip(plane, (int(fields["ny"]), int(fields["nx"])), strict=True))
    return lengths | ({"c": 3} if fields["mode"] == _RGB_MODE else {})


def _is_stack(path: Path, header: Header) -> bool:
    """Return whether the file is a stack of 2-D images. Many volumes also have its space group, 0."""
    fields, suffix = header.fields, Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _STACK_SUFFIXES or fields["nz"] == 1:
        return True
    if suffix in _VOLUME_SUFFIXES or fields["ispg"] != 0:
        return False
    if fields["mz"] == 1 or (fields["nsymbt"] and fields["exttyp"] in _CAMERA_HEADERS):
        return True
    warn(
        f"{path.name} is marked as a stack of images, but has the cell of a volume: taking it for a volume; "
        "if it is a tilt series or a movie, name it .st or .mrcs"
    )
    return False


def _dtype(path: Path, header: Header) -> np.dtype:
    fields, flags = header.fields, header.imod_flags
    mode = int(fields["mode"])
    if mode not in (0, 1, 2, 4, 6, 12, _RGB_MODE) or (mode == 0 and (flags or 0) & HALF_BYTES):
        raise FileError(
            f"{path.name} has packed or unusual values (mode {mode}); convert it with newstack -mode 2"
        )
    if mode == 0:  # Signed by the standard, but long unsigned in IMOD and in FEI's software.
        looks_unsigned = fields["dmin"] >= 0 and fields["dmax"] > 127
        is_unsigned = looks_unsigned if flags is None else not flags & SIGNED_BYTES
        return np.dtype("u1" if is_unsigned else "i1")
    return np.dtype("u1") if mode == _RGB_MODE else dtype_from_mode(mode).newbyteorder(header.byte_order)


def _warn_of_geometry(path: Path, header: Header, spatial: list[str], is_ours: bool) -> None:
    fields = header.fields
    if not is_ours and (missing := "".join(name for name in spatial if name not in header.sizes)):
        warn_of_missing_voxel_size(path, missing)
    if any(header.mapping) and sorted(header.mapping) != [1, 2, 3]:
        warn(
            f"{path.name} has an impossible axis order (mapc, mapr, maps): "
            "taking columns for x and rows for y"
        )
    if fields["mapr"] < 0:
        warn(f"{path.name} says that its rows run against y (mapr is negative): taking them as stored")
    angles = fields["cellb"].item()
    if any(angles) and not np.allclose(angles, 90, atol=0.01):
        stated = ", ".join(f"{each:.4g}°" for each in angles)
        warn(
            f"the cell of {path.name} has angles of {stated}: "
            "it is shown and filtered as if they were right angles"
        )
    by_origin, by_start = (list(each.values()) for each in header.origins)
    if any(by_origin) and any(by_start) and not np.allclose(by_origin, by_start, rtol=1e-3):
        warn(
            f"{path.name} is placed both by its origin and by nxstart, nystart and nzstart: taking the origin"
        )
    if fields["exttyp"] in (b"FEI1", b"FEI2"):
        camera = get_ext_header_dtype(fields["exttyp"].item(), header.byte_order)
        if len(header.extended) >= camera.itemsize:
            size = float(np.frombuffer(header.extended, camera, 1)["Pixel size X"][0]) * 1e10
            if size > 0 and header.sizes.get("x", 1) == 1 and not np.isclose(size, 1, rtol=0.01):
                warn(
                    f"{path.name} has pixels of {size:.4g} Å only by its extended header: taking 1; "
                    "give the spacing"
                )
