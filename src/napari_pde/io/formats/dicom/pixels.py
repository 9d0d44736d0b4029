"""Decode the pixels of DICOM frames on demand."""

import io
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pydicom
from pydicom import uid
from pydicom.pixels import apply_color_lut, as_pixel_options, get_decoder, iter_pixels, pixel_array

from napari_pde.io.errors import FileError, file_errors
from napari_pde.io.formats.dicom import imagecodecs_plugin
from napari_pde.io.formats.dicom.frames import Frame
from napari_pde.io.formats.dicom.values import ValueMapping
from napari_pde.io.lazy import check_unchanged

imagecodecs_plugin.register()

_SYNTAX_BY_ENCODING = {
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}
_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


class FrameReader:
    """An array-like over a grid of frames. Its dtype is floating point if the values are rescaled."""

    def __init__(self, frames: np.ndarray, messages: list[str]) -> None:
        self.frames, self.decoder = frames, FrameDecoder()
        first = frames.flat[0]
        plane = next(self.decoder.planes(first, [first.index]))[first.tile]
        mappings = {frame.values for frame in frames.flat}
        stored = {each.stored_type for each in mappings}
        self.dtype = np.result_type(plane.dtype, *(stored if len(stored) > 1 else ()))
        if any(each.is_scaled for each in mappings):
            self.dtype = np.promote_types(self.dtype, np.float32)
        ranges = {self._padding_range(each, plane.dtype) for each in mappings}
        # One range of values must tell padding from data in every slice.
        self.blanks_padding = len(ranges) > 1 or any(each.padding and each.table for each in mappings)
        self.padding = None if self.blanks_padding else ranges.pop()
        if self.blanks_padding:
            self.dtype = np.promote_types(self.dtype, np.float32)
            messages.append("has padding that no one range of values tells from data: it is read as NaN")
        self.shape, self.chunks = frames.shape + plane.shape, (1,) * frames.ndim + plane.shape
        self.ndim = len(self.shape)

    def _padding_range(self, mapping: ValueMapping, stored: np.dtype) -> tuple[float, float] | None:
        if mapping.padding is None:
            return None
        ends = mapping.apply(np.array(mapping.padding, stored if stored.kind == "f" else None))
        low, high = sorted(ends.astype(self.dtype if self.dtype.kind == "f" else float).tolist())
        return low, high

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        frames, within = np.asarray(self.frames[key[: self.frames.ndim]]), key[self.frames.ndim :]
        plane_shape = np.broadcast_to(0, self.shape[self.frames.ndim :])[within].shape
        values = np.empty(frames.shape + plane_shape, self.dtype)
        places: dict[Any, dict[int | None, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for place, frame in np.ndenumerate(frames):
            places[frame.path][frame.index].append(place)
        for by_index in places.values():  # Each file is opened once, and each mosaic decoded once.
            planes = self.decoder.planes(frames[next(iter(by_index.values()))[0]], list(by_index))
            for plane, plane_places in zip(planes, by_index.values(), strict=True):
                for place in plane_places:
                    frame = frames[place]
                    stored = plane[frame.tile][within]
                    mapped, padding = frame.values.apply(stored), frame.values.padding
                    if self.blanks_padding and padding:
                        mapped = np.where((stored >= padding[0]) & (stored <= padding[1]), np.nan, mapped)
                    values[place] = mapped
        return values


class FrameDecoder:
    """Decodes frames, caching where a multi-frame file's pixels are, as its header is slow to read."""

    def __init__(self) -> None:
        self._known: dict[Path, tuple[uid.UID, int, dict[str, Any]]] = {}  # syntax, offset and options

    def planes(self, frame: Frame, indices: list[Any]) -> Iterator[np.ndarray]:
        """Yield the stored planes at `indices` in the file of `frame`."""
        check_unchanged(frame.path, frame.stamp)
        with file_errors(frame.path):
            for plane in self._decode(frame, indices):
                if frame.values.low_bits:
                    unused = 8 * plane.itemsize - frame.values.bits
                    plane = (plane << (unused - frame.values.low_bits)) >> unused
                yield plane

    def _decode(self, frame: Frame, indices: list[Any]) -> Iterator[np.ndarray]:
        options: dict[str, Any] = {"correct_unused_bits": False} if frame.values.low_bits else {}
        if frame.path not in self._known:
            dataset = pydicom.dcmread(frame.path, force=True, defer_size=None if frame.index is None else 256)
            syntax = _decodable_syntax(frame, dataset)
            if syntax.is_deflated and dataset.BitsAllocated == 1:
                yield from _bit_planes(io.BytesIO(dataset.PixelData), 0, frame.shape, indices)
                return
            if frame.index is None or syntax.is_deflated:
                planes = (pixel_array(dataset, index=i or 0, **options) for i in indices)
                yield from _apply_palette(planes, dataset) if frame.is_colour else planes
                return
            if frame.is_colour and dataset.SamplesPerPixel == 1:
                source = frame.path if dataset.preamble else dataset
                yield from _apply_palette(iter_pixels(source, indices=indices), dataset)
                return
            self._known[frame.path] = syntax, *_pixel_options(dataset, options)
        syntax, start, options = self._known[frame.path]
        with frame.path.open("rb") as file:
            if options["bits_allocated"] == 1 and not syntax.is_compressed:
                yield from _bit_planes(file, start, (options["rows"], options["columns"]), indices)
                return
            file.seek(start)
            for plane, _ in get_decoder(syntax).iter_array(file, indices=indices, **options):
                yield plane


def _decodable_syntax(frame: Frame, dataset: Any) -> uid.UID:
    syntax = dataset.file_meta.get("TransferSyntaxUID") or _SYNTAX_BY_ENCODING[dataset.original_encoding]
    dataset.file_meta.TransferSyntaxUID = syntax
    try:
        if get_decoder(syntax).is_available:
            return uid.UID(syntax)
    except NotImplementedError:
        pass
    raise FileError(f"{frame.path.name} is stored as {syntax.name}, which we cannot decode; convert it")


def _apply_palette(planes: Iterator[np.ndarray], dataset: Any) -> Iterator[np.ndarray]:
    has_palette = dataset.get("PhotometricInterpretation") == "PALETTE COLOR"
    return (apply_color_lut(plane, dataset) if has_palette else plane for plane in planes)


def _pixel_options(dataset: Any, options: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    """Return the offset of a file's pixel data, and the options with which pydicom decodes it."""
    keyword = next((each for each in _PIXEL_KEYWORDS if each in dataset), None)
    if keyword is None:
        raise ValueError("its pixels are cut off")
    element = dataset.get_item(keyword, keep_deferred=True)
    described = as_pixel_options(dataset, pixel_keyword=keyword, pixel_vr=element.VR or "OW", **options)
    return element.value_tell, described


def _bit_planes(file: BinaryIO, start: int, shape: tuple[int, int], indices: list) -> Iterator[np.ndarray]:
    """Unpack frames of single bits, as pydicom misreads those that do not start with a byte."""
    size = shape[0] * shape[1]
    for index in indices:
        offset, skipped = divmod((index or 0) * size, 8)
        file.seek(start + offset)
        bits = np.unpackbits(np.frombuffer(file.read(size // 8 + 2), np.uint8), bitorder="little")
        yield bits[skipped : skipped + size].reshape(shape)
