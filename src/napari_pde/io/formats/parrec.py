"""Read Philips PAR/REC, in nibabel's axis order, with the values that the scanner displays."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nibabel.parrec import PSL_TO_RAS, PARRECError, PARRECHeader, parse_PAR_header

from napari_pde.engine.grid import Region, extent
from napari_pde.io.calibration import with_times
from napari_pde.io.details import AxisContent, Details
from napari_pde.io.errors import FileError, truncated
from napari_pde.io.lazy import RegionReader, load, plane_chunks
from napari_pde.io.raw import RawLayout, RawReader
from napari_pde.io.volume import Volume, with_details
from napari_pde.messages import warn

_COMPONENTS = {0: "magnitude", 1: "real", 2: "imaginary", 3: "phase"}
# What may differ between volumes: the column that tells, the one with its value, and the words for that.
_QUANTITIES = (
    ("echo number", "echo_time", "echo time in ms"),
    ("cardiac phase number", "trigger_time", "trigger time in ms"),
    ("diffusion_b_factor", "diffusion_b_factor", "b-value in s/mm²"),
    ("gradient orientation number", "gradient orientation number", "diffusion direction"),
    ("label type", "label type", "ASL label type"),
    ("dynamic scan number", "dyn_scan_begin_time", "time in s"),
    ("image_type_mr", "image_type_mr", "image type"),
)


def read(path: Path, lazy: bool | None) -> Volume:
    par, rec = _sibling(path, ".PAR"), _sibling(path, ".REC")
    header = _header(par, rec)
    reader = _Reader(rec, header)
    axes = "xyzt"[: reader.ndim]
    data = load(reader, plane_chunks(reader.shape, axes[::-1], reader.dtype.itemsize), lazy).T
    details = Details(files=(par, rec))
    volume = Volume(data, axes, unit="mm", affine=header.get_affine(), header=header, details=details)
    images = header.image_defs[header.get_sorted_slice_indices()]
    _warn_of_inconsistencies(par, volume, images)
    return _with_contents(volume, images[:: data.shape[2]], bool(header.general_info["diffusion"]))


def _warn_of_inconsistencies(par: Path, volume: Volume, images: np.ndarray) -> None:
    factors, kinds = images["scale slope"] * images["rescale slope"], images["image_type_mr"]
    if any(np.ptp(same := factors[kinds == each]) > 1e-3 * abs(same[0]) for each in set(kinds)):
        warn(f"{par.name} has a scale slope for each image: its displayed values do not compare")
    width, height, depth = volume.data.shape[:3]
    centres = apply_affine(volume.affine, [((width - 1) / 2, (height - 1) / 2, z) for z in range(depth)])
    stated = apply_affine(PSL_TO_RAS, images["image offcentre"][:depth])
    shift = np.linalg.norm(centres - stated, axis=1).max()
    if shift > min(volume.spacing) / 2:
        warn(
            f"the slices of {par.name} lie up to {shift:.3g} mm from where its general information puts "
            "them: taking the latter; check the orientation and the slice spacing"
        )


def _sibling(path: Path, suffix: str) -> Path:
    for each in (path, path.with_suffix(suffix), path.with_suffix(suffix.lower())):
        if each.suffix.upper() == suffix and each.is_file():
            return each
    raise FileNotFoundError(f"{path.name} needs {path.stem}{suffix} beside it")


def _header(par: Path, rec: Path) -> Any:
    with par.open(encoding="latin-1") as file, warnings.catch_warnings(action="ignore"):
        general, images = parse_PAR_header(file)
        if not len(images):
            raise truncated(par, "it lists no images")
        pixels = images["recon resolution"].prod(axis=1, dtype=float)
        listed, size = int(pixels @ images["image pixel size"] / 8), rec.stat().st_size
        if listed != size:
            damaged = par if listed < size else rec
            raise truncated(damaged, f"the PAR lists {listed} bytes, the REC has {size}")
        if np.ptp(images["image angulation"], axis=0).max() > 0.1 or np.ptp(images["slice orientation"]):
            raise FileError(
                f"{par.name} holds slices in several directions, as a survey does; convert it with dcm2niix"
            )
        try:
            header = PARRECHeader(general, images, permit_truncated=True, strict_sort=True)
        except PARRECError as error:
            cause = str(error).partition("(")[0].strip()
            raise FileError(f"{par.name} is not a single grid ({cause}); convert it with dcm2niix") from error
    kept = len(header.get_sorted_slice_indices())
    if len(set(images["slice number"])) < general["max_slices"]:
        raise truncated(par, f"it has no whole volume of {general['max_slices']} slices")
    if kept < len(images) or len(set(images["dynamic scan number"])) < general["max_dynamics"]:
        whole = kept // general["max_slices"]
        warn(f"{par.name} is of a scan that was cut short: taking its {whole} whole volumes")
    return header


class _Reader(RegionReader):
    """Reads rescaled slices from the REC file, with the slowest axis first."""

    def __init__(self, rec: Path, header: Any) -> None:
        super().__init__(rec, header.get_data_shape()[::-1], np.dtype(np.float32))
        shape = tuple(map(int, header.get_rec_shape()[::-1]))
        self.stored = RawReader(RawLayout(rec, 0, shape, header.get_data_dtype()))
        self.images = header.image_defs[header.get_sorted_slice_indices()].reshape(self.shape[:-2])

    def read(self, region: Region) -> np.ndarray:
        values = np.empty(extent(region), self.dtype)
        for index, image in np.ndenumerate(self.images[region[:-2]]):
            stored = self.stored[image["index in REC file"], *region[-2:]]
            values[index] = stored * image["rescale slope"] + image["rescale intercept"]
        return values


def _with_contents(volume: Volume, images: np.ndarray, is_diffusion: bool) -> Volume:
    """Describe what varies along the fourth axis. `images` has the first slice of each volume."""
    columns = images.dtype.names or ()
    varying = {
        words: images[value].tolist()
        for tell, value, words in _QUANTITIES
        if tell in columns and np.ptp(images[tell])
    }
    if "image type" in varying:
        varying["image type"] = [_COMPONENTS.get(each, str(each)) for each in varying["image type"]]
    if is_diffusion and len(images) > 1:
        vectors = images["diffusion"] @ PSL_TO_RAS[:3, :3].T if "diffusion" in columns else np.empty((0, 3))
        vectors = vectors * (images["diffusion_b_factor"][: len(vectors), None] > 0)
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)
        b_values = tuple(images["diffusion_b_factor"].tolist())
        volume = with_details(volume, b_values=b_values, b_vectors=tuple(map(tuple, vectors.tolist())))
    if list(varying) == ["time in s"]:
        return with_times(volume, images["dyn_scan_begin_time"])
    rows = zip(*varying.values(), strict=True)
    values = tuple(row[0] if len(row) == 1 else ", ".join(map(str, row)) for row in rows)
    return with_details(volume, contents={"t": AxisContent(", ".join(varying), values)} if varying else {})
