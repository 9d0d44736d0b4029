"""Read MetaImage, x first. ITK reads the header, but not the voxels, as it ignores decompression errors."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK

from napari_pde.io import windows
from napari_pde.io.binary import load_array
from napari_pde.io.conversion import rescaled
from napari_pde.io.details import Details
from napari_pde.io.errors import FileError, check_shape, data_file, truncated, warn_of_missing_voxel_size
from napari_pde.io.raw import RawLayout
from napari_pde.io.units import unit_symbol
from napari_pde.io.volume import Volume
from napari_pde.messages import warn

sitk: Any = SimpleITK

_LONGEST_HEADER = 2**22
_FIELD = re.compile(r"^\s*(\w+)\s*[=:][ \t]*(.*?)\s*$", re.MULTILINE)
_LAST_LINE = re.compile(rb"^[ \t]*ElementDataFile.*\n?", re.MULTILINE)


def read(path: Path, lazy: bool | None) -> Volume:
    with path.open("rb") as file:
        start = file.read(_LONGEST_HEADER)
    if not (last := _LAST_LINE.search(start)):
        raise truncated(path, "its header has no ElementDataFile")
    # The fields are parsed here too, as ITK acts on some without passing them on.
    stated = dict(_FIELD.findall(start[: last.end()].decode(errors="replace")))
    files = _data_files(path, stated["ElementDataFile"], start[last.end() :])
    reader = _reader(path)
    count, channels = reader.GetDimension(), reader.GetNumberOfComponents()
    if not 2 <= count <= 4:
        raise FileError(f"{path.name} has {count} dimensions; we read MetaImage of 2, 3 or 4")
    axes = "c" * (channels > 1) + "xyzt"[:count]
    data = _voxels(path, reader, stated, files, last.end(), axes, lazy)
    slope = float(stated.get("ElementToIntensityFunctionSlope", 0)) or 1
    data = rescaled(data, slope, float(stated.get("ElementToIntensityFunctionOffset", 0)))
    if not stated.keys() & {"ElementSpacing", "ElementSize"}:
        warn_of_missing_voxel_size(path, "xyz"[:count])
    orientation = stated.get("AnatomicalOrientation", "").strip("?")
    has_matrix = stated.keys() & {"TransformMatrix", "Orientation", "Rotation"}
    if not "RAI".startswith(orientation) and not has_matrix:
        warn(f"{path.name} has the orientation {orientation} but no matrix: taking RAI, as ITK does")
    return Volume(
        data,
        axes,
        unit=unit_symbol(stated.get("DistanceUnits", "").strip("?")) or "mm",
        affine=_affine(reader),
        header=stated,
        rgb=count == 2 and channels in (3, 4) and data.dtype == np.uint8,
        details=Details(files=(path, *files) if files else ()),
    )


def _reader(path: Path) -> Any:
    reader, name = sitk.ImageFileReader(), windows.ascii_path(path)
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(name)
    try:
        reader.ReadImageInformation()
    except RuntimeError as error:
        if windows.RULES_APPLY and not name.isascii():
            raise FileError(
                f"ITK cannot open {path}, as on Windows it takes only plain letters in a path; "
                "rename or move the file"
            ) from error
        raise
    return reader


def _data_files(path: Path, given: str, rest: bytes) -> list[Path]:
    words, names = given.split(), [given]
    if given.upper() == "LOCAL":
        return []
    if words[0] == "LIST":
        names = [line.strip() for line in rest.decode().splitlines() if line.strip()]
    elif "%" in given:  # a numbered series, of which ITK reads as many as it needs
        return sorted(path.parent.glob(re.sub(r"%\d*d", "[0-9]*", words[0])))
    return [data_file(path, name) for name in names]


def _voxels(
    path: Path, reader: Any, stated: dict[str, str], files: list[Path], end: int, axes: str, lazy: bool | None
) -> Any:
    def is_true(*names: str, default: str = "F") -> bool:
        return next((stated[name] for name in names if name in stated), default)[:1] in ("T", "t", "1")

    shape = (reader.GetNumberOfComponents(),) * ("c" in axes) + reader.GetSize()
    dtype = sitk.GetArrayFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
    if re.match(r"LIST|.*%", stated["ElementDataFile"]) or not is_true("BinaryData", default="T"):
        check_shape(path, shape, dtype, sum(each.stat().st_size for each in (path, *files)))
        return sitk.GetArrayFromImage(reader.Execute()).T
    dtype = dtype.newbyteorder(">" if is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<")
    data_path, skip = files[0] if files else path, int(stated.get("HeaderSize", 0))
    start = skip if skip > 0 else 0 if files else end
    if is_true("CompressedData"):
        return load_array(RawLayout(data_path, 0, shape, dtype, "F"), axes, lazy, "gz", start)
    if skip < 0:
        start = max(start, data_path.stat().st_size - math.prod(shape) * dtype.itemsize)
    return load_array(RawLayout(data_path, start, shape, dtype, "F"), axes, lazy)


def _affine(reader: Any) -> np.ndarray:
    """Build the RAS+ affine from ITK's LPS geometry."""
    count, kept = reader.GetDimension(), min(3, reader.GetDimension())
    affine = np.eye(4)
    steps = np.reshape(reader.GetDirection(), (count, count)) * reader.GetSpacing()
    affine[:kept, :kept] = steps[:kept, :kept]
    affine[:kept, 3] = reader.GetOrigin()[:kept]
    return np.diag([-1, -1, 1, 1]) @ affine
