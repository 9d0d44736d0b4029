"""Read HDF5. Each numeric dataset with two or more axes is a series."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_pde.engine.grid import Region, extent
from napari_pde.io.calibration import build_volume
from napari_pde.io.details import Details
from napari_pde.io.errors import FileError, check_shape, data_file, truncated
from napari_pde.io.formats import bigdataviewer
from napari_pde.io.lazy import RegionReader, block_chunks, file_stamp, load
from napari_pde.io.paths import absolute
from napari_pde.io.series import Series, describe_series, select_series
from napari_pde.io.units import decode_text
from napari_pde.io.volume import SPATIAL_NAMES, Volume, default_axes
from napari_pde.messages import collect_warnings, warn

_LABELS = re.compile(r"(?i)(?<![a-z])(labels?|masks?|seg|segmentations?)(?![a-z])")
_AUXILIARY = re.compile(r"(?i)thumbnail|preview|(?<![a-z])(darks?|flats?|flatfield)(?![a-z])")
_MOST_COLOURS = 4
_VALUE_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue")
_GRID_ATTRIBUTES = ("resolution", "offset", "spacing", "voxel_size", "pixel_size")


def series(path: Path) -> list[Series]:
    with h5py.File(path) as file, collect_warnings():
        return _series(file)


def _series(file: h5py.File) -> list[Series]:
    return [
        describe_series(name, dict(zip(_axes(each)[0], each.shape, strict=True)))
        for name, each in _datasets(file, "", set())
        if each.dtype.kind in "buifc" and each.size and sum(length > 1 for length in each.shape) >= 2
    ]


def _datasets(item: Any, prefix: str, seen: set[tuple[Path, str]]) -> Iterator[tuple[str, h5py.Dataset]]:
    """Yield each dataset at or below `item` once, with its name; those behind external links come last."""
    own, source = {"": item}, Path(item.file.filename)
    links: dict[str, Any] = {}
    if isinstance(item, h5py.Group):
        item.visititems(own.__setitem__)
        item.visititems_links(links.__setitem__)
    real = source.resolve()
    new = {name: each for name, each in own.items() if (real, each.name) not in seen}
    seen.update((real, each.name) for each in new.values())
    for name, each in new.items():
        if isinstance(each, h5py.Dataset):
            yield f"{prefix}/{name}".strip("/"), each
    for name, link in links.items() if "" in new else ():
        if not isinstance(link, h5py.ExternalLink):
            continue
        if (target := item.get(name)) is None:
            warn(f"{name} in {source.name} is a link to {link.path} in {link.filename}, which is missing")
        else:
            yield from _datasets(target, f"{prefix}/{name}", seen)


def read(path: Path, lazy: bool | None, number: int | None = None) -> Volume:
    with h5py.File(path) as file:
        with collect_warnings() as broken:
            images = _series(file)
        if broken and not images:
            raise FileError(f"{broken[0]}; copy that file beside it")
        warn(*broken)
        minor = (_LABELS, _AUXILIARY, bigdataviewer.AUXILIARY)
        plain = [at for at, each in enumerate(images) if not any(kind.search(each.name) for kind in minor)]
        if number is None and len(plain) == 1 < len(images):
            number = plain[0]
            warn(
                f"{path.name} holds {len(images)} images: taking {images[number].name}; "
                "pick another with series= or --series"
            )
        dataset = file[name := images[select_series(path, images, number)].name]
        reader = DatasetReader(path, file, np.array(name), dataset.shape)
        (axes, is_guess), attributes = _axes(dataset), dict(dataset.attrs)
        sizes, unit = _sizes(dataset, axes)
        if (view := bigdataviewer.DATASET.fullmatch(name)) and f"{view['setup']}/resolutions" in file:
            setup, axes, is_guess = file[view["setup"]], SPATIAL_NAMES, False
            sizes, unit = bigdataviewer.voxel_size(path, view, setup["resolutions"][int(view["level"])])
            if reader.dtype == np.int16 and attribute_text(setup, "dataType") != "int16":
                reader.dtype = np.dtype(np.uint16)  # Java has no unsigned integers.
        is_colour = is_guess or attribute_text(dataset, "IMAGE_SUBCLASS") == "IMAGE_TRUECOLOR"
    if is_guess:
        warn(f"{path.name} does not name the axes of {name}: taking them for {', '.join(axes)}")
    if unapplied := [name for name in _VALUE_ATTRIBUTES + _GRID_ATTRIBUTES if name in attributes]:
        warn(f"{path.name} has attributes that we do not apply: {', '.join(unapplied)}")
    details = Details(labels=reader.dtype.kind in "biu" and bool(_LABELS.search(name)), files=reader.files)
    rgb = is_colour and reader.dtype == np.uint8 and (axes[-1] == "c" or not is_guess) and not details.labels
    data = reader.load(axes, lazy)
    return build_volume(path, data, axes, sizes, unit, rgb=rgb, header=attributes, details=details)


def attribute_text(item: h5py.HLObject, key: str) -> str:
    """Return an attribute as text, whether it is stored as a string, as characters or as numbers."""
    values = np.ravel(item.attrs.get(key, "")).tolist()
    is_encoded = all(isinstance(each, bytes) for each in values)
    return decode_text(b"".join(values)) if is_encoded else " ".join(map(str, values))


def _tags(dataset: h5py.Dataset) -> list[dict[str, Any]]:
    """Return the axis tags that ilastik and VIGRA write."""
    return list(json.loads(dataset.attrs["axistags"])["axes"]) if "axistags" in dataset.attrs else []


def _axes(dataset: h5py.Dataset) -> tuple[tuple[str, ...], bool]:
    """Return a dataset's axis names, and whether they are a guess that the user should check."""
    interlaced = {"INTERLACE_PIXEL": "yxc", "INTERLACE_PLANE": "cyx"}  # of HDF5's standard for pictures
    text = attribute_text(dataset, "axes") or interlaced.get(attribute_text(dataset, "INTERLACE_MODE"), "")
    for names in ([tag["key"] for tag in _tags(dataset)], [each.label for each in dataset.dims], list(text)):
        axes = tuple({"channel": "c", "time": "t"}.get(name.lower(), name.lower()) for name in names)
        if len(set(axes)) == len(axes) == dataset.ndim and len(set(axes) & set(SPATIAL_NAMES)) >= 2:
            return axes, False
    shape, has_z = dataset.shape, np.size(dataset.attrs.get("element_size_um", ())) >= 3
    if len(shape) > 2 + has_z and shape[-1] <= _MOST_COLOURS < min(shape[-3:-1]):
        return default_axes(len(shape), rgb=True), True
    if len(shape) == 4 and "element_size_um" in dataset.attrs:
        return tuple("czyx"), True  # The programs that write it put channels first.
    return default_axes(len(shape)), len(shape) > 3 or (len(shape) == 3 == shape[0] and not has_z)


def _sizes(dataset: h5py.Dataset, axes: tuple[str, ...]) -> tuple[dict[str, float], str | None]:
    if "element_size_um" not in dataset.attrs:
        return {tag["key"]: tag.get("resolution", 0) for tag in _tags(dataset)}, None
    sizes = np.ravel(dataset.attrs["element_size_um"]).tolist()
    return dict(zip(axes[::-1] if len(sizes) > 3 else "xyz", sizes[::-1], strict=False)), "µm"


def _data_files(dataset: h5py.Dataset) -> list[Path]:
    """Return the files that hold a dataset, raising for a missing source, which HDF5 would read as 0."""
    path = absolute(dataset.file.filename)
    names = [each.file_name for each in dataset.virtual_sources()] if dataset.is_virtual else []
    return [path, *(data_file(path, name) for name in dict.fromkeys(names) if name != ".")]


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


class DatasetReader(RegionReader):
    """Reads an array of datasets, given by their `names`, as one image. Each is cropped to `shape`."""

    def __init__(self, path: Path, file: h5py.File, names: np.ndarray, shape: Sequence[int]) -> None:
        first = file[names.flat[0]]
        super().__init__(path, (*names.shape, *shape), np.dtype(first.dtype.str).newbyteorder("="))
        self.names, self.stored_dtype = names, self.dtype
        self.stored_chunks = (1,) * names.ndim + (first.chunks or (1,) * first.ndim)[-len(shape) :]
        for name in names.flat:
            dataset = file[name]
            if dataset.dtype != first.dtype or np.less(dataset.shape[-len(shape) :], shape).any():
                raise truncated(path, f"{name} is not {first.dtype} of shape {tuple(shape)}")
            self.stamps |= {each: file_stamp(each) for each in _data_files(dataset)}
        check_shape(path, self.shape, self.dtype, sum(size for size, _ in self.stamps.values()))
        _check_filters(path, first)
        self.files = tuple(self.stamps) if len(self.stamps) > 1 else ()

    def load(self, axes: Sequence[str], lazy: bool | None) -> Any:
        # Whole chunks of the file's, so that none is inflated twice.
        pairs = zip(block_chunks(self.shape, axes), self.stored_chunks, strict=True)
        return load(self, [max(1, ours // theirs) * theirs for ours, theirs in pairs], lazy)

    def read(self, region: Region) -> np.ndarray:
        outer, inner = region[: self.names.ndim], region[self.names.ndim :]
        values = np.empty(extent(region), self.stored_dtype)
        with h5py.File(self.path) as file:
            for index, name in np.ndenumerate(self.names[outer]):
                _check_filters(self.path, dataset := file[name])
                dataset.read_direct(values[index], (0,) * (dataset.ndim - len(inner)) + inner)
        return values.view(self.dtype)
