"""Read a DICOM segmentation (SEG) as a label image, with the frames that it omits left empty."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_pde.io.details import SEGMENT_LAYERS, AxisContent, Details, Segment
from napari_pde.io.errors import FileError, check_shape
from napari_pde.io.formats.dicom.frames import Frame, Segmentation
from napari_pde.io.formats.dicom.geometry import SliceGrid, sparse_grid_of
from napari_pde.io.formats.dicom.pixels import FrameDecoder
from napari_pde.io.volume import Volume

Places = dict[Frame, tuple[int, int]]  # each frame's indices along t and z


def read_segmentation(frames: list[Frame], messages: list[str]) -> tuple[Volume, SliceGrid]:
    """Return the voxels with their axes and names, and the grid that they lie on."""
    first, about = frames[0], frames[0].segmentation
    assert about is not None
    grid = sparse_grid_of(first.path, frames, about.slice_spacing, messages)
    if grid.affine is not None and len(grid.slices) < about.source_count:
        messages.append(
            f"spans {len(grid.slices)} slices and refers to {about.source_count} images: it does not give "
            "the empty slices at either end, so match it to its scan by position, not by index"
        )
    places = _places(first.path, grid, messages)
    shape = (1 + max(t for t, _ in places.values()), len(grid.slices), *first.shape)
    check_shape(first.path, shape, np.dtype(np.uint8))
    decoder, groups = FrameDecoder(), _by_segment(frames, about)
    names = {number: f"segment {number}" for number in groups if number} | about.names
    details = Details(labels=True, files=tuple(dict.fromkeys(frame.path for frame in frames)))
    planes = _planes(decoder, frames)
    if about.kind == "FRACTIONAL" and any(((p != 0) & (p != about.full)).any() for _, p in planes):
        messages.append("holds fractions, not labels: each segment is a channel with values from 0 to 1")
        data = np.zeros((len(names), *shape), np.float32)
        for channel, number in enumerate(sorted(names)):
            for frame, plane in _planes(decoder, groups.get(number, [])):
                data[channel, *places[frame]] = plane / about.full
        channels = [names[number] for number in sorted(names)]
        return _volume(data, "c", replace(details, labels=False), channel_names=channels), grid
    layer_of: dict[int, int] = {}
    if about.kind == "LABELMAP":
        data = np.zeros((1, *shape), first.values.stored_type)
        for frame, plane in planes:
            data[0, *places[frame]] = plane
    else:
        data, layer_of = _layers(decoder, groups, places, shape)
    if len(data) > 1:
        messages.append(f"has segments that overlap: they are in {len(data)} layers of labels")
    segments = tuple(Segment(number, names[number], layer_of.get(number, 0)) for number in sorted(names))
    return _volume(data, "segment", replace(details, segments=segments)), grid


def _volume(data: np.ndarray, first_axis: str, details: Details, **fields: Any) -> Volume:
    single = tuple(axis for axis in range(3) if data.shape[axis] == 1)
    axes = [name for axis, name in enumerate((first_axis, *"tzyx")) if axis not in single]
    contents = {"segment": SEGMENT_LAYERS, "t": AxisContent("images that were segmented")}
    return Volume(data.squeeze(single), axes, details=replace(details, contents=contents), **fields)


def _places(path: Path, grid: SliceGrid, messages: list[str]) -> Places:
    """Find each frame's slice. Repeats, and the images of a clip that has no positions, go along t."""
    frames = [(frame, z) for z, each in enumerate(grid.slices) for frame in each]
    sources = sorted({frame.source for frame, _ in frames}) if grid.affine is None else [()]
    counts: Counter[Any] = Counter()
    places = {}
    for frame, z in frames:
        source = sources.index(frame.source) if grid.affine is None else 0
        key = frame.parameters.get("segment"), z, source
        places[frame] = source + len(sources) * counts[key], z
        counts[key] += 1
    if len(set(counts.values())) > 1:
        raise FileError(
            f"{path.name} has several frames of one segment at some positions and not at others, so we "
            "cannot tell which belong together; export each time point on its own"
        )
    if any(t for t, _ in places.values()):
        messages.append("segments several images of one place: they go along t, without any that it omits")
    return places


def _by_segment(frames: list[Frame], about: Segmentation) -> dict[int, list[Frame]]:
    if about.kind == "LABELMAP":
        return {}
    groups = defaultdict(list)
    for frame in frames:
        if "segment" not in frame.parameters and len(about.names) > 1:
            raise FileError(f"{frame.path.name} does not say which segment each frame holds; export it again")
        groups[int(frame.parameters.get("segment", min(about.names, default=1)))].append(frame)
    return dict(sorted(groups.items()))


def _layers(
    decoder: FrameDecoder, groups: dict[int, list[Frame]], places: Places, shape: tuple[int, ...]
) -> tuple[np.ndarray, dict[int, int]]:
    """Put each segment in the first layer where it overlaps no other. Also return each one's layer."""
    layers: list[np.ndarray] = []
    layer_of = {}
    for number, frames in groups.items():
        masks = [(places[frame], plane != 0) for frame, plane in _planes(decoder, frames)]
        free = (i for i, layer in enumerate(layers) if not any(layer[at][mask].any() for at, mask in masks))
        layer_of[number] = next(free, len(layers))
        if layer_of[number] == len(layers):
            layers.append(np.zeros(shape, np.min_scalar_type(max(groups))))
        for place, mask in masks:
            layers[layer_of[number]][place][mask] = number
    return np.stack(layers) if len(layers) > 1 else layers[0][None], layer_of


def _planes(decoder: FrameDecoder, frames: list[Frame]) -> Iterator[tuple[Frame, np.ndarray]]:
    for path in dict.fromkeys(frame.path for frame in frames):
        own = [frame for frame in frames if frame.path == path]
        yield from zip(own, decoder.planes(own[0], [frame.index for frame in own]), strict=True)
