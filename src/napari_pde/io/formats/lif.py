"""Read Leica LIF. Each image, and each tile or position of one, is a series."""

import itertools
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from liffile import LifFile

from napari_pde.io.binary import load_array
from napari_pde.io.calibration import build_volume, with_times
from napari_pde.io.details import AxisContent, Channel, Details
from napari_pde.io.display import COLOURS
from napari_pde.io.errors import FileError, truncated
from napari_pde.io.raw import RawLayout
from napari_pde.io.series import Series, describe_series, select_series
from napari_pde.io.units import in_seconds, length_ratio
from napari_pde.io.volume import Volume
from napari_pde.messages import warn

# In the order of their DimID, from 1; m counts tiles.
_AXES = ("x", "y", "z", "t", "emission", "rotation", "n", "q", "excitation", "m", "loop")
_BLUE_TAG = "3"


def series(path: Path) -> list[Series]:
    with LifFile(path) as file:
        return [each for each, _, _ in _list_images(path, file)]


def _list_images(path: Path, file: LifFile) -> list[tuple[Series, Any, int]]:
    """List each series with its image (None if it is unsupported) and its tile number."""
    found: list[tuple[Series, Any, int]] = []
    for image in file.images:
        try:
            lengths = {} if image.is_flim else {name: each[0] for name, each in _layout(image).items()}
        except ValueError:
            lengths = {}
        if not lengths:
            unknown = "of an unknown layout, or has channels of several types"
            found.append((Series(image.path, "raw FLIM data" if image.is_flim else unknown), None, 0))
            continue
        tiles = lengths.pop("m", 1)
        if (needed := tiles * lengths.get("y", 1) * lengths.get("x", 1)) > path.stat().st_size:
            raise truncated(path, f"{path.stat().st_size} bytes where its header promises {needed}")
        for tile in range(tiles):
            name = f"{image.path}/tile {tile}" if tiles > 1 else image.path
            found.append((describe_series(name, lengths), image, tile))
    return found


def _layout(image: Any) -> dict[str, tuple[int, int]]:
    """Return the length and the stride in bytes of each axis, slowest first. Rows may be padded."""
    description, found = image.xml_element.find("Data/Image/ImageDescription"), []
    for each in description.iterfind("Dimensions/*"):
        name = dict(enumerate(_AXES, 1)).get(int(each.get("DimID")), f"axis{each.get('DimID')}")
        found.append((name, int(each.get("NumberOfElements")), int(each.get("BytesInc"))))
    # The channels' offsets give one axis, or two if each channel has red, green and blue.
    starts = np.sort([int(each.get("BytesInc")) for each in description.iterfind("Channels/*")])
    itemsize, steps = image.itemsize, np.diff(starts)
    rows = starts.reshape(-1, 1 + len(list(itertools.takewhile(lambda step: step == steps[0], steps))))
    for name, gaps in (("c", np.diff(rows, axis=1)), ("channel", np.diff(rows.T, axis=1))):
        if gaps.size:
            found.append((name, gaps.shape[1] + 1, int(np.unique(gaps).item())))
    found = sorted((each for each in found if each[1] > 1), key=lambda each: -each[2])
    spans = [length * stride for _, length, stride in found[1:]] + [itemsize]
    layout = {name: (length, stride) for name, length, stride in found}
    if len(layout) < len(found) or any(each[2] < span for each, span in zip(found, spans, strict=False)):
        raise ValueError("the axes overlap")
    return layout


def read(path: Path, lazy: bool | None, number: int | None = None) -> Volume:
    with LifFile(path) as file:
        found = _list_images(path, file)
        listed, image, tile = found[select_series(path, [each for each, _, _ in found], number)]
        if image is None:
            raise FileError(f"{listed.name} in {path.name} is {listed.description}; export it from LAS X")
        element = image.xml_element.find("Data/Image")
        channels = element.findall("ImageDescription/Channels/*")
        channels.sort(key=lambda each: int(each.get("BytesInc")))
        layout, position = _layout(image), _stage_position(image, tile)
        data, axes = _voxels(path, image, layout, tile, lazy), [name for name in layout if name != "m"]
        is_colour = layout.get("c") == (3, image.itemsize) and channels[0].get("ChannelTag") != "0"
    if is_colour and channels[0].get("ChannelTag") == _BLUE_TAG:
        data = data[..., ::-1]
    _warn_of_scaling(path, channels)
    steps = {name: _step(element, name) for name in "xyzt"}
    sizes = {name: step * length_ratio(unit or "m", "µm") for name, (step, unit) in steps.items()}
    names, settings = ([], ()) if is_colour or "channel" in axes else _channel_settings(element, channels)
    volume = build_volume(
        path,
        data,
        axes,
        sizes,
        header=element,
        rgb=is_colour,
        channel_names=names,
        details=Details(channels=settings, contents=_wavelengths(element), stage_position=position),
    )
    return with_times(volume, np.arange(volume.lengths.get("t", 0)) * (in_seconds(*steps["t"]) or 0))


def _dimension(element: Element, name: str) -> dict[str, str]:
    found = element.find(f"ImageDescription/Dimensions/*[@DimID='{_AXES.index(name) + 1}']")
    return {} if found is None else found.attrib


def _step(element: Element, name: str) -> tuple[float, str]:
    """Return an axis's step and unit. LIF gives the length between the first and last voxel centres."""
    stated = _dimension(element, name)
    steps = max(1, int(stated.get("NumberOfElements", 1)) - 1)
    return float(stated.get("Length", 0)) / steps, stated.get("Unit", "")


def _wavelengths(element: Element) -> dict[str, AxisContent]:
    found = {}
    for name in ("emission", "excitation"):
        if (stated := _dimension(element, name)).get("Unit") == "m":
            offsets = np.linspace(0, float(stated["Length"]), int(stated["NumberOfElements"]))
            metres = float(stated["Origin"]) + offsets
            found[name] = AxisContent(f"{name} wavelength in nm", tuple(np.round(metres * 1e9, 3).tolist()))
    return found


def _voxels(path: Path, image: Any, layout: dict[str, tuple[int, int]], tile: int, lazy: bool | None) -> Any:
    try:
        block = image.memory_block
    except KeyError:
        raise truncated(path, f"the voxels of {image.path} are missing") from None
    lengths = {name: length for name, (length, _) in layout.items() if name != "m"}
    lacking = sum((length - 1) * stride for length, stride in layout.values()) + image.itemsize - block.size
    if lacking > 0:
        if next(iter(layout)) != "t" or (taken := lengths["t"] + -lacking // layout["t"][1]) < 1:
            raise truncated(path, f"{image.path} has {block.size} bytes, fewer than its header promises")
        warn(f"{image.path} in {path.name} was stopped after {taken} of {lengths['t']} time points")
        lengths["t"] = taken
    offset, strides = block.offset + tile * layout.get("m", (1, 0))[1], [layout[name][1] for name in lengths]
    stored = RawLayout(path, offset, tuple(lengths.values()), image.dtype, strides=tuple(strides))
    return load_array(stored, list(lengths), lazy)


def _stage_position(image: Any, tile: int) -> dict[str, float]:
    tiles = image.xml_element.findall("Data/Image/Attachment[@Name='TileScanInfo']/Tile")
    stated = tiles[tile].attrib if tile < len(tiles) else {}
    return {axis.lower(): float(stated[f"Pos{axis}"]) * 1e6 for axis in "XYZ" if f"Pos{axis}" in stated}


def _channel_settings(element: Element, channels: list[Element]) -> tuple[list[str], tuple[Channel, ...]]:
    """Return the channels' names and display settings, matched by order if their counts agree."""

    def matching(where: str) -> list[dict[str, str]]:
        found = [each.attrib for each in element.iterfind(where)]
        return found if len(found) == len(channels) else [{}] * len(channels)

    names, settings = [], []
    views = matching("Attachment[@Name='ViewerScaling']/ChannelScalingInfo")
    cubes = matching("Attachment/ATLCameraSettingDefinition//WideFieldChannelInfo")
    for channel, view, cube in zip(channels, views, cubes, strict=True):
        dye = channel.findtext("ChannelProperty[Key='DyeName']/Value", "").removeprefix("Leica/")
        names.append(dye or cube.get("UserDefName") or channel.get("LUTName", ""))
        shown = None
        if channel.get("DataType") == "0" and {"BlackValue", "WhiteValue"} <= view.keys():
            top = 2 ** int(channel.attrib["Resolution"]) - 1
            shown = (float(view["BlackValue"]) * top, float(view["WhiteValue"]) * top)
        colour = COLOURS.get(channel.get("LUTName", "").lower())
        excitation = float(cube.get("ExcitationWavelength") or 0) or None
        emission = float(cube.get("EmissionWavelength") or 0) or None
        settings.append(Channel(colour, None, shown, excitation, emission))
    return names if all(names) else [], tuple(settings)


def _warn_of_scaling(path: Path, channels: list[Element]) -> None:
    for each in (channel.attrib for channel in channels):
        low, high, top = float(each["Min"]), float(each["Max"]), 2 ** int(each["Resolution"]) - 1
        if each["DataType"] == "0" and each["Unit"] and not np.allclose((low, high), (0, top), rtol=1e-3):
            warn(
                f"in {path.name}, 0 to {top} stand for {low:g} to {high:g} {each['Unit']}: "
                "taking the numbers as stored"
            )
        if each.get("IsLUTInverted") == "1":
            warn(f"{path.name} has a channel that LAS X shows inverted: taking the numbers as stored")
