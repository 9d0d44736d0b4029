"""Test that a warning points at the caller's line, from every public entry point."""

import numpy as np
import pytest
import tifffile

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from tests.cases import noisy

IMAGE = noisy((20, 24)).round()
EMPTY = np.zeros(IMAGE.shape, bool)
REQUIRED = {"length": 1, "direction": (1, 0)}


def image_layer():
    from napari.layers import Image

    return Image(IMAGE)


# Each is on one line, which is where its warnings must point.
CALLS = {
    "choose_parameters": lambda: pde.choose_parameters(pde.heat, IMAGE, sigma=1, mask=EMPTY),
    "estimate_noise": lambda: pde.estimate_noise(noisy((20, 24, 3))),
    "evolution": lambda: pde.evolution(pde.heat, IMAGE, iterations=1, frames=5),
    "sweep": lambda: pde.sweep(pde.heat, IMAGE, "sigma", [1, 2], mask=EMPTY),
    "filter_file": lambda: pde.filter_file(pde.heat, "no_size.tif", "out.npy", sigma=1),
    "filter_files": lambda: pde.filter_files(pde.heat, "no_size.tif", "out", sigma=1),
    "filter_layer": lambda: pde.filter_layer(image_layer(), pde.heat, sigma=1, mask=EMPTY),
    "read": lambda: pde.read("no_size.tif"),
    "write": lambda: pde.write("out.mrc", pde.Volume(IMAGE / np.float64(3), unit="nm")),
}


def assert_warns_at_its_own_line(call):
    with pytest.warns(UserWarning, match=".") as caught:
        call()
    places = {(each.filename, each.lineno) for each in caught if each.category is UserWarning}
    assert places == {(__file__, call.__code__.co_firstlineno)}


def test_every_public_function_is_covered():
    assert {*CALLS, *FILTERS} == set(pde.__all__) - {"Volume"}


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_warns_at_the_callers_line(name):
    definition = FILTERS[name]
    keywords = {each.name: REQUIRED[each.about.kind] for each in definition.parameters if each.required}
    keywords |= {"sigma": 1} if name == "heat" else {}
    assert_warns_at_its_own_line(lambda: definition.function(IMAGE, mask=EMPTY, **keywords))


@pytest.mark.parametrize("name", CALLS)
def test_any_other_function_warns_at_the_callers_line(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("no_size.tif", noisy((6, 20, 24)))
    assert_warns_at_its_own_line(CALLS[name])
