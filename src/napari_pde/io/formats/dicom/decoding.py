"""The stored planes of one file."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import pydicom
from pydicom import uid
from pydicom.pixels import apply_color_lut, as_pixel_options, get_decoder, iter_pixels, pixel_array

from napari_pde.io.formats.dicom import decoder
from napari_pde.io.formats.dicom.frames import Frame
from napari_pde.io.lazy import check_unchanged
from napari_pde.io.problems import FileError, reading

decoder.register()

_SYNTAX_BY_ENCODING = {
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}
_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


@dataclass(frozen=True)
class _Pixels:
    """The offset and encoding of a file's pixel data."""

    syntax: uid.UID
    start: int
    options: dict[str, Any]


class Decoding:
    """Decodes frames, caching where a multi-frame file's pixels are, as its header is slow to read."""

    def __init__(self) -> None:
        self._known: dict[Any, _Pixels] = {}

    def planes(self, frame: Frame, indices: list[Any]) -> Iterator[np.ndarray]:
        """Yield the stored planes at `indices` in the file of `frame`."""
        check_unchanged(frame.path, frame.stamp)
        with reading(frame.path):
            for plane in self._unshifted(frame, indices):
                if frame.values.low_bits:
                    unused = 8 * plane.itemsize - frame.values.bits
                    plane = (plane << (unused - frame.values.low_bits)) >> unused
                yield plane

    def _unshifted(self, frame: Frame, indices: list[Any]) -> Iterator[np.ndarray]:
        options: dict[str, Any] = {"correct_unused_bits": False} if frame.values.low_bits else {}
        if frame.path not in self._known:
            dataset = pydicom.dcmread(frame.path, force=True, defer_size=None if frame.index is None else 256)
            syntax = _decodable_syntax(frame, dataset)
            if frame.index is None or syntax.is_deflated:
                yield from _coloured(
                    (pixel_array(dataset, index=i or 0, **options) for i in indices), dataset
                )
                return
            if frame.is_colour and dataset.SamplesPerPixel == 1:
                yield from _coloured(
                    iter_pixels(frame.path if dataset.preamble else dataset, indices=indices), dataset
                )
                return
            self._known[frame.path] = _located(dataset, syntax, options)
        with frame.path.open("rb") as file:
            yield from _from_file(file, self._known[frame.path], indices)


def _decodable_syntax(frame: Frame, dataset: Any) -> uid.UID:
    syntax = dataset.file_meta.get("TransferSyntaxUID") or _SYNTAX_BY_ENCODING[dataset.original_encoding]
    dataset.file_meta.TransferSyntaxUID = syntax
    try:
        if get_decoder(syntax).is_available:
            return uid.UID(syntax)
    except NotImplementedError:
        pass
    raise FileError(f"{frame.path.name} is stored as {syntax.name}, which we cannot decode; convert it")


def _coloured(planes: Iterator[np.ndarray], dataset: Any) -> Iterator[np.ndarray]:
    has_palette = dataset.get("PhotometricInterpretation") == "PALETTE COLOR"
    return (apply_color_lut(plane, dataset) if has_palette else plane for plane in planes)


def _located(dataset: Any, syntax: uid.UID, options: dict[str, Any]) -> _Pixels:
    keyword = next((each for each in _PIXEL_KEYWORDS if each in dataset), None)
    if keyword is None:
        raise ValueError("its pixels are cut off")
    element = dataset.get_item(keyword, keep_deferred=True)
    described = as_pixel_options(dataset, pixel_keyword=keyword, pixel_vr=element.VR or "OW", **options)
    return _Pixels(syntax, element.value_tell, described)


def _from_file(file: BinaryIO, pixels: _Pixels, indices: list[int]) -> Iterator[np.ndarray]:
    if pixels.options["bits_allocated"] == 1 and not pixels.syntax.is_compressed:
        # pydicom misreads frames of single bits that do not start with a byte.
        rows, columns = pixels.options["rows"], pixels.options["columns"]
        for index in indices:
            start, skipped = divmod(index * rows * columns, 8)
            file.seek(pixels.start + start)
            bits = np.unpackbits(
                np.frombuffer(file.read(rows * columns // 8 + 2), np.uint8), bitorder="little"
            )
            yield bits[skipped : skipped + rows * columns].reshape(rows, columns)
    else:
        file.seek(pixels.start)
        for plane, _ in get_decoder(pixels.syntax).iter_array(file, indices=indices, **pixels.options):
            yield plane
