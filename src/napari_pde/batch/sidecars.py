"""The small files that belong to a scan: b-values, directions and BIDS metadata."""

from collections.abc import Collection
from pathlib import Path

from napari_pde.io import windows
from napari_pde.io.atomic import atomic_write
from napari_pde.io.formats import split_name
from napari_pde.messages import warn

SUFFIXES = (".bval", ".bvec", ".json")


def beside(image: Path) -> list[Path]:
    """Those that there are."""
    named = (_sidecar(image, suffix) for suffix in SUFFIXES)
    return [each for each in named if each.is_file()]


def check(source: Path, target: Path) -> None:
    """Raise now if `carry` could not replace one."""
    for each in beside(source):
        copy = _sidecar(target, each.suffix)
        if copy.is_file() and not copy.is_symlink() and copy.read_bytes() != each.read_bytes():
            windows.check_replaceable(copy)


def carry(source: Path, target: Path, spared: Collection[Path]) -> list[Path]:
    """Gives the copies. They replace what a writer has made from an older note, but none of `spared`."""
    carried = []
    for each in beside(source):
        copy, content = _sidecar(target, each.suffix), each.read_bytes()
        if not (copy.is_file() and copy.read_bytes() == content):
            if copy.is_symlink() or copy.is_dir() or copy in spared:
                warn(f"{each.name} was not carried over, as there is already another {copy.name}")
                continue
            with atomic_write(copy, overwrite=True) as draft:
                draft.write_bytes(content)
        carried.append(copy)
    return carried


def _sidecar(image: Path, suffix: str) -> Path:
    return image.parent / (split_name(image.name)[0] + suffix)
