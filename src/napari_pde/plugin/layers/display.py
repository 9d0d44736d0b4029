"""Choose the contrast limits and the colormap that a new layer starts with."""

from copy import copy
from typing import Any

import numpy as np
from napari.utils.colormaps import Colormap, CyclicLabelColormap, DirectLabelColormap, ensure_colormap

from napari_pde.engine.image import Array
from napari_pde.io import Volume
from napari_pde.io.details import Channel
from napari_pde.io.display import with_table

_SAMPLE_VOXELS = 2**20
_SAMPLE_WIDTH = 1024
_MOSTLY_POSITIVE = 0.5  # the mean divided by the mean magnitude, which is near 0 for noise
_RAMP = np.linspace(0, 1, 256)
_COLORMAP_NAMES = {
    (255, 255, 255): "gray",
    (255, 0, 0): "red",
    (0, 255, 0): "green",
    (0, 0, 255): "blue",
    (0, 255, 255): "cyan",
    (255, 0, 255): "magenta",
    (255, 255, 0): "yellow",
}
_DEFAULT_COLORMAPS = ("green", "magenta", "cyan", "yellow", "red", "blue")


def contrast_limits(volume: Volume) -> tuple[float, float]:
    """Return the minimum and the 99.9th percentile, so that a few hot voxels do not darken the rest."""
    if volume.rgb and volume.data.dtype == np.uint8:
        return 0.0, 255.0
    sample = sample_voxels(volume).astype(np.float64)
    values = sample[np.isfinite(sample)]
    if volume.details.padding:
        values = values[(values < volume.details.padding[0]) | (values > volume.details.padding[1])]
    if not values.size:
        return 0.0, 1.0
    low, high, highest = np.percentile(values, [0, 99.9, 100]).tolist()
    if volume.rgb:  # The full range of the likely bit depth keeps the colours as they were.
        return 0.0, next((top for top in (1.0, 255.0) if highest <= 1.1 * top), highest)
    return low, next(top for top in (high, highest, low + max(1.0, abs(low))) if top > low)


def sample_voxels(volume: Volume) -> np.ndarray:
    """Sample voxels from all over an image in memory, or from the middle plane of a lazy one."""
    if isinstance(volume.data, np.ndarray):
        stride = volume.data.size // _SAMPLE_VOXELS | 1  # Odd, or it would visit the same few columns.
        return volume.data.flat[::stride]
    plane = list(volume.sizes)[-2:]
    widths = dict.fromkeys(plane, _SAMPLE_WIDTH) | {"c": 4}
    region = []
    for name, length in volume.lengths.items():
        start = max(0, (length - widths.get(name, 1)) // 2)
        region.append(slice(start, start + widths.get(name, 1)))
    return np.asarray(volume.data[tuple(region)])


def difference_settings(sample: np.ndarray, among_channels: bool) -> dict[str, Any]:
    """Choose display settings for the difference between an image and its filtered version.

    Noise is shown in grey about zero. A mostly positive difference, such as a top-hat, keeps its image's
    colormap. So do channels that are shown together, or the top one would hide the rest.
    """
    values = sample[np.isfinite(sample) & (sample != 0)]
    values = values[:: values.size // 2**16 + 1]
    size = float(np.percentile(np.abs(values), 99.5)) if values.size else 1.0
    if values.size and values.mean() > _MOSTLY_POSITIVE * np.abs(values).mean():
        return {"contrast_limits": [0.0, float(np.percentile(values, 99.9))]}
    if among_channels:
        return {"contrast_limits": [-size, size], "gamma": 1.0}
    plain = {"colormap": ensure_colormap("gray"), "gamma": 1.0, "blending": "translucent", "opacity": 1.0}
    return plain | {"contrast_limits": [-size, size]}


def channel_colormap(channel: Channel, index: int = 0) -> Colormap:
    """Return a channel's colormap from its file, or else one that differs from the other channels'."""
    table = _lookup_table(channel)
    if table is None:
        return ensure_colormap(_DEFAULT_COLORMAPS[index % len(_DEFAULT_COLORMAPS)])
    if channel.lut is None and channel.colour in _COLORMAP_NAMES:
        return ensure_colormap(_COLORMAP_NAMES[channel.colour])
    if np.allclose(table, _RAMP[::-1, None], atol=0.005):
        return ensure_colormap("gray_r")
    return Colormap(table, name="#" + bytes(np.rint(255 * table[-1]).astype(np.uint8)).hex())


def copy_label_colormap(colormap: Any) -> Any:
    """Copy a Labels colormap, which holds its layer's selected label. Older napari cannot deep-copy it."""
    if isinstance(colormap, DirectLabelColormap):
        return DirectLabelColormap(
            color_dict=copy(colormap.color_dict), background_value=colormap.background_value
        )
    kept = ("colors", "controls", "background_value")
    return CyclicLabelColormap(**{key: copy(getattr(colormap, key)) for key in kept})


def is_inverted(channel: Channel) -> bool:
    """Tell whether a channel's lowest value is shown brighter than its highest."""
    table = _lookup_table(channel)
    return table is not None and table[0].sum() > table[-1].sum()


def display_range(channel: Channel, data: Array) -> tuple[float, float] | None:
    """Return the file's display range, unless it is the dtype's, which leaves most images black."""
    if channel.display_range is None:
        return None
    low, high = channel.display_range
    is_whole_type = data.dtype.kind in "iu" and data.dtype.itemsize > 1 and high >= np.iinfo(data.dtype).max
    return (low, high) if np.isfinite([low, high]).all() and low < high and not is_whole_type else None


def with_colormap(channel: Channel, colormap: Any) -> Channel:
    return with_table(channel, np.rint(255 * ensure_colormap(colormap).map(_RAMP)[:, :3]).astype(int).T)


def _lookup_table(channel: Channel) -> np.ndarray | None:
    if channel.lut is not None:
        return np.transpose(channel.lut) / 255
    if channel.colour is None:
        return None
    return np.outer(_RAMP, channel.colour) / 255 if any(channel.colour) else np.outer(_RAMP[::-1], [1, 1, 1])
