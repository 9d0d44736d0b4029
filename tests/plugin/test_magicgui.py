"""Test that a script can drive the widgets as it does any magicgui widget."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_pde as pde


def test_a_value_moves_the_slider_and_the_preview(viewer, volume, dock, settle, assert_previews):
    source = viewer.add_image(volume)
    widget = dock()
    slider, values, changes = widget.parameters["kappa"].slider, [], []
    widget.kappa.changed.connect(values.append)
    widget.changed.connect(changes.append)
    before = slider.value()
    widget.kappa.value = 21
    settle(widget)
    assert slider.value() > before
    assert_previews(widget, pde.filter_layer(source, pde.perona_malik, kappa=21))
    slider.setValue(before)
    assert values == [21, widget["kappa"].value]
    widget.diffusivity.value = "exponential"
    assert [each is widget for each in changes] == [True] * 3
    with pytest.raises(AttributeError, match="value"):
        widget.kappa = 5
    with pytest.raises(ValueError, match="not a finite number"):
        widget.kappa.value = "high"


def test_a_call_returns_its_layer_and_asdict_repeats_it(viewer, volume, dock):
    source = viewer.add_image(volume)
    widget, called = dock(preview=False), []
    widget.called.connect(called.append)
    widget.update(kappa=21, iterations=3)
    assert list(widget.asdict()) == list(inspect.signature(widget).parameters)
    result, other = widget(), widget(iterations=1)
    assert list(viewer.layers) == [source, result, other] == [source, *called]
    assert_array_equal(result.data, pde.perona_malik(volume, 21, iterations=3))
    assert_array_equal(result.data, pde.perona_malik(volume, **widget.asdict()))
    assert_array_equal(other.data, pde.perona_malik(volume, 21, iterations=1))


def test_a_call_raises_what_the_button_would_show(viewer, volume, heat):
    widget = heat(preview=False)
    with pytest.raises(ValueError, match="open an image"):
        widget()
    viewer.add_image(volume)
    widget.update(iterations=2, dt=5)
    with pytest.raises(ValueError, match="stable limit"):
        widget()
    assert widget.run.note.text().startswith("Time step is 5")
    widget.dt.value = None
    assert_array_equal(widget().data, pde.heat(volume, **widget.asdict()))


def test_a_call_waits_for_the_noise_of_each_channel(viewer, volume, dock):
    widget, image = dock(preview=False), np.stack([volume, 100 * volume])
    viewer.add_image(image, axis_labels=tuple("czyx"))
    assert len(widget().metadata["napari_pde"]["parameters"]["channel_factors"]) == 2


def test_a_direction_is_a_value_too(viewer, volume, dock):
    viewer.add_image(volume[5])
    widget = dock("Directional blur", preview=False)
    assert widget.direction.value == (0, 1)
    widget.direction.value = (3, 4)
    assert_array_equal(widget().data, pde.directional_blur(volume[5], (3, 4), widget.sigma.value))
    widget.direction.value = "swirl"
    assert widget.asdict()["direction"] == "swirl"
