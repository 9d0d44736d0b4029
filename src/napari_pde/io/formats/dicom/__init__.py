"""Reading a DICOM series as (time,) slice, row, column, with the slices in order along their normal."""

import warnings
from pathlib import Path

from napari_pde.io.formats.dicom.frames import frames_of
from napari_pde.io.formats.dicom.geometry import arranged
from napari_pde.io.formats.dicom.pixels import Planes
from napari_pde.io.formats.dicom.series import series_at
from napari_pde.io.lazy import load
from napari_pde.io.problems import reading
from napari_pde.io.volume import Volume


def read(path: Path, lazy: bool | None) -> Volume:
    with warnings.catch_warnings():
        # Scanners and anonymisers bend the standard in many ways that do not touch the image.
        warnings.filterwarnings("ignore", module="pydicom")
        headers, frames = series_at(path), []
        for header in headers:
            with reading(Path(header.filename)):
                frames += frames_of(header)
        stack = arranged(path, frames)
        planes = Planes(stack.frames)
        data = load(planes, planes.chunks, lazy)
    rgb = planes.ndim - stack.frames.ndim == 3
    return Volume(
        data,
        (*stack.axes, "y", "x", *("c" if rgb else "")),
        stack.spacing,
        stack.unit,
        stack.affine,
        headers[0],
        rgb=rgb,
        time_step=frames[0].time_step if "t" in stack.axes else None,
    )
