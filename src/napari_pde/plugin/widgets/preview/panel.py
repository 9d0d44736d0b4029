"""The preview panel decides when to compute a preview, and captions it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, RadioButtons
from napari.components import ViewerModel
from qtpy.QtCore import QRectF, Qt, QTimer, Signal, Slot
from qtpy.QtWidgets import QApplication

from napari_pde.engine.grid import Region, extent
from napari_pde.engine.image import cut
from napari_pde.engine.memory import ArrayCache
from napari_pde.engine.progress import Progress
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.napari_compat import camera_of, canvas_of, canvas_size, canvas_widget, grid_of
from napari_pde.plugin.widgets.compilation import is_compiling
from napari_pde.plugin.widgets.preview.layer import PreviewLayers
from napari_pde.plugin.widgets.preview.overlay import CanvasOverlay
from napari_pde.plugin.widgets.preview.tile import Tile, compute_tile, contains, wiped, with_original
from napari_pde.plugin.widgets.preview.viewport import (
    bring_into_view,
    corners_of,
    region_on_screen,
    voxels_to_canvas,
)
from napari_pde.plugin.widgets.qt.controls import (
    MessageLabel,
    Panel,
    button,
    hbox,
    wrap_tooltip,
)
from napari_pde.plugin.widgets.qt.worker import RETRY_MILLISECONDS, Worker
from napari_pde.plugin.widgets.run_cache import Request
from napari_pde.plugin.widgets.wording import error_message, format_number, sentence

COMPARISONS = ("Filtered", "Wipe", "Original", "Removed")

_SLOW_SECONDS = 0.3


class PreviewPanel(Panel):
    planned = Signal(object)  # the LayerRun, with what the filter chose
    updated = Signal()  # `is_showing` may have changed
    _resumed = Signal()

    def __init__(
        self,
        viewer: ViewerModel,
        read: Callable[[], Request | None],
        reword: Callable[[str], str],
        on_labels: bool,
    ) -> None:
        """Preview what `read` returns. It may return None, or raise a ValueError to show in other words."""
        super().__init__()
        self._viewer, self._read, self._reword = viewer, read, reword
        self.shown = PreviewLayers(viewer)
        self.shown.source_shown.connect(self.pause)
        self._worker = Worker(viewer.layers)
        self._requested: tuple[Request, Region | None, str] | None = None
        self._requested_at = self._done = 0.0
        self._cached_tile: Tile | None = None
        self._cache = ArrayCache()
        self._latest: tuple[Tile, Region] | None = None  # the last tile, and the region that it was made for
        self._is_missing = False
        self.overlay = CanvasOverlay(canvas_widget(viewer))
        self.overlay.wipe_moved.connect(self._draw)
        self._paused = self._suspended = self._settings_changed = False
        # The timer merges the events of one change, and lets napari's handlers end before a layer is removed.
        self._update_timer, self._progress_timer = QTimer(self), QTimer(self)
        self._update_timer.setSingleShot(True)
        self._update_timer.timeout.connect(self._update)
        # Unlike the timer, this comes before the window is repainted, so the filter runs meanwhile.
        self._resumed.connect(self._update_now, Qt.ConnectionType.QueuedConnection)
        self._progress_timer.timeout.connect(self._show_progress)
        self.switch = CheckBox(value=True, text="Preview")
        self.switch.tooltip = wrap_tooltip(
            "Filter just what is on screen, as you go. Apply gives the same values."
        )
        self.compare = RadioButtons(choices=COMPARISONS[: 3 if on_labels else 4], orientation="horizontal")
        self.compare.value = COMPARISONS[0]
        self.compare.tooltip = wrap_tooltip(
            "Wipe shows the original to the left of a line that you can drag. "
            "Removed is the original minus the filtered image. After denoising it should look like plain "
            "noise: any anatomy that you see in it is being lost."
        )
        self.compare.native.layout().setContentsMargins(0, 0, 0, 0)
        self.compare.native.layout().setSpacing(2)
        self.compare.native.setStyleSheet("QGroupBox { border: none; margin: 0; padding: 0; }")
        self.note = MessageLabel()  # laid out by the widget, above the controls, so that they never move
        self.locate_button = button("Go to the image", "Move the view and the sliders to the image.")
        self.locate_button.changed.connect(self._locate)
        self.column.addWidget(self.locate_button.native)
        self.locate_button.hide()
        self.column.addWidget(hbox(self.switch, self.compare, stretch=self.switch))
        self.switch.changed.connect(self.resume)
        self.compare.changed.connect(self._on_compare)
        moves = ("point", "current_step", "order", "ndisplay", "margin_left", "margin_right")
        self.view_events.add(viewer.dims, moves, self.refresh)
        self.view_events.add(camera_of(viewer), ("center", "zoom", "orientation"), self.refresh)
        self.view_events.add(grid_of(viewer), ("enabled",), self.refresh)
        self.view_events.add(canvas_of(viewer), ("size",), self.refresh)
        self.view_events.add(viewer.layers, ("removed",), self._on_layer_removed)

    @property
    def busy(self) -> bool:
        return self._update_timer.isActive() or self._worker.busy

    @property
    def is_showing(self) -> bool:
        """Tell whether a preview is on screen, or on its way there."""
        is_on = self.switch.value and not (self._paused or self._suspended or self._is_missing)
        return is_on and (self.shown.is_visible or self.busy)

    def refresh(self) -> None:
        self._update_timer.start(0)

    def resume(self) -> None:
        """Update the preview after the user has changed a setting, even if it was paused."""
        self._paused, self._settings_changed = False, True
        self.refresh()
        self._resumed.emit()

    def recompute(self) -> None:
        """Discard the cached tile and update the preview, as the voxels may have changed."""
        self._requested = self._cached_tile = None
        self.refresh()

    def pause(self) -> None:
        """Remove the preview until a setting changes."""
        self._paused = True
        self._stop()
        self.refresh()

    def update_caption(self) -> None:
        """Update the caption, as another layer may have covered or uncovered the preview."""
        if not self.busy and self._latest is not None and not self._is_missing:
            self._caption(*self._latest)
            self._mark()
            self.updated.emit()

    def suspend(self, suspended: bool) -> None:
        """Turn the preview off while the widget is hidden."""
        if suspended != self._suspended:
            self._suspended = suspended
            self._stop()
            self.refresh()

    def shut_down(self) -> None:
        """Remove the preview at once, as a closed widget may be collected before its timer fires."""
        self.clear()
        self.suspend(True)

    def clear(self) -> None:
        self._latest = None
        self.overlay.show()
        self.locate_button.hide()
        layers, tile = self._viewer.layers, self.shown.tile
        had_selection = bool(layers.selection)
        self.shown.remove()
        if had_selection and not layers.selection and tile and tile.call.source.layer in layers:
            layers.selection.active = tile.call.source.layer  # or napari would show no layer's controls

    def release(self) -> None:
        super().release()
        self._worker.cancel()
        self.overlay.remove()

    def _on_compare(self) -> None:
        self.switch.value = True
        self.resume()

    def _on_layer_removed(self, event: Any) -> None:
        if event.value in self.shown.layers:
            self.pause()  # the other channels' go later, as napari may be about to remove them itself

    def _locate(self) -> None:
        if self._requested is not None:
            bring_into_view(self._viewer, self._requested[0].runs.source)

    def _hide(self, reason: str, error: bool = False) -> None:
        self._is_missing = True
        self.shown.hide()
        self.overlay.show()
        self.note.show_text(reason, error)
        self.updated.emit()

    def _stop(self) -> None:
        self._worker.cancel()
        self._requested = self._cached_tile = None
        self._cache = ArrayCache()

    @Slot()
    def _update_now(self) -> None:
        if self._update_timer.isActive():
            self._update_timer.stop()
            self._update()

    def _update(self) -> None:
        if self._worker.is_list_in_use:
            self._update_timer.start(RETRY_MILLISECONDS)
            return
        if self._suspended or self._paused or not self.switch.value:
            self._stop()
            self.clear()
            waiting = self._paused and self.switch.value and len(self._viewer.layers) > 0
            self.note.show_text("Change a setting to preview again." if waiting else "")
            self.updated.emit()
            return
        self.locate_button.hide()
        if self._settings_changed:
            self._settings_changed = False
            self.shown.bring_forward()
        try:
            request = self._read()
        except ValueError as error:
            self._stop()
            self._on_error(error)
            return
        if request is None:
            self._stop()
            self._hide("")
        elif self._should_finish_first():
            self._update_timer.start(RETRY_MILLISECONDS)
        else:
            self._request_tile(request)

    def _should_finish_first(self) -> bool:
        """Tell whether to let the running preview finish. Otherwise none would until the mouse stopped."""
        dragging = QApplication.mouseButtons() != Qt.MouseButton.NoButton
        return dragging and self._worker.busy and time.monotonic() - self._requested_at < _SLOW_SECONDS

    def _request_tile(self, request: Request) -> None:
        flat = self._viewer.dims.ndisplay == 2
        region = region_on_screen(self._viewer, request.runs.source) if flat else None
        comparison = self.compare.value
        if region is None:
            in_3d = "The 3-D view shows the layers as they are. Preview in the 2-D view, or press Apply."
            self._hide("The image is out of view." if flat else in_3d)
            self.locate_button.visible = flat
        if self._requested == (request, region, comparison):
            if not self._worker.busy and (self.overlay.has_wipe or comparison == "Wipe"):
                self._draw()
            self._mark()
            return
        self._mark()
        self._requested, self._requested_at = (request, region, comparison), time.monotonic()
        self._submit(request, region, comparison)

    def _submit(self, request: Request, region: Region | None, comparison: str) -> None:
        last, cache = self._cached_tile, self._cache
        is_removed = (comparison == "Removed") != request.is_top_hat
        image = comparison if comparison == "Original" else "Removed" if is_removed else "Filtered"

        def work(progress: Progress) -> tuple[LayerRun, Region | None, Tile | None]:
            call = request.runs.plan(request.step)
            progress(0.0)
            tile = compute_tile(call, region, image, last, progress, cache) if region else None
            return call, region, with_original(tile) if tile and comparison == "Wipe" else tile

        self._worker.submit(work, self._on_result, self._on_error, self._on_progress)
        self._progress_timer.start(int(1000 * _SLOW_SECONDS))

    def _on_result(self, result: tuple[LayerRun, Region | None, Tile | None]) -> None:
        call, wanted, tile = result
        self.planned.emit(call)
        if wanted is None or self._viewer.dims.ndisplay == 3:
            return
        if tile is None:
            self._hide("These settings are too slow to preview, so you see the original. Apply still works.")
            return
        self._cached_tile = tile if self._requested else None
        self._latest, self._is_missing = (tile, wanted), False
        self._draw()
        if tile.is_partial and self._requested and not self._worker.busy:
            self._submit(*self._requested)

    def _draw(self) -> None:
        if self._latest is None or not self._fits_viewer(self._latest[0]) or self._is_missing or self._paused:
            return
        tile, wanted = self._latest
        if self.compare.value == "Wipe" and tile.original is not None:
            *steps, start = voxels_to_canvas(self._viewer, tile.call.source)[1]
            indices = np.ogrid[tile.layer_region]
            columns = start + sum(step * index for step, index in zip(steps, indices, strict=True))
            tile = wiped(tile, columns < self.overlay.position * canvas_size(self._viewer)[1])
        self.shown.show(tile)
        self._caption(tile, wanted)
        self._mark()
        self.updated.emit()

    def _fits_viewer(self, tile: Tile) -> bool:
        dims, source = self._viewer.dims, tile.call.source
        is_flat = len(dims.displayed) == 2 and dims.ndim >= len(source.geometries[0].shape)
        return is_flat and all(each in self._viewer.layers for each in source.layers)

    def _mark(self) -> None:
        """Draw the wipe's line, and outline a tile that does not fill the view."""
        is_plain = self.shown.is_visible and not grid_of(self._viewer).enabled and not self.shown.covered_by
        if self._latest is None or not (is_plain and self._fits_viewer(self._latest[0])):
            self.overlay.show()
            return
        (tile, wanted), outline = self._latest, None
        if not contains(tile.region, wanted):
            corners = voxels_to_canvas(self._viewer, tile.call.source) @ corners_of(tile.layer_region)
            (top, left), (height, width) = corners.min(axis=1), np.ptp(corners, axis=1)
            outline = QRectF(left, top, width, height)
        self.overlay.show(self.compare.value == "Wipe", outline)

    def _caption(self, tile: Tile, wanted: Region) -> None:
        if not self.shown.is_visible:
            self.note.show_text("The preview is hidden. Click its eye in the layer list to see it again.")
        elif (above := self.shown.covered_by) is not None:
            name = tile.call.source.layer.name
            message = f"{above.name} lies over the preview of {name}. Click its eye to hide it."
            self.note.show_text(message, warning=True)
        elif unmasked := _outside_the_mask(tile):
            self.note.show_text(unmasked, warning=True)
        elif self.compare.value == "Wipe" and grid_of(self._viewer).enabled:
            self.note.show_text("The wipe's line cannot be drawn in the grid view.", warning=True)
        else:
            self.note.show_text(_caption(tile, wanted, self.compare.value, self.shown.hides_source))

    def _on_error(self, error: Exception) -> None:
        self._hide(self._reword(error_message(error)), error=True)

    def _show_progress(self) -> None:
        if not self._worker.busy or self._requested is None or self._requested[1] is None:
            self._progress_timer.stop()
        elif is_compiling():
            self.note.show_text("Compiling this filter for your computer. That happens only once…")
        elif (call := self._requested[0].runs.get(self._requested[0].step)) is not None:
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


def _caption(tile: Tile, wanted: Region, comparison: str, hides_source: bool) -> str:
    if tile.is_partial:
        return "The middle is ready, and the rest follows…"
    if not contains(tile.region, wanted):
        size = " × ".join(str(length) for length in extent(tile.layer_region) if length > 1)
        around = "the image is hidden" if hides_source else "is the original"
        return f"To stay quick, only the outlined middle {size} voxels are previewed; around them {around}."
    if comparison == "Original":
        return "The original, unfiltered."
    if tile.call.step.filter.on_labels and comparison == "Filtered" and tile.call.source.layer.visible:
        return "Filled is what Apply will give. The outlines are the original."
    if comparison == "Wipe":
        return "Drag the line. On its right is exactly what Apply will give."
    low, high = tile.display_settings[0]["contrast_limits"] if len(tile.display_settings) == 1 else (0, 0)
    caption = "What the filter removes." if comparison == "Removed" else "Exactly what Apply will give."
    return caption + f" Grey is unchanged; the range is ±{format_number(high)}." * bool(low)
