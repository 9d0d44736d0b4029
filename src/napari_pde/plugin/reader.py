"""napari's reader, for the formats whose geometry the built-in one drops or that it cannot open."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from napari_pde.io import read
from napari_pde.io.formats import DICOM, ZARR, Format, split_name
from napari_pde.io.problems import FileError
from napari_pde.io.recognising import format_of
from napari_pde.io.signatures import dicom_candidates, wrapped_folder
from napari_pde.plugin.layers.volume_to_layer import LayerData, to_layer_data

PathArgument = str | os.PathLike[str]


def get_reader(path: PathArgument | Sequence[PathArgument]) -> Callable[..., list[LayerData]] | None:
    """napari offers us every folder, so this decides without reading any image."""
    paths = _as_list(path)
    try:
        formats = {_claimed_format(each) for each in paths}
    except OSError:
        return None
    if None in formats or (len(paths) > 1 and (formats != {DICOM} or paths[0].is_dir())):
        return None
    # Of DICOM files opened as a stack, any one brings in its whole series.
    return lambda path: layer_data(_as_list(path)[0])


def layer_data(path: PathArgument) -> list[LayerData]:
    """The layer for anything that `napari_pde.read` takes."""
    path, volume = Path(path).expanduser().absolute(), read(path)
    if volume.data.dtype.kind == "c":
        raise FileError(f"{path.name} holds complex numbers, which napari cannot show; save their magnitude")
    name, coarser = split_name(path.name)[0], []
    if format_of(path) is ZARR:
        from napari_pde.io.formats.zarr import coarser_levels

        coarser = coarser_levels(path)
    elif format_of(path) is DICOM:
        name = str(volume.header.get("SeriesDescription") or name)
    return [to_layer_data(volume, name, tuple(coarser))]


def _as_list(path: PathArgument | Sequence[PathArgument]) -> list[Path]:
    return [Path(path)] if isinstance(path, str | os.PathLike) else [Path(each) for each in path]


def _claimed_format(path: Path) -> Format | None:
    found = format_of(path)
    if found is DICOM and path.is_dir() and not any(dicom_candidates(wrapped_folder(path))):
        return None
    return found if found and found.in_napari else None
