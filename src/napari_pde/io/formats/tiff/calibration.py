"""The voxel size and its companions, from wherever each kind of TIFF keeps them."""

import math
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import tifffile

from napari_pde.io.units import in_seconds, length_ratio, unit_symbol

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
# Any coarser, and a bare resolution is the setting of a screen or a printer: this is 600 dots an inch.
_COARSEST_MICROSCOPE_PIXEL_UM = 42.0


@dataclass
class Calibration:
    header: Any
    sizes: dict[str, float] = field(default_factory=dict)  # by axis name, for those that the file gives
    origin: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    time_step: float | None = None
    channel_names: list[str] = field(default_factory=list)
    comment: str = ""


def calibration_of(file: tifffile.TiffFile) -> Calibration:
    if file.series[0].kind == "ome":
        return _from_ome(file.ome_metadata or "")
    # Scripts give tifffile the keys of ImageJ whether or not they ask for ImageJ's format.
    description = file.imagej_metadata or next(iter(file.shaped_metadata or ()), {})
    tags = file.pages.first.tags
    pixel = {name: _pixel_size(tags.valueof(f"{name.upper()}Resolution")) for name in "xy"}
    if unit_symbol(description.get("unit")) or file.is_imagej:
        return _from_imagej(description, pixel)
    calibration = Calibration(description)
    if unit := _RESOLUTION_UNITS.get(tags.valueof("ResolutionUnit", 2)):
        ratio = length_ratio(unit, "µm")
        given = {name: size * ratio for name, size in pixel.items() if size}
        if given and max(given.values()) < _COARSEST_MICROSCOPE_PIXEL_UM:
            calibration.sizes, calibration.unit = given, "µm"
    return calibration


def _from_imagej(description: dict[str, Any], pixel: dict[str, float | None]) -> Calibration:
    unit = unit_symbol(description.get("unit"))
    sizes = {
        name: size * length_ratio(description.get(f"{name}unit"), unit)
        for name, size in (pixel | {"z": _size(description.get("spacing"))}).items()
        if size and (unit or size != 1)
    }
    return Calibration(
        header=description,
        sizes=sizes,
        origin={name: -(_number(description.get(f"{name}origin")) or 0) * sizes[name] for name in sizes},
        unit=unit,
        time_step=in_seconds(_size(description.get("finterval")), description.get("tunit", "s")),
        comment=str(description.get("Info", "")),
    )


def _from_ome(xml: str) -> Calibration:
    image = ElementTree.fromstring(xml).findall("{*}Image")[0]
    pixels = image.findall("{*}Pixels")[0]
    sizes = {name: size for name in "xyz" if (size := _size(pixels.get(f"PhysicalSize{name.upper()}")))}
    units = [pixels.get(f"PhysicalSize{name.upper()}Unit", "µm") for name in sizes]
    names = [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]
    return Calibration(
        header=xml,
        sizes={
            name: sizes[name] * length_ratio(unit, units[0]) for name, unit in zip(sizes, units, strict=True)
        },
        unit=unit_symbol(units[0]) if units else None,
        time_step=in_seconds(_size(pixels.get("TimeIncrement")), pixels.get("TimeIncrementUnit", "s")),
        channel_names=names if all(names) else [],
        comment=image.findtext("{*}Description", ""),
    )


def _pixel_size(resolution: Any) -> float | None:
    pixels, length = resolution if isinstance(resolution, tuple) else (resolution, 1)
    return _size(length / pixels) if pixels else None


def _size(value: object) -> float | None:
    """A stack taken from the top down has a negative step."""
    return abs(_number(value) or 0) or None


def _number(value: object) -> float | None:
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if math.isfinite(number) else None
