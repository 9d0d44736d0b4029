"""Which images a study is of, and where each result goes."""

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
# The half of a pair that holds only voxels, and the suffixes of the half that describes them.
_OTHER_HALVES = {
    ".img": (".hdr",),
    ".img.gz": (".hdr", ".hdr.gz"),
    ".rec": (".par",),
    ".raw": (".mhd", ".nhdr"),
}
_NO_IMAGES = (*sidecars.SUFFIXES, ".tsv", ".tsv.gz", ".partial")


@dataclass(frozen=True)
class Member:
    source: Path
    target: Path
    name: str  # the source, below the common folder


def members_of(
    sources: Iterable[str | os.PathLike[str]],
    folder: Path,
    suffix: str,
    extension: str | None,
    ours: set[Path],
) -> list[Member]:
    """`ours` are files that the study itself has written, which a pattern may come to match."""
    if re.search(r"[/\\]", suffix):
        raise ValueError(f"the suffix {suffix!r} is part of a name, so it cannot hold a slash")
    ending, found, roots = extension and _written_suffix(extension), dict[Path, None](), []
    for each in (match for source in sources for match in _matches(source)):
        is_tree = each.is_dir() and not _is_one_image(each)
        if is_tree and _is_one_stack(each):
            is_tree = False
            warn(f"{each.name} is taken as one stack of slices; give {each.name}/* to filter each on its own")
        images = [
            image for image in (_images_below(each, folder) if is_tree else [each]) if image not in ours
        ]
        found |= dict.fromkeys(image for image in images if not image.name.lower().endswith(_NO_IMAGES))
        roots += [each if is_tree else each.parent] * any(image in found for image in images)
    named = {str(each).lower() for each in found}
    paths = [each for each in found if not _is_other_half(str(each).lower(), named)]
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
    members = []
    for path in paths:
        relative = path.relative_to(root)
        name = result_name(path, suffix, ending)
        members.append(Member(path, folder / relative.with_name(name), relative.as_posix()))
    _check_names(members)
    return members


def _matches(source: str | os.PathLike[str]) -> list[Path]:
    """Windows leaves patterns to us. A name that exists is no pattern, whatever is in it."""
    if is_url(source):
        raise ValueError(f"{source} is a URL, and a study is of files; filter it on its own")
    path = absolute(source)
    if os.path.lexists(path) or not re.search(r"[*?[]", os.fspath(source)):
        return [path]
    # Relative as it was typed, since the present folder's own name may have brackets in it.
    pattern = os.path.expanduser(source)  # noqa: PTH111
    literal_brackets = pattern.replace("[", "[[]")
    for each in (pattern, literal_brackets):
        if found := glob.glob(each, recursive=True):  # noqa: PTH207
            return sorted(map(absolute, found), key=natural_sort_key)
    raise FileNotFoundError(f"nothing matches {source}")


def _is_one_image(folder: Path) -> bool:
    return is_zarr_store(folder) or any(each.name.upper() != "DICOMDIR" for each in dicom_candidates(folder))


def _is_one_stack(folder: Path) -> bool:
    """Whether it holds numbered files of one plane each, and no other images."""
    if not contains_numbered_slices(folder):
        return False
    try:
        with collect_warnings():
            volume = read(folder, lazy=True)
    except ValueError:
        return False
    planes = math.prod(length for name, length in volume.lengths.items() if name not in ("c", "y", "x"))
    return planes <= len(volume.details.files) == len(list(_images_below(folder, folder)))


def _images_below(folder: Path, spared: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir(), key=natural_sort_key):
        if path.name.startswith(".") or path == spared or path.suffix == ".partial":
            continue
        if not path.is_dir():
            if split_name(path.name)[1]:
                yield path
        elif _is_one_image(path):
            yield path
        elif not path.is_symlink():
            yield from _images_below(path, spared)


def _is_other_half(path: str, named: set[str]) -> bool:
    return any(
        path.endswith(half) and path.removesuffix(half) + header in named
        for half, headers in _OTHER_HALVES.items()
        for header in headers
    )


def _written_suffix(given: str) -> str:
    word = given.strip().lower().lstrip("*.").replace("-", ".")
    suffix = _FORMAT_NAMES.get(word, f".{word}")
    if suffix not in (*WRITTEN_SUFFIXES, ".ome.zarr"):
        raise ValueError(f"the format is {given!r}; give one of {', '.join(WRITTEN_SUFFIXES)}")
    return suffix


def result_name(source: Path, suffix: str, extension: str | None = None) -> str:
    """By default in the source's own format, if that holds a result in floating point."""
    stem, own = split_name(source.name)
    own = own.lower()
    try:
        found = format_of(source)
    except OSError:
        found = None  # it fails when its turn comes
    found = found or next((each for each in FORMATS if own and own.endswith(each.suffixes)), DICOM)
    is_kept = own != ".png" and own.removeprefix(".ome") in found.writers
    return stem + suffix + (extension or (own if is_kept else found.result_suffix))


def _check_names(members: list[Member]) -> None:
    """Case is ignored, as many file systems ignore it."""
    sources = {str(each.source.resolve()).casefold(): each for each in members}
    targets: dict[str, Member] = {}
    for member in members:
        key = str(member.target.resolve()).casefold()
        if key in sources:
            raise ValueError(
                f"the result of {member.name} would replace the input {sources[key].name}; "
                "choose another output folder, or a suffix"
            )
        if (other := targets.setdefault(key, member)) is not member:
            raise ValueError(
                f"{other.name} and {member.name} would both be written as {member.target.name}; "
                "filter them in two runs, with a suffix or a folder each"
            )
