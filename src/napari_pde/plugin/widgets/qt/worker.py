"""Run tasks off the GUI thread, where a new task cancels the previous one."""

import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from inspect import currentframe
from typing import Any, TypeVar

from napari.components import LayerList
from qtpy.QtCore import QObject, Qt, QTimer, Signal, Slot
from qtpy.QtWidgets import QApplication, QListView

from napari_pde.engine.progress import Progress

Result = TypeVar("Result")

RETRY_MILLISECONDS = 5


class Worker:
    """A worker runs one task at a time. A cancelled one stops at its next progress report, in silence.

    napari's workers share a pool as small as the core count, and lose a RuntimeError.
    """

    def __init__(self, layers: LayerList) -> None:
        self._thread = ThreadPoolExecutor(1, "napari-pde-widget")
        self._dispatcher = _dispatcher()
        self._current_task: object | None = None
        self._is_adding_layer = False
        layers.events.inserting.connect(self._on_inserting)
        layers.events.inserted.connect(self._on_inserted, position="last")

    @property
    def busy(self) -> bool:
        return self._current_task is not None

    @property
    def is_list_in_use(self) -> bool:
        """Tell whether a layer is being added or dragged, or shows its menu. Events go on meanwhile."""
        # napari runs that menu inside this method of Qt's, and crashes at its end if a layer has moved.
        if any(frame.f_code.co_name == "editorEvent" for frame, _ in traceback.walk_stack(currentframe())):
            return True
        focus: Any = QApplication.focusWidget()
        with suppress(RuntimeError):  # PyQt tells the state only of lists that were made in Python
            if isinstance(focus, QListView) and focus.state() == QListView.State.DraggingState:
                return True
        return self._is_adding_layer

    def cancel(self) -> None:
        self._current_task = None

    def submit(
        self,
        work: Callable[[Progress], Result],
        on_result: Callable[[Result], object],
        on_error: Callable[[Exception], object],
        on_progress: Progress | None = None,
    ) -> None:
        """Start a task in place of the current one. The three callbacks run on the GUI thread."""
        task_id = self._current_task = object()

        def post(callback: Callable[[Any], object], value: Any, last: bool = True) -> None:
            def deliver() -> None:
                if self._current_task is task_id and self.is_list_in_use:
                    QTimer.singleShot(RETRY_MILLISECONDS, deliver)
                elif self._current_task is task_id:
                    self._current_task = None if last else task_id
                    callback(value)

            with suppress(RuntimeError):  # Qt is gone when Python is shutting down
                self._dispatcher.posted.emit(deliver)

        def check() -> None:
            if self._current_task is not task_id:
                raise _CancelledError

        def progress(fraction: float) -> None:
            check()
            if on_progress:
                post(on_progress, fraction, last=False)

        def task() -> None:
            try:
                check()
                post(on_result, work(progress))
            except _CancelledError:
                pass
            except Exception as error:
                post(on_error, error)

        self._thread.submit(task)

    def _on_inserting(self) -> None:
        self._is_adding_layer = True

    def _on_inserted(self) -> None:
        self._is_adding_layer = False


class _CancelledError(Exception):
    pass


class _Dispatcher(QObject):
    """This runs callbacks on the GUI thread. It outlives the widgets, which Qt may delete mid-signal."""

    posted = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.posted.connect(self._call, Qt.ConnectionType.QueuedConnection)

    @Slot(object)
    def _call(self, deliver: Callable[[], None]) -> None:
        deliver()


@cache
def _dispatcher() -> _Dispatcher:
    return _Dispatcher()
