"""The pixels of arranged frames, decoded on demand."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.pixels import apply_color_lut, get_decoder, iter_pixels, pixel_array

from napari_pde.io.formats.dicom import decoder
from napari_pde.io.formats.dicom.frames import Frame
from napari_pde.io.formats.dicom.headers import is_compressed
from napari_pde.io.formats.dicom.values import Values
from napari_pde.io.lazy import check_unchanged
from napari_pde.io.problems import FileError, reading

decoder.register()

_SYNTAX_BY_ENCODING = {
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}


class Planes:
    """An array-like over a grid of frames; floats if their values are not the stored numbers."""

    def __init__(self, frames: np.ndarray, remarks: list[str]) -> None:
        self.frames = frames
        first = frames.flat[0]
        plane = next(_decoded(first, [first.index]))[first.tile]
        meanings = {frame.values for frame in frames.flat}
        stored = {each.stored_type for each in meanings}
        self.dtype = np.result_type(plane.dtype, *(stored if len(stored) > 1 else ()))
        if any(each.is_scaled for each in meanings):
            self.dtype = np.promote_types(self.dtype, np.float32)
        ranges = {self._padding_range(each, plane.dtype) for each in meanings}
        # One range of values must tell padding from data in every slice.
        self.blanks_padding = len(ranges) > 1 or any(each.padding and each.table for each in meanings)
        self.padding = None if self.blanks_padding else ranges.pop()
        if self.blanks_padding:
            self.dtype = np.promote_types(self.dtype, np.float32)
            remarks.append("has padding that no one range of values tells from data: it is read as NaN")
        self.shape, self.chunks = frames.shape + plane.shape, (1,) * frames.ndim + plane.shape
        self.ndim = len(self.shape)

    def _padding_range(self, meaning: Values, stored: np.dtype) -> tuple[float, float] | None:
        if meaning.padding is None:
            return None
        ends = meaning.of(np.array(meaning.padding, stored if stored.kind == "f" else None))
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
            planes = _decoded(frames[next(iter(by_index.values()))[0]], list(by_index))
            for plane, plane_places in zip(planes, by_index.values(), strict=True):
                for place in plane_places:
                    frame = frames[place]
                    stored = plane[frame.tile][within]
                    meant, padding = frame.values.of(stored), frame.values.padding
                    if self.blanks_padding and padding:
                        meant = np.where((stored >= padding[0]) & (stored <= padding[1]), np.nan, meant)
                    values[place] = meant
        return values


def _decoded(frame: Frame, indices: list[Any]) -> Iterator[np.ndarray]:
    """The planes at `indices` in the file of `frame`."""
    check_unchanged(frame.path, frame.stamp)
    with reading(frame.path):
        dataset = pydicom.dcmread(frame.path, force=True, defer_size="1 MB")
        syntax = dataset.file_meta.get("TransferSyntaxUID")
        if syntax and not _can_decode(syntax):
            raise FileError(
                f"{frame.path.name} is stored as {syntax.name}, which we cannot decode; convert it"
            )
        planes: Iterator[np.ndarray]
        options: dict[str, Any] = {"correct_unused_bits": False} if frame.values.low_bits else {}
        if dataset.BitsAllocated == 1 and frame.index is not None and not is_compressed(dataset):
            planes = (_bits(dataset, index) for index in indices)
        elif frame.index is not None and dataset.preamble and syntax and not syntax.is_deflated:
            planes = iter_pixels(frame.path, indices=indices, **options)  # Reads no other frames.
        else:
            dataset.file_meta.TransferSyntaxUID = syntax or _SYNTAX_BY_ENCODING[dataset.original_encoding]  # type: ignore[index]
            planes = (pixel_array(dataset, index=index or 0, **options) for index in indices)
        for plane in planes:
            if frame.values.low_bits:
                unused = 8 * plane.itemsize - dataset.BitsStored
                plane = (plane << (unused - frame.values.low_bits)) >> unused
            has_palette = dataset.get("PhotometricInterpretation") == "PALETTE COLOR"
            yield apply_color_lut(plane, dataset) if has_palette else plane


def _bits(dataset: Any, index: int) -> np.ndarray:
    """pydicom misreads frames of single bits that do not start with a byte."""
    count = dataset.Rows * dataset.Columns
    start, skipped = divmod(index * count, 8)
    packed = np.frombuffer(dataset.PixelData, np.uint8)[start:]
    return np.unpackbits(packed, count=skipped + count, bitorder="little")[skipped:].reshape(dataset.Rows, -1)


def _can_decode(syntax: uid.UID) -> bool:
    try:
        return get_decoder(syntax).is_available
    except NotImplementedError:
        return False
