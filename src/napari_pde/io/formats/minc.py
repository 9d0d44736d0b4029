"""Read MINC 1 and 2, in the file's axis order, scaled to real values by nibabel."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from nibabel.minc1 import Minc1File
from nibabel.minc2 import Minc2File

from napari_pde.engine.grid import Region
from napari_pde.io.calibration import with_times
from napari_pde.io.details import AxisContent, Details
from napari_pde.io.errors import FileError, check_shape, truncated, warn_of_missing_voxel_size
from napari_pde.io.gzip_stream import open_decompressed
from napari_pde.io.lazy import RegionReader, load, plane_chunks
from napari_pde.io.units import in_seconds, unit_symbol
from napari_pde.io.volume import SPATIAL_NAMES, Volume

_AXES = {"xspace": "x", "yspace": "y", "zspace": "z", "time": "t", "vector_dimension": "c"}
_SCIPY_FIELDS = ("data", "dimensions", "maskandscale")
Dimensions = dict[str, dict[str, Any]]  # the attributes of each, slowest first, with its coordinates as "at"


def read(path: Path, lazy: bool | None) -> Volume:
    with _opened(path) as (image, dimensions):
        stored, shape = image.get_data_dtype(), image.get_data_shape()
        check_shape(path, shape, stored, path.stat().st_size)
        dtype, axes = np.promote_types(stored, np.float32), [_AXES.get(name, name) for name in dimensions]
        if isinstance(image, Minc2File):
            chunks = plane_chunks(shape, [*"t" * (len(shape) - 2), *"yx"], 8)
            data = load(_Reader(path, shape, dtype), chunks, lazy)
        else:
            data = np.array(image.get_scaled_data(), dtype)
        affine = image.get_affine()
    by_axis = dict(zip(axes, dimensions.values(), strict=True))
    if missing := "".join(name for name in axes if name in SPATIAL_NAMES and "step" not in by_axis[name]):
        warn_of_missing_voxel_size(path, missing)
    unit = unit_symbol(_text(by_axis["x"].get("units", b""))) or "mm"
    volume = Volume(data, axes, unit=unit, affine=affine, header=dimensions)
    return _with_times(volume, dimensions["time"]) if "time" in dimensions else volume


def _with_times(volume: Volume, time: dict[str, Any]) -> Volume:
    unit = _text(time.get("units", b"")) or "s"
    if (second := in_seconds(1, unit)) is None:
        return replace(volume, details=Details(contents={"t": AxisContent(unit)}))
    if _is_irregular(time):
        return with_times(volume, np.ravel(time["at"]) * second)
    return replace(volume, time_step=in_seconds(float(time.get("step", 0)), unit))


class _Reader(RegionReader):
    def read(self, region: Region) -> np.ndarray:
        with _opened(self.path) as (image, _):
            return np.asarray(image.get_scaled_data(region), self.dtype)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Dimensions]]:
    """Open a file with nibabel, marking every axis as regular since it would refuse uneven times."""
    with open_decompressed(path) as file:
        mark = file.read(4)
        file.seek(0)
        if mark == b"\x89HDF":
            import h5py

            with h5py.File(file) as opened:
                yield _version_2(path, opened["minc-2.0"])
        elif mark[:3] == b"CDF":  # From memory, so that no header can ask for more than there is.
            from scipy.io import netcdf_file  # slow to import

            yield _version_1(path, netcdf_file(io.BytesIO(file.read())).variables)
        else:
            raise truncated(path, "it does not begin as MINC does")


def _version_1(path: Path, variables: dict[str, Any]) -> tuple[Any, Dimensions]:
    dimensions: Dimensions = {
        name: _netcdf_attributes(variables[name]) if name in variables else {}
        for name in variables["image"].dimensions
    }
    regular = {name: SimpleNamespace(**each) for name, each in _regular(path, dimensions).items()}
    return Minc1File(SimpleNamespace(variables=variables | regular)), dimensions


def _netcdf_attributes(variable: Any) -> dict[str, Any]:
    """Return a variable's NetCDF attributes, without SciPy's own, and its coordinates as "at"."""
    names = [name for name in vars(variable) if name[0] != "_" and name not in _SCIPY_FIELDS]
    return {name: getattr(variable, name) for name in names} | {"at": variable.data}


def _version_2(path: Path, root: Any) -> tuple[Any, Dimensions]:
    image, found = root["image/0/image"], root["dimensions"]
    dimensions = {
        name: dict(found[name].attrs) | {"at": found[name][()]} if name in found else {}
        for name in _text(image.attrs["dimorder"]).split(",")[: image.ndim]
    }
    regular = {name: SimpleNamespace(attrs=each) for name, each in _regular(path, dimensions).items()}
    return Minc2File({"minc-2.0": {"image": root["image"], "dimensions": regular}}), dimensions


def _regular(path: Path, dimensions: Dimensions) -> Dimensions:
    spatial = [each for name, each in dimensions.items() if name.endswith("space")]
    if len(spatial) != 3 or any(map(_is_irregular, spatial)):
        raise FileError(
            f"{path.name} has no even grid along xspace, yspace and zspace; make one with mincresample"
        )
    return {name: each | {"spacing": b"regular__"} for name, each in dimensions.items()}


def _is_irregular(dimension: dict[str, Any]) -> bool:
    return _text(dimension.get("spacing", b"")) == "irregular"


def _text(value: bytes | str) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else value).strip("\0")
