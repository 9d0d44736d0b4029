"""Read PNG and JPEG, and write PNG: one plane, grey or colour."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from napari_pde.engine.progress import Progress
from napari_pde.io import json_metadata
from napari_pde.io.axes import to_standard_axes
from napari_pde.io.calibration import Calibration, ImageParts
from napari_pde.io.errors import FileError, check_shape
from napari_pde.io.streaming import cast
from napari_pde.io.volume import Volume
from napari_pde.messages import warn

_PNG_BIT_DEPTH_AT = 24
_BY_SIGNATURE = {b"\x89P": PngImagePlugin.PngImageFile, b"\xff\xd8": JpegImagePlugin.JpegImageFile}
# By EXIF's orientation: whether rows and columns change places, and then the steps along each.
_ORIENTATIONS = {
    2: (0, 1, -1),
    3: (0, -1, -1),
    4: (0, -1, 1),
    5: (1, 1, 1),
    6: (1, 1, -1),
    7: (1, -1, -1),
    8: (1, -1, 1),
}


def read(path: Path, lazy: bool | None) -> Volume:
    data, axes, calibration, rgb = read_parts(path, lazy)
    calibration.sizes = calibration.sizes or dict.fromkeys("yx", 1.0)  # Few pictures have any: no warning.
    return calibration.volume(path, data, axes, rgb=rgb)


def read_parts(path: Path, lazy: bool | None) -> ImageParts:
    with _opened(path) as image:
        image.load()
        if getattr(image, "n_frames", 1) > 1:
            warn(f"{path.name} is animated: reading its first frame")
        data, header = _pixels(path, image), dict(image.info)
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    is_swapped, down, across = _ORIENTATIONS.get(orientation, (0, 1, 1))
    data = np.ascontiguousarray((data.swapaxes(0, 1) if is_swapped else data)[::down, ::across])
    embedded = json_metadata.parse_text(header.get(json_metadata.KEY))
    calibration = Calibration(header | {"dtype": data.dtype.name}, embedded=embedded)
    resolution = header.get("dpi") or header.get("aspect") or ()
    dots = dict(zip("yx" if is_swapped else "xy", resolution, strict=False))
    if embedded.get("spatial_shape") == list(data.shape[:2]):
        calibration.sizes = dict(zip("yx", embedded["spacing"], strict=True))
        calibration.unit = embedded["unit"]
    elif dots and all(each > 0 for each in dots.values()):
        unit = "inch" if "dpi" in header else None
        calibration.set_resolution({name: 1 / each for name, each in dots.items()}, unit)
        if not calibration.sizes and not math.isclose(dots["x"], dots["y"], rel_tol=0.01):
            warn(f"{path.name} has pixels {dots['x'] / dots['y']:.3g} times as high as wide, not applied")
    if embedded and not calibration.unit:
        calibration.embedded = embedded | {"unit": None}  # It was cropped or resized since.
    return ImageParts(data, list("yxc"[: data.ndim]), calibration, data.ndim == 3)


def summary(path: Path) -> tuple[Any, ...]:
    """Return the shape, type and resolution without decoding, to compare the slices of a stack."""
    with _opened(path) as image:
        return image.size[::-1], f"pixels of type {image.mode}", image.info.get("dpi", [0])[0]


def _opened(path: Path) -> Image.Image:
    """Open an image without `Image.open`'s limit, which refuses valid ones over 179 million pixels."""
    with path.open("rb") as file:
        opener: Any = _BY_SIGNATURE.get(file.read(2), Image.open)
    image = opener(path)
    try:
        check_shape(path, image.size, np.uint8, path.stat().st_size)
    except FileError:
        image.close()
        raise
    return image


def _pixels(path: Path, image: Image.Image) -> np.ndarray:
    if image.format == "PNG" and image.mode in ("RGB", "RGBA", "LA") and _bit_depth(path) == 16:
        data = np.asarray(imagecodecs.png_decode(path.read_bytes()))  # Pillow would keep 8 bits of each.
    elif image.mode in ("P", "CMYK", "YCbCr"):
        data = np.array(image.convert("RGBA" if image.has_transparency_data else "RGB"))
        return data[..., 0] if image.mode == "P" and (data == data[..., :1]).all() else data
    else:
        data = np.array(image.convert("L") if image.mode == "1" else image)
        if "transparency" in image.info:
            warn(f"{path.name} marks the value {image.info['transparency']} as transparent, not applied")
    if data.ndim == 3 and data.shape[-1] == 2:
        if data[..., 1].min() < np.iinfo(data.dtype).max:
            warn(f"{path.name} is grey and partly transparent: reading the grey alone")
        return data[..., 0]
    return data


def _bit_depth(path: Path) -> int:
    with path.open("rb") as file:
        return file.read(_PNG_BIT_DEPTH_AT + 1)[-1]


def write(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    volume = _one_plane(to_standard_axes(volume, "tzyxc"))
    values = np.asarray(volume.data)
    if dtype not in (np.uint8, np.uint16):
        dtype = _fitting_dtype(volume, values)
    if volume.details.labels and not np.array_equal(cast(values, dtype), values):
        raise ValueError(f"PNG cannot hold labels of {values.min()} to {values.max()}; save as .tif")
    if volume.rgb and dtype != np.uint8:
        raise ValueError("we write colour PNG with 8 bits only; save as .tif to keep 16")
    text = PngImagePlugin.PngInfo()
    text.add_text(json_metadata.KEY, json_metadata.metadata_text(volume))
    Image.fromarray(np.ascontiguousarray(cast(values, dtype))).save(path, "PNG", pnginfo=text)
    if progress:
        progress(1.0)


def _one_plane(volume: Volume) -> Volume:
    kept = "yxc" if volume.rgb else "yx"
    if any(length > 1 and name not in kept for name, length in volume.lengths.items()):
        raise ValueError(f"PNG holds one grey or RGB plane, not the shape {volume.data.shape}; save as .tif")
    return replace(
        volume,
        data=volume.data[tuple(slice(None) if name in kept else 0 for name in volume.axes)],
        axes=kept,
        spacing=volume.spacing[-2:],
        origin=volume.origin[-2:],
        affine=None if "z" in volume.axes else volume.affine,
    )


def _fitting_dtype(volume: Volume, values: np.ndarray) -> np.dtype:
    """Choose the source image's bit depth, or else the smallest that holds the values."""
    finite = values[np.isfinite(values)]
    low, high = float(finite.min(initial=0)), float(finite.max(initial=0))
    source = volume.header.get("dtype") if isinstance(volume.header, dict) else None
    if source not in ("uint8", "uint16"):
        if high <= 1 and (finite % 1).any():
            raise ValueError(
                f"PNG holds whole numbers, and rounding would erase values of {low:.3g} to {high:.3g}; "
                "scale them to 0 to 255, or save as .tif"
            )
        source = "uint8" if volume.rgb or high < 255.5 else "uint16"
    if low < -0.5 or high >= np.iinfo(source).max + 0.5:
        warn(f"PNG clips values of {low:.6g} to {high:.6g} to the range of {source}; .tif would keep them")
    return np.dtype(source)
