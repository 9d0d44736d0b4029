"""Provide the ``napari-pde`` command."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from napari_pde.cli.terminal import UsageError, print_error, terminal_session


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return 0, or 1 for a failure, 2 for a mistyped command and 130 after Ctrl-C."""
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        _tune_own_process()
    with terminal_session():
        try:
            return _run(words)
        except UsageError as error:
            print_error(error)
            return 2
        except (Exception, KeyboardInterrupt) as error:
            if "--traceback" in words:
                raise
            print_error(error)
            return 130 if isinstance(error, KeyboardInterrupt) else 1


def _tune_own_process() -> None:
    """Reduce garbage collection during imports and at exit, where it takes much of a short run."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on our cores


def _run(words: list[str]) -> int:
    # Imported late, so that Ctrl-C is handled from the start and --help loads no file library.
    from napari_pde.cli.arguments import parse

    arguments = parse(words)
    if arguments.command == "info":
        from napari_pde.cli.info import show_info

        show_info(arguments.file, arguments.series)
        return 0
    from napari_pde.cli.filtering import run_command

    return run_command(arguments)
