"""PNG and JPEG: one plane, grey or colour."""

from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image, ImageOps, PngImagePlugin

from napari_pde.io import notes
from napari_pde.io.layout import standardised
from napari_pde.io.streaming import Progress, cast
from napari_pde.io.volume import Volume
from napari_pde.notices import warn

_PNG_BIT_DEPTH_AT = 24


def read(path: Path, lazy: bool | None) -> Volume:
    with Image.open(path) as image:
        image.load()
        if image.format == "PNG" and getattr(image, "n_frames", 1) > 1:
            warn(f"{path.name} is animated: reading its first frame")
        data, header = _pixels(path, image), dict(image.info)
    if data.ndim == 3 and data.shape[-1] == 2:
        data = data[..., 0]  # Grey with alpha.
    note = notes.note_in_text(header.get(notes.KEY))
    volume = Volume(data, header=header | {"dtype": data.dtype.name}, rgb=data.ndim == 3)
    if note.get("spatial_shape") == list(data.shape[:2]):
        volume = replace(volume, spacing=note["spacing"], unit=note["unit"])
    return notes.with_note(volume, note)


def _pixels(path: Path, image: Image.Image) -> np.ndarray:
    if image.format == "PNG" and image.mode in ("RGB", "RGBA"):
        encoded = path.read_bytes()
        if encoded[_PNG_BIT_DEPTH_AT] == 16:  # Pillow would keep 8 bits of each colour.
            return np.asarray(imagecodecs.png_decode(encoded))
    upright = ImageOps.exif_transpose(image)
    if upright.mode == "1":
        upright = upright.convert("L")
    elif upright.mode in ("P", "CMYK", "YCbCr"):
        upright = upright.convert("RGBA" if upright.has_transparency_data else "RGB")
    data = np.array(upright)
    is_grey_palette = image.mode == "P" and (data == data[..., :1]).all()
    return np.ascontiguousarray(data[..., 0]) if is_grey_palette else data


def write(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    volume = _one_plane(standardised(volume, "tzyxc"))
    values = np.asarray(volume.data)
    if dtype not in (np.uint8, np.uint16):
        dtype = _fitting_dtype(volume, values)
    if volume.rgb and dtype != np.uint8:
        raise ValueError("we write colour PNG with 8 bits only; save as .tif to keep 16")
    text = PngImagePlugin.PngInfo()
    text.add_text(notes.KEY, notes.note_text(volume))
    Image.fromarray(np.ascontiguousarray(cast(values, dtype))).save(path, "PNG", pnginfo=text)
    if progress:
        progress(1.0)


def _one_plane(volume: Volume) -> Volume:
    kept = "yxc" if volume.rgb else "yx"
    if any(
        length > 1 and name not in kept for name, length in zip(volume.axes, volume.data.shape, strict=True)
    ):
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
    """The depth of the picture that the values came from, or else the least that holds them."""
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
