"""Write gzip on all cores, and read regions of an array from a gzip stream."""

import functools
import gzip
import math
import os
import struct
import threading
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal import isal_zlib

from napari_pde.engine.grid import Region, extent
from napari_pde.engine.threads import thread_count
from napari_pde.io.errors import truncated
from napari_pde.io.lazy import RegionReader, load, should_be_lazy
from napari_pde.io.raw import RawLayout

_GZIP_START = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # with no name and no time, so that a rerun has the same bytes
_LAST_BLOCK = b"\x03\0"
_RAW_DEFLATE, _ANY_HEADER = -15, 47  # zlib's wbits for raw deflate, and for a gzip or zlib header
_PIECE_BYTES = 2**21
_RUN_BYTES = 2**16  # ISA-L compresses longer ones less well.
# Levels and strategies. zlib's default takes two to four times as long, and labels are small anyway.
_ZLIB_FOR_LABELS = [(3, zlib.Z_DEFAULT_STRATEGY), (3, zlib.Z_RLE)]
_ZLIB_FOR_IMAGES = [(4, zlib.Z_DEFAULT_STRATEGY), (5, zlib.Z_FILTERED)]
_READ_BYTES = 2**15
_SLAB_BYTES = 16 * 2**20
_CHECKPOINT_BYTES = 4 * 2**20  # between checkpoints, of about 40 kB each; up to a slab in large files
_BEST_RATIO = 1032  # of deflate


def write_gzip(file: BinaryIO, parts: Iterable[bytes | np.ndarray]) -> None:
    """Write `parts` as one gzip member, since some readers stop after the first."""
    threads, checksum, size = thread_count(), 0, 0
    running: deque[Future[bytes]] = deque()
    file.write(_GZIP_START)
    with ThreadPoolExecutor(threads, "napari-pde") as pool:
        for part in parts:
            flat = np.frombuffer(part, np.uint8)
            for start in range(0, len(flat), _PIECE_BYTES):
                piece = flat[start : start + _PIECE_BYTES]
                running.append(pool.submit(_compress_piece, piece))
                checksum, size = isal_zlib.crc32(piece.data, checksum), size + len(piece)
                if len(running) > 2 * threads:
                    file.write(running.popleft().result())
        file.writelines(each.result() for each in running)
    file.write(_LAST_BLOCK + struct.pack("<II", checksum, size % 2**32))


def _compress_piece(piece: np.ndarray) -> bytes:
    """Compress with ISA-L, or with the slower zlib where a sample shows a clear gain."""
    runs = [piece[start : start + _RUN_BYTES] for start in range(0, len(piece), _RUN_BYTES)]
    fast = [_deflate(isal_zlib, run, 2) for run in runs]
    sizes = np.cumsum([len(each) for each in fast])
    if sizes[-1] < 0.8 * len(piece):  # Nothing gains on noise.
        typical = int(np.searchsorted(sizes, sizes[-1] / 2))
        settings = _ZLIB_FOR_LABELS if sizes[-1] < 0.1 * len(piece) else _ZLIB_FOR_IMAGES
        size, best = min((len(_deflate(zlib, runs[typical], *each)), each) for each in settings)
        if len(fast[typical]) > 1.08 * size:
            return _deflate(zlib, piece, *best)
    return b"".join(fast)


def _deflate(library: Any, piece: np.ndarray, level: int, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> bytes:
    compressor = library.compressobj(level, library.DEFLATED, _RAW_DEFLATE, strategy=strategy)
    return compressor.compress(piece) + compressor.flush(library.Z_SYNC_FLUSH)


def compression_of(path: Path) -> str:
    """Return "gz" for a gzip file, and "" for any other."""
    with path.open("rb") as file:
        return "gz" if file.read(3) == _GZIP_START[:3] else ""


def open_decompressed(path: Path) -> BinaryIO | gzip.GzipFile:
    return gzip.open(path) if compression_of(path) else path.open("rb")


class _Cursor:
    """A position in the decompressed stream. With zlib, it can be copied to resume from there."""

    def __init__(self, library: Any, path: Path, position: int, offset: int = 0, state: Any = None) -> None:
        self.library, self.path = library, path
        self.position, self.offset = position, offset  # in the file, and decompressed
        self.state: Any = state or library.decompressobj(_ANY_HEADER)

    def copy(self) -> "_Cursor":
        return _Cursor(self.library, self.path, self.position, self.offset, self.state.copy())

    def read(self, file: BinaryIO, most: int) -> bytes:
        """Decompress up to `most` bytes. Returns no bytes only at the end, once the checksum is verified."""
        while True:
            file.seek(self.position)
            compressed = file.read(_READ_BYTES)
            if self.state.eof:
                if not compressed.startswith(_GZIP_START[:2]):
                    return b""
                self.state = self.library.decompressobj(_ANY_HEADER)
            found = self.state.decompress(compressed, min(most, _PIECE_BYTES))
            left = self.state.unused_data if self.state.eof else self.state.unconsumed_tail
            self.position += len(compressed) - len(left)
            self.offset += len(found)
            if found:
                return bytes(found)
            if not compressed and not self.state.eof:
                raise truncated(self.path, "its compressed data ends early")


@functools.lru_cache(maxsize=8)
def _checkpoints(path: Path, stamp: tuple[int, int], start: int) -> tuple[list[_Cursor], threading.Lock]:
    """Return a stream's evenly spaced cursors. They cannot be pickled, so each process has its own."""
    return [_Cursor(zlib, path, start)], threading.Lock()


class GzipReader(RegionReader):
    """Reads a C-ordered array from the gzip stream at `start`; `layout` is of the decompressed bytes."""

    def __init__(self, layout: RawLayout, start: int = 0) -> None:
        super().__init__(layout.path, layout.shape, layout.dtype.newbyteorder("="))
        self.layout, self.start = layout, start
        self.step = min(max(_CHECKPOINT_BYTES, layout.end // 1000), _SLAB_BYTES)
        if layout.end > _BEST_RATIO * (size := self.path.stat().st_size):
            raise truncated(self.path, f"{size} bytes cannot hold the {layout.end} that it promises")

    def read(self, region: Region) -> np.ndarray:
        stored = self.layout.dtype
        strides = [math.prod(self.shape[axis + 1 :]) * stored.itemsize for axis in range(self.ndim)]
        first = sum(span.start * stride for span, stride in zip(region, strides, strict=True))
        last = sum((span.stop - 1) * stride for span, stride in zip(region, strides, strict=True))
        flat, filled = np.empty(last + stored.itemsize - first, np.uint8), 0
        for piece in self.read_range(self.layout.offset + first, self.layout.offset + first + len(flat)):
            flat[filled : filled + len(piece)] = np.frombuffer(piece, np.uint8)
            filled += len(piece)
        return np.ascontiguousarray(np.ndarray(extent(region), stored, flat, 0, strides), self.dtype)

    def tail(self) -> bytes:
        """Return the bytes that follow the array."""
        return b"".join(self.read_range(self.layout.end, None))

    def check_complete(self) -> None:
        """Raise if the stream is truncated, decompressing it only if its stored length differs."""
        with self.path.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            if int.from_bytes(file.read(), "little") != self.layout.end % 2**32:
                deque(self.read_range(self.layout.end, self.layout.end), maxlen=0)

    def read_range(self, start: int, stop: int | None) -> Iterator[bytes]:
        """Yield a range of the decompressed bytes. Reading the last voxel also verifies the checksum."""
        checkpoints, lock = _checkpoints(self.path, self.stamps[self.path], self.start)
        # ISA-L is faster, but cannot copy its state, so it serves the reads that are not resumed.
        is_one_pass = stop is None or (start, stop) == (self.layout.offset, self.layout.end)
        with lock:
            cursor = next(each for each in reversed(checkpoints) if each.offset <= start).copy()
        if is_one_pass:
            cursor = _Cursor(isal_zlib, self.path, self.start)
        with self.path.open("rb") as file:
            while stop is None or stop >= self.layout.end or cursor.offset < stop:
                before = cursor.offset
                if not (piece := cursor.read(file, self.step - before % self.step)):
                    break
                with lock:
                    is_due = cursor.offset >= checkpoints[-1].offset + self.step
                    if is_due and not (is_one_pass or cursor.state.eof):
                        checkpoints.append(cursor.copy())
                if wanted := piece[max(0, start - before) : None if stop is None else max(0, stop - before)]:
                    yield wanted
        if cursor.offset < (stop or self.layout.end):
            raise truncated(self.path, f"{cursor.offset} bytes where its header promises {self.layout.end}")

    def load(self, lazy: bool | None) -> Any:
        """Load the array into memory, or lazily in slabs, as narrower chunks would cost as much."""
        if should_be_lazy(self, lazy):
            self.check_complete()
        chunks: list[int] = []
        room = _SLAB_BYTES // self.dtype.itemsize
        for length in reversed(self.shape):
            chunks.insert(0, max(1, min(length, room)))
            room //= length
        return load(self, chunks, lazy)
