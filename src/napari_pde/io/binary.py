"""Read and write formats that consist of a header and one array, compressed or not."""

import bz2
import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from napari_pde.engine.grid import extent
from napari_pde.engine.image import Array
from napari_pde.engine.progress import Progress, part_of
from napari_pde.io.errors import truncated
from napari_pde.io.filesystem import discard
from napari_pde.io.gzip_stream import GzipReader, write_gzip
from napari_pde.io.lazy import block_chunks, load
from napari_pde.io.raw import RawLayout, RawReader, write_raw
from napari_pde.io.streaming import cast, copy_regions, in_c_order, slab_regions

_LARGEST_SLAB_BYTES = 512 * 2**20


def load_array(
    layout: RawLayout, axes: Sequence[str], lazy: bool | None, compression: str = "", start: int = 0
) -> Any:
    """Load the array that `layout` describes, lazily or into memory.

    With a `compression`, "gz" or "bz2", the layout refers to the decompressed stream that begins at `start`.
    """
    if not compression:
        return load(RawReader(layout), block_chunks(layout.shape, axes), lazy)
    if layout.order == "F":
        transposed = replace(layout, shape=layout.shape[::-1], order="C")
        return load_array(transposed, (), lazy, compression, start).T
    return GzipReader(layout, start).load(lazy) if compression == "gz" else _from_bzip2(layout, start)


def _from_bzip2(layout: RawLayout, start: int) -> np.ndarray:
    found = bytearray()  # Grown as it comes, whatever size the header claims.
    with layout.path.open("rb") as file:
        file.seek(start)
        for piece in iter(partial(bz2.BZ2File(file).read, 2**20), b""):
            found += piece[: layout.end - len(found)]
    if len(found) < layout.end:
        raise truncated(layout.path, f"{len(found)} bytes where its header promises {layout.end}")
    stored = np.ndarray(layout.shape, layout.dtype, found, layout.offset)
    return np.require(stored, layout.dtype.newbyteorder("="), "A")


def _slabs(
    data: Array, dtype: np.dtype, progress: Progress | None, temporary: Path
) -> Generator[np.ndarray, None, None]:
    """Yield `data` as `dtype` in C order, computing each chunk of a lazy array once."""
    regions = slab_regions(data)
    if max(math.prod(extent(region)) for region in regions) * dtype.itemsize > _LARGEST_SLAB_BYTES:
        yield from _slabs_through_disk(data, dtype, progress, temporary.with_name(f"{temporary.name}.plain"))
        return
    for done, region in enumerate(regions, start=1):
        part = data[region]
        if isinstance(part, np.ndarray):
            slab = cast(in_c_order(part), dtype)
        else:
            copy_regions(part, slab := np.empty(part.shape, dtype), None)
        yield slab
        if progress:
            progress(done / len(regions))


def _slabs_through_disk(
    data: Array, dtype: np.dtype, progress: Progress | None, prefix: Path
) -> Iterator[np.ndarray]:
    """Reorder chunks through an uncompressed file, when one layer of them does not fit in memory."""
    layout, second_half = RawLayout(prefix, 0, data.shape, dtype), part_of(progress, 1, 2)
    try:
        prefix.touch()
        write_raw(layout, data, part_of(progress, 0, 2))
        with prefix.open("rb") as file:
            for piece in iter(partial(file.read, 2**22), b""):
                yield np.frombuffer(piece, np.uint8)
                if second_half:
                    second_half(file.tell() / layout.end)
    finally:
        discard(prefix)


def write_array(
    path: Path,
    head: bytes,
    data: Array,
    dtype: np.dtype,
    progress: Progress | None,
    tail: bytes = b"",
    compress: bool = False,
) -> None:
    """Write `head`, `data` in C order and `tail`. With `compress`, they follow what the file holds."""
    if compress:
        with path.open("ab") as file, closing(_slabs(data, dtype, progress, path)) as parts:
            write_gzip(file, chain([head], parts, [tail]))
        return
    path.write_bytes(head)
    write_raw(RawLayout(path, len(head), data.shape, dtype), data, progress)
    with path.open("ab") as file:
        file.write(tail)
