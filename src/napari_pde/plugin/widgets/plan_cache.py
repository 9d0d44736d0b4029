"""Cache the filter calls planned for one input, as choosing automatic parameters can take seconds."""

import threading
from functools import lru_cache, partial
from typing import Any, NamedTuple

from napari_pde.catalogue import FILTERS
from napari_pde.engine.progress import Progress
from napari_pde.plugin.layers.directions import as_direction
from napari_pde.plugin.layers.layer_call import LayerCall, Sweep
from napari_pde.plugin.layers.layer_input import LayerInput

_MAX_PLANS = 16


class Request(NamedTuple):
    """A request holds the values of the controls. It is read on the GUI thread and planned on another."""

    plan_cache: "PlanCache"
    filter_name: str
    parameters: tuple[tuple[str, Any], ...]
    evolution: int | None = None
    sweep: Sweep | None = None

    @property
    def planned(self) -> LayerCall | None:
        """Return the call if it is already planned. This never blocks, so the GUI thread may use it."""
        return self.plan_cache.calls.get(self[1:])

    def plan(self, progress: Progress | None = None) -> LayerCall:
        """Plan the call. A preview passes no ``progress``, so that the plan finishes for the next slice."""
        return self.plan_cache.plan(self, progress)


class PlanCache:
    def __init__(self, source: LayerInput) -> None:
        self.source = source
        self._lock = threading.Lock()  # so that Apply waits for the preview's plan and does not repeat it
        self.calls: dict[tuple[Any, ...], LayerCall] = {}
        self._field = lru_cache(1)(partial(as_direction, geometry=source.geometry, grid=source.grid))

    def plan(self, request: Request, progress: Progress | None) -> LayerCall:
        key, given = request[1:], dict(request.parameters)
        with self._lock:
            if key not in self.calls:
                if len(self.calls) >= _MAX_PLANS:
                    del self.calls[next(iter(self.calls))]
                self.calls[key] = LayerCall.plan(
                    self.source,
                    FILTERS[request.filter_name],
                    given,
                    request.evolution,
                    request.sweep,
                    self._field(given.get("direction")),
                    progress,
                )
            return self.calls[key]
