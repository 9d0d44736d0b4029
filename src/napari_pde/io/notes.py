"""The versioned JSON that we embed in a file: the filters applied, and what the format cannot store."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from napari_pde.io.details import Details
from napari_pde.io.volume import Volume
from napari_pde.notices import warn

KEY = "napari_pde"
FORMAT_VERSION = 1
# The note of a store still being filled, whose missing chunks would read as zeros.
UNFINISHED = {"format_version": FORMAT_VERSION, "unfinished": True}


def note_of(volume: Volume) -> dict[str, Any]:
    """Build the metadata for `volume`, whose axes must already be in the file's order."""
    note = {
        "format_version": FORMAT_VERSION,
        "filters": volume.filters,
        "axes": volume.axes,
        "spatial_shape": volume.spatial_shape,
        "spacing": volume.spacing,
        "unit": volume.unit,
        "affine": volume.affine,
        "origin": volume.origin,
        "rgb": volume.rgb,
        "channel_names": volume.channel_names,
        "details": volume.details.plain,
    }
    # Strict JSON has no NaN or infinity, so they are kept as text.
    return dict(json.loads(json.dumps(note, default=_plain), parse_constant=str))


def note_text(volume: Volume) -> str:
    """Serialise the metadata as one line of ASCII, with XML's special characters escaped."""
    text = json.dumps({KEY: note_of(volume)})
    return text.translate({ord(character): f"\\u{ord(character):04x}" for character in "<>&"})


def is_note(text: object) -> bool:
    return isinstance(text, str) and text.startswith(f'{{"{KEY}"')


def note_in_text(text: object) -> dict[str, Any]:
    """Find and parse our metadata among the lines of `text`. The result is empty if there is none."""
    for line in filter(is_note, map(str.strip, str(text).splitlines())):
        try:
            return readable(json.loads(line)[KEY])
        except json.JSONDecodeError:
            warn("the file's record of filters is damaged and was ignored")
    return {}


def readable(note: object) -> dict[str, Any]:
    if note is None:
        return {}
    if not isinstance(note, dict) or note.get("format_version") != FORMAT_VERSION:
        warn("the file's record of filters is of an unknown version and was ignored; upgrade napari-pde")
        return {}
    return note


def with_note(volume: Volume, note: dict[str, Any]) -> Volume:
    """Fill in from our metadata what the file's own fields did not give.

    Another program may have cropped or recalibrated the image and kept our metadata, so the file's fields
    win.
    """
    details = volume.details.over(Details.from_plain(note.get("details", {})))
    volume = replace(volume, filters=note.get("filters", ()), details=details)
    channels = volume.lengths.get("c", 1)
    if note.get("rgb") and channels in (3, 4):
        volume = replace(volume, rgb=True)
    if not volume.channel_names and len(note.get("channel_names", ())) == channels:
        volume = replace(volume, channel_names=note["channel_names"])
    if volume.affine is not None or note.get("spatial_shape") != list(volume.spatial_shape):
        return volume
    if note.get("affine") is not None:
        return replace(volume, affine=note["affine"], spacing=()).with_spacing(volume.spacing)
    return volume if any(volume.origin) else replace(volume, origin=note.get("origin", ()))


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise ValueError(f"a filter's record must be JSON-able, and a {type(value).__name__} is not")
