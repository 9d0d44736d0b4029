"""Find and copy a scan's sidecar files: its b-values, directions and BIDS metadata."""

from collections.abc import Collection
from pathlib import Path

from napari_pde.io import windows
from napari_pde.io.atomic import atomic_write
from napari_pde.io.formats import split_name
from napari_pde.messages import warn

SUFFIXES = (".bval", ".bvec", ".json")


def find(image: Path) -> list[Path]:
    """List the sidecar files that exist beside an image."""
    candidates = (_sidecar(image, suffix) for suffix in SUFFIXES)
    return [each for each in candidates if each.is_file()]


def check_replaceable(source: Path, target: Path) -> None:
    """Raise before the work starts if `copy` could not replace a sidecar of the target."""
    for each in find(source):
        destination = _sidecar(target, each.suffix)
        is_plain_file = destination.is_file() and not destination.is_symlink()
        if is_plain_file and destination.read_bytes() != each.read_bytes():
            windows.check_replaceable(destination)


def copy(source: Path, target: Path, protected: Collection[Path]) -> list[Path]:
    """Copy the source's sidecars beside the target, and return the copies.

    They replace any that a writer has made from stored metadata, but none of the `protected` files.
    """
    copies = []
    for each in find(source):
        destination, content = _sidecar(target, each.suffix), each.read_bytes()
        if not (destination.is_file() and destination.read_bytes() == content):
            if destination.is_symlink() or destination.is_dir() or destination in protected:
                warn(f"{each.name} was not copied, as there is already another {destination.name}")
                continue
            with atomic_write(destination, overwrite=True) as temporary:
                temporary.write_bytes(content)
        copies.append(destination)
    return copies


def _sidecar(image: Path, suffix: str) -> Path:
    return image.parent / (split_name(image.name)[0] + suffix)
