"""One description for every plane, whether it is a file, a frame of a file or a tile of a mosaic."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_pde.io.lazy import file_stamp
from napari_pde.io.problems import FileError
from napari_pde.io.streaming import Region, tiles


@dataclass(frozen=True, eq=False)
class Frame:
    path: Path
    stamp: tuple[int, int]
    index: int | None  # None in a file of one frame
    position: np.ndarray | None  # of the first pixel, in LPS mm
    directions: np.ndarray | None  # of a step in row index, then in column index
    pixel_size: np.ndarray | None  # between rows, then between columns
    slice_step: float | None  # as declared, which is less to be trusted than the positions
    slope: float
    intercept: float
    order: tuple[Any, ...]  # among the frames at one position
    time_step: float | None
    is_cine: bool
    tile: Region = (slice(None), slice(None))


def frames_of(header: Any) -> list[Frame]:
    count = int(header.get("NumberOfFrames") or 1)
    frames = [_frame(header, index if count > 1 else None) for index in range(count)]
    if "MOSAIC" in (header.get("ImageType") or ()):
        return _mosaic_tiles(header, frames[0])
    if count > 1 and "PerFrameFunctionalGroupsSequence" not in header:
        return _spread(header, frames)
    return frames


def _frame(header: Any, index: int | None) -> Frame:
    own = header.get("PerFrameFunctionalGroupsSequence") or ()
    groups = [*own[index or 0 : (index or 0) + 1], *(header.get("SharedFunctionalGroupsSequence") or ())]

    def numbers(keyword: str, sequence: str = "") -> np.ndarray | None:
        """An enhanced file gives a value for the frame or for all frames; a classic one, at the top."""
        for owner in [*(item for group in groups for item in group.get(sequence) or ()), header]:
            if owner.get(keyword) not in (None, ""):
                return np.array(owner.get(keyword), dtype=float, ndmin=1)
        return None

    def number(keyword: str, sequence: str = "", default: float = 0.0) -> float:
        values = numbers(keyword, sequence)
        return default if values is None else float(values[0])

    cosines = numbers("ImageOrientationPatient", "PlaneOrientationSequence")
    sizes = numbers("PixelSpacing", "PixelMeasuresSequence")
    sizes = numbers("ImagerPixelSpacing") if sizes is None else sizes
    steps = [number(key, "PixelMeasuresSequence") for key in ("SpacingBetweenSlices", "SliceThickness")]
    interval = number("FrameTime") or number("RepetitionTime", "MRTimingAndRelatedParametersSequence")
    return Frame(
        path=Path(header.filename),
        stamp=file_stamp(Path(header.filename)),
        index=index,
        position=numbers("ImagePositionPatient", "PlanePositionSequence"),
        directions=cosines.reshape(2, 3)[::-1] if cosines is not None and cosines.any() else None,
        pixel_size=np.broadcast_to(sizes, 2) if sizes is not None and (sizes > 0).all() else None,
        slice_step=abs(steps[0] or steps[1]) or None,
        slope=number("RescaleSlope", "PixelValueTransformationSequence") or 1.0,
        intercept=number("RescaleIntercept", "PixelValueTransformationSequence"),
        order=(
            number("TemporalPositionIndex", "FrameContentSequence") or number("TemporalPositionIdentifier"),
            number("AcquisitionNumber"),
            number("EchoNumbers"),
            number("InstanceNumber"),
            index or 0,
        ),
        time_step=interval / 1000 or None,
        is_cine="FrameTime" in header or "FrameTimeVector" in header,
    )


def _spread(header: Any, frames: list[Frame]) -> list[Frame]:
    """An older multi-frame file gives the position of its first frame only."""
    first, offsets = frames[0], header.get("GridFrameOffsetVector")
    if first.position is None or first.directions is None or first.is_cine:
        return frames
    if not offsets:
        return [replace(frame, position=None) for frame in frames]
    normal = np.cross(first.directions[1], first.directions[0])
    return [
        replace(frame, position=first.position + normal * (float(offset) - float(offsets[0])))
        for frame, offset in zip(frames, offsets, strict=True)
    ]


def _mosaic_tiles(header: Any, whole: Frame) -> list[Frame]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # On import, the package calls itself experimental.
        from nibabel.nicom import csareader

    private = csareader.get_csa_header(header)
    count, normal = (
        (csareader.get_n_mosaic(private), csareader.get_slice_normal(private)) if private else (0, None)
    )
    if not count or normal is None or not whole.slice_step:
        raise _packed(whole, "its private header is missing, perhaps from anonymising")
    if whole.position is None or whole.directions is None or whole.pixel_size is None:
        raise _packed(whole, "it has no position or pixel size")
    side, shape = math.ceil(math.sqrt(count)), np.array([header.Rows, header.Columns])
    if (shape % side).any():
        cause = (
            f"its {shape[0]} × {shape[1]} pixels do not divide into {side} × {side} tiles for {count} slices"
        )
        raise _packed(whole, cause)
    # The stated position is that of an image as large as the whole mosaic, centred on the first slice.
    corner = whole.position + ((shape - shape // side) / 2 * whole.pixel_size) @ whole.directions
    return [
        replace(whole, tile=tile, position=corner + number * whole.slice_step * np.asarray(normal))
        for number, tile in enumerate(tiles(shape.tolist(), (shape // side).tolist())[:count])
    ]


def _packed(whole: Frame, cause: str) -> FileError:
    return FileError(f"{whole.path.name} is a Siemens mosaic that cannot be unpacked: {cause}; try dcm2niix")
