"""Compute a tile, which is the part of a result that a preview shows. Nothing here uses the GUI."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_pde.engine.grid import Region, extent
from napari_pde.engine.image import cut, read
from napari_pde.engine.job import Job
from napari_pde.engine.memory import ArrayCache
from napari_pde.engine.progress import Progress
from napari_pde.io.alpha import with_alpha
from napari_pde.plugin.layers.display import difference_settings
from napari_pde.plugin.layers.layer_run import LayerRun

PARTIAL_COST, MAX_COST = 2.5e9, 2.5e10  # as `Job.cost` counts them: well under a second, and several
MIN_PARTIAL_SECONDS = 0.12  # a partial tile that is ready sooner would only flicker
_MAX_VOXELS_READ = 2**26
_MAX_VOXELS_SHOWN = 2**23  # drawing more would hold the GUI thread
_MIN_EDGE = 32


@dataclass(frozen=True, eq=False)
class Tile:
    call: LayerRun
    region: Region
    filtered: np.ndarray
    comparison: str
    image: np.ndarray
    display_settings: tuple[dict[str, Any], ...] = ()  # for each layer, when it shows what was removed
    is_partial: bool = False  # only the centre, with the rest to follow
    original: np.ndarray | None = None  # for a wipe

    @property
    def layer_images(self) -> list[np.ndarray]:
        """Return the array to show for each source layer."""
        return list(self.image) if self.call.source.is_joined else [self.image]

    @property
    def layer_region(self) -> Region:
        source = self.call.source
        return self.region[source.is_joined :][: len(source.geometries[0].shape)]


def limit_region(job: Job, region: Region, max_cost: float) -> Region | None:
    """Shrink a region about its centre until it is quick enough to preview; None if it never is."""
    while (
        job.cost(region) > max_cost
        or math.prod(extent(job.needed_for(region))) > _MAX_VOXELS_READ
        or math.prod(extent(region)) > _MAX_VOXELS_SHOWN
    ):
        longest = max(extent(region))
        if longest <= _MIN_EDGE:
            return None
        region = tuple(_middle(part, max(longest * 3 // 4, _MIN_EDGE)) for part in region)
    return region


def compute_tile(
    call: LayerRun, wanted: Region, comparison: str, last: Tile | None, progress: Progress, cache: ArrayCache
) -> Tile | None:
    """Compute the tile for a region, or reuse the last one if that contains it.

    Slow work first returns a partial tile of the centre. Call again with that as ``last`` for the rest.
    """
    (job,) = call.jobs
    region = limit_region(job, wanted, MAX_COST)
    if region is None:
        return None
    last = last if last and last.call is call else None
    if last and contains(last.region, region):
        if last.comparison == comparison and not last.is_partial:
            return last
        return _tile(call, last.region, last.filtered, comparison)
    middle = limit_region(job, region, PARTIAL_COST)
    is_seen = middle and last and contains(last.region, middle)
    if middle and not is_seen and job.cost(middle) < 0.6 * job.cost(region):
        started = time.monotonic()
        filtered = job.compute(middle, progress, cache=cache)
        if time.monotonic() - started > MIN_PARTIAL_SECONDS:
            return replace(_tile(call, middle, filtered, comparison), is_partial=True)
    return _tile(call, region, job.compute(region, progress, cache=cache), comparison)


def _tile(call: LayerRun, region: Region, filtered: np.ndarray, comparison: str) -> Tile:
    (job,) = call.jobs
    tile = Tile(call, region, filtered, comparison, filtered)
    if comparison != "Filtered":
        original = read([cut(job.image.data, region)])[0].astype(job.dtype)
        tile = replace(tile, image=original)
        if comparison == "Removed":
            with np.errstate(invalid="ignore"):
                removed = original - filtered
            tile = replace(tile, image=removed)
            settings = tuple(difference_settings(each, call.source.is_joined) for each in tile.layer_images)
            tile = replace(tile, display_settings=settings)
    return replace(tile, image=np.asarray(with_alpha(call.source.volume, tile.image, region)))


def with_original(tile: Tile) -> Tile:
    if tile.original is not None:
        return tile
    return replace(tile, original=_tile(tile.call, tile.region, tile.filtered, "Original").image)


def wiped(tile: Tile, shows_original: np.ndarray) -> Tile:
    """Put the original in place of the image where an array, which spans the layer's axes, is true."""
    assert tile.original is not None
    source, original = tile.call.source, tile.original
    if tile.display_settings:  # the layer has a top-hat's contrast, in which the original would be white
        parts = []
        for layer, settings, part in zip(
            source.layers, tile.display_settings, original if source.is_joined else [original], strict=True
        ):
            parts.append(np.interp(part, layer.contrast_limits, settings["contrast_limits"]))
        original = (np.stack(parts) if source.is_joined else parts[0]).astype(tile.image.dtype)
    where = shows_original[..., None] if source.geometry.volume.rgb else shows_original
    return replace(tile, image=np.where(where, original, tile.image))


def contains(outer: Region, inner: Region) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))


def _middle(part: slice, length: int) -> slice:
    start = part.start + max(part.stop - part.start - length, 0) // 2
    return slice(start, min(start + length, part.stop))
