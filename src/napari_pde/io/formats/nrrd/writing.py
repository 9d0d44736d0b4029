"""Write NRRD, compressed and with its header attached."""

import re
from pathlib import Path

import nrrd
import numpy as np

from napari_pde.engine.progress import Progress
from napari_pde.io import json_metadata
from napari_pde.io.axes import padded_shape, standard_names, to_standard_axes
from napari_pde.io.binary import write_array
from napari_pde.io.calibration import stored_time_step
from napari_pde.io.conversion import affine_of, to_supported_dtype, warn_of_uneven_slices
from napari_pde.io.details import SEGMENT_LAYERS
from napari_pde.io.formats.nrrd import diffusion
from napari_pde.io.formats.nrrd.parsing import LPS, Header, escaped, is_anatomical, signs_to_ras
from napari_pde.io.units import ASCII_NAMES
from napari_pde.io.volume import SPATIAL_NAMES, Volume

_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")


def write(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    # ITK and Slicer expect components to run fastest; a NRRD's own order stays.
    own = "".join(standard_names(volume.axes))
    source = volume.header if isinstance(volume.header, Header) else None
    volume = to_standard_axes(volume, own if source and "xyz"[: len(volume.spacing)] in own else "cxyzt")
    volume, dtype = to_supported_dtype(volume, dtype, _TYPES, "NRRD")
    warn_of_uneven_slices(volume, "NRRD")
    fields = _layout(volume, dtype, source) | _space(volume, source)
    lines = [f"{name}: {value}" for name, value in fields.items()]
    lines += [f"{key}:={escaped(value)}" for key, value in _pairs(volume, source, fields).items()]
    path.write_bytes("\n".join(["NRRD0005", *lines, "", ""]).encode())
    write_array(path, b"", volume.data.T, dtype.newbyteorder("<"), progress, compress=True)


def _layout(volume: Volume, dtype: np.dtype, source: Header | None) -> dict[str, str]:
    kinds = ["domain" if name in SPATIAL_NAMES else "list" for name in volume.axes]
    if source and tuple(source["sizes"]) == volume.data.shape and "kinds" in source:  # a tensor stays one
        for axis, kind in enumerate(source["kinds"]):
            if kinds[axis] == "list" and kind not in ("domain", "space", "time"):
                kinds[axis] = kind
    if volume.rgb:
        kinds[volume.axes.index("c")] = "RGB-color" if volume.lengths["c"] == 3 else "RGBA-color"
    fields = {
        "type": {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name),
        "dimension": str(len(kinds)),
        "sizes": " ".join(map(str, volume.data.shape)),
        "kinds": " ".join(kinds),
        "labels": " ".join(f'"{name}"' for name in volume.axes),
        "endian": "little",
        "encoding": "gzip",
    }
    if step := stored_time_step(volume):
        fields["spacings"] = " ".join(repr(float(step)) if name == "t" else "nan" for name in volume.axes)
        fields["units"] = " ".join('"s"' if name == "t" else '""' for name in volume.axes)
    return fields


def _space(volume: Volume, source: Header | None) -> dict[str, str]:
    """Build the space fields, keeping the source's space since vector components refer to it."""
    affine, count = affine_of(volume), len(volume.spatial_axes)
    space = re.sub(r"(?i)(-time|(?<=^...)t)$", "", source.get("space", "")) if source else ""
    if volume.affine is None:
        fields, rows = {"space dimension": str(count)}, affine[:count]
    else:
        space = space if is_anatomical(space) else LPS
        fields, rows = {"space": space}, affine[:3] * signs_to_ras(space)[:, None] + 0
        if count == 2 and space == LPS and not rows[2, [0, 1, 3]].any():  # as ITK writes a plane
            fields, rows = {"space dimension": "2"}, rows[:2]
    columns = map(nrrd.format_vector, rows.T)
    directions = [next(columns) if name in SPATIAL_NAMES else "none" for name in volume.axes]
    fields |= {"space directions": " ".join(directions), "space origin": nrrd.format_vector(rows[:, 3])}
    if volume.unit:
        unit = re.sub(r"[^\w .^/-]", "", ASCII_NAMES.get(volume.unit, volume.unit))
        fields["space units"] = " ".join([f'"{unit}"'] * len(rows))
    if source and np.shape(source.get("measurement frame", ())) == (len(rows),) * 2:
        fields["measurement frame"] = nrrd.format_matrix(source["measurement frame"])
    elif volume.details.b_vectors and len(rows) == 3:
        fields["measurement frame"] = nrrd.format_matrix(np.eye(3))
    return fields


def _pairs(volume: Volume, source: Header | None, fields: dict[str, str]) -> dict[str, str]:
    pairs = dict(source.pairs) if source else {}
    # Slicer takes any further axis for layers of segments.
    others = [volume.details.contents.get(name) for name in volume.axes if name not in SPATIAL_NAMES]
    if others in ([], [SEGMENT_LAYERS]) and not any(re.fullmatch(r"Segment\d+_ID", key) for key in pairs):
        for index, each in enumerate(volume.details.segments):
            described = {"ID": f"Segment_{index + 1}", "Name": each.name, "LabelValue": each.value}
            described |= {"Layer": each.layer * len(others), "Extent": ""}
            pairs |= {f"Segment{index}_{key}": str(value) for key, value in described.items()}
    # Slicer crops each segment to its extent, and a filter may have grown it.
    whole = " ".join(f"0 {length - 1}" for length in padded_shape(volume, "xyz"))
    pairs |= {key: whole for key in pairs if re.fullmatch(r"Segment\d+_Extent", key)}
    if not volume.details.labels:
        pairs = {key: each for key, each in pairs.items() if not re.match(r"Segment(\d+|ation)_", key)}
    if volume.details.b_vectors or (source and sorted(source["sizes"]) != sorted(volume.data.shape)):
        pairs = {key: each for key, each in pairs.items() if "DWMRI" not in key + each}
    if volume.details.b_vectors and "space" in fields and "t" in volume.axes:
        frame = nrrd.parse_matrix(fields["measurement frame"], float)
        pairs |= diffusion.pairs(volume.details, signs_to_ras(fields["space"]), frame)
    return pairs | {json_metadata.KEY: json_metadata.metadata_text(volume)}
