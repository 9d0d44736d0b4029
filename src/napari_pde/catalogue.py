"""List every filter in the order of the menu. Widgets, subcommands and shared tests are built from this."""

from napari_pde.filters.bilateral import bilateral
from napari_pde.filters.curvature import curvature_flow
from napari_pde.filters.denoise import denoise
from napari_pde.filters.directional import directional_blur
from napari_pde.filters.heat import heat
from napari_pde.filters.labels import close_labels, dilate_labels, erode_labels, open_labels, smooth_labels
from napari_pde.filters.morphology import closing, dilation, erosion, opening
from napari_pde.filters.perona_malik import perona_malik
from napari_pde.filters.tensor import coherence_enhancing, edge_enhancing
from napari_pde.registry.filter import Filter, filter_of

FILTERS: dict[str, Filter] = {
    function.__name__: filter_of(function)
    for function in (
        denoise,
        heat,
        perona_malik,
        edge_enhancing,
        coherence_enhancing,
        bilateral,
        directional_blur,
        curvature_flow,
        dilation,
        erosion,
        opening,
        closing,
        dilate_labels,
        erode_labels,
        open_labels,
        close_labels,
        smooth_labels,
    )
}
