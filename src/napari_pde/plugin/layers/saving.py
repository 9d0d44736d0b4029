"""Save a result to a file, and suggest a name and a format for it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
from napari.layers import Layer

from napari_pde.batch.discovery import result_name
from napari_pde.blockwise.runner import job_to_store
from napari_pde.engine.image import Array
from napari_pde.engine.progress import Progress
from napari_pde.io import Volume, read, windows, write
from napari_pde.io.axes import standard_names
from napari_pde.io.formats import FORMATS, WRITTEN_SUFFIXES, split_name
from napari_pde.io.formats.zarr import coarser_levels
from napari_pde.messages import warn
from napari_pde.pipeline.input_file import would_change
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.layers.layer_to_volume import to_volume
from napari_pde.plugin.layers.metadata import SOURCE_KEY, Source, channel_in, source_in

_MAX_STEM_LENGTH = 120
_TITLES = {".ome.tif": "OME-TIFF", ".ome.tiff": "OME-TIFF", ".zarr": "OME-Zarr", ".npy": "NumPy array"}


def with_suffix(path: Path, suffix: str) -> Path:
    """Append the suffix unless the name ends in one that we write. "scan 1.5T" has no suffix."""
    return path if path.name.lower().endswith(WRITTEN_SUFFIXES) else path.with_name(path.name + suffix)


def suggested_path(layers: Sequence[Layer]) -> Path:
    """Suggest an unused name beside the source file, in the same format if that can be written."""
    source, channel = source_in(layers[0].metadata), channel_in(layers[0].metadata)
    name = channel.image if channel and len(layers) > 1 else layers[0].name
    stem = re.sub(r"[^\w.+-]+", "_", name.replace("–", "-")).strip("._")[:_MAX_STEM_LENGTH] or "result"
    stem = "_" * windows.is_device(stem) + stem  # every name for a device exists
    folder = Path.cwd() if source.path is None else source.path.parent
    suffix = _suggested_suffix(source)
    paths = (folder / f"{stem}{f'_{number}' * (number > 1)}{suffix}" for number in count(1))
    return next(path for path in paths if not path.exists())


def _suggested_suffix(source: Source) -> str:
    if source.path is None:
        return ".ome.tif" if source.affine is None else ".nii.gz"
    return split_name(result_name(source.path, ""))[1]


def written_formats() -> dict[str, str]:
    """Map each suffix that can be written to the title of its format."""
    return {
        suffix: f"{_TITLES.get(suffix, each.title.partition(',')[0])} ({suffix})"
        for each in FORMATS
        for suffix in each.writers
    }


def fitting_suffixes(source: Source) -> list[str]:
    """List the source's own format, and then the usual ones for a scan or for a micrograph."""
    usual = (".ome.tif", ".tif", ".zarr") if source.affine is None else (".nii.gz", ".nii", ".nrrd")
    return list(dict.fromkeys([_suggested_suffix(source), *usual]))


def check_not_source(source: Source, path: Path) -> None:
    """Raise an error if writing to the path would change the file that the result came from."""
    if source.path and would_change(path, source.path, source.details.files):
        raise ValueError(f"{path.name} is the source of this result, or would change it; choose another name")


def save(volume: Volume, path: Path, dtype: np.dtype | None, overwrite: bool, progress: Progress) -> None:
    if dtype is not None and dtype.kind in "iu" and isinstance(volume.data, np.ndarray):
        limits = np.iinfo(dtype)
        clipped = np.count_nonzero(volume.data < limits.min - 0.5) + np.count_nonzero(
            volume.data > limits.max + 0.5
        )
        if clipped:
            warn(f"{clipped:,} voxels lay outside the range of {dtype} and were clipped")
    write(path, volume, overwrite=overwrite, dtype=dtype, progress=progress)


def filter_to_zarr(call: LayerRun, path: Path, progress: Progress) -> Array | list[Array]:
    """Filter a layer into an OME-Zarr, and return that as a lazy array or pyramid in the layer's order."""
    if path.exists():  # it may be the very store that a layer is reading
        raise FileExistsError(f"there is already a {path.name}; choose another name")
    volume = _result_volume(call)
    job_to_store(call.jobs[0], volume, path, progress=progress)
    stored = read(path, lazy=True)
    order = [stored.axes.index(name) for name in standard_names(volume.axes)]
    levels = [level.transpose(order) for level in (stored.data, *coarser_levels(path))]
    return levels if len(levels) > 1 else levels[0]


def _result_volume(call: LayerRun) -> Volume:
    """Describe the result in the layer's axis order, which the job uses, with an affine to match."""
    geometry = call.source.geometry
    metadata, names = call.metadata_after(geometry.attributes["metadata"]), geometry.names
    source = metadata[SOURCE_KEY]
    metadata[SOURCE_KEY] = replace(source, file_axes=names, shown_axes=names, flipped_axes=(), header=None)
    return to_volume(call.source.volume.data, geometry.attributes | {"metadata": metadata})
