"""Apply the tags that change the meaning of a TIFF's stored values, or warn of them."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from napari_pde.io import display
from napari_pde.io.calibration import Calibration, parse_number
from napari_pde.io.conversion import map_values
from napari_pde.io.details import Channel
from napari_pde.io.formats.tiff import imagej
from napari_pde.io.formats.tiff.stacks import Stack
from napari_pde.messages import warn

_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE, PHOTOMETRIC.MASK)
_JPEG = (6, 7, 33007, 34892)  # whose decoder turns YCbCr into RGB
_ORIENTATIONS = {
    2: "mirrored left to right",
    3: "turned by 180°",
    4: "mirrored top to bottom",
    5: "transposed",
    6: "turned clockwise",
    7: "transposed and turned by 180°",
    8: "turned anticlockwise",
}


def is_rgb(stack: Stack) -> bool:
    page = stack.page
    is_colour = page.photometric == PHOTOMETRIC.RGB or (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    )
    # A fourth sample that is not declared to be alpha is a channel, and must be filtered.
    return "S" in stack.codes and is_colour and EXTRASAMPLE.UNSPECIFIED not in page.extrasamples


def to_real_values(
    data: Any, stack: Stack, file: tifffile.TiffFile, calibration: Calibration, path: Path
) -> Any:
    """Convert stored values to real ones, and put display-only settings in `calibration`."""
    page, stored = stack.page, data.dtype
    _warn_of_unapplied_tags(stack, file, path)
    is_inverted = page.photometric == PHOTOMETRIC.MINISWHITE and "PhotometricInterpretation" in page.tags
    change, shown = stack.transform, _colour_table(page) if "S" not in stack.codes else None
    description = {} if is_rgb(stack) else file.imagej_metadata or {}
    if (table := imagej.value_table(description, stored, is_inverted, path)) is not None:
        change = partial(_apply_table, table)
        channels = [imagej.with_calibrated_range(each, table) for each in calibration.details.channels]
        calibration.set_details(channels=tuple(channels))
    if is_inverted and stored.kind == "b" and page.software.startswith("tifffile"):
        pass  # It marks every boolean array so.
    elif is_inverted and (file.is_imagej or change or stored.kind not in "biu"):
        # ImageJ saves an inverting LUT so, as of a mask, and measures the values as they are stored.
        shown = display.ramp(display.WHITE)[:, ::-1]
        if not file.is_imagej:
            warn(f"{path.name} is MinIsWhite: its values are kept, with a colour table from white to black")
    elif is_inverted:
        top = 2**page.bitspersample - 1 if stored.kind == "u" else -1
        change = np.logical_not if stored.kind == "b" else partial(np.subtract, top)
        warn(f"{path.name} is MinIsWhite: its values are inverted, so that the greatest is white")
    if shown is not None:
        _set_colour_table(shown, calibration, dict(zip(stack.axes, stack.shape, strict=True)).get("c", 1))
    if (empty := parse_number(str(page.tags.valueof("GDAL_NODATA")).replace(",", "."))) is not None:
        _set_padding(empty, stored, change, calibration)
    return data if change is None else map_values(change, data)


def _apply_table(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply a lookup table that starts at the lowest value of the dtype."""
    return (np.roll(table, len(table) // 2) if values.dtype.kind == "i" else table)[values]


def _colour_table(page: tifffile.TiffPage) -> np.ndarray | None:
    table = page.colormap
    if table is None or np.shape(table) != (3, 256):
        return None
    return (table >> 8 if table.max() > 255 else table).astype(np.uint8)


def _set_colour_table(table: np.ndarray, calibration: Calibration, count: int) -> None:
    channels = calibration.details.channels or (Channel(),) * count
    if count == 1 or not any(each.colour for each in channels):
        calibration.set_details(channels=tuple(display.with_table(each, table) for each in channels))


def _set_padding(empty: float, stored: np.dtype, change: Callable | None, calibration: Calibration) -> None:
    with np.errstate(all="ignore"):
        value = np.array([empty]).astype(stored)
    if np.isfinite(value[0]) if stored.kind == "f" else value[0] == empty:
        padding = float((change(value) if change else value)[0])
        calibration.set_details(padding=(padding, padding))


def _warn_of_unapplied_tags(stack: Stack, file: tifffile.TiffFile, path: Path) -> None:
    page = stack.page
    if orientation := _ORIENTATIONS.get(page.tags.valueof("Orientation")):
        warn(
            f"the Orientation tag of {path.name} has it shown {orientation}: "
            "reading it as stored, as ImageJ does"
        )
    if page.photometric == PHOTOMETRIC.PALETTE and not (file.is_imagej or file.is_lsm):
        warn(f"{path.name} has a colour table: reading the stored values, not their colours")
    if page.photometric not in (*_GREY, PHOTOMETRIC.RGB) and not is_rgb(stack):
        space = getattr(page.photometric, "name", page.photometric)
        warn(f"{path.name} is in the colour space {space}: reading the stored values, not their colours")
    if EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
        warn(f"the colours of {path.name} are multiplied by its alpha: reading them as stored")
    if re.search(r'role="(scale">(?!1<)|offset">(?!0<))', str(page.tags.valueof("GDAL_METADATA"))):
        warn(f"{path.name} has a GDAL scale or offset for its values, which is not applied")
