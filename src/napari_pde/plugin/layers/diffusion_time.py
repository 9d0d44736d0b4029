"""Work out the diffusion time of each frame of an evolution."""

from collections.abc import Sequence

import numpy as np

from napari_pde.engine.job import Job
from napari_pde.io.details import AxisContent
from napari_pde.pipeline.step import Step

TIME_AXIS = "diffusion time"


def frame_times(step: Step, jobs: Sequence[Job], unit: str) -> AxisContent:
    """Return the times in the square of `unit`, or in percent for a filter that has no such time."""
    steps = np.array([job.scheme.steps for job in jobs])
    by_steps = len(jobs) > 1 and np.all(np.diff(steps) > 0)  # other schemes divide one step evenly
    shares = steps / steps[-1] if by_steps else np.linspace(0, 1, len(jobs))
    values = step.parameters
    if values.get("dt") is not None:
        total, unit = values["iterations"] * values["dt"] * jobs[0].grid.finest ** 2, f"{unit}²"
    elif "sigma" in values and step.filter.name != "denoise":
        total, unit = values["sigma"] ** 2 / 2, f"{unit}²"
    else:
        total, unit = 100, "%"
    return AxisContent(f"{TIME_AXIS} in {unit}", tuple(float(f"{total * each:.6g}") for each in shares))
