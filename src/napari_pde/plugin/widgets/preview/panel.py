"""The live preview: when to compute one, and what to say about it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, RadioButtons
from napari.components import ViewerModel
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import QApplication

from napari_pde.engine.grid import Region, extent
from napari_pde.engine.memory import ArrayCache
from napari_pde.engine.progress import Progress
from napari_pde.engine.subject import cut
from napari_pde.plugin.layers.layer_call import LayerCall
from napari_pde.plugin.napari_versions import camera_of, canvas_of
from napari_pde.plugin.widgets.planner import Request
from napari_pde.plugin.widgets.preview.layer import LOOK, Shown
from napari_pde.plugin.widgets.preview.tile import COMPARISONS, Tile, compute_tile, holds
from napari_pde.plugin.widgets.preview.viewport import region_on_screen
from napari_pde.plugin.widgets.qt.compiling import is_compiling
from napari_pde.plugin.widgets.qt.number import number_text
from napari_pde.plugin.widgets.qt.parts import Note, Panel, Subscriptions, side_by_side, wrapped
from napari_pde.plugin.widgets.qt.worker import RETRY_MILLISECONDS, Worker, explain, sentence

_PATIENCE_SECONDS = 0.3


class PreviewPanel(Panel):
    planned = Signal(object)  # the LayerCall, with what the filter chose

    def __init__(
        self, viewer: ViewerModel, read_request: Callable[[], Request | None], on_labels: bool
    ) -> None:
        """``read_request`` gives None if there is nothing to preview yet, and may raise a ValueError."""
        super().__init__()
        self._viewer, self._read_request = viewer, read_request
        self.shown = Shown(viewer, self.rest)
        self._worker = Worker(viewer.layers)
        self._asked: tuple[Request, Region | None, str] | None = None
        self._asked_at = self._done = 0.0
        self._reusable: Tile | None = None
        self._cache = ArrayCache()
        self._wanted: Region | None = None  # what the tile on show was made for
        self._applied = COMPARISONS[0]
        self._resting = self._suspended = self._touched = False
        # A timer gathers the many events of one change, and leaves napari's own handlers before a layer goes.
        self._soon, self._slow = QTimer(self), QTimer(self)
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self._update)
        self._slow.timeout.connect(self._admit_to_waiting)
        self.switch = CheckBox(value=True, text="Preview")
        self.switch.tooltip = wrapped(
            "Filter just what is on screen, as you go. Apply gives the same values."
        )
        self.compare = RadioButtons(choices=COMPARISONS[: 2 if on_labels else 3], orientation="horizontal")
        self.compare.value = COMPARISONS[0]
        self.compare.tooltip = wrapped(
            "Removed is the original minus the filtered image. After denoising it should look like plain "
            "noise: any anatomy that you see in it is being lost."
        )
        self.compare.native.layout().setContentsMargins(0, 0, 0, 0)
        self.compare.native.setStyleSheet("QGroupBox { border: none; margin: 0; padding: 0; }")
        self.note = Note()  # laid out by the widget, above the controls, so that they never move
        self.column.addWidget(side_by_side(self.switch, self.compare, stretch=self.switch))
        self.switch.changed.connect(self.wake)
        self.compare.changed.connect(self._on_compare)
        self._view_events, self._look_events = Subscriptions(), Subscriptions()
        moves = ("point", "current_step", "order", "ndisplay", "margin_left", "margin_right")
        self._view_events.add(viewer.dims, moves, self.refresh)
        self._view_events.add(camera_of(viewer), ("center", "zoom"), self.refresh)
        self._view_events.add(canvas_of(viewer), ("size",), self.refresh)
        self._view_events.add(viewer.layers, ("removed",), self._on_layer_removed)

    @property
    def busy(self) -> bool:
        return self._soon.isActive() or self._worker.busy

    def refresh(self) -> None:
        self._soon.start(0)

    def wake(self) -> None:
        """The user changed a setting."""
        self._resting, self._touched = False, True
        self.refresh()

    def recompute(self) -> None:
        """The voxels may have changed."""
        self._asked = self._reusable = None
        self.refresh()

    def rest(self) -> None:
        """Take the preview away until a setting changes."""
        self._resting = True
        self._stop()
        self.refresh()

    def apply_gives_removed(self, removed: bool) -> None:
        applied = "Removed" if removed else "Filtered"
        if applied != self._applied:
            self._applied = applied
            with self.compare.changed.blocked():
                self.compare.value = applied
            self.wake()

    def recaption(self) -> None:
        """Another layer may have come to cover the preview, or have gone."""
        if not self.busy and self._wanted is not None and self.shown.is_on_show:
            self._caption(self._wanted)

    def suspend(self, suspended: bool) -> None:
        """While the widget is hidden."""
        if suspended != self._suspended:
            self._suspended = suspended
            self._stop()
            self.refresh()

    def shut(self) -> None:
        """At once, as a closed widget may be collected before its timer fires."""
        self.shown.remove()
        self.suspend(True)

    def disconnect_viewer(self) -> None:
        self._worker.cancel()
        self._view_events.clear()
        self._look_events.clear()

    def _on_compare(self) -> None:
        self.switch.value = True
        self.wake()

    def _on_layer_removed(self, event: Any) -> None:
        if event.value in self.shown.layers:
            self.shown.remove()
            self.rest()

    def _stop(self) -> None:
        self._worker.cancel()
        self._asked = self._reusable = None
        self._cache = ArrayCache()

    def _update(self) -> None:
        if self._worker.must_wait:
            self._soon.start(RETRY_MILLISECONDS)
            return
        if self._suspended or self._resting or not self.switch.value:
            self._stop()
            self.shown.remove()
            waiting = self._resting and self.switch.value and len(self._viewer.layers) > 0
            self.note.say("Change a setting to preview again." if waiting else "")
            return
        if self._touched:
            self._touched = False
            self.shown.bring_forward()
        try:
            request = self._read_request()
        except ValueError as error:
            self._stop()
            self._on_error(error)
            return
        if request is None:
            self._stop()
            self.shown.hide()
            self.note.say("")
        elif self._is_keeping_up_with_a_drag():
            self._soon.start(RETRY_MILLISECONDS)
        else:
            self._ask(request)

    def _is_keeping_up_with_a_drag(self) -> bool:
        """If each move of the mouse replaced the last request, none would finish until the mouse stopped."""
        dragging = QApplication.mouseButtons() != Qt.MouseButton.NoButton
        return dragging and self._worker.busy and time.monotonic() - self._asked_at < _PATIENCE_SECONDS

    def _ask(self, request: Request) -> None:
        flat = self._viewer.dims.ndisplay == 2
        region = region_on_screen(self._viewer, request.planner.source) if flat else None
        comparison = self.compare.value
        if region is None:
            self.shown.hide()
            self.note.say(
                "The image is out of view."
                if flat
                else "The 3-D view shows the layers as they are. Preview in the 2-D view, or press Apply."
            )
        if self._asked == (request, region, comparison):
            return
        self._asked, self._asked_at = (request, region, comparison), time.monotonic()
        self._submit(request, region, comparison)

    def _submit(self, request: Request, region: Region | None, comparison: str) -> None:
        last, cache = self._reusable, self._cache

        def work(progress: Progress) -> tuple[LayerCall, Region | None, Tile | None]:
            call = request.plan()
            progress(0.0)
            tile = compute_tile(call, region, comparison, last, progress, cache) if region else None
            return call, region, tile

        self._worker.submit(work, self._on_result, self._on_error, self._on_progress)
        self._slow.start(int(1000 * _PATIENCE_SECONDS))

    def _on_result(self, result: tuple[LayerCall, Region | None, Tile | None]) -> None:
        call, wanted, tile = result
        self.planned.emit(call)
        if wanted is None or self._viewer.dims.ndisplay == 3:
            return
        if tile is None:
            self.shown.hide()
            self.note.say(
                "These settings are too slow to preview, so you see the original. Apply still works."
            )
            return
        if self.shown.tile is None or self.shown.tile.call.source is not call.source:
            self._look_events.clear()
            for layer in call.source.layers:
                self._look_events.add(layer, LOOK, self.shown.restyle)
        self._reusable = tile if self._asked else None
        self.shown.show(tile)
        self._caption(wanted)
        if tile.is_glimpse and self._asked and not self._worker.busy:
            self._submit(*self._asked)

    def _caption(self, wanted: Region) -> None:
        self._wanted, tile = wanted, self.shown.tile
        assert tile is not None
        if (cover := self.shown.cover) is not None:
            said = (
                f"{cover.name} lies over the preview of {tile.call.source.layer.name}: hide it to see that."
            )
            self.note.say(said, warning=True)
        elif unmasked := _outside_the_mask(tile):
            self.note.say(unmasked, warning=True)
        else:
            self.note.say(_caption(tile, wanted, self._applied, self.shown.stands_in))

    def _on_error(self, error: Exception) -> None:
        self.shown.hide()
        self.note.say(explain(error), error=True)

    def _admit_to_waiting(self) -> None:
        if not self._worker.busy or self._asked is None or self._asked[1] is None:
            self._slow.stop()
        elif is_compiling():
            self.note.say("Compiling this filter for your computer. That happens only once…")
        elif (call := self._asked[0].planned) is not None:
            self.planned.emit(call)
            self.note.say(f"Working on the preview… {self._done:.0%}")
        else:
            self.note.say("Choosing settings from the image…")

    def _on_progress(self, fraction: float) -> None:
        self._done = fraction


def _outside_the_mask(tile: Tile) -> str:
    source, mask = tile.call.source, tile.call.source.subject.mask
    if source.mask is None or not isinstance(mask, np.ndarray) or cut(mask, tile.region).any():
        return ""
    return sentence(
        source.empty_mask() or "nothing that you see is in the mask: draw here, or carry it through"
    )


def _caption(tile: Tile, wanted: Region, applied: str, stands_in: bool) -> str:
    if tile.is_glimpse:
        return "The middle is ready, and the rest follows…"
    if not holds(tile.region, wanted):
        size = " × ".join(str(length) for length in extent(tile.layer_region) if length > 1)
        around = "the image is hidden" if stands_in else "is the original"
        return f"To stay quick, only the middle {size} voxels are previewed; around them {around}."
    said = ["Exactly what Apply will give."] if tile.comparison == applied else []
    low, high = tile.looks[0]["contrast_limits"] if len(tile.looks) == 1 else (0, 0)
    if low:
        said.append(f"Grey is unchanged; the range is ±{number_text(high)}.")
    others = {
        "Original": "The original, unfiltered.",
        "Removed": "The original minus the filtered image.",
        "Filtered": "The filtered image. Apply will give what it removes.",
    }
    return " ".join(said) or others[tile.comparison]
