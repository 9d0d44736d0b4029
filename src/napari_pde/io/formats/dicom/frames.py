"""Describe each plane as a `Frame`, whether it is a file, a frame of a file or a tile of a mosaic."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.datadict import keyword_for_tag

from napari_pde.engine.grid import Region
from napari_pde.io.errors import FileError
from napari_pde.io.formats.dicom.acquisition import (
    VECTORS,
    Parameters,
    clocks_of,
    frame_times,
    parameters_of,
    stated_step_of,
)
from napari_pde.io.formats.dicom.diffusion import Weighting, weighting_of
from napari_pde.io.formats.dicom.headers import Header, frame_count
from napari_pde.io.formats.dicom.tags import Tags, as_list
from napari_pde.io.formats.dicom.values import ValueMapping, value_mapping_of
from napari_pde.io.lazy import file_stamp

_TIME_INCREMENTS = {"FrameTime", "FrameTimeVector", "PhaseVector", "TimeSliceVector"}
_SLICE_INCREMENTS = {"GridFrameOffsetVector", "SliceVector", "SliceLocationVector"}
_CENTIMETRES = 3  # an ultrasound region's code for them
_AT_DETECTOR = "has its pixel size at the detector, where the patient is magnified"
_SPARE_PIXELS = "holds more pixels than its header describes, and the rest are left out; check the image"
_SPACINGS = {
    "PixelSpacing": "",
    "ImagerPixelSpacing": _AT_DETECTOR,
    "ImagePlanePixelSpacing": _AT_DETECTOR,
    "NominalScannedPixelSpacing": "has the pixel size of the scanned film or page, not of the patient",
}


@dataclass(frozen=True)
class Segmentation:
    """What a SEG file says of all its frames."""

    identity: Path | str  # shared only by the files of a concatenation
    kind: str  # BINARY, FRACTIONAL or LABELMAP
    names: dict[int, str]  # by segment number
    full: float  # the stored value of a fraction of 1
    slice_spacing: float | None  # as declared; not the thickness
    source_count: int  # of the images that it was drawn on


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
    segmentation: Segmentation | None = None
    source: tuple[Any, ...] = ()  # the UID and frame number of the image that an unplaced frame derives from

    @property
    def is_placed(self) -> bool:
        return self.position is not None and self.directions is not None


def frames_of(header: Header, tags: Tags) -> list[Frame]:
    """Describe a file's frames, with any mosaic still whole. `tags` include the shared functional groups."""
    count = frame_count(header.dataset)
    if any(tags.or_zero(f"TotalPixelMatrix{key}") > tags.number(key, 0) for key in ("Rows", "Columns")):
        raise FileError(
            f"{header.path.name} holds the tiles of a slide, which we do not join; save it as OME-TIFF"
        )
    if own := tags.get("PerFrameFunctionalGroupsSequence"):
        if len(own) < count:
            raise ValueError(f"it describes {len(own)} of its {count} frames")
        frames = [_frame(header, tags.with_group(own[i]), i if count > 1 else None) for i in range(count)]
    else:
        frames = _legacy_frames(header, tags, count) if count > 1 else [_frame(header, tags, None)]
    if not tags.is_segmentation:
        return frames
    segmentation = _segmentation(header, tags.with_group(own[0]) if own else tags)
    return [replace(frame, segmentation=segmentation) for frame in frames]


def _segmentation(header: Header, tags: Tags) -> Segmentation:
    names = {
        number: each.text("SegmentLabel") or each.text("SegmentDescription") or f"segment {number}"
        for each in tags.items("SegmentSequence")
        if (number := int(each.number("SegmentNumber", 0)))  # 0 is a label map's background.
    }
    sources = (each.get("ReferencedInstanceSequence") for each in tags.get("ReferencedSeriesSequence") or ())
    return Segmentation(
        identity=tags.text("ConcatenationUID") or header.path,
        kind=tags.text("SegmentationType"),
        names=names,
        full=tags.get_float("MaximumFractionalValue") or 255,
        slice_spacing=abs(tags.or_zero("SpacingBetweenSlices")) or None,
        source_count=max((len(each or ()) for each in sources), default=0),
    )


def _frame(header: Header, tags: Tags, index: int | None) -> Frame:
    messages = [_SPARE_PIXELS] if header.has_spare_pixels else []
    if tags.text("AnatomicalOrientationType") == "QUADRUPED":
        messages.append(
            "is of a quadruped: its left, dorsal and cranial are taken as left, posterior and superior"
        )
    position, directions = tags.numbers("ImagePositionPatient"), _directions(tags, messages)
    location, values = tags.get_float("ImagePositionVolume", 2), value_mapping_of(tags, messages)
    return Frame(
        path=header.path,
        stamp=file_stamp(header.path),
        index=index,
        shape=(int(header.dataset.Rows), int(header.dataset.Columns)),
        is_colour=not values.stored_type,
        position=None if position is None else position.reshape(3),
        directions=directions,
        location=tags.get_float("SliceLocation") if location is None else location,
        pixel_size=pixel_size(tags, messages),
        aspect=pixel_aspect(tags),
        slice_step=abs(tags.or_zero("SpacingBetweenSlices") or tags.or_zero("SliceThickness")) or None,
        values=values,
        order=(
            tags.get_float("TemporalPositionIndex") or tags.or_zero("TemporalPositionIdentifier"),
            tags.or_zero("AcquisitionNumber"),
            tags.or_zero("EchoNumbers"),
            tags.or_zero("InstanceNumber"),
            tags.or_zero("ConcatenationFrameOffsetNumber") + (index or 0),
        ),
        parameters=parameters_of(tags),
        clocks=clocks_of(tags),
        repetition=tags.or_zero("RepetitionTime") / 1000 or None,
        stated_step=stated_step_of(tags),
        weighting=weighting_of(tags, directions, messages),
        messages=tuple(messages),
        is_repeated=any(key in header.dataset for key in ("FrameTime", "FrameTimeVector")),
        slice_number=tags.get_float("InStackPositionNumber"),
        source=_source(tags) if position is None or directions is None else (),
    )


def _source(tags: Tags) -> tuple[Any, ...]:
    for each in tags.items("SourceImageSequence"):
        return each.text("ReferencedSOPInstanceUID"), each.or_zero("ReferencedFrameNumber")
    return ()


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
    if slices and (step := tags.get_float("SpacingBetweenSlices")):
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


def pixel_size(tags: Tags, messages: list[str]) -> np.ndarray | None:
    """Return the distance in mm between rows, then between columns."""
    for keyword, message in _SPACINGS.items():
        sizes = tags.numbers(keyword)
        if sizes is not None and (sizes > 0).all():
            messages += filter(None, [message])
            return np.broadcast_to(sizes, 2)
    return _of_ultrasound(tags, messages)


def pixel_aspect(tags: Tags) -> float:
    """Return a pixel's height divided by its width, for use when its size is unknown."""
    height, width = (tags.or_zero("PixelAspectRatio", index) for index in (0, 1))
    return height / width if height > 0 and width > 0 else 1.0


def _of_ultrasound(tags: Tags, messages: list[str]) -> np.ndarray | None:
    regions = tags.items("SequenceOfUltrasoundRegions")
    if any(each.get("PixelComponentOrganization") is not None for each in regions):
        messages.append("has a calibration of its ultrasound values, which is not applied")
    sizes = [
        [10 * abs(each.or_zero(f"PhysicalDelta{axis}")) for axis in "YX"]
        for each in regions
        if all(each.get_float(f"PhysicalUnits{axis}Direction") == _CENTIMETRES for axis in "YX")
    ]
    if not sizes or not np.all(sizes):
        return None
    ends = [[each.or_zero(f"RegionLocationMax{axis}1") for axis in "YX"] for each in regions]
    if (np.max(ends, axis=0) > [tags.number("Rows", 0), tags.number("Columns", 0)]).any():
        messages.append(
            "has ultrasound regions that reach outside it, as after resizing, so their size is not taken"
        )
        return None
    if not np.allclose(sizes, sizes[0], rtol=1e-3):
        messages.append("has ultrasound regions of different pixel sizes, so none is taken")
        return None
    if len(sizes) < len(regions):
        messages.append("has regions, such as a trace or a spectrum, where its pixel size does not hold")
    return np.array(sizes[0])
