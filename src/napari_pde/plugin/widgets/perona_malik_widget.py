"""The Perona–Malik widget adds a plot of the diffusivity and an Auto button."""

from dataclasses import replace
from typing import Any

from napari.components import ViewerModel

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.progress import Progress
from napari_pde.filters.denoise.search import best_perona_malik
from napari_pde.plugin.widgets.filter_widget import FilterWidget
from napari_pde.plugin.widgets.panels.diffusivity_plot import DiffusivityPlot, PlotData
from napari_pde.plugin.widgets.qt.controls import button
from napari_pde.plugin.widgets.wording import describe_values


class PeronaMalikWidget(FilterWidget):
    filter_names = ("perona_malik",)

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self.plot = DiffusivityPlot()
        super().__init__(napari_viewer)
        self.auto_button = button("Auto", "Fill in the settings that remove this image's noise best.")
        self.auto_button.changed.connect(self.choose_automatically)
        self.noise_row.layout().addWidget(self.auto_button.native)
        self.parameters.column.addWidget(self.plot)
        self.parameters.changed.connect(self._update_plot)
        self.plot.kappa_dragged.connect(self.parameters["kappa"].set_value)

    def choose_automatically(self) -> None:
        def work(progress: Progress) -> dict[str, Any]:
            return best_perona_malik(replace(source.image, progress=progress), shared)

        def finish(best: dict[str, Any]) -> str:
            if self.inputs.image.value not in source.layers:
                return "The image was changed meanwhile; press Auto again."
            best.pop("channel_factors", None)  # these follow the noise anyway
            self.parameters.fill(best)
            return f"Chose {', '.join(describe_values(self.filter.controlled, best, source.unit))}."

        if not self.run.busy:
            with self.run.showing_errors():
                source, shared = self.runs.source, self.parameters["shared_edges"].value
                self.run.start("Trying settings on a sample…", work, finish, source.layers)

    def analyse_image(self, image: CheckedImage) -> PlotData:
        return PlotData.of(image)

    def show_analysis(self, analysis: PlotData | None) -> None:
        self.plot.data = analysis
        self._update_plot()

    def _update_plot(self) -> None:
        self.plot.set_parameters(
            *(self.parameters[name].value for name in ("kappa", "diffusivity", "gradient"))
        )
