"""Read a folder of numbered TIFF, PNG or JPEG files as one image."""

import itertools
import math
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from napari_pde.engine.grid import Region, extent
from napari_pde.engine.image import is_dask
from napari_pde.io.detection import slice_candidates, without_numbers
from napari_pde.io.errors import FileError, file_errors
from napari_pde.io.formats import PNG_JPEG, TIFF
from napari_pde.io.formats.slices.names import FileSequence, find_sequences
from napari_pde.io.lazy import RegionReader, file_stamp, load
from napari_pde.io.series import Series, how_to_pick
from napari_pde.io.volume import Volume
from napari_pde.messages import collect_warnings, warn

_CLEAR_MAJORITY = 4  # times as many files as any other sequence has
_CHUNK_LENGTH = 4096
_MOST_NAMED = 5
_AGREEMENT = 0.01


def series(path: Path) -> list[Series]:
    if member := _set_member(path):
        return list(TIFF.module.series(member))
    return _listed(_sequences(path))


def read(path: Path, lazy: bool | None, number: int | None = None) -> Volume:
    if member := _set_member(path):
        if number is None and len(found := TIFF.module.series(member)) > 1:
            raise FileError(f"{path.name} holds {len(found)} images; {how_to_pick(found)}")
        return TIFF.module.read(member, lazy, number)
    sequences = _sequences(path)
    if number is None:
        counts = [len(sequence.files) for sequence in sequences]
        number = counts.index(max(counts))
        if len(sequences) > 1:
            stated = f"{path.name} holds {len(sequences)} sequences of files, named as separate images"
            if max(counts) < _CLEAR_MAJORITY * sorted(counts)[-2]:
                raise FileError(f"{stated}; {how_to_pick(_listed(sequences))}")
            warn(
                f"{stated}: reading the longest, {sequences[number].name}; {how_to_pick(_listed(sequences))}"
            )
    _warn_of_likely_slices(path, sequences, sequences[number])
    volume = _read_sequence(path, sequences[number], lazy)
    if sequences[number].axes:
        warn(
            f"the axes of {path.name} are guessed from its file names, as {sequences[number].guess}; "
            "if that is wrong, open the files one by one, or number them as in a_t1_z1_ch1"
        )
    return volume


def _listed(sequences: list[FileSequence]) -> list[Series]:
    return [Series(sequence.name, f"{len(sequence.files)} files") for sequence in sequences]


def _set_member(folder: Path) -> Path | None:
    """Return a file of the folder's OME-TIFF set, if any, whose metadata overrides the file names."""
    names = sorted(name for name in slice_candidates(folder) if _module(folder / name) is TIFF.module)
    first = next((name for name in names if ".ome." in name.lower()), names[0] if names else None)
    if first is None:
        return None
    try:
        members = {each.name for each in TIFF.module.file_set_of(folder / first)}
    except FileError:
        return None  # It is unrelated, or its error is raised when it is read.
    similar = {name for name in names if without_numbers(name) == without_numbers(first)}
    return folder / first if members and similar <= members else None


def _module(file: Path) -> ModuleType:
    return (PNG_JPEG if file.name.lower().endswith(PNG_JPEG.suffixes) else TIFF).module


def _sequences(folder: Path) -> list[FileSequence]:
    if not (sequences := find_sequences(folder)):
        example = min(slice_candidates(folder))
        raise FileError(
            f"{folder.name} holds no numbered slices and no DICOM images; open a file, such as {example}"
        )
    return sequences


def _warn_of_likely_slices(folder: Path, sequences: list[FileSequence], sequence: FileSequence) -> None:
    """Warn of skipped files that have a slice's shape and type, as they may be misnamed."""
    used, first = {file.name for each in sequences for _, file in each.files}, sequence.files[0][1]
    likely = []
    for name in sorted(set(slice_candidates(folder)) - used):
        with suppress(Exception):  # Whatever is wrong with it, it is not a slice.
            if _module(folder / name).summary(folder / name)[:2] == _module(first).summary(first)[:2]:
                likely.append(name)
    if likely:
        warn(
            f"skipping {_short_list(likely)} in {folder.name}: "
            f"sized as a slice, but not named {sequence.name}"
        )


def _short_list(items: list[Any]) -> str:
    return ", ".join(map(str, items[:_MOST_NAMED])) + (", …" if len(items) > _MOST_NAMED else "")


def _read_sequence(folder: Path, sequence: FileSequence, lazy: bool | None) -> Volume:
    files, counts = [file for _, file in sequence.files], _counts(folder, sequence)
    module = _module(files[0])
    _check_compatible(files, module)
    with file_errors(files[0]):
        first, inner, calibration, rgb = module.read_parts(files[0], True)
    if "z" in inner and {"", "z"} & set(sequence.axes):
        raise FileError(f"{folder.name} holds stacks, not slices; open one of them, such as {files[0].name}")
    axes = [name or "z" for name in sequence.axes]
    axes = [f"{name} of the files" if name in inner else name for name in axes]
    grid = np.array(files, object).reshape([len(each) for each in counts])
    if "c" in axes:
        # Each channel takes its name and display settings from its own first file.
        firsts = grid[tuple(slice(None) if name == "c" else 0 for name in axes)]
        with collect_warnings():
            own = [module.read_parts(file, True).calibration for file in firsts]
        calibration.channel_names = [name for each in own for name in each.channel_names]
        calibration.set_details(channels=tuple(channel for each in own for channel in each.details.channels))
    for name, values in zip(axes, counts, strict=True):
        gaps = _gaps(folder, sequence, values) if name != "c" else None
        if gaps and name == "z":
            step = calibration.sizes.get("z", 1.0)
            calibration.set_details(uneven_gaps=(gaps[0] * step, gaps[1] * step))
        elif gaps and name == "t":
            calibration.time_step = None
    calibration.set_details(files=tuple(files))
    is_large = module is TIFF.module and math.prod(first.shape) > 4 * _CHUNK_LENGTH**2
    chunks = (*[1] * len(counts), *(first.chunksize if is_large else first.shape))
    return calibration.volume(folder, load(_Files(grid, first), chunks, lazy), [*axes, *inner], rgb=rgb)


def _counts(folder: Path, sequence: FileSequence) -> list[list[int]]:
    """Return the values of each counter, raising unless every combination has exactly one file."""
    for (counters, file), (following, other) in itertools.pairwise(sequence.files):
        if counters == following:
            raise FileError(
                f"{file.name} and {other.name} in {folder.name} have the same number; move one away"
            )
    present = {counters for counters, _ in sequence.files}
    counts = [sorted(set(values)) for values in zip(*present, strict=True)]
    if (expected := math.prod(map(len, counts))) != len(present):
        absent = next(each for each in itertools.product(*counts) if each not in present)
        numbered = ", ".join(f"{name or 'z'} {n}" for name, n in zip(sequence.axes, absent, strict=True))
        raise FileError(
            f"{folder.name} has a gap: {expected - len(sequence.files)} of the {expected} files "
            f"{sequence.name} are missing, first that of {numbered}; copy the whole set"
        )
    return counts


def _check_compatible(files: list[Path], module: ModuleType) -> None:
    """Raise unless the files have one shape and type, and warn unless they have one pixel size."""
    first, odd = None, []
    for file in files:
        with file_errors(file):
            summary = module.summary(file)
        first = first or summary
        if summary[:2] != first[:2]:
            raise _mismatch_error(file, summary, files[0], first)
        if not math.isclose(summary[2], first[2], rel_tol=_AGREEMENT):
            odd.append(file.name)
    if odd:
        warn(f"the pixel size of {_short_list(odd)} is not that of {files[0].name}, which is taken for all")


def _mismatch_error(file: Path, summary: tuple, first: Path, expected: tuple) -> FileError:
    return FileError(
        f"{file.name} holds {summary[1]} of shape {summary[0]}, but {first.name} {expected[1]} of shape "
        f"{expected[0]}, so they do not form a stack; move away what does not belong"
    )


def _gaps(folder: Path, sequence: FileSequence, values: list[int]) -> tuple[int, int] | None:
    """Warn of skipped numbers, and return the smallest and largest gap in steps if they are uneven."""
    steps = [after - before for before, after in itertools.pairwise(values)]
    step = math.gcd(*steps)
    if len(set(steps)) <= 1:
        if step > 1:
            warn(f"{sequence.name} in {folder.name} count in steps of {step}: taking none to be lost")
        return None
    missing = [
        f"{before + step}" if after - before == 2 * step else f"{before + step} to {after - step}"
        for before, after in itertools.pairwise(values)
        if after - before > step
    ]
    warn(f"{folder.name} has a gap in the numbers of {sequence.name}: missing {_short_list(missing)}")
    return min(steps) // step, max(steps) // step


class _Files(RegionReader):
    """Reads a grid of image files, each of which holds an array like `first`."""

    def __init__(self, files: np.ndarray, first: Any) -> None:
        super().__init__(files.flat[0], (*files.shape, *first.shape), first.dtype)
        self.files, self.expected = files, (first.shape, first.dtype)
        self.stamps = {file: file_stamp(file) for file in files.flat}

    def files_of(self, region: Region) -> np.ndarray:
        return np.ravel(self.files[region[: self.files.ndim]])

    def read(self, region: Region) -> np.ndarray:
        values, within = np.empty(extent(region), self.dtype), region[self.files.ndim :]
        is_part = 2 * math.prod(extent(within)) < math.prod(self.expected[0]) > _CHUNK_LENGTH**2
        for index, file in np.ndenumerate(self.files[region[: self.files.ndim]]):
            with file_errors(file), collect_warnings():  # Warnings were already given for the first file.
                data = _module(file).read_parts(file, is_part).data
                if (data.shape, data.dtype) != self.expected:
                    raise _mismatch_error(file, (data.shape, data.dtype), self.path, self.expected)
                values[index] = data[within].compute(scheduler="sync") if is_dask(data) else data[within]
        return values
