import gc
import weakref

import dask.array as da
import napari
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt
from qtpy.QtGui import QOpenGLContext
from qtpy.QtWidgets import QApplication
from vispy.gloo.context import GLContext

import napari_pde as pde
from napari_pde.plugin.napari_compat import camera_of, canvas_size, canvas_widget, world_units
from napari_pde.plugin.widgets.preview import tile as preview_tile
from napari_pde.registry.filter import Filter


def expected(widget, **parameters):
    kappa = widget.parameters["kappa"].value
    return pde.filter_layer(widget.inputs.image.value, pde.perona_malik, kappa=kappa, **parameters)


def test_the_preview_follows_parameter_slice_time_axis_and_zoom(
    viewer, volume, dock, settle, gate, assert_previews
):
    viewer.add_image(np.stack([volume, volume[::-1] * 2]), scale=(1, 2, 0.5, 0.5), translate=(0, 7, -3, 11))
    widget = dock()
    widget.parameters["iterations"].slider.setValue(3)
    result = expected(widget, iterations=3)

    def shown():
        settle(widget)
        region = assert_previews(widget, result)
        assert gate.regions[-1] == region
        return [(part.start, part.stop) for part in region]

    assert shown() == [(0, 1), (5, 6), (0, 40), (0, 48)]
    viewer.dims.set_current_step(1, 11)
    assert shown()[:2] == [(0, 1), (11, 12)]
    viewer.dims.set_current_step(0, 1)
    assert shown()[:2] == [(1, 2), (11, 12)]
    viewer.dims.order = (0, 3, 1, 2)
    assert shown() == [(1, 2), (0, 12), (0, 40), (23, 24)]
    viewer.dims.order = (0, 1, 2, 3)
    camera_of(viewer).zoom *= 5
    (top, bottom), (left, right) = shown()[2:]
    assert 0 < top < 20 < bottom < 40
    assert 0 < left < 24 < right < 48
    camera_of(viewer).zoom /= 5
    assert shown()[2:] == [(0, 40), (0, 48)]
    assert len(viewer.layers) == 2
    assert viewer.dims.nsteps == (2, 12, 40, 48)


def test_the_preview_covers_what_napari_draws(make_napari_viewer, volume, settle, assert_previews):
    viewer = make_napari_viewer(show=True)
    affine = np.diag([1, 0.5, -2, 1.0])
    source = viewer.add_image(volume, rotate=25, translate=(4, 5, 6), affine=affine)
    _, widget = viewer.window.add_plugin_dock_widget("napari-pde", "Perona-Malik")
    settle(widget)
    camera_of(viewer).zoom = max(canvas_size(viewer)) / 12
    widget.parameters["kappa"].value = 20
    settle(widget)
    result = expected(widget)
    assert_previews(widget, result)
    assert widget.preview.shown.layer.data.size < source.data[0].size
    previewed = viewer.screenshot(flash=False).astype(int)
    viewer.add_layer(result)
    # The two may round differently just on the border between voxels.
    assert (np.abs(viewer.screenshot(flash=False) - previewed) > 1).mean() < 0.005


@pytest.mark.parametrize("kind", ["rgba", "multiscale", "lazy", "beside another unit"])
def test_rgba_multiscale_lazy_and_mixed_unit_layers_are_previewed(
    viewer, volume, dock, apply, assert_previews, kind
):
    if kind == "beside another unit":
        other = viewer.add_image(volume, scale=(500, 500, 500), units="um")
        if world_units(viewer) is None:  # older napari draws the bare numbers
            other.scale = (0.5, 0.5, 0.5)
            viewer.reset_view()
            viewer.dims.set_current_step(0, 5)
    data, options = {
        "rgba": (np.stack([volume] * 4, axis=-1).clip(0, 255).astype(np.uint8), {"rgb": True}),
        "multiscale": ([volume, volume[:, ::2, ::2]], {"multiscale": True}),
        "lazy": (da.from_array(volume, (4, 20, 20)), {}),
        "beside another unit": (volume, {"scale": (0.5, 0.5, 0.5), "units": "mm"}),
    }[kind]
    source = viewer.add_image(data, **options)
    widget = dock()
    result = pde.filter_layer(source, pde.perona_malik)
    assert assert_previews(widget, result)[:3] == np.s_[5:6, 0:40, 0:48]
    assert_array_equal(apply(widget).data, result.data)


def test_compare_filters_nothing_again(viewer, volume, dock, settle, gate):
    source = viewer.add_image(volume, colormap="green")
    widget = dock()
    layer, filtered = widget.preview.shown.layer, expected(widget).data[5:6]
    computed = len(gate.regions)
    for choice, image in [("Original", volume[5:6]), ("Removed", volume[5:6] - filtered)]:
        widget.preview.compare.value = choice
        settle(widget)
        assert_array_equal(layer.data, image)
    assert (layer.colormap.name, sum(layer.contrast_limits)) == ("gray", 0)
    widget.preview.compare.value = "Filtered"
    settle(widget)
    source.contrast_limits = (90, 120)
    assert_array_equal(layer.data, filtered)
    assert (layer.colormap.name, layer.contrast_limits) == ("green", [90, 120])
    assert len(gate.regions) == computed


def test_the_newest_request_wins(viewer, volume, dock, settle, wait_for, gate, assert_previews):
    viewer.add_image(volume)
    widget = dock()
    updates = []
    widget.preview.shown.layer.events.set_data.connect(updates.append)
    gate.shut()
    for count, kappa in enumerate((20, 30, 40)):
        widget.parameters["kappa"].value = kappa
        wait_for(lambda count=count: (gate.stopped, gate.waiting) == (count, 1))
    wait_for(lambda: widget.preview.note.text().endswith("50%"))
    gate.open()
    settle(widget)
    assert len(updates) == 1
    assert_previews(widget, expected(widget))


def test_previews_finish_during_a_slider_drag(viewer, volume, dock, settle, qtbot, gate, monkeypatch):
    viewer.add_image(volume)
    widget = dock()
    monkeypatch.setattr(QApplication, "mouseButtons", lambda: Qt.MouseButton.LeftButton)
    monkeypatch.setattr("napari_pde.plugin.widgets.preview.panel._SLOW_SECONDS", 1000)
    shown = []
    widget.preview.planned.connect(lambda call: shown.append(call.step.parameters["kappa"]))
    gate.shut()
    for kappa in (20, 30, 40):
        widget.parameters["kappa"].value = kappa
        qtbot.waitUntil(lambda: gate.waiting == 1, timeout=120_000)
        qtbot.wait(10)
    gate.open()
    settle(widget)
    assert set(shown) == {20, 40}


def test_changing_slice_does_not_plan_again(viewer, volume, dock, apply, settle, monkeypatch):
    viewer.add_image(volume)
    widget = dock()
    monkeypatch.setattr(Filter, "resolve", lambda *_, **__: pytest.fail("planned again"))
    viewer.dims.set_current_step(0, 2)
    settle(widget)
    previewed = widget.preview.shown.layer.data
    assert_array_equal(apply(widget).data[2:3], previewed)


def test_the_preview_follows_edits_of_the_source_and_the_mask(viewer, volume, dock, settle, assert_previews):
    source = viewer.add_image(volume)
    mask = viewer.add_labels(np.zeros(volume.shape, np.uint8))
    widget = dock()
    assert viewer.layers.selection.active is mask
    assert viewer.layers[-1] is mask
    widget.inputs.mask_layer.value = mask
    settle(widget)
    mask.brush_size = 20
    mask.paint((5, 20, 20), 1)
    settle(widget)
    assert_previews(widget, expected(widget, mask=mask))
    mask.undo()
    settle(widget)
    assert_array_equal(widget.preview.shown.layer.data, volume[5:6])
    assert "covers none of the image" in widget.preview.note.text()
    mask.redo()
    source.data, source.scale, source.name = volume[::-1], (1, 0.5, 0.5), "renamed"
    settle(widget)
    assert_previews(widget, expected(widget, mask=mask))
    assert widget.inputs.image.current_choice == "renamed"


def test_the_caption_explains_a_missing_or_partial_preview(
    viewer, volume, dock, settle, monkeypatch, assert_previews
):
    viewer.add_image(np.tile(volume, (1, 3, 3)))
    widget = dock()
    layer, note, tile = widget.preview.shown.layer, widget.preview.note, widget.preview.shown.tile
    viewer.dims.ndisplay = 3
    settle(widget)
    assert not layer.visible
    assert "3-D view" in note.text()
    monkeypatch.setattr(preview_tile, "MAX_COST", tile.call.jobs[0].cost(tile.region) / 2)
    viewer.dims.ndisplay = 2
    widget.parameters["kappa"].value = 20
    settle(widget)
    assert_previews(widget, expected(widget))
    assert layer.data.size < tile.image.size / 2
    assert "middle {} × {} voxels".format(*layer.data.shape[1:]) in note.text()
    widget.parameters["iterations"].value = 5000
    settle(widget)
    assert not layer.visible
    assert "too slow to preview" in note.text()
    camera_of(viewer).center = (0, 1e4, 1e4)
    settle(widget)
    assert "out of view" in note.text()


@pytest.mark.parametrize(("min_seconds", "partial"), [(0, [True, False]), (np.inf, [False])])
def test_slow_work_shows_its_middle_first(
    viewer, volume, dock, settle, monkeypatch, assert_previews, min_seconds, partial
):
    viewer.add_image(np.tile(volume, (1, 3, 3)))
    widget = dock()
    shown, tiles = widget.preview.shown, []
    whole, show = shown.tile, shown.show
    monkeypatch.setattr(shown, "show", lambda tile: (tiles.append(tile), show(tile)))
    monkeypatch.setattr(preview_tile, "PARTIAL_COST", whole.call.jobs[0].cost(whole.region) / 2)
    monkeypatch.setattr(preview_tile, "MIN_PARTIAL_SECONDS", min_seconds)
    widget.parameters["kappa"].value = 20
    settle(widget)
    assert [tile.is_partial for tile in tiles] == partial
    assert [tile.region != whole.region for tile in tiles] == partial
    assert np.array_equal(tiles[0].filtered, expected(widget).data[tiles[0].region])
    assert_previews(widget, expected(widget))
    assert widget.preview.note.text() == "Exactly what Apply will give."


@pytest.mark.usefixtures("window")
def test_the_preview_is_removed_and_restored_at_the_right_times(viewer, volume, dock, apply, settle):
    other, source = viewer.add_image(volume, name="other"), viewer.add_image(volume)
    widget = dock()

    def previewing():
        settle(widget)
        return any(layer.name.endswith("preview") for layer in viewer.layers)

    def touch():
        widget.parameters["iterations"].value += 1
        assert previewing()

    assert previewing()
    viewer.layers.remove(apply(widget))
    viewer.dims.set_current_step(0, 1)
    assert not previewing()
    touch()
    viewer.layers.remove(widget.preview.shown.layer)
    assert not previewing()
    touch()
    widget.preview.switch.value = False
    assert not previewing()
    widget.preview.switch.value = True
    assert previewing()
    viewer.layers.remove(source)
    assert not previewing()
    touch()
    viewer.window.remove_dock_widget(widget.native)
    assert not previewing()
    assert list(viewer.layers) == [other]


@pytest.mark.usefixtures("window")
def test_a_closed_widget_is_garbage_collected(viewer, volume, dock, qtbot):
    viewer.add_image(volume)
    widget = weakref.ref(dock())
    viewer.window.remove_dock_widget(widget().native)
    assert len(viewer.layers) == 1
    qtbot.wait(50)
    gc.collect()
    assert widget() is None


def test_hiding_the_dock_removes_the_preview(make_napari_viewer, volume, settle):
    viewer = make_napari_viewer(show=True)
    viewer.add_image(volume)
    dock, widget = viewer.window.add_plugin_dock_widget("napari-pde", "Heat (Gaussian blur)")
    for shown in (True, False, True):
        dock.setVisible(shown)
        settle(widget)
        assert len(viewer.layers) == 1 + shown
    viewer.layers.select_all()
    viewer.layers.remove_selected()
    settle(widget)
    assert len(viewer.layers) == 0


def test_a_second_widget_is_a_tab_and_the_one_in_front_previews(make_napari_viewer, volume, wait_for):
    viewer = make_napari_viewer(show=True)
    viewer.add_image(volume, name="image")

    def expect(name):
        wait_for(lambda: [layer.name for layer in viewer.layers] == ["image", name])

    first, _ = viewer.window.add_plugin_dock_widget("napari-pde", "Heat (Gaussian blur)")
    expect("Heat preview")
    second, _ = viewer.window.add_plugin_dock_widget("napari-pde", "Morphology")
    expect("Dilation preview")
    assert first.parent().tabifiedDockWidgets(first) == [second]
    first.raise_()
    expect("Heat preview")


def test_two_widgets_preview_and_apply_independently(viewer, volume, dock, settle, assert_previews):
    source = viewer.add_image(volume)
    first, second = dock(), dock("Heat (Gaussian blur)")
    blurred = pde.filter_layer(source, pde.heat, sigma=second.parameters["sigma"].value)
    assert first.inputs.image.choices == second.inputs.image.choices == (source,)
    first.parameters["kappa"].value = 20
    settle(first, second)
    assert viewer.layers[-1] is first.preview.shown.layer
    diffused = expected(first)
    assert_previews(first, diffused)
    assert_previews(second, blurred)
    first.apply()
    second.apply()
    settle(first, second)
    kept = [layer for layer in viewer.layers[1:] if not layer.name.endswith("preview")]
    results = {layer.metadata["napari_pde"]["filter"]: layer.data for layer in kept}
    assert_array_equal(results["heat"], blurred.data)
    assert_array_equal(results["perona_malik"], diffused.data)


def test_the_preview_is_removed_with_the_canvas_context_current(
    make_napari_viewer, volume, settle, monkeypatch
):
    viewer = make_napari_viewer(show=True)
    viewer.add_image(volume)
    _, widget = viewer.window.add_plugin_dock_widget("napari-pde", "Heat (Gaussian blur)")
    settle(widget)
    canvas, current = canvas_widget(viewer), []
    monkeypatch.setattr(GLContext, "finish", lambda _: current.append(QOpenGLContext.currentContext()))
    canvas.doneCurrent()  # as after a click
    widget.preview.shown.remove()
    assert len(viewer.layers) == 1
    assert all(each is canvas.context() for each in current)
    assert current or napari.__version__.startswith("0.6")  # which leaves it to the next drawing
