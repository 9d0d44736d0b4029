"""Write MRC2014."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.utils import machine_stamp_from_byte_order, mode_from_dtype

from napari_pde.engine.progress import Progress
from napari_pde.io import json_metadata
from napari_pde.io.axes import to_standard_axes, transposed
from napari_pde.io.binary import write_array
from napari_pde.io.conversion import convert_unit, to_supported_dtype, warn_of_uneven_slices
from napari_pde.io.formats.mrc import header as mrc
from napari_pde.io.volume import SPATIAL_NAMES, Volume
from napari_pde.messages import warn

_TYPES = ("i1", "u2", "i2", "f4", "c8")  # Its bytes are signed, and few programs read its float16.
_STACK, _VOLUME, _VOLUMES = 0, 1, 401  # space groups
_PIECE_VOXELS = 2**20


def write_stack(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    if len(volume.spatial_axes) == 3:
        raise ValueError(".st, .mrcs and .ali are for stacks of 2-D images; save a volume as .mrc")
    write(path, volume, dtype, progress)


def write(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    source = volume.header if isinstance(volume.header, mrc.Header) else None
    further = [name for name in volume.axes if name not in SPATIAL_NAMES]
    if len(further) > 1:
        raise ValueError(
            f"MRC holds one axis beside space, not {' and '.join(further)}; save as .ome.tif or .nrrd"
        )
    if len(volume.spatial_axes) == 2 and "z" in volume.axes:
        volume = to_standard_axes(volume, "tczyx")
        further = list(volume.axes[:-2])
    order = source.axes if source and len(volume.spatial_axes) == 3 else "zyx"
    volume = transposed(volume, [*further, *order])
    volume, dtype = to_supported_dtype(convert_unit(volume, "Å"), dtype, _TYPES, "MRC")
    warn_of_uneven_slices(volume, "MRC")
    header = _header(volume, dtype, order, source)
    stored, head = dtype.newbyteorder(header.byte_order), header.fields.tobytes() + header.extended
    write_array(path, head, volume.data, stored, progress)
    with path.open("rb+") as file:
        file.seek(len(head))
        _set_statistics(header.fields, file, stored)
        file.seek(0)
        file.write(header.fields.tobytes())


def _header(volume: Volume, dtype: np.dtype, order: str, source: mrc.Header | None) -> mrc.Header:
    """Build the header, keeping the source's tilt angles, cell and symmetry where they still apply."""
    shape, is_volume = volume.data.shape, len(volume.spatial_axes) == 3
    counts = {"nz": math.prod(shape[:-2]), "ny": shape[-2], "nx": shape[-1]}
    if source and source.fields["nz"] == counts["nz"] and source.axes == order:
        header = replace(source, fields=source.fields.copy())
    else:
        header = mrc.Header(np.zeros((), HEADER_DTYPE))
    fields = header.fields
    if not _has_geometry(header, volume) or any(fields[name] != count for name, count in counts.items()):
        _set_geometry(header, volume)
    if not is_volume or len(shape) == 4 or not 0 < fields["ispg"] < _VOLUMES:
        fields["ispg"] = _STACK if not is_volume else _VOLUMES if len(shape) == 4 else _VOLUME
    for name, value in (counts | {"mode": mode_from_dtype(dtype), "map": b"MAP "}).items():
        fields[name] = value
    fields["maps"], fields["mapr"], fields["mapc"] = ("xyz".index(name) + 1 for name in order)
    fields["mapr"] *= -1 if source and source.fields["mapr"] < 0 else 1
    fields["machst"], fields["nversion"] = machine_stamp_from_byte_order(header.byte_order), 20141
    if header.imod_flags is not None:
        flags = header.imod_flags | mrc.SIGNED_BYTES | mrc.STANDARD_ORIGIN
        np.ndarray((), header.byte_order + "i4", fields, mrc.IMOD_AT + 4)[()] = flags
    labels = _labels(volume, source.labels()[0] if source else [])
    fields["label"], fields["nlabl"] = labels + [b""] * (mrc.LABEL_COUNT - len(labels)), len(labels)
    return header


def _has_geometry(header: mrc.Header, volume: Volume) -> bool:
    """Return whether the header matches the volume's geometry, also when read as MRC2014."""
    names, fields = list(volume.sizes), header.fields
    return bool(
        np.allclose([header.sizes.get(name, 0) for name in names], volume.spacing, rtol=1e-6, atol=0)
        and np.allclose([header.origin[name] for name in names], volume.origin, rtol=1e-6)
        and tuple(header.origins[0].values()) == fields["origin"].item()
        and (len(volume.axes) < 4 or fields["mz"] == volume.data.shape[1])
    )


def _set_geometry(header: mrc.Header, volume: Volume) -> None:
    sizes, origin = volume.sizes, dict(zip(volume.sizes, volume.origin, strict=True))
    fields, is_known = header.fields, volume.unit or set(volume.spacing) != {1}
    for name in "xyz":
        fields[f"m{name}"], fields[f"n{name}start"] = volume.lengths.get(name, 1), 0
        fields["cella"][name] = sizes.get(name, sizes["x"]) * fields[f"m{name}"] if is_known else 0
        fields["origin"][name] = origin.get(name, 0)
    if not any(fields["cellb"].item()):
        fields["cellb"] = (90, 90, 90)


def _labels(volume: Volume, others: list[bytes]) -> list[bytes]:
    """Put our JSON in the labels, leaving at least one for IMOD's tilt axis angle."""
    embedded = json_metadata.metadata_of(volume)
    least = {name: embedded[name] for name in ("format_version", "filters", "axes", "unit")}
    rest = ("rgb", "channel_names", "details", *(("affine", "spatial_shape") if embedded["affine"] else ()))
    whole = least | {name: embedded[name] for name in rest if embedded[name]}
    choices: list[dict[str, Any]] = [whole, least, least | {"filters": []}]
    for kept in choices:
        text = json.dumps({json_metadata.KEY: kept}, separators=(",", ":")).replace(" ", "\\u0020").encode()
        if len(text) < mrc.LABEL_LENGTH * (mrc.LABEL_COUNT - 1):
            break
    if kept != whole:
        has_filters = kept["filters"] == embedded["filters"]
        lost = "the affine or the channels' details" if has_filters else "the record of filters"
        warn(f"the labels of an MRC file have no room for {lost}; save as .nrrd or .ome.tif to keep that")
    if len(text) % mrc.LABEL_LENGTH == 0:  # A label that is not full marks the end.
        text = text.replace(b":", b": ", 1)
    ours = [text[start : start + mrc.LABEL_LENGTH] for start in range(0, len(text), mrc.LABEL_LENGTH)]
    by_need = sorted(range(len(others)), key=lambda index: b"axis angle" not in others[index])
    return [others[index] for index in sorted(by_need[: mrc.LABEL_COUNT - len(ours)])] + ours


def _set_statistics(fields: Any, file: Any, dtype: np.dtype) -> None:
    """Set the minimum, maximum, mean and RMS of the finite stored values, which viewers scale by."""
    count, mean, squares, low, high = 0, 0.0, 0.0, np.inf, -np.inf
    while dtype.kind != "c" and (piece := file.read(_PIECE_VOXELS * dtype.itemsize)):
        values = np.frombuffer(piece, dtype)
        if len(values := values[np.isfinite(values)].astype(float)):
            step, count = values.mean() - mean, count + len(values)
            squares += len(values) * (values.var() + step**2 * (1 - len(values) / count))
            mean += step * len(values) / count
            low, high = min(low, values.min()), max(high, values.max())
    unknown = (0, -1, -2, -1)  # as the standard marks them
    found = (low, high, mean, math.sqrt(squares / count)) if count else unknown
    fields["dmin"], fields["dmax"], fields["dmean"], fields["rms"] = found
