"""Read a study's next image while the current one is being filtered."""

import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from napari_pde.batch.discovery import StudyItem
from napari_pde.batch.file import Options
from napari_pde.batch.log import Entry, input_fingerprint
from napari_pde.messages import collect_warnings
from napari_pde.pipeline.input_file import InputFile


@dataclass(frozen=True)
class Prefetched:
    """Holds an image that was read ahead, or the error that reading it raised."""

    item: StudyItem
    fingerprint: str = ""  # of its source, from before it was read
    image: InputFile | None = None  # None if it was done before, or if it failed
    error: Exception | None = None
    warnings: Sequence[str] = ()
    seconds: float = 0.0


def prefetch(
    items: Sequence[StudyItem], done: Mapping[StudyItem, Entry], options: Options
) -> Iterator[Prefetched]:
    """Read the images one ahead, on another thread. Skip files that are part of an image already read."""
    seen: set[Path] = set()
    remaining = iter(items)

    def read_next() -> Prefetched | None:
        item = next((each for each in remaining if each.source not in seen), None)
        if item is None:
            return None
        if item in done:
            seen.update(map(Path, done[item].files))
            return Prefetched(item)
        loaded = _read(item, options)
        seen.update(loaded.image.volume.details.files if loaded.image else ())
        return loaded

    pool = ThreadPoolExecutor(1, "napari-pde-reader")
    try:
        ahead = pool.submit(read_next)
        while loaded := ahead.result():
            ahead = pool.submit(read_next)
            yield loaded
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _read(item: StudyItem, options: Options) -> Prefetched:
    started = time.monotonic()
    with collect_warnings() as warnings:
        try:
            before = input_fingerprint([str(item.source)])
            image = options.read(item.source)
        except Exception as error:
            return Prefetched(item, error=error, warnings=warnings)
    return Prefetched(item, before, image, None, warnings, time.monotonic() - started)
