"""Find the images of a study, and choose the path of each result."""

import glob
import math
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from napari_pde.batch import sidecars
from napari_pde.io import read
from napari_pde.io.detection import contains_numbered_slices, dicom_candidates, format_of, is_zarr_store
from napari_pde.io.formats import DICOM, FORMATS, WRITTEN_SUFFIXES, split_name
from napari_pde.io.paths import absolute, is_url, natural_sort_key
from napari_pde.messages import collect_warnings, warn

_FORMAT_NAMES = {"nifti": ".nii.gz", "tiff": ".tif", "ome.tiff": ".ome.tif", "numpy": ".npy"}
# For formats of two files: the suffix of the file with the voxels, and those that its header may have.
_HEADER_SUFFIXES = {
    ".img": (".hdr",),
    ".img.gz": (".hdr", ".hdr.gz"),
    ".rec": (".par",),
    ".raw": (".mhd", ".nhdr"),
}
_NON_IMAGE_SUFFIXES = (*sidecars.SUFFIXES, ".tsv", ".tsv.gz", ".partial")


@dataclass(frozen=True)
class StudyItem:
    """Holds the input path and the output path of one image in a study."""

    source: Path
    target: Path
    name: str  # the source's path, relative to the inputs' common folder


def find_items(
    sources: Iterable[str | os.PathLike[str]],
    folder: Path,
    suffix: str,
    extension: str | None,
    own_outputs: set[Path],
) -> list[StudyItem]:
    """List the images among the sources, except `own_outputs`, which an earlier run of the study wrote."""
    if re.search(r"[/\\]", suffix):
        raise ValueError(f"the suffix {suffix!r} is part of a name, so it cannot hold a slash")
    ending, found, roots = extension and _written_suffix(extension), dict[Path, None](), []
    for each in (match for source in sources for match in _expand_pattern(source)):
        is_tree = each.is_dir() and not _is_one_image(each)
        if is_tree and _is_one_stack(each):
            is_tree = False
            warn(f"{each.name} is taken as one stack of slices; give {each.name}/* to filter each on its own")
        images = list(_images_below(each, folder)) if is_tree else [each]
        for image in images:
            if image not in own_outputs and not image.name.lower().endswith(_NON_IMAGE_SUFFIXES):
                found[image] = None
        roots += [each if is_tree else each.parent] * any(image in found for image in images)
    names = {str(each).lower() for each in found}
    paths = [each for each in found if not _has_header_among(str(each).lower(), names)]
    if not paths:
        raise ValueError(
            "there are no images among the inputs; give files, patterns such as sub*.nii.gz, or a folder"
        )
    try:
        root = Path(os.path.commonpath(roots))
    except ValueError:
        raise ValueError(
            "the inputs are on several drives; filter those of each in a run of its own"
        ) from None
    items = []
    for path in paths:
        relative = path.relative_to(root)
        name = result_name(path, suffix, ending)
        items.append(StudyItem(path, folder / relative.with_name(name), relative.as_posix()))
    _check_collisions(items)
    return items


def _expand_pattern(source: str | os.PathLike[str]) -> list[Path]:
    """Expand a glob pattern, as the Windows shell does not. A path that exists is taken literally."""
    if is_url(source):
        raise ValueError(f"{source} is a URL, and a study is of files; filter it on its own")
    path = absolute(source)
    if os.path.lexists(path) or not re.search(r"[*?[]", os.fspath(source)):
        return [path]
    # Relative as it was typed, since the current folder's own name may have brackets in it.
    pattern = os.path.expanduser(source)  # noqa: PTH111
    literal_brackets = pattern.replace("[", "[[]")
    for each in (pattern, literal_brackets):
        if found := glob.glob(each, recursive=True):  # noqa: PTH207
            return sorted(map(absolute, found), key=natural_sort_key)
    raise FileNotFoundError(f"nothing matches {source}")


def _is_one_image(folder: Path) -> bool:
    return is_zarr_store(folder) or any(each.name.upper() != "DICOMDIR" for each in dicom_candidates(folder))


def _is_one_stack(folder: Path) -> bool:
    """Tell whether a folder holds numbered files of one plane each, and no other images."""
    if not contains_numbered_slices(folder):
        return False
    try:
        with collect_warnings():
            volume = read(folder, lazy=True)
    except ValueError:
        return False
    planes = math.prod(length for name, length in volume.lengths.items() if name not in ("c", "y", "x"))
    return planes <= len(volume.details.files) == len(list(_images_below(folder, folder)))


def _images_below(folder: Path, excluded: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir(), key=natural_sort_key):
        if path.name.startswith(".") or path == excluded or path.suffix == ".partial":
            continue
        if not path.is_dir():
            if split_name(path.name)[1]:
                yield path
        elif _is_one_image(path):
            yield path
        elif not path.is_symlink():
            yield from _images_below(path, excluded)


def _has_header_among(path: str, names: set[str]) -> bool:
    return any(
        path.endswith(data_suffix) and path.removesuffix(data_suffix) + header in names
        for data_suffix, headers in _HEADER_SUFFIXES.items()
        for header in headers
    )


def _written_suffix(given: str) -> str:
    word = given.strip().lower().lstrip("*.").replace("-", ".")
    suffix = _FORMAT_NAMES.get(word, f".{word}")
    if suffix not in (*WRITTEN_SUFFIXES, ".ome.zarr"):
        raise ValueError(f"the format is {given!r}; give one of {', '.join(WRITTEN_SUFFIXES)}")
    return suffix


def result_name(source: Path, suffix: str, extension: str | None = None) -> str:
    """Name a source's result, by default in the source's format if that can store floating point."""
    stem, own = split_name(source.name)
    own = own.lower()
    try:
        found = format_of(source)
    except OSError:
        found = None  # the error is reported when the file is read
    found = found or next((each for each in FORMATS if own and own.endswith(each.suffixes)), DICOM)
    is_kept = own != ".png" and own.removeprefix(".ome") in found.writers
    return stem + suffix + (extension or (own if is_kept else found.result_suffix))


def _check_collisions(items: list[StudyItem]) -> None:
    """Raise if a result would replace an input or another result. Case is ignored, as on many disks."""
    sources = {str(each.source.resolve()).casefold(): each for each in items}
    targets: dict[str, StudyItem] = {}
    for item in items:
        key = str(item.target.resolve()).casefold()
        if key in sources:
            raise ValueError(
                f"the result of {item.name} would replace the input {sources[key].name}; "
                "choose another output folder, or a suffix"
            )
        if (other := targets.setdefault(key, item)) is not item:
            raise ValueError(
                f"{other.name} and {item.name} would both be written as {item.target.name}; "
                "filter them in two runs, with a suffix or a folder each"
            )
