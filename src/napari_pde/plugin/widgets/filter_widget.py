"""The base class of all filter widgets lays out the panels and connects them."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from magicgui.widgets import Container
from napari.components import ViewerModel
from qtpy.QtWidgets import QApplication

from napari_pde.catalogue import FILTERS
from napari_pde.engine.image import CheckedImage
from napari_pde.engine.progress import Progress
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.profile import NoiseProfile
from napari_pde.noise.summary import NoiseScale, in_words, noise_warnings
from napari_pde.pipeline.step import Step
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.layers.metadata import filters_in
from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.napari_compat import unwrap_viewer
from napari_pde.plugin.widgets import results
from napari_pde.plugin.widgets.compilation import precompile, stay_responsive_while_compiling
from napari_pde.plugin.widgets.exports import Exports
from napari_pde.plugin.widgets.layer_list import split_in_place
from napari_pde.plugin.widgets.panels.input import InputPanel
from napari_pde.plugin.widgets.panels.output import OutputPanel
from napari_pde.plugin.widgets.panels.parameter import ParameterPanel
from napari_pde.plugin.widgets.panels.run import Finish, RunPanel, Work
from napari_pde.plugin.widgets.preview.panel import PreviewPanel
from napari_pde.plugin.widgets.qt.controls import DropDown, EventConnections, MessageLabel, Panel, hbox
from napari_pde.plugin.widgets.qt.dock import DockWatcher, ScrollingColumn, separator
from napari_pde.plugin.widgets.qt.number_control import NumberBox
from napari_pde.plugin.widgets.qt.text import error_message, sentences
from napari_pde.plugin.widgets.qt.worker import Worker
from napari_pde.plugin.widgets.run_cache import RunCache
from napari_pde.plugin.widgets.slider_labels import label_sliders


class FilterWidget(Container):
    """This dock widget previews and applies a filter, or one of several with the same parameters."""

    filter_names: ClassVar[tuple[str, ...]]

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(labels=False)
        stay_responsive_while_compiling()
        definition = FILTERS[self.filter_names[0]]
        self.operation = DropDown([(FILTERS[name].title, name) for name in self.filter_names])
        self.viewer = viewer = unwrap_viewer(napari_viewer)
        self._run_cache: RunCache | None = None
        self._current_layers: list[weakref.ref[Any]] = []  # the layers that the controls are scaled to
        self._noise_worker, self._compile_worker = Worker(viewer.layers), Worker(viewer.layers)
        self.noise: list[NoiseProfile] = []  # of each channel, once it is known
        self.inputs = InputPanel(viewer, definition.on_labels)
        self.parameters = ParameterPanel(viewer, definition.controlled)
        self.output = OutputPanel(self.parameters, definition.on_labels)
        self.preview = PreviewPanel(viewer, self._preview_step, definition.on_labels)
        self.run = RunPanel(viewer.layers)
        self.exports = Exports(
            viewer.layers, self.run, self.output, self.step, self.start, self.user_set_names
        )
        self.summary, self.noise_note, self.advice, self.memory_note = (MessageLabel() for _ in range(4))
        self.noise_row: Any = hbox(self.noise_note, stretch=self.noise_note)
        self._list_events, self._layer_events = EventConnections(), EventConnections()
        self._lay_out()
        self._connect()
        DockWatcher(self.native, self._set_hidden, self._on_close, self._disconnect)
        label_sliders(viewer)
        self._on_layers()
        self._on_input()
        self._precompile()

    @property
    def busy(self) -> bool:
        """Tell whether anything is still being measured, previewed or run."""
        return self._noise_worker.busy or self.preview.busy or self.run.busy

    def apply(self) -> None:
        """Start filtering the whole image, as the button does."""
        self.start("Filtering…", self._prepare_apply)

    def copy_as_python(self) -> None:
        self.exports.copy_as_python()

    def split_channels(self) -> None:
        try:
            split_in_place(self.viewer, self.inputs.image.value)
        except ValueError as error:
            self.run.fail(error)
        self.preview.resume()

    # For subclasses.

    def start(self, status: str, prepare: Callable[[RunCache], tuple[Work, Finish]]) -> None:
        """Run a task on the current input in the background, with the progress bar and Cancel."""
        if isinstance(typing_in := QApplication.focusWidget(), NumberBox):
            typing_in.clearFocus()  # commits the typed number; on macOS a click on a button does not
        self.run.start(status, lambda: prepare(self._require_run_cache()), depends_on=self.inputs.layers)

    def step(self, whole: bool = False) -> tuple[RunCache, Step]:
        """Read the controls into a step for the preview or, if `whole`, for Apply; with the input's cache."""
        runs, output = self._require_run_cache(), self.output
        values = self.read_parameters(runs.source) | ({"removed": True} if whole and output.removed else {})
        options = {"evolution": output.evolution, "sweep": output.sweep} if whole else {}
        return runs, Step(FILTERS[self.operation.value], values, options)

    def user_set_names(self, values: dict[str, Any]) -> set[str]:
        """Name the parameters whose values are not just derived from this image's noise."""
        following = {name for name in self.parameters.numbers if self.parameters.follows_noise(name)}
        return values.keys() - following - ({"channel_factors"} if following & values.keys() else set())

    def read_parameters(self, source: SourceLayers) -> dict[str, Any]:
        """Read the filter's keywords from the controls. A threshold is scaled to each channel's noise."""
        values = self.parameters.read(source)
        if len(self.noise) == source.grid.channels > 1 and values.keys() & {"kappa", "sigma_range"}:
            factors = NoiseScale.of(self.noise, values.get("shared_edges", False)).factors
            values |= {"channel_factors": factors} if factors and values.get("method") != "trained" else {}
        return values

    def show_plan(self, call: LayerRun) -> None:
        """Show the values that the filter chose for a call, and its warnings."""
        self.parameters.show_chosen(call.step.parameters)
        warnings = (each for each in call.warnings if each not in noise_warnings(self.noise))
        self._suggest(*warnings, summary=call.jobs[0].summary)

    def suggestions(self) -> list[str]:
        return []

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
        self.output.kind.changed.connect(settings.scroll_to_end)
        self.margins = (6, 2, 6, 4)
        # Preview and Apply stay in sight however small the screen.
        for part in (settings, separator(), self.preview.note, self.run.note, self.preview, self.run):
            self.native.layout().addWidget(part, int(part is settings))
        self.native.layout().setSpacing(4)

    def _connect(self) -> None:
        self.operation.changed.connect(self._on_setting)
        self.inputs.changed.connect(self._on_input)
        self.inputs.redrawn.connect(self.preview.recompute)
        self.inputs.split_button.changed.connect(self.split_channels)
        self.parameters.changed.connect(self._on_setting)
        self.output.changed.connect(self._on_output)
        self.preview.planned.connect(self.show_plan)
        self.run.apply_button.changed.connect(self.apply)
        self.run.save_button.changed.connect(self.exports.save_result)
        self.run.files_button.changed.connect(self.exports.apply_to_files)
        self.run.copy_button.changed.connect(self.exports.copy_as_python)
        self.run.command_button.changed.connect(self.exports.copy_as_command)
        if self.parameters.direction is not None:
            self.parameters.direction.field_edited.connect(self._clear_plans)
        self._list_events.add(self.viewer.layers, ("inserted", "removed", "moved"), self._on_layers)

    def _precompile(self) -> None:
        image = self._run_cache and self._run_cache.source.image
        ndims, dtype = ((image.grid.ndim,), image.data.dtype) if image else ((3, 2), None)
        # Errors are ignored here, as the preview meets and reports the same ones.
        self._compile_worker.submit(partial(precompile, FILTERS[self.operation.value], ndims, dtype), id, id)

    def _require_run_cache(self) -> RunCache:
        return self._run_cache or RunCache(self.inputs.read())  # `read` raises if the input is invalid

    def _preview_step(self) -> tuple[RunCache, Step] | None:
        if self.inputs.image.value is None or (self._noise_worker.busy and not self.noise):
            return None
        return self.step()

    def _prepare_apply(self, _: RunCache) -> tuple[Work, Finish]:
        (runs, step), store = self.step(whole=True), self.output.store

        def work(progress: Progress) -> results.Outcome:
            call = runs.plan(step, progress)
            progress(0.0)
            return results.compute(call, store, progress, shown_already=noise_warnings(self.noise))

        def finish(outcome: results.Outcome) -> str:
            self.preview.pause()
            self.preview.shown.remove()  # now, or it would later show what the result is about to hide
            self.parameters.show_chosen(outcome.call.step.parameters)
            with self.inputs.ignoring_selection():
                return results.show(self.viewer, outcome)

        return work, finish

    def _on_layers(self) -> None:
        layers, layer = self.viewer.layers, self.inputs.image.value
        if any(each not in layers for each in self.run.depends_on):
            self.run.cancel("Stopped, as the image was removed.")
        self._layer_events.clear()
        for each in layers:
            self._layer_events.add(each, ("name",), self._update_layer_choices)
            self._layer_events.add(each, ("visible", "opacity", "blending"), self.preview.update_caption)
        self._update_layer_choices()
        self.run.save_button.enabled = bool(self.exports.result)
        self.preview.update_caption()
        if layer is not None and layer not in layers:
            self.preview.pause()

    def _update_layer_choices(self) -> None:
        self.inputs.update_layers()
        if self.parameters.direction is not None:
            self.parameters.direction.update_layers()

    def _on_input(self) -> None:
        self._run_cache = None
        self._noise_worker.cancel()
        self.noise_note.show_text("")
        self._on_setting()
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
        self._current_layers = [weakref.ref(each) for each in source.layers]
        self.parameters.adapt_to(source, new_layer)
        self.output.suggest_range()
        self._on_output()
        if new_layer:
            self._clear_analysis()
        if any(number.kind == "grey" for number in self.parameters.numbers.values()):
            self.noise_note.show_text("Measuring the noise…")
            self._noise_worker.submit(lambda _: self._measure(source), self._on_noise, self._on_noise_error)

    def _clear_analysis(self) -> None:
        self.noise = []
        self.show_analysis(None)
        self._suggest()

    def _measure(self, source: SourceLayers) -> tuple[list[NoiseProfile], Any]:
        return noise_profiles(source.image), self.analyse_image(source.image)

    def _on_noise(self, measured: tuple[list[NoiseProfile], Any]) -> None:
        self.noise, analysis = measured
        warnings, modality = noise_warnings(self.noise), self._require_run_cache().source.image.modality
        text = sentences([f"found {in_words(self.noise, modality)}", *warnings])
        self.noise_note.show_text(text, warning=bool(warnings))
        self._suggest()
        self.parameters.set_noise(NoiseScale.of(self.noise).level)
        self.output.suggest_range()
        self.show_analysis(analysis)
        self.preview.refresh()

    def _on_noise_error(self, error: Exception) -> None:
        self.noise_note.show_text(error_message(error), error=True)
        self.preview.refresh()

    def _on_setting(self) -> None:
        self.summary.show_text(FILTERS[self.operation.value].summary)
        if not self.run.busy:
            self.run.note.show_text("")
        self._suggest()
        self.preview.resume()

    def _suggest(self, *warnings: str, summary: str = "") -> None:
        parts = [*filter(None, [summary]), *warnings, *self.suggestions()]
        self.advice.show_text(sentences(parts), warning=bool(warnings))

    def _clear_plans(self) -> None:
        self._run_cache = self._run_cache and RunCache(self._run_cache.source)

    def _on_output(self) -> None:
        self.preview.set_output_removed(self.output.removed)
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
        self._noise_worker.cancel()
        self.run.cancel_worker()
        self._compile_worker.cancel()
        self._list_events.clear()
        self._layer_events.clear()
        self.inputs.disconnect_layers()
        self.preview.disconnect_viewer()
        if self.parameters.direction is not None:
            self.parameters.direction.disconnect_layers()
