"""Test that the buttons act on the picture: all the steps that made it, and the view that is chosen."""

import shlex

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_pde as pde
from napari_pde.cli import main
from napari_pde.io.formats import WRITTEN_SUFFIXES


@pytest.fixture
def chain(viewer, volume, heat, dock, tmp_path):
    """Blur a file that was blurred once before, and open Morphology on the result."""
    pde.write(tmp_path / "raw.tif", pde.Volume(volume, spacing=(2, 1, 1), unit="um"))
    assert main(["heat", str(tmp_path / "raw.tif"), str(tmp_path / "a.tif"), "--sigma", "0.5"]) == 0
    viewer.open(tmp_path / "a.tif", plugin="napari-pde")
    heat(preview=False)(sigma=2)
    return dock("Morphology", preview=False)


@pytest.fixture
def expected(chain, tmp_path):
    blurred = pde.heat(tifffile.imread(tmp_path / "a.tif"), 2, spacing=(2, 1, 1))
    return pde.dilation(blurred, 2, spacing=(2, 1, 1))


def run_commands(text):
    for command in text.split(" && "):
        assert main(shlex.split(command)[1:]) == 0


def run_study(widget, click, source, left_out=()):
    widget.run.files_button.native.click()
    dialog = widget.exports.files_dialog
    dialog.sources.setPlainText(str(source))
    dialog.folder.setText(str(source.with_name(f"out{len(left_out)}")))
    for index in left_out:
        dialog.steps[index].click()
    assert click(widget, dialog.ok_button).startswith("1 filtered")
    return tifffile.imread(source.with_name(f"out{len(left_out)}") / source.name)


def test_a_script_and_a_command_run_the_whole_chain(viewer, chain, expected, click, qapp, tmp_path):
    assert click(chain, chain.run.command_button).startswith("Copied Heat, then Dilation.")
    run_commands(qapp.clipboard().text())
    assert_array_equal(tifffile.imread(tmp_path / "a_heat_dilation.tif"), expected)
    assert click(chain, chain.run.copy_button).startswith("Copied Heat, then Dilation.")
    viewer.layers.remove("a Heat")
    exec(qapp.clipboard().text(), names := {})
    assert_array_equal(names["result"].data, expected)


def test_files_get_the_ticked_steps(chain, expected, click, tmp_path):
    source = tmp_path / "a.tif"
    assert_array_equal(run_study(chain, click, source), expected)
    titles = [box.text() for box in chain.exports.files_dialog.steps]
    assert titles == ["1. Heat, blur width 2 µm", "2. Dilation, radius 2 µm"]
    alone = pde.dilation(tifffile.imread(source), 2, spacing=(2, 1, 1))
    assert_array_equal(run_study(chain, click, source, left_out=[0]), alone)


def test_an_earlier_step_follows_each_files_noise(viewer, volume, dock, heat, click, tmp_path):
    viewer.add_image(volume)
    dock(preview=False)(iterations=3)
    tifffile.imwrite(tmp_path / "a.tif", volume * 5)
    expected = pde.heat(pde.perona_malik(volume * 5, iterations=3), 1.5)
    assert_array_equal(run_study(heat(preview=False), click, tmp_path / "a.tif"), expected)


def test_a_result_that_is_only_looked_at_is_not_filtered_twice(viewer, volume, heat, click):
    source = viewer.add_image(volume)
    widget = heat()
    result = widget()
    for layer in (source, result):
        viewer.layers.selection.active = layer
    assert click(widget, widget.run.copy_button).startswith("Copied Heat. ")
    assert click(widget, widget.run.command_button).startswith("Copied Heat. ")
    assert widget.call_button.text == "Apply again, to this result"
    widget.sigma.value = 1
    assert click(widget, widget.run.command_button).startswith("Copied Heat, then Heat. ")


def test_a_script_starts_from_a_result_that_was_edited(viewer, volume, heat, click, qapp):
    edited = viewer.add_layer(pde.filter_layer(viewer.add_image(volume), pde.heat, sigma=1))
    edited.data = volume[::-1]
    widget = heat(preview=False)
    click(widget, widget.run.copy_button)
    exec(qapp.clipboard().text(), names := {})
    assert_array_equal(names["result"].data, pde.heat(volume[::-1], 1.5))


def test_a_command_names_no_file_that_holds_another_image(viewer, scan, dock, heat, click, qapp):
    (layer,) = viewer.open(scan.get_filename(), plugin="napari-pde")
    widget = heat(preview=False)
    assert "filters scan.nii" in click(widget, widget.run.command_button)
    projection = viewer.add_image(layer.data.max(axis=0), metadata=layer.metadata)
    viewer.add_labels(np.ones(layer.data.shape, np.uint8), scale=layer.scale, translate=layer.translate)
    assert widget.image.value is projection
    for each in (widget, dock("Morphology of labels", preview=False)):
        assert "INPUT and OUTPUT" in click(each, each.run.command_button)
        assert qapp.clipboard().text().split()[2:4] == ["INPUT", "OUTPUT"]


def test_the_dialog_of_files_follows_the_image_on_screen(viewer, volume, scan, dock, click):
    viewer.add_image(volume)
    widget = dock(preview=False)
    for formats in [(".ome.tif", ".tif", ".zarr"), (".nii", ".nii.gz", ".nrrd")]:
        click(widget, widget.run.files_button)
        dialog = widget.exports.files_dialog
        assert dialog.format.choices == ("", *formats)
        assert [box.text() for box in dialog.steps] == ["1. Perona–Malik, steps 10"]
        dialog.reject()
        viewer.open(scan.get_filename(), plugin="napari-pde")


def test_the_dialog_of_files_says_that_it_takes_every_channel(viewer, cells, heat, click):
    viewer.open(cells, plugin="napari-pde")
    widget = heat(preview=False)
    widget.split_channels()
    for together in (True, False):
        widget.inputs.together.value = together
        click(widget, widget.run.files_button)
        dialog = widget.exports.files_dialog
        dialog.sources.clear()
        dialog.ok_button.click()
        assert dialog.note.is_error
        dialog.sources.setPlainText(str(cells))
        assert (dialog.note.is_error, "every channel" in dialog.note.text()) == (False, not together)
        dialog.reject()


def test_what_files_cannot_take_is_refused_with_a_way_out(viewer, volume, dock, click):
    viewer.add_image(volume[5])
    widget = dock("Directional blur", preview=False)
    widget.output.kind.value = "sweep"
    assert "set Output to New layer" in click(widget, widget.run.command_button)
    widget.output.kind.value, widget.direction.value = "layer", "swirl"
    assert "an angle or a drawn line" in click(widget, widget.run.command_button)


def test_save_takes_the_preview_and_not_an_older_result(viewer, volume, heat, click, settle, tmp_path):
    viewer.add_image(volume)
    widget = heat()
    widget()
    settle(widget)
    assert widget.run.save_button.text == "Save result…"
    widget.sigma.value = 3
    settle(widget)
    assert widget.run.save_button.text == "Apply and save…"
    click(widget, widget.run.save_button)
    dialog = widget.exports.save_dialog
    assert dialog.format.choices == (".ome.tif", ".tif", ".zarr")
    dialog.name.setText("out.mrc")
    assert (dialog.format.value, len(dialog.format.choices)) == (".mrc", 4)
    dialog.all_formats.click()
    assert (dialog.format.value, set(dialog.format.choices)) == (".mrc", set(WRITTEN_SUFFIXES))
    dialog.name.setText(str(tmp_path / "out.tif"))
    click(widget, dialog.ok_button)
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), pde.heat(volume, 3))


@pytest.mark.parametrize("output", ["layer", "evolution"])
def test_apply_gives_what_was_removed_while_that_is_in_view(viewer, volume, heat, apply, output):
    viewer.add_image(volume)
    widget, blurred = heat(), pde.heat(volume, 1.5)
    widget.output.kind.value = output
    for view, label, expected in [
        ("Removed", "Apply, and keep what is removed", volume - blurred),
        ("Original", "Apply the filter", blurred),
        ("Wipe", "Apply", blurred),
    ]:
        widget.preview.compare.value = view
        assert widget.call_button.text == label
        assert_array_equal(np.reshape(apply(widget).data, (-1, *volume.shape))[-1], expected)


def test_a_command_names_its_output_after_what_it_holds(viewer, scan, heat, click, qapp):
    viewer.open(scan.get_filename(), plugin="napari-pde")
    widget = heat()
    widget.preview.compare.value = "Removed"
    click(widget, widget.run.command_button)
    assert "_heat_removed." in shlex.split(qapp.clipboard().text())[3]


def test_top_hat_is_previewed_applied_and_copied(viewer, volume, dock, click, qapp):
    source = viewer.add_image(volume[5])
    widget = dock("Morphology")
    widget.operation.native.setCurrentText("Top-hat (subtract background)")
    background = pde.opening(volume[5], 10)
    for view, name, expected in [
        ("Filtered", "Top-hat", volume[5] - background),
        ("Removed", "Background", background),
    ]:
        widget.preview.compare.value = view
        click(widget, widget.run.copy_button)
        assert_array_equal(widget.preview.shown.layer.data, expected)
        result = widget()
        assert result.name == f"{source.name} {name}"
        assert_array_equal(result.data, expected)
        assert ("removed=True" in qapp.clipboard().text()) == (name == "Top-hat")
