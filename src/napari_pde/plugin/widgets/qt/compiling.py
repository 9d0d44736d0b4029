"""Keeps the window responsive while numba compiles on another thread.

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

    def on_start(self, _: event.Event) -> None:
        with self._lock:
            if not self._compiling:
                gc.freeze()
                self._usual_interval = sys.getswitchinterval()
                sys.setswitchinterval(min(_SWITCH_SECONDS, self._usual_interval))
            self._compiling.append(threading.get_ident())

    def on_end(self, _: event.Event) -> None:
        with self._lock:
            if threading.get_ident() in self._compiling:  # it may have begun before we listened
                self._compiling.remove(threading.get_ident())
                if not self._compiling:
                    gc.unfreeze()
                    sys.setswitchinterval(self._usual_interval)


@cache
def stay_responsive_while_compiling() -> None:
    event.register("numba:compiler_lock", _CompilerWatch())
