"""Arrange the frames at each position along extra axes: time, diffusion weighting, echo and so on."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_pde.io.details import AxisContent, Details
from napari_pde.io.formats.dicom.acquisition import PARAMETERS, PARTS
from napari_pde.io.formats.dicom.frames import Frame
from napari_pde.io.formats.dicom.geometry import occurrences
from napari_pde.io.formats.dicom.timing import sort_by_time

Slices = list[list[Frame]]

_CONTRAST_PARAMETERS = ("echo", "inversion", "part")
_UNWEIGHTED_BELOW = 50  # s/mm²


@dataclass(frozen=True)
class FrameArray:
    """Frames arranged along the extra axes, and then by slice."""

    frames: np.ndarray
    axes: tuple[str, ...] = ()
    details: Details = field(default_factory=Details)
    time_step: float | None = None


def extra_axes_of(slices: Slices, messages: list[str]) -> FrameArray:
    """Arrange frames along at most two extra axes, the most that our output formats support."""
    names = [
        name for name in PARAMETERS if any(len({f.parameters.get(name) for f in each}) > 1 for each in slices)
    ]
    is_diffusion = any(frame.weighting.b for each in slices for frame in each)
    frames = _by_parameters(slices, names)
    if frames is None or (is_diffusion and names and _align_weightings(frames) is None):
        frames = _by_parameters(slices, [])
        assert frames is not None
        if not is_diffusion and names != ["kind"]:
            return _irregular_axis(frames[:, 0], names, messages)
        if not is_diffusion or names != ["kind"]:
            messages.append(f"has volumes along t that differ in {_describe(names)}")
        names = []
    for name in _CONTRAST_PARAMETERS:
        if any(len({frame.parameters.get(name) for frame in row}) > 1 for row in frames[0]):
            messages.append(f"has slices that differ in {PARAMETERS[name]}")
    along_t = _diffusion_axis(frames, messages) if is_diffusion else _time_axis(frames, messages)
    contents, lengths = _parameter_axes(along_t.frames[0], names, has_t=len(frames) > 1)
    times = [len(frames)] * (len(frames) > 1)
    return replace(
        along_t,
        frames=along_t.frames.reshape(*times, *lengths, len(slices)),
        axes=(*"t" * len(times), *contents),
        details=replace(along_t.details, contents={**along_t.details.contents, **contents}),
    )


def _by_parameters(slices: Slices, names: list[str]) -> np.ndarray | None:
    """Index frames by repeat, parameter combination and slice; None unless they fill that grid."""
    grid = []
    for frames in slices:
        cells = defaultdict(list)
        for frame, ranks in zip(frames, _ranks(frames, names), strict=True):
            cells[ranks].append(frame)
        grid.append(dict(sorted(cells.items())))
    repeats = {len(cell) for cells in grid for cell in cells.values()}
    if len(repeats) > 1 or len({tuple(cells) for cells in grid}) > 1:
        return None
    return np.array([list(cells.values()) for cells in grid]).T


def _ranks(frames: Any, names: list[str]) -> list[tuple[int, ...]]:
    """Rank each frame's parameters, as the values, such as a gated inversion time, may vary by slice."""
    keys = [[_sortable(frame, name) for name in names] for frame in frames]
    columns = zip(*keys, strict=True)
    ranks = [{key: rank for rank, key in enumerate(sorted(set(column)))} for column in columns]
    return [tuple(rank[key] for rank, key in zip(ranks, row, strict=True)) for row in keys]


def _sortable(frame: Frame, name: str) -> tuple[Any, ...]:
    if name not in frame.parameters:
        return ()
    return (PARTS.index(str(frame.parameters[name])) if name == "part" else frame.parameters[name],)


def _parameter_axes(
    frames: np.ndarray, names: list[str], has_t: bool
) -> tuple[dict[str, AxisContent], list[int]]:
    """Return the axes and their lengths, for frames indexed by parameter combination and slice."""
    for name in reversed(names):  # A parameter that the others determine needs no axis.
        others = [each for each in names if each != name]
        if len(set(_ranks(frames[:, 0], others))) == len(frames):
            names = others
    ranks = _ranks(frames[:, 0], names)
    lengths = [len(set(column)) for column in zip(*ranks, strict=True)]
    if len(names) + has_t > 2 or math.prod(lengths) != len(frames) or ranks != sorted(ranks):
        return {names[0] if len(names) == 1 else "contrast": _combined(frames[:, 0], names)}, [len(frames)]
    contents, grid = {}, frames.reshape(*lengths, -1)
    for axis, name in enumerate(names):
        rows = np.moveaxis(grid, axis, 0).reshape(lengths[axis], -1)
        values = [{_value(frame, name) for frame in row} for row in rows]
        known = tuple(each.pop() for each in values) if all(len(each) == 1 for each in values) else ()
        contents[name] = AxisContent(PARAMETERS[name], known)
    return contents, lengths


def _value(frame: Frame, name: str) -> float | str:
    return frame.parameters.get(name, "" if name in ("part", "coil", "kernel", "kind") else 0.0)


def _combined(frames: np.ndarray, names: list[str]) -> AxisContent:
    if len(names) == 1:
        return AxisContent(PARAMETERS[names[0]], tuple(_value(frame, names[0]) for frame in frames))
    labels = (", ".join(str(_value(frame, name)).removesuffix(".0") for name in names) for frame in frames)
    return AxisContent(_describe(names), tuple(labels))


def _describe(names: list[str]) -> str:
    return ", ".join(PARAMETERS[name] for name in names)


def _irregular_axis(frames: np.ndarray, names: list[str], messages: list[str]) -> FrameArray:
    messages.append(
        f"has images that differ in {_describe(names)} in no regular way: they go by their numbers"
    )
    return FrameArray(frames, ("contrast",), Details(contents={"contrast": _combined(frames[:, 0], names)}))


def _time_axis(frames: np.ndarray, messages: list[str]) -> FrameArray:
    if len(frames) == 1:
        return FrameArray(frames)
    if "DIFFUSION" in str(frames.flat[0].parameters.get("kind")).split():
        return FrameArray(
            frames, (), Details(contents={"t": AxisContent("diffusion weightings, not stated")})
        )
    frames, content, step = sort_by_time(frames, messages)
    return FrameArray(frames, (), Details(contents={"t": content} if content else {}), step)


def _diffusion_axis(frames: np.ndarray, messages: list[str]) -> FrameArray:
    if (aligned := _align_weightings(frames)) is None:
        messages.append("has slices that differ in their diffusion weightings, so no b-values are kept")
        return FrameArray(frames, (), Details(contents={"t": AxisContent("diffusion weightings")}))
    weightings = [frame.weighting for frame in aligned[:, 0, 0]]
    b_values = tuple(each.b for each in weightings)
    vectors = tuple((0.0 - x, 0.0 - y, z) for x, y, z in (each.direction for each in weightings))
    if not np.any(vectors):
        vectors, weighted = (), [b for b in b_values if b > _UNWEIGHTED_BELOW]
        is_explained = any("diffusion directions" in message for message in messages)
        if len(set(weighted)) < len(weighted) and not is_explained:
            messages.append("has b-values but no diffusion directions that we can read; try dcm2niix")
    elif lacking := [t for t, b in enumerate(b_values) if b > _UNWEIGHTED_BELOW and not any(vectors[t])]:
        messages.append(
            f"has diffusion weighting with no direction at t = {', '.join(map(str, lacking))}, "
            "as in a trace or ADC image that the scanner derived; leave that out of a tensor fit"
        )
    contents = {"t": AxisContent("diffusion weightings, b in s/mm²", b_values)}
    return FrameArray(aligned, (), Details(contents=contents, b_values=b_values, b_vectors=vectors))


def _align_weightings(frames: np.ndarray) -> np.ndarray | None:
    """Sort each slice's weightings like the first's, as Philips numbers its images at random."""
    columns = frames.reshape(len(frames), -1).T.copy()
    wanted = occurrences(frame.weighting for frame in columns[0])
    for column in columns[1:]:
        own = dict(zip(occurrences(frame.weighting for frame in column), column, strict=True))
        if own.keys() == set(wanted):
            column[:] = [own[key] for key in wanted]
    table = np.array([[(frame.weighting.b, *frame.weighting.direction) for frame in row] for row in columns])
    agree = np.allclose(table, table[0], rtol=0.02, atol=[5, 0.02, 0.02, 0.02])
    return columns.T.reshape(frames.shape) if agree else None
