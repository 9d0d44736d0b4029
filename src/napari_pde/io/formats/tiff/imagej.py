"""Parse ImageJ's description: spatial calibration, value calibration and display settings."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_pde.io import display
from napari_pde.io.calibration import Calibration, parse_number, parse_size
from napari_pde.io.details import Channel
from napari_pde.io.units import in_seconds, unit_symbol
from napari_pde.messages import warn


def _polynomial(x: np.ndarray, *coefficients: float) -> np.ndarray:
    return np.polynomial.polynomial.polyval(x, coefficients)


# By ImageJ's number for it: how many coefficients a function takes, and its formula.
_FUNCTIONS: dict[int, tuple[int, Callable[..., np.ndarray]]] = {
    **{degree - 1: (degree + 1, _polynomial) for degree in (1, 2, 3, 4)},
    4: (2, lambda x, a, b: a * np.exp(b * x)),
    5: (2, lambda x, a, b: a * x**b),
    6: (2, lambda x, a, b: a * np.where(x == 0, -1000, np.log(b * x))),
    7: (4, lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b)),
    8: (4, lambda x, a, b, c, d: np.where(x > a, b * (x - a) ** c * np.exp((a - x) / d), 0)),
    9: (3, lambda x, a, b, c: np.where(x > c, a + b * np.log(x - c), np.nan)),
    10: (4, lambda x, a, b, c, d: np.where((a <= x) & (x < d), c * ((x - a) / (d - x)) ** (1 / b), 0)),
    11: (3, lambda x, a, b, c: a * np.exp(-b * x) + c),
    12: (4, lambda x, a, b, c, d: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d * d))),
    13: (3, lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c),
}
# A composite's, which ImageJ does not save until they are changed.
_OWN_COLOURS = ("red", "green", "blue", "gray", "cyan", "magenta", "yellow")
_NO_FUNCTION, _OPTICAL_DENSITY = 20, 21


def calibration_of(description: dict[str, Any], pixel: dict[str, float | None], path: Path) -> Calibration:
    """Parse ImageJ's calibration. `pixel` is from the resolution tags, in the description's unit."""
    unit = description.get("unit")
    stated = pixel | {"z": parse_size(description.get("spacing"))}
    units = {name: description.get(f"{name}unit") or unit for name in stated}
    sizes = {name: each for name, each in stated.items() if each and (unit_symbol(units[name]) or each != 1)}
    time_step = in_seconds(parse_size(description.get("finterval")), description.get("tunit", "s"))
    calibration = Calibration(description, time_step=time_step, channel_names=_channel_names(description))
    calibration.set_sizes(sizes, units, path)
    calibration.unit = calibration.unit or unit_symbol(unit)
    calibration.origin = {
        name: 0.0 - (parse_number(description.get(f"{name}origin")) or 0) * calibration.sizes.get(name, 1)
        for name in "xyz"
    }
    calibration.set_comment(str(description.get("Info", "")))
    calibration.set_details(channels=_channels(description))
    if description.get("inverty") is True:
        warn(
            f"{path.name} counts y upwards in ImageJ: we count it downwards, with the rows as they are stored"
        )
    return calibration


def _channels(description: dict[str, Any]) -> tuple[Channel, ...]:
    count = description.get("channels", 1)
    ranges = description.get("Ranges") or (description.get("min"), description.get("max"))
    tables = description.get("LUTs", [])
    tables = tables if isinstance(tables, list) else [tables]
    if not tables and description.get("mode") in ("composite", "color") and 1 < count <= len(_OWN_COLOURS):
        tables = [display.ramp(display.COLOURS[name]) for name in _OWN_COLOURS[:count]]
    if count not in (len(tables), len(ranges) / 2):
        return ()
    channels = [Channel()] * count
    if len(ranges) == 2 * count:
        pairs = zip(ranges[::2], ranges[1::2], strict=True)
        channels = [Channel(display_range=display.display_range(*each)) for each in pairs]
    if len(tables) == count and all(np.shape(table) == (3, 256) for table in tables):
        channels = [display.with_table(*each) for each in zip(channels, map(np.asarray, tables), strict=True)]
    return tuple(channels) if set(channels) != {Channel()} else ()


def _channel_names(description: dict[str, Any]) -> list[str]:
    """Return the plane labels as channel names, if they vary by channel only."""
    labels, count = description.get("Labels"), description.get("channels", 1)
    if count == 1 or not isinstance(labels, list) or description.get("order", "czt") != "czt":
        return []
    names = labels[:count]
    is_by_channel = len(set(names)) == count and labels == names * (len(labels) // count)
    # Bio-Formats labels a plane by its indices.
    return names if is_by_channel and all(re.match(r"(?!c:\d+/\d+).+$", name) for name in names) else []


def value_table(description: dict[str, Any], dtype: np.dtype, is_inverted: bool, path: Path) -> Any:
    """Return the calibrated value of each stored value, in ascending order, or None if uncalibrated."""
    code = description.get("cf", _NO_FUNCTION)
    if code == _NO_FUNCTION or dtype.kind not in "iu" or dtype.itemsize > 2:
        return None
    stored = np.arange(256**dtype.itemsize, dtype=float)
    if code == _OPTICAL_DENSITY and dtype.itemsize == 1:
        return np.log10(255 / np.maximum(255 - stored if is_inverted else stored, 0.5)).astype(np.float32)
    count, formula = _FUNCTIONS.get(code, (0, _polynomial))
    coefficients = [parse_number(description.get(f"c{index}")) for index in range(count)]
    if not count or None in coefficients:
        warn(f"{path.name} has an unknown ImageJ calibration function ({code}): values are as stored")
        return None
    with np.errstate(all="ignore"):
        table = formula(stored, *coefficients).astype(np.float32)
    if description.get("zeroclip") is True:
        table[table < 0] = 0
    # This is how ImageJ holds signed integers.
    return table.astype(np.int16) if (code, coefficients) == (0, [-32768, 1]) else table


def with_calibrated_range(channel: Channel, table: np.ndarray) -> Channel:
    """Convert a display range from stored values, as ImageJ gives it, to calibrated ones."""
    if channel.display_range is None:
        return channel
    ends = np.interp(channel.display_range, np.arange(len(table)), table)
    return replace(channel, display_range=display.display_range(*ends))
