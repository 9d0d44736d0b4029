"""Zeiss's CZI. Each scene is a series, with the tiles of a mosaic in their places."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_pde.io.acquisition import calibrated, chosen, described, timed
from napari_pde.io.details import Details
from napari_pde.io.formats.czi import blocks, description
from napari_pde.io.lazy import RegionReader, load, plane_chunks
from napari_pde.io.problems import FileError, check_claim, truncated
from napari_pde.io.series import Series
from napari_pde.io.streaming import Region
from napari_pde.io.volume import Volume
from napari_pde.notices import warn

# In the order that we give them.
_AXES = {"B": "block", "V": "view", "I": "illumination", "R": "rotation", "H": "phase"} | {
    each: each.lower() for each in "TCZYX"
}
_WIDEST_CHUNK = 4096


def series(path: Path) -> list[Series]:
    with blocks.opened(path) as file:
        return _series(_xml(file), _scenes(path, file))


def _xml(file: Any) -> ElementTree.Element:
    return ElementTree.fromstring(file.metadata() or "<ImageDocument/>")


def _series(root: ElementTree.Element, scenes: dict[int, "_Scene"]) -> list[Series]:
    return [described(description.scene_name(root, number), each.lengths) for number, each in scenes.items()]


def _scenes(path: Path, file: Any) -> dict[int, "_Scene"]:
    found, size = blocks.blocks(file), path.stat().st_size
    if any(each.file_part for each in found):
        raise FileError(
            f"{path.name} is spread over several files, which we do not read; save it as one in ZEN"
        )
    places = (
        file.header.directory_position,
        file.header.metadata_position,
        *(each.position for each in found),
    )
    if file.header.update_pending or not found or max(places) >= size:
        raise truncated(path, "it was never finished, or its end is missing")
    scenes: dict[int, list[blocks.Block]] = {}
    for block in sorted(found, key=lambda each: (each.scene, each.tile)):  # Later tiles lie on top.
        if not block.is_resampled:
            scenes.setdefault(block.scene, []).append(block)
    if not scenes:
        raise FileError(
            f"{path.name} is not stored on its own grid, as raw Airyscan or PALM data; process it in ZEN"
        )
    return {number: _Scene(path, each) for number, each in scenes.items()}


def read(path: Path, lazy: bool | None, number: int | None = None) -> Volume:
    with blocks.opened(path) as file:
        root, scenes = _xml(file), _scenes(path, file)
        number = list(scenes)[chosen(path, _series(root, scenes), number)]
        scene = scenes[number]
        axes, first = list(scene.lengths), scene.blocks[0]
        check_claim(path, scene.shape, scene.dtype, path.stat().st_size)
        scene.warn_of_holes()
        description.warn_of_unapplied(path, root)
        names, looks = (
            ([], ()) if first.colours > 1 else description.channels(root, scene.span("C"), scene.dtype)
        )
        position = description.stage_position(root, number, blocks.metadata(file, first))
        firsts = {each.start.get("T", 0): each for each in reversed(scene.blocks)}
        seconds = (
            description.seconds(root, file, [firsts[t] for t in sorted(firsts)], len(scene.span("T")))
            if "t" in axes
            else ()
        )
    narrowed = [
        min(length, _WIDEST_CHUNK) if name in ("y", "x") else length for name, length in scene.lengths.items()
    ]
    volume = calibrated(
        path,
        load(scene, plane_chunks(narrowed, axes, scene.dtype.itemsize), lazy),
        axes,
        description.sizes(root),
        header=root,
        rgb=first.colours > 1,
        channel_names=names,
        details=Details(channels=looks, stage_position=position),
    )
    return timed(volume, seconds)


class _Scene(RegionReader):
    def __init__(self, path: Path, found: list[blocks.Block]) -> None:
        self.blocks, colours = found, found[0].colours
        if any(each.colours != colours for each in found):
            raise FileError(f"{path.name} mixes colour and grey channels; save each apart in ZEN")
        starts, sizes = (
            np.array([[getattr(each, field).get(letter, default) for letter in _AXES] for each in found])
            for field, default in (("start", 0), ("size", 1))
        )
        self.corner, extent = starts.min(axis=0), (starts + sizes).max(axis=0) - starts.min(axis=0)
        kept = extent > 1
        self.letters = [letter for letter, is_kept in zip(_AXES, kept, strict=True) if is_kept]
        self.starts, self.stops = (starts - self.corner)[:, kept], (starts + sizes - self.corner)[:, kept]
        names = ["channel" if letter == "C" and colours > 1 else _AXES[letter] for letter in self.letters]
        self.lengths = dict(zip(names, extent[kept].tolist(), strict=True)) | (
            {"c": colours} if colours > 1 else {}
        )
        super().__init__(path, list(self.lengths.values()), np.result_type(*{each.dtype for each in found}))

    def span(self, letter: str) -> range:
        """In the file's own numbers."""
        start = int(self.corner[list(_AXES).index(letter)])
        return range(start, start + (self.shape[self.letters.index(letter)] if letter in self.letters else 1))

    def warn_of_holes(self) -> None:
        if len({(each.start.get("Y"), each.start.get("X")) for each in self.blocks}) > 1:
            warn(
                f"{self.path.name} is a mosaic: its tiles are laid where they were taken, unblended, "
                "with 0 between them"
            )
            count = sum(letter not in "YX" for letter in self.letters)
        else:
            count = len(self.letters)
        taken = np.unique(np.hstack([self.starts[:, :count], self.stops[:, :count]]), axis=0)
        missing = 1 - np.prod(taken[:, count:] - taken[:, :count], axis=1).sum() / math.prod(
            self.shape[:count]
        )
        if missing > 0:
            warn(f"{missing:.0%} of the planes of {self.path.name} were never taken, and read as 0")

    def read(self, region: Region) -> np.ndarray:
        count = len(self.letters)
        low, high = np.array([(span.start, span.stop) for span in region[:count]]).T
        values = np.zeros((*(high - low), self.blocks[0].colours), self.dtype)
        with blocks.opened(self.path) as file:
            for index in np.flatnonzero(((self.starts < high) & (self.stops > low)).all(axis=1)):
                block, start, stop = self.blocks[index], self.starts[index], self.stops[index]
                order = sorted(
                    range(len(block.size)), key=lambda axis: list(_AXES).index(list(block.size)[axis])
                )
                tile = (
                    blocks.voxels(self.path, file, block).transpose([*order, -1]).reshape(*(stop - start), -1)
                )
                first, last = np.maximum(start, low), np.minimum(stop, high)
                values[tuple(map(slice, first - low, last - low))] = tile[
                    tuple(map(slice, first - start, last - start))
                ]
        return values[..., region[-1] if len(region) > count else 0]
