"""How progress, warnings and failures reach a terminal or a log."""

import io
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from tqdm import tqdm

from napari_pde.messages import cause_of, is_foreseen


class UsageError(ValueError):
    """The command line itself is wrong."""


def say(message: str) -> None:
    tqdm.write("napari-pde: " + " ".join(message.splitlines()), file=sys.stderr)


def say_failure(error: BaseException) -> None:
    if isinstance(error, KeyboardInterrupt):
        say("; ".join(["interrupted", *getattr(error, "__notes__", ())]))
    else:
        say(f"error: {with_flags(cause_of(error))}" + "; --traceback shows where" * (not is_foreseen(error)))


def with_flags(message: str) -> str:
    return message.replace("ask to overwrite it", "add --overwrite").replace(
        "filter slice by slice", "add --slice-by-slice"
    )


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
