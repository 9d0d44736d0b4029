"""Describe each plane as a `Frame`, whether it is a file, a frame of a file or a tile of a mosaic."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydicom.datadict import keyword_for_tag

from napari_pde.engine.grid import Region
from napari_pde.io.errors import FileError
from napari_pde.io.formats.dicom.acquisition import VECTORS, Parameters, clocks_of, frame_times, parameters_of
from napari_pde.io.formats.dicom.diffusion import Weighting, weighting_of
from napari_pde.io.formats.dicom.headers import Header, frame_count
from napari_pde.io.formats.dicom.spacing import pixel_aspect, pixel_size
from napari_pde.io.formats.dicom.tags import Tags, as_list
from napari_pde.io.formats.dicom.values import ValueMapping, value_mapping_of
from napari_pde.io.lazy import file_stamp

_TIME_INCREMENTS = {"FrameTime", "FrameTimeVector", "PhaseVector", "TimeSliceVector"}
_SLICE_INCREMENTS = {"GridFrameOffsetVector", "SliceVector", "SliceLocationVector"}


@dataclass(frozen=True, eq=False)
class Frame:
    path: Path
    stamp: tuple[int, int]
    index: int | None  # None in a file of one frame
    shape: tuple[int, int]
    is_colour: bool
    position: np.ndarray | None  # of the first pixel, in LPS mm
    directions: np.ndarray | None  # of a step in row index, then in column index
    location: float | None  # in mm across the slices, for when the position is of no use
    pixel_size: np.ndarray | None  # between rows, then between columns
    aspect: float
    slice_step: float | None  # as declared, which is less to be trusted than the positions
    values: ValueMapping
    order: tuple[float, ...]  # among the frames at one position: time point, acquisition, then the rest
    parameters: Parameters
    clocks: dict[str, float]
    repetition: float | None  # in seconds
    stated_step: float | None  # seconds between time points, for when there is no clock
    weighting: Weighting
    messages: tuple[str, ...]  # warnings, each to be prefixed with the name of what was opened
    is_repeated: bool = False  # whether its file's frames are of one place, unless they say otherwise
    slice_number: float | None = None
    tile: Region = (slice(None), slice(None))

    @property
    def is_placed(self) -> bool:
        return self.position is not None and self.directions is not None


def frames_of(header: Header, tags: Tags) -> list[Frame]:
    """Describe a file's frames, with any mosaic still whole. `tags` include the shared functional groups."""
    count = frame_count(header.dataset)
    if any(
        (tags.optional_number(f"TotalPixelMatrix{key}") or 0) > tags.number(key, 0)
        for key in ("Rows", "Columns")
    ):
        raise FileError(
            f"{header.path.name} holds the tiles of a slide, which we do not join; save it as OME-TIFF"
        )
    if own := tags.get("PerFrameFunctionalGroupsSequence"):
        if len(own) < count:
            raise ValueError(f"it describes {len(own)} of its {count} frames")
        return [_frame(header, tags.with_group(own[i]), i if count > 1 else None) for i in range(count)]
    return _legacy_frames(header, tags, count) if count > 1 else [_frame(header, tags, None)]


def _frame(header: Header, tags: Tags, index: int | None) -> Frame:
    messages = list(header.messages)
    if tags.text("AnatomicalOrientationType") == "QUADRUPED":
        messages.append(
            "is of a quadruped: its left, dorsal and cranial are taken as left, posterior and superior"
        )
    position, directions = tags.numbers("ImagePositionPatient"), _directions(tags, messages)
    location, values = tags.optional_number("ImagePositionVolume", 2), value_mapping_of(tags, messages)
    return Frame(
        path=header.path,
        stamp=file_stamp(header.path),
        index=index,
        shape=(int(header.dataset.Rows), int(header.dataset.Columns)),
        is_colour=not values.stored_type,
        position=None if position is None else position.reshape(3),
        directions=directions,
        location=tags.optional_number("SliceLocation") if location is None else location,
        pixel_size=pixel_size(tags, messages),
        aspect=pixel_aspect(tags),
        slice_step=abs(
            tags.optional_number("SpacingBetweenSlices") or tags.optional_number("SliceThickness") or 0
        )
        or None,
        values=values,
        order=(
            tags.optional_number("TemporalPositionIndex")
            or tags.optional_number("TemporalPositionIdentifier")
            or 0,
            tags.optional_number("AcquisitionNumber") or 0,
            tags.optional_number("EchoNumbers") or 0,
            tags.optional_number("InstanceNumber") or 0,
            (tags.optional_number("ConcatenationFrameOffsetNumber") or 0) + (index or 0),
        ),
        parameters=parameters_of(tags),
        clocks=clocks_of(tags),
        repetition=(tags.optional_number("RepetitionTime") or 0) / 1000 or None,
        stated_step=(tags.optional_number("FrameTime") or tags.optional_number("TemporalResolution") or 0)
        / 1000
        or None,
        weighting=weighting_of(tags, directions, messages),
        messages=tuple(messages),
        is_repeated=any(key in header.dataset for key in ("FrameTime", "FrameTimeVector")),
        slice_number=tags.optional_number("InStackPositionNumber"),
    )


def _directions(tags: Tags, messages: list[str]) -> np.ndarray | None:
    cosines = tags.numbers("ImageOrientationPatient")
    if cosines is None or not cosines.any():
        return None
    directions = cosines.reshape(2, 3)[::-1]
    lengths = np.linalg.norm(directions, axis=1)
    if not lengths.all() or abs(directions[0] @ directions[1]) > 0.99 * lengths.prod():
        messages.append("has an orientation that does not span a plane, and so is not placed in the patient")
        return None
    return directions


def _legacy_frames(header: Header, tags: Tags, count: int) -> list[Frame]:
    """Build the frames of a legacy multi-frame file, which describes the first and lists the changes."""
    if tags.text("Modality") == "NM" and any("RECON" in word for word in tags.image_type):
        for detector in as_list(tags.get("DetectorInformationSequence"))[:1]:
            tags = tags.with_group(detector)  # It holds the position.
    first = _frame(header, tags, 0)
    increments = {keyword_for_tag(tag) or str(tag) for tag in as_list(tags.get("FrameIncrementPointer"))}
    others = sorted(increments - _TIME_INCREMENTS - _SLICE_INCREMENTS - set(VECTORS.values()))
    messages = [f"has frames that differ in {name}, which is not applied" for name in others]

    def listed(keyword: str) -> list[float]:
        values = tags.numbers(keyword)
        if values is not None and len(values) < count and keyword in _SLICE_INCREMENTS:
            raise ValueError(f"its {keyword} has {len(values)} values for {count} frames")
        return [] if values is None or len(values) < count else values.tolist()

    parameters = {name: values for name, keyword in VECTORS.items() if (values := listed(keyword))}
    slices, locations, offsets = map(listed, ("SliceVector", "SliceLocationVector", "GridFrameOffsetVector"))
    if slices and (step := tags.optional_number("SpacingBetweenSlices")):
        offsets = [(number - slices[0]) * step for number in slices]
    times = frame_times(tags, count)
    is_repeated = first.is_repeated or bool(parameters or times or listed("TimeSliceVector"))
    locations = offsets or locations

    def position(index: int) -> np.ndarray | None:
        if first.position is None or first.directions is None or not offsets:
            return first.position if is_repeated and not (slices or locations) else None
        return first.position + np.cross(*first.directions[::-1]) * (offsets[index] - offsets[0])

    return [
        replace(
            first,
            index=index,
            position=position(index),
            location=locations[index] if locations else None,
            slice_number=slices[index] if slices else None,
            order=(*first.order[:-1], index),
            parameters=first.parameters | {name: values[index] for name, values in parameters.items()},
            clocks=first.clocks | ({"frame": float(times[index])} if times else {}),
            is_repeated=is_repeated,
            messages=(*first.messages, *messages),
        )
        for index in range(count)
    ]
