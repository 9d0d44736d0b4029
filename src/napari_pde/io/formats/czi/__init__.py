"""Read Zeiss CZI. Each scene is a series, with the tiles of a mosaic at their positions."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import czifile

from napari_pde.io.calibration import build_volume, with_times
from napari_pde.io.details import Details
from napari_pde.io.errors import FileError, check_shape, truncated
from napari_pde.io.formats.czi import metadata, subblocks
from napari_pde.io.formats.czi.subblocks import Scene
from napari_pde.io.lazy import load, plane_chunks
from napari_pde.io.series import Series, describe_series, select_series
from napari_pde.io.volume import Volume
from napari_pde.messages import warn

_WIDEST_CHUNK = 4096


def series(path: Path) -> list[Series]:
    with czifile.CziFile(str(path)) as file:
        return _series(_xml(file), _scenes(path, file))


def _xml(file: Any) -> ElementTree.Element:
    return ElementTree.fromstring(file.metadata() or "<ImageDocument/>")


def _series(root: ElementTree.Element, scenes: dict[int, Scene]) -> list[Series]:
    return [describe_series(metadata.scene_name(root, n), scene.lengths) for n, scene in scenes.items()]


def _scenes(path: Path, file: Any) -> dict[int, Scene]:
    found, header = list(map(subblocks.subblock_of, file.subblock_directory)), file.header
    if any(each.file_part for each in file.subblock_directory):
        raise FileError(
            f"{path.name} is spread over several files, which we do not read; save it as one in ZEN"
        )
    offsets = (header.directory_position, header.metadata_position, *(each.position for each in found))
    if header.update_pending or not found or max(offsets) >= path.stat().st_size:
        raise truncated(path, "it was never finished, or its end is missing")
    scenes: dict[int, list[subblocks.Subblock]] = {}
    for block in sorted(found, key=lambda each: (each.scene, each.tile)):  # Later tiles lie on top.
        if not block.is_resampled:
            scenes.setdefault(block.scene, []).append(block)
    if not scenes:
        raise FileError(
            f"{path.name} is not stored on its own grid, as raw Airyscan or PALM data; process it in ZEN"
        )
    every = {(each.scene, each.start.get("C")) for each in found}
    if every != {(each.scene, each.start.get("C")) for each in found if not each.is_resampled}:
        warn(f"{path.name} has channels or scenes that are not stored on its grid; those are left out")
    return {number: Scene(path, each) for number, each in scenes.items()}


def read(path: Path, lazy: bool | None, number: int | None = None) -> Volume:
    with czifile.CziFile(str(path)) as file:
        root, scenes = _xml(file), _scenes(path, file)
        number = list(scenes)[select_series(path, _series(root, scenes), number)]
        scene = scenes[number]
        axes, first = list(scene.lengths), scene.blocks[0]
        check_shape(path, scene.shape, scene.dtype, path.stat().st_size)
        scene.warn_of_holes()
        metadata.warn_of_unapplied(path, root)
        is_rgb = first.colours > 1
        names, settings = ([], ()) if is_rgb else metadata.channels(root, scene.spans["C"], scene.dtype)
        position = metadata.stage_position(root, number, subblocks.metadata(file, first))
        firsts = {each.start.get("T", 0): each for each in reversed(scene.blocks)}
        seconds = metadata.seconds(root, file, [firsts[t] for t in sorted(firsts)], len(scene.spans["T"]))
    narrowed = [min(n, _WIDEST_CHUNK) if name in ("y", "x") else n for name, n in scene.lengths.items()]
    volume = build_volume(
        path,
        load(scene, plane_chunks(narrowed, axes, scene.dtype.itemsize), lazy),
        axes,
        metadata.sizes(root),
        header=root,
        rgb=is_rgb,
        channel_names=names,
        details=Details(channels=settings, stage_position=position),
    )
    return with_times(volume, seconds)
