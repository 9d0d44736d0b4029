"""Test the widgets' controls, and the results that Apply gives for them."""

from importlib.resources import files

import numpy as np
import pydicom
import pytest
from magicgui.widgets import Widget
from npe2 import PluginManifest
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QLabel

import napari_pde as pde
from napari_pde import noise
from napari_pde.catalogue import FILTERS
from napari_pde.engine.image import CheckedImage
from napari_pde.filters.denoise.search import best_perona_malik
from napari_pde.plugin import widgets
from napari_pde.plugin.widgets.panels.parameter import ParameterPanel
from napari_pde.plugin.widgets.qt.controls import native
from tests.cases import rough_anatomy

WIDGETS = [each.display_name for each in PluginManifest.from_distribution("napari-pde").contributions.widgets]
AWKWARD_NAME = 'it\'s a "<b>bold</b>" \'\'\' """ name\\\n{x}'


def type_into(qtbot, box, text):
    box.selectAll()
    qtbot.keyClicks(box, text)
    qtbot.keyClick(box, Qt.Key.Key_Return)


def run_copied_script(widget, settle):
    widget.run.copy_button.native.click()
    settle(widget)
    assert not widget.run.note.is_error, widget.run.note.text()
    names, source = {}, widget.inputs.image.value
    exec(QApplication.clipboard().text(), names)
    widget.viewer.layers.selection.active = source  # the widget had followed the new layer
    widget.inputs.image.value = source
    settle(widget)
    return names["result"]


def test_every_filter_has_a_widget_and_denoise_comes_first():
    offered = [name for kind in widgets.FilterWidget.__subclasses__() for name in kind.filter_names]
    assert sorted(offered) == sorted(FILTERS)
    assert WIDGETS[0].startswith("Denoise")


@pytest.mark.parametrize("name", [name for name in WIDGETS if "labels" not in name])
def test_preview_apply_script_and_library_agree(viewer, volume, dock, apply, settle, assert_previews, name):
    source = viewer.add_image(volume, name=AWKWARD_NAME, scale=(1.5, 0.7, 0.7), units="mm")
    widget = dock(name)
    assert isinstance(widget, Widget)
    scripted = run_copied_script(widget, settle)
    assert_previews(widget, scripted)
    result = apply(widget)
    assert list(viewer.layers) == [source, result, scripted]
    assert_array_equal(result.data, scripted.data, strict=True)
    record = result.metadata["napari_pde"]
    assert_array_equal(result.data, getattr(pde, record["filter"])(volume, **record["parameters"]))
    assert not np.array_equal(result.data, volume)
    for parameter in FILTERS[record["filter"]].controlled:
        control = widget.parameters[parameter.name]
        assert widget.parameters.expert.isAncestorOf(native(control)) == parameter.about.expert
        assert native(
            getattr(control, "kind", control) if parameter.name == "direction" else control
        ).toolTip()
    assert widget.parameters.expert.isHidden()
    quoting = [label for label in widget.native.findChildren(QLabel) if "bold" in label.text()]
    assert {label.textFormat() for label in quoting} == {Qt.TextFormat.PlainText}


@pytest.mark.usefixtures("window")
def test_the_menu_opens_a_widget(viewer, volume, settle):
    viewer.add_image(volume)
    menu = next(each.menu() for each in viewer.window.layers_menu.actions() if each.text() == "Filter")
    next(each for each in menu.actions() if "PDE" in each.text()).trigger()
    assert viewer.window._qt_window.findChildren(ParameterPanel)
    _, widget = viewer.window.add_plugin_dock_widget("napari-pde", WIDGETS[0])  # finds the one that is open
    settle(widget)
    assert isinstance(widget, widgets.DenoiseWidget)
    chosen = widget.preview.shown.tile.call.step.parameters
    assert float(widget.noise_note.text().removeprefix("Found noise of about ")[:-1]) == pytest.approx(
        10, 0.05
    )
    assert widget.noise_note.isVisibleTo(widget.native)
    numbers = widget.parameters.numbers
    assert {name: numbers[name].shown for name in numbers} == {name: chosen[name] for name in numbers}


def test_a_suggestion_is_cleared_when_its_image_is_removed(viewer, volume, dock, settle):
    volume[:, 20, 7] = 60000
    layer = viewer.add_image(volume)
    widget = dock(WIDGETS[0], preview=False)
    assert "Repair hot voxels" in widget.advice.text()
    viewer.layers.remove(layer)
    settle(widget)
    assert widget.advice.text() == ""


def test_denoise_applies_strength_and_updates_its_suggestions(viewer, volume, dock, apply, settle):
    volume[:, 20, 7] = 60000
    viewer.add_image(volume)
    widget = dock(WIDGETS[0], preview=False)
    assert "Repair hot voxels" in widget.advice.text()
    widget.parameters["repair_outliers"].value = True
    assert widget.advice.text() == ""
    strength = widget.parameters["strength"]
    strength.slider.setValue(strength.slider.maximum() // 4)
    assert_array_equal(apply(widget).data, pde.denoise(volume, strength=0.5, repair_outliers=True))
    widget.inputs.image.value = viewer.add_image(rough_anatomy((40, 48, 48)))
    settle(widget)
    assert "cannot be told from the anatomy" in widget.noise_note.text()
    assert "Expert settings > Noise level" in widget.noise_note.text()
    assert (widget.noise_note.is_warning, "`" in widget.noise_note.text()) == (True, False)
    widget.noise.value = 5
    assert not widget.noise_note.is_warning


def test_magnitude_dicom_suggests_the_rician_model(viewer, dock, tmp_path):
    image = pydicom.dcmread(files("pydicom") / "data/test_files/MR_small.dcm")
    image.ImageType = ["ORIGINAL", "PRIMARY", "M"]
    image.save_as(tmp_path / "a.dcm")
    viewer.open(tmp_path / "a.dcm", plugin="napari-pde")
    widget = dock(WIDGETS[0], preview=False)
    assert "Rician" in widget.advice.text()
    widget.parameters["noise_model"].value = "rician"
    assert "Rician" not in widget.advice.text()


def test_a_threshold_follows_each_channel(viewer, volume, dock, apply):
    image = np.stack([volume, 100 * volume[::-1]])
    viewer.add_image(image, axis_labels=tuple("czyx"))
    widget = dock(preview=False)
    found = widget.noise_note.text().partition("\nFound in channel 1: noise of about ")[2]
    assert float(found) == pytest.approx(1000, 0.05)
    assert_array_equal(apply(widget).data, pde.perona_malik(image, channel_axis=0))


def test_the_noise_of_a_colour_picture_is_estimated_once(viewer, volume, dock, settle, monkeypatch, rng):
    picture = rng.normal(np.kron(volume[5, ::4, ::4], np.ones((6, 6)))[..., None], 5, (60, 72, 3)).astype(
        "f4"
    )
    estimated, estimate = [], noise.estimate._frame_noise
    monkeypatch.setattr(
        noise.estimate, "_frame_noise", lambda *given: estimated.append(given[1]) or estimate(*given)
    )
    viewer.add_image(picture, rgb=True)
    widget = dock("Denoise (automatic)")
    assert len(estimated) == 3
    assert float(widget.noise_note.text().split()[4]) == pytest.approx(5, rel=0.2)
    assert_array_equal(widget().data, pde.denoise(picture, channel_axis=-1, shared_edges=True))
    widget.shared_edges.value = False
    settle(widget)
    assert widget.noise_note.text().count("Found in channel") == 3


def test_controls_follow_the_noise_level_and_the_voxel_size(viewer, volume, dock, apply, settle):
    faint = viewer.add_image(volume * 1e-6, scale=(0.4, 0.1, 0.1), units="um")
    bright = viewer.add_image(volume * 1000, scale=(2, 2, 2), units="mm")
    viewer.layers.selection.active = faint
    widget = dock("Bilateral", preview=False)
    length, grey = widget.parameters["sigma"], widget.parameters["sigma_range"]
    assert (length.unit.text(), widget.inputs.use_voxel_size.current_choice) == ("µm", "0.4×0.1×0.1 µm")
    start = length.value, grey.value
    assert 5e-6 < grey.value < 5e-5
    grey.slider.setValue(grey.slider.maximum())
    assert grey.value == pytest.approx(30 * start[1], rel=0.01)
    widget.inputs.image.value = bright
    settle(widget)
    assert (length.value, grey.value) == pytest.approx((20 * start[0], 1e9 * start[1]), rel=0.01)
    assert length.unit.text() == "mm"
    length.value = 3
    widget.inputs.use_voxel_size.value = False
    assert (length.value, length.unit.text()) == (1.5, "px")


def test_untouched_controls_give_the_default_of_the_library(viewer, volume, dock, apply):
    viewer.add_image(volume, scale=(2, 1, 1))
    assert_array_equal(apply(dock(preview=False)).data, pde.perona_malik(volume, spacing=(2, 1, 1)))


def test_plane_voxel_size_mask_and_operation_reach_the_filter(viewer, volume, dock, apply):
    viewer.add_image(volume, scale=(3, 1, 2))
    mask = viewer.add_labels((volume > 150).astype(np.uint8), scale=(3, 1, 2))
    widget = dock("Morphology", preview=False)
    widget.operation.value = "erosion"
    widget.inputs.plane.native.setCurrentText("Slice by slice (y, x)")
    widget.parameters["radius"].value = 2
    assert_array_equal(apply(widget).data, pde.erosion(volume, 2, axes=(1, 2), spacing=(1, 2)))
    widget.inputs.use_voxel_size.value = False
    widget.inputs.mask_layer.value = mask
    assert_array_equal(apply(widget).data, pde.erosion(volume, 2, axes=(1, 2), mask=mask.data))


def test_heat_takes_steps_in_place_of_a_width(viewer, volume, dock, apply):
    viewer.add_image(volume)
    widget = dock("Heat (Gaussian blur)", preview=False)
    widget.parameters["iterations"].value = 4
    assert_array_equal(apply(widget).data, pde.heat(volume, iterations=4))
    assert not widget.parameters["sigma"].isEnabled()


def test_an_error_is_shown_and_the_widget_still_works(viewer, volume, dock, apply, settle, qtbot):
    widget = dock()
    widget.apply()
    assert widget.run.note.is_error
    assert "Open an image" in widget.run.note.text()
    viewer.add_image(volume)
    settle(widget)
    step = widget.parameters["dt"]
    type_into(qtbot, step.box, "5")
    widget.apply()
    settle(widget)
    assert "stable limit" in widget.run.note.text()
    assert "stable limit" in widget.preview.note.text()
    assert not widget.preview.shown.layer.visible
    type_into(qtbot, step.box, "0,1")
    type_into(qtbot, step.box, "nonsense")
    assert step.box.text() == "0.1"
    assert_array_equal(apply(widget).data, pde.perona_malik(volume, dt=0.1))


@pytest.mark.parametrize("sigma", [-1, 1e9])
def test_a_wrong_length_is_refused_in_the_widgets_words(viewer, volume, heat, settle, sigma):
    viewer.add_image(volume)
    widget = heat()
    widget.sigma.value = sigma
    settle(widget)
    message = widget.preview.note.text()
    assert (message.startswith("Blur width is"), "spacing" in message) == (True, False)


def test_a_mask_of_another_shape_is_explained(viewer, volume, dock, settle):
    viewer.add_image(volume)
    mask = viewer.add_labels(np.ones((5, 5, 5), np.uint8))
    widget = dock()
    widget.inputs.mask_layer.value = mask
    widget.apply()
    settle(widget)
    assert "(5, 5, 5)" in widget.run.note.text()
    assert widget.preview.note.is_error
    viewer.layers.remove(mask)
    settle(widget)
    assert widget.preview.shown.layer.visible


def test_auto_fills_the_controls_and_the_plot_follows(viewer, volume, dock, apply, settle):
    viewer.add_image(volume, scale=(2, 1, 1))
    widget = dock(preview=False)
    widget.parameters["fixed_diffusivity"].value = True
    before = widget.plot.grab().toImage()
    widget.auto_button.native.click()
    settle(widget)
    best = best_perona_malik(CheckedImage.of(volume, (2, 1, 1)))
    assert widget.plot.kappa == best["kappa"]
    assert widget.plot.grab().toImage() != before
    # Differences of two values with noise of 10 have a median size of 9.5, and half that across thick slices.
    assert 6 < np.median(widget.plot.data.gradients["face"]) < 10
    assert_array_equal(apply(widget).data, pde.perona_malik(volume, spacing=(2, 1, 1), **best))


def test_a_blank_image_is_no_error(viewer, dock, apply):
    viewer.add_image(np.zeros((1, 9), np.uint8))
    widget = dock()
    assert not widget.plot.grab().isNull()
    assert_array_equal(apply(widget).data, 0)


def test_directions_from_a_line_a_field_and_a_preset(viewer, volume, dock, apply, settle, assert_previews):
    source = viewer.add_image(volume[5])
    widget = dock("Directional blur")
    direction, sigma = widget.parameters["direction"], widget.parameters["sigma"].value

    def expect(given):
        settle(widget)
        assert_previews(widget, pde.filter_layer(source, pde.directional_blur, direction=given, sigma=sigma))

    direction.angle.value = 90
    expect((1, 0))
    direction.kind.value = "line"
    settle(widget)
    assert "Shapes layer" in widget.preview.note.text()
    shapes = viewer.add_shapes()
    settle(widget)
    assert "Draw a line" in widget.preview.note.text()
    shapes.add_lines(np.array([(2, 2), (5, 6)]))
    expect((3, 4))
    vectors = viewer.add_vectors([[(0, 0), (1, 0)], [(39, 47), (1, 1)]], name=AWKWARD_NAME)
    direction.kind.value = "field"
    direction.guide.value = vectors
    expect(vectors)
    vectors.data = [[(0, 0), (0, 1)]]
    expect(vectors)
    assert_array_equal(run_copied_script(widget, settle).data, apply(widget).data)
    direction.kind.value = "swirl"
    expect("swirl")


def test_an_evolution_and_a_sweep_get_a_slider(viewer, volume, dock, apply, settle, qtbot, assert_previews):
    source = viewer.add_image(volume)
    mask = viewer.add_labels((volume > 150).astype(np.uint8), name=AWKWARD_NAME)
    widget = dock()
    widget.output.kind.value = "evolution"
    evolution = apply(widget)
    assert_array_equal(evolution.data, pde.evolution(pde.perona_malik, volume, frames=6))
    assert (evolution.axis_labels[0], viewer.dims.current_step[0]) == ("diffusion time", 5)
    widget.inputs.mask_layer.value = mask
    settle(widget)
    assert_previews(widget, pde.filter_layer(source, pde.perona_malik, mask=mask))
    widget.output.kind.value = "sweep"
    widget.output.frames.value = 3
    type_into(qtbot, widget.output.first, "4")
    type_into(qtbot, widget.output.last, "12")
    sweep = apply(widget)
    assert "4, 8, 12" in widget.run.note.text()
    assert_array_equal(sweep.data, pde.sweep(pde.perona_malik, volume, "kappa", [4, 8, 12], mask=mask.data))
    assert_array_equal(run_copied_script(widget, settle).data, sweep.data)


def test_the_real_t1_is_filtered_in_3d_and_saved(viewer, real_data, dock, apply, tmp_path):
    import nibabel

    path = real_data / "t1" / "studyforrest_T1w_0.7mm.nii.gz"
    viewer.open(path, plugin="napari-pde")
    result = apply(dock())
    assert result.metadata["napari_pde"]["parameters"]["axes"] == [0, 1, 2]
    result.save(str(tmp_path / "out.nii"), plugin="napari-pde")
    original, saved = nibabel.load(path), nibabel.load(tmp_path / "out.nii")
    assert_array_equal(saved.affine, original.affine)
    before, after = (np.asarray(image.dataobj[..., 200], float) for image in (original, saved))
    assert np.corrcoef(before.ravel(), after.ravel())[0, 1] > 0.98
    assert np.abs(np.diff(after)).mean() < 0.9 * np.abs(np.diff(before)).mean()
