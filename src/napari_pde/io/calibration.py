"""Collect a microscope file's voxel size, times and channels, and build a `Volume` from them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_pde.io import display, json_metadata
from napari_pde.io.details import AxisContent, Details
from napari_pde.io.errors import FileError, warn_of_absurd_voxel_size, warn_of_missing_voxel_size
from napari_pde.io.units import LENGTHS, length_ratio, unit_symbol
from napari_pde.io.volume import SPATIAL_NAMES, Volume, with_details
from napari_pde.messages import warn

TIMES = "time in s"
_CLOCK_TOLERANCE = 0.05
_JITTER = 0.3  # of a step: how far a time or a height may be from an even grid
_COARSEST_MICROSCOPE_PIXEL_UM = 42.0  # 600 dots an inch


@dataclass
class Calibration:
    """What a file says about its image, filled in as it is parsed and then made into a `Volume`."""

    header: Any = None
    sizes: dict[str, float] = field(default_factory=dict)  # by axis name, for those that the file gives
    origin: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    time_step: float | None = None
    channel_names: Sequence[str] = ()
    details: Details = field(default_factory=Details)
    embedded: dict[str, Any] = field(default_factory=dict)

    def set_details(self, **details: Any) -> None:
        self.details = replace(self.details, **details)

    def set_sizes(self, sizes: Mapping[str, float], units: Mapping[str, Any], path: Path) -> None:
        """Set the voxel sizes, converting them all to the unit of the first."""
        symbols = {name: unit_symbol(units[name]) for name in sizes}
        self.unit = next(iter(symbols.values()), None)
        self.sizes = {name: size * length_ratio(symbols[name], self.unit) for name, size in sizes.items()}
        if len(set(symbols.values())) > 1 and not set(symbols.values()) <= set(LENGTHS):
            listed = ", ".join(f"{name} in {symbol or 'no unit'}" for name, symbol in symbols.items())
            warn(f"{path.name} has {listed}: taking all to be in one unit; give the spacing if that is wrong")

    def set_resolution(self, pixel: Mapping[str, float | None], unit: str | None) -> None:
        """Set the pixel size from a resolution, unless it is coarse enough for a screen or a printer."""
        sizes = {name: size * length_ratio(unit, "µm") for name, size in pixel.items() if size}
        if unit and sizes and max(sizes.values()) < _COARSEST_MICROSCOPE_PIXEL_UM:
            self.sizes, self.unit = sizes, "µm"

    def set_comment(self, text: str) -> None:
        """Split a free-text comment into our JSON metadata and the remaining text."""
        others = [line for line in text.split("\n") if not json_metadata.is_metadata(line.strip())]
        self.embedded = json_metadata.parse_text(text)
        self.set_details(info="\n".join(others))

    def set_times(self, times: Sequence[float], path: Path) -> None:
        """Set the time step from timestamps in seconds, which override the nominal interval."""
        if not _are_rising(times):
            return
        step, asked = even_step(times), self.time_step
        if step is None:
            self.time_step, self.details = None, _with_times(self.details, times)
            if asked:
                warn(f"the time points of {path.name} are unevenly spaced, so it has no one time step")
        elif not asked or abs(step - asked) > asked * max(_CLOCK_TOLERANCE, _JITTER / (len(times) - 1)):
            self.time_step = step
            if asked:
                warn(
                    f"{path.name} has a time step of {asked:.4g} s, but by its clock {step:.4g}: taking that"
                )

    def volume(self, path: Path, data: Any, axes: Sequence[str], *, rgb: bool = False) -> Volume:
        spatial = [name for name in axes if name in SPATIAL_NAMES]
        if len(spatial) < 2:
            raise FileError(
                f"{path.name} has the axes {', '.join(axes)}: it is a line scan or a curve, not an image"
            )
        # A file that we wrote got these warnings when its source was read.
        if len(self.embedded.get("spacing", ())) != len(spatial):
            if missing := [name for name in spatial if name not in self.sizes]:
                warn_of_missing_voxel_size(path, "".join(missing))
            given = {name: self.sizes[name] for name in spatial if name in self.sizes}
            warn_of_absurd_voxel_size(path, given, self.unit)
        channels = data.shape[list(axes).index("c")] if "c" in axes else 1
        volume = Volume(
            data,
            axes,
            [self.sizes.get(name, 1.0) for name in spatial],
            self.unit or self.embedded.get("unit"),
            header=self.header,
            origin=[self.origin.get(name, 0.0) for name in spatial],
            rgb=rgb and channels in (3, 4),
            channel_names=self.channel_names if len(self.channel_names) == channels else (),
            time_step=self.time_step if "t" in axes else None,
            details=self.details,
        )
        volume = display.apply_with_channels(volume, self.embedded)
        # Another program may have blurred our labels, and kept our metadata.
        return with_details(volume, labels=volume.details.labels and data.dtype.kind in "biu")


class ImageParts(NamedTuple):
    """One file's image before any warning of missing metadata, as it may be one slice of a stack."""

    data: Any
    axes: list[str]
    calibration: Calibration
    rgb: bool


def build_volume(
    path: Path,
    data: Any,
    axes: Sequence[str],
    sizes: Mapping[str, float],
    unit: str | None = "µm",
    *,
    rgb: bool = False,
    **fields: Any,
) -> Volume:
    """Build a `Volume` from the fields of a `Calibration`. A size that is absent or 0 is unknown."""
    spatial = [name for name in axes if name in SPATIAL_NAMES]
    known = {name: found for name in spatial if (found := parse_size(float(sizes.get(name, 0))))}
    return Calibration(sizes=known, unit=unit if known else None, **fields).volume(path, data, axes, rgb=rgb)


def with_times(volume: Volume, seconds: Sequence[float] | np.ndarray) -> Volume:
    """Return the volume with a time step if the times are even, or else with the times themselves."""
    if len(seconds) != volume.lengths.get("t") or not _are_rising(seconds):
        return volume
    since = np.round(np.subtract(seconds, seconds[0]), 6).tolist()
    if step := even_step(since):
        return replace(volume, time_step=step)
    return replace(volume, details=_with_times(volume.details, since))


def _are_rising(times: Sequence[float] | np.ndarray) -> bool:
    return len(times) > 1 and bool((np.diff(times) > 0).all())


def _with_times(details: Details, times: Sequence[float]) -> Details:
    return replace(details, contents={**details.contents, "t": AxisContent(TIMES, tuple(times))})


def even_step(values: Sequence[float]) -> float | None:
    """Return the mean step, or None if the values are more uneven than jitter would explain."""
    step = (values[-1] - values[0]) / (len(values) - 1)
    stray = np.abs(np.linspace(values[0], values[-1], len(values)) - values).max()
    return step if stray < _JITTER * abs(step) else None


def stored_time_step(volume: Volume) -> float | None:
    """Return the time step to write, or None if the t axis holds something else, such as echoes."""
    is_time = "t" in volume.axes and "t" not in volume.details.contents
    return volume.time_step if is_time else None


def parse_size(value: object) -> float | None:
    """Parse a voxel size, ignoring its sign: a stack taken from the top down has a negative step."""
    return abs(parse_number(value) or 0) or None


def parse_number(value: object) -> float | None:
    try:
        found = float(str(value))
    except ValueError:
        return None
    return found if math.isfinite(found) else None
