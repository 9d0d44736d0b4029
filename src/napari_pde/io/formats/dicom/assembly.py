"""Assemble an image's frames into an array, with its axes, geometry and metadata."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_pde.io.details import AxisContent, Details
from napari_pde.io.formats.dicom.extra_axes import ExtraAxes, extra_axes_of
from napari_pde.io.formats.dicom.geometry import Grid, grid_of
from napari_pde.io.formats.dicom.stacks import are_views
from napari_pde.io.formats.dicom.study import Image


@dataclass(frozen=True)
class Assembly:
    frames: np.ndarray
    axes: tuple[str, ...]  # those of `frames`, then those of a plane
    grid: Grid
    details: Details
    time_step: float | None
    messages: list[str]


def assemble(path: Path, image: Image) -> Assembly:
    if image.scan.read_error:
        raise image.scan.read_error
    messages = [message for frame in image.frames for message in frame.messages]
    if are_views(image.frames):
        grid, extra = _views(path, image, messages)
    else:
        grid = grid_of(path, image.frames, messages)
        extra = extra_axes_of(grid.slices, messages)
    has_z = len(grid.slices) > 1
    details = replace(
        extra.details,
        uneven_gaps=grid.uneven_gaps,
        labels=all(frame.values.is_labels for frame in image.frames),
        files=tuple(sorted({frame.path for frame in image.frames})),
    )
    return Assembly(
        extra.frames if has_z else extra.frames[..., 0],
        (*extra.axes, *"z" * has_z, "y", "x", *"c" * image.frames[0].is_colour),
        grid,
        details,
        extra.time_step,
        messages,
    )


def _views(path: Path, image: Image, messages: list[str]) -> tuple[Grid, ExtraAxes]:
    first = image.frames[0]
    sizes = np.array([(np.nan,) * 2 if f.pixel_size is None else f.pixel_size for f in image.frames])
    size = first.pixel_size if np.allclose(sizes, sizes[0], rtol=1e-3) else None
    grid = grid_of(path, [replace(first, position=None, pixel_size=size)], messages)
    messages.append(
        "holds images that differ in direction or pixel size, as in a localiser: they are not a volume, "
        "and go along the axis 'view'; open one file to have it in its place"
    )
    details = Details(contents={"view": AxisContent("images of different planes")})
    return grid, ExtraAxes(np.array(image.frames)[:, None], ("view",), details)
