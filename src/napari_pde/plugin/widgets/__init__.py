"""These are the widgets that napari.yaml names. Their controls come from the filters' parameters."""

from typing import Any

from napari.components import ViewerModel

from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.widgets.denoise_widget import DenoiseWidget as DenoiseWidget
from napari_pde.plugin.widgets.filter_widget import FilterWidget
from napari_pde.plugin.widgets.perona_malik_widget import PeronaMalikWidget as PeronaMalikWidget

_TOP_HAT_RADIUS = 10  # voxels; the ball must be larger than what is to be kept


class HeatWidget(FilterWidget):
    filter_names = ("heat",)

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.parameters.changed.connect(self._enable_controls)
        self._enable_controls()

    def read_parameters(self, source: SourceLayers) -> dict[str, Any]:
        """Read either the blur width or, if iterations are given, those and the time step."""
        values = super().read_parameters(source)
        values.pop("sigma" if "iterations" in values else "dt", None)
        return values

    def _enable_controls(self) -> None:
        by_steps = self.parameters["iterations"].value is not None
        self.parameters["sigma"].setEnabled(not by_steps)
        self.parameters["dt"].setEnabled(by_steps)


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
    offers_top_hat = True

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.operation.changed.connect(self._scale_radius)

    def _scale_radius(self) -> None:
        usual = self.parameters.declared["radius"].about.typical
        self.parameters["radius"].set_typical(_TOP_HAT_RADIUS if self.is_top_hat else usual)
        self.output.suggest_range()


class LabelMorphologyWidget(FilterWidget):
    filter_names = ("dilate_labels", "erode_labels", "open_labels", "close_labels")


class SmoothLabelsWidget(FilterWidget):
    filter_names = ("smooth_labels",)
