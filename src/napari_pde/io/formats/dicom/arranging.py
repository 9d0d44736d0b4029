"""Assemble an image's frames into an array, with its axes, geometry and metadata."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_pde.io.details import AxisContent, Details
from napari_pde.io.formats.dicom.geometry import Grid, grid_of
from napari_pde.io.formats.dicom.repeats import Repeats, repeats_of
from napari_pde.io.formats.dicom.stacks import are_views
from napari_pde.io.formats.dicom.study import Image


@dataclass(frozen=True)
class Arrangement:
    frames: np.ndarray
    axes: tuple[str, ...]  # those of `frames`, then those of a plane
    grid: Grid
    details: Details
    time_step: float | None
    remarks: list[str]


def arranged(path: Path, image: Image) -> Arrangement:
    if image.scan.fault:
        raise image.scan.fault
    remarks = [remark for frame in image.frames for remark in frame.remarks]
    if are_views(image.frames):
        grid, repeats = _views(path, image, remarks)
    else:
        grid = grid_of(path, image.frames, remarks)
        repeats = repeats_of(grid.slices, remarks)
    has_z = len(grid.slices) > 1
    details = replace(
        repeats.details,
        uneven_gaps=grid.uneven_gaps,
        labels=all(frame.values.is_labels for frame in image.frames),
        files=tuple(sorted({frame.path for frame in image.frames})),
    )
    return Arrangement(
        repeats.frames if has_z else repeats.frames[..., 0],
        (*repeats.axes, *"z" * has_z, "y", "x", *"c" * image.frames[0].is_colour),
        grid,
        details,
        repeats.time_step,
        remarks,
    )


def _views(path: Path, image: Image, remarks: list[str]) -> tuple[Grid, Repeats]:
    first = image.frames[0]
    sizes = np.array([(np.nan,) * 2 if f.pixel_size is None else f.pixel_size for f in image.frames])
    size = first.pixel_size if np.allclose(sizes, sizes[0], rtol=1e-3) else None
    grid = grid_of(path, [replace(first, position=None, pixel_size=size)], remarks)
    remarks.append(
        "holds images that differ in direction or pixel size, as in a localiser: they are no volume, and go "
        "along the axis 'view'; open one file to have it in its place"
    )
    details = Details(contents={"view": AxisContent("images of different planes")})
    return grid, Repeats(np.array(image.frames)[:, None], ("view",), details)
