"""The napari reader opens formats that napari's own cannot, or whose geometry it drops."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_pde.io import Volume, read
from napari_pde.io.axes import transposed
from napari_pde.io.detection import contains_dicom, contains_numbered_slices, format_of
from napari_pde.io.errors import FileError
from napari_pde.io.formats import DICOM, NIFTI, SLICES, ZARR, Format, split_name
from napari_pde.io.paths import absolute, is_url, name_of
from napari_pde.io.reader import coarser_levels, list_series
from napari_pde.messages import collect_warnings
from napari_pde.plugin.layers.volume_to_layer import LayerData, to_layer_data

PathArgument = str | os.PathLike[str]

_HEADER_LENGTHS = (348, 540)  # of Analyze and NIfTI-1, and of NIfTI-2
_NO_LAYERS: list[Any] = [(None,)]  # how a reader tells napari that it adds no layer on purpose


def get_reader(path: PathArgument | Sequence[PathArgument]) -> Callable[..., list[LayerData]] | None:
    """Return a reader if the path is ours. No image is read, as napari asks about every folder."""
    paths = _as_list(path)
    try:
        formats = {_claimed_format(each) for each in paths}
    except OSError:
        return None
    if None in formats or (len(paths) > 1 and (formats != {DICOM} or Path(paths[0]).is_dir())):
        return None
    # Of DICOM files opened as a stack, any one brings in its whole series.
    return lambda path: _chosen_layers(_as_list(path)[0])


def layer_data(path: PathArgument, series: int | None = None) -> list[LayerData]:
    """Read anything that `napari_pde.read` accepts, and return it as napari layer data."""
    volume, file_name = read(path, series=series), name_of(path if is_url(path) else absolute(path))
    if volume.data.dtype.kind == "c":
        raise FileError(f"{file_name} holds complex numbers, which napari cannot show; save their magnitude")
    name = split_name(file_name)[0]
    if description := getattr(volume.header, "SeriesDescription", None):
        name = str(description)
    elif series is not None:
        name = f"{name} {list_series(path)[series].name}"
    if "segment" in volume.axes and volume.details.segments:
        return [
            to_layer_data(layer, f"{name} {number}") for number, layer in enumerate(_layers_of(volume), 1)
        ]
    with collect_warnings():  # `read` has already issued these warnings
        coarser = tuple(coarser_levels(path, series))
    return [to_layer_data(volume, name, coarser, None if is_url(path) else absolute(path), series)]


def _layers_of(volume: Volume) -> Iterator[Volume]:
    """Split overlapping segments into label images, each with the names of its own segments."""
    axes, details = [name for name in volume.axes if name != "segment"], volume.details
    for index, data in enumerate(transposed(volume, ["segment", *axes]).data):
        own = tuple(replace(each, layer=0) for each in details.segments if each.layer == index)
        yield replace(volume, data=data, axes=axes, details=replace(details, segments=own))


def _chosen_layers(path: PathArgument) -> list[LayerData]:
    """Read a path, asking which series to open if it has several. A script is only asked if it must be."""
    from napari_pde.plugin import series_dialog

    window = series_dialog.visible_window()
    if window is None or len(found := list_series(path)) == 1:
        return layer_data(path)
    if not series_dialog.is_interactive():
        with suppress(FileError):
            return layer_data(path)
    chosen = series_dialog.SeriesDialog(window, name_of(path), found).ask()
    return [layer for number in chosen for layer in layer_data(path, number)] or _NO_LAYERS


def _as_list(path: PathArgument | Sequence[PathArgument]) -> list[PathArgument]:
    return [path] if isinstance(path, str | os.PathLike) else list(path)


def _claimed_format(path: PathArgument) -> Format | None:
    if is_url(path):
        return format_of(str(path))
    path = absolute(path)
    found = format_of(path)
    if path.is_dir() and found is not ZARR:
        holds_an_image = contains_numbered_slices(path) if found is SLICES else contains_dicom(path)
        return found if holds_an_image else None
    if found is NIFTI and path.suffix.lower() in (".hdr", ".img") and not _has_analyze_header(path):
        return None  # Radiance and ENVI pictures and disk images have these endings too
    return found if found and found.in_napari else None


def _has_analyze_header(path: Path) -> bool:
    """Tell whether the .hdr file begins with the length of an Analyze or NIfTI header."""
    with path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr").open("rb") as file:
        start = file.read(4)
    return any(int.from_bytes(start, order) in _HEADER_LENGTHS for order in ("little", "big"))
