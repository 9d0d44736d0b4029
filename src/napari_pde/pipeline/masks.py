"""Align a mask or a direction field with an image whose axes may be in another order."""

from dataclasses import replace

import numpy as np

from napari_pde.engine.image import Array, as_mask, reshapable
from napari_pde.io import Volume
from napari_pde.io.axes import flipped, rearranged, transposed
from napari_pde.messages import warn
from napari_pde.pipeline.input_file import InputFile

_TOLERANCE_VOXELS = 0.1


def align_mask(image: Volume, given: InputFile) -> Array:
    """Return the mask with an axis for each of the image's, and no channel for alpha."""
    mask = given.volume.with_data(as_mask(given.volume.data))
    data = reshapable(mask.data)
    layouts, warning = [(names, data) for names in _candidate_axes(image)], None
    # An array and a .npy have no names for their axes, so they are taken in the image's order.
    if given.path and not given.is_npy:
        if mask.rgb:  # a mask that was painted in an image editor
            axis, names = mask.axes.index("c"), [name for name in mask.axes if name != "c"]
            brightest = data[(slice(None),) * axis + (slice(3),)].max(axis=axis)
            mask = replace(mask, data=brightest, axes=names, rgb=False, channel_names=())
        if (reoriented := _reoriented_like(image, mask)) is None:
            warning = (
                f"{given.path.name} lies elsewhere in the patient than the image: taking it voxel for voxel"
            )
        mask = reoriented or mask
        layouts.insert(0, (list(mask.axes), mask.data))
    for names, values in layouts:
        if (aligned := _align_by_name(values, names, image)) is not None:
            if warning:
                warn(warning)
            return aligned[tuple(slice(3 if image.rgb and name == "c" else None) for name in image.axes)]
    raise ValueError(
        f"the mask has shape {tuple(data.shape)} and the image {tuple(image.data.shape)} "
        f"({', '.join(image.axes)}); give a mask on the image's voxel grid"
    )


def align_field(image: Volume, given: InputFile, components: int) -> Array:
    """Return the field with an axis for each of the image's, then one for the components."""
    field, data = given.volume, reshapable(given.volume.data)
    # The components come last, or are the channels of a format that puts those first.
    for axis in (data.ndim - 1, field.channel_axis):
        if axis is not None and data.shape[axis] == components:
            parts = data.transpose(axis, *(each for each in range(data.ndim) if each != axis))
            # NIfTI keeps vectors behind a time axis of length 1.
            parts = parts[..., 0] if parts.shape[-1] == 1 and field.axes[-2:] == ("t", "c") else parts
            for names in _candidate_axes(image):
                if _align_by_name(parts[0], names, image) is not None:
                    return np.stack([_align_by_name(part, names, image) for part in parts], axis=-1)  # type: ignore[misc]
    wanted = (*image.spatial_shape, components)
    raise ValueError(f"the direction field has shape {tuple(data.shape)}; give one of shape {wanted}")


def _candidate_axes(image: Volume) -> list[list[str]]:
    """List the axes that a bare array may have: the image's, all but channels, space, or one slice's."""
    spatial = list(image.sizes)
    without_channels = [name for name in image.axes if name != "c"]
    return [list(image.axes), without_channels, spatial, [name for name in spatial if name != "z"]]


def _align_by_name(values: Array, names: list[str], image: Volume) -> Array | None:
    """Put the values in the image's axis order, with length 1 where they repeat, or return None."""
    if len(names) != values.ndim:
        return None
    own, wanted = dict(zip(names, values.shape, strict=True)), image.lengths
    if any(length not in (1, wanted.get(name)) for name, length in own.items()):
        return None
    if any(own.get(name, 1) != wanted[name] for name in ("y", "x") if name in wanted):
        return None
    return rearranged(values, names, image.axes)


def _reoriented_like(image: Volume, mask: Volume) -> Volume | None:
    """Flip and transpose a mask to match the image's affine, or return None if that is not enough."""
    if image.affine is None or mask.affine is None or len(image.spacing) != 3 or len(mask.spacing) != 3:
        return mask
    to_image = np.linalg.inv(image.affine) @ mask.affine
    along = np.abs(to_image[:3, :3]).argmax(axis=0).tolist()
    if len(set(along)) == 3:
        names, own = list(image.sizes), list(mask.axes)
        for axis, column in zip(mask.spatial_axes, along, strict=True):
            own[axis] = names[column]
        reversed_axes = [names[row] for column, row in enumerate(along) if to_image[row, column] < 0]
        others = [each for each in own if each not in names]
        reoriented = transposed(flipped(replace(mask, axes=own), reversed_axes), [*names, *others])
        far_corner = np.array([*reoriented.data.shape[:3], 1])
        distance = np.abs(np.linalg.inv(image.affine) @ reoriented.affine - np.eye(4)) @ far_corner
        if distance.max() < _TOLERANCE_VOXELS:
            return reoriented
    return None
