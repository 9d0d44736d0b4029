"""Run tasks a few at a time, on local threads or on a dask.distributed cluster."""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Any

from napari_pde.blockwise.tasks import Task
from napari_pde.engine.memory import available_memory

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.02
_RECOUNT_SECONDS = 2.0
_CONNECT_SECONDS = 10
_THREAD_BYTES = 256 * 2**20  # for tiles and codecs, beside the task's arrays
_CLUSTER_LOST = "the cluster was lost or restarted; check its scheduler"


class ThreadWorkers:
    """Runs a task on each local thread. If blocks or memory are short, each task gets several threads."""

    def __init__(self, threads: int, tasks: int, task_bytes: int) -> None:
        self._count = max(1, min(threads, tasks, available_memory() // (task_bytes + _THREAD_BYTES)))
        self._threads_each = threads // self._count
        self._pool = ThreadPoolExecutor(self._count, "napari-pde-block")
        self._stopped = threading.Event()
        self._fractions: dict[Task, float] = {}

    def count(self) -> int:
        return self._count

    def partial_progress(self) -> float:
        """Return the sum of the fractions done of the running tasks."""
        return sum(self._fractions.copy().values())

    def submit(self, task: Task) -> Any:
        return self._pool.submit(self._run, task)

    def check(self, future: Any) -> None:
        future.result()

    def stop(self, futures: list[Any]) -> None:
        self._stopped.set()
        self._pool.shutdown(cancel_futures=True)

    def _run(self, task: Task) -> None:
        def checkpoint(fraction: float) -> None:
            if self._stopped.is_set():
                raise CancelledError
            self._fractions[task] = 0.9 * fraction

        try:
            task.run(self._threads_each, checkpoint)
        finally:
            self._fractions.pop(task, None)


class ClusterWorkers:
    """Runs tasks on a cluster. Rerunning a lost worker's task is safe, as it writes the same bits."""

    def __init__(self, client: "Client") -> None:
        self._client, self._count, self._recount_at = client, 1, 0.0

    def count(self) -> int:
        if time.monotonic() >= self._recount_at and self._client.status == "running":  # workers come and go
            self._count = max(1, sum(self._client.nthreads().values()))
            self._recount_at = time.monotonic() + _RECOUNT_SECONDS
        return self._count

    def partial_progress(self) -> float:
        return 0.0

    def submit(self, task: Task) -> Any:
        if self._client.status in ("closing", "closed"):
            raise ConnectionError(_CLUSTER_LOST)
        with warnings.catch_warnings():
            # An image in memory travels in its tasks: scattered, it would be lost with a worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(task.run, pure=False)

    def check(self, future: Any) -> None:
        from distributed import KilledWorker

        try:
            future.result()
        except KilledWorker as error:
            raise ChildProcessError(
                "workers keep dying on one block; give each of them more memory"
            ) from error
        except CancelledError as error:
            raise ConnectionError(_CLUSTER_LOST) from error

    def stop(self, futures: list[Any]) -> None:
        if futures and self._client.status == "running":
            self._client.cancel(futures)


def run_tasks(
    workers: ThreadWorkers | ClusterWorkers,
    tasks: Iterable[tuple[int, Task]],
    finish: Callable[[int], None],
    report: Callable[[float], object],
) -> None:
    """Run numbered tasks, calling ``finish`` with each one's number and ``report`` with the count done.

    Both are called on this thread.
    """
    waiting, done = iter(tasks), 0
    running: dict[int, Any] = {}
    try:
        while True:
            free_slots = max(2 * workers.count() - len(running), 0)
            running |= {number: workers.submit(task) for number, task in islice(waiting, free_slots)}
            if not running:
                return
            time.sleep(_POLL_SECONDS)
            for number in [number for number, future in running.items() if future.done()]:
                workers.check(running.pop(number))
                finish(number)
                done += 1
            report(done + workers.partial_progress())
    finally:
        workers.stop(list(running.values()))


@contextmanager
def connected(scheduler: "str | Client | None" = None) -> Iterator["Client | None"]:
    """Yield a client for the given address, or the given client, or else the current one or None."""
    if not isinstance(scheduler, str):
        if scheduler is not None and not hasattr(scheduler, "nthreads"):
            raise ValueError(f"scheduler is {scheduler!r}; give an address or a dask.distributed Client")
        yield _current_client() if scheduler is None else scheduler
        return
    port = scheduler.rpartition(":")[2]
    if not (port.isdecimal() and int(port) < 2**16 and ":" in scheduler):  # a client would hang on it
        raise ValueError(f"scheduler is {scheduler!r}; give its address as tcp://HOST:PORT")
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a scheduler needs dask.distributed; run: pip install distributed") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"no dask scheduler answers at {scheduler!r}; check that it is running there"
        ) from error
    try:
        if not client.nthreads():
            log.info("the cluster has no workers yet; waiting for them")
        yield client
    finally:
        client.close()


def _current_client() -> "Client | None":
    distributed = sys.modules.get("distributed")  # with no import there is no client
    try:
        return distributed.Client.current() if distributed else None
    except ValueError:
        return None
