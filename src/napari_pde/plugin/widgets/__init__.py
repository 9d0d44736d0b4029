"""These are the widgets that napari.yaml names. Their controls come from the filters' parameters."""

from typing import Any

from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.widgets.denoise_widget import DenoiseWidget as DenoiseWidget
from napari_pde.plugin.widgets.filter_widget import FilterWidget
from napari_pde.plugin.widgets.perona_malik_widget import PeronaMalikWidget as PeronaMalikWidget


class HeatWidget(FilterWidget):
    filter_names = ("heat",)

    def read_parameters(self, source: SourceLayers) -> dict[str, Any]:
        """Read either the blur width or, if iterations are given, those and the time step."""
        values = super().read_parameters(source)
        by_steps = "iterations" in values
        self.parameters["sigma"].setEnabled(not by_steps)
        self.parameters["dt"].setEnabled(by_steps)
        values.pop("sigma" if by_steps else "dt", None)
        return values


class EdgeEnhancingWidget(FilterWidget):
    filter_names = ("edge_enhancing",)


class CoherenceEnhancingWidget(FilterWidget):
    filter_names = ("coherence_enhancing",)


class BilateralWidget(FilterWidget):
    filter_names = ("bilateral",)


class DirectionalBlurWidget(FilterWidget):
    filter_names = ("directional_blur",)


class CurvatureFlowWidget(FilterWidget):
    filter_names = ("curvature_flow",)


class MorphologyWidget(FilterWidget):
    filter_names = ("dilation", "erosion", "opening", "closing")


class LabelMorphologyWidget(FilterWidget):
    filter_names = ("dilate_labels", "erode_labels", "open_labels", "close_labels")


class SmoothLabelsWidget(FilterWidget):
    filter_names = ("smooth_labels",)
