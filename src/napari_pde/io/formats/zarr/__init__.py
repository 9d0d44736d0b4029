"""Reading zarr 2 and 3: bare arrays, and OME-Zarr up to 0.5."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_pde.io import notes
from napari_pde.io.lazy import file_stamp, load
from napari_pde.io.problems import FileError, reading, warn_of_missing_voxel_size
from napari_pde.io.signatures import ZARR_MARKERS, is_zarr_store
from napari_pde.io.units import in_seconds, length_ratio
from napari_pde.io.volume import SPATIAL_NAMES, Volume, default_axes
from napari_pde.notices import warn

_NAMES_BY_TYPE = {"time": "t", "channel": "c"}


class _StoredArray:
    """A zarr array that gives native byte order, and names its store when a chunk is damaged."""

    def __init__(self, folder: Path, store: Path) -> None:
        self.array, self.store = zarr.open_array(folder, mode="r"), store
        self.shape, self.ndim, self.dtype = (
            self.array.shape,
            self.array.ndim,
            self.array.dtype.newbyteorder("="),
        )
        # So that dask never takes cached chunks of an earlier store at this path for ours.
        self.identity = (
            folder,
            [file_stamp(folder / name) for name in ZARR_MARKERS if (folder / name).exists()],
        )

    def __dask_tokenize__(self) -> Any:
        return self.identity

    def __getitem__(self, key: Any) -> np.ndarray:
        with reading(self.store):
            return np.asarray(self.array[key], self.dtype)

    def loaded(self, lazy: bool | None) -> Any:
        return load(self, self.array.chunks, lazy is not False)


def read(path: Path, lazy: bool | None) -> Volume:
    folder, multiscale, datasets = _find_image(path)
    if not multiscale:
        array = _StoredArray(folder, path)
        if array.dtype.kind not in "buifc" or array.ndim < 2 or math.prod(array.shape) == 0:
            raise FileError(f"{path.name} holds {array.dtype} of shape {array.shape}, not an image")
        return Volume(array.loaded(lazy), _dimension_names(array.array), header=array.array.attrs.asdict())
    attributes = _attributes(folder)
    data = _StoredArray(folder / datasets[0]["path"], path).loaded(lazy)
    described = [
        {"name": axis} if isinstance(axis, str) else axis for axis in multiscale.get("axes", "tczyx")
    ]
    axes = _axis_names(described)
    scale, origin = _transform(len(axes), datasets[0], multiscale)
    spatial = [index for index, name in enumerate(axes) if name in SPATIAL_NAMES]
    unit = described[spatial[-1]].get("unit")
    ratios = np.array([length_ratio(described[index].get("unit"), unit) for index in spatial])
    note = notes.readable(attributes.get(notes.KEY))
    if not unit and not note and (scale[spatial] == 1).all():
        warn_of_missing_voxel_size(path, "".join(axes[index] for index in spatial))
    labels = [channel.get("label") for channel in _ome(attributes).get("omero", {}).get("channels", ())]
    channels = data.shape[axes.index("c")] if "c" in axes else 1
    volume = Volume(
        data,
        axes,
        (np.abs(scale[spatial]) * ratios).tolist(),
        unit or note.get("unit"),
        header=attributes,
        origin=(origin[spatial] * ratios).tolist(),
        channel_names=labels if all(labels) and len(labels) == channels else (),
        time_step=in_seconds(scale[axes.index("t")], described[axes.index("t")].get("unit"))
        if "t" in axes
        else None,
    )
    return notes.with_note(volume, note)


def coarser_levels(path: Path) -> list[Any]:
    """The lazy arrays of the pyramid below what `read` gives, finest first."""
    with reading(path):
        folder, _, datasets = _find_image(path)
        return [_StoredArray(folder / dataset["path"], path).loaded(True) for dataset in datasets[1:]]


def _attributes(folder: Path) -> dict[str, Any]:
    return dict(zarr.open(store=folder, mode="r").attrs.asdict())


def _ome(attributes: dict[str, Any]) -> dict[str, Any]:
    """Version 0.5 moved the description into a key of its own."""
    return dict(attributes.get("ome", attributes))


def _find_image(path: Path) -> tuple[Path, dict[str, Any], list[dict[str, Any]]]:
    """The folder of the image at `path`, its OME description and its levels; a bare array has neither."""
    if not is_zarr_store(path):
        raise FileError(
            f"{path.name} is no zarr store: it is not a folder with a zarr.json, .zgroup or .zarray"
        )
    node = zarr.open(store=path, mode="r")
    if isinstance(node, zarr.Array):
        # One level of a pyramid still has its voxel size, in the folder above.
        above = _ome(_attributes(path.parent)) if is_zarr_store(path.parent) else {}
        for multiscale in above.get("multiscales", ()):
            if datasets := [each for each in multiscale["datasets"] if each["path"] == path.name]:
                return path.parent, multiscale, datasets
        return path, {}, []
    if node.attrs.get(notes.KEY) == notes.UNFINISHED:
        raise FileError(f"{path.name} is unfinished; run the job that was writing it again")
    ome = _ome(node.attrs.asdict())
    if multiscales := ome.get("multiscales"):
        if "coordinateSystems" in multiscales[0]:
            raise FileError(f"{path.name} is OME-Zarr {ome.get('version')}; convert it to version 0.4 or 0.5")
        if len(multiscales) > 1:
            warn(f"{path.name} describes {len(multiscales)} images: reading the first")
        return path, multiscales[0], multiscales[0]["datasets"]
    members = sorted(each.name for each in path.iterdir() if each.name != "OME" and is_zarr_store(each))
    if len(members) != 1:
        advice = f"name one inside it, such as {path / members[0]}" if members else "it may be unfinished"
        raise FileError(f"{path.name} holds {len(members)} arrays or groups, not one image; {advice}")
    return _find_image(path / members[0])


def _dimension_names(array: zarr.Array) -> tuple[str, ...]:
    """The names that zarr 3 or xarray gave the axes, if they say which are space."""
    given: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ())
    names = tuple(_NAMES_BY_TYPE.get(name, name) for name in (str(name).lower() for name in given))
    return names if {"y", "x"} <= set(names) and len(set(names)) == array.ndim else default_axes(array.ndim)


def _axis_names(described: list[dict[str, Any]]) -> list[str]:
    """An axis's type says what it is; its name is free text."""
    given = [str(axis["name"]).lower() for axis in described]
    names = [
        _NAMES_BY_TYPE.get(axis.get("type", ""), name) for axis, name in zip(described, given, strict=True)
    ]
    spatial = [index for index, axis in enumerate(described) if axis.get("type") == "space"]
    if not {names[index] for index in spatial} <= set(SPATIAL_NAMES):
        for index, name in zip(spatial, SPATIAL_NAMES[-len(spatial) :], strict=True):
            names[index] = name
    return names


def _transform(ndim: int, *owners: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The scale and translation of a level, followed by those of the whole pyramid."""
    scale, origin = np.ones(ndim), np.zeros(ndim)
    for owner in owners:
        for step in owner.get("coordinateTransformations") or ():
            factor, shift = (
                np.array(step.get(key, rest), float) for key, rest in (("scale", 1), ("translation", 0))
            )
            scale, origin = scale * factor, origin * factor + shift
    return scale, origin
