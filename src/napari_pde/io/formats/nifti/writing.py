"""Write NIfTI, with FSL's .bval and .bvec files for a diffusion scan."""

import io
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.nifti1 import Nifti1Extension, Nifti1Header, unit_codes
from nibabel.nifti2 import Nifti2Header

from napari_pde.engine.progress import Progress
from napari_pde.io import json_metadata
from napari_pde.io.axes import padded_shape, to_standard_axes
from napari_pde.io.binary import write_array
from napari_pde.io.calibration import stored_time_step
from napari_pde.io.conversion import affine_of, convert_unit, to_supported_dtype, warn_of_uneven_slices
from napari_pde.io.formats.nifti import fields
from napari_pde.io.units import LENGTHS, length_ratio
from napari_pde.io.volume import Volume
from napari_pde.messages import warn

_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")
_UNIT_NAMES = {"m": "meter", "mm": "mm", "µm": "micron"}
_LONGEST_NIFTI1_AXIS = 32767
_VISIBLE_SHIFT = 0.1  # voxels


def write(
    path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None, compress: bool = False
) -> None:
    volume = to_standard_axes(volume, "xyztc")
    if volume.unit in LENGTHS and volume.unit not in _UNIT_NAMES:
        volume = convert_unit(volume, "µm" if length_ratio(volume.unit, "mm") < 1 else "mm")
    volume, dtype = to_supported_dtype(volume, dtype, _TYPES, "NIfTI")
    warn_of_uneven_slices(volume, "NIfTI")
    header = _header(volume, dtype)
    header.write_to(head := io.BytesIO())
    # The axes that the header adds have length 1, so they do not change where a voxel lies.
    write_array(path, head.getvalue(), volume.data.T, header.get_data_dtype(), progress, compress=compress)


def write_compressed(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    write(path, volume, dtype, progress, compress=True)


def sidecars(volume: Volume) -> dict[str, str | None]:
    """Return FSL's .bval and .bvec. Vectors are in voxel axes, with x flipped if right-handed."""
    if volume.details.b_values:
        volume = to_standard_axes(volume, "xyztc")
    values, vectors = volume.details.b_values, volume.details.b_vectors
    if not values:
        return {}
    if not vectors:
        return {".bval": _row(values), ".bvec": None}
    frame = _unsheared(affine_of(volume))[:3, :3]
    frame /= np.linalg.norm(frame, axis=0)
    frame[:, 0] *= -np.sign(np.linalg.det(frame))
    return {".bval": _row(values), ".bvec": "".join(map(_row, (np.array(vectors) @ frame).T))}


def _row(numbers: Any) -> str:
    return " ".join(f"{round(number, 6) + 0:.8g}" for number in numbers) + "\n"


def _header(volume: Volume, dtype: np.dtype) -> Any:
    """Build the header from the source's, changing only what differs from the volume."""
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
    from_nifti = isinstance(source, Nifti1Header)
    if not (from_nifti and np.allclose(header.get_best_affine(), affine_of(volume), rtol=1e-6, atol=1e-9)):
        _set_forms(header, volume)
    _set_units(header, volume, from_nifti)
    if volume.details.labels != (fields.intent(header) in fields.LABEL_INTENTS):
        header.set_intent("label" if volume.details.labels else "none")
    others = [each for each in header.extensions if not json_metadata.is_metadata(fields.comment(each))]
    header.extensions[:] = others
    is_self_described = volume.affine is not None and volume.unit and len(shape) == len(volume.axes)
    has_details = volume.details.as_dict.keys() - {"labels"}
    if volume.filters or volume.rgb or volume.channel_names or has_details or not is_self_described:
        header.extensions.append(Nifti1Extension("comment", json_metadata.metadata_text(volume).encode()))
    return header


def _set_forms(header: Any, volume: Volume) -> None:
    """Set the sform and qform. A qform that maps to another space still does so, from the new grid."""
    sform = qform = affine_of(volume)
    sform_code, qform_code = int(header["sform_code"]), int(header["qform_code"])
    if sform_code and fields.is_usable(header.get_sform()) and (old := fields.qform(header)) is not None:
        qform = old @ np.linalg.solve(header.get_sform(), sform)
    code = sform_code or qform_code or ("scanner" if hasattr(volume.header, "SOPClassUID") else "aligned")
    header.set_sform(sform, code)
    header.set_qform(_unsheared(qform), qform_code or code)
    shift = (_unsheared(qform) - qform)[:3, :3] @ np.subtract(padded_shape(volume, "xyz"), 1)
    if np.linalg.norm(shift) > _VISIBLE_SHIFT * min(volume.spacing):
        warn(
            "the grid is sheared, as by a tilted gantry, and in a NIfTI only the sform holds that: "
            "SimpleITK and other ITK programs will open it untilted, up to "
            f"{np.linalg.norm(shift):.3g} {volume.unit or 'units'} out of place; save as .nrrd for those"
        )


def _unsheared(affine: np.ndarray) -> np.ndarray:
    """Remove an affine's shear, keeping the first slice in place and each other in its own plane."""
    directions, sizes = np.linalg.qr(affine[:3, :3])
    result = affine.copy()
    result[:3, :3] = directions * sizes.diagonal()
    return result


def _set_units(header: Any, volume: Volume, from_nifti: bool) -> None:
    unit, time_step = fields.units(header)
    length_bits = int(header["xyzt_units"]) & fields.LENGTH_BITS
    time_bits = int(header["xyzt_units"]) & fields.TIME_BITS
    codes: Any = unit_codes.code
    if not (from_nifti and unit == volume.unit):
        length_bits = codes[_UNIT_NAMES.get(volume.unit or "", "unknown")]
    has_fourth = header["dim"][0] > 3
    is_not_time = "t" not in volume.axes or "t" in volume.details.contents or volume.details.b_values
    if step := stored_time_step(volume):
        if step != time_step:
            header["pixdim"][4], time_bits = step, codes["sec"]
    elif (time_step and is_not_time) or (has_fourth and not isinstance(volume.header, nibabel.AnalyzeHeader)):
        header["pixdim"][4], time_bits = 0, 0
    header["xyzt_units"] = length_bits | time_bits
