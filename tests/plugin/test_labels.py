import nibabel
import numpy as np
import pytest
from napari.layers import Image, Labels
from numpy.testing import assert_allclose, assert_array_equal

import napari_pde as pde


@pytest.fixture
def labels():
    """Make labels of two touching blocks and a speck."""
    labels = np.zeros((9, 24, 28), np.uint8)
    labels[1:8, 4:14, 4:14], labels[1:8, 4:20, 14:24], labels[4, 20, 3] = 1, 7, 200
    return labels


def test_a_result_is_a_labels_layer_with_its_colours_and_features(labels):
    colours = {1: "red", 7: "blue", None: "gray"}
    layer = Labels(labels, colormap=colours, features={"index": [1, 7], "kind": ["a", "b"]}, scale=(2, 1, 1))
    with pytest.warns(UserWarning, match="1 .*vanished"):
        result = pde.filter_layer(layer, pde.erode_labels, radius=1.5)
    assert isinstance(result, Labels)
    assert (result.data.dtype, set(np.unique(result.data))) == (np.uint8, {0, 1, 7})
    assert_array_equal([result.get_color(1), result.get_color(7)], [(1, 0, 0, 1), (0, 0, 1, 1)])
    assert list(result.features["kind"]) == ["a", "b"]
    assert result.metadata["napari_pde"]["parameters"]["spacing"] == [2, 1, 1]


def test_labels_are_never_blurred_and_an_image_of_labels_becomes_labels(labels):
    with pytest.raises(TypeError, match="smooth_labels"):
        pde.filter_layer(Labels(labels), pde.heat, sigma=1)
    result = pde.filter_layer(Image(labels), pde.dilate_labels, radius=1)
    assert isinstance(result, Labels)
    assert_array_equal(result.data, pde.dilate_labels(labels, 1))


@pytest.mark.parametrize(
    ("name", "operation"), [("Morphology of labels", "open_labels"), ("Smooth labels", "smooth_labels")]
)
def test_the_widgets_preview_and_apply(
    viewer, volume, labels, dock, apply, settle, assert_previews, name, operation
):
    source = viewer.add_labels(labels)
    viewer.add_image(volume, visible=False)
    widget = dock(name)
    widget.operation.value = operation
    assert widget.inputs.image.choices == (source,)
    source.brush_size = 6
    source.paint((4, 20, 9), 3)
    settle(widget)
    with pytest.warns(UserWarning, match="vanished"):
        expected = pde.filter_layer(source, getattr(pde, operation), **widget.parameters.read(None))
    assert_previews(widget, expected)
    assert (source.visible, source.contour, widget.preview.shown.layer.contour) == (True, 1, 0)
    assert "2 of 4 labels would vanish: 3, 200" in widget.advice.text()
    source.mode = "paint"
    assert source.mode == "paint"
    assert_array_equal(widget.preview.shown.layer.get_color(7), source.get_color(7))
    result = apply(widget)
    assert_array_equal(result.data, expected.data, strict=True)
    assert "vanished" in widget.run.note.text()
    assert (viewer.layers.index(result), source.visible) == (1, False)
    assert (source.contour, result.contour) == (0, 0)


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".ome.tif", ".tif", ".ome.zarr"])
def test_labels_come_back_from_a_file_as_labels_in_their_place(viewer, labels, tmp_path, suffix):
    layer = Labels(labels, scale=(2, 0.5, 0.5), translate=(4, 5, 6), units="mm")
    layer.save(str(tmp_path / f"a{suffix}"), plugin="napari-pde")
    (back,) = viewer.open(tmp_path / f"a{suffix}", plugin="napari-pde")
    assert isinstance(back, Labels)
    assert_array_equal(back.data[0] if back.multiscale else back.data, labels)
    assert_allclose([back.scale, back.translate], [layer.scale, layer.translate], rtol=1e-5)


@pytest.mark.parametrize(("intent", "kind"), [("none", Image), ("label", Labels)])
def test_only_a_file_marked_so_opens_as_labels(viewer, labels, tmp_path, intent, kind):
    image = nibabel.Nifti1Image(labels.astype(np.float32), np.eye(4))
    image.header.set_intent(intent)
    image.to_filename(tmp_path / "atlas.nii")
    assert isinstance(viewer.open(tmp_path / "atlas.nii", plugin="napari-pde")[0], kind)


@pytest.mark.parametrize("output", ["evolution", "sweep", "disk"])
def test_the_other_outputs_are_labels_too(viewer, labels, dock, apply, tmp_path, output):
    viewer.add_labels(labels)
    widget = dock("Morphology of labels", preview=False)
    widget.output.kind.value = output
    widget.output.path.value = tmp_path / "out"
    result = apply(widget)
    data = np.asarray(result.data[0] if result.multiscale else result.data)
    assert isinstance(result, Labels)
    assert_array_equal(
        {"evolution": data[-1], "sweep": data[1], "disk": data}[output], pde.dilate_labels(labels, 2)
    )
    assert output != "disk" or pde.read(tmp_path / "out.ome.zarr").details.labels
