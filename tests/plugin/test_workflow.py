"""Test a user's workflow from opening a file to saving the result."""

import shlex

import nibabel
import numpy as np
import pytest
import tifffile
from napari.layers import Labels
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QApplication, QFileDialog, QPushButton

import napari_pde as pde
from napari_pde.cli import main
from napari_pde.plugin.napari_compat import camera_of

LONG_NAME = "sub-02_ses-followup_acq-mprage_rec-norm_run-02_T1w_" + "x" * 60


def test_the_widget_follows_the_selected_image(viewer, volume, heat, apply, settle, assert_previews):
    first = viewer.add_image(volume, name="sub-01")
    widget = heat()
    second = viewer.add_image(volume[::-1] * 2, name=LONG_NAME)
    settle(widget)
    assert (widget.inputs.image.value, widget.inputs.full_name.text()) == (second, LONG_NAME)
    assert list(viewer.layers) == [first, second, widget.preview.shown.layer]
    assert widget.preview.note.text() == "Exactly what Apply will give."
    assert widget.native.minimumSizeHint().width() < 400

    viewer.layers.selection.active = first
    settle(widget)
    assert list(viewer.layers) == [first, widget.preview.shown.layer, second]
    assert f"{LONG_NAME} lies over the preview of sub-01" in widget.preview.note.text()
    first.name = "sub-02"
    assert "the preview of sub-02" in widget.preview.note.text()
    second.visible = False
    assert widget.preview.note.text() == "Exactly what Apply will give."

    labels = viewer.add_labels(np.zeros(volume.shape, np.uint8))
    result = apply(widget)
    assert list(viewer.layers) == [first, result, second, labels]
    assert viewer.layers.selection.active is result
    widget.parameters["sigma"].value = 2  # tuning goes on from the source, not from the result
    settle(widget)
    assert_previews(widget, pde.filter_layer(first, pde.heat, sigma=2))
    assert viewer.layers.index(widget.preview.shown.layer) == 2


def test_looking_at_a_result_neither_filters_it_again_nor_loses_the_tuning(
    viewer, volume, dock, apply, settle
):
    source = viewer.add_image(volume)
    widget = dock()
    widget.parameters["kappa"].value = 33
    result = apply(widget)
    for layer in (source, result):
        viewer.layers.selection.active = layer
    settle(widget)
    assert (widget.inputs.image.value, list(viewer.layers)) == (result, [source, result])
    viewer.layers.selection.active = source
    settle(widget)
    assert widget.preview.shown.tile.call.step.parameters["kappa"] == 33


def test_no_writer_saves_a_preview(viewer, volume, heat, tmp_path):
    viewer.add_image(volume)
    preview = heat().preview.shown.layer
    for name, plugin in [("a.nii", "napari-pde"), ("a.tif", "napari")]:
        with pytest.raises(OSError, match="press Apply"):
            preview.save(str(tmp_path / name), plugin=plugin)
        assert not (tmp_path / name).exists()


def test_a_short_evolution_says_so_and_a_sweep_names_its_values(viewer, volume, heat, apply):
    layer = viewer.add_image(volume, scale=(0.3, 0.1, 0.1), units="um")
    with pytest.warns(UserWarning, match="3 frames, not 6"):
        pde.filter_layer(layer, pde.heat, iterations=2, evolution=6)
    widget = heat(preview=False)
    widget.parameters["iterations"].value = 2
    widget.output.kind.value = "evolution"
    viewer.layers.remove(apply(widget))
    assert "3 frames, not 6" in widget.run.note.text()
    widget.parameters["iterations"].value = None
    widget.output.kind.value = "sweep"
    widget.output.first.display(0.1)
    widget.output.last.display(0.37)
    sweep = apply(widget)
    viewer.dims.set_current_step(0, 3)
    assert (viewer.dims.axis_labels[0], sweep.axis_labels[0]) == ("0.262 µm (blur width)", "sigma")
    viewer.add_image(
        np.zeros((6, *volume.shape)), scale=(1, 0.3, 0.1, 0.1), units=("pixel", "um", "um", "um")
    )
    viewer.layers.remove(sweep)
    assert "0.262" not in viewer.dims.axis_labels[0]


def test_the_removed_part_can_be_a_layer_or_a_file(
    viewer, volume, heat, apply, settle, assert_previews, tmp_path
):
    source = viewer.add_image(volume, colormap="green")
    widget = heat()
    widget.output.kind.value = "removed"
    settle(widget)
    sigma = widget.parameters["sigma"].value
    assert widget.preview.note.text().startswith("What the filter removes.")
    assert_previews(widget, pde.filter_layer(source, pde.heat, sigma=sigma, removed=True))
    result = apply(widget)
    assert_array_equal(result.data, volume - pde.heat(volume, sigma))
    assert (result.name, result.colormap.name, sum(result.contrast_limits)) == (
        "volume Heat removed",
        "gray",
        0,
    )
    widget.output.kind.value = "removed to disk"
    widget.output.path.value = tmp_path / "noise"
    apply(widget)
    assert_array_equal(pde.read(tmp_path / "noise.ome.zarr").data, result.data)


def test_a_top_hat_keeps_its_colours_and_gets_its_own_contrast(viewer, volume):
    source = viewer.add_image(volume[5] + 1000, colormap="green")
    result = pde.filter_layer(source, pde.opening, radius=2, removed=True)
    assert (result.colormap.name, result.contrast_limits[0]) == ("green", 0)
    assert result.contrast_limits[1] < 200


@pytest.mark.usefixtures("window")
def test_anatomical_views_are_upright_and_mark_the_patients_sides(viewer, scan, heat):
    (layer,) = viewer.open(scan.get_filename(), plugin="napari-pde")
    views = heat(preview=False).inputs.views

    def sides():
        return "".join(views.overlay.letters.get(side, "") for side in ("top", "bottom", "left", "right"))

    for name, expected in {"Coronal": "SIRL", "Sagittal": "SIAP", "Axial": "APRL"}.items():
        views.buttons[name].click()
        assert sides() == expected
        assert [each for each, button in views.buttons.items() if button.isChecked()] == [name]
    # The side marked L is the one where the file's own affine puts the patient's left.
    voxels = [np.argwhere(scan.get_fdata() == layer.data[0, 0, column])[0] for column in (0, -1)]
    assert np.diff(nibabel.affines.apply_affine(scan.affine, voxels)[:, 0]) < 0
    camera_of(viewer).orientation2d = ("down", "left")
    assert sides() == "APLR"
    viewer.dims.transpose()
    assert sides() == "RLPA"
    viewer.dims.ndisplay = 3
    assert sides() == ""


def test_no_sides_are_claimed_for_a_file_that_states_none(viewer, heat, tmp_path):
    nibabel.AnalyzeImage(np.zeros((7, 8, 9), np.int16), np.eye(4)).to_filename(tmp_path / "a.hdr")
    viewer.open(tmp_path / "a.hdr", plugin="napari-pde")
    views = heat(preview=False).inputs.views
    assert (views.isHidden(), views.overlay.letters) == (True, {})


def test_save_result_is_filled_in_from_the_source(viewer, scan, heat, apply, click, tmp_path):
    stored = (scan.get_fdata() * 1000).astype(np.uint16)
    nibabel.Nifti1Image(stored, scan.affine).to_filename(tmp_path / "T1.nii.gz")
    viewer.open(tmp_path / "T1.nii.gz", plugin="napari-pde")
    widget = heat(preview=False)
    assert not widget.run.save_button.enabled

    def save_dialog():
        widget.run.save_button.native.click()
        return widget.exports.save_dialog

    apply(widget)
    dialog = save_dialog()
    assert dialog.path == tmp_path / "T1_Heat.nii.gz"
    dialog.dtype.value = "uint16"
    assert click(widget, dialog.ok_button).startswith("Saved T1_Heat.nii.gz")
    saved = nibabel.load(tmp_path / "T1_Heat.nii.gz")
    exact = pde.heat(stored, widget.parameters["sigma"].value, spacing=(1, 2, 3))
    assert saved.get_data_dtype() == np.uint16
    assert_allclose(saved.dataobj, exact, atol=0.51)
    assert_allclose(saved.affine, scan.affine, atol=1e-5)

    dialog = save_dialog()
    assert dialog.path.name == "T1_Heat_2.nii.gz"
    dialog.name.setText("T1.nii.gz")
    dialog.ok_button.click()
    assert "is the source" in dialog.note.text()
    dialog.name.setText("T1_Heat")
    assert dialog.ok_button.text() == "Replace"
    dialog.all_formats.click()
    dialog.format.value = ".ome.tif"
    assert (dialog.name.text(), dialog.ok_button.text()) == ("T1_Heat.ome.tif", "Save")
    dialog.reject()

    widget.output.kind.value = "removed"
    apply(widget)
    dialog = save_dialog()
    dialog.dtype.value = "uint16"
    assert "were clipped" in click(widget, dialog.ok_button)
    assert_array_equal(nibabel.load(tmp_path / "T1.nii.gz").dataobj, stored)


@pytest.mark.parametrize("reader", ["napari", "napari-pde"])
def test_the_copied_command_gives_the_result(viewer, cells, heat, click, reader):
    viewer.open(cells, plugin=reader)
    widget = heat(preview=False)
    widget.parameters["sigma"].value = 0.7
    widget.inputs.plane.native.setCurrentText("Slice by slice (y, x)")
    assert click(widget, widget.run.command_button).startswith("Copied")
    program, *arguments = shlex.split(QApplication.clipboard().text())
    assert (program, main(arguments)) == ("napari-pde", 0)
    expected = pde.heat(tifffile.imread(cells), 0.7, axes=(2, 3), spacing=0.5)
    assert_array_equal(tifffile.imread(cells.with_name("cells_heat.tif")), expected)


@pytest.fixture
def study(tmp_path, volume):
    """Write two subjects, of which the second is five times as noisy."""
    for name, factor in {"sub-01": 1, "sub-02": 5}.items():
        (tmp_path / "raw" / name).mkdir(parents=True)
        pde.write(tmp_path / "raw" / name / "a.tif", pde.Volume(volume * factor, spacing=1, unit="um"))
    return tmp_path / "raw"


@pytest.mark.parametrize("values", ["each", "all"])
def test_apply_to_files(viewer, volume, study, dock, click, values, monkeypatch):
    (study / "broken.tif").write_text("no image")
    viewer.open(study / "sub-01" / "a.tif", plugin="napari-pde")
    widget = dock(preview=False)
    widget.parameters["iterations"].value = 3
    widget.run.files_button.native.click()
    dialog, out = widget.exports.files_dialog, study.with_name("out")
    dialog.ok_button.click()
    assert "Add the files" in dialog.note.text()
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(study))
    next(each for each in dialog.findChildren(QPushButton) if each.text() == "Add a folder…").click()
    dialog.folder.setText(str(out))
    dialog.values.value = values
    dialog.report.setChecked(True)
    message = click(widget, dialog.ok_button)
    assert message.startswith("2 filtered, 1 failed")
    assert "broken.tif failed" in message
    assert (out / "napari-pde-report.html").exists()
    kappa = widget.parameters["kappa"].value if values == "all" else None
    expected = pde.perona_malik(volume * 5, kappa, iterations=3)
    assert_array_equal(tifffile.imread(out / "sub-02" / "a.tif"), expected)


def test_apply_to_files_can_be_cancelled(viewer, volume, study, heat, gate, wait_for):
    viewer.add_image(volume)
    widget = heat(preview=False)
    widget.run.files_button.native.click()
    dialog, out = widget.exports.files_dialog, study.with_name("out")
    dialog.sources.setPlainText(str(study / "*" / "*.tif"))
    dialog.folder.setText(str(out))
    gate.shut()
    dialog.ok_button.click()
    wait_for(lambda: gate.waiting and widget.run.bar.value() > 0)
    widget.run.cancel_button.native.click()
    wait_for(lambda: gate.stopped and (out / "napari-pde-study.csv").exists())
    assert widget.run.note.text().startswith("Stopped")
    assert not list(out.rglob("*.tif"))


def test_the_buttons_stay_in_sight_on_a_small_screen(make_napari_viewer, scan, settle):
    viewer = make_napari_viewer(show=True)
    viewer.open(scan.get_filename(), plugin="napari-pde")
    _, widget = viewer.window.add_plugin_dock_widget("napari-pde", "Perona-Malik")
    widget.parameters.expert_toggle.click()
    widget.inputs.axes.fold.click()
    viewer.window.resize(1366, 700)
    settle(widget)
    window, button = viewer.window._qt_window, widget.run.command_button.native
    assert (window.width(), window.height()) == (1366, 700)
    assert window.rect().contains(button.mapTo(window, button.rect().bottomRight()))
    assert widget.native.width() < 400


@pytest.mark.usefixtures("window")
def test_a_layer_stays_selected_when_the_preview_goes(viewer, volume, heat, settle):
    source = viewer.add_image(volume.astype(np.uint8))
    widget = heat()
    viewer.layers.selection.active = widget.preview.shown.layer
    widget.preview.switch.value = False
    settle(widget)
    assert viewer.layers.selection.active is source
    widget.preview.switch.value = True
    settle(widget)
    viewer.layers.pop(0)  # as Convert to Labels does
    viewer.layers.insert(0, labels := Labels(source.data))
    settle(widget)
    assert list(viewer.layers) == [labels] == list(viewer.layers.selection)
