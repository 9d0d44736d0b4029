"""Turn a volume into the checked image that a filter takes, for layers and files alike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from napari_pde.engine.grid import Grid
from napari_pde.engine.image import Array, CheckedImage, reshapable
from napari_pde.engine.orientation import Reorientation
from napari_pde.io import Volume
from napari_pde.io.alpha import split_alpha


def check_volume(
    volume: Volume,
    mask: Array | None = None,
    orientation: Reorientation | None = None,
    step_sizes: Sequence[float] = (),
    **keywords: Any,
) -> CheckedImage:
    """Validate a volume, work out its spatial axes, and mask its padding. Its alpha channel is left out.

    Any of ``axes``, ``spacing``, ``channel_axis`` and ``time_axis`` that is not among the keywords comes from
    the volume. `step_sizes` has one for every axis, in case one that is not space is to be filtered.
    """
    data = split_alpha(volume)[0]
    channel_axis, axes = keywords.get("channel_axis", volume.channel_axis), keywords.get("axes")
    if axes is None and channel_axis == volume.channel_axis:
        axes = volume.spatial_axes
    time_axis = keywords.get("time_axis")
    if time_axis is not None and axes == volume.spatial_axes and keywords.get("axes") is None:
        axes = [axis for axis in axes if axis not in (time_axis, time_axis + data.ndim)]
    if "spacing" in keywords:
        spacing = keywords["spacing"]
    else:
        axes = Grid.of(tuple(data.shape), None, axes, channel_axis, time_axis).axes
        sizes = dict(enumerate(step_sizes)) | dict(zip(volume.spatial_axes, volume.spacing, strict=True))
        spacing = [sizes.get(axis, 1.0) for axis in axes]
    image = CheckedImage.of(data, spacing, axes, channel_axis, mask, time_axis)
    if volume.details.uneven_gaps and "z" in (volume.axes[axis] for axis in image.grid.axes):
        least, most = volume.details.uneven_gaps
        raise ValueError(
            f"the slices lie from {least:.3g} to {most:.3g} apart, and a 3-D filter needs them even; "
            "filter slice by slice"
        )
    if volume.details.padding:
        (low, high), values = volume.details.padding, reshapable(data)
        inside = (values < low) | (values > high)
        image = replace(image, mask=inside if image.mask is None else inside & (reshapable(image.mask) != 0))
    grid = image.grid.with_orientation(orientation or Reorientation())
    if "time_axis" not in keywords and "t" in volume.axes and volume.axes.index("t") in grid.frame_axes:
        grid = replace(grid, time_axis=volume.axes.index("t"))
    return replace(image, grid=grid, rgb=volume.rgb, modality=volume.details.modality)
