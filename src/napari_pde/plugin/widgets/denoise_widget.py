"""The Denoise widget suggests settings that suit the image."""

from collections.abc import Callable

from napari.components import ViewerModel

from napari_pde.engine.image import CheckedImage
from napari_pde.filters.denoise.colour import component_profiles
from napari_pde.io.details import is_scan
from napari_pde.io.formats.dicom.image_type import is_magnitude_mr
from napari_pde.noise.profile import NoiseProfile
from napari_pde.plugin.layers.metadata import source_in
from napari_pde.plugin.widgets.filter_widget import FilterWidget
from napari_pde.plugin.widgets.wording import choice_label


class DenoiseWidget(FilterWidget):
    filter_names = ("denoise",)

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.parameters["shared_edges"].changed.connect(self._on_shared_edges)

    def noise_estimator(self) -> Callable[[CheckedImage], list[NoiseProfile]]:
        in_colour = self.parameters["shared_edges"].value and self.runs.source.grid.channels == 3
        return component_profiles if in_colour else super().noise_estimator()

    def _on_shared_edges(self) -> None:
        self.noise_profiles = []
        self.measure_noise()

    def advice_for_unknown_noise(self) -> str:
        if self.parameters["noise"].is_set:
            return ""
        return (
            "If there are repeats, open the whole series. If you know the noise's standard deviation, type "
            "it under Expert settings > Noise level."
        )

    def suggestions(self) -> list[str]:
        advice, layer = [], self.inputs.image.value
        source = source_in(layer.metadata if layer is not None else None)
        profiles = () if is_scan(source.affine, source.details) else self.noise_profiles
        if any(each.lone_voxels for each in profiles) and not self.parameters["repair_outliers"].value:
            advice.append(
                "Some lone voxels lie far outside their neighbours. If they are a camera's hot pixels and "
                "not anatomy, try Repair hot voxels."
            )
        if is_magnitude_mr(source.header) and self.parameters["noise_model"].value != "rician":
            advice.append(
                "Noise brightens the dark parts of a magnitude MRI. To undo that too, set Kind of noise to "
                f"{choice_label('rician')}."
            )
        return advice
