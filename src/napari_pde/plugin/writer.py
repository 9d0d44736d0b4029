"""The napari writers save an Image or Labels layer, or several Image layers as one file's channels."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari_pde.engine.image import Array
from napari_pde.io import Volume, write
from napari_pde.plugin.layers.channels import join_channels
from napari_pde.plugin.layers.geometry import with_scan_orientation
from napari_pde.plugin.layers.layer_to_volume import Attributes, finest_data, to_volume
from napari_pde.plugin.layers.metadata import channel_in
from napari_pde.plugin.layers.saving import with_suffix


def write_image(path: str, data: Array, attributes: Attributes | None = None, suffix: str = "") -> list[str]:
    """Save one layer or, without ``attributes``, napari's list of several layers.

    Replaces an existing file, as napari's dialog has already asked about that.
    """
    target = with_suffix(Path(path), suffix)
    if target != Path(path) and target.exists():  # the dialog knew nothing of this name
        raise FileExistsError(f"there is already a {target.name}; to replace it, give its whole name")
    try:
        volume = _channels_volume(data) if attributes is None else _layer_volume(data, attributes)
        write(target, volume, overwrite=True)
    except ValueError as error:
        # napari takes a ValueError to mean that there is no writer, and drops the message.
        raise OSError(str(error)) from error
    return [path if target == Path(path) else str(target)]


def _layer_volume(data: Array, attributes: Attributes) -> Volume:
    return to_volume(data, with_scan_orientation(attributes, tuple(finest_data(data, attributes).shape)))


def _channels_volume(layers: Any) -> Volume:
    """Join layers into one volume, in their file's channel order or else in the layer list's order."""
    channels = [channel_in(attributes["metadata"]) for _, attributes, _ in layers]
    indices = [channel.index for channel in channels if channel]
    if len(set(indices)) == len(layers):
        layers = [layers[indices.index(index)] for index in sorted(indices)]
    parts = [(finest_data(data, attributes), attributes) for data, attributes, _ in layers]
    return to_volume(*join_channels(parts))


def _writer_for(suffix: str) -> Callable[..., list[str]]:
    """Make a writer that adds a missing suffix, which napari's dialog does not do."""
    return lambda path, data, attributes=None: write_image(path, data, attributes, suffix)


write_nifti = _writer_for(".nii.gz")
write_tiff = _writer_for(".ome.tif")
write_ome_zarr = _writer_for(".ome.zarr")
write_nrrd = _writer_for(".nrrd")
write_mgz = _writer_for(".mgz")
write_mrc = _writer_for(".mrc")
write_plain = _writer_for(".npy")
