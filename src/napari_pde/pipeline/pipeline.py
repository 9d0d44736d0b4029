"""A pipeline is the steps that make a result, in their order."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from napari_pde.engine.grid import GRID_KEYWORDS
from napari_pde.engine.image import Array
from napari_pde.engine.job import Job
from napari_pde.engine.progress import Progress
from napari_pde.io import Volume, read
from napari_pde.messages import collect_warnings
from napari_pde.pipeline.adapting import check_noise, resolve_on
from napari_pde.pipeline.layout import Layout
from napari_pde.pipeline.step import Step


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Steps that can be run on any volume: typed as a command, set in a widget, or read from records."""

    steps: tuple[Step, ...]

    @classmethod
    def from_records(cls, records: Iterable[Any], result: Volume, mask: Any = None) -> Self:
        """Read the records that `result` carries. The mask is for the steps that had one, or else for all."""
        steps = tuple(Step.from_record(record, result, mask) for record in records)
        if not any(step.mask for step in steps):
            steps = tuple(step.with_mask(mask) for step in steps)
        return cls(steps)

    @classmethod
    def from_result(cls, path: Any, mask: Any = None) -> Self:
        """Read the steps that made a file."""
        with collect_warnings():
            result = read(path, lazy=True)
        if not result.filters:
            raise ValueError(
                f"{path} holds no record of filters; give a result that napari-pde saved, other than .npy"
            )
        try:
            return cls.from_records(result.filters, result, mask)
        except (ValueError, TypeError, LookupError) as error:
            raise ValueError(f"cannot replay {path}: {error}") from error

    def resolve(
        self, volume: Volume, threads: int | None = None, progress: Progress | None = None
    ) -> tuple[list[Job], Volume]:
        """Return each step's job, and the volume with all their records.

        All are resolved on the input, so the later jobs only check their steps and tell their cost.
        """
        first, volume = resolve_on(self.steps[0], volume, threads, progress)
        check_noise(self.steps[0], first)
        jobs = [first]
        with collect_warnings():  # they warn when their turn comes
            for step in self.steps[1:]:
                job, volume = resolve_on(step, volume, threads)
                jobs.append(job)
        return jobs, volume

    def run(self, first: Job, recorded: Volume, compute: Callable[[int, Job, Volume], Array]) -> Volume:
        """Take the steps in turn, given the first job and the volume from `resolve`.

        `compute` gets a step's number, its job and the volume that it runs on, and returns the new data.
        """
        job, later = first, len(self.steps) - 1
        volume = replace(recorded, filters=recorded.filters[: len(recorded.filters) - later])
        for index, step in enumerate(self.steps):
            if index:
                job, volume = resolve_on(step, volume, job.threads)
                check_noise(step, job)
            volume = volume.with_data(compute(index, job, volume))
        return volume

    def first_choices(self, job: Job, recorded: Volume) -> dict[str, Any]:
        """Return what was chosen for the first step on one image, as JSON holds it, for `with_choices`."""
        record, left_out = recorded.filters[-len(self.steps)], (*GRID_KEYWORDS, "mask", *self.steps[0].fields)
        parameters = {key: each for key, each in record["parameters"].items() if key not in left_out}
        if "noise_profile" in parameters:  # where and when one image is noisier says nothing of the next
            profiles = parameters["noise_profile"]
            parameters["noise_profile"] = [each | {"by_position": [], "by_frame": []} for each in profiles]
        noise = [each.level for each in job.image.measured.get("noise", ())]
        return {"parameters": parameters, "frame": Layout.of(record, recorded).to_dict(), "noise": noise}

    def with_choices(self, choices: dict[str, Any]) -> Self:
        """Fix the first step's automatic values, to give every image the same treatment."""
        first, *later = self.steps
        parameters, layout = choices["parameters"] | first.fields, Layout.from_dict(choices["frame"])
        first = replace(first, parameters=parameters, layout=layout, noise=tuple(choices["noise"]))
        return type(self)((first, *later))
