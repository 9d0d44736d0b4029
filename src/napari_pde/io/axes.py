"""Transpose, flip and rename a volume's axes, keeping its geometry consistent."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from napari_pde.engine.image import Array
from napari_pde.io.details import AxisContent
from napari_pde.io.volume import SPATIAL_NAMES, Volume


def transposed(volume: Volume, axes: Sequence[str]) -> Volume:
    """Transpose a volume to the order of `axes`, which may name more axes than it has."""
    names = [name for name in axes if name in volume.axes]
    old_spatial = list(volume.sizes)
    columns = [old_spatial.index(name) for name in names if name in SPATIAL_NAMES]
    return replace(
        volume,
        data=volume.data.transpose([volume.axes.index(name) for name in names]),
        axes=names,
        spacing=[volume.spacing[column] for column in columns],
        origin=[volume.origin[column] for column in columns],
        affine=None if volume.affine is None else volume.affine[:, [*columns, *range(len(columns), 4)]],
    )


def rearranged(values: Array, names: Sequence[str], wanted: Sequence[str]) -> Array:
    """Transpose an array from the axes `names` to `wanted`.

    A new axis has length 1. An axis that is not wanted is reduced to its index 0.
    """
    values = values[tuple(slice(None) if name in wanted else 0 for name in names)]
    kept = [name for name in names if name in wanted]
    values = values.transpose([kept.index(name) for name in wanted if name in kept])
    return values[tuple(slice(None) if name in kept else None for name in wanted)]


def flipped(volume: Volume, axes: Collection[str]) -> Volume:
    """Flip a scan along the named spatial axes, keeping each voxel's position in the patient."""
    if not axes or volume.affine is None:
        return volume
    reversal = np.eye(4)
    for column, axis in enumerate(volume.spatial_axes):
        if volume.axes[axis] in axes:
            reversal[column, [column, 3]] = -1, volume.data.shape[axis] - 1
    steps = tuple(slice(None, None, -1 if name in axes else 1) for name in volume.axes)
    return replace(volume, data=volume.data[steps], affine=volume.affine @ reversal)


def axis_codes(volume: Volume) -> str:
    """Return the anatomical direction of each spatial axis, such as "RAS", or "" if it is unknown."""
    if volume.affine is None:
        return ""
    from nibabel.orientations import aff2axcodes  # slow to import

    return "".join(aff2axcodes(volume.affine))[: len(volume.spacing)]


def standard_names(axes: Sequence[str]) -> tuple[str, ...]:
    """Rename `axes` to t, c, z, y and x, the only axes that most formats support.

    Any other axis is stored as time or channels, and a plane is always y and x.
    """
    free = [name for name in "tc" if name not in axes]
    others = [name for name in axes if name not in ("t", "c", *SPATIAL_NAMES)]
    if len(others) > len(free):
        raise ValueError(
            f"this format holds space, time and channels, not the axes {', '.join(axes)}; "
            "save as .npy, or pick one index of an axis"
        )
    spatial = [name for name in SPATIAL_NAMES if name in axes]
    renamed = dict(zip(others, free, strict=False))
    renamed.update(zip(spatial, SPATIAL_NAMES[-len(spatial) :], strict=True))
    return tuple(renamed.get(name, name) for name in axes)


def to_standard_axes(volume: Volume, order: str) -> Volume:
    """Rename a volume's axes by `standard_names`, and transpose it to `order`."""
    names = dict(zip(volume.axes, standard_names(volume.axes), strict=True))
    # An axis stored as time or channels keeps a record of its real meaning.
    others = {name: AxisContent(name) for name in names if name not in ("t", "c", *SPATIAL_NAMES)}
    contents = {names[name]: each for name, each in (others | dict(volume.details.contents)).items()}
    details = replace(volume.details, contents=contents)
    if "c" in names.values() and "c" not in names:  # One channel's name does not fit the new channels.
        volume, details = replace(volume, channel_names=()), replace(details, channels=())
    return transposed(replace(volume, axes=tuple(names.values()), details=details), order)


def padded_shape(volume: Volume, order: str) -> tuple[int, ...]:
    """Return the length of each axis in `order`, with 1 for those that the volume lacks."""
    return tuple(volume.lengths.get(name, 1) for name in order)
