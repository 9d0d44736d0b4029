"""PDE image filters for MRI and microscopy volumes.

The names in ``__all__`` are the public API; every submodule is internal. Each is imported on first use, so
that ``import napari_pde`` is quick and loads neither napari nor Qt.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_pde.declaring.explore import choose_parameters, evolution, sweep
    from napari_pde.files.single import filter_file
    from napari_pde.filters.bilateral import bilateral
    from napari_pde.filters.denoise import denoise
    from napari_pde.filters.directional import directional_blur
    from napari_pde.filters.heat import heat
    from napari_pde.filters.morphology import closing, dilation, erosion, opening
    from napari_pde.filters.perona_malik import perona_malik
    from napari_pde.filters.tensor import coherence_enhancing, edge_enhancing
    from napari_pde.io import Volume, read, write
    from napari_pde.plugin.layers.filtering import filter_layer
    from napari_pde.tuning.noise import estimate_noise

__all__ = [
    "Volume",
    "bilateral",
    "choose_parameters",
    "closing",
    "coherence_enhancing",
    "denoise",
    "dilation",
    "directional_blur",
    "edge_enhancing",
    "erosion",
    "estimate_noise",
    "evolution",
    "filter_file",
    "filter_layer",
    "heat",
    "opening",
    "perona_malik",
    "read",
    "sweep",
    "write",
]

_MODULES = {
    "files.single": ["filter_file"],
    "filters.bilateral": ["bilateral"],
    "filters.denoise": ["denoise"],
    "filters.directional": ["directional_blur"],
    "declaring.explore": ["choose_parameters", "evolution", "sweep"],
    "filters.heat": ["heat"],
    "filters.morphology": ["closing", "dilation", "erosion", "opening"],
    "filters.perona_malik": ["perona_malik"],
    "filters.tensor": ["coherence_enhancing", "edge_enhancing"],
    "io": ["Volume", "read", "write"],
    "plugin.layers.filtering": ["filter_layer"],
    "tuning.noise": ["estimate_noise"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("napari-pde")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
