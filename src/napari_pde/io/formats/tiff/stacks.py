"""List the images in a TIFF, with their axes and the position of each plane."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_pde.io.binary import load_array
from napari_pde.io.calibration import Calibration
from napari_pde.io.errors import FileError, check_shape, truncated
from napari_pde.io.formats.tiff.planes import Plane, PlaneFinder, voxels
from napari_pde.io.raw import RawLayout
from napari_pde.messages import warn

# By tifffile's letters, which for LSM alone has P mean a position.
_POSITIONS = "RMJK"
_OTHER_AXES = {"A": "angle", "P": "phase", "H": "lifetime", "E": "lambda", "R": "tile"}
_MOST_POSITIONS = 10**6


@dataclass(frozen=True)
class Stack:
    """An image whose planes have been located in its files."""

    codes: str  # a letter for each axis
    shape: tuple[int, ...]
    page: tifffile.TiffPage  # the first, for its tags
    planes: Mapping[int, Plane]  # by their place in the order of `shape`; none if `layout` is given
    layout: RawLayout | None = None
    calibration: Calibration | None = None  # from the format that is laid over TIFF, other than ImageJ's
    files: tuple[Path, ...] = ()
    transform: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def axes(self) -> list[str]:
        return axis_names(self.codes)

    @property
    def outer(self) -> tuple[int, ...]:
        """The lengths of the axes that index the planes."""
        return self.shape[: len(self.shape) - len(self.page.shape)]

    def at(self, position: Mapping[str, int]) -> "Stack":
        """Select one index along some of the outer axes."""
        if not position:
            return self
        picked = tuple(position.get(code, slice(None)) for code in self.codes[: len(self.outer)])
        kept = [axis for axis, code in enumerate(self.codes) if code not in position]
        codes, shape = "".join(self.codes[axis] for axis in kept), tuple(self.shape[axis] for axis in kept)
        return replace(self, codes=codes, shape=shape, planes=self._picked(picked))

    def _picked(self, key: tuple[int | slice, ...]) -> dict[int, Plane]:
        numbers = np.arange(math.prod(self.outer)).reshape(self.outer)[key].ravel().tolist()
        return {new: self.planes[old] for new, old in enumerate(numbers) if old in self.planes}

    def completed(self, path: Path) -> "Stack":
        """Drop the time points that an acquisition never reached, and raise for any other missing plane."""
        count = math.prod(self.shape) // self.page.size
        if self.layout or len(self.planes) == count:
            return self
        if "T" in self.codes and self.planes:
            axis = self.codes.index("T")
            length, times = self.shape[axis], np.unravel_index(list(self.planes), self.outer)[axis]
            stored = Counter(times.tolist())
            whole = next(time for time in itertools.count() if stored[time] < count // length)
            if whole and max(stored) <= whole:
                warn(f"{path.name} holds only {whole} whole time points of its {length}: reading those")
                shape = (*self.shape[:axis], whole, *self.shape[axis + 1 :])
                return replace(self, shape=shape, planes=self._picked((*[slice(None)] * axis, slice(whole))))
        raise truncated(path, f"{count - len(self.planes)} of its {count} planes are missing")

    def voxels(self, lazy: bool | None) -> Any:
        if self.layout:
            return load_array(self.layout, self.axes, lazy)
        return voxels([self.planes[n] for n in range(len(self.planes))], self.shape, self.axes, lazy)


@dataclass(frozen=True)
class ListedImage:
    """An image as it is listed, before its planes are located."""

    name: str
    codes: str
    shape: tuple[int, ...]
    stack: Callable[[], Stack]
    is_own: bool = True  # whether it has planes in the file that was opened
    position: Mapping[str, int] = field(default_factory=dict)

    @property
    def lengths(self) -> dict[str, int]:
        return dict(zip(axis_names(self.codes), self.shape, strict=True))

    def by_position(self, codes: str = _POSITIONS) -> Iterator["ListedImage"]:
        """Yield one image per stage position."""
        lengths = {code: n for code, n in zip(self.codes, self.shape, strict=True) if code in codes}
        if math.prod(lengths.values()) > _MOST_POSITIONS:
            raise ValueError(f"it claims an absurd number of positions, {math.prod(lengths.values())}")
        rest = [(code, n) for code, n in zip(self.codes, self.shape, strict=True) if code not in codes]
        for count, index in enumerate(np.ndindex(*lengths.values())):
            yield replace(
                self,
                name=f"{self.name} position {count}".strip() if lengths else self.name,
                codes="".join(code for code, _ in rest),
                shape=tuple(n for _, n in rest),
                position=dict(zip(lengths, index, strict=True)),
            )


def axis_names(codes: str) -> list[str]:
    known = {"T": "t", "Z": "z", "Y": "y", "X": "x", ("S" if "S" in codes else "C"): "c"} | _OTHER_AXES
    names = [
        known[code] if code in known and code not in codes[:index] else f"axis{index}"
        for index, code in enumerate(codes)
    ]
    # Axes that the file does not name are taken as those of a bare array.
    unnamed = [index for index, code in enumerate(codes) if code in "QI"]
    free = [name for name in ("zct" if len(unnamed) > 2 else "ztc") if name not in names]
    for index, name in zip(reversed(unnamed), free, strict=False):
        names[index] = name
    return names


def list_images(file: tifffile.TiffFile, path: Path) -> list[ListedImage]:
    """List the images that tifffile finds, for a file without usable OME-XML."""
    found: list[ListedImage] = []
    images = file.series[:1] if file.is_lsm else file.series  # LSM's other series are thumbnails.
    for number, series in enumerate(images):
        name = series.name or (f"image {number}" if len(file.series) > 1 + file.is_lsm else "")
        stack = cache(partial(_stack, file, series, path))
        image = ListedImage(name, series.axes, series.shape, stack, is_own=not series.keyframe.is_reduced)
        positions = {"shaped": "", "lsm": _POSITIONS + "P"}.get(series.kind, _POSITIONS)
        for each in image.by_position(positions):
            if each.position and series.is_multifile:
                planes = stack().at(each.position).planes.values()
                each = replace(each, is_own=any(plane.path == path.resolve() for plane in planes))
            found.append(each)
    return found


def _stack(file: tifffile.TiffFile, series: tifffile.TiffPageSeries, path: Path) -> Stack:
    key = series.keyframe
    stack = Stack(series.axes, series.shape, key, {}, transform=series.transform)
    has_positions = series.kind in ("lsm", "mmstack", "ndtiff")
    if not has_positions and key.dtype and (offset := series.dataoffset) is not None:
        dtype = key.dtype.newbyteorder(file.byteorder)
        return replace(stack, layout=RawLayout(path, offset, series.shape, dtype))
    if series.is_truncated:
        raise FileError(f"{path.name} has compressed planes with no directory of their own; re-save it")
    check_shape(path, series.shape, series.dtype, None if series.is_multifile else file.filehandle.size)
    find = PlaneFinder()
    planes = {
        number: find(page) for number, page in enumerate(series) if page is not None and any(page.dataoffsets)
    } or {0: find(key)}
    if max(planes) >= math.prod(series.shape) // key.size:
        raise FileError(
            f"{path.name} has more planes than its axes {series.axes} hold; convert it to OME-TIFF"
        )
    files = tuple(dict.fromkeys(plane.path for plane in planes.values())) if series.is_multifile else ()
    return replace(stack, planes=planes, files=files)
