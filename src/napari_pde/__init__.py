"""PDE image filters for MRI and microscopy volumes.

The names in ``__init__.pyi`` are the public API; every submodule is internal. Each is imported on first use,
so that ``import napari_pde`` is quick and loads neither napari nor Qt.
"""

import lazy_loader

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("napari-pde")
    return _public(name)
