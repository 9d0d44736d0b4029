"""These objects are kept in a layer's metadata. None holds voxels, as every result inherits them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from napari_pde.io.details import Details
from napari_pde.io.volume import SPATIAL_NAMES

RECORD_KEY = "napari_pde"
SOURCE_KEY = "napari_pde_source"
SIZE_KEY = "napari_pde_voxel_size"
CHANNEL_KEY = "napari_pde_channel"


@dataclass(frozen=True, eq=False)
class Source:
    """A layer's source describes the file that it was read from, as far as that is known."""

    file_axes: tuple[str, ...] = ()
    shown_axes: tuple[str, ...] = ()  # the same names, in the layer's order
    flipped_axes: tuple[str, ...] = ()
    spatial_shape: tuple[int, ...] = ()  # as shown
    affine: np.ndarray | None = field(default=None, repr=False)  # from the layer's spatial indices
    world_axes: tuple[int, ...] = ()  # R, A or S (0, 1, 2) for each column of the affine
    header: Any = field(default=None, repr=False)
    filters: tuple[dict[str, Any], ...] = ()
    channel_names: tuple[str, ...] = ()
    time_step: float | None = None
    format_version: int = 1
    details: Details = field(default=Details(), repr=False)
    spacing: tuple[float, ...] = ()  # as shown, like `translate`
    translate: tuple[float, ...] = ()
    unit: str | None = None
    path: Path | None = None
    series: int | None = None
    is_painted: bool = False  # in napari, over the scan that the rest describes
    dtype: np.dtype | None = None  # before any filter
    # For each filter since the layer was read: the parameters that were given, and not chosen on the image.
    given: tuple[frozenset[str], ...] = ()

    @property
    def layer_axes(self) -> tuple[str, ...]:
        """Name the layer's axes. The spatial ones are (z,) y, x, whatever the file calls them."""
        leading = next(index for index, name in enumerate(self.shown_axes) if name in SPATIAL_NAMES)
        return (*self.shown_axes[:leading], *SPATIAL_NAMES[-len(self.spatial_shape) :])

    def names_in_file(self, axes: Sequence[str]) -> list[str]:
        """Replace the names of a layer's spatial axes by those that they have in the file."""
        in_file = (name for name in self.shown_axes if name in SPATIAL_NAMES)
        return [next(in_file) if name in SPATIAL_NAMES else name for name in axes]


@dataclass(frozen=True)
class VoxelSize:
    """A voxel size overrides a layer's scale for filtering and saving, without moving the layer."""

    sizes: tuple[float, ...]  # of the layer's last axes
    unit: str | None
    scale: tuple[float, ...]  # the layer's scale at the time; a later change of scale overrides this
    file_name: str = ""  # where it was found, unless the user gave it
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class ChannelInfo:
    """This marks a layer as one channel of an image."""

    image: str  # the name of the whole image
    token: str  # the same in all its channels, and in no other layer
    index: int
    name: str


_IN_USE: WeakKeyDictionary[Source, None] = WeakKeyDictionary()  # unlike a WeakSet, it keeps its order


def register_source(source: Source) -> Source:
    """List a source in `sources_in_use` for as long as some layer holds it, and return it."""
    _IN_USE[source] = None
    return source


def sources_in_use() -> list[Source]:
    """List the sources of all existing layers, newest first."""
    return list(_IN_USE)[::-1]


def source_in(metadata: Mapping[str, Any] | None) -> Source:
    source = (metadata or {}).get(SOURCE_KEY)
    return source if isinstance(source, Source) else Source()


def channel_in(metadata: Mapping[str, Any] | None) -> ChannelInfo | None:
    channel = (metadata or {}).get(CHANNEL_KEY)
    return channel if isinstance(channel, ChannelInfo) else None


def voxel_size_in(attributes: Mapping[str, Any]) -> VoxelSize | None:
    size = (attributes.get("metadata") or {}).get(SIZE_KEY)
    if isinstance(size, VoxelSize) and tuple(attributes.get("scale", ()))[-len(size.scale) :] == size.scale:
        return size
    return None


def filters_in(metadata: Mapping[str, Any] | None) -> tuple[dict[str, Any], ...]:
    """Return the records of all filters that were applied to a layer, oldest first."""
    earlier, record = source_in(metadata).filters, (metadata or {}).get(RECORD_KEY)
    # By identity: the same filter run a second time makes an equal record.
    if isinstance(record, dict) and not any(record is each for each in earlier):
        return (*earlier, record)
    return earlier
