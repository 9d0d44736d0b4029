"""How progress, warnings and failures reach a terminal or a log."""

import io
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from tqdm import tqdm

_LOG_FILE_SECONDS = 30  # between updates of the bar, where it is not on a screen


class UsageError(Exception):
    """The command line itself is wrong."""


def say(message: str) -> None:
    tqdm.write("napari-pde: " + " ".join(message.splitlines()), file=sys.stderr)


def say_failure(error: BaseException) -> None:
    say("; ".join([_cause(error), *getattr(error, "__notes__", ())]))


def _cause(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, OSError) and error.strerror:
        return f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error.strerror}"
    if isinstance(error, UsageError | ValueError | OSError | MemoryError) and str(error):
        return "error: " + str(error).replace("ask to overwrite it", "add --overwrite")
    return f"error: {type(error).__name__}: {error}; --traceback shows where"


@contextmanager
def progress_bar(*, hidden: bool) -> Iterator[Callable[[float], object]]:
    with tqdm(
        total=1000,
        bar_format="{percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left",
        disable=hidden,
        mininterval=0.1 if sys.stderr.isatty() else _LOG_FILE_SECONDS,
        maxinterval=2 * _LOG_FILE_SECONDS,
        miniters=0,
        smoothing=0.02,
    ) as bar:
        yield lambda fraction: bar.update(int(1000 * fraction) - bar.n)


@contextmanager
def terminal_session() -> Iterator[None]:
    """Makes each warning and notice one line, and a request to stop, as SLURM sends, act like Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A legacy code page lacks σ, and perhaps a file's name.
            stream.reconfigure(errors="replace")
    log, notices = logging.getLogger("napari_pde"), _Notices()
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = _say_warning
        stack.callback(log.setLevel, log.level)
        stack.callback(log.removeHandler, notices)
        log.setLevel(logging.INFO)
        log.addHandler(notices)
        client_log = logging.getLogger("distributed.client")  # what it logs, it raises too
        stack.callback(setattr, client_log, "disabled", client_log.disabled)
        client_log.disabled = True
        if threading.current_thread() is threading.main_thread():
            earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, earlier)
        yield


def _say_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    say(f"warning: {message}")


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())
