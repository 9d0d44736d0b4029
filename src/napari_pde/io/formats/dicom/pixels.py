"""Decode the pixels of DICOM frames on demand."""

from collections import defaultdict
from typing import Any

import numpy as np

from napari_pde.io.formats.dicom.decoding import Decoding
from napari_pde.io.formats.dicom.values import Values


class Planes:
    """An array-like over a grid of frames. Its dtype is floating point if the values are rescaled."""

    def __init__(self, frames: np.ndarray, remarks: list[str]) -> None:
        self.frames, self.decoding = frames, Decoding()
        first = frames.flat[0]
        plane = next(self.decoding.planes(first, [first.index]))[first.tile]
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
            planes = self.decoding.planes(frames[next(iter(by_index.values()))[0]], list(by_index))
            for plane, plane_places in zip(planes, by_index.values(), strict=True):
                for place in plane_places:
                    frame = frames[place]
                    stored = plane[frame.tile][within]
                    meant, padding = frame.values.of(stored), frame.values.padding
                    if self.blanks_padding and padding:
                        meant = np.where((stored >= padding[0]) & (stored <= padding[1]), np.nan, meant)
                    values[place] = meant
        return values
