"""Print warnings, log messages and errors to the terminal, one line each."""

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
    """Signals that the command line itself is wrong."""


def print_message(message: str) -> None:
    tqdm.write("napari-pde: " + " ".join(message.splitlines()), file=sys.stderr)


def print_error(error: BaseException) -> None:
    if isinstance(error, KeyboardInterrupt):
        print_message("; ".join(["interrupted", *getattr(error, "__notes__", ())]))
    else:
        advice = "" if is_foreseen(error) else "; --traceback shows where"
        print_message(f"error: {with_flag_names(cause_of(error))}{advice}")


def with_flag_names(message: str) -> str:
    """Rewrite the advice in an error message in terms of the command's flags."""
    return message.replace("ask to overwrite it", "add --overwrite").replace(
        "filter slice by slice", "add --slice-by-slice"
    )


@contextmanager
def terminal_session() -> Iterator[None]:
    """Print each warning and log message as one line, and treat SIGTERM, which SLURM sends, as Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A legacy code page lacks σ, and perhaps a file's name.
            stream.reconfigure(errors="replace")
    log, handler = logging.getLogger("napari_pde"), _LogHandler()
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = _print_warning
        stack.callback(log.setLevel, log.level)
        stack.callback(log.removeHandler, handler)
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        client_log = logging.getLogger("distributed.client")  # what it logs, it raises too
        stack.callback(setattr, client_log, "disabled", client_log.disabled)
        client_log.disabled = True
        if threading.current_thread() is threading.main_thread():
            earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, earlier)
        yield


def _print_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print_message(f"warning: {message}")


class _LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_message(record.getMessage())
