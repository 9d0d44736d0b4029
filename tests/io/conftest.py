import numpy as np
import pytest

from napari_pde.io import Volume


@pytest.fixture
def record():
    return {"format_version": 1, "filter": "perona_malik", "parameters": {"kappa": 2.5, "note": "<&\"é\n'>"}}


@pytest.fixture
def hyperstack(rng, record):
    """Every axis has its own length and size, so that no transposition goes unseen."""
    data = rng.normal(100, 20, (2, 5, 3, 7, 9)).astype(np.float32)
    names = ['DAPI <405> & "co"', "488", "Grün &amp;"]
    return Volume(
        data,
        "tzcyx",
        (2.0, 0.5, 0.25),
        "µm",
        filters=[record],
        origin=(4, -1, 3),
        channel_names=names,
        time_step=1.5,
    )


@pytest.fixture
def oblique_affine():
    """Sagittal slices, tilted by 20 degrees."""
    cos, sin = np.cos(np.radians(20)), np.sin(np.radians(20))
    return np.array([[0, 0, -3, 40], [-cos, -2 * sin, 0, 90], [-sin, 2 * cos, 0, -60], [0, 0, 0, 1]])
