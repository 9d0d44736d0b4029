"""Manage working memory: refuse what cannot fit, and reuse scratch buffers and costly arrays."""

import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

_SURELY_FITS = 2**28  # below this, asking the system would cost more than it saves
_MAX_CACHE_BYTES = 256 * 2**20
_CACHE_LINE = 64


def size_text(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB"


def available_memory() -> int:
    import psutil

    return psutil.virtual_memory().available


def require_memory(size: int, what: str, way_out: str) -> None:
    """Raise MemoryError if ``size`` bytes are not free, before the system starts to swap."""
    if size > _SURELY_FITS and size > (free := available_memory()):
        raise MemoryError(
            f"{what} needs {size_text(size)} of memory and {size_text(free)} is free; {way_out}"
        )


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an uninitialised array that starts at a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + size].view(dtype).reshape(shape)


class Scratch:
    """Holds one thread's working memory, reused from tile to tile because fresh pages are slow."""

    def __init__(self) -> None:
        self._buffers: list[np.ndarray] = []
        self._in_use = 0

    def take(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Return an uninitialised array, aligned to a cache line, that is valid until `release_all`."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if self._in_use == len(self._buffers):
            self._buffers.append(np.empty(0, np.uint8))
        if self._buffers[self._in_use].size < size:
            self._buffers[self._in_use] = aligned((size,), np.uint8)
        buffer = self._buffers[self._in_use]
        self._in_use += 1
        return buffer[:size].view(dtype).reshape(shape)

    @property
    def nbytes(self) -> int:
        return sum(buffer.size for buffer in self._buffers)

    def release_all(self) -> None:
        self._in_use = 0


class ArrayCache:
    """Keeps costly working arrays of a scheme from one preview to the next, dropping the oldest first."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, list[np.ndarray]] = {}
        self._lock = threading.Lock()

    def fill(
        self, outputs: list[np.ndarray], compute: Callable[[], None], key: Hashable, source: np.ndarray
    ) -> None:
        """Fill ``outputs`` from the cache if ``key`` and ``source`` match, or else by calling ``compute``."""
        source = source.view(np.uint8)  # so that NaN equals NaN
        with self._lock:
            entry = self._entries.pop(key, None)
        if entry is not None and np.array_equal(entry[0], source):
            for output, earlier in zip(outputs, entry[1:], strict=True):
                output[...] = earlier
        else:
            compute()
            entry = [each.copy() for each in (source, *outputs)]
        with self._lock:
            self._entries[key] = entry
            while sum(each.nbytes for arrays in self._entries.values() for each in arrays) > _MAX_CACHE_BYTES:
                del self._entries[next(iter(self._entries))]
