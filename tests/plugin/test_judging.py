"""Test the aids to judging a preview by eye: the wipe, the outline, the contrast and the plot."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest

import napari_pde as pde
from napari_pde.plugin.napari_compat import camera_of, grid_of
from napari_pde.plugin.widgets.preview import tile as preview_tile


def drag(widget, start, end):
    QTest.mousePress(widget, Qt.MouseButton.LeftButton, pos=start)
    QTest.mouseMove(widget, end)
    QTest.mouseRelease(widget, Qt.MouseButton.LeftButton, pos=end)


def test_the_wipe_and_the_outline_lie_where_napari_draws(make_napari_viewer, rng, settle, monkeypatch):
    viewer = make_napari_viewer(show=True)
    viewer.add_image(rng.random((200, 300), np.float32), scale=(0.7, 0.5), translate=(3, 9))
    _, widget = viewer.window.add_plugin_dock_widget("napari-pde", "Heat (Gaussian blur)")
    overlay = widget.preview.overlay

    def changed_by_preview():
        """Return the first and last row and column of the canvas that differ from the original's."""
        pictures = []
        for visible in (False, True):
            settle(widget)
            widget.preview.shown.layer.visible = visible
            pictures.append(viewer.screenshot(flash=False).astype(int))
        where = np.argwhere(np.abs(pictures[0] - pictures[1]).max(axis=-1) > 2)
        return *where.min(axis=0), *where.max(axis=0)

    widget.preview.compare.value = "Wipe"
    for way in ("right", "left"):
        camera_of(viewer).orientation2d = ("down", way)
        settle(widget)
        before, centre = overlay.handle.x(), camera_of(viewer).center
        drag(overlay.handle, QPoint(12, 50), QPoint(-28, 50))
        assert (overlay.handle.x(), camera_of(viewer).center) == (before - 40, centre)
        assert changed_by_preview()[1] == pytest.approx(overlay.handle.geometry().center().x(), abs=3)
    assert overlay.outline is None
    tile = widget.preview.shown.tile
    monkeypatch.setattr(preview_tile, "MAX_COST", tile.call.jobs[0].cost(tile.region) / 3)
    widget.preview.compare.value = "Filtered"
    widget.sigma.value = 0.8
    box = changed_by_preview()
    outline = overlay.outline
    assert_allclose(box, (outline.top(), outline.left(), outline.bottom(), outline.right()), atol=2)
    assert overlay.handle.isHidden()


def test_the_wipe_is_neither_drawn_nor_promised_where_it_cannot_be_seen(viewer, volume, heat, settle):
    source = viewer.add_image(volume)
    cover = viewer.add_image(volume)
    viewer.layers.selection.active = source
    widget = heat()
    widget.preview.compare.value = "Wipe"
    for covered, grid in [(True, False), (False, False), (False, True)]:
        cover.visible, grid_of(viewer).enabled = covered, grid
        settle(widget)
        is_promised = "Drag the line" in widget.preview.note.text()
        assert widget.preview.overlay.has_wipe == is_promised == (not covered and not grid)


def test_the_caption_says_when_the_preview_is_hidden(viewer, volume, heat):
    viewer.add_image(volume)
    preview = heat().preview
    for visible in (False, True):
        preview.shown.layer.visible = visible
        assert preview.note.text().startswith("Exactly what" if visible else "The preview is hidden")


def test_a_preview_that_was_linked_to_its_source_leaves_that_alone(
    viewer, volume, heat, settle, assert_previews
):
    source = viewer.add_image(volume, contrast_limits=(0, 400))
    widget = heat()
    preview = widget.preview.shown.layer
    preview.affine = np.diag([1, 2, 2, 1])  # as napari's transform tool does
    for change in (
        lambda: viewer.dims.set_current_step(0, 2),
        lambda: setattr(widget.preview.compare, "value", "Removed"),
        lambda: setattr(viewer.dims, "ndisplay", 3),
    ):
        viewer.layers.link_layers()
        change()
        settle(widget)
        assert (tuple(source.translate), source.contrast_limits, source.visible) == (
            (0, 0, 0),
            [0, 400],
            True,
        )
    viewer.dims.ndisplay = 2
    settle(widget)
    assert_previews(widget, pde.filter_layer(source, pde.heat, sigma=1.5, removed=True))


def test_a_button_goes_to_an_image_that_is_out_of_view(viewer, volume, heat, click):
    viewer.add_image(volume, translate=(100, 5000, 0), visible=False)
    source = viewer.add_image(volume, scale=(2, 1, 1))
    widget = heat()
    viewer.dims.set_point(0, 105)
    camera_of(viewer).center = (0, 5000, 0)
    click(widget, widget.inputs.axes.fold)
    assert not widget.preview.locate_button.native.isHidden()
    click(widget, widget.preview.locate_button)
    assert widget.preview.locate_button.native.isHidden()
    assert_array_equal(
        widget.preview.shown.layer.data, pde.filter_layer(source, pde.heat, sigma=1.5).data[6:7]
    )


def test_the_contrast_of_any_selected_layer_reaches_the_preview(viewer, volume, heat, settle):
    source = viewer.add_image(volume, contrast_limits=(0, 400))
    widget = heat()
    result = widget()
    widget.sigma.value = 2
    settle(widget)
    preview = widget.preview.shown.layer
    for layer, limits in [(result, [50, 300]), (preview, [100, 200])]:
        layer.contrast_limits = limits
        viewer.dims.set_current_step(0, limits[0] // 50)
        settle(widget)
        assert preview.contrast_limits == source.contrast_limits == limits
    widget.preview.compare.value = "Removed"
    settle(widget)
    low, high = preview.contrast_limits
    source.contrast_limits = (125, 175)
    assert_allclose(preview.contrast_limits, (low / 2, high / 2))


def test_a_flat_image_can_be_opened_during_a_3d_preview(viewer, volume, heat, settle):
    viewer.add_image(volume)
    widget = heat()
    viewer.add_image(volume[0])
    settle(widget)
    assert_array_equal(widget.preview.shown.layer.data, pde.heat(volume[0], 1.5))


def test_kappa_is_dragged_on_its_plot(viewer, volume, dock):
    viewer.add_image(volume)
    widget = dock(preview=False)
    plot, end = widget.plot, widget.plot.end
    plot.resize(302, plot.height())
    drag(plot, QPoint(271, 40), QPoint(101, 40))
    assert widget.kappa.value == plot.kappa == pytest.approx(end / 3, rel=0.01)


@pytest.mark.parametrize(("parameters", "time"), [({"sigma": 1}, 0.5), ({"iterations": 10, "dt": 0.1}, 0.25)])
def test_an_evolutions_slider_shows_the_diffusion_time(viewer, heat, parameters, time):
    spot = np.zeros((61, 61), np.float32)
    spot[30, 30] = 1
    viewer.add_image(spot, scale=(0.5, 0.5), units="mm")
    widget = heat(preview=False)
    widget.update(parameters)
    widget.output.kind.value = "evolution"
    frame = widget().data[2]
    viewer.dims.set_current_step(0, 2)
    assert viewer.dims.axis_labels[0] == f"{0.4 * time:.3g} mm² (diffusion time)"
    variance = frame.sum(axis=0) @ (0.5 * np.arange(-30, 31)) ** 2
    assert variance == pytest.approx(2 * 0.4 * time, rel=0.01)  # as the heat equation has it


def test_no_camera_is_blamed_in_a_scan(viewer, volume, dock, tmp_path):
    volume[:, 20, 7] = 60000
    pde.write(tmp_path / "a.nii", pde.Volume(volume, affine=np.eye(4)))
    viewer.open(tmp_path / "a.nii", plugin="napari-pde")
    widget = dock("Denoise (automatic)", preview=False)
    assert (widget.noise_profiles[0].lone_voxels > 0, widget.advice.text()) == (True, "")
    assert not widget.method.native.model().findItems("_", Qt.MatchFlag.MatchContains)


def test_the_menu_leads_with_denoise_and_never_hides_a_widget(make_napari_viewer, volume, wait_for):
    viewer = make_napari_viewer(show=True)
    viewer.add_image(volume, name="image")
    menu = next(each.menu() for each in viewer.window.layers_menu.actions() if each.text() == "Filter")
    actions = {
        each.text().removesuffix(" (PDE filters)"): each for each in menu.actions() if "PDE" in each.text()
    }
    assert next(iter(actions)) == "Denoise (automatic)"
    heat, morphology = ("Heat (Gaussian blur)", "Heat"), ("Morphology and top-hat", "Dilation")
    for title, name in (heat, heat, morphology, heat):
        actions[title].trigger()
        wait_for(lambda name=name: [each.name for each in viewer.layers] == ["image", f"{name} preview"])
    assert sum(each.viewer is viewer for each in pde.plugin.widgets.FilterWidget.instances) == 2
