"""Read Imaris .ims, an HDF5 file with a padded dataset for each resolution, time point and channel."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_pde.io.calibration import build_volume, parse_number, with_times
from napari_pde.io.details import Channel, Details
from napari_pde.io.display import as_colour, display_range
from napari_pde.io.errors import FileError, truncated
from napari_pde.io.formats.hdf5 import DatasetReader, attribute_text
from napari_pde.io.series import Series, select_series
from napari_pde.io.volume import Volume
from napari_pde.messages import warn


def series(path: Path) -> list[Series]:
    with _opened(path) as file:
        return [Series(name, "") for name in _numbered(file, "DataSet")]


def read(path: Path, lazy: bool | None, number: int | None = None) -> Volume:
    with _opened(path) as file:
        name, info = _selected(path, file, number)
        reader, axes = _level(path, file, f"{name}/ResolutionLevel 0", info)
    image, lengths = info.get("Image", {}), dict(zip(axes, reader.shape, strict=True))
    sizes, origin = {}, {}
    for at, axis in enumerate("xyz"):  # The extents are the outer faces of the first and last voxels.
        if len(ends := _numbers(image, f"ExtMin{at}") + _numbers(image, f"ExtMax{at}")) == 2:
            sizes[axis] = (ends[1] - ends[0]) / lengths.get(axis, 1)
            origin[axis] = min(ends) + abs(sizes[axis]) / 2
    channels = [info.get(f"Channel {at}", {}) for at in range(lengths.get("c", 1))]
    names = [each.get("Name", "").removeprefix("(name not specified)") for each in channels]
    volume = build_volume(
        path,
        reader.load(axes, lazy),
        axes,
        sizes,
        image.get("Unit") or "µm",
        header=info,
        origin=origin,
        channel_names=names if all(names) else (),
        details=Details(channels=tuple(map(_channel, channels)), files=reader.files),
    )
    with suppress(KeyError, ValueError):
        stamps = [info["TimeInfo"][f"TimePoint{at + 1}"] for at in range(lengths["t"])]
        times = list(map(datetime.fromisoformat, stamps))
        return with_times(volume, [(each - times[0]).total_seconds() for each in times])
    return volume


def coarser_levels(path: Path, number: int | None = None) -> list[Any]:
    with _opened(path) as file:
        name, info = _selected(path, file, number)
        groups = [f"{name}/{each}" for each in _numbered(file[name], "ResolutionLevel ")]
        (finest, axes), levels = _level(path, file, groups[0], info), []
        with suppress(FileError, KeyError):  # An image needs no pyramid.
            for group in groups[1:]:
                reader, own = _level(path, file, group, {})
                if own == axes and reader.names.shape == finest.names.shape:
                    levels.append(reader.load(axes, lazy=True))
    return levels


def _opened(path: Path) -> h5py.File:
    if not h5py.is_hdf5(path):
        raise truncated(path, "it is not HDF5, and so may be older than Imaris 5.5")
    return h5py.File(path)


def _numbered(group: h5py.Group, prefix: str) -> list[str]:
    names = [name for name in group if re.fullmatch(rf"{prefix}[0-9]*", name)]
    return sorted(names, key=lambda name: (len(name), name))


def _selected(path: Path, file: h5py.File, number: int | None) -> tuple[str, dict[str, dict[str, str]]]:
    """Return the name of an image's group, and its metadata by section."""
    found = [Series(each, "") for each in _numbered(file, "DataSet")]
    name = found[select_series(path, found, number)].name
    sections = file.get(name.replace("DataSet", "DataSetInfo"), {})
    return name, {title: _attributes(each) for title, each in sections.items()}


def _attributes(group: h5py.Group) -> dict[str, str]:
    return {key: attribute_text(group, key) for key in group.attrs}


def _level(path: Path, file: h5py.File, level: str, info: dict[str, Any]) -> tuple[DatasetReader, list[str]]:
    """Return a reader of one resolution without its padding, and its axes. None has the length 1."""
    channels = _numbered(file[f"{level}/TimePoint 0"], "Channel ")
    planned = _numbered(file[level], "TimePoint ")
    names = [
        [f"{level}/TimePoint {time}/Channel {at}/Data" for at in range(len(channels))]
        for time in range(len(planned))
    ]
    while len(names) > 1 and not all(name in file for name in names[-1]):
        names.pop()
    if absent := [name for row in names for name in row if name not in file]:
        raise truncated(path, f"{absent[0]} is missing")
    if len(names) < len(planned):
        warn(f"{path.name} holds only {len(names)} whole time points of its {len(planned)}: reading those")
    stated = _attributes(file[f"{level}/TimePoint 0/Channel 0"])
    shape = [int(stated.get(f"ImageSize{axis}") or info["Image"][axis]) for axis in "ZYX"]
    lengths = dict(zip("tczyx", (len(names), len(channels), *shape), strict=True))
    axes = [name for name, length in lengths.items() if length > 1 or name in "yx"]
    outer = [lengths[name] for name in axes if name in "tc"]
    return DatasetReader(path, file, np.reshape(names, outer), shape["z" not in axes :]), axes


def _numbers(section: dict[str, str], key: str) -> list[float]:
    found = map(parse_number, section.get(key, "").replace(",", ".").split())
    return [each for each in found if each is not None]


def _channel(section: dict[str, str]) -> Channel:
    colour = [round(255 * each) for each in _numbers(section, "Color")]
    shown = _numbers(section, "ColorRange")
    return Channel(
        colour=as_colour(colour) if len(colour) == 3 and 0 <= min(colour) <= max(colour) < 256 else None,
        display_range=display_range(*shown) if len(shown) == 2 else None,
        excitation_nm=next(filter(None, _numbers(section, "LSMExcitationWavelength")), None),
        emission_nm=next(filter(None, _numbers(section, "LSMEmissionWavelength")), None),
    )
