"""Parse the voxel size, channels, stage position and times from a CZI's XML."""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_pde.io.calibration import parse_number
from napari_pde.io.details import Channel
from napari_pde.io.display import as_colour
from napari_pde.io.formats.czi import subblocks
from napari_pde.messages import warn

_AXES = "Metadata/Information/Image/Dimensions"
_ACQUISITION_TIME = re.compile(r"<AcquisitionTime>([-\d]+T[\d:.]+)")
_DAYS_SINCE_1900 = (36526, 73050)  # of this century


def _number(element: Element, where: str) -> float | None:
    return parse_number(element.findtext(where))


def sizes(root: Element) -> dict[str, float]:
    """Return the voxel size in µm, by axis name."""
    return {
        name: 1e6 * (_number(root, f"Metadata/Scaling/Items/Distance[@Id='{name.upper()}']/Value") or 0)
        for name in "xyz"
    }


def _scene(root: Element, scene: int) -> Element:
    found = root.find(f"{_AXES}/S/Scenes/Scene[@Index='{scene}']")
    return Element("Scene") if found is None else found


def scene_name(root: Element, scene: int) -> str:
    return _scene(root, scene).get("Name") or f"scene {scene}"


def stage_position(root: Element, scene: int, block_metadata: str) -> dict[str, float]:
    element = _scene(root, scene)
    if (position := element.find("Positions/Position")) is not None:
        stated = {name.lower(): value for name, value in position.items() if name in ("X", "Y", "Z")}
    elif centre := element.findtext("CenterPosition"):
        stated = dict(zip("xy", centre.split(","), strict=False))
    else:
        tags = {"x": "StageXPosition", "y": "StageYPosition", "z": "FocusPosition"}
        matches = {name: re.search(f"<{tag}>([^<]+)", block_metadata) for name, tag in tags.items()}
        stated = {name: match[1] for name, match in matches.items() if match}
    return {name: float(value) for name, value in stated.items()}


def channels(root: Element, numbers: range, dtype: np.dtype) -> tuple[list[str], tuple[Channel, ...]]:
    described = root.findall(f"{_AXES}/Channels/Channel")
    shown = root.findall("Metadata/DisplaySetting/Channels/Channel")
    if numbers.start < 0 or numbers.stop > len(described):
        return [], ()
    names, settings = [], []
    for channel in described[numbers.start : numbers.stop]:
        view = next((each for each in shown if each.get("Id") == channel.get("Id")), channel)
        colour = re.search("[0-9a-fA-F]{6}$", view.findtext("Color") or channel.findtext("Color", ""))
        low, high = _number(view, "Low") or 0, _number(view, "High")  # as fractions of the type's range
        top = np.iinfo(dtype).max if dtype.kind == "u" else None
        names.append(channel.get("Name", ""))
        settings.append(
            Channel(
                colour=as_colour(bytes.fromhex(colour[0])) if colour else None,
                display_range=(round(low * top, 3), round(high * top, 3)) if top and high else None,
                excitation_nm=_number(channel, "ExcitationWavelength") or None,
                emission_nm=_number(channel, "EmissionWavelength") or None,
            )
        )
    return names if all(names) else [], tuple(settings)


def seconds(root: Element, file: Any, firsts: list[subblocks.Subblock], count: int) -> np.ndarray:
    """Return the recorded times, or else the planned ones. `firsts` has a subblock per time point."""
    if count < 2:
        return np.zeros(count)
    clock = [_ACQUISITION_TIME.search(subblocks.metadata(file, each)) for each in firsts]
    if len(clock) == count and all(clock):
        times = np.array([each[1] for each in clock if each], "datetime64[ns]")
        if (np.diff(times) > np.timedelta64(0, "ns")).all():
            return (times - times[0]) / np.timedelta64(1, "s")
    for attachment in file.attachments() if file.header.attachment_directory_position else ():
        stamps = np.array(attachment.data() if attachment.attachment_entry.name == "TimeStamps" else ())
        if len(stamps) == count:
            may_be_days = _DAYS_SINCE_1900[0] < stamps[0] < _DAYS_SINCE_1900[1] and np.ptp(stamps) < 10
            if not may_be_days:
                return stamps
    return np.arange(count) * (_number(root, f"{_AXES}/T/Positions/Interval/Increment") or 0)


def warn_of_unapplied(path: Path, root: Element) -> None:
    if (shear := root.findtext(f"{_AXES}/Z/ZAxisShear", "None")) != "None":
        warn(
            f"the planes of {path.name} are skewed ({shear}), and are taken as if they were not; "
            "deskew it first"
        )
    for unit in root.iterfind("Metadata/DisplaySetting/Channels/Channel/ChannelUnit"):
        if (_number(unit, "FactorI") or 1, _number(unit, "OffsetI") or 0) != (1, 0):
            warn(
                f"{path.name} has a factor or an offset for a channel's values: taking the numbers as stored"
            )
