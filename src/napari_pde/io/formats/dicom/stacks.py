"""Split the frames of a series into separate images."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_pde.io.formats.dicom.frames import Frame
from napari_pde.io.formats.dicom.geometry import counts_by_position

Stack = list[Frame]

_UNSIZED = -99.0  # the logarithm of no real pixel size


def stacks_of(frames: list[Frame]) -> list[Stack]:
    """Group frames by size and orientation, as a localiser or a second slab may share a series."""
    stacks: list[Stack] = []
    for alike in _group_by(sorted(frames, key=lambda frame: frame.order), _kind):
        found: list[Stack] = []
        planes = np.empty((len(alike), 8))
        for frame in alike:
            planes[len(found)] = plane = _plane(frame)
            number = int((np.abs(planes[: len(found) + 1] - plane).max(axis=1) <= 1e-3).argmax())
            if number == len(found):
                found.append([])
            found[number].append(frame)
        stacks += [part for stack in found for part in _without_overlap(stack)]
    return stacks


def with_views_joined(stacks: list[Stack]) -> list[Stack]:
    """Join single images of different orientations, as in a localiser, into one entry."""

    def kind(stack: Stack) -> Any:
        is_view = len(stack) == 1 and stack[0].is_placed and not stack[0].segmentation
        return (stack[0].shape, stack[0].is_colour) if is_view else id(stack)

    return [[frame for stack in alike for frame in stack] for alike in _group_by(stacks, kind)]


def are_views(stack: Stack) -> bool:
    return bool(np.abs(np.array([_plane(frame) for frame in stack]) - _plane(stack[0])).max() > 2e-3)


def _kind(frame: Frame) -> Any:
    if frame.segmentation:  # Each numbers its own segments, even within one series.
        return frame.segmentation.identity, frame.shape, frame.is_placed
    is_clip = frame.index is not None and frame.is_repeated and not frame.is_placed
    return frame.shape, frame.is_colour, frame.is_placed, frame.path if is_clip else None


def _plane(frame: Frame) -> list[float]:
    directions = [0.0] * 6 if frame.directions is None else frame.directions.ravel().tolist()
    return directions + ([_UNSIZED] * 2 if frame.pixel_size is None else np.log(frame.pixel_size).tolist())


def _without_overlap(stack: Stack) -> list[Stack]:
    """Split a stack with unequal frame counts per position, if an attribute explains them."""
    counts = counts_by_position(stack)
    if len(set(counts)) <= 1 or stack[0].segmentation:
        return [stack]
    labels: list[Callable[[Frame], Any]] = [lambda frame: frame.parameters.get("kind")]
    if min(counts) == 1 and "voltage" in stack[0].parameters:  # CT scans that overlap; in MRI, a lost file.
        labels.append(lambda frame: frame.order[1])
    for label in labels:
        parts = _group_by(stack, label)
        if all(len(set(counts_by_position(part))) == 1 for part in parts):
            return parts
    return [stack]


def _group_by(items: list[Any], label: Callable[[Any], Any]) -> list[list[Any]]:
    parts = defaultdict(list)
    for item in items:
        parts[label(item)].append(item)
    return list(parts.values())
