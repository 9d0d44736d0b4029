"""Compile kernels with numba: serial, without the GIL, in strict IEEE arithmetic, cached on disk.

numba's private cache class and compiler options are used only here. If a version of numba lacks them, kernels
still run, but take longer to compile or are compiled again in every process.
"""

import logging
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numba.extending
from numba.core import event

try:
    from numba.core.caching import FunctionCache
except ImportError:
    FunctionCache = object  # type: ignore[assignment,misc]


# numba's own annotation counts the typing context as an argument of every call.
intrinsic: Callable[..., Any] = numba.extending.intrinsic


def _if_supported(**options: bool) -> dict[str, bool]:
    """Return those of these undocumented compiler options that numba has; it raises on any other."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# No fastmath: NaN marks walls, and the order of sums must not depend on where a block was cut.
# Kernels allocate nothing, so they can do without numba's runtime (NRT) and its reference counts.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", **_if_supported(_nrt=False)}
_INLINE_OPTIONS: Any = _if_supported(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _source_checksum() -> int:
    package = Path(__file__).parents[1]
    folders = (package / name for name in ("engine", "numerics", "filters"))
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


_CHECKSUM = _source_checksum()
# The disk is full or locked, or numba's cache has changed its methods. The kernel is then just compiled.
_CACHE_ERRORS = (OSError, AttributeError, TypeError)


class _DiskCache(FunctionCache):
    """Makes numba's cache safe between processes: two that save at once may give two signatures one file."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(*_CACHE_ERRORS):
            load = super().load_overload
            if "_nrt" in _OPTIONS:  # Then skip the half second in which numba loads its compiler and runtime.
                load = getattr(self, "_load_overload", load)
            found = load(sig, target_context)
            if found is not None and found.signature.args == tuple(sig):
                return found
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        from filelock import FileLock

        with suppress(*_CACHE_ERRORS):
            try:
                with FileLock(Path(self.cache_path, "napari-pde.lock"), timeout=10):
                    super().save_overload(sig, data)
            except NotImplementedError:  # some file systems have no locks
                super().save_overload(sig, data)


class _CompileNotice(event.Listener):
    """Tells the user why the first run waits. numba sends no event for a kernel that is in the cache."""

    is_due = True

    def on_start(self, started: event.Event) -> None:
        if not (self.is_due and str(started.data["dispatcher"].py_func.__module__).startswith("napari_pde.")):
            return
        self.is_due = False
        message = (
            "compiling this filter for your computer, which takes some seconds; later runs start at once"
        )
        log = logging.getLogger("napari_pde")
        if log.handlers:  # such as the command's, which keeps clear of the progress bar and obeys --quiet
            log.info(message)
        elif sys.stderr:
            print(f"napari-pde: {message}", file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that is called from Python, and cache its machine code on disk."""
    # numba names cache files after the function, and would miss a change to a helper in another file.
    function.__qualname__ += f"_{_CHECKSUM:08x}"
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, *_CACHE_ERRORS):  # a RuntimeError says that no cache folder is writable
        compiled._cache = _DiskCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that is called only from kernels, and inline it there."""
    return numba.njit(**_OPTIONS, **_INLINE_OPTIONS)(function)
