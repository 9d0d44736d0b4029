"""Parse an image's OME-XML, which is found in OME-TIFF and in some zarr stores."""

import math
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from napari_pde.io.calibration import Calibration, even_step, parse_number, parse_size
from napari_pde.io.details import AxisContent, Channel
from napari_pde.io.display import Colour
from napari_pde.io.units import LENGTHS, in_seconds, length_ratio, unit_symbol
from napari_pde.messages import warn

# OME's word for a unit that is not known. Such a position is kept apart from those in µm.
UNKNOWN_UNIT = "reference frame"
_STAGE_TOLERANCE = 0.1
_MOST_MODULO_VALUES = 10**6


@dataclass(frozen=True)
class Modulo:
    """An extra axis that OME folds into z, time or channels, within which it varies fastest."""

    kind: str  # angle, phase, tile, lifetime, lambda or other
    length: int
    content: AxisContent | None


def pixels_of(image: Element) -> Element:
    return image.findall("{*}Pixels")[0]


def modulos(root: Element, image: Element) -> dict[str, Modulo]:
    """Return an image's folded axes, keyed by the axis that contains each: Z, T or C."""
    referred = {each.get("ID") for each in image.iterfind(".//{*}AnnotationRef")}
    found = {}
    for annotation in root.iterfind("{*}StructuredAnnotations/{*}XMLAnnotation") if referred else ():
        for code in "ZTC" if annotation.get("ID") in referred else "":
            if (along := annotation.find(f".//{{*}}ModuloAlong{code}")) is not None:
                found[code] = _modulo(along)
    return found


def _modulo(along: Element) -> Modulo:
    values: tuple[float | str, ...] = tuple(each.text or "" for each in along.iterfind("{*}Label"))
    length, kind = len(values), along.get("Type", "other").lower()
    if not values:
        start, end, step = (float(along.get(name, 1)) for name in ("Start", "End", "Step"))
        length = round((end - start) / step) + 1
        values = tuple(start + step * index for index in range(length if length < _MOST_MODULO_VALUES else 0))
    holds = along.get("TypeDescription") or kind
    holds += f" in {unit}" if (unit := along.get("Unit")) else ""
    return Modulo(kind, length, None if holds == "other" else AxisContent(holds, values))


def calibration_of(root: Element, image: Element, path: Path) -> Calibration:
    pixels, folded = pixels_of(image), modulos(root, image)
    sizes = {
        name: found for name in "xyz" if (found := parse_size(pixels.get(f"PhysicalSize{name.upper()}")))
    }
    units = {name: pixels.get(f"PhysicalSize{name.upper()}Unit", "µm") for name in sizes}
    channels = pixels.findall("{*}Channel")
    names = [channel.get("Name", "") for channel in channels]
    calibration = Calibration(
        time_step=in_seconds(parse_size(pixels.get("TimeIncrement")), pixels.get("TimeIncrementUnit", "s")),
        channel_names=names if all(names) else [],
    )
    calibration.set_sizes(sizes, units, path)
    calibration.set_comment(image.findtext("{*}Description", ""))
    settings = tuple(map(_channel, channels))
    calibration.set_details(channels=settings if set(settings) != {Channel()} else ())
    planes = {
        (int(each.get("TheT", 0)), int(each.get("TheZ", 0))): each
        for each in pixels.iterfind("{*}Plane")
        if int(each.get("TheC", 0)) == 0
    }
    calibration.set_details(stage_position=_stage_position(planes.get((0, 0)), image.find("{*}StageLabel")))
    if "T" not in folded:
        times = [_seconds(planes[t, z]) for t, z in sorted(planes) if z == 0]
        read = [each for each in times if each is not None]
        if len(read) == len(times) == int(pixels.get("SizeT", 1)):
            calibration.set_times(read, path)
    if "Z" not in folded and calibration.unit in LENGTHS:
        heights = [_length(planes[t, z], "PositionZ", calibration.unit) for t, z in sorted(planes) if t == 0]
        known = [each for each in heights if each is not None]
        if len(known) == int(pixels.get("SizeZ", 1)) > 1:
            _set_z_step(calibration, known, path)
    return calibration


def _set_z_step(calibration: Calibration, heights: list[float], path: Path) -> None:
    """Derive or check the z step from the focus positions, which are constant if another drive moved."""
    gaps, stated, unit = np.diff(heights), calibration.sizes.get("z"), calibration.unit
    if not ((gaps > 0).all() or (gaps < 0).all()):
        return
    gaps, step = np.abs(gaps), parse_size(even_step(heights))
    if step is None:
        calibration.set_details(uneven_gaps=(float(gaps.min()), float(gaps.max())))
        warn(f"{path.name} has unevenly spaced slices, {gaps.min():.4g} to {gaps.max():.4g} {unit} apart")
    elif stated and not math.isclose(step, stated, rel_tol=_STAGE_TOLERANCE):
        warn(
            f"two calibrations of {path.name} disagree: its z step is {stated:.4g} {unit}, but its planes' "
            f"positions are {step:.4g} apart; taking the first"
        )
    calibration.sizes["z"] = stated or step or float(np.median(gaps))


def _stage_position(plane: Element | None, label: Element | None) -> dict[str, float]:
    position = {}
    for name in "xyz":
        for element, field in ((plane, f"Position{name.upper()}"), (label, name.upper())):
            if element is not None and (stated := parse_number(element.get(field))) is not None:
                # Before the schema had units, positions were in µm.
                known = _length(element, field, "µm", default="µm")
                position[f"{name} in {UNKNOWN_UNIT}" if known is None else name] = known or stated
                break
    return position


def _channel(channel: Element) -> Channel:
    return Channel(
        colour=_colour(channel.get("Color")),
        excitation_nm=_length(channel, "ExcitationWavelength", "nm", default="nm") or None,
        emission_nm=_length(channel, "EmissionWavelength", "nm", default="nm") or None,
    )


def _colour(text: str | None) -> Colour | None:
    """Decode RGBA from a signed integer. The lowest value was an old schema's default, and means none."""
    rgba = int(parse_number(text) or 0) % 2**32
    red, green, blue, _ = rgba.to_bytes(4)
    return None if rgba == 2**31 or rgba < 256 else (red, green, blue)


def encode_colour(colour: Colour) -> int:
    return int.from_bytes(bytes((*colour, 255)), signed=True)


def _length(element: Element, field: str, to: str, default: str | None = None) -> float | None:
    value, unit = parse_number(element.get(field)), unit_symbol(element.get(f"{field}Unit", default))
    return value * length_ratio(unit, to) if value is not None and unit in LENGTHS else None


def _seconds(plane: Element) -> float | None:
    value, second = parse_number(plane.get("DeltaT")), in_seconds(1, plane.get("DeltaTUnit", "s"))
    return value * second if value is not None and second else None
