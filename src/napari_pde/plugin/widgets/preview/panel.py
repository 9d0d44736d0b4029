"""The preview panel decides when to compute a preview, and captions it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, RadioButtons
from napari.components import ViewerModel
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import QApplication

from napari_pde.engine.grid import Region, extent
from napari_pde.engine.image import cut
from napari_pde.engine.memory import ArrayCache
from napari_pde.engine.progress import Progress
from napari_pde.pipeline.step import Step
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.napari_compat import camera_of, canvas_of
from napari_pde.plugin.widgets.compilation import is_compiling
from napari_pde.plugin.widgets.preview.layer import DISPLAY_KEYS, PreviewLayers
from napari_pde.plugin.widgets.preview.tile import COMPARISONS, Tile, compute_tile, contains
from napari_pde.plugin.widgets.preview.viewport import region_on_screen
from napari_pde.plugin.widgets.qt.controls import EventConnections, MessageLabel, Panel, hbox, wrap_tooltip
from napari_pde.plugin.widgets.qt.text import error_message, format_number, sentence
from napari_pde.plugin.widgets.qt.worker import RETRY_MILLISECONDS, Worker
from napari_pde.plugin.widgets.run_cache import RunCache

_SLOW_SECONDS = 0.3


class PreviewPanel(Panel):
    planned = Signal(object)  # the LayerRun, with what the filter chose

    def __init__(
        self, viewer: ViewerModel, read_step: Callable[[], tuple[RunCache, Step] | None], on_labels: bool
    ) -> None:
        """Preview what ``read_step`` returns. It may return None, or raise a ValueError to show."""
        super().__init__()
        self._viewer, self._read_step = viewer, read_step
        self.shown = PreviewLayers(viewer, self.pause)
        self._worker = Worker(viewer.layers)
        self._requested: tuple[RunCache, Step, Region | None, str] | None = None
        self._requested_at = self._done = 0.0
        self._cached_tile: Tile | None = None
        self._cache = ArrayCache()
        self._wanted: Region | None = None  # the region that the visible tile was made for
        self._applied = COMPARISONS[0]
        self._paused = self._suspended = self._settings_changed = False
        # The timer merges the events of one change, and lets napari's handlers end before a layer is removed.
        self._update_timer, self._progress_timer = QTimer(self), QTimer(self)
        self._update_timer.setSingleShot(True)
        self._update_timer.timeout.connect(self._update)
        self._progress_timer.timeout.connect(self._show_progress)
        self.switch = CheckBox(value=True, text="Preview")
        self.switch.tooltip = wrap_tooltip(
            "Filter just what is on screen, as you go. Apply gives the same values."
        )
        self.compare = RadioButtons(choices=COMPARISONS[: 2 if on_labels else 3], orientation="horizontal")
        self.compare.value = COMPARISONS[0]
        self.compare.tooltip = wrap_tooltip(
            "Removed is the original minus the filtered image. After denoising it should look like plain "
            "noise: any anatomy that you see in it is being lost."
        )
        self.compare.native.layout().setContentsMargins(0, 0, 0, 0)
        self.compare.native.setStyleSheet("QGroupBox { border: none; margin: 0; padding: 0; }")
        self.note = MessageLabel()  # laid out by the widget, above the controls, so that they never move
        self.column.addWidget(hbox(self.switch, self.compare, stretch=self.switch))
        self.switch.changed.connect(self.resume)
        self.compare.changed.connect(self._on_compare)
        self._view_events, self._display_events = EventConnections(), EventConnections()
        moves = ("point", "current_step", "order", "ndisplay", "margin_left", "margin_right")
        self._view_events.add(viewer.dims, moves, self.refresh)
        self._view_events.add(camera_of(viewer), ("center", "zoom"), self.refresh)
        self._view_events.add(canvas_of(viewer), ("size",), self.refresh)
        self._view_events.add(viewer.layers, ("removed",), self._on_layer_removed)

    @property
    def busy(self) -> bool:
        return self._update_timer.isActive() or self._worker.busy

    def refresh(self) -> None:
        self._update_timer.start(0)

    def resume(self) -> None:
        """Update the preview after the user has changed a setting, even if it was paused."""
        self._paused, self._settings_changed = False, True
        self.refresh()

    def recompute(self) -> None:
        """Discard the cached tile and update the preview, as the voxels may have changed."""
        self._requested = self._cached_tile = None
        self.refresh()

    def pause(self) -> None:
        """Remove the preview until a setting changes."""
        self._paused = True
        self._stop()
        self.refresh()

    def set_output_removed(self, removed: bool) -> None:
        applied = "Removed" if removed else "Filtered"
        if applied != self._applied:
            self._applied = applied
            with self.compare.changed.blocked():
                self.compare.value = applied
            self.resume()

    def update_caption(self) -> None:
        """Update the caption, as another layer may have covered or uncovered the preview."""
        if not self.busy and self._wanted is not None and self.shown.is_visible:
            self._caption(self._wanted)

    def suspend(self, suspended: bool) -> None:
        """Turn the preview off while the widget is hidden."""
        if suspended != self._suspended:
            self._suspended = suspended
            self._stop()
            self.refresh()

    def shut_down(self) -> None:
        """Remove the preview at once, as a closed widget may be collected before its timer fires."""
        self.shown.remove()
        self.suspend(True)

    def disconnect_viewer(self) -> None:
        self._worker.cancel()
        self._view_events.clear()
        self._display_events.clear()

    def _on_compare(self) -> None:
        self.switch.value = True
        self.resume()

    def _on_layer_removed(self, event: Any) -> None:
        if event.value in self.shown.layers:
            self.shown.remove()
            self.pause()

    def _stop(self) -> None:
        self._worker.cancel()
        self._requested = self._cached_tile = None
        self._cache = ArrayCache()

    def _update(self) -> None:
        if self._worker.is_adding_layer:
            self._update_timer.start(RETRY_MILLISECONDS)
            return
        if self._suspended or self._paused or not self.switch.value:
            self._stop()
            self.shown.remove()
            waiting = self._paused and self.switch.value and len(self._viewer.layers) > 0
            self.note.show_text("Change a setting to preview again." if waiting else "")
            return
        if self._settings_changed:
            self._settings_changed = False
            self.shown.bring_forward()
        try:
            current = self._read_step()
        except ValueError as error:
            self._stop()
            self._on_error(error)
            return
        if current is None:
            self._stop()
            self.shown.hide()
            self.note.show_text("")
        elif self._should_finish_first():
            self._update_timer.start(RETRY_MILLISECONDS)
        else:
            self._request_tile(*current)

    def _should_finish_first(self) -> bool:
        """Tell whether to let the running preview finish. Otherwise none would until the mouse stopped."""
        dragging = QApplication.mouseButtons() != Qt.MouseButton.NoButton
        return dragging and self._worker.busy and time.monotonic() - self._requested_at < _SLOW_SECONDS

    def _request_tile(self, runs: RunCache, step: Step) -> None:
        flat = self._viewer.dims.ndisplay == 2
        region = region_on_screen(self._viewer, runs.source) if flat else None
        comparison = self.compare.value
        if region is None:
            self.shown.hide()
            self.note.show_text(
                "The image is out of view."
                if flat
                else "The 3-D view shows the layers as they are. Preview in the 2-D view, or press Apply."
            )
        if self._requested == (runs, step, region, comparison):
            return
        self._requested, self._requested_at = (runs, step, region, comparison), time.monotonic()
        self._submit(runs, step, region, comparison)

    def _submit(self, runs: RunCache, step: Step, region: Region | None, comparison: str) -> None:
        last, cache = self._cached_tile, self._cache

        def work(progress: Progress) -> tuple[LayerRun, Region | None, Tile | None]:
            call = runs.plan(step)
            progress(0.0)
            tile = compute_tile(call, region, comparison, last, progress, cache) if region else None
            return call, region, tile

        self._worker.submit(work, self._on_result, self._on_error, self._on_progress)
        self._progress_timer.start(int(1000 * _SLOW_SECONDS))

    def _on_result(self, result: tuple[LayerRun, Region | None, Tile | None]) -> None:
        call, wanted, tile = result
        self.planned.emit(call)
        if wanted is None or self._viewer.dims.ndisplay == 3:
            return
        if tile is None:
            self.shown.hide()
            self.note.show_text(
                "These settings are too slow to preview, so you see the original. Apply still works."
            )
            return
        if self.shown.tile is None or self.shown.tile.call.source is not call.source:
            self._display_events.clear()
            for layer in call.source.layers:
                self._display_events.add(layer, DISPLAY_KEYS, self.shown.sync_display)
        self._cached_tile = tile if self._requested else None
        self.shown.show(tile)
        self._caption(wanted)
        if tile.is_partial and self._requested and not self._worker.busy:
            self._submit(*self._requested)

    def _caption(self, wanted: Region) -> None:
        self._wanted, tile = wanted, self.shown.tile
        assert tile is not None
        if (above := self.shown.covered_by) is not None:
            name = tile.call.source.layer.name
            message = f"{above.name} lies over the preview of {name}: hide it to see that."
            self.note.show_text(message, warning=True)
        elif unmasked := _outside_the_mask(tile):
            self.note.show_text(unmasked, warning=True)
        else:
            self.note.show_text(_caption(tile, wanted, self._applied, self.shown.hides_source))

    def _on_error(self, error: Exception) -> None:
        self.shown.hide()
        self.note.show_text(error_message(error), error=True)

    def _show_progress(self) -> None:
        if not self._worker.busy or self._requested is None or self._requested[2] is None:
            self._progress_timer.stop()
        elif is_compiling():
            self.note.show_text("Compiling this filter for your computer. That happens only once…")
        elif (call := self._requested[0].get(self._requested[1])) is not None:
            self.planned.emit(call)
            self.note.show_text(f"Working on the preview… {self._done:.0%}")
        else:
            self.note.show_text("Choosing settings from the image…")

    def _on_progress(self, fraction: float) -> None:
        self._done = fraction


def _outside_the_mask(tile: Tile) -> str:
    source, mask = tile.call.source, tile.call.source.image.mask
    if source.mask is None or not isinstance(mask, np.ndarray) or cut(mask, tile.region).any():
        return ""
    return sentence(
        source.empty_mask() or "nothing that you see is in the mask: draw here, or carry it through"
    )


def _caption(tile: Tile, wanted: Region, applied: str, hides_source: bool) -> str:
    if tile.is_partial:
        return "The middle is ready, and the rest follows…"
    if not contains(tile.region, wanted):
        size = " × ".join(str(length) for length in extent(tile.layer_region) if length > 1)
        around = "the image is hidden" if hides_source else "is the original"
        return f"To stay quick, only the middle {size} voxels are previewed; around them {around}."
    messages = ["Exactly what Apply will give."] if tile.comparison == applied else []
    low, high = tile.display_settings[0]["contrast_limits"] if len(tile.display_settings) == 1 else (0, 0)
    if low:
        messages.append(f"Grey is unchanged; the range is ±{format_number(high)}.")
    others = {
        "Original": "The original, unfiltered.",
        "Removed": "The original minus the filtered image.",
        "Filtered": "The filtered image. Apply will give what it removes.",
    }
    return " ".join(messages) or others[tile.comparison]
