"""Adapt zarr's local stores to Windows. This is the only module that uses zarr's private API."""

import asyncio
import io
import os
import zipfile
from pathlib import Path
from typing import Any

from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore, ZipStore

from napari_pde.io.filesystem import write_bytes_atomically
from napari_pde.io.lazy import check_unchanged, file_stamp


class FolderStore(LocalStore):
    """A writable store that retries, and avoids the 41 characters that zarr adds to temporary names."""

    async def set(self, key: str, value: Buffer) -> None:
        if self.read_only:
            raise ValueError(f"{self.root} was opened for reading only")
        await asyncio.to_thread(self._write, self.root / key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    @staticmethod
    def _write(path: Path, value: Buffer) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes_atomically(path, value.as_numpy_array().data)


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
