"""napari's writer for an Image layer."""

from typing import Any

from napari_pde.engine.subject import Array
from napari_pde.io import write
from napari_pde.plugin.layers.layer_to_volume import to_volume


def write_image(path: str, data: Array, attributes: dict[str, Any]) -> list[str]:
    """Replaces an existing file, as napari's dialog has already asked about that."""
    try:
        write(path, to_volume(data, attributes), overwrite=True)
    except ValueError as error:
        # napari takes a ValueError to mean that there is no writer, and drops the message.
        raise OSError(str(error)) from error
    return [path]
