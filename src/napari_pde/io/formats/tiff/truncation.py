"""Raise an error for a truncated TIFF, where tifffile only logs a message and returns fewer planes."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from napari_pde.io.errors import truncated
from napari_pde.messages import warn

# Tag 270 is the description, without which planes lose their places.
_SIGN_OF_LOSS = re.compile(
    r"page offset|first page|corrupted|required tags|failed to read|Tag 270 @\d+> invalid value offset"
)
_LOGGER_LOCK = threading.Lock()


@contextmanager
def raise_on_lost_planes(path: Path) -> Iterator[None]:
    losses, thread = [], threading.get_ident()

    def should_log(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if threading.get_ident() != thread:
            return True
        if _SIGN_OF_LOSS.search(message):
            losses.append(message.rpartition("> ")[2])
        elif "missing files" in message:
            warn(
                f"{path.name} is part of a set whose other files are missing: reading what it holds by itself"
            )
        elif "Missing data are zeroed" not in message:  # We zero none.
            return True
        return False

    logger = logging.getLogger("tifffile")
    with ExitStack() as restoring:
        if not logger.isEnabledFor(logging.WARNING):
            restoring.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        # A new list each time, as another thread may be passing through the old one.
        with _LOGGER_LOCK:
            logger.filters = [should_log, *logger.filters]
        try:
            yield
        finally:
            with _LOGGER_LOCK:
                logger.filters = [each for each in logger.filters if each is not should_log]
    if losses:
        raise truncated(path, losses[0])
