"""Reading a study's next image while one is being filtered."""

import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from napari_pde.batch.discovery import Member
from napari_pde.batch.file import Options
from napari_pde.batch.log import Entry, input_stamp
from napari_pde.messages import collect_warnings
from napari_pde.pipeline.input_file import InputFile


@dataclass(frozen=True)
class Reading:
    member: Member
    stamp: str = ""  # of its source, from before it was read
    image: InputFile | None = None  # None if it was done before, or if it failed
    error: Exception | None = None
    warnings: Sequence[str] = ()
    seconds: float = 0.0


def readings(members: Sequence[Member], done: Mapping[Member, Entry], options: Options) -> Iterator[Reading]:
    """One ahead, on another thread. A file that belongs to an image already seen is passed over."""
    seen: set[Path] = set()
    waiting = iter(members)

    def read_next() -> Reading | None:
        member = next((each for each in waiting if each.source not in seen), None)
        if member is None:
            return None
        if member in done:
            seen.update(map(Path, done[member].files))
            return Reading(member)
        reading = _read(member, options)
        seen.update(reading.image.volume.details.files if reading.image else ())
        return reading

    pool = ThreadPoolExecutor(1, "napari-pde-reader")
    try:
        ahead = pool.submit(read_next)
        while reading := ahead.result():
            ahead = pool.submit(read_next)
            yield reading
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _read(member: Member, options: Options) -> Reading:
    started = time.monotonic()
    with collect_warnings() as said:
        try:
            before = input_stamp([str(member.source)])
            image = options.read(member.source)
        except Exception as error:
            return Reading(member, error=error, warnings=said)
    return Reading(member, before, image, None, said, time.monotonic() - started)
