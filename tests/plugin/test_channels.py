import shlex

import dask.array as da
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.notifications import notification_manager
from numpy.testing import assert_allclose, assert_array_equal

import napari_pde as pde
from napari_pde.cli import main
from napari_pde.io.details import Channel, Details
from napari_pde.plugin.layers.channels import split_channels
from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.layers.volume_to_layer import to_layer_data
from napari_pde.plugin.widgets import layer_list
from napari_pde.plugin.writer import write_tiff

CHANNELS = (Channel((0, 0, 255), None, (10, 200), 358, 461), Channel((255, 128, 0), None, (0, 65535)))


@pytest.fixture
def time_lapse(rng):
    data = (rng.normal(100, 10, (3, 6, 2, 20, 24)) * [[[1]], [[20]]]).astype(np.uint16)
    details = Details(channels=CHANNELS)
    return pde.Volume(data, "tzcyx", (2, 0.5, 0.5), "um", channel_names=("DAPI", "actin"), details=details)


def as_layer(volume):
    return Layer.create(*to_layer_data(volume, "film"))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_channels_get_their_names_colours_contrast_and_units(time_lapse, wrap):
    dapi, actin = split_channels(as_layer(time_lapse.with_data(wrap(time_lapse.data))))
    assert (dapi.name, dapi.colormap.name, dapi.contrast_limits) == ("DAPI (film)", "blue", [10, 200])
    assert_allclose(actin.colormap.map(np.ones(1))[0, :3], (1, 128 / 255, 0), atol=1e-3)
    assert 2300 < actin.contrast_limits[1] < 3000  # the file's is only the range of the type
    assert_array_equal(actin.data, time_lapse.data[:, :, 1])
    assert (actin.axis_labels, tuple(actin.scale), str(actin.units[-1])) == (
        tuple("tzyx"),
        (1, 2, 0.5, 0.5),
        "micrometer",
    )


def test_channels_are_joined_without_a_copy_and_only_on_the_same_grid(time_lapse):
    whole = as_layer(time_lapse)
    channels = split_channels(whole)
    image = SourceLayers.of(channels).image.data
    assert np.shares_memory(image, whole.data)
    assert_array_equal(image, np.moveaxis(time_lapse.data, 2, 0))
    channels[1].translate = (0, 0, 1, 0)
    with pytest.raises(ValueError, match="one at a time"):
        SourceLayers.of(channels)


def test_filtered_channels_are_saved_as_one_file_in_their_order(time_lapse, tmp_path):
    viewer = ViewerModel()
    results = pde.filter_layer(split_channels(as_layer(time_lapse)), pde.heat, sigma=1)
    viewer.layers.extend(results[::-1])
    results[1].colormap, results[1].contrast_limits = "red", (5, 50)
    viewer.layers.save(str(tmp_path / "out.ome.tif"), plugin="napari-pde")
    saved = pde.read(tmp_path / "out.ome.tif")
    expected = pde.heat(time_lapse.data, 1, axes=(1, 3, 4), spacing=time_lapse.spacing)
    assert_array_equal(saved.data.transpose([saved.axes.index(name) for name in time_lapse.axes]), expected)
    assert (saved.channel_names, saved.spacing, len(saved.filters)) == (
        time_lapse.channel_names,
        time_lapse.spacing,
        1,
    )
    assert saved.details.channels == (CHANNELS[0], Channel((255, 0, 0), None, (5, 50)))


def test_a_record_that_is_true_of_one_channel_only_is_not_saved_for_all(time_lapse, tmp_path):
    dapi, actin = split_channels(as_layer(time_lapse))
    layers = [pde.filter_layer(dapi, pde.heat, sigma=1), actin]
    with pytest.warns(UserWarning, match="filtered in different ways"):
        write_tiff(str(tmp_path / "out"), [layer.as_layer_data_tuple() for layer in layers])
    assert pde.read(tmp_path / "out.ome.tif").filters == ()


def test_an_image_without_channels_says_so():
    with pytest.raises(ValueError, match="no channels"):
        split_channels(Image(np.zeros((9, 9, 9))))


@pytest.mark.parametrize("reader", ["napari", "napari-pde"])
def test_split_preview_apply_and_save(viewer, cells, dock, click, settle, reader, qapp):
    viewer.open(cells, plugin=reader)
    widget = dock()
    click(widget, widget.inputs.split_button)
    first, first_preview, second, second_preview = viewer.layers
    assert (first.name, first.colormap.name, second.colormap.name) == (
        "channel 0 (cells)",
        "green",
        "magenta",
    )
    assert_allclose(second.scale, (2, 0.5, 0.5))
    assert [layer.visible for layer in viewer.layers] == [False, True, False, True]
    assert (second_preview.blending, second_preview.colormap.name) == ("additive", "magenta")
    expected = pde.perona_malik(tifffile.imread(cells), channel_axis=1, spacing=(2, 0.5, 0.5))
    assert_array_equal([first_preview.data[0], second_preview.data[0]], expected[3])

    assert "2 channels" in click(widget, widget.run.apply_button)
    assert [layer.visible for layer in viewer.layers] == [False, True, False, True]
    assert_array_equal([layer.data for layer in viewer.layers[1::2]], expected.swapaxes(0, 1))
    widget.run.save_button.native.click()
    assert "Saved cells_Perona-Malik.tif" in click(widget, widget.exports.save_dialog.ok_button)
    assert_array_equal(tifffile.imread(cells.with_name("cells_Perona-Malik.tif")), expected)
    click(widget, widget.run.copy_button)
    exec(qapp.clipboard().text(), names := {})
    assert_array_equal(names["result"][1].data, expected[:, 1])


def test_the_menu_splits_a_previews_source_or_says_why_it_cannot(viewer, volume, cells, heat):
    viewer.add_image(volume, name="plain")
    layer_list.split_selected(viewer)
    assert "plain has no channels" in notification_manager.records[-1].message
    viewer.layers.clear()
    layer_list.split_selected(viewer)
    assert "Select the image" in notification_manager.records[-1].message
    (source,) = viewer.open(cells, plugin="napari-pde")
    viewer.layers.selection.active = heat().preview.shown.layer
    layer_list.split_selected(viewer)
    assert source not in viewer.layers
    assert len(set(viewer.layers) - set(layer_list.PREVIEW_LAYERS)) == 2


@pytest.mark.usefixtures("window")
def test_filtering_one_channel_hides_only_its_source(viewer, cells, heat, apply, settle):
    viewer.open(cells, plugin="napari-pde")
    menu = next(each.menu() for each in viewer.window.layers_menu.actions() if each.text() == "Filter")
    next(action for action in menu.actions() if action.text().startswith("Split")).trigger()
    first, second = viewer.layers
    widget = heat(preview=False)
    widget.inputs.together.value = False
    widget.preview.switch.value = True
    settle(widget)
    assert list(viewer.layers) == [first, widget.preview.shown.layer, second]
    assert (first.visible, second.visible) == (False, True)
    first.visible = True  # the preview gives way, or the two would add up
    settle(widget)
    assert (list(viewer.layers), first.visible) == ([first, second], True)
    older, newer = apply(widget), apply(widget)
    assert list(viewer.layers) == [first, older, newer, second]
    assert [layer.visible for layer in viewer.layers] == [False, False, True, True]
    viewer.layers.remove(older)
    assert not first.visible
    viewer.layers.remove(newer)
    assert first.visible


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_channels_go_to_disk_and_into_a_sweep_together(viewer, time_lapse, heat, click, tmp_path, wrap):
    viewer.add_layer(as_layer(time_lapse.with_data(wrap(time_lapse.data))))
    widget = heat(preview=False)
    click(widget, widget.inputs.split_button)
    widget.parameters["sigma"].value = 1
    widget.inputs.plane.native.setCurrentText("Slice by slice (y, x)")
    expected = pde.heat(time_lapse.data, 1, axes=(3, 4), spacing=0.5)
    widget.output.kind.value = "disk"
    widget.output.path.value = tmp_path / "out"
    assert "added 2 channels" in click(widget, widget.run.apply_button)
    stored, shown = pde.read(tmp_path / "out.ome.zarr"), viewer.layers[3]
    assert_array_equal(stored.data, expected.swapaxes(1, 2))
    assert stored.channel_names == time_lapse.channel_names
    assert_array_equal(shown.data[0] if shown.multiscale else shown.data, expected[:, :, 1])
    widget.output.kind.value = "sweep"
    assert "Added 2 channels" in click(widget, widget.run.apply_button)
    assert_array_equal(viewer.layers[-1].data[1], expected[:, :, 1])


def test_split_channels_give_a_command_and_a_study_for_their_file(viewer, cells, dock, click, qapp):
    viewer.open(cells, plugin="napari")
    widget = dock(preview=False)
    click(widget, widget.inputs.split_button)
    widget.parameters["kappa"].value = 50
    click(widget, widget.run.apply_button)
    expected = np.stack([layer.data for layer in viewer.layers[1::2]], axis=1)
    assert click(widget, widget.run.command_button).startswith("Copied")
    assert main(shlex.split(qapp.clipboard().text())[1:]) == 0
    assert_array_equal(tifffile.imread(cells.with_name("cells_perona_malik.tif")), expected)
    widget.run.files_button.native.click()
    dialog = widget.exports.files_dialog
    dialog.sources.setPlainText(f'"{cells}"')  # as Windows copies a path
    dialog.folder.setText(f'"{cells.with_name("out")}"')
    assert click(widget, dialog.ok_button).startswith("1 filtered;")
    assert_array_equal(tifffile.imread(cells.with_name("out") / "cells.tif"), expected)
