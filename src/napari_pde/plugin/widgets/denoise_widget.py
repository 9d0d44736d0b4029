"""Denoise's widget suggests the settings that the image calls for."""

from typing import Any

from napari.components import ViewerModel

from napari_pde.io.formats.dicom.contrast import is_magnitude_mr
from napari_pde.plugin.layers.layer_call import LayerCall
from napari_pde.plugin.layers.volume_to_layer import SOURCE_KEY
from napari_pde.plugin.widgets.filter_widget import FilterWidget
from napari_pde.plugin.widgets.qt.parts import Note
from napari_pde.plugin.widgets.qt.worker import sentence
from napari_pde.tuning.noise import doubts


class DenoiseWidget(FilterWidget):
    filter_names = ("denoise",)

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self.advice = Note()
        super().__init__(napari_viewer)
        self.parameters.column.addWidget(self.noise_row)
        self.parameters.column.addWidget(self.advice)
        self.parameters.changed.connect(self._suggest)

    def show_study(self, findings: Any) -> None:
        self._suggest()

    def show_plan(self, call: LayerCall) -> None:
        super().show_plan(call)
        self._suggest(*(sentence(each) for each in call.doubts if each not in doubts(self.noise)))

    def _suggest(self, *said: str) -> None:
        advice, layer = list(said), self.inputs.image.value
        if any(each.lone_voxels for each in self.noise) and not self.parameters["repair_outliers"].value:
            advice.append("Some lone voxels lie far outside their neighbours: try Repair hot voxels.")
        origin = None if layer is None else layer.metadata.get(SOURCE_KEY)
        is_raw_magnitude = is_magnitude_mr(getattr(origin, "header", None))
        if is_raw_magnitude and self.parameters["noise_model"].value != "rician":
            advice.append(
                "This is magnitude MRI: rician also removes the brightness that noise lends the dark."
            )
        self.advice.say(" ".join(advice))
