"""Test each use of napari's private API, and that the plugin carries on without it."""

from types import SimpleNamespace

import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Image
from napari.settings import NapariSettings
from napari.utils._proxies import PublicOnlyProxy

from napari_pde.plugin import napari_compat


def add_with_async_slicing(viewer):
    (layer,) = napari_compat.with_async_slicing(viewer, lambda: [Image(np.eye(4))])
    return viewer.add_layer(layer)


def test_the_canvas_and_its_size_are_found(make_napari_viewer, qtbot):
    viewer = make_napari_viewer(show=True)
    canvas = napari_compat.canvas_widget(viewer)
    viewer.add_image(np.eye(4))  # until then napari 0.6 shows a welcome screen in place of the canvas
    viewer.window.resize(1300, 750)
    qtbot.waitUntil(lambda: tuple(napari_compat.canvas_size(viewer)) == (canvas.height(), canvas.width()))
    assert canvas.window().width() == 1300


def test_a_viewer_without_the_private_canvas_still_works():
    viewer = SimpleNamespace(window=object(), layers=["layer"])
    assert napari_compat.canvas_widget(viewer) is None
    assert min(napari_compat.canvas_size(viewer)) > 1000
    napari_compat.guard_layer_removal(viewer)
    viewer.layers.remove("layer")
    assert viewer.layers == []


def test_the_viewer_is_found_with_and_without_a_proxy():
    viewer = ViewerModel()
    assert napari_compat.unwrap_viewer(PublicOnlyProxy(viewer)) is viewer
    assert napari_compat.unwrap_viewer(viewer) is viewer


@pytest.mark.parametrize("at_start_up", ["true", "false"])
def test_async_slicing_lasts_until_the_last_layer_goes_and_is_not_saved(monkeypatch, tmp_path, at_start_up):
    path = tmp_path / "settings.yaml"
    path.write_text(f"schema_version: 0.6.0\nexperimental:\n  async_: {at_start_up}\n")
    settings, viewer = NapariSettings(path), ViewerModel()
    monkeypatch.setattr(napari_compat, "get_settings", lambda: settings)
    settings.experimental.async_ = False
    for layer in [add_with_async_slicing(viewer) for _ in range(2)]:
        assert settings.experimental.async_
        assert "async_: true" not in path.read_text()
        viewer.layers.remove(layer)
    assert not settings.experimental.async_
    settings.experimental.async_ = True
    viewer.layers.remove(add_with_async_slicing(viewer))
    assert settings.experimental.async_
    assert "async_: true" in path.read_text()


def test_slicing_stays_synchronous_if_the_setting_would_be_saved(monkeypatch):
    settings = SimpleNamespace(experimental=SimpleNamespace(async_=False))
    monkeypatch.setattr(napari_compat, "get_settings", lambda: settings)
    assert add_with_async_slicing(ViewerModel()).data.shape == (4, 4)
    assert not settings.experimental.async_
