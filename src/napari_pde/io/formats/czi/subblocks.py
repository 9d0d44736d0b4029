"""Read CZI subblocks and join them into scenes, with the czifile of 2019 or a current one."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import czifile
import imagecodecs
import numpy as np

from napari_pde.engine.grid import Region
from napari_pde.io.errors import FileError
from napari_pde.io.lazy import RegionReader
from napari_pde.messages import warn

_IS_OLD = not hasattr(czifile, "CziSegment")  # that of 2019, the last for Python 3.11
_RAW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 4, 5, 6
_LETTERS = "BVIRHTCZYX"  # in the order that we give them
_NAMES = {"B": "block", "V": "view", "I": "illumination", "R": "rotation", "H": "phase"}


@dataclass(frozen=True)
class Subblock:
    position: int
    scene: int
    tile: int
    start: dict[str, int]  # by Zeiss's letter for each axis
    size: dict[str, int]
    dtype: np.dtype
    colours: int
    is_resampled: bool  # as the levels of a pyramid are


def subblock_of(entry: Any) -> Subblock:
    """Convert an entry of czifile's subblock directory."""
    letters = entry.axes if _IS_OLD else entry.dims
    start, size = (dict(zip(letters[:-1], each, strict=False)) for each in (entry.start, entry.shape))
    if _IS_OLD:
        size.pop("S", None)
        scene, tile, dtype = start.pop("S", 0), entry.mosaic_index or 0, np.dtype(entry.dtype).base
    else:
        scene, tile, dtype = max(0, entry.scene_index), max(0, entry.mosaic_index), entry.pixel_type.dtype
    colours, is_resampled = entry.shape[-1], entry.shape != entry.stored_shape
    return Subblock(entry.file_position, scene, tile, start, size, dtype, colours, is_resampled)


def _segment(file: Any, block: Subblock) -> Any:
    if _IS_OLD:  # The private `_fh` is safe to use, as that version no longer changes.
        return czifile.Segment(file._fh, block.position).data()
    return czifile.CziSegment(file, block.position).data()


def metadata(file: Any, block: Subblock) -> str:
    return str(_segment(file, block).metadata(**({"raw": True} if _IS_OLD else {})))


def voxels(path: Path, file: Any, block: Subblock) -> np.ndarray:
    """Decode a subblock. Its colours are the last axis, red first."""
    segment, shape = _segment(file, block), (*block.size.values(), block.colours)
    if not _IS_OLD or segment.compression in (_RAW, _JPEG_XR):
        return np.reshape(segment.data(), shape)
    if segment.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        raise FileError(f"{path.name} is compressed in a way that needs Python 3.12 and the newest czifile")
    compressed = segment.data(raw=True)
    header = compressed[: compressed[0]] if segment.compression == _ZSTD_WITH_HEADER else b""
    size = math.prod(shape) * block.dtype.itemsize
    flat = np.frombuffer(imagecodecs.zstd_decode(compressed[len(header) :], out=size), "u1")
    if len(header) == 3 and header[2] & 1 and block.dtype.itemsize == 2:  # all low bytes, then all high ones
        flat = flat.reshape(2, -1).T.ravel()
    values = flat.view(block.dtype).reshape(shape)
    return values[..., [2, 1, 0, 3][: block.colours]] if block.colours > 1 else values


class Scene(RegionReader):
    """Reads the subblocks of one scene as an array, with 0 where there is none."""

    def __init__(self, path: Path, found: list[Subblock]) -> None:
        self.blocks, colours = found, found[0].colours
        if any(each.colours != colours for each in found):
            raise FileError(f"{path.name} mixes colour and grey channels; save each apart in ZEN")
        starts = np.array([[each.start.get(letter, 0) for letter in _LETTERS] for each in found])
        stops = starts + [[each.size.get(letter, 1) for letter in _LETTERS] for each in found]
        low, high = starts.min(axis=0), stops.max(axis=0)
        self.spans = dict(zip(_LETTERS, map(range, low, high), strict=True))  # in the file's own numbers
        self.letters = [letter for letter, span in self.spans.items() if len(span) > 1]
        self.starts, self.stops = ((each - low)[:, high - low > 1] for each in (starts, stops))
        names = _NAMES | ({"C": "channel"} if colours > 1 else {})
        self.lengths = {names.get(letter, letter.lower()): len(self.spans[letter]) for letter in self.letters}
        self.lengths |= {"c": colours} if colours > 1 else {}
        super().__init__(path, list(self.lengths.values()), np.result_type(*{each.dtype for each in found}))

    def warn_of_holes(self) -> None:
        name, count = self.path.name, len(self.letters)
        if len({(each.start.get("Y"), each.start.get("X")) for each in self.blocks}) > 1:
            warn(f"{name} is a mosaic: its tiles are laid where they were taken, unblended, with 0 between")
            count = sum(letter not in "YX" for letter in self.letters)
        boxes = np.unique(np.hstack([self.starts[:, :count], self.stops[:, :count]]), axis=0)
        taken = np.prod(boxes[:, count:] - boxes[:, :count], axis=1).sum() / math.prod(self.shape[:count])
        if taken < 1:
            warn(f"{1 - taken:.0%} of the planes of {name} were never taken, and read as 0")

    def read(self, region: Region) -> np.ndarray:
        count = len(self.letters)
        low, high = np.array([(span.start, span.stop) for span in region[:count]]).T
        values = np.zeros((*(high - low), self.blocks[0].colours), self.dtype)
        with czifile.CziFile(str(self.path)) as file:
            for index in np.flatnonzero(((self.starts < high) & (self.stops > low)).all(axis=1)):
                block, start, stop = self.blocks[index], self.starts[index], self.stops[index]
                order = np.argsort([_LETTERS.index(letter) for letter in block.size])
                tile = voxels(self.path, file, block).transpose([*order, -1])
                first, last = np.maximum(start, low), np.minimum(stop, high)
                shared = tile.reshape(*(stop - start), -1)[tuple(map(slice, first - start, last - start))]
                values[tuple(map(slice, first - low, last - low))] = shared
        return values[..., region[-1] if len(region) > count else 0]
