"""The Denoise widget suggests settings that suit the image."""

from napari_pde.io.formats.dicom.image_type import is_magnitude_mr
from napari_pde.plugin.layers.metadata import source_in
from napari_pde.plugin.widgets.filter_widget import FilterWidget


class DenoiseWidget(FilterWidget):
    filter_names = ("denoise",)

    def suggestions(self) -> list[str]:
        advice, layer = [], self.inputs.image.value
        if any(each.lone_voxels for each in self.noise) and not self.parameters["repair_outliers"].value:
            advice.append(
                "Some lone voxels lie far outside their neighbours. If they are a camera's hot pixels and "
                "not anatomy, try Repair hot voxels."
            )
        is_raw_magnitude = layer is not None and is_magnitude_mr(source_in(layer.metadata).header)
        if is_raw_magnitude and self.parameters["noise_model"].value != "rician":
            advice.append(
                "This is magnitude MRI: rician also removes the brightness that noise lends the dark."
            )
        return advice
