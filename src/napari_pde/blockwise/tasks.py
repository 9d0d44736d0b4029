"""Filter one block: read it with its ghost cells, take a stage's steps, and write it."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from napari_pde.blockwise.stores import RawStore, Store
from napari_pde.engine.grid import Region, extent, relative_to
from napari_pde.engine.image import Array, CheckedImage, as_dask, cut, is_lazy
from napari_pde.engine.job import Job
from napari_pde.engine.progress import Progress


@dataclass(frozen=True, eq=False)
class Task:
    """Filters one block. It holds only its own part of each input, so it is cheap to send to a worker."""

    job: Job  # on the needed part, as if that were the whole image
    steps: range
    region: Region
    needed: Region
    state: RawStore | None
    target: Store

    @classmethod
    def of(cls, job: Job, steps: range, region: Region, state: RawStore | None, target: Store) -> "Task":
        needed = job.needed_for(region, len(steps))

        def part(array: Array) -> Array:
            if not is_lazy(array):
                return cut(array, needed)
            return cast(Array, _LocalArray(cut(as_dask(array), needed)))

        data = part(job.image.data) if state is None or job.scheme.reads_source else np.empty(0, job.dtype)
        mask = part(job.image.mask) if steps and job.image.mask is not None else None
        image = CheckedImage(data, replace(job.grid, shape=extent(needed)), mask)
        field = tuple(map(part, job.field)) if steps else ()
        corner = tuple(part.start for part in needed)
        return cls(Job(image, job.scheme, {}, field, corner=corner), steps, region, needed, state, target)

    def run(self, threads: int = 1, progress: Progress | None = None) -> None:
        if not self.target.folder.is_dir():
            raise FileNotFoundError(
                f"a worker cannot see {self.target.folder}; all must share the input's and output's folders"
            )
        state = None if self.state is None else self.state[self.needed]
        job = replace(self.job, threads=threads)
        values = job.compute(relative_to(self.region, self.needed), progress, self.steps, state)
        del state
        self.target.write(self.region, values)


class _LocalArray:
    """Wraps a dask array so that slices are computed on the calling thread, and not sent to a cluster."""

    def __init__(self, array: Array) -> None:
        self._array, self.shape, self.dtype = as_dask(array), array.shape, array.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.asarray(self._array[region].compute(scheduler="synchronous"))
