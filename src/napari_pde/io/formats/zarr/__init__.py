"""Read zarr 2 and 3 arrays and OME-Zarr up to 0.5, from a folder, a zip file or a URL."""

import math
import secrets
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_pde.io.errors import FileError, changed, check_shape, file_errors, truncated
from napari_pde.io.formats import split_name
from napari_pde.io.formats.zarr import ngff
from napari_pde.io.formats.zarr.images import Image, images_at
from napari_pde.io.formats.zarr.locations import Location
from napari_pde.io.formats.zarr.stores import with_either_separator
from napari_pde.io.lazy import load
from napari_pde.io.paths import name_of
from napari_pde.io.series import Series, how_to_pick
from napari_pde.io.volume import Volume, default_axes
from napari_pde.messages import collect_warnings, warn

_MOST_CHUNKS_ALONG_AN_AXIS = 10**7


class _StoredArray:
    """A zarr array that gives native byte order, and names its store when a chunk is damaged."""

    def __init__(self, location: Location, title: Path) -> None:
        if not isinstance(location.node, zarr.Array):
            raise truncated(title, f"its array {location.key} is missing")
        self.array, self.title = with_either_separator(location.node), title
        self.shape, self.ndim, self.dtype = self.array.shape, self.array.ndim, self.array.dtype
        if self.dtype.kind not in "buifc" or self.ndim < 2 or math.prod(self.shape) == 0:
            raise FileError(f"{title.name} holds {self.dtype} of shape {self.shape}, not an image")
        self.dtype = self.dtype.newbyteorder("=")
        check_shape(title, self.shape, self.dtype)
        if max(np.divide(self.shape, self.array.chunks)) > _MOST_CHUNKS_ALONG_AN_AXIS:
            raise truncated(title, f"it claims an absurd number of chunks for the shape {self.shape}")
        # So that dask never takes cached chunks of an earlier store at this path for ours.
        self.identity = location.version or secrets.token_hex()
        self.location, self.inode = Location(location.store, location.key), location.inode

    def __dask_tokenize__(self) -> Any:
        return self.identity

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            with file_errors(self.title):
                return np.asarray(self.array[key], self.dtype)
        finally:
            # A store that was replaced or removed would give another's chunks, or zeros. Inodes alone may
            # differ between machines, and the version alone changes when an array grows.
            if self.location.inode != self.inode and self.location.version != self.identity:
                raise changed(self.title)

    def load(self, lazy: bool | None) -> Any:
        return load(self, self.array.chunks, lazy is not False)


def read(path: Path | str, lazy: bool | None, number: int | None = None) -> Volume:
    title = Path(name_of(path))
    image = _select_image(path, number)
    array = _StoredArray(image.levels[0], title)
    if image.multiscale:
        return ngff.volume_of(image, array.load(lazy), title)
    attributes = image.location.attributes
    if attributes.get("scale_factor", 1) != 1 or attributes.get("add_offset", 0) != 0:
        warn(f"{title.name} has a scale_factor or add_offset for its values, which is not applied")
    return Volume(array.load(lazy), _dimension_names(array.array), header=attributes)


def series(path: Path | str) -> list[Series]:
    found = images_at(Location.of(path), name_of(path))
    return [Series(_name(image, path), image.summary or _description(image)) for image in found]


def coarser_levels(path: Path | str, number: int | None = None) -> list[Any]:
    """Return the lower pyramid levels as lazy arrays, finest first."""
    title = Path(name_of(path))
    with file_errors(title), collect_warnings():
        return [_StoredArray(each, title).load(lazy=True) for each in _select_image(path, number).levels[1:]]


def _select_image(path: Path | str, number: int | None) -> Image:
    found = images_at(Location.of(path), name_of(path))
    if number is not None or len(found) == 1:
        return found[number or 0]
    proper = [image for image in found if not image.is_label]
    advice = how_to_pick([Series(_name(each, path), "") for each in found])
    if len({image.location.key for image in proper}) != 1:
        if isinstance(path, Path) and path.is_dir():
            advice += f", or name one inside it, such as {path / found[0].location.key}"
        raise FileError(f"{name_of(path)} holds {len(found)} images; {advice}")
    others = f"{len(found)} images: reading the first" if len(proper) > 1 else "labels too: reading the image"
    warn(f"{name_of(path)} holds {others}; {advice}")
    return proper[0]


def _name(image: Image, path: Path | str) -> str:
    return image.name or split_name(name_of(path))[0]


def _description(image: Image) -> str:
    shape = " × ".join(map(str, getattr(image.levels[0].node, "shape", ())))
    axes = ", ".join(each["name"] for each in image.axes)
    return (f"{axes}: {shape}" if axes else shape) + ", labels" * image.is_label


def _dimension_names(array: zarr.Array) -> tuple[str, ...]:
    """Return the axis names from zarr 3 or xarray if they include y and x, or else the defaults."""
    given: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ())
    names = tuple(ngff.NAMES_BY_TYPE.get(name, name) for name in (str(name).lower() for name in given))
    return names if {"y", "x"} <= set(names) and len(set(names)) == array.ndim else default_axes(array.ndim)
