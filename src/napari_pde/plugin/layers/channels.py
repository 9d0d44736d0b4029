"""Split an image into a layer for each channel, and join such layers into one image again."""

import secrets
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_pde.engine.image import Array, as_dask, as_image, is_lazy, is_masked_type, reshapable
from napari_pde.io import Volume
from napari_pde.io.details import Channel
from napari_pde.io.units import LENGTHS
from napari_pde.messages import warn
from napari_pde.plugin.layers import display
from napari_pde.plugin.layers.geometry import Geometry
from napari_pde.plugin.layers.layer_to_volume import TRANSFORM_PARTS, Attributes
from napari_pde.plugin.layers.metadata import (
    CHANNEL_KEY,
    RECORD_KEY,
    SIZE_KEY,
    SOURCE_KEY,
    ChannelInfo,
    channel_in,
    filters_in,
    register_source,
    source_in,
)

MAX_CHANNELS = 64  # each is a layer, which napari takes a while to add


def channel_count(geometry: Geometry) -> int:
    """Count a layer's channels. An RGB layer counts as one."""
    return 1 if geometry.volume.rgb else geometry.volume.lengths.get("c", 1)


def split_channels(layer: Image) -> list[Image]:
    """Make a layer for each channel, as a view with the file's name, colour, contrast and voxel size."""
    geometry = Geometry.of(layer)
    volume, count, axis = geometry.volume, channel_count(geometry), geometry.volume.channel_axis
    if axis is None or count == 1:
        raise ValueError(f"{layer.name} has no channels; if one of its axes holds them, say so under Axes")
    if count > MAX_CHANNELS:
        raise ValueError(f"{layer.name} has {count} channels, and at most {MAX_CHANNELS} can be split")
    names = [name for name in geometry.names if name != "c"]
    placement, metadata = geometry.placement_without(axis), dict(geometry.attributes["metadata"])
    if metadata.pop(SIZE_KEY, None) and geometry.voxel_size:
        unit = geometry.unit if geometry.unit in LENGTHS else "pixel"
        for old in geometry.space:
            new = old - (old > axis)
            placement["scale"][new] = np.copysign(geometry.spacing[old], placement["scale"][new])
            placement["units"] = (*placement["units"][:new], unit, *placement["units"][new + 1 :])
    channels = volume.details.channels or (Channel(),) * count
    # Channels that the file shows all alike, as in grey, could not be told apart.
    is_coloured = len({(each.colour, each.lut) for each in channels}) > 1
    blending = "minimum" if is_coloured and all(map(display.is_inverted, channels)) else "additive"
    levels = [reshapable(as_image(each)) for each in (layer.data if layer.multiscale else [layer.data])]
    source, token, layers = geometry.source, secrets.token_hex(8), []
    for index, channel in enumerate(channels):
        data = [level[(slice(None),) * axis + (index,)] for level in levels]
        name = (volume.channel_names or _channel_values(volume))[index] or f"channel {index}"
        own = replace(
            source,
            shown_axes=tuple(each for each in source.shown_axes if each != "c"),
            channel_names=tuple(volume.channel_names[index : index + 1]),
            details=replace(source.details, channels=(channel,)),
        )
        info = ChannelInfo(layer.name, token, index, name)
        layers.append(
            Image(
                data if layer.multiscale else data[0],
                name=f"{name} ({layer.name})",
                rgb=False,
                multiscale=layer.multiscale,
                colormap=display.channel_colormap(channel if is_coloured else Channel(), index),
                contrast_limits=display.display_range(channel, data[0])
                or display.contrast_limits(Volume(data[-1], names)),
                blending=blending,
                metadata=metadata | {SOURCE_KEY: register_source(own), CHANNEL_KEY: info},
                **placement,
            )
        )
    return layers


def sibling_channels(layer: Layer, among: Iterable[Layer]) -> list[Layer]:
    """Return all channel layers of the image that a layer belongs to, in order, or the layer alone."""
    own = channel_in(layer.metadata)
    if own is None or not isinstance(layer, Image):
        return [layer]
    found = {own.index: layer}
    for other in among:
        channel = channel_in(other.metadata)
        if channel and channel.token == own.token and isinstance(other, Image) and other.ndim == layer.ndim:
            found.setdefault(channel.index, other)  # a duplicated layer is left out
    return [found[index] for index in sorted(found)]


def join_channels(parts: Sequence[tuple[Array, Attributes]]) -> tuple[Array, Attributes]:
    """Stack layers, each given as its finest data and its attributes, along a new first channel axis."""
    geometries = [Geometry.from_attributes(tuple(data.shape), attributes) for data, attributes in parts]
    first = geometries[0]
    for geometry in geometries:
        name = geometry.attributes["name"]
        if "c" in geometry.names:
            raise ValueError(f"{name} has channels of its own, so it cannot be one")
        if not _same_grid(first, geometry):
            raise ValueError(
                f"{name} differs from {first.attributes['name']} in its shape, its axes or its place, so "
                "they cannot be the channels of one image; take them one at a time"
            )
    histories = [filters_in(attributes["metadata"]) for _, attributes in parts]
    source = replace(
        first.source,
        filters=tuple(
            each for i, each in enumerate(histories[0]) if all(h[i : i + 1] == (each,) for h in histories)
        ),
        channel_names=tuple(_channel_name(attributes) for _, attributes in parts),
        details=replace(
            first.source.details, channels=tuple(_channel(attributes) for _, attributes in parts)
        ),
    )
    if any(len(each) > len(source.filters) for each in histories):
        warn("the channels were filtered in different ways; only the filters that all share are recorded")
    metadata = {
        key: value
        for key, value in first.attributes["metadata"].items()
        if key not in (RECORD_KEY, CHANNEL_KEY)
    }
    attributes = {**first.stack_placement("c"), "rgb": False, "metadata": metadata | {SOURCE_KEY: source}}
    return _stack([reshapable(data) for data, _ in parts]), attributes


def _channel_values(volume: Volume) -> list[str]:
    content = volume.details.contents.get("c")
    return (
        [str(value) for value in content.values] if content and content.values else [""] * volume.lengths["c"]
    )


def _same_grid(one: Geometry, other: Geometry) -> bool:
    is_alike = (one.shape, one.names, one.unit) == (other.shape, other.names, other.unit)
    return (
        is_alike
        and np.allclose(one.spacing, other.spacing, rtol=1e-7, atol=0)
        and all(
            np.allclose(one.placement[key], other.placement[key], rtol=1e-7, atol=1e-12)
            for key in (*TRANSFORM_PARTS, "affine")
        )
    )


def _channel_name(attributes: Attributes) -> str:
    """Return a channel's name from its file, unless the user has renamed the layer."""
    channel = channel_in(attributes["metadata"])
    return (
        channel.name if channel and attributes["name"].startswith(f"{channel.name} (") else attributes["name"]
    )


def _channel(attributes: Attributes) -> Channel:
    """Describe a channel with the colormap and contrast limits that its layer has now."""
    known = source_in(attributes["metadata"]).details.channels
    low, high = map(float, attributes["contrast_limits"])
    channel = replace(known[0] if len(known) == 1 else Channel(), display_range=(low, high))
    return display.with_colormap(channel, attributes["colormap"])


def _stack(arrays: list[Any]) -> Array:
    """Stack arrays, without a copy if they are evenly spaced views of one array."""
    first = arrays[0]
    if any(map(is_masked_type, arrays)):  # np.stack would drop the masks
        return np.stack(list(map(as_dask, arrays))) if any(map(is_lazy, arrays)) else np.ma.stack(arrays)
    if isinstance(first, np.ndarray) and first.base is not None:
        layouts = {
            (id(getattr(each, "base", None)), getattr(each, "strides", ()), each.dtype) for each in arrays
        }
        gaps = {b.ctypes.data - a.ctypes.data for a, b in pairwise(arrays)} if len(layouts) == 1 else set()
        if len(gaps) == 1:
            shape, strides = (len(arrays), *first.shape), (*gaps, *first.strides)
            return np.lib.stride_tricks.as_strided(first, shape, strides)
    return np.stack(arrays)
