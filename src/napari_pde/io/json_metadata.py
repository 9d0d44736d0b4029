"""The versioned JSON that we embed in a file: the filters applied, and what the format cannot store."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from napari_pde.io.conversion import affine_of
from napari_pde.io.details import Details
from napari_pde.io.volume import Volume, with_details
from napari_pde.messages import warn

KEY = "napari_pde"
FORMAT_VERSION = 1
# The metadata of a store that is still being written, whose missing chunks would read as zeros.
UNFINISHED = {"format_version": FORMAT_VERSION, "unfinished": True}


def metadata_of(volume: Volume) -> dict[str, Any]:
    """Build the metadata for `volume`, whose axes must already be in the file's order."""
    embedded = {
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
        "details": volume.details.as_dict,
    }
    # Strict JSON has no NaN or infinity, so they are kept as text.
    return dict(json.loads(json.dumps(embedded, default=_to_json), parse_constant=str))


def metadata_text(volume: Volume) -> str:
    """Serialise the metadata as one line of ASCII, with XML's special characters escaped."""
    text = json.dumps({KEY: metadata_of(volume)})
    return text.translate({ord(character): f"\\u{ord(character):04x}" for character in "<>&"})


def is_metadata(text: object) -> bool:
    return isinstance(text, str) and text.startswith(f'{{"{KEY}"')


def parse_text(text: object) -> dict[str, Any]:
    """Find and parse our metadata among the lines of `text`. The result is empty if there is none."""
    for line in filter(is_metadata, map(str.strip, str(text).splitlines())):
        try:
            return validated(json.loads(line)[KEY])
        except json.JSONDecodeError:
            warn("the file's record of filters is damaged and was ignored")
    return {}


def validated(embedded: object) -> dict[str, Any]:
    if embedded is None:
        return {}
    if not isinstance(embedded, dict) or embedded.get("format_version") != FORMAT_VERSION:
        warn("the file's record of filters is of an unknown version and was ignored; upgrade napari-pde")
        return {}
    return embedded


def apply_metadata(volume: Volume, embedded: dict[str, Any]) -> Volume:
    """Fill in from our metadata what the file's own fields did not give.

    Another program may have cropped or recalibrated the image and kept our metadata, so the file's fields
    win.
    """
    details = volume.details.with_defaults(Details.from_dict(embedded.get("details", {})))
    volume = replace(volume, filters=embedded.get("filters", ()), details=details)
    channels = volume.lengths.get("c", 1)
    if embedded.get("rgb") and channels in (3, 4):
        volume = replace(volume, rgb=True)
    if not volume.channel_names and len(embedded.get("channel_names", ())) == channels:
        volume = replace(volume, channel_names=embedded["channel_names"])
    if volume.affine is not None or embedded.get("spatial_shape") != list(volume.spatial_shape):
        return volume
    if embedded.get("affine") is not None:
        return replace(volume, affine=embedded["affine"], spacing=()).with_spacing(volume.spacing)
    return volume if any(volume.origin) else replace(volume, origin=embedded.get("origin", ()))


def _to_json(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise ValueError(f"a filter's record must be JSON-able, and a {type(value).__name__} is not")


def restore_scan(volume: Volume, embedded: dict[str, Any]) -> Volume:
    """Apply our metadata to a scan, and remove the axes and affine that were added only to write it."""
    volume = apply_metadata(_without_placeholders(volume, embedded) if embedded else volume, embedded)
    if volume.details.labels and not _is_integer_valued(volume.data):
        return with_details(volume, labels=False)
    return volume


def _without_placeholders(volume: Volume, embedded: dict[str, Any]) -> Volume:
    if embedded.get("affine") is None and volume.affine is not None:
        plain = replace(volume, affine=None, origin=(*embedded["origin"], 0)[: len(volume.spacing)])
        rounding = 1e-6 * max(volume.spacing) * max(volume.data.shape)  # MGH stores the centre, in float32.
        if np.allclose(volume.affine, affine_of(plain), atol=rounding):
            volume = replace(volume, affine=None)
    kept = [name for name, length in volume.lengths.items() if name in embedded["axes"] or length > 1]
    if len(kept) == len(volume.axes):
        return volume
    data = volume.data[tuple(slice(None) if name in kept else 0 for name in volume.axes)]
    return replace(volume, data=data, axes=kept, spacing=volume.spacing[: 2 + ("z" in kept)], origin=())


def _is_integer_valued(data: Any) -> bool:
    """Return whether all values are integers. Lazy floats are assumed not to be."""
    if data.dtype.kind != "f":
        return data.dtype.kind in "iu"
    return isinstance(data, np.ndarray) and bool(np.isfinite(data).all() and (np.rint(data) == data).all())
