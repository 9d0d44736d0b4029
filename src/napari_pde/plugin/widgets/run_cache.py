"""Cache the steps that were resolved on one input, as choosing automatic parameters can take seconds."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

from napari_pde.engine.progress import Progress
from napari_pde.pipeline.step import Step
from napari_pde.plugin.layers.directions import as_direction
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.layers.source_layers import SourceLayers

_MAX_RUNS = 16


class RunCache:
    def __init__(self, source: SourceLayers) -> None:
        self.source = source
        self._lock = threading.Lock()  # so that Apply waits for the preview's plan and does not repeat it
        self._runs: dict[Hashable, LayerRun] = {}
        self._field = lru_cache(1)(partial(as_direction, geometry=source.geometry, grid=source.grid))

    def get(self, step: Step) -> LayerRun | None:
        """Return the step's run if it is already planned. This never blocks, so the GUI thread may use it."""
        return self._runs.get(_key(step))

    def plan(self, step: Step, progress: Progress | None = None) -> LayerRun:
        """Resolve a step. A preview passes no `progress`, so that the plan finishes for the next slice."""
        with self._lock:
            if (run := self.get(step)) is None:
                if len(self._runs) >= _MAX_RUNS:
                    del self._runs[next(iter(self._runs))]
                field = self._field(step.parameters.get("direction"))
                run = self._runs[_key(step)] = LayerRun.plan(self.source, step, field, progress)
            return run


@dataclass(frozen=True)
class Request:
    """A request is what a widget's controls ask for: a step on its input."""

    runs: RunCache
    step: Step
    given: frozenset[str]  # the parameters whose values do not just follow this image's noise
    is_top_hat: bool  # which is what an opening removes, so Filtered and Removed change places

    def plan(self, progress: Progress) -> LayerRun:
        return replace(self.runs.plan(self.step, progress), given=self.given)


def _key(step: Step) -> Hashable:
    return step.filter.name, (*step.keywords.items(),)
