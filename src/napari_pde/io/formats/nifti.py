"""NIfTI-1, NIfTI-2 and Analyze, in nibabel's axis order."""

import gzip
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.nifti1 import Nifti1Extension, Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.openers import ImageOpener
from numpy.lib.recfunctions import structured_to_unstructured

from napari_pde.io import notes
from napari_pde.io.layout import padded_shape, standardised
from napari_pde.io.lazy import block_chunks, load
from napari_pde.io.problems import FileError, warn_of_missing_voxel_size
from napari_pde.io.raw import RawLayout, RawReader, write_raw
from napari_pde.io.streaming import Progress
from napari_pde.io.units import LENGTHS, in_seconds, length_ratio, unit_symbol
from napari_pde.io.volume import Volume
from napari_pde.notices import warn

_AXES = ("x", "y", "z", "t", "c", "axis5", "axis6")
_UNIT_NAMES = {"m": "meter", "mm": "mm", "µm": "micron"}
_LONGEST_NIFTI1_AXIS = 32767
_COPY_BYTES = 2**20


def read(path: Path, lazy: bool | None) -> Volume:
    if path.suffix.lower() == ".img" and not any(path.with_suffix(end).exists() for end in (".hdr", ".HDR")):
        raise FileNotFoundError(f"{path.name} needs its header {path.stem}.hdr beside it")
    with _nibabel_silenced():
        image: Any = nibabel.load(path, mmap=False)
    if not isinstance(image, nibabel.AnalyzeImage) or len(image.shape) < 2:
        raise FileError(f"{path.name} holds surface or other data, not an image on a voxel grid")
    header: Any = image.header
    data, axes = _voxels(image, lazy), _AXES[: len(image.shape)]
    rgb = data.ndim > len(axes)
    if rgb:
        axes = (*(name.replace("c", "axis4") for name in axes), "c")
    unit, time_step = _units(header)
    volume = Volume(
        data, axes, unit=unit, affine=_affine(path, image), header=header, rgb=rgb, time_step=time_step
    )
    note = notes.note_in_text("\n".join(map(_comment, getattr(header, "extensions", ()))))
    return notes.with_note(_without_placeholders(volume, note), note)


@contextmanager
def _nibabel_silenced() -> Iterator[None]:
    """nibabel prints each harmless repair that it makes to a header."""
    logger = logging.getLogger("nibabel.global")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _voxels(image: Any, lazy: bool | None) -> Any:
    proxy, path = image.dataobj, Path(image.file_map["image"].filename)
    if proxy.dtype.names:
        return structured_to_unstructured(proxy.get_unscaled())
    if path.suffix.lower() in (".gz", ".bz2"):  # No random access, so nothing to gain by being lazy.
        stored = proxy.get_unscaled().astype(proxy.dtype.newbyteorder("="), copy=False)
    else:
        source = RawReader(RawLayout(path, proxy.offset, proxy.shape, proxy.dtype, "F"))
        stored = load(source, block_chunks(source.shape, _AXES[: source.ndim]), lazy)
    if (proxy.slope, proxy.inter) == (1, 0):
        return stored
    dtype = np.promote_types(stored.dtype, np.float32)
    return stored.astype(dtype) * dtype.type(proxy.slope) + dtype.type(proxy.inter)


def _affine(path: Path, image: Any) -> np.ndarray:
    header = image.header
    if not _is_usable(image.affine):
        if not (isinstance(header, Nifti1Header) and _is_usable(header.get_qform())):
            warn_of_missing_voxel_size(path, "xyz")
            return np.eye(4)
        warn(f"{path.name} has a degenerate sform: taking its geometry from the qform and pixdim")
        return np.asarray(header.get_qform())
    if not (isinstance(header, Nifti1Header) and header["sform_code"]):
        # nibabel has already replaced a voxel size of 0 by 1, so ask the file.
        with ImageOpener(image.file_map.get("header", image.file_map["image"]).filename) as file:
            sizes = type(header)(file.read(header.sizeof_hdr), check=False).get_zooms()
        if missing := "".join(name for name, size in zip("xyz", sizes, strict=False) if size == 0):
            warn_of_missing_voxel_size(path, missing)
    return np.asarray(image.affine)


def _is_usable(affine: np.ndarray) -> bool:
    return bool(np.isfinite(affine).all() and np.linalg.det(affine[:3, :3]) != 0)


def _units(header: Any) -> tuple[str, float | None]:
    """The unit of length, which is mm by custom where none is given, and the seconds between volumes."""
    codes = int(header["xyzt_units"]) if isinstance(header, Nifti1Header) else 0
    length, time = (nibabel.nifti1.unit_codes.label.get(codes & bits) for bits in (0x07, 0x38))
    step = float(header["pixdim"][4]) if len(header.get_data_shape()) > 3 else None
    return unit_symbol(length) or "mm", in_seconds(step, time)


def _comment(extension: Nifti1Extension) -> str:
    is_comment = extension.get_code() == nibabel.nifti1.extension_codes.code["comment"]
    return extension.content.decode("latin-1").rstrip("\0") if is_comment else ""


def _without_placeholders(volume: Volume, note: dict[str, Any]) -> Volume:
    """Undo what writing had to add to an image that NIfTI does not describe: axes, an affine, a unit."""
    if not note:
        return volume
    if note.get("unit") is None and volume.header.get_xyzt_units()[0] == "unknown":
        volume = replace(volume, unit=None)
    if note.get("affine") is None and np.allclose(volume.affine, _plain_affine(volume, note["origin"])):  # type: ignore[arg-type]
        volume = replace(volume, affine=None)
    lengths = dict(zip(volume.axes, volume.data.shape, strict=True))
    kept = [name for name in volume.axes if name in note["axes"] or lengths[name] > 1]
    data = volume.data[tuple(slice(None) if name in kept else 0 for name in volume.axes)]
    return replace(volume, data=data, axes=kept, spacing=volume.spacing[: 2 + ("z" in kept)], origin=())


def _plain_affine(volume: Volume, origin: Any) -> np.ndarray:
    affine = np.diag([*volume.spacing, 1.0, 1.0][:4])
    affine[: len(origin), 3] = origin
    return affine


def write(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    volume = _in_nifti_unit(standardised(volume, "xyztc"))
    header = _header(volume, {"f2": np.dtype("f4")}.get(dtype.str[1:], dtype))
    with path.open("wb") as file:
        header.write_to(file)
    # The axes that the header adds have length 1, so they do not change where a voxel lies.
    layout = RawLayout(path, header.get_data_offset(), volume.data.shape[::-1], header.get_data_dtype())
    write_raw(layout, volume.data.T, progress)


def write_compressed(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    # Chunks arrive in any order and gzip needs them in the file's, so the plain file comes first.
    plain, report = path.with_name(f"{path.name}.plain"), progress or (lambda fraction: None)
    try:
        write(plain, volume, dtype, lambda fraction: report(fraction / 2))
        size = plain.stat().st_size
        with (
            plain.open("rb") as source,
            path.open("wb") as file,
            gzip.GzipFile("", "wb", 1, file, 0) as packed,
        ):
            for piece in iter(partial(source.read, _COPY_BYTES), b""):
                packed.write(piece)
                report((1 + source.tell() / size) / 2)
    finally:
        plain.unlink(missing_ok=True)


def _in_nifti_unit(volume: Volume) -> Volume:
    if volume.unit not in LENGTHS or volume.unit in _UNIT_NAMES:
        return volume
    unit = "µm" if length_ratio(volume.unit, "mm") < 1 else "mm"
    ratio = length_ratio(volume.unit, unit)
    return replace(
        volume,
        unit=unit,
        spacing=[size * ratio for size in volume.spacing],
        origin=[position * ratio for position in volume.origin],
        affine=None if volume.affine is None else np.diag([ratio, ratio, ratio, 1]) @ volume.affine,
    )


def _header(volume: Volume, dtype: np.dtype) -> Any:
    """The source's header where there is one, changed only where the volume differs from it."""
    shape = padded_shape(volume, "xyztc"[: "xyztc".index(volume.axes[-1]) + 1])
    source = volume.header if isinstance(volume.header, nibabel.AnalyzeHeader) else None
    is_wide = isinstance(source, Nifti2Header) or max(shape) > _LONGEST_NIFTI1_AXIS
    kind: Any = Nifti2Header if is_wide else Nifti1Header
    header = kind.from_header(source, check=False)
    header["sizeof_hdr"], header["magic"], header["vox_offset"] = kind.sizeof_hdr, kind.single_magic, 0
    if header.get_data_shape() != shape:
        header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_slope_inter(1, 0)
    _set_geometry(header, volume, keep_equal=isinstance(source, Nifti1Header))
    header.extensions[:] = [each for each in header.extensions if not notes.is_note(_comment(each))]
    is_self_described = volume.affine is not None and volume.unit and len(shape) == len(volume.axes)
    if volume.filters or volume.rgb or volume.channel_names or not is_self_described:
        header.extensions.append(Nifti1Extension("comment", notes.note_text(volume).encode()))
    return header


def _set_geometry(header: Any, volume: Volume, keep_equal: bool) -> None:
    affine = _plain_affine(volume, volume.origin) if volume.affine is None else volume.affine
    if not (keep_equal and np.allclose(header.get_best_affine(), affine, rtol=1e-6, atol=1e-9)):
        is_from_scanner = hasattr(volume.header, "SOPClassUID")
        code = int(header["sform_code"]) or ("scanner" if is_from_scanner else "aligned")
        header.set_sform(affine, code)
        header.set_qform(affine, code)
        if not np.allclose(header.get_qform(), affine, atol=1e-2 * min(volume.spacing)):
            header["qform_code"] = 0  # A shear, as from a tilted gantry, which a qform cannot hold.
    unit, time_step = _units(header)
    length_bits, time_bits = (int(header["xyzt_units"]) & bits for bits in (0x07, 0x38))
    codes: Any = nibabel.nifti1.unit_codes.code
    if not (keep_equal and unit == volume.unit):
        length_bits = codes[_UNIT_NAMES.get(volume.unit or "", "unknown")]
    if volume.time_step and volume.time_step != time_step:
        header["pixdim"][4], time_bits = volume.time_step, codes["sec"]
    header["xyzt_units"] = length_bits | time_bits
