"""Read NIfTI-1, NIfTI-2 and Analyze, in nibabel's axis order."""

import logging
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.openers import ImageOpener

from napari_pde.io import json_metadata
from napari_pde.io.binary import load_array
from napari_pde.io.conversion import rescaled
from napari_pde.io.details import AxisContent, Details
from napari_pde.io.errors import FileError, warn_of_missing_voxel_size
from napari_pde.io.formats.nifti import fields
from napari_pde.io.json_metadata import restore_scan
from napari_pde.io.raw import RawLayout
from napari_pde.io.volume import Volume
from napari_pde.messages import warn

_AXES = ("x", "y", "z", "t", "c", "axis5", "axis6")
_SPECTRA = {"hz": "frequency in Hz", "ppm": "chemical shift in ppm", "rads": "frequency in rad/s"}


def read(path: Path, lazy: bool | None) -> Volume:
    if path.suffix.lower() == ".img" and not any(path.with_suffix(end).exists() for end in (".hdr", ".HDR")):
        raise FileNotFoundError(f"{path.name} needs its header {path.stem}.hdr beside it")
    image = _load_quietly(path)
    if not isinstance(image, nibabel.AnalyzeImage) or len(image.shape) < 2:
        raise FileError(f"{path.name} holds surface or other data, not an image on a voxel grid")
    header: Any = image.header
    data, axes = _voxels(image, lazy), _AXES[: len(image.shape)]
    rgb = data.ndim > len(axes)
    if rgb:
        axes = (*(name.replace("c", "axis4") for name in axes), "c")
    elif fields.intent(header) in fields.COLOUR_INTENTS:
        rgb = data.shape[4:] in ((3,), (4,))
    unit: str | None
    unit, time_step = fields.units(header)
    embedded = json_metadata.parse_text("\n".join(map(fields.comment, getattr(header, "extensions", ()))))
    if embedded and embedded.get("unit") is None and fields.unit_names(header)[0] == "unknown":
        unit = None
    affine, details = _affine(path, image), _details(image)
    volume = Volume(
        data, axes, unit=unit, affine=affine, header=header, rgb=rgb, time_step=time_step, details=details
    )
    return restore_scan(volume, embedded)


def _load_quietly(path: Path) -> Any:
    """Open an image without letting nibabel log each harmless repair that it makes to the header."""
    logger = logging.getLogger("nibabel.global")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        return nibabel.load(path, mmap=False)
    finally:
        logger.setLevel(level)


def _voxels(image: Any, lazy: bool | None) -> Any:
    proxy, path = image.dataobj, Path(image.file_map["image"].filename)
    compression = {".gz": "gz", ".bz2": "bz2"}.get(path.suffix.lower(), "")
    offset, shape = int(proxy.offset), tuple(map(int, proxy.shape))
    if "header" not in image.file_map:  # The standard takes an offset that is too low for the least.
        offset = max(offset, image.header.single_vox_offset)
    if proxy.dtype.names:  # Colours, which are never scaled.
        layout = RawLayout(path, offset, (len(proxy.dtype.names), *shape), np.dtype("u1"), "F")
        stored = load_array(layout, ("c", *_AXES[: len(shape)]), lazy, compression)
        return stored.transpose([*range(1, stored.ndim), 0])
    layout = RawLayout(path, offset, shape, proxy.dtype, "F")
    stored = load_array(layout, _AXES[: len(shape)], lazy, compression)
    return rescaled(stored, proxy.slope, proxy.inter * (1 + 1j) if stored.dtype.kind == "c" else proxy.inter)


def _details(image: Any) -> Details:
    spectrum = _SPECTRA.get(fields.unit_names(image.header)[1])
    files = [Path(each.filename) for each in image.file_map.values()]
    return Details(
        labels=fields.intent(image.header) in fields.LABEL_INTENTS,
        contents={"t": AxisContent(spectrum)} if spectrum else {},
        files=tuple(each for each in files if each.is_file()) if len(files) > 1 else (),
    )


def _affine(path: Path, image: Any) -> np.ndarray:
    header = image.header
    is_nifti = isinstance(header, Nifti1Header)
    if not fields.is_usable(image.affine):
        if not (is_nifti and fields.is_usable(header.get_qform())):
            warn_of_missing_voxel_size(path, "xyz")
            return np.eye(4)
        warn(f"{path.name} has a degenerate sform: taking its geometry from the qform and pixdim")
        return np.asarray(header.get_qform())
    if is_nifti and header["sform_code"]:
        _warn_of_disagreement(path, header)
        return np.asarray(image.affine)
    # nibabel has already replaced a voxel size of 0 by 1, so ask the file.
    with ImageOpener(image.file_map.get("header", image.file_map["image"]).filename) as file:
        sizes = type(header)(file.read(header.sizeof_hdr), check=False).get_zooms()
    if missing := "".join(name for name, size in zip("xyz", sizes, strict=False) if size == 0):
        warn_of_missing_voxel_size(path, missing)
    if not is_nifti and (orient := header["orient"].tobytes()) not in (b"\0", b"0", b" "):
        warn(
            f"{path.name} has Analyze's orient field set to {orient[0] % 48}, "
            "which programs read in different ways: taking its slices to be transverse and unflipped"
        )
    return np.asarray(image.affine)


def _warn_of_disagreement(path: Path, header: Any) -> None:
    """Warn if the sform contradicts the qform or pixdim, which other programs prefer."""
    count = min(3, len(header.get_data_shape()))
    sform, qform, pixdim = header.get_sform()[:3, :3], fields.qform(header), header["pixdim"][1 : count + 1]
    if qform is not None and count == 3 and np.linalg.det(qform) * np.linalg.det(sform) < 0:
        warn(
            f"the qform and the sform of {path.name} are mirror images: taking the sform; "
            "check left and right"
        )
    sizes, across = np.linalg.norm(sform, axis=0)[:count], abs(np.linalg.qr(sform)[1].diagonal())[:count]
    agrees = np.isclose(pixdim, sizes, rtol=0.01) | np.isclose(pixdim, across, rtol=0.01) | (pixdim == 1)
    if not agrees.all():
        stated = [" × ".join(f"{size:.4g}" for size in each) for each in (sizes, pixdim)]
        warn(
            f"{path.name} has voxels of {stated[0]} by its sform and {stated[1]} by pixdim: "
            "taking the sform's"
        )
