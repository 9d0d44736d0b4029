"""Perona–Malik's widget adds a plot and an Auto button."""

from dataclasses import replace
from typing import Any

from magicgui.widgets import PushButton
from napari.components import ViewerModel

from napari_pde.engine.subject import Subject
from napari_pde.filters.denoise.searched import best_perona_malik
from napari_pde.plugin.widgets.filter_widget import FilterWidget
from napari_pde.plugin.widgets.panels.diffusivity_plot import DiffusivityPlot, PlotData
from napari_pde.plugin.widgets.panels.run import Finish, Work
from napari_pde.plugin.widgets.planner import Planner
from napari_pde.plugin.widgets.qt.parts import wrapped


class PeronaMalikWidget(FilterWidget):
    filter_names = ("perona_malik",)

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self.plot = DiffusivityPlot()
        super().__init__(napari_viewer)
        self.auto_button = PushButton(
            text="Auto", tooltip=wrapped("Fill in the settings that remove this image's noise best.")
        )
        self.auto_button.changed.connect(self.choose_automatically)
        self.noise_row.layout().addWidget(self.auto_button.native)
        self.parameters.column.addWidget(self.plot)
        self.parameters.changed.connect(self._update_plot)

    def choose_automatically(self) -> None:
        def prepare(planner: Planner) -> tuple[Work, Finish]:
            shared = self.parameters["shared_edges"].value

            def finish(best: dict[str, Any]) -> str:
                if self.inputs.image.value not in planner.source.layers:
                    return "The image was changed meanwhile; press Auto again."
                best.pop("channel_factors", None)  # these follow the noise anyway
                self.parameters.fill(best)
                return f"Chose {self.parameters.describe(best)}."

            return lambda progress: best_perona_malik(
                replace(planner.source.subject, progress=progress), shared
            ), finish

        if not self.run.busy:
            self.start("Trying settings on a sample…", prepare)

    def study(self, subject: Subject) -> PlotData:
        return PlotData.of(subject)

    def show_study(self, findings: PlotData | None) -> None:
        self.plot.data = findings
        self._update_plot()

    def _update_plot(self) -> None:
        self.plot.set_parameters(
            *(self.parameters[name].value for name in ("kappa", "diffusivity", "gradient"))
        )
