"""Parse an image's OME-Zarr (NGFF) metadata."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_pde.io import display, json_metadata, ome_xml
from napari_pde.io.calibration import Calibration, parse_size
from napari_pde.io.details import Channel, Details
from napari_pde.io.errors import FileError
from napari_pde.io.formats.zarr.images import Image
from napari_pde.io.formats.zarr.locations import Location
from napari_pde.io.formats.zarr.writing import default_colour, translation
from napari_pde.io.units import in_seconds, length_ratio
from napari_pde.io.volume import SPATIAL_NAMES, Volume
from napari_pde.messages import warn

NAMES_BY_TYPE = {"time": "t", "channel": "c"}


def volume_of(image: Image, data: Any, title: Path) -> Volume:
    ome, attributes = image.location.ome, image.location.attributes
    if "coordinateSystems" in image.multiscale:
        raise FileError(f"{title.name} is OME-Zarr {ome.get('version')}; convert it to version 0.4 or 0.5")
    calibration = Calibration(attributes, embedded=json_metadata.validated(attributes.get(json_metadata.KEY)))
    axes = _set_grid(calibration, image, data.ndim, title)
    _set_channels(calibration, ome.get("omero") or {}, "c" in axes)
    calibration.set_details(labels=image.is_label or "image-label" in ome)
    if image.ome_xml:
        _merge_ome_xml(calibration, *image.ome_xml, title)
    volume = calibration.volume(title, data, axes)
    if calibration.embedded and not any(calibration.embedded.get("origin", [1])):
        # The translation that we wrote for other programs is not an origin as well.
        unplaced = replace(volume, origin=())
        return unplaced if np.allclose(volume.origin, translation(unplaced), rtol=1e-9, atol=0) else volume
    return volume


def _set_grid(calibration: Calibration, image: Image, ndim: int, title: Path) -> list[str]:
    """Set the voxel size, origin and time step in `calibration`, and return the axis names."""
    described = image.axes if "axes" in image.multiscale else [{"name": name} for name in "tczyx"[-ndim:]]
    axes = _axis_names(described)
    scale, origin = _transform(len(axes), title, image.datasets[0], image.multiscale)
    spatial = {name: index for index, name in reversed(list(enumerate(axes))) if name in SPATIAL_NAMES}
    units = {name: described[index].get("unit") for name, index in spatial.items()}
    # A scale of 1 with no unit is what a writer puts where it knows none.
    is_scaled = not any(units.values()) and any(scale[index] != 1 for index in spatial.values())
    sizes = {
        name: found
        for name, index in spatial.items()
        if (found := parse_size(scale[index])) and (found != 1 or units[name] or is_scaled)
    }
    calibration.set_sizes(sizes, units, title)
    calibration.origin = {
        name: origin[index] * length_ratio(units[name], calibration.unit) for name, index in spatial.items()
    }
    if "t" in axes:
        calibration.time_step = in_seconds(scale[axes.index("t")], described[axes.index("t")].get("unit"))
    if mirrored := [name for name, index in spatial.items() if scale[index] < 0]:
        warn(f"{title.name} has a negative scale for {', '.join(mirrored)}: reading it as stored, unmirrored")
    if calibration.embedded.get("affine") is None and any(axis.get("orientation") for axis in described):
        warn(f"{title.name} gives its axes an anatomical orientation, which is not applied")
    return axes


def _axis_names(described: list[dict[str, Any]]) -> list[str]:
    """Name the axes by their types, since their own names are free text."""
    names = [NAMES_BY_TYPE.get(axis.get("type", ""), str(axis["name"]).lower()) for axis in described]
    spatial = [index for index, axis in enumerate(described) if axis.get("type") == "space"]
    if not {names[index] for index in spatial} <= set(SPATIAL_NAMES):
        for index, name in zip(spatial, SPATIAL_NAMES[-len(spatial) :], strict=True):
            names[index] = name
    return names


def _transform(ndim: int, title: Path, *owners: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Compose a level's scale and translation with those of the whole pyramid."""
    scale, origin = np.ones(ndim), np.zeros(ndim)
    for owner in owners:
        for step in owner.get("coordinateTransformations") or ():
            if not {"scale", "translation"} & set(step) and step.get("type") != "identity":
                warn(f"{title.name} has a transformation ({step.get('type')}) of a form that is not applied")
            factor = np.array(step.get("scale", 1), float)
            scale, origin = scale * factor, origin * factor + np.array(step.get("translation", 0), float)
    return scale, origin


def _set_channels(calibration: Calibration, omero: dict[str, Any], has_channel_axis: bool) -> None:
    described, channels = omero.get("channels") or (), []
    saved = dict(enumerate(Details.from_dict(calibration.embedded.get("details", {})).channels))
    for index, each in enumerate(described):
        window, text = each.get("window") or {}, str(each.get("color")).lstrip("#").upper()
        ends = window.get("start"), window.get("end")
        channel = Channel(display_range=display.display_range(*ends))
        # Bio-Formats gives this grey to a channel that has no colour.
        if re.fullmatch("[0-9A-F]{6}([0-9A-F]{2})?", text) and text[:6] not in ("808080", "000000"):
            channel = replace(channel, colour=display.as_colour(bytes.fromhex(text[:6])))
        if each.get("inverted"):
            channel = display.with_table(channel, display.table_of(channel)[:, ::-1])
        if calibration.embedded:  # Drop the default colour and range that the format made us write.
            default = default_colour(saved.get(index, Channel()), index if has_channel_axis else None)
            if channel.colour == default:
                channel = replace(channel, colour=None)
            if ends == (window.get("min"), window.get("max")):
                channel = replace(channel, display_range=None)
        channels.append(channel)
    names = [each.get("label") for each in described]
    calibration.channel_names = names if all(names) else []
    calibration.set_details(channels=tuple(channels) if set(channels) != {Channel()} else ())


def _merge_ome_xml(calibration: Calibration, location: Location, number: int, title: Path) -> None:
    """Fill in `calibration` from the OME-XML where bioformats2raw keeps further metadata."""
    try:
        root = ElementTree.fromstring(location.read_bytes() or b"<none/>")
    except ElementTree.ParseError:
        warn(f"the OME-XML in {title.name} is damaged, and was ignored")
        return
    if number >= len(elements := root.findall("{*}Image")):
        return
    described = ome_xml.calibration_of(root, elements[number], title)
    if not calibration.sizes:
        calibration.sizes, calibration.unit = described.sizes, described.unit
    for code, modulo in ome_xml.modulos(root, elements[number]).items():
        warn(
            f"{title.name} has another axis ({modulo.kind}, {modulo.length} long) folded into {code.lower()}"
        )
    own, others = calibration.details.channels, described.details.channels
    calibration.details = calibration.details.with_defaults(described.details)
    if len(own) == len(others):
        calibration.set_details(channels=tuple(map(display.with_display_of, others, own)))
    calibration.channel_names = calibration.channel_names or described.channel_names
