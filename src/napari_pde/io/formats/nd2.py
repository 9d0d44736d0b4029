"""Read Nikon ND2. Each stage position is a series."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from nd2 import ND2File

from napari_pde.engine.grid import Region, extent
from napari_pde.io.calibration import build_volume, with_times
from napari_pde.io.details import Channel, Details
from napari_pde.io.errors import check_shape, truncated
from napari_pde.io.lazy import RegionReader, load, plane_chunks
from napari_pde.io.series import Series, describe_series, select_series
from napari_pde.io.volume import Volume
from napari_pde.messages import warn

_LOOPS = {"T": "t", "Z": "z", "P": "position", "U": "loop"}
_FRAME_CHUNK = b"ImageDataSeq|"
_FRAME_HEADER_BYTES = 4096


def series(path: Path) -> list[Series]:
    with ND2File(path) as file:
        return _series(path, file)


def _series(path: Path, file: Any) -> list[Series]:
    lengths = _loops(path, file) | _frame(file)
    positions = lengths.pop("position", 1)
    points = next((each.parameters.points for each in file.experiment if each.type == "XYPosLoop"), [None])
    names = [getattr(point, "name", "") or f"position {number}" for number, point in enumerate(points)]
    return [describe_series(name, lengths) for name in names[:positions]]


def _loops(path: Path, file: Any) -> dict[str, int]:
    """Return the loop lengths, slowest first, cut to complete iterations if the acquisition stopped."""
    loops = {_LOOPS[name]: length for name, length in file.sizes.items() if name in _LOOPS}
    taken = min(file.attributes.sequenceCount, max(_frame_offsets(file), default=-1) + 1)
    planned = math.prod(loops.values())
    for name in loops:
        if taken >= math.prod(loops.values()):
            break
        loops[name] = max(1, taken // (math.prod(loops.values()) // loops[name]))
    if taken < 1:
        raise truncated(path, "it holds no frame")
    if taken < planned:
        warn(
            f"{path.name} has {taken} of the {planned} frames that were planned: "
            f"taking the first {math.prod(loops.values())}"
        )
    return loops


def _frame_offsets(file: Any) -> dict[int, int]:
    """Return where each stored frame is. The library gives zeros for others, and has no public list."""
    if file.is_legacy:
        return dict.fromkeys(range(file.attributes.sequenceCount), 0)
    chunks = file._rdr.chunkmap.items()
    return {int(key[len(_FRAME_CHUNK) : -1]): at for key, (at, _) in chunks if key.startswith(_FRAME_CHUNK)}


def _warn_of_missing_frames(path: Path, file: Any, frames: np.ndarray, axes: list[str], last: float) -> None:
    """Warn of frames that are not stored, or that start after `last` and so are cut short."""
    stored = [frame for frame, offset in _frame_offsets(file).items() if offset <= last]
    if len(missing := np.argwhere(~np.isin(frames, stored))):
        where = "".join(f", {name} {index}" for name, index in zip(axes, missing[0], strict=False))
        warn(
            f"{path.name} lacks {len(missing)} of its {frames.size} frames, first frame "
            f"{frames[tuple(missing[0])]}{where} (counting from 0): they are read as zeros, "
            "which a filter would spread; copy or export it again"
        )


def _frame(file: Any) -> dict[str, int]:
    """Return the axis lengths of one frame. A colour camera's red, green and blue come last."""
    attributes = file.attributes
    plane = {"y": attributes.heightPx, "x": attributes.widthPx}
    channels, colours = attributes.channelCount or 1, file.components_per_channel
    several = {"channel" if colours > 1 else "c": channels} if channels > 1 else {}
    return several | plane | ({"c": colours} if colours > 1 else {})


def read(path: Path, lazy: bool | None, number: int | None = None) -> Volume:
    with ND2File(path) as file:
        number = select_series(path, _series(path, file), number)
        loops, frame = _loops(path, file), _frame(file)
        shape, size = (*loops.values(), *frame.values()), path.stat().st_size
        check_shape(path, shape, file.dtype, size)
        is_plain = not file.is_legacy and file.attributes.compressionType is None
        if is_plain and math.prod(shape) * file.dtype.itemsize > size:  # The library would give zeros.
            raise truncated(path, f"{size} bytes cannot hold {' × '.join(map(str, shape))} voxels")
        frames = np.arange(math.prod(loops.values())).reshape(tuple(loops.values()))
        frames = np.asarray(frames[tuple(number if name == "position" else slice(None) for name in loops)])
        axes = [*(name for name in loops if name != "position"), *frame]
        frame_bytes = _FRAME_HEADER_BYTES + file.attributes.heightPx * (file.attributes.widthBytes or 0)
        _warn_of_missing_frames(path, file, frames, axes, size - frame_bytes if is_plain else size)
        reader = _Reader(path, frames, tuple(frame.values()), file.dtype)
        chunks = plane_chunks(reader.shape, axes, reader.dtype.itemsize)
        channels, is_colour = file.metadata.channels or [], file.components_per_channel > 1
        named = [each.channel for each in channels if len(channels) == frame.get("c", 1) and not is_colour]
        settings = [Channel(c.color[:3], None, None, c.excitationLambdaNm, c.emissionLambdaNm) for c in named]
        recorded = _frame_metadata(file, int(frames.flat[0]))
        position = recorded.position.stagePositionUm._asdict() if recorded else {}
        volume = build_volume(
            path,
            load(reader, (*chunks[: frames.ndim], *frame.values()), lazy),
            axes,
            _sizes(path, file, channels),
            header=file.metadata,
            rgb=file.is_rgb,
            channel_names=[each.name for each in named] if any(each.name for each in named) else (),
            details=Details(channels=tuple(settings), stage_position=position),
        )
        if "t" not in axes:
            return volume
        firsts = np.moveaxis(frames, axes.index("t"), 0).reshape(loops["t"], -1)[:, 0]
        return with_times(volume, _seconds(file, firsts))


def _sizes(path: Path, file: Any, channels: list[Any]) -> dict[str, float]:
    if file.is_legacy or not channels:
        return {name: size for name, size in zip("xyz", file.voxel_size(), strict=True) if size != 1}
    grid = channels[0].volume
    if "time" in grid.axesInterpretation:
        warn(f"{path.name} is a line scan: one axis of its images is time, though it is taken for space")
    return dict(zip("xyz", np.multiply(grid.axesCalibration, grid.axesCalibrated), strict=True))


def _frame_metadata(file: Any, frame: int) -> Any:
    """Return a frame's metadata, or None if it is missing or the file is in the legacy format."""
    try:
        return None if file.is_legacy else file.frame_metadata(frame).channels[0]
    except (IndexError, KeyError):
        return None


def _seconds(file: Any, frames: np.ndarray) -> list[float]:
    if file.is_legacy:
        return [file.frame_metadata(int(each)).get("TimeMSec", 0) / 1000 for each in frames]
    recorded = [_frame_metadata(file, int(each)) for each in frames]
    return [each.time.relativeTimeMs / 1000 for each in recorded] if all(recorded) else []


class _Reader(RegionReader):
    def __init__(self, path: Path, frames: np.ndarray, frame_shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(path, frames.shape + frame_shape, dtype)
        self.frames = frames

    def read(self, region: Region) -> np.ndarray:
        count = self.frames.ndim
        values = np.empty(extent(region), self.dtype)
        with ND2File(self.path) as file:
            for index, frame in np.ndenumerate(self.frames[region[:count]]):
                plane = file.read_frame(frame).reshape(self.shape[count:])
                if file.is_rgb and not file.is_legacy:  # Blue is stored first.
                    plane = plane[..., [2, 1, 0, 3][: self.shape[-1]]]
                values[index] = plane[region[count:]]
                del plane  # It is a view of the mapped file, which is about to be closed.
        return values
