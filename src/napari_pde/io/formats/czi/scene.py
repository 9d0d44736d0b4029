"""Assemble one scene of a CZI from its subblocks."""

import math
from pathlib import Path

import numpy as np

from napari_pde.engine.grid import Region
from napari_pde.io.errors import FileError
from napari_pde.io.formats.czi import subblocks
from napari_pde.io.lazy import RegionReader
from napari_pde.notices import warn

_LETTERS = "BVIRHTCZYX"  # in the order that we give them
_NAMES = {"B": "block", "V": "view", "I": "illumination", "R": "rotation", "H": "phase"}


class Scene(RegionReader):
    def __init__(self, path: Path, found: list[subblocks.Subblock]) -> None:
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
        with subblocks.opened(self.path) as file:
            for index in np.flatnonzero(((self.starts < high) & (self.stops > low)).all(axis=1)):
                block, start, stop = self.blocks[index], self.starts[index], self.stops[index]
                order = np.argsort([_LETTERS.index(letter) for letter in block.size])
                tile = subblocks.voxels(self.path, file, block).transpose([*order, -1])
                first, last = np.maximum(start, low), np.minimum(stop, high)
                shared = tile.reshape(*(stop - start), -1)[tuple(map(slice, first - start, last - start))]
                values[tuple(map(slice, first - low, last - low))] = shared
        return values[..., region[-1] if len(region) > count else 0]
