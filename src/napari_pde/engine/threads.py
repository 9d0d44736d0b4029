"""Run tiles on several threads, and report progress on the calling thread."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import cache
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np

from napari_pde.engine import denormals
from napari_pde.engine.memory import Scratch
from napari_pde.engine.progress import Progress

Task = TypeVar("Task")

_THREADS_VARIABLE = "NAPARI_PDE_THREADS"
_REPORT_SECONDS = 0.05

# Fresh pages would be much of a short run's time, such as a preview's, so a little scratch is kept.
_KEPT_SCRATCH_BYTES = 16 * 2**20
_IDLE_SCRATCH: deque[Scratch] = deque(maxlen=8)


def thread_count(given: Any = None) -> int:
    """Return the number of threads: as given, or else from the environment, or else all usable cores."""
    name = "threads"
    if given is None:
        name, text = _THREADS_VARIABLE, os.environ.get(_THREADS_VARIABLE, "").strip()
        if not text:
            return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        given = int(text) if text.isdecimal() else text
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < 1:
        raise ValueError(f"{name} is {given!r}; give a whole number of 1 or more")
    return int(given)


class _CancelledError(Exception):
    pass


@cache
def _executor(process: int) -> ThreadPoolExecutor:
    """Return this process's executor. It is kept, as threads are slow to start, and a fork inherits none."""
    return ThreadPoolExecutor(2**16, "napari-pde")


def _idle_scratch() -> Scratch:
    try:
        return _IDLE_SCRATCH.pop()
    except IndexError:
        return Scratch()


class ThreadPool:
    """Runs tasks on threads, each with its own scratch memory.

    Leaving the ``with`` block stops the threads at their next `checkpoint`.
    """

    def __init__(self, threads: int) -> None:
        self._scratches = [_idle_scratch() for _ in range(threads)]
        self._stopped = threading.Event()
        self._under_way: dict[int, float] = {}  # by thread: the fraction of its task that is done

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:  # after an error, a thread may still be using its scratch
            _IDLE_SCRATCH.extend(each for each in self._scratches if each.nbytes <= _KEPT_SCRATCH_BYTES)
        self._stopped.set()  # not waited for: a thread may be compiling, and cancelling must be quick

    def checkpoint(self) -> None:
        if self._stopped.is_set():
            raise _CancelledError

    def report(self, fraction: float) -> None:
        """Note how much of this thread's task is done."""
        self.checkpoint()
        self._under_way[threading.get_ident()] = fraction

    def run(
        self, work: Callable[[Task, Scratch], None], tasks: Sequence[Task], progress: Progress | None
    ) -> None:
        waiting = iter(tasks)
        finished: list[Task] = []

        def run_tasks(scratch: Scratch) -> None:
            # Ghost cells that no longer matter hold stale values, which may overflow.
            try:
                with denormals.flushed(), np.errstate(all="ignore"):
                    for task in waiting:
                        scratch.release_all()
                        work(task, scratch)
                        self._under_way.pop(threading.get_ident(), None)
                        finished.append(task)
            finally:
                deque(waiting, maxlen=0)  # after a failure, the other threads start nothing new

        scratches = self._scratches[: len(tasks)]
        # With no progress to report, the calling thread works too.
        on_this_thread = [scratches.pop()] if scratches and progress is None else []
        running = {_executor(os.getpid()).submit(run_tasks, scratch) for scratch in scratches}
        for scratch in on_this_thread:
            run_tasks(scratch)
        done = 0.0
        while running:
            ended, running = wait(running, _REPORT_SECONDS, FIRST_EXCEPTION)
            for future in ended:
                future.result()
            if progress:
                done = max(done, len(finished) + sum(self._under_way.copy().values()))
                progress(done / len(tasks))
