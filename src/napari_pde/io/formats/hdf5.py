"""Read HDF5. Each numeric dataset with two or more axes is a series."""

import json
import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_pde.engine.grid import Region
from napari_pde.io.calibration import build_volume
from napari_pde.io.details import Details
from napari_pde.io.errors import FileError, check_shape, data_file
from napari_pde.io.lazy import RegionReader, block_chunks, load
from napari_pde.io.series import Series, describe_series, select_series
from napari_pde.io.volume import SPATIAL_NAMES, Volume, default_axes
from napari_pde.messages import warn

_LABELS = re.compile(r"(?i)(?<![a-z])(labels?|masks?|seg|segmentations?)(?![a-z])")
_PREVIEWS = re.compile(r"(?i)thumbnail|preview")
_UNAPPLIED = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "resolution",
    "offset",
    "spacing",
    "voxel_size",
    "pixel_size",
)


def series(path: Path) -> list[Series]:
    with h5py.File(path) as file:
        return [_described(each) for each in _images(file)]


def _described(dataset: h5py.Dataset) -> Series:
    return describe_series(dataset.name.lstrip("/"), dict(zip(_axes(dataset)[0], dataset.shape, strict=True)))


def _images(file: h5py.File) -> list[h5py.Dataset]:
    found: list[Any] = []
    file.visititems(lambda _, each: found.append(each))
    datasets = (each for each in found if isinstance(each, h5py.Dataset) and each.dtype.kind in "buifc")
    return [each for each in datasets if each.size and sum(length > 1 for length in each.shape) >= 2]


def read(path: Path, lazy: bool | None, number: int | None = None) -> Volume:
    with h5py.File(path) as file:
        images = _images(file)
        plain = [
            at
            for at, each in enumerate(images)
            if not (_LABELS.search(each.name) or _PREVIEWS.search(each.name))
        ]
        if number is None and len(plain) == 1 < len(images):
            number = plain[0]
            name = images[number].name.lstrip("/")
            warn(
                f"{path.name} holds {len(images)} images: taking {name}; "
                "pick another with series= or --series"
            )
        dataset = images[select_series(path, [_described(each) for each in images], number)]
        files = _data_files(path, dataset)
        check_shape(path, dataset.shape, dataset.dtype, sum(each.stat().st_size for each in (path, *files)))
        _check_filters(path, dataset)
        (axes, is_named), attributes = _axes(dataset), dict(dataset.attrs)
        sizes, unit = _sizes(dataset, axes)
        # Whole chunks of the file's, so that none is inflated twice.
        target_chunks = dataset.chunks or (1,) * dataset.ndim
        chunks = [
            max(1, ours // theirs) * theirs
            for ours, theirs in zip(block_chunks(dataset.shape, axes), target_chunks, strict=True)
        ]
        reader = _Reader(path, dataset)
        is_labels = dataset.dtype.kind in "biu" and bool(_LABELS.search(dataset.name))
    if not is_named and len(axes) > 3:
        warn(f"{path.name} does not name the axes of {reader.name}: taking them for {', '.join(axes)}")
    if unapplied := [name for name in _UNAPPLIED if name in attributes]:
        warn(f"{path.name} has attributes that we do not apply: {', '.join(unapplied)}")
    details = Details(labels=is_labels, files=(path, *files) if files else ())
    return build_volume(
        path, load(reader, chunks, lazy), axes, sizes, unit, header=attributes, details=details
    )


def _tags(dataset: h5py.Dataset) -> list[dict[str, Any]]:
    """Return the axis tags that ilastik and VIGRA write."""
    return list(json.loads(dataset.attrs["axistags"])["axes"]) if "axistags" in dataset.attrs else []


def _axes(dataset: h5py.Dataset) -> tuple[tuple[str, ...], bool]:
    """Return a dataset's axis names, and whether the file gives them."""
    given = dataset.attrs.get("axes", "")
    text = given.decode("latin-1") if isinstance(given, bytes) else given if isinstance(given, str) else ""
    for names in ([tag["key"] for tag in _tags(dataset)], [each.label for each in dataset.dims], list(text)):
        axes = tuple({"channel": "c", "time": "t"}.get(name.lower(), name.lower()) for name in names)
        if len(set(axes)) == len(axes) == dataset.ndim and len(set(axes) & set(SPATIAL_NAMES)) >= 2:
            return axes, True
    if (
        dataset.ndim == 4 and "element_size_um" in dataset.attrs
    ):  # The programs that write it put channels first.
        return tuple("czyx"), False
    return default_axes(dataset.ndim), False


def _sizes(dataset: h5py.Dataset, axes: tuple[str, ...]) -> tuple[dict[str, float], str | None]:
    if "element_size_um" not in dataset.attrs:
        return {tag["key"]: tag.get("resolution", 0) for tag in _tags(dataset)}, None
    sizes = np.ravel(dataset.attrs["element_size_um"]).tolist()
    return dict(zip(axes[::-1] if len(sizes) > 3 else "xyz", sizes[::-1], strict=False)), "µm"


def _data_files(path: Path, dataset: h5py.Dataset) -> list[Path]:
    """Return a virtual dataset's source files, raising for a missing one, which HDF5 would read as 0."""
    names = [each.file_name for each in dataset.virtual_sources()] if dataset.is_virtual else []
    return [data_file(path, name) for name in dict.fromkeys(names) if name != "."]


def _check_filters(path: Path, dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            stated = name.decode("latin-1").partition(";")[0] or code
            raise FileError(
                f"{path.name} is compressed by {stated}, which needs another library: pip install hdf5plugin"
            )


class _Reader(RegionReader):
    def __init__(self, path: Path, dataset: h5py.Dataset) -> None:
        super().__init__(path, dataset.shape, np.dtype(dataset.dtype.str).newbyteorder("="))
        self.name = dataset.name

    def read(self, region: Region) -> np.ndarray:
        with h5py.File(self.path) as file:
            _check_filters(self.path, dataset := file[self.name])
            return np.asarray(dataset[region], self.dtype)
