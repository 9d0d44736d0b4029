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
from napari_pde.io.lazy import check_unchanged
from napari_pde.io.problems import FileError, reading

decoder.register()

_SYNTAX_BY_ENCODING = {
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}


class Planes:
    """An array-like over a grid of frames; float32 if they have a rescale slope or intercept."""

    def __init__(self, frames: np.ndarray) -> None:
        self.frames = frames
        first = frames.flat[0]
        plane = next(_decoded(first, [first.index]))[first.tile]
        self.is_rescaled = any((frame.slope, frame.intercept) != (1, 0) for frame in frames.flat)
        self.dtype = np.promote_types(plane.dtype, np.float32 if self.is_rescaled else plane.dtype)
        self.shape, self.chunks = frames.shape + plane.shape, (1,) * frames.ndim + plane.shape
        self.ndim = len(self.shape)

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
                    values[place] = stored * frame.slope + frame.intercept if self.is_rescaled else stored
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
        if frame.index is not None and dataset.preamble and syntax and not syntax.is_deflated:
            planes = iter_pixels(frame.path, indices=indices)  # Reads those frames and no others.
        else:
            dataset.file_meta.TransferSyntaxUID = syntax or _SYNTAX_BY_ENCODING[dataset.original_encoding]  # type: ignore[index]
            planes = (pixel_array(dataset, index=index) for index in indices)
        for plane in planes:
            has_palette = dataset.get("PhotometricInterpretation") == "PALETTE COLOR"
            yield apply_color_lut(plane, dataset) if has_palette else plane


def _can_decode(syntax: uid.UID) -> bool:
    try:
        return get_decoder(syntax).is_available
    except NotImplementedError:
        return False
