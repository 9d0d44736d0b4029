"""Read the voxel size and related metadata from wherever each kind of TIFF stores them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_pde.io import display
from napari_pde.io.calibration import Calibration, parse_size
from napari_pde.io.details import Channel
from napari_pde.io.errors import size_text
from napari_pde.io.formats.tiff import imagej
from napari_pde.io.units import LENGTHS, length_ratio, unit_symbol
from napari_pde.messages import warn

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
_COARSEST_CAMERA_PIXEL_UM = 500.0
_AGREEMENT = 0.01


def calibration_of(file: tifffile.TiffFile, page: tifffile.TiffPage, path: Path) -> Calibration:
    """Read the calibration from ImageJ's description, or else from the TIFF tags."""
    # Scripts put ImageJ's keys in tifffile's own description too.
    description, tags = file.imagej_metadata or next(iter(file.shaped_metadata or ()), {}), page.tags
    pixel = {name: _inverse(tags.valueof(f"{name.upper()}Resolution")) for name in "xy"}
    tag_unit = _RESOLUTION_UNITS.get(tags.valueof("ResolutionUnit", 2))
    if file.is_imagej or unit_symbol(description.get("unit")) or "Info" in description:
        if tag_unit and "ResolutionUnit" in tags and "unit" not in description:  # as Bio-Formats writes it
            tagged, ratio = Calibration(), length_ratio(tag_unit, "µm")
            tagged.set_resolution(pixel, tag_unit)  # Only the inch is as likely a printer's.
            stated = {name: each * ratio for name, each in pixel.items() if each and each != 1}
            pixel = dict(tagged.sizes if tag_unit == "inch" else stated)
            return imagej.calibration_of(description | {"xunit": "µm", "yunit": "µm"}, pixel, path)
        pixel = _in_described_unit(pixel, tag_unit, description, path)
        return imagej.calibration_of(description, pixel, path)
    calibration = Calibration(description)
    calibration.set_resolution(pixel, tag_unit)
    for name in calibration.sizes:
        if offset := _inverse(tags.valueof(f"{name.upper()}Position")):
            calibration.origin[name] = length_ratio(tag_unit, "µm") / offset
    return calibration


def _in_described_unit(
    pixel: dict[str, float | None], tag_unit: str | None, description: dict[str, Any], path: Path
) -> dict[str, float | None]:
    """Convert the tags' pixel size to the description's unit; Micro-Manager uses cm and µm for them."""
    unit, width = unit_symbol(description.get("unit")), pixel["x"]
    if tag_unit in (None, "inch", unit) or unit not in LENGTHS or not width:  # The inch is only a default.
        return pixel
    is_by_tag = width * length_ratio(tag_unit, "µm") < _COARSEST_CAMERA_PIXEL_UM
    if not (is_by_tag and unit == "µm"):
        warn(
            f"two calibrations of {path.name} disagree: its pixels are {width:.4g} {unit} by its "
            f"description, and {width:.4g} {tag_unit} by its tags; taking {tag_unit if is_by_tag else unit}"
        )
    ratio = length_ratio(tag_unit, unit) if is_by_tag else 1
    return {name: each and each * ratio for name, each in pixel.items()}


def combined(first: Calibration, second: Calibration, path: Path) -> Calibration:
    """Fill what `first` lacks from `second`, and warn if their voxel sizes disagree."""
    unit = first.unit if first.sizes else second.unit or first.unit
    is_comparable = unit == second.unit or {unit, second.unit} <= set(LENGTHS)
    ratio = length_ratio(second.unit, unit)
    others = {name: each * ratio for name, each in second.sizes.items()} if is_comparable else {}
    shared = [name for name in first.sizes if name in others]
    if any(not math.isclose(first.sizes[name], others[name], rel_tol=_AGREEMENT) for name in shared):
        stated = size_text({name: first.sizes[name] for name in shared}, unit)
        tagged = size_text({name: others[name] for name in shared}, unit)
        warn(
            f"two calibrations of {path.name} disagree: its own metadata give {stated}, but its TIFF or "
            f"ImageJ tags {tagged}; taking the first"
        )
    own, shown = first.details.channels, second.details.channels
    if len(own) == len(shown):
        shown = tuple(map(display.with_display_of, own, shown))
    info = second.details.info or first.details.info
    details = replace(first.details, channels=shown if len(own) in (0, len(shown)) else own, info=info)
    return replace(
        first,
        sizes=others | first.sizes,
        unit=unit,
        origin={name: each * ratio for name, each in second.origin.items()} if is_comparable else {},
        time_step=first.time_step or (None if "t" in details.contents else second.time_step),
        details=details,
        embedded=first.embedded or second.embedded,
    )


def _inverse(rational: Any) -> float | None:
    above, below = rational[:2] if isinstance(rational, tuple) else (rational, 1)
    return parse_size(below / above) if above else None


def lsm_calibration(info: dict[str, Any], position: Mapping[str, int], path: Path) -> Calibration:
    """Parse Zeiss LSM metadata, whose lengths are in metres."""
    colours = info.get("ChannelColors", {})
    calibration = Calibration(
        header=info,
        sizes={
            name: found * 1e6 for name in "xyz" if (found := parse_size(info.get(f"VoxelSize{name.upper()}")))
        },
        unit="µm",
        time_step=parse_size(info.get("TimeIntervall")),
        channel_names=names if all(names := colours.get("ColorNames", [])) else [],
    )
    shown = [display.as_colour(rgba[:3]) for rgba in colours.get("Colors", ())]
    calibration.set_details(channels=tuple(Channel(each if any(each) else None) for each in shown))
    # A tile's position counts from that of its mosaic.
    places = [
        info[field][position.get(code, 0)]
        for code, field in (("P", "Positions"), ("M", "TilePositions"))
        if position.get(code, 0) < len(info.get(field, ()))
    ]
    if places:
        x, y, z = (np.sum(places, 0) * 1e6).tolist()
        calibration.set_details(stage_position={"x": x, "y": y, "z": z})
    if len(stamps := info.get("TimeStamps", ())) == info["DimensionTime"] > 1:
        calibration.set_times((stamps - stamps[0]).tolist(), path)
    return calibration
