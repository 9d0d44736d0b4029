"""The dock widget for any filter of the catalogue: it joins the panels up."""

import weakref
from collections.abc import Callable
from typing import Any, ClassVar

from magicgui.widgets import Container
from napari.components import ViewerModel
from qtpy.QtWidgets import QApplication

from napari_pde.catalogue import FILTERS
from napari_pde.engine.subject import Subject
from napari_pde.engine.threads import Progress
from napari_pde.plugin.layers.layer_call import LayerCall
from napari_pde.plugin.layers.layer_input import LayerInput
from napari_pde.plugin.layers.script import as_python
from napari_pde.plugin.widgets import results
from napari_pde.plugin.widgets.panels.input import InputPanel
from napari_pde.plugin.widgets.panels.output import OutputPanel
from napari_pde.plugin.widgets.panels.parameter import ParameterPanel
from napari_pde.plugin.widgets.panels.run import Finish, RunPanel, Work
from napari_pde.plugin.widgets.planner import Planner, Request
from napari_pde.plugin.widgets.preview.panel import PreviewPanel
from napari_pde.plugin.widgets.qt.dock import Presence, ScrollingColumn, rule
from napari_pde.plugin.widgets.qt.number import NumberBox
from napari_pde.plugin.widgets.qt.parts import Choice, Note, Panel, Subscriptions, side_by_side
from napari_pde.plugin.widgets.qt.worker import Worker, explain, sentence
from napari_pde.tuning.measuring import measure_channels
from napari_pde.tuning.noise import NoiseScale, doubts, in_words
from napari_pde.tuning.profile import Profile


class FilterWidget(Container):
    """A subclass names its filter, or several that have the same parameters."""

    filter_names: ClassVar[tuple[str, ...]]

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(labels=False)
        self.operation = Choice([(FILTERS[name].title, name) for name in self.filter_names])
        # napari's proxy wraps every layer anew, which is slow and defeats comparing them by identity.
        self.viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._planner: Planner | None = None
        self._layer: Callable[[], object] = lambda: None  # the last one that the controls were fitted to
        self._running_on: LayerInput | None = None
        self._noise_worker = Worker(viewer.layers)
        self.noise: list[Profile] = []  # of each channel, once it is known
        self.inputs = InputPanel(viewer)
        self.parameters = ParameterPanel(viewer, FILTERS[self.filter_names[0]].controlled)
        self.output = OutputPanel(self.parameters)
        self.preview = PreviewPanel(viewer, self._preview_request)
        self.run = RunPanel(viewer.layers)
        self.summary, self.noise_note, self.memory_note = Note(), Note(), Note()
        self.noise_row: Any = side_by_side(self.noise_note, stretch=self.noise_note)
        self._lay_out()

        self.operation.changed.connect(self._on_setting)
        self.inputs.changed.connect(self._on_input)
        self.inputs.redrawn.connect(self.preview.recompute)
        self.parameters.changed.connect(self._on_setting)
        self.output.changed.connect(self._advise)
        self.preview.planned.connect(self.show_plan)
        self.run.apply_button.changed.connect(self.apply)
        self.run.copy_button.changed.connect(self.copy_as_python)
        if self.parameters.direction is not None:
            self.parameters.direction.field_edited.connect(self._forget_plans)
        self._list_events = Subscriptions()
        self._list_events.add(viewer.layers, ("inserted", "removed", "moved", "renamed"), self._on_layers)
        Presence(self.native, self.preview.suspend, self._on_close, self._disconnect)
        self._on_input()

    @property
    def busy(self) -> bool:
        """Whether anything is still being measured, previewed or run."""
        return self._noise_worker.busy or self.preview.busy or self.run.busy

    def apply(self) -> None:
        """Start filtering the whole image, as the button does."""
        self.start("Filtering…", self._prepare_apply)

    def copy_as_python(self) -> None:
        def finish(call: LayerCall) -> str:
            clipboard: Any = QApplication.clipboard()
            clipboard.setText(as_python(call))
            return "Copied. Paste it into napari's console or a script."

        def prepare(_: Planner) -> tuple[Work, Finish]:
            request = self._request(whole=True)
            return request.plan, finish

        self.start("Choosing parameters…", prepare)

    # For subclasses.

    def start(self, doing: str, prepare: Callable[[Planner], tuple[Work, Finish]]) -> None:
        """Run something on the present input, with the progress bar and Cancel."""
        if isinstance(typing_in := QApplication.focusWidget(), NumberBox):
            typing_in.clearFocus()  # takes up the number; on macOS a click on a button does not
        self._running_on = self._planner.source if self._planner else None
        self.run.start(doing, lambda: prepare(self._ready_planner()))

    def read_parameters(self, source: LayerInput) -> dict[str, Any]:
        """A threshold that is set is for the overall noise level, and each channel's follows its own."""
        values = self.parameters.read(source)
        if len(self.noise) == source.grid.channels > 1 and values.keys() & {"kappa", "sigma_range"}:
            factors = NoiseScale.of(self.noise, values.get("shared_edges", False)).factors
            values |= {"channel_factors": factors} if factors and values.get("method") != "trained" else {}
        return values

    def noise_in_words(self) -> str:
        return " ".join(map(sentence, [f"found {in_words(self.noise)}", *doubts(self.noise)]))

    def show_plan(self, call: LayerCall) -> None:
        """Called with each settled call."""
        self.parameters.show_chosen(call.recipe.parameters)

    def study(self, subject: Subject) -> Any:
        """Called off the GUI thread for each new input; `show_study` gets the result."""

    def show_study(self, findings: Any) -> None:
        """Called with None as soon as there is another layer."""

    def _lay_out(self) -> None:
        heading = Panel()
        heading.add_row("Operation", self.operation, "Which of these filters to use.")
        heading.show_row(self.operation, len(self.filter_names) > 1)
        heading.column.addWidget(self.summary)
        expert = self.parameters.expert_toggle, self.parameters.expert
        settings = ScrollingColumn(
            *(heading, self.inputs, rule(), self.parameters, self.noise_row, *expert),
            *(rule(), self.output, self.memory_note),
        )
        self.output.kind.changed.connect(settings.scroll_to_end)
        self.margins = (6, 2, 6, 4)
        # Preview and Apply stay in sight however small the screen.
        for part in (settings, rule(), self.preview.note, self.run.note, self.preview, self.run):
            self.native.layout().addWidget(part, int(part is settings))
        self.native.layout().setSpacing(4)

    def _ready_planner(self) -> Planner:
        return self._planner or Planner(self.inputs.read())  # which raises what is wrong with the input

    def _request(self, whole: bool = False) -> Request:
        planner = self._ready_planner()
        stack = (self.output.evolution, self.output.sweep) if whole else ()
        return Request(
            planner, self.operation.value, (*self.read_parameters(planner.source).items(),), *stack
        )

    def _preview_request(self) -> Request | None:
        if self.inputs.image.value is None or (self._noise_worker.busy and not self.noise):
            return None
        return self._request()

    def _prepare_apply(self, _: Planner) -> tuple[Work, Finish]:
        request, store = self._request(whole=True), self.output.store

        def work(progress: Progress) -> tuple[LayerCall, Any]:
            call = request.plan(progress)
            progress(0.0)
            return call, results.compute(call, store, progress)

        def finish(outcome: tuple[LayerCall, Any]) -> str:
            self.preview.rest()
            self.show_plan(outcome[0])
            return results.show(self.viewer, *outcome, store)

        return work, finish

    def _on_layers(self) -> None:
        layer = self.inputs.image.value
        if self._running_on is not None and self._running_on.layer not in self.viewer.layers:
            self._running_on = None
            self.run.cancel("Stopped, as the image was removed.")
        self.inputs.update_layers()
        if self.parameters.direction is not None:
            self.parameters.direction.update_layers()
        if layer is not None and layer not in self.viewer.layers:
            self.preview.rest()

    def _on_input(self) -> None:
        self._planner = None
        self._noise_worker.cancel()
        self._on_setting()
        try:
            source = self.inputs.read()
        except ValueError as error:
            self.noise_note.say("")
            if self.inputs.image.value is None:  # any other fault is reported by the preview, and by Apply
                self.summary.say(f"{self.summary.text()} {explain(error)}")
            self.show_study(None)
            self._advise()
            return
        self._planner = Planner(source)
        new_layer = self._layer() is not source.layer
        self._layer = weakref.ref(source.layer)
        in_units = self.inputs.use_voxel_size.value and (
            source.geometry.unit or set(source.grid.spacing) != {1}
        )
        self.parameters.suit(source, (source.geometry.unit or "units") if in_units else "px", new_layer)
        self.output.suggest_range()
        self._advise()
        self.noise_note.say("")
        if new_layer:
            self.noise = []
            self.show_study(None)
        if any(number.kind == "grey" for number in self.parameters.numbers.values()):
            self.noise_note.say("Measuring the noise…")
            self._noise_worker.submit(lambda _: self._measure(source), self._on_noise, self._on_noise_error)

    def _measure(self, source: LayerInput) -> tuple[list[Profile], Any]:
        return measure_channels(source.subject), self.study(source.subject)

    def _on_noise(self, measured: tuple[list[Profile], Any]) -> None:
        self.noise, findings = measured
        self.noise_note.say(self.noise_in_words())
        self.parameters.set_noise(NoiseScale.of(self.noise).level)
        self.output.suggest_range()
        self.show_study(findings)
        self.preview.refresh()

    def _on_noise_error(self, error: Exception) -> None:
        self.noise_note.say(explain(error), error=True)
        self.preview.refresh()

    def _on_setting(self) -> None:
        self.summary.say(FILTERS[self.operation.value].summary)
        if not self.run.busy:
            self.run.note.say("")
        self.preview.wake()

    def _forget_plans(self) -> None:
        self._planner = self._planner and Planner(self._planner.source)

    def _advise(self) -> None:
        if self._planner is None or self.output.kind.value == "disk":
            self.memory_note.say("")
        else:
            self.memory_note.say(results.memory_advice(self._planner.source, self.output.frame_count))

    def _on_close(self) -> None:
        self.run.cancel()
        self.preview.shut()

    def _disconnect(self) -> None:
        self._noise_worker.cancel()
        self.run.abandon()
        self._list_events.clear()
        self.inputs.disconnect_layers()
        self.preview.disconnect_viewer()
        if self.parameters.direction is not None:
            self.parameters.direction.disconnect_layers()
