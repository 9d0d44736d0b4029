"""The base class of all filter widgets lays out the panels and connects them."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from magicgui.widgets import Container, PushButton
from napari.components import ViewerModel
from napari.layers import Layer
from psygnal import Signal
from qtpy.QtCore import QEventLoop, QTimer
from qtpy.QtWidgets import QApplication

from napari_pde.catalogue import FILTERS
from napari_pde.engine.image import CheckedImage
from napari_pde.engine.progress import Progress
from napari_pde.messages import warn
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.profile import NoiseProfile
from napari_pde.noise.summary import NoiseScale, noise_warnings
from napari_pde.pipeline.step import Step
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.layers.metadata import filters_in, source_in
from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.napari_compat import guard_layer_removal, unwrap_viewer
from napari_pde.plugin.widgets import results
from napari_pde.plugin.widgets.compilation import precompile, stay_responsive_while_compiling
from napari_pde.plugin.widgets.exports import Exports, Shown
from napari_pde.plugin.widgets.layer_list import result_in_sight, split_in_place
from napari_pde.plugin.widgets.panels.input import InputPanel
from napari_pde.plugin.widgets.panels.output import OutputPanel
from napari_pde.plugin.widgets.panels.parameter import ParameterPanel
from napari_pde.plugin.widgets.panels.run import RunPanel
from napari_pde.plugin.widgets.preview.panel import PreviewPanel
from napari_pde.plugin.widgets.qt.controls import DropDown, EventConnections, MessageLabel, Panel, hbox
from napari_pde.plugin.widgets.qt.dock import DockWatcher, ScrollingColumn, separator
from napari_pde.plugin.widgets.qt.number_control import NumberBox
from napari_pde.plugin.widgets.qt.worker import Worker
from napari_pde.plugin.widgets.run_cache import Request, RunCache
from napari_pde.plugin.widgets.slider_labels import label_sliders
from napari_pde.plugin.widgets.wording import (
    TOP_HAT,
    error_message,
    in_widget_words,
    noise_in_words,
    sentences,
)
from napari_pde.registry.filter import Filter

_TOP_HAT = "top_hat"
_TOP_HAT_SUMMARY = "Subtract an uneven background. Bright things narrower than the ball are kept."
_POLL_MILLISECONDS = 10
_CAPTION_EVENTS = ("name", "visible", "opacity", "blending")  # of any layer, as it may cover the preview


class FilterWidget(Container):
    """This dock widget previews and applies a filter, or one of several with the same parameters.

    As in any magicgui container, each parameter is a widget with a ``value``, such as ``widget.kappa``.
    """

    filter_names: ClassVar[tuple[str, ...]]
    offers_top_hat: ClassVar[bool] = False
    instances: ClassVar[weakref.WeakSet["FilterWidget"]] = weakref.WeakSet()
    called = Signal(object)  # with the new layer, or the list of its channels

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(labels=False)
        stay_responsive_while_compiling()
        definition = FILTERS[self.filter_names[0]]
        top_hat = [(f"{TOP_HAT} (subtract background)", _TOP_HAT)] * self.offers_top_hat
        self.operation = DropDown([*((FILTERS[name].title, name) for name in self.filter_names), *top_hat])
        self.viewer = viewer = unwrap_viewer(napari_viewer)
        guard_layer_removal(viewer)
        self.shows_input = False  # whether the input is a result of this filter, and is only being looked at
        self._warnings: tuple[str, ...] = ()  # about the parameters
        self._plan_summary = ""
        self._checked_labels: tuple[LayerRun, tuple[str, ...]] | None = None  # and the warnings about those
        self._run_cache: RunCache | None = None
        self._current_layers: list[weakref.ref[Any]] = []  # the layers that the controls are scaled to
        self._noise_worker, self._compile_worker, self._label_worker = (
            Worker(viewer.layers) for _ in range(3)
        )
        self.noise_profiles: list[NoiseProfile] = []  # of each channel, once it is known
        self._reword = partial(in_widget_words, parameters=definition.controlled)
        self.preview = PreviewPanel(viewer, self._preview_request, self._reword, definition.on_labels)
        self.inputs = InputPanel(viewer, definition.on_labels, self.preview.overlay)
        self.parameters = ParameterPanel(viewer, definition.controlled, self)
        self.output = OutputPanel(self.parameters, definition.on_labels)
        self.run = RunPanel(viewer.layers, self._reword)
        self.exports = Exports(viewer.layers, self.run, self._shown)
        self.summary, self.noise_note, self.advice, self.memory_note = (MessageLabel() for _ in range(4))
        self.noise_row: Any = hbox(self.noise_note, stretch=self.noise_note)
        self._list_events, self._layer_events = EventConnections(), EventConnections()
        self._lay_out()
        self._connect()
        self._panels = self.native.findChildren(Panel)
        self.instances.add(self)
        label_sliders(viewer)
        self._on_layers()
        self._on_input()
        self._precompile()

    @property
    def busy(self) -> bool:
        """Tell whether anything is still being measured, previewed or run."""
        return any(each.busy for each in (self._noise_worker, self._label_worker, self.preview, self.run))

    @property
    def image(self) -> DropDown:
        return self.inputs.image

    @property
    def call_button(self) -> PushButton:
        return self.run.apply_button

    @property
    def is_top_hat(self) -> bool:
        return self.operation.value == _TOP_HAT

    @property
    def filter(self) -> Filter:
        return FILTERS["opening" if self.is_top_hat else self.operation.value]

    @property
    def gives_removed(self) -> bool:
        """Tell whether Apply gives what the operation removes."""
        return self.output.removed or self.preview.compare.value == "Removed"

    def __call__(self, **parameters: Any) -> Any:
        """Apply the filter, wait, and return the layer that was added, or a list for split channels.

        Keywords take the place of the controls' values for this call. Returns None if it is cancelled.
        """
        added: list[Layer] = []
        _wait_while(lambda: self._noise_worker.busy)
        self._apply(added.extend, parameters)
        _wait_while(lambda: self.run.busy)
        if self.run.error is not None:
            raise self.run.error
        warn(*self.run.warnings, *noise_warnings(self.noise_profiles))
        return added if added[1:] else next(iter(added), None)

    def apply(self) -> None:
        """Start filtering the whole image, as the button does."""
        self._apply(id, {})

    def save_result(self) -> None:
        """Save what is on screen. A preview is applied first."""
        if self.preview.is_showing and not self.output.to_disk:
            self._apply(self.exports.save, {})
        elif layers := result_in_sight(self.viewer.layers):
            self.exports.save(layers)

    def copy_as_python(self) -> None:
        self.exports.copy_as_python()

    def split_channels(self) -> None:
        with self.run.showing_errors():
            split_in_place(self.viewer, self.inputs.image.value)
        self.preview.resume()

    # For subclasses.

    @property
    def runs(self) -> RunCache:
        """Return the input with its planned runs, or raise a ValueError that says what is wrong with it."""
        return self._run_cache or RunCache(self.inputs.read())

    def read_parameters(self, source: SourceLayers) -> dict[str, Any]:
        """Read the filter's keywords from the controls. A threshold is scaled to each channel's noise."""
        values = self.parameters.read(source)
        if len(self.noise_profiles) == source.grid.channels > 1 and values.keys() & {"kappa", "sigma_range"}:
            factors = NoiseScale.of(self.noise_profiles, values.get("shared_edges", False)).factors
            values |= {"channel_factors": factors} if factors and values.get("method") != "trained" else {}
        return values

    def show_plan(self, call: LayerRun) -> None:
        """Show the values that the filter chose for a call, and its warnings."""
        self.parameters.show_chosen(call.step.parameters)
        self._plan_summary = call.jobs[0].summary
        self._warnings = tuple(
            each for each in call.warnings if each not in noise_warnings(self.noise_profiles)
        )
        if self.filter.on_labels and (self._checked_labels is None or self._checked_labels[0] is not call):
            self._checked_labels = call, ()
            # Errors are ignored here, as the preview meets and reports the same ones.
            self._label_worker.submit(
                partial(results.vanishing_labels, call), partial(self._on_labels, call), id
            )
        self._suggest()

    def advice_for_unknown_noise(self) -> str:
        """Say what to do if the noise cannot be measured; empty if the user has done that."""
        greys = {name: each for name, each in self.parameters.numbers.items() if each.kind == "grey"}
        unset = [
            self.parameters.declared[name].about.label for name, each in greys.items() if not each.is_set
        ]
        return f"Set {unset[0]} by eye." if unset else ""

    def suggestions(self) -> list[str]:
        return []

    def measure_noise(self) -> None:
        """Start estimating the input's noise, if a control follows it."""
        if self._run_cache and any(each.kind == "grey" for each in self.parameters.numbers.values()):
            image, estimate = self._run_cache.source.image, self.noise_estimator()
            self.noise_note.show_text("Measuring the noise…")
            self._noise_worker.submit(
                lambda _: (estimate(image), self.analyse_image(image)), self._on_noise, self._on_noise_error
            )

    def noise_estimator(self) -> Callable[[CheckedImage], list[NoiseProfile]]:
        """Return the estimate that the filter will use, so that it finds it made."""
        return noise_profiles

    def analyse_image(self, image: CheckedImage) -> Any:
        """Analyse each new input off the GUI thread, in a subclass. `show_analysis` gets the result."""

    def show_analysis(self, analysis: Any) -> None:
        """Show the result of `analyse_image`, in a subclass. None means that the layer has changed."""

    def _lay_out(self) -> None:
        heading = Panel()
        heading.add_row("Operation", self.operation, "Which of these filters to use.")
        heading.show_row(self.operation, len(self.filter_names) > 1)
        heading.column.addWidget(self.summary)
        expert = self.parameters.expert_toggle, self.parameters.expert
        settings = ScrollingColumn(
            *(heading, self.inputs, separator(), self.parameters, self.noise_row, self.advice, *expert),
            *(separator(), self.output, self.memory_note),
        )
        self.output.kind.native.activated.connect(settings.scroll_to_end)
        self.margins = (6, 2, 6, 4)
        # Preview and Apply stay in sight however small the screen.
        for part in (settings, separator(), self.preview.note, self.run.note, self.preview, self.run):
            self.native.layout().addWidget(part, int(part is settings))
        self.native.layout().setSpacing(4)

    def _connect(self) -> None:
        self.operation.changed.connect(self._on_setting)
        self.inputs.changed.connect(self._on_input)
        self.inputs.redrawn.connect(self._on_redraw)
        self.operation.changed.connect(self._emit_changed)
        self.inputs.changed.connect(self._emit_changed)
        self.inputs.split_button.changed.connect(self.split_channels)
        self.parameters.changed.connect(self._on_setting)
        self.output.changed.connect(self._on_output)
        self.output.kind.changed.connect(self._on_output_kind)
        self.preview.compare.changed.connect(self._on_compare)
        self.preview.switch.changed.connect(self._on_preview_switch)
        self.preview.updated.connect(self._update_buttons)
        self.preview.planned.connect(self.show_plan)
        self.run.apply_button.changed.connect(self.apply)
        self.run.save_button.changed.connect(self.save_result)
        self.run.files_button.changed.connect(self.exports.apply_to_files)
        self.run.copy_button.changed.connect(self.exports.copy_as_python)
        self.run.command_button.changed.connect(self.exports.copy_as_command)
        if self.parameters.direction is not None:
            self.parameters.direction.field_edited.connect(self._clear_plans)
        self._list_events.add(self.viewer.layers, ("inserted", "removed", "moved"), self._on_layers)
        watcher = DockWatcher(self.native)
        watcher.hidden.connect(self._set_hidden)
        watcher.closed.connect(self._on_close)
        watcher.deleted.connect(self._disconnect)

    def _precompile(self) -> None:
        image = self._run_cache and self._run_cache.source.image
        ndims, dtype = ((image.grid.ndim,), image.data.dtype) if image else ((3, 2), None)
        # Errors are ignored here, as the preview meets and reports the same ones.
        self._compile_worker.submit(partial(precompile, self.filter, ndims, dtype), id, id)

    def _request(self) -> Request:
        runs, following = self.runs, self.parameters.following_noise
        values = self.read_parameters(runs.source)
        given = values.keys() - following - ({"channel_factors"} if following & values.keys() else set())
        return Request(runs, Step(self.filter, values), frozenset(given), self.is_top_hat)

    def _preview_request(self) -> Request | None:
        if self.inputs.image.value is None or (self._noise_worker.busy and not self.noise_profiles):
            return None
        return self._request()

    def _whole_request(self) -> Request:
        """Read the controls for Apply, which also follows the choice of output."""
        if isinstance(typing_in := QApplication.focusWidget(), NumberBox):
            typing_in.clearFocus()  # commits the typed number; on macOS a click on a button does not
        request, removed = self._request(), {"removed": True} if self.gives_removed != self.is_top_hat else {}
        options = {"evolution": self.output.evolution, "sweep": self.output.sweep}
        step = Step(self.filter, {**request.step.parameters, **removed}, options)
        return replace(request, step=step, given=request.given.union(removed))

    def _shown(self) -> Shown:
        return self.runs.source, None if self.shows_input else self._whole_request()

    def _apply(self, on_added: Callable[[list[Layer]], object], overrides: dict[str, Any]) -> None:
        title = ("Background" if self.gives_removed else TOP_HAT) if self.is_top_hat else ""

        def work(progress: Progress) -> results.Outcome:
            if overrides:  # the cache takes only what the controls can give
                step = replace(request.step, parameters={**request.step.parameters, **overrides})
                call = LayerRun.plan(request.runs.source, step, None, progress)
            else:
                call = request.plan(progress)
            progress(0.0)
            call = replace(call, given=request.given.union(overrides), title=title)
            return results.compute(call, store, progress, shown_already=noise_warnings(self.noise_profiles))

        def finish(outcome: results.Outcome) -> str:
            self.shows_input = False
            self.preview.pause()
            self.preview.clear()  # now, or it would later show what the result is about to hide
            self.parameters.show_chosen(outcome.call.step.parameters)
            with self.inputs.ignoring_selection():
                layers, message = results.show(self.viewer, outcome)
            self._clear_warnings()
            on_added(layers)
            self.called.emit(layers if layers[1:] else layers[0])
            return message

        with self.run.showing_errors():
            request, store = self._whole_request(), self.output.store
            self.run.start("Filtering…", work, finish, request.runs.source.layers)

    def _emit_changed(self) -> None:
        self.changed.emit(self)

    def _on_redraw(self) -> None:
        self._checked_labels = None
        self.preview.recompute()

    def _on_labels(self, call: LayerRun, warnings: tuple[str, ...]) -> None:
        self._checked_labels = call, warnings
        self._suggest()

    def _on_compare(self, comparison: str) -> None:
        self.output.set_removed(comparison == "Removed")
        self._on_preview_switch()

    def _on_preview_switch(self) -> None:
        self.shows_input = False
        self._update_buttons()

    def _on_output_kind(self) -> None:
        compare = self.preview.compare
        if not self.output.is_stack and self.output.removed != (compare.value == "Removed"):
            with compare.changed.blocked():
                compare.value = "Removed" if self.output.removed else "Filtered"
            self.shows_input = False
            self.preview.resume()
        self._update_buttons()

    def _update_buttons(self) -> None:
        """Say on Apply and Save what they will act on, wherever that could be mistaken."""
        if self.gives_removed:
            self.run.apply_button.text = "Apply, and keep what is removed"
        elif self.shows_input:
            self.run.apply_button.text = "Apply again, to this result"
        else:
            self.run.apply_button.text = (
                "Apply the filter" if self.preview.compare.value == "Original" else "Apply"
            )
        applies_first = self.preview.is_showing and not self.output.to_disk
        self.run.save_button.text = "Apply and save…" if applies_first else "Save result…"
        has_result = not self.preview.is_showing and result_in_sight(self.viewer.layers)
        self.run.save_button.enabled = bool(applies_first or has_result)

    def _on_layers(self) -> None:
        layers, layer = self.viewer.layers, self.inputs.image.value
        if any(each not in layers for each in self.run.depends_on):
            self.run.cancel("Stopped, as the image was removed.")
        self._layer_events.clear()
        for each in layers:
            self._layer_events.add(each, ("name",), self._update_layer_choices)
            self._layer_events.add(each, _CAPTION_EVENTS, self.preview.update_caption)
        self._update_layer_choices()
        self.preview.update_caption()
        if layer is not None and layer not in layers:
            self.preview.pause()
        self._update_buttons()

    def _update_layer_choices(self) -> None:
        self.inputs.update_layers()
        if self.parameters.direction is not None:
            self.parameters.direction.update_layers()

    def _on_input(self) -> None:
        self._run_cache = None
        self._noise_worker.cancel()
        self._on_setting()
        self.noise_note.show_text("")
        try:
            source = self.inputs.read()
        except ValueError as error:
            if self.inputs.image.value is None:  # any other fault is reported by the preview, and by Apply
                self.summary.show_text(f"{self.summary.text()} {error_message(error)}")
            self.inputs.axes.show_warnings(None)
            self._clear_analysis()
            self._on_output()
            return
        self._run_cache = RunCache(source)
        self.inputs.axes.show_warnings(source)
        new_layer = [each() for each in self._current_layers] != list(source.layers)
        made_by = next((each.get("filter") for each in reversed(filters_in(source.layer.metadata))), None)
        if new_layer and self._current_layers and made_by in self.filter_names:
            self.preview.pause()  # a result is selected to be looked at, not to be filtered twice
            self.shows_input = bool(source_in(source.layer.metadata).given)
        self._current_layers = [weakref.ref(each) for each in source.layers]
        self.parameters.adapt_to(source, new_layer)
        self.output.suggest_range()
        self._on_output()
        if new_layer:
            self._clear_analysis()
        self.measure_noise()

    def _clear_analysis(self) -> None:
        self.noise_profiles = []
        self.show_analysis(None)
        self._suggest()

    def _on_noise(self, measured: tuple[list[NoiseProfile], Any]) -> None:
        self.noise_profiles, analysis = measured
        self._describe_noise()
        self._suggest()
        self.parameters.set_noise(NoiseScale.of(self.noise_profiles).level)
        self.output.suggest_range()
        self.show_analysis(analysis)
        self.preview.refresh()

    def _describe_noise(self) -> None:
        if not self.noise_profiles or self._run_cache is None:
            return
        found = noise_in_words(self.noise_profiles, self._run_cache.source)
        advice = self.advice_for_unknown_noise()
        # The library's own advice, after the semicolon, is for scripts.
        warnings = [each.partition(";")[0] for each in noise_warnings(self.noise_profiles) if advice]
        lines = [found, sentences([*warnings, advice])] if warnings else [found]
        self.noise_note.show_text("\n".join(lines), warning=bool(warnings))

    def _on_noise_error(self, error: Exception) -> None:
        self.noise_note.show_text(error_message(error), error=True)
        self.preview.refresh()

    def _on_setting(self) -> None:
        self.summary.show_text(_TOP_HAT_SUMMARY if self.is_top_hat else self.filter.summary)
        if not self.run.busy:
            self.run.note.show_text("")
        if not self._noise_worker.busy:
            self._describe_noise()
        self.shows_input = False
        self._clear_warnings()
        self.preview.resume()

    def _clear_warnings(self) -> None:
        self._label_worker.cancel()
        self._warnings, self._checked_labels, self._plan_summary = (), None, ""
        self._suggest()

    def _suggest(self) -> None:
        warnings = [*map(self._reword, self._warnings), *(self._checked_labels or (None, ()))[1]]
        parts = [self._plan_summary, *warnings, *self.suggestions()]
        self.advice.show_text(sentences(parts, "\n"), warning=bool(warnings))

    def _clear_plans(self) -> None:
        self._run_cache = self._run_cache and RunCache(self._run_cache.source)

    def _on_output(self) -> None:
        cache = None if self.output.to_disk else self._run_cache
        advice = results.memory_advice(cache.source, self.output.frame_count) if cache else ""
        self.memory_note.show_text(advice)

    def _set_hidden(self, hidden: bool) -> None:
        self.preview.suspend(hidden)
        self.inputs.views.suspend(hidden)

    def _on_close(self) -> None:
        self._compile_worker.cancel()
        self.inputs.views.suspend(True)
        self.run.cancel()
        self.preview.shut_down()

    def _disconnect(self) -> None:
        self.instances.discard(self)
        for worker in (self._noise_worker, self._label_worker, self._compile_worker):
            worker.cancel()
        self._list_events.clear()
        self._layer_events.clear()
        for panel in self._panels:
            panel.release()


def _wait_while(condition: Callable[[], bool]) -> None:
    """Keep the window going meanwhile."""
    loop, poll = QEventLoop(), QTimer()
    poll.timeout.connect(lambda: None if condition() else loop.quit())
    poll.start(_POLL_MILLISECONDS)
    if condition():
        loop.exec()
    poll.stop()
