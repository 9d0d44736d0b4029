"""The table of supported formats. Each has a module here, which is imported on first use.

A format's module has ``read(path, lazy) -> Volume``. A writer is ``write(path, volume, dtype, progress)``.
One that can hold several images also has ``series(path) -> list[Series]``, and its ``read`` takes the number
of one as a third argument.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from napari_pde.io.errors import LibraryError


@dataclass(frozen=True, eq=False)
class Format:
    name: str  # of its module
    title: str
    suffixes: tuple[str, ...]
    writers: dict[str, str] = field(default_factory=dict)  # by suffix: the function, below that module
    result_suffix: str = ".tif"  # for a file that cannot be written as it came, in floating point
    in_napari: bool = True  # whether our reader is offered; napari opens some well itself
    library: str = ""  # one of the extra `formats` that it needs, as pip and import both name it

    @property
    def module(self) -> ModuleType:
        if self.library and find_spec(self.library) is None:
            raise LibraryError(f"reading {self.title} needs another library: pip install {self.library}")
        return import_module(f"{__name__}.{self.name}")


NIFTI = Format(
    "nifti",
    "NIfTI, Analyze",
    (".nii", ".nii.gz", ".nii.bz2", ".hdr", ".img", ".hdr.gz", ".img.gz"),
    {".nii": "writing.write", ".nii.gz": "writing.write_compressed"},
    result_suffix=".nii.gz",
)
DICOM = Format("dicom", "DICOM", (".dcm", ".dicom", ".ima"), result_suffix=".nii.gz")
TIFF = Format(
    "tiff",
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".companion.ome"),
    dict.fromkeys((".tif", ".tiff"), "writing.write")
    | dict.fromkeys((".ome.tif", ".ome.tiff"), "writing.write_ome"),
)
ZARR = Format(
    "zarr", "zarr", (".zarr", ".zarr.zip", ".ozx"), {".zarr": "writing.write"}, result_suffix=".zarr"
)
NPY = Format("npy", ".npy", (".npy",), {".npy": "write"}, in_napari=False)
PNG_JPEG = Format("png_jpeg", "PNG, JPEG", (".png", ".jpg", ".jpeg"), {".png": "write"}, in_napari=False)
SLICES = Format("slices", "folders of numbered TIFF or PNG slices", ())
NRRD = Format("nrrd", "NRRD", (".nrrd", ".nhdr"), {".nrrd": "writing.write"}, result_suffix=".nrrd")
MGH = Format(
    "mgh", "MGH", (".mgz", ".mgh"), {".mgz": "write_compressed", ".mgh": "write"}, result_suffix=".mgz"
)
METAIMAGE = Format("metaimage", "MetaImage", (".mha", ".mhd"), result_suffix=".nrrd", library="SimpleITK")
MINC = Format("minc", "MINC", (".mnc", ".mnc.gz"), result_suffix=".nii.gz")
PARREC = Format("parrec", "PAR/REC", (".par",), result_suffix=".nii.gz")
MRC = Format(
    "mrc",
    "MRC",
    (".mrc", ".map", ".rec", ".st", ".mrcs", ".ali", ".mrc.gz", ".map.gz"),
    dict.fromkeys((".mrc", ".map", ".rec"), "writing.write")
    | dict.fromkeys((".st", ".mrcs", ".ali"), "writing.write_stack"),
    result_suffix=".mrc",
)
HDF5 = Format("hdf5", "HDF5", (".h5", ".hdf5", ".hdf"))
IMARIS = Format("imaris", "Imaris", (".ims",), result_suffix=".ome.tif")
ND2 = Format("nd2", "ND2", (".nd2",), result_suffix=".ome.tif", library="nd2")
LIF = Format("lif", "LIF", (".lif",), result_suffix=".ome.tif")
CZI = Format("czi", "CZI", (".czi",), result_suffix=".ome.tif")

FORMATS = (
    *(NIFTI, DICOM, NRRD, MGH, METAIMAGE, MINC, PARREC),
    *(TIFF, ZARR, MRC, HDF5, IMARIS, ND2, LIF, CZI),
    *(NPY, PNG_JPEG, SLICES),
)
READ_TITLES = ", ".join(each.title for each in FORMATS)
WRITTEN_SUFFIXES = tuple(suffix for each in FORMATS for suffix in each.writers)


def format_by_suffix(path: Path) -> Format | None:
    """Return the format of a file's suffix. A .rec is MRC, unless a Philips .PAR is beside it."""
    name = path.name.lower()
    if name.endswith(".rec") and any(path.with_suffix(end).is_file() for end in (".PAR", ".par")):
        return PARREC
    return next((each for each in FORMATS if name.endswith(each.suffixes)), None)


def writer_of(path: Path) -> Callable[..., None]:
    """Return the write function for the longest suffix that matches."""
    name = path.name.lower()
    fitting = [(suffix, each) for each in FORMATS for suffix in each.writers if name.endswith(suffix)]
    if not fitting:
        raise ValueError(
            f"cannot write {path.name}: the name must end in one of {', '.join(WRITTEN_SUFFIXES)}"
        )
    suffix, found = max(fitting, key=lambda pair: len(pair[0]))
    module, _, function = f"{__name__}.{found.name}.{found.writers[suffix]}".rpartition(".")
    return getattr(import_module(module), function)


def split_name(name: str) -> tuple[str, str]:
    """Split a file name into its stem and its format's suffix, such as ``.ome.tif`` or ``.nii.gz``."""
    known = [ome + suffix for each in FORMATS for suffix in each.suffixes for ome in ("", ".ome")]
    length = max((len(each) for each in known if name[1:].lower().endswith(each)), default=0)
    return name[: len(name) - length], name[len(name) - length :]
