"""Read DICOM with the axes (time, echo and so on,) slice, row, column, sorted along the slice normal."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_pde.io.details import Channel
from napari_pde.io.errors import truncated, warn_of_missing_voxel_size
from napari_pde.io.formats.dicom.assembly import assemble, default_image, list_images
from napari_pde.io.formats.dicom.geometry import SliceGrid
from napari_pde.io.formats.dicom.headers import header_of
from napari_pde.io.formats.dicom.pixels import FrameReader
from napari_pde.io.formats.dicom.segmentation import read_segmentation
from napari_pde.io.formats.dicom.study import Image, study_at
from napari_pde.io.lazy import block_chunks, load
from napari_pde.io.series import Series
from napari_pde.io.volume import Volume, with_details
from napari_pde.messages import warn

_WHITE_TO_BLACK = Channel(lut=(tuple(range(255, -1, -1)),) * 3)


def series(path: Path) -> list[Series]:
    with _pydicom_silenced():
        return list_images(study_at(path))


def read(path: Path, lazy: bool | None, number: int | None = None) -> Volume:
    with _pydicom_silenced():
        study = study_at(path)
        image = study.images[default_image(path, study) if number is None else number]
        if image.scan.failure:
            raise image.scan.failure
        messages = study.messages + [message for frame in image.frames for message in frame.messages]
        if image.frames[0].segmentation:
            volume, grid = read_segmentation(image.frames, messages)
            if lazy:
                chunks = block_chunks(volume.data.shape, volume.axes)
                volume = volume.with_data(load(volume.data, chunks, lazy))
        else:
            volume, grid = _read_image(path, image, lazy, messages)
        header = _header(path, image)
    warn(*(f"{path.name} {message}" for message in dict.fromkeys(messages)))
    if grid.unsized:
        warn_of_missing_voxel_size(path, grid.unsized)
    volume = with_details(volume, uneven_gaps=grid.uneven_gaps)
    return replace(volume, spacing=grid.spacing, unit=grid.unit, affine=grid.affine, header=header)


def _read_image(path: Path, image: Image, lazy: bool | None, messages: list[str]) -> tuple[Volume, SliceGrid]:
    grid, found = assemble(path, image, messages)
    planes = FrameReader(found.frames, messages)
    inverted = {frame.values.is_inverted for frame in image.frames}
    if len(inverted) > 1:
        messages.append("mixes images whose least value is white with others: all are shown with it black")
    channels = (_WHITE_TO_BLACK,) if inverted == {True} else ()
    details = replace(found.details, padding=planes.padding, channels=channels, files=image.files)
    data = load(planes, planes.chunks, lazy)
    return Volume(data, found.axes, rgb="c" in found.axes, time_step=found.time_step, details=details), grid


@contextmanager
def _pydicom_silenced() -> Iterator[None]:
    """Silence pydicom's warnings, as files break the standard in many ways that leave the image intact."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield


def _header(path: Path, image: Image) -> Any:
    """Return the opened or first file's header, preferring one that shows a non-magnitude component."""
    files = [frame.path for frame in image.frames if frame.parameters.get("part", "magnitude") != "magnitude"]
    files = files or [frame.path for frame in image.frames]
    file = path if path in files else min(files)
    if (header := header_of(file)) is None:
        raise truncated(file, "it changed while it was read")
    return header.dataset
