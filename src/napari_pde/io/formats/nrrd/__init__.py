"""Read NRRD, in the file's axis order, fastest first."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_pde.io import json_metadata
from napari_pde.io.details import SEGMENT_LAYERS, AxisContent, Details, Segment
from napari_pde.io.errors import FileError, truncated, warn_of_missing_voxel_size
from napari_pde.io.formats.nrrd import diffusion, parsing
from napari_pde.io.formats.nrrd.parsing import Header, is_anatomical, signs_to_ras
from napari_pde.io.json_metadata import restore_scan
from napari_pde.io.units import LENGTHS, in_seconds, length_ratio, unit_symbol
from napari_pde.io.volume import Volume
from napari_pde.messages import warn

_UNSPECIFIED = ("???", "none", "domain")
_LISTS = (*_UNSPECIFIED, "space", "list", "time", "stub", "scalar")
_COLOURS = ("rgb-color", "rgba-color", "3-color", "4-color")


def read(path: Path, lazy: bool | None) -> Volume:
    header, listed, end = parsing.read_header(path)
    if len(header["sizes"]) != header["dimension"] or min(header["sizes"]) < 1:
        raise truncated(path, f"its sizes are {header['sizes']}")
    kinds = [kind.lower() for kind in _per_axis(header, "kinds", "none")]
    axes, files = _axes(path, header, kinds), parsing.data_files(path, header, listed)
    kind_of = dict(zip(axes, kinds, strict=True))
    embedded = json_metadata.parse_text(header.pairs.get(json_metadata.KEY, ""))
    volume = Volume(
        parsing.load_voxels(path, header, end, files, axes, lazy),
        axes,
        header=header,
        rgb=kind_of.get("c") in _COLOURS,
        time_step=_time_step(header, axes.index("t")) if "t" in axes else None,
        **_geometry(path, header, axes, is_unoriented=bool(embedded) and embedded.get("affine") is None),
    )
    if "old min" in header and "old max" in header:
        warn(
            f"{path.name} was quantized from {header['old min']:g} to {header['old max']:g} (old min, "
            "old max): taking the numbers as stored"
        )
    details = replace(_details(path, header, volume, kind_of), files=(path, *files) if files else ())
    return restore_scan(replace(volume, details=details), embedded)


def _per_axis(header: Header, field: str, default: Any) -> list[Any]:
    return list(header.get(field, [default] * header["dimension"]))


def _directions(header: Header) -> list[np.ndarray | None]:
    rows = _per_axis(header, "space directions", None)
    return [None if row is None or np.isnan(row).all() else np.array(row, float) for row in rows]


def _is_segmentation(header: Header) -> bool:
    return any(re.match(r"Segment\d+_ID|Segmentation_", key) for key in header.pairs)


def _segments(header: Header) -> tuple[Segment, ...]:
    """Return Slicer's segments. Its older files give each a layer of its own, with the value 1."""
    pairs = header.pairs
    return tuple(
        Segment(int(pairs.get(f"{at[1]}LabelValue", 1)), name, int(pairs.get(f"{at[1]}Layer", at[2])))
        for key, name in pairs.items()
        if (at := re.fullmatch(r"(Segment(\d+)_)Name", key))
    )


def _axes(path: Path, header: Header, kinds: list[str]) -> list[str]:
    """Name the axes. The first three that can be spatial are x, y and z; a slower list axis is t."""
    labels = [label.lower() for label in _per_axis(header, "labels", "")]
    may_be_space = [kind in (*_UNSPECIFIED, "space") for kind in kinds]
    if "space directions" in header:
        may_be_space = [row is not None and bool(row[:3].any()) for row in _directions(header)]
    elif "spacings" in header and np.isfinite(header["spacings"]).sum() >= 2:
        may_be_space = list((np.isfinite(header["spacings"]) | np.equal(kinds, "space")) & may_be_space)
    spatial = [axis for axis, may in enumerate(may_be_space) if may and kinds[axis] != "time"][:3]
    if len(spatial) < 2:
        raise FileError(f"{path.name} has fewer than two axes of space, so it is not an image")
    axes: list[str] = []
    for axis, (kind, label) in enumerate(zip(kinds, labels, strict=True)):
        is_series = axis > spatial[0] or diffusion.is_diffusion(header) or _is_segmentation(header)
        if axis in spatial:
            name = "xyz"[spatial.index(axis)]
        elif label in ("c", "channel", "channels"):
            name = "c"
        elif kind == "time" or label in ("t", "time", "frame") or diffusion.is_diffusion(header):
            name = "t"
        else:
            name = "t" if kind in _LISTS and is_series else "c"
        axes.append(f"axis{axis}" if name in axes else name)
    return axes


def _geometry(path: Path, header: Header, axes: list[str], is_unoriented: bool) -> dict[str, Any]:
    spatial = [axis for axis, name in enumerate(axes) if name in ("x", "y", "z")]
    count, affine = len(spatial), np.eye(4)
    if "space directions" in header:
        columns = np.array([_directions(header)[axis] for axis in spatial]).T[:3]
        origin = np.nan_to_num(header.get("space origin", np.zeros(3))[: len(columns)])
        units = header.get("space units", [""] * 3)[: len(columns)]
    else:
        sizes, origin = _per_axis_geometry(path, header, spatial)
        columns, units = np.diag(sizes), [_per_axis(header, "units", "")[axis] for axis in spatial]
    ratios = np.array([length_ratio(each, units[0]) for each in units])
    affine[: len(columns), :count], affine[: len(columns), 3] = columns * ratios[:, None], origin * ratios
    if count == 2:
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / np.linalg.norm(normal)
    unit, space = unit_symbol(units[0]), header.get("space", "")
    if not is_anatomical(space):
        # ITK and Slicer take an unnamed space as LPS. A micrograph has no such orientation.
        is_unoriented |= unit in LENGTHS and length_ratio(unit, "mm") < 1
        is_plain = np.array_equal(affine[:3, :3], np.diag(abs(affine.diagonal()[:3])))
        if is_unoriented and is_plain and header.get("space dimension", 0) < 4:
            return {"spacing": affine.diagonal()[:count], "origin": affine[:count, 3], "unit": unit}
    return {"affine": np.diag([*signs_to_ras(space), 1]) @ affine, "unit": unit or "mm"}


def _per_axis_geometry(path: Path, header: Header, spatial: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return spacing and origin from the older per-axis fields, for cell or node centring."""
    sizes, lows, highs = (
        np.array(_per_axis(header, each, np.nan))[spatial] for each in ("spacings", "axis mins", "axis maxs")
    )
    is_node = np.array(_per_axis(header, "centerings", "cell"))[spatial] == "node"
    steps = np.maximum(header["sizes"][spatial] - is_node, 1)
    sizes = np.where(np.isnan(sizes), (highs - lows) / steps, sizes)
    is_known = np.isfinite(sizes) & (sizes != 0)
    if not is_known.all():
        warn_of_missing_voxel_size(path, "".join("xyz"[axis] for axis in np.flatnonzero(~is_known)))
    sizes = np.where(is_known, sizes, 1)
    return sizes, np.nan_to_num(lows + np.where(is_node, 0, sizes / 2))


def _time_step(header: Header, axis: int) -> float | None:
    direction = _directions(header)[axis]
    if direction is not None and len(direction) == len(header.get("space units", ())) == 4:
        return in_seconds(direction[3], header["space units"][3])
    return in_seconds(_per_axis(header, "spacings", None)[axis], _per_axis(header, "units", "")[axis])


def _details(path: Path, header: Header, volume: Volume, kind_of: dict[str, str]) -> Details:
    if diffusion.is_diffusion(header):
        return diffusion.table(path, header, volume.lengths.get("t", 1))
    if _is_segmentation(header):
        forms = [each for key, each in header.pairs.items() if key.endswith("Representation")]
        is_fractional = any("Fractional" in each for each in forms)
        return Details(labels=not is_fractional, contents={"t": SEGMENT_LAYERS}, segments=_segments(header))
    if (kind := kind_of.get("c", "list")) in (*_LISTS, *_COLOURS):
        return Details()
    return Details(contents={"c": AxisContent(f"components ({kind})")})
