"""Read an input of a run, and fingerprint it so that a change can be detected."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_pde.engine.image import as_array
from napari_pde.io import Volume, read
from napari_pde.io.detection import is_zarr_store
from napari_pde.io.errors import MissingVoxelSize
from napari_pde.io.paths import absolute, is_url
from napari_pde.messages import collect_warnings, warn


@dataclass(frozen=True)
class InputFile:
    """Holds an image, a mask or a direction field, with the path that it was read from."""

    volume: Volume
    path: Path | None  # None for an array or a URL
    given_path: Path | None = None  # before symbolic links are resolved; sidecars lie beside this
    series: int | str | None = None
    size_warnings: tuple[str, ...] = ()  # held back, as the voxel size may come from elsewhere
    extra_files: tuple[Path, ...] = ()  # files that count for the fingerprint, beside its own

    @classmethod
    def of(cls, given: Any, name: str, *, series: int | str | None = None) -> "InputFile":
        if not isinstance(given, str | os.PathLike):
            return cls(Volume(as_array(given, name)), None)
        with collect_warnings() as warnings:
            volume = read(given, series=series)
        size_warnings = tuple(each for each in warnings if isinstance(each, MissingVoxelSize))
        warn(*(each for each in warnings if each not in size_warnings))
        given_path = None if is_url(given) else absolute(given)
        return cls(volume, given_path and given_path.resolve(), given_path, series, size_warnings)

    @property
    def is_npy(self) -> bool:
        return self.path is not None and self.path.suffix.lower() == ".npy"

    @property
    def lacks_spacing(self) -> bool:
        return bool(self.size_warnings) or (self.volume.unit is None and set(self.volume.spacing) == {1})

    @property
    def description(self) -> dict[str, Any]:
        return {"file": self.path.name} if self.path else {"array": list(self.volume.data.shape)}

    def check_not_overwritten_by(self, target: Path) -> None:
        if self.path and would_change(target, self.path, self.volume.details.files):
            raise ValueError(f"writing {target.name} would change the input {self.path}; choose another name")

    def fingerprint(self) -> str | None:
        """Hash the values if they are in memory, or else their files' sizes and times, if there are files."""
        data = self.volume.data
        digest = hashlib.sha256(repr((data.shape, data.dtype)).encode())
        if isinstance(data, np.ndarray):
            digest.update(repr(data.strides).encode())
            digest.update(np.ascontiguousarray(data.ravel(order="K")).view(np.uint8).data)
        elif self.path is None:
            return None
        else:
            if self.series is not None:  # another in the same file may have the same shape
                digest.update(str(self.series).encode())
            for file in sorted([*_files_of(self.path, self.volume), *self.extra_files]):
                status = file.stat()
                # The change time too: a copy can bring its modification time along.
                digest.update(repr((file, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
        return digest.hexdigest()


def would_change(target: Path, source: Path, files: Iterable[Path]) -> bool:
    """Tell whether writing `target` would change the image that was read from `source` and `files`."""
    is_same = target.exists() and any(each.exists() and target.samefile(each) for each in (source, *files))
    target, source = target.resolve(), source.resolve()
    return is_same or target in source.parents or (source in target.parents and is_zarr_store(source))


def _files_of(path: Path, volume: Volume) -> Iterator[Path]:
    """Yield every file that the voxels may be in."""
    if volume.details.files:
        yield from {each.resolve() for each in (path, *volume.details.files) if each.is_file()}
    elif path.is_dir():
        for folder, _, names in os.walk(path, followlinks=True):
            yield from (Path(folder, name) for name in names if name != ".DS_Store")
    else:
        yield path
