"""Assemble each image of a study from its frames, list the images, and choose the default one."""

import textwrap
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_pde.io.details import AxisContent, Details
from napari_pde.io.errors import FileError
from napari_pde.io.formats.dicom.extra_axes import FrameArray, extra_axes_of
from napari_pde.io.formats.dicom.geometry import SliceGrid, grid_of
from napari_pde.io.formats.dicom.stacks import Stack, are_views
from napari_pde.io.formats.dicom.study import Image, Study
from napari_pde.io.series import Series, format_series_list
from napari_pde.messages import warn


def assemble(path: Path, image: Image, messages: list[str]) -> tuple[SliceGrid, FrameArray]:
    """Sort an image's frames into slices, and along any further axes."""
    if are_views(image.frames):
        grid, found = _views(path, image, messages)
    else:
        grid = grid_of(path, image.frames, messages)
        found = extra_axes_of(grid.slices, messages)
    has_z = len(grid.slices) > 1
    axes = (*found.axes, *"z" * has_z, "y", "x", *"c" * image.frames[0].is_colour)
    return grid, replace(found, frames=found.frames if has_z else found.frames[..., 0], axes=axes)


def _views(path: Path, image: Image, messages: list[str]) -> tuple[SliceGrid, FrameArray]:
    first = image.frames[0]
    sizes = np.array([(np.nan,) * 2 if f.pixel_size is None else f.pixel_size for f in image.frames])
    size = first.pixel_size if np.allclose(sizes, sizes[0], rtol=1e-3) else None
    grid = grid_of(path, [replace(first, position=None, pixel_size=size)], messages)
    messages.append(
        "holds images that differ in direction or pixel size, as in a localiser: they are not a volume, "
        "and go along the axis 'view'; open one file to have it in its place"
    )
    details = Details(contents={"view": AxisContent("images of different planes")})
    return grid, FrameArray(np.array(image.frames)[:, None], ("view",), details)


def list_images(study: Study) -> list[Series]:
    """Name each image by its description, adding a file name and then a number until it is unique."""
    files = [image.files or [image.scan.folder] for image in study.images]
    examples = [each[0].relative_to(study.folder).as_posix() for each in files]
    names = [image.scan.title or _number(image) or "unnamed" for image in study.images]
    for additions in (examples, range(len(names))):
        counts = Counter(map(str.casefold, names))
        names = [
            f"{name} ({addition})" if counts[name.casefold()] > 1 else name
            for name, addition in zip(names, additions, strict=True)
        ]
    found = []
    for name, image, paths, example in zip(names, study.images, files, examples, strict=True):
        where = f"{len(paths)} files such as {example}" if len(paths) > 1 else example
        facts = _shape(study, image), image.scan.modality, _number(image), where
        found.append(Series(name, ", ".join(filter(None, facts))))
    return found


def _number(image: Image) -> str:
    return "" if image.scan.number is None else f"scan {image.scan.number:.0f}"


def _shape(study: Study, image: Image) -> str:
    if image.frames and (segmentation := image.frames[0].segmentation):  # Its shape depends on its voxels.
        return f"segments {textwrap.shorten(', '.join(segmentation.names.values()), 80, placeholder=' …')}"
    if image.scan.failure:
        return f"unreadable ({image.scan.failure})"
    try:
        _, found = assemble(study.folder, image, [])
    except FileError as error:
        return f"unreadable ({error})"
    shape = (*found.frames.shape, *image.frames[0].shape, 3)[: len(found.axes)]
    return f"{' × '.join(map(str, shape))} ({', '.join(found.axes)})"


def default_image(path: Path, study: Study) -> int:
    if len(study.images) == 1:
        return 0
    holding = f"{path.name} holds {len(study.images)} DICOM series ({format_series_list(list_images(study))})"
    if (number := _main_image(study.images)) is None:
        raise FileError(f"{holding}: pick one with series= or --series, or open one file of it")
    warn(f"{holding}: reading {number}; pick another with series= or --series")
    return number


def _main_image(images: list[Image]) -> int | None:
    """Return the main image of the series whose folder contains all others, or None if it is ambiguous."""
    outermost = min((image.scan.folder for image in images), key=lambda folder: len(folder.parts))
    near = [number for number, image in enumerate(images) if image.scan.folder == outermost]
    if not all(image.scan.folder.is_relative_to(outermost) for image in images):
        return None
    if len({images[number].scan.uid for number in near}) > 1:
        return None
    main = max(near, key=lambda number: len(images[number].frames))
    others = (images[number].frames for number in near if number != main)
    return main if all(_is_secondary(other, images[main].frames) for other in others) else None


def _is_secondary(stack: Stack, main: Stack) -> bool:
    if stack[0].shape == main[0].shape and not (stack[0].is_placed or main[0].is_placed):
        return True  # A further clip.
    return _is_localiser(stack) and not _is_localiser(main)


def _is_localiser(stack: Stack) -> bool:
    return len(stack) == 1 or "LOCALIZER" in str(stack[0].parameters.get("kind")) or are_views(stack)
