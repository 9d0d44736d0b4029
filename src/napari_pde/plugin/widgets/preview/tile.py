"""The part of a result that a preview shows. Nothing here touches the GUI."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_pde.engine.grid import Region, extent
from napari_pde.engine.job import Job
from napari_pde.engine.memory import ArrayCache
from napari_pde.engine.progress import Progress
from napari_pde.engine.subject import cut, read
from napari_pde.plugin.layers.layer_call import LayerCall
from napari_pde.plugin.layers.looks import removed_look

COMPARISONS = ("Filtered", "Original", "Removed")

GLIMPSE_WORK, MOST_WORK = 2.5e9, 2.5e10  # as `Job.cost` counts them: well under a second, and several
BLINK_SECONDS = 0.12  # a glimpse that comes as soon as this would only flicker before the rest
_MOST_VOXELS_READ = 2**26
_MOST_VOXELS_SHOWN = 2**23  # drawing more would hold the GUI thread
_SMALLEST_EDGE = 32


@dataclass(frozen=True, eq=False)
class Tile:
    call: LayerCall
    region: Region
    filtered: np.ndarray
    comparison: str
    picture: np.ndarray
    looks: tuple[dict[str, Any], ...] = ()  # of what is removed, for each layer
    is_glimpse: bool = False  # the middle, with the rest to follow

    @property
    def pictures(self) -> list[np.ndarray]:
        """One for each of the source's layers."""
        return list(self.picture) if self.call.source.is_joined else [self.picture]

    @property
    def layer_region(self) -> Region:
        source = self.call.source
        return self.region[source.is_joined :][: len(source.geometries[0].shape)]


def affordable(job: Job, region: Region, work: float) -> Region | None:
    """The region, or its middle if the whole would take too long, or None if even that would."""
    while (
        job.cost(region) > work
        or math.prod(extent(job.needed_for(region))) > _MOST_VOXELS_READ
        or math.prod(extent(region)) > _MOST_VOXELS_SHOWN
    ):
        longest = max(extent(region))
        if longest <= _SMALLEST_EDGE:
            return None
        region = tuple(_middle(part, max(longest * 3 // 4, _SMALLEST_EDGE)) for part in region)
    return region


def compute_tile(
    call: LayerCall, wanted: Region, comparison: str, last: Tile | None, progress: Progress, cache: ArrayCache
) -> Tile | None:
    """Filters nothing again if the last tile will do, as it does on zooming in or comparing.

    Slow work gives a glimpse first. Ask again, with that as ``last``, for the rest.
    """
    (job,) = call.jobs
    region = affordable(job, wanted, MOST_WORK)
    if region is None:
        return None
    last = last if last and last.call is call else None
    if last and holds(last.region, region):
        if last.comparison == comparison and not last.is_glimpse:
            return last
        return _tile(call, last.region, last.filtered, comparison)
    middle = affordable(job, region, GLIMPSE_WORK)
    is_seen = middle and last and holds(last.region, middle)
    if middle and not is_seen and job.cost(middle) < 0.6 * job.cost(region):
        started = time.monotonic()
        filtered = job.compute(middle, progress, cache=cache)
        if time.monotonic() - started > BLINK_SECONDS:
            return replace(_tile(call, middle, filtered, comparison), is_glimpse=True)
    return _tile(call, region, job.compute(region, progress, cache=cache), comparison)


def _tile(call: LayerCall, region: Region, filtered: np.ndarray, comparison: str) -> Tile:
    (job,) = call.jobs
    tile = Tile(call, region, filtered, comparison, filtered)
    if comparison != "Filtered":
        original = read([cut(job.subject.image, region)])[0].astype(job.dtype)
        tile = replace(tile, picture=original)
        if comparison == "Removed":
            with np.errstate(invalid="ignore"):
                removed = original - filtered
            tile = replace(tile, picture=removed)
            tile = replace(
                tile, looks=tuple(removed_look(each, call.source.is_joined) for each in tile.pictures)
            )
    return replace(tile, picture=np.asarray(call.source.material.with_alpha(tile.picture, region)))


def holds(outer: Region, inner: Region) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))


def _middle(part: slice, length: int) -> slice:
    start = part.start + max(part.stop - part.start - length, 0) // 2
    return slice(start, min(start + length, part.stop))
