"""Adapt zarr's stores to Windows and to older arrays. Only this module uses zarr's private API."""

import asyncio
import io
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.storage import LocalStore, StorePath, WrapperStore, ZipStore

from napari_pde.io.filesystem import write_bytes_atomically
from napari_pde.io.lazy import check_unchanged, file_stamp


def with_either_separator(array: zarr.Array) -> zarr.Array:
    """Let a zarr 2 array find its chunks at both 0.1 and 0/1, as older writers do not record which."""
    if array.metadata.zarr_format != 2:
        return array
    store = _EitherSeparatorStore(array.store)
    store.prefix = f"{array.path}/".lstrip("/")
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))


class _EitherSeparatorStore(WrapperStore[Any]):
    prefix = ""
    separator: str | None = None  # once a chunk has been found

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        indices = re.split("[./]", key.removeprefix(self.prefix))
        for separator in self.separator or ("./" if "." in key.removeprefix(self.prefix) else "/."):
            found = await super().get(self.prefix + separator.join(indices), prototype, byte_range)
            if found is not None:
                self.separator = separator
                return found
        return None


class FolderStore(LocalStore):
    """A writable store that retries, and avoids the 41 characters that zarr adds to temporary names."""

    async def set(self, key: str, value: Buffer) -> None:
        if self.read_only:
            raise ValueError(f"{self.root} was opened for reading only")
        path = self.root / key
        await asyncio.to_thread(path.parent.mkdir, parents=True, exist_ok=True)
        await asyncio.to_thread(write_bytes_atomically, path, value.as_numpy_array().data)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)


class ArchiveStore(ZipStore):
    """A read-only zip store that closes its file between reads, so that Windows can replace it.

    If zarr renames `_sync_open` or `_zf`, the store still reads, but keeps the file open as zarr's own does.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, mode="r")
        self.stamp = file_stamp(path)

    def _sync_open(self) -> None:
        check_unchanged(self.path, self.stamp)
        super()._sync_open()
        if isinstance(archive := getattr(self, "_zf", None), zipfile.ZipFile):
            archive.close()
            self._zf = zipfile.ZipFile(io.BufferedReader(_ClosedBetweenReads(self.path, self.stamp)))


class _ClosedBetweenReads(io.RawIOBase):
    def __init__(self, path: Path, stamp: tuple[int, int]) -> None:
        self._path, self._stamp, self._position = path, stamp, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._stamp[0])[whence]
        if position < 0:
            raise OSError("a seek before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        check_unchanged(self._path, self._stamp)
        with self._path.open("rb") as file:
            file.seek(self._position)
            count = file.readinto(buffer)
        self._position += count
        return count
