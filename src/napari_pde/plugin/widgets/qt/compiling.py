"""Keeps the window responsive while numba compiles our kernels on another thread.

Two settings of the interpreter change for just that long. Compiling sets off full garbage collections, which
hold the GIL while they walk all of napari, so what exists already is frozen. And drawing gives up the GIL at
every call to Qt or OpenGL, so the compiler must hand it back sooner than usual.
"""

import gc
import sys
import threading
from functools import cache

from numba.core import event

_SWITCH_SECONDS = 0.0005


class _CompilerWatch(event.Listener):
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._compiling: list[int] = []  # a thread is listed again for each nested compilation
        self._usual_interval = sys.getswitchinterval()
        self._froze = False

    @property
    def is_compiling(self) -> bool:
        return bool(self._compiling)

    def on_start(self, started: event.Event) -> None:
        if not _is_ours(started):
            return
        with self._lock:
            if not self._compiling:
                self._froze = not gc.get_freeze_count()  # or we would thaw what another has frozen
                if self._froze:
                    gc.freeze()
                self._usual_interval = sys.getswitchinterval()
                sys.setswitchinterval(min(_SWITCH_SECONDS, self._usual_interval))
            self._compiling.append(threading.get_ident())

    def on_end(self, ended: event.Event) -> None:
        if not _is_ours(ended):
            return
        with self._lock:
            if threading.get_ident() in self._compiling:  # it may have begun before we listened
                self._compiling.remove(threading.get_ident())
                if not self._compiling:
                    if self._froze:
                        gc.unfreeze()
                    sys.setswitchinterval(self._usual_interval)


_WATCH = _CompilerWatch()


def _is_ours(compilation: event.Event) -> bool:
    return str(compilation.data["dispatcher"].py_func.__module__).startswith("napari_pde.")


@cache
def stay_responsive_while_compiling() -> None:
    event.register("numba:compile", _WATCH)


def is_compiling() -> bool:
    return _WATCH.is_compiling
