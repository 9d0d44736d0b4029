"""What the formats of scans share on reading: undoing what we had to add on writing, and telling labels."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_pde.io import notes
from napari_pde.io.conforming import affine_of
from napari_pde.io.volume import Volume


def restored(volume: Volume, note: dict[str, Any]) -> Volume:
    """Apply our metadata to a scan, and remove the axes and affine that were added only to write it."""
    volume = notes.with_note(_without_placeholders(volume, note) if note else volume, note)
    if volume.details.labels and not _is_whole(volume.data):
        return replace(volume, details=replace(volume.details, labels=False))
    return volume


def _without_placeholders(volume: Volume, note: dict[str, Any]) -> Volume:
    if note.get("affine") is None and volume.affine is not None:
        plain = replace(volume, affine=None, origin=(*note["origin"], 0)[: len(volume.spacing)])
        rounding = 1e-6 * max(volume.spacing) * max(volume.data.shape)  # MGH stores the centre, in float32.
        if np.allclose(volume.affine, affine_of(plain), atol=rounding):
            volume = replace(volume, affine=None)
    kept = [name for name, length in volume.lengths.items() if name in note["axes"] or length > 1]
    if len(kept) == len(volume.axes):
        return volume
    data = volume.data[tuple(slice(None) if name in kept else 0 for name in volume.axes)]
    return replace(volume, data=data, axes=kept, spacing=volume.spacing[: 2 + ("z" in kept)], origin=())


def _is_whole(data: Any) -> bool:
    """Return whether all values are integers. Lazy floats are assumed not to be."""
    if data.dtype.kind != "f":
        return data.dtype.kind in "iu"
    return isinstance(data, np.ndarray) and bool(np.isfinite(data).all() and (np.rint(data) == data).all())
