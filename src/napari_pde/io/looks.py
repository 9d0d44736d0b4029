"""A channel's colour as the formats spell it: one colour, or a table of 256."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_pde.io import notes
from napari_pde.io.details import Channel, Details
from napari_pde.io.volume import Volume

Colour = tuple[int, int, int]
WHITE = (255, 255, 255)


def ramp(colour: Colour) -> np.ndarray:
    """The 3 × 256 table from black to `colour`."""
    return (np.outer(colour, np.arange(256)) // 255).astype(np.uint8)


def table_of(channel: Channel) -> np.ndarray:
    return np.array(channel.lut, np.uint8) if channel.lut else ramp(channel.colour or WHITE)


def with_table(channel: Channel, table: np.ndarray) -> Channel:
    red, green, blue = table[:, -1].tolist()
    is_ramp = np.abs(table.astype(int) - ramp((red, green, blue))).max() <= 1
    return replace(
        channel, colour=(red, green, blue), lut=None if is_ramp else tuple(map(tuple, table.tolist()))
    )


def one_colour(channel: Channel) -> Colour | None:
    """For a format that holds no table: its brightest entry, as its last may be black."""
    if not channel.lut:
        return channel.colour
    red, green, blue = max(zip(*channel.lut, strict=True), key=sum)
    return red, green, blue


def with_note(volume: Volume, note: dict[str, Any]) -> Volume:
    """`notes.with_note`, with each channel too filled in where the file's own fields left it open."""
    own, noted = volume.details.channels, Details.from_plain(note.get("details", {})).channels
    names, noted_names = list(volume.channel_names), list(note.get("channel_names", ()))
    if len(noted) == len(set(names)) and sorted(names) == sorted(noted_names):
        noted = tuple(noted[noted_names.index(name)] for name in names)  # Another program may reorder them.
    if len(own) == len(noted):
        volume = replace(volume, details=replace(volume.details, channels=tuple(map(_filled, own, noted))))
    return notes.with_note(volume, note)


def _filled(own: Channel, noted: Channel) -> Channel:
    is_recoloured = own.lut or own.colour not in (None, one_colour(noted) or WHITE)
    colours = own if is_recoloured else noted
    filled = {name: value or getattr(noted, name) for name, value in vars(own).items()}
    return replace(Channel(**filled), colour=colours.colour, lut=colours.lut)


def shown_as(channel: Channel, shown: Channel) -> Channel:
    """What was acquired, with the colours and the display range that a viewer saved."""
    colours = shown if shown.colour else channel
    return replace(channel, colour=colours.colour, lut=colours.lut, display_range=shown.display_range)


def display_range(low: Any, high: Any) -> tuple[float, float] | None:
    """None unless the two are numbers that span something."""
    try:
        ends = sorted((float(low), float(high)))
    except (TypeError, ValueError):
        return None
    return (ends[0], ends[1]) if np.isfinite(ends).all() and ends[0] < ends[1] else None
