"""Filtering any file that we read into any that we write."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from napari_pde.blockwise.output import Output
from napari_pde.blockwise.runner import FILTERING_SHARE, part_of, run_in_blocks
from napari_pde.blockwise.workers import connected
from napari_pde.declaring.definition import Filter, definition_of
from napari_pde.engine.job import Job
from napari_pde.engine.subject import Array
from napari_pde.engine.threads import Progress
from napari_pde.files.guides import field_over, mask_over
from napari_pde.files.inputs import Input
from napari_pde.io import Volume
from napari_pde.io.access import check_output
from napari_pde.notices import warn
from napari_pde.recipe import Material, Recipe

if TYPE_CHECKING:
    from distributed import Client

PathLike = str | os.PathLike[str]
Spacing = float | Sequence[float] | Mapping[str, float]

IN_MEMORY_BYTES = 256 * 2**20  # of a result; one pass over so little is quicker than scratch files


def filter_file(
    function: Callable[..., Array],
    source: PathLike,
    target: PathLike,
    *,
    spacing: Spacing | None = None,
    slice_by_slice: bool = False,
    mask: PathLike | Array | None = None,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: "str | Client | None" = None,
    progress: Progress | None = None,
    **parameters: Any,
) -> dict[str, Any]:
    """Filter a file into another, whatever its size, with the voxel size and the axes that it declares.

    Time points and channels stay apart; RGB shares its edges and keeps its alpha. Nothing has the name
    `target` until it is complete. A large job that was interrupted resumes if it is called again unchanged.

    Parameters
    ----------
    function : callable
        One of our filters, such as `perona_malik`.
    source, target : path
        Anything that `read` takes, and any name that `write` takes.
    spacing : float, sequence or mapping, optional
        In place of the file's voxel size, and in its unit: one number, one for each spatial axis in the
        file's order, or some by name, as in ``{"z": 2}``.
    slice_by_slice : bool
        Filter each z slice on its own.
    mask : path or array, optional
        Filter only where it is non-zero.
    dtype : dtype or "source", optional
        What to store, rounded and clipped. Default: float32, or float64 for float64.
    overwrite : bool
        Replace an earlier `target`. An input is never replaced.
    threads : int, optional
        Default: ``NAPARI_PDE_THREADS``, or else all cores.
    scheduler : str or distributed.Client, optional
        The cluster to run on. Default: the current client if there is one, or else this machine.
    progress : callable, optional
        Called with the fraction done. Raising from it cancels.
    **parameters
        The filter's own. A direction field may be a path.

    Returns
    -------
    dict
        The record stored in the output: the ``"filter"`` and its ``"parameters"``, automatic ones filled in.
    """
    if progress is not None and not callable(progress):
        raise ValueError(f"progress is {progress!r}; give a function that takes the fraction done")
    planned = FileJob.plan(
        definition_of(function),
        source,
        target,
        parameters,
        spacing=spacing,
        slice_by_slice=slice_by_slice,
        mask=mask,
        dtype=dtype,
        overwrite=overwrite,
        threads=threads,
    )
    with connected(scheduler) as client:
        planned.run(client, progress or (lambda fraction: None))
    return planned.record


@dataclass(frozen=True)
class FileJob:
    """A call of `filter_file`, checked and with its automatic parameters settled."""

    job: Job
    inputs: list[Input]
    output: Output

    @classmethod
    def plan(
        cls,
        definition: Filter,
        source: PathLike,
        target: PathLike,
        parameters: dict[str, Any],
        *,
        spacing: Spacing | None,
        slice_by_slice: bool,
        mask: PathLike | Array | None,
        dtype: DTypeLike | None,
        overwrite: bool,
        threads: int | None,
    ) -> "FileJob":
        parameters = _checked_parameters(definition, parameters)
        path = Path(target).expanduser().absolute()
        check_output(path, overwrite=overwrite)
        image = Input.of(Path(source), "the image", needs_spacing=spacing is None)
        volume = _with_spacing(image.volume, spacing)
        fields = _fields_among(definition, parameters)
        guides = fields | ({} if mask is None else {"mask": Input.of(mask, "mask")})
        for each in (image, *guides.values()):
            each.check_spared_by(path)
        laid = None if mask is None else mask_over(image.volume, guides["mask"])
        axes = [
            axis
            for axis in volume.spatial_axes
            if not (slice_by_slice and len(volume.spacing) == 3 and volume.axes[axis] == "z")
        ]
        material = Material.of(volume, laid, axes=axes)
        arrays = {name: field_over(volume, each, len(axes)) for name, each in fields.items()}

        stored = volume.data.dtype if isinstance(dtype, str) and dtype == "source" else dtype
        Output(path, volume, np.float32 if stored is None else stored, overwrite).check()
        recipe = Recipe(definition, parameters | fields, {"mask": guides.get("mask"), "axes": axes})
        job = recipe.plan(material, **arrays, threads=threads)
        warn(*job.doubts)
        record = recipe.settled([job]).record(lambda guide: guide.description)
        stored = job.dtype if stored is None else _storable(stored)
        output = Output(path, volume.with_data(volume.data, record), stored, overwrite)
        return cls(job, [image, *guides.values()], output)

    @property
    def record(self) -> dict[str, Any]:
        return self.output.volume.filters[-1]

    def run(self, client: "Client | None", progress: Progress) -> None:
        if client or self.output.is_store or self.job.nbytes > IN_MEMORY_BYTES:
            run_in_blocks(self.job, self.output, client, progress, self._identity)
        else:
            result = self.job.compute(progress=part_of(progress, 0, FILTERING_SHARE))
            self.output.write(result, part_of(progress, FILTERING_SHARE, 1))

    def _identity(self) -> dict[str, Any] | None:
        fingerprints = [each.fingerprint() for each in self.inputs]
        if None in fingerprints:
            return None
        return {
            "napari_pde": version("napari-pde"),
            "inputs": fingerprints,
            "axes": self.output.volume.axes,
            "record": self.record,
            "dtype": str(self.output.dtype),
        }


def _checked_parameters(definition: Filter, given: dict[str, Any]) -> dict[str, Any]:
    """Checked before the file is read, which may take long."""
    known = {each.name: each for each in definition.parameters}
    if unknown := sorted(given.keys() - known.keys()):
        raise TypeError(
            f"{definition.name} from a file takes {', '.join(known)}, but not {', '.join(unknown)}"
        )
    return {name: known[name].checked(value) for name, value in given.items()}


def _fields_among(definition: Filter, parameters: dict[str, Any]) -> dict[str, Input]:
    directions = [each.name for each in definition.parameters if each.about.kind == "direction"]
    return {
        name: Input.of(value, name)
        for name, value in parameters.items()
        if name in directions and (isinstance(value, str | os.PathLike) or np.ndim(value) > 1)
    }


def _with_spacing(volume: Volume, spacing: Any) -> Volume:
    if spacing is None:
        return volume
    sizes = dict(zip((volume.axes[axis] for axis in volume.spatial_axes), volume.spacing, strict=True))
    wanted = list((sizes | dict(spacing)).values()) if isinstance(spacing, Mapping) else spacing
    try:
        if np.size(wanted):
            return volume.with_spacing(wanted)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"spacing is {spacing!r}; give one positive number, or one each for {', '.join(sizes)} in that order"
    )


def _storable(dtype: DTypeLike) -> np.dtype:
    """As `write` would store it."""
    native = np.dtype(dtype).newbyteorder("=")
    return np.dtype(np.uint8) if native.kind == "b" else native
