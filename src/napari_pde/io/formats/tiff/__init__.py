"""Read plain, ImageJ, OME, Micro-Manager and LSM TIFF, in the file's axis order."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import tifffile

from napari_pde.io.calibration import ImageParts
from napari_pde.io.errors import FileError, file_errors
from napari_pde.io.formats import split_name
from napari_pde.io.formats.tiff import ome, stacks, values
from napari_pde.io.formats.tiff.calibration import calibration_of, combined, lsm_calibration
from napari_pde.io.formats.tiff.stacks import ListedImage
from napari_pde.io.formats.tiff.truncation import raise_on_lost_planes
from napari_pde.io.series import Series, describe_series, how_to_pick
from napari_pde.io.volume import SPATIAL_NAMES, Volume
from napari_pde.messages import collect_warnings, warn


def read(path: Path, lazy: bool | None, number: int | None = None) -> Volume:
    data, axes, calibration, rgb = read_parts(path, lazy, number)
    return calibration.volume(path, data, axes, rgb=rgb)


def series(path: Path) -> list[Series]:
    with collect_warnings(), raise_on_lost_planes(path), ExitStack() as files:
        return _listed(_images(path, files), path)


def read_parts(path: Path, lazy: bool | None, number: int | None = None) -> ImageParts:
    with ExitStack() as files:
        with raise_on_lost_planes(path):
            try:
                stack = _stack(_images(path, files), number, path)
            except ome.UnusableXmlError as error:
                stack = _stack(_own_images(path, files, error), number, path)
            file = stack.page.parent
            calibration = calibration_of(file, stack.page, path)
        if stack.calibration:
            if file.is_micromanager and "x" not in stack.calibration.sizes:
                calibration.sizes = {}  # With no calibration, it fills the tags with nonsense.
            calibration = combined(stack.calibration, calibration, path)
        if sum(name in SPATIAL_NAMES for name in stack.axes) < 2:
            raise FileError(f"{path.name} has the axes {stack.codes}, and an image needs two of space")
        calibration.set_details(files=stack.files)
        data = values.to_real_values(stack.voxels(lazy), stack, file, calibration, path)
        return ImageParts(data, stack.axes, calibration, values.is_rgb(stack))


def summary(path: Path) -> tuple[Any, ...]:
    """Return the shape, type and resolution without decoding, to compare the slices of a stack."""
    with raise_on_lost_planes(path), ome.open_tiff(path) as file:
        page = file.pages.first
        return page.shape, str(page.dtype), page.resolution[0]


def file_set_of(path: Path) -> set[Path]:
    """Return all files of the OME-TIFF set that `path` belongs to, or none if it stands alone."""
    with file_errors(path), ome.open_tiff(path) as file, ExitStack() as files, suppress(ome.UnusableXmlError):
        if xml := ome.xml_in(file):
            members = ome.FileSet(path, xml, files).files()
            return members if len(members) > 1 or file.is_mmstack else set()
    return set()


def _stack(found: list[ListedImage], number: int | None, path: Path) -> stacks.Stack:
    """Select an image: by default, the first that has planes in the opened file."""
    own = next((index for index, each in enumerate(found) if each.is_own), 0)
    image = found[own if number is None else number]
    stack = image.stack()
    if stack.calibration is None and (file := stack.page.parent).is_lsm:
        stack = replace(stack, calibration=lsm_calibration(file.lsm_metadata or {}, image.position, path))
    if number is None and len(found) > 1:
        warn(
            f"{path.name}{' with its set' * bool(stack.files)} holds {len(found)} images: "
            f"reading {f'number {own}' if own else 'the first'}, of shape {image.shape}; "
            f"{how_to_pick(_listed(found, path))}"
        )
    return stack.at(image.position).completed(path)


def _listed(found: list[ListedImage], path: Path) -> list[Series]:
    stem = split_name(path.name)[0]
    return [describe_series(each.name or stem, each.lengths) for each in found]


def _images(path: Path, files: ExitStack) -> list[ListedImage]:
    xml = None
    if not path.name.lower().endswith(ome.COMPANION_SUFFIX):
        with tifffile.TiffFile(path, is_lsm=False, is_scanimage=False) as file:
            xml = ome.xml_in(file)
        if xml is None:
            return _own_images(path, files)
    try:
        return ome.FileSet(path, xml, files).list_images()
    except ome.UnusableXmlError as error:
        return _own_images(path, files, error)


def _own_images(path: Path, files: ExitStack, ome_error: FileError | None = None) -> list[ListedImage]:
    if ome_error and path.name.lower().endswith(ome.COMPANION_SUFFIX):
        raise FileError(f"{ome_error}; copy or export it again")
    if ome_error:
        warn(f"{ome_error}: reading what {path.name} holds by itself, which may be only a part")
    file = files.enter_context(tifffile.TiffFile(path, is_ome=False))
    # A stack that a script saved plane by plane describes each plane as an image of its own.
    if file.is_shaped and len(file.series) > 1 and len(file.series[0].pages) == 1:
        file = files.enter_context(tifffile.TiffFile(path, is_ome=False, is_shaped=False))
    return stacks.list_images(file, path)
