"""Convert a channel's display settings between one colour and a lookup table of 256 colours."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_pde.io import json_metadata
from napari_pde.io.details import Channel, Details
from napari_pde.io.volume import Volume, with_details

Colour = tuple[int, int, int]
WHITE = (255, 255, 255)
COLOURS = {
    "red": (255, 0, 0),
    "green": (0, 255, 0),
    "blue": (0, 0, 255),
    "gray": WHITE,
    "magenta": (255, 0, 255),
    "cyan": (0, 255, 255),
    "yellow": (255, 255, 0),
}


def as_colour(values: Iterable[int]) -> Colour:
    red, green, blue = values
    return red, green, blue


def ramp(colour: Colour) -> np.ndarray:
    """Return the 3 × 256 lookup table from black to `colour`."""
    return (np.outer(colour, np.arange(256)) // 255).astype(np.uint8)


def table_of(channel: Channel) -> np.ndarray:
    return np.array(channel.lut, np.uint8) if channel.lut else ramp(channel.colour or WHITE)


def with_table(channel: Channel, table: np.ndarray) -> Channel:
    """Return `channel` shown by `table`, which is kept only if it is no plain ramp to its last colour."""
    colour = as_colour(table[:, -1].tolist())
    is_ramp = np.abs(table.astype(int) - ramp(colour)).max() <= 1
    return replace(channel, colour=colour, lut=None if is_ramp else tuple(map(tuple, table.tolist())))


def single_colour(channel: Channel) -> Colour | None:
    """Reduce a channel's lookup table to its brightest entry, as the last may be black."""
    return as_colour(max(zip(*channel.lut, strict=True), key=sum)) if channel.lut else channel.colour


def apply_with_channels(volume: Volume, embedded: dict[str, Any]) -> Volume:
    """Apply our JSON metadata to a volume, also filling each channel's unset display settings."""
    own, saved = volume.details.channels, Details.from_dict(embedded.get("details", {})).channels
    names, embedded_names = list(volume.channel_names), list(embedded.get("channel_names", ()))
    if len(saved) == len(set(names)) and sorted(names) == sorted(embedded_names):
        saved = tuple(saved[embedded_names.index(name)] for name in names)  # They may have been reordered.
    if len(own) == len(saved):
        volume = with_details(volume, channels=tuple(map(_fill_channel, own, saved)))
    return json_metadata.apply_metadata(volume, embedded)


def _fill_channel(own: Channel, saved: Channel) -> Channel:
    is_recoloured = own.lut or own.colour not in (None, single_colour(saved) or WHITE)
    colours = own if is_recoloured else saved
    filled = {name: value or getattr(saved, name) for name, value in vars(own).items()}
    return replace(Channel(**filled), colour=colours.colour, lut=colours.lut)


def with_display_of(channel: Channel, shown: Channel) -> Channel:
    """Return `channel` with the colours and the display range that a viewer saved in `shown`."""
    colours = shown if shown.colour else channel
    return replace(channel, colour=colours.colour, lut=colours.lut, display_range=shown.display_range)


def display_range(low: Any, high: Any) -> tuple[float, float] | None:
    """Return the two values in order, or None unless they are finite and differ."""
    try:
        ends = sorted((float(low), float(high)))
    except (TypeError, ValueError):
        return None
    return (ends[0], ends[1]) if np.isfinite(ends).all() and ends[0] < ends[1] else None
