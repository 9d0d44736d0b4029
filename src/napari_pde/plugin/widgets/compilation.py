"""Compile a filter's kernels ahead of use, and keep the window responsive while numba compiles.

Drawing releases the GIL at every call to Qt or OpenGL, so the compiler must hand it back sooner than usual.
Python's thread switch interval is therefore shortened while one of our kernels compiles.
"""

import sys
from functools import cache
from typing import Any

import numpy as np
from numba.core import event

from napari_pde.engine.progress import Progress
from napari_pde.messages import collect_warnings
from napari_pde.registry.filter import Filter

_SWITCH_SECONDS = 0.0005
_SHAPES = {3: (24, 32, 32), 2: (64, 64)}
_compiled: set[tuple[str, int, np.dtype]] = set()
_saved_intervals: list[float] = []  # one for each nested compilation


class _CompileListener(event.Listener):
    """This shortens the switch interval. numba compiles under a global lock, so only one thread is here."""

    def on_start(self, started: event.Event) -> None:
        if _is_ours(started):
            _saved_intervals.append(sys.getswitchinterval())
            sys.setswitchinterval(min(_SWITCH_SECONDS, _saved_intervals[-1]))

    def on_end(self, ended: event.Event) -> None:
        if _is_ours(ended) and _saved_intervals:  # it may have begun before we listened
            sys.setswitchinterval(_saved_intervals.pop())


def _is_ours(compilation: event.Event) -> bool:
    return str(compilation.data["dispatcher"].py_func.__module__).startswith("napari_pde.")


@cache
def stay_responsive_while_compiling() -> None:
    event.register("numba:compile", _CompileListener())


def is_compiling() -> bool:
    return bool(_saved_intervals)


def precompile(
    definition: Filter, ndims: tuple[int, ...], dtype: np.dtype | None, progress: Progress
) -> None:
    """Compile a filter's kernels by running it on a small noise image with its widget's defaults."""
    dtype = dtype or np.dtype(np.uint8 if definition.on_labels else np.float32)
    for ndim in ndims:
        progress(0.0)
        if (definition.name, ndim, dtype) in _compiled:
            continue
        values: dict[str, Any] = {}
        for each in definition.controlled:
            if each.about.kind == "direction":
                values[each.name] = (0.0, 0.0, 1.0)[-ndim:]
            elif each.about.kind == "length" and (each.required or each.optional) and not each.about.expert:
                values[each.name] = each.about.typical or 1.0
        noise = np.random.default_rng(0).normal(60, 10, _SHAPES[ndim])
        with collect_warnings():
            definition.function((noise > 60 if definition.on_labels else noise).astype(dtype), **values)
        _compiled.add((definition.name, ndim, dtype))
