"""Test how each axis gets its meaning: from the layer, its file, the user or a guess."""

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image
from numpy.testing import assert_array_equal

import napari_pde as pde
from napari_pde.plugin.layers.source_layers import SourceLayers


def right_result(cells, sigma):
    return pde.heat(tifffile.imread(cells), sigma, axes=(0, 2, 3), spacing=(2, 0.5, 0.5))


def test_a_file_opened_by_napari_gives_its_axes_and_voxel_size(viewer, cells, heat, apply, assert_previews):
    (layer,) = viewer.open(cells, plugin="napari")
    widget = heat()
    assert widget.inputs.axes.note.text() == "Took the axes and voxel size from cells.tif."
    assert widget.inputs.axes.fold.text().endswith("Axes: z, channel, y, x")
    assert widget.inputs.use_voxel_size.current_choice == "2×0.5×0.5 µm"
    sigma = widget.parameters["sigma"].value
    assert_previews(widget, pde.filter_layer(layer, pde.heat, sigma=sigma))
    result = apply(widget)
    assert_array_equal(result.data, right_result(cells, sigma))
    assert_array_equal([result.scale, layer.scale], 1)
    result.save(str(cells.with_name("out.tif")), plugin="napari-pde")
    saved = pde.read(cells.with_name("out.tif"))
    assert (saved.lengths, saved.spacing, saved.unit) == (pde.read(cells).lengths, (2, 0.5, 0.5), "µm")


def test_the_real_hyperstack_keeps_its_channels_apart(real_data):
    (layer,) = ViewerModel().open(real_data / "microscopy/xyzc_16bit__dna_conf_wf.tif", plugin="napari")
    result = pde.filter_layer(layer, pde.heat, sigma=1)
    np.testing.assert_allclose(
        result.data.mean(axis=(0, 2, 3), dtype=float), layer.data.mean(axis=(0, 2, 3)), 1e-4
    )


def test_one_channel_of_a_file_gets_its_voxel_size_and_a_layers_own_scale_wins(cells):
    viewer = ViewerModel()
    layer = viewer.open(cells, plugin="napari", channel_axis=1)[1]
    assert SourceLayers.of(layer).grid.spacing == (2, 0.5, 0.5)
    layer.scale = (3, 1, 1)
    assert SourceLayers.of(layer).grid.spacing == (3, 1, 1)


def test_file_metadata_is_ignored_once_the_shape_differs(cells):
    (layer,) = ViewerModel().open(cells, plugin="napari")
    layer.data = layer.data[:, :, :10]
    with pytest.warns(UserWarning, match="axis 1, of length 2, is only guessed"):
        result = pde.filter_layer(layer, pde.heat, sigma=1)
    assert result.metadata["napari_pde"]["parameters"]["spacing"] == [1, 1, 1]


@pytest.mark.parametrize("shape", [(7, 2, 20, 24), (3, 20, 24), (20, 24, 3), (7, 1, 20, 24)])
def test_an_ambiguous_axis_gives_a_warning(shape):
    with pytest.warns(UserWarning, match="only guessed"):
        pde.filter_layer(Image(np.zeros(shape, np.float32), rgb=False), pde.heat, sigma=1)


@pytest.mark.parametrize(
    ("shape", "layer", "call"),
    [
        ((2, 9, 20, 24), {}, {}),
        ((3, 20, 24), {"axis_labels": tuple("zyx")}, {}),
        ((3, 20, 24), {"scale": (4, 1, 1)}, {}),
        ((3, 20, 24), {}, {"axes": (1, 2)}),
        ((3, 20, 24), {}, {"channel_axis": 0}),
    ],
)
def test_likely_or_stated_axes_give_no_warning(shape, layer, call):
    assert (
        pde.filter_layer(Image(np.ones(shape, np.float32), **layer), pde.heat, sigma=1, **call).data.shape
        == shape
    )


def test_the_user_corrects_the_axes_and_the_voxel_size(viewer, cells, heat, apply):
    layer = viewer.add_image(tifffile.imread(cells))
    widget = heat(preview=False)
    axes = widget.inputs.axes
    assert axes.note.is_warning
    assert axes.fold.isChecked()
    assert axes.fold.text().endswith("Axes (guessed): time, z, y, x")
    viewer.layers.remove(apply(widget))
    assert "only guessed" in widget.run.note.text()
    axes.rows[0].meaning.value = "z"
    axes.rows[1].meaning.value = "c"
    assert (layer.axis_labels, axes.note.text()) == (tuple("zcyx"), "")
    for axis, size in {0: 2, 2: 0.5, 3: 0.5}.items():
        axes.rows[axis].size.display(size)
        axes.rows[axis].size.edited.emit(size)
    axes.unit.value = "µm"
    widget.parameters["sigma"].value = 1
    assert widget.parameters["sigma"].unit.text() == "µm"
    assert_array_equal(apply(widget).data, right_result(cells, 1))
    assert_array_equal(pde.filter_layer(layer, pde.heat, sigma=1).data, right_result(cells, 1))
    axes.rows[0].meaning.value = "t"
    axes.rows[2].meaning.value = "axis2"
    assert (axes.note.is_error, layer.axis_labels) == (True, tuple("tcyx"))
