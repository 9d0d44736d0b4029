"""Address a group or an array in a store, whether that is a folder, a zip file or a URL."""

import posixpath
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zarr
from zarr.storage import LocalStore, ZipStore

from napari_pde.io import json_metadata
from napari_pde.io.detection import ZARR_MARKERS, is_zarr_store
from napari_pde.io.errors import FileError
from napari_pde.io.formats.zarr.stores import ArchiveStore
from napari_pde.io.lazy import file_stamp
from napari_pde.io.paths import is_url, name_of

if TYPE_CHECKING:
    from napari_pde.io.formats.zarr.remote import UrlStore


@dataclass(frozen=True, eq=False)
class Location:
    store: "LocalStore | ZipStore | UrlStore"
    key: str = ""

    @classmethod
    def of(cls, path: Path | str) -> "Location":
        if is_url(path):
            from napari_pde.io.formats.zarr.remote import UrlStore

            if name_of(path).lower().endswith((".zip", ".ozx")):
                raise FileError(f"{name_of(path)} is zipped, and cannot be read by URL; download it first")
            return cls(UrlStore(str(path)))
        path = Path(path)
        if path.is_dir() or not path.name.lower().endswith((".zip", ".ozx")):
            return cls(LocalStore(path, read_only=True))
        # The folder itself may have been zipped, rather than what is in it.
        roots = _zipped_nodes(path)
        top = min((key.count("/") + bool(key) for key in roots), default=0)
        outermost = [key for key in roots if key.count("/") + bool(key) == top]
        if len(outermost) > 1:
            raise FileError(f"{path.name} holds {len(outermost)} zarr stores; unzip it, and open one")
        return cls(ArchiveStore(path), *outermost)

    def __truediv__(self, name: str) -> "Location":
        return Location(self.store, posixpath.join(self.key, str(name).strip("/")))

    @property
    def name(self) -> str:
        if self.key or isinstance(self.store, ZipStore):
            return posixpath.basename(self.key)
        return self.store.root.name if isinstance(self.store, LocalStore) else name_of(self.store.url)

    @cached_property
    def node(self) -> zarr.Array | zarr.Group | None:
        if isinstance(self.store, LocalStore) and not is_zarr_store(self.store.root / self.key):
            return None
        try:
            return zarr.open(store=self.store, path=self.key, mode="r")
        except FileNotFoundError:
            return None

    @property
    def attributes(self) -> dict[str, Any]:
        return {} if self.node is None else dict(self.node.attrs.asdict())

    @property
    def is_unfinished(self) -> bool:
        return self.attributes.get(json_metadata.KEY) == json_metadata.UNFINISHED

    @property
    def ome(self) -> dict[str, Any]:
        """The OME metadata, which version 0.5 moved into a key of its own."""
        return dict(self.attributes.get("ome", self.attributes))

    @cached_property
    def parent(self) -> "Location | None":
        """The location of the parent group, if there can be one."""
        if self.key:
            return Location(self.store, posixpath.dirname(self.key))
        if isinstance(self.store, LocalStore):
            return Location.of(self.store.root.parent)
        if isinstance(self.store, ZipStore) or self.name.lower().endswith(".zarr"):
            return None
        base = self.store.url.partition("?")[0].rstrip("/")
        return Location.of(base.rpartition("/")[0] + self.store.query) if base.count("/") > 2 else None

    def members(self) -> list[str]:
        """List the groups and arrays in this group; at a URL, only if its metadata is consolidated."""
        if isinstance(self.store, LocalStore):
            return [each.name for each in (self.store.root / self.key).iterdir() if is_zarr_store(each)]
        if isinstance(self.store, ZipStore):
            inner = (posixpath.split(key) for key in _zipped_nodes(self.store.path) if key)
            return [name for folder, name in inner if folder == self.key]
        consolidated = getattr(self.node and self.node.metadata, "consolidated_metadata", None)
        return list(consolidated.metadata) if consolidated else []

    def read_bytes(self) -> bytes | None:
        if isinstance(self.store, LocalStore):
            file = self.store.root / self.key
            return file.read_bytes() if file.is_file() else None
        if not isinstance(self.store, ZipStore):
            return self.store.fetch(self.key)
        with zipfile.ZipFile(self.store.path) as archive:
            return archive.read(self.key) if self.key in archive.namelist() else None

    @property
    def inode(self) -> int | None:
        """The inode of a local folder, which stays the same when its contents are edited."""
        if isinstance(self.store, LocalStore):
            with suppress(FileNotFoundError):
                return (self.store.root / self.key).stat().st_ino
        return None

    @property
    def version(self) -> Any:
        """A value that differs from that of an earlier array at this location; None at a URL."""
        if isinstance(self.store, ZipStore):
            return self.store.path, self.key, file_stamp(self.store.path)
        if isinstance(self.store, LocalStore):
            folder = self.store.root / self.key
            return folder, [file_stamp(folder / name) for name in ZARR_MARKERS if (folder / name).exists()]
        return None


def _zipped_nodes(path: Path) -> set[str]:
    with zipfile.ZipFile(path) as archive:
        return {folder for folder, name in map(posixpath.split, archive.namelist()) if name in ZARR_MARKERS}
