"""A file or a folder for each format, and the table of them. Each is imported on first use.

A format's module has ``read(path, lazy) -> Volume``. A writer is ``write(path, volume, dtype, progress)``.
One that can hold several images also has ``series(path) -> list[Series]``, and its ``read`` takes the number
of one as a third argument.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from types import ModuleType

from napari_pde.io.signatures import DICOM_SUFFIXES


@dataclass(frozen=True, eq=False)
class Format:
    name: str  # of its module
    title: str
    suffixes: tuple[str, ...]
    writers: dict[str, str] = field(default_factory=dict)  # by suffix: the function, below that module
    result_suffix: str = ".tif"  # for a file that cannot be written as it came, in floating point
    in_napari: bool = True  # whether our reader is offered; napari opens some well itself

    @property
    def module(self) -> ModuleType:
        return import_module(f"{__name__}.{self.name}")


NIFTI = Format(
    "nifti",
    "NIfTI, Analyze",
    (".nii", ".nii.gz", ".nii.bz2", ".hdr", ".img", ".hdr.gz", ".img.gz"),
    {".nii": "write", ".nii.gz": "write_compressed"},
    result_suffix=".nii.gz",
)
DICOM = Format("dicom", "DICOM", DICOM_SUFFIXES, result_suffix=".nii.gz")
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
PICTURES = Format("pictures", "PNG, JPEG", (".png", ".jpg", ".jpeg"), {".png": "write"}, in_napari=False)
SLICES = Format("slices", "folders of numbered TIFF or PNG slices", ())

FORMATS = (NIFTI, DICOM, TIFF, ZARR, NPY, PICTURES, SLICES)
READ_TITLES = ", ".join(each.title for each in FORMATS)
WRITTEN_SUFFIXES = tuple(suffix for each in FORMATS for suffix in each.writers)


def writer_of(path: Path) -> Callable[..., None]:
    """That of the longest suffix that fits."""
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
    """A file's name without the suffix of its format, and that suffix, as in ``.ome.tif`` or ``.nii.gz``."""
    known = [ome + suffix for each in FORMATS for suffix in each.suffixes for ome in ("", ".ome")]
    length = max((len(each) for each in known if name[1:].lower().endswith(each)), default=0)
    return name[: len(name) - length], name[len(name) - length :]
