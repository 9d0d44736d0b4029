import numpy as np
import pytest

import napari_pde as pde
from napari_pde.plugin.samples import phantom


@pytest.mark.parametrize(
    ("key", "axes", "spacing"), [("mri", "tzyx", (2.2, 2, 2)), ("phantom", "zyx", (1, 1, 1))]
)
def test_a_sample_opens_in_mm(make_napari_viewer, key, axes, spacing):
    (layer,) = make_napari_viewer().open_sample("napari-pde", key)
    assert (layer.axis_labels, str(layer.units[-1])) == (tuple(axes), "millimeter")
    np.testing.assert_allclose(layer.scale[-3:], spacing, rtol=1e-5)


def test_the_phantom_is_noisy_and_repeatable():
    image = phantom()[0][0]
    assert image[:10, :20, :20].std() == pytest.approx(15, rel=0.05)
    np.testing.assert_array_equal(image, phantom()[0][0])


def test_the_phantom_has_nothing_that_looks_like_a_hot_pixel():
    (profile,) = pde.estimate_noise(phantom()[0][0], details=True)
    assert profile["lone_voxels"] == 0
