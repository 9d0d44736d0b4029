"""Read Zeiss CZI. Each scene is a series, with the tiles of a mosaic at their positions."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from napari_pde.io.calibration import calibrated, timed
from napari_pde.io.details import Details
from napari_pde.io.formats.czi import blocks, description
from napari_pde.io.formats.czi.scene import Scene
from napari_pde.io.lazy import load, plane_chunks
from napari_pde.io.problems import FileError, check_claim, truncated
from napari_pde.io.series import Series, chosen, described
from napari_pde.io.volume import Volume
from napari_pde.notices import warn

_WIDEST_CHUNK = 4096


def series(path: Path) -> list[Series]:
    with blocks.opened(path) as file:
        return _series(_xml(file), _scenes(path, file))


def _xml(file: Any) -> ElementTree.Element:
    return ElementTree.fromstring(file.metadata() or "<ImageDocument/>")


def _series(root: ElementTree.Element, scenes: dict[int, Scene]) -> list[Series]:
    return [described(description.scene_name(root, number), each.lengths) for number, each in scenes.items()]


def _scenes(path: Path, file: Any) -> dict[int, Scene]:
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
    every = {(each.scene, each.start.get("C")) for each in found}
    if every != {(each.scene, each.start.get("C")) for each in found if not each.is_resampled}:
        warn(f"{path.name} has channels or scenes that are not stored on its grid; those are left out")
    return {number: Scene(path, each) for number, each in scenes.items()}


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
            ([], ()) if first.colours > 1 else description.channels(root, scene.spans["C"], scene.dtype)
        )
        position = description.stage_position(root, number, blocks.metadata(file, first))
        firsts = {each.start.get("T", 0): each for each in reversed(scene.blocks)}
        seconds = description.seconds(root, file, [firsts[t] for t in sorted(firsts)], len(scene.spans["T"]))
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
