import numpy as np
import pytest
from napari.layers import Image, Labels, Shapes
from numpy.testing import assert_array_equal

import napari_pde as pde
from napari_pde.plugin.layers import masks
from napari_pde.plugin.layers.geometry import Geometry


def mask_of(shape, mask, through=(), **placement):
    geometry = Geometry.of(Image(np.zeros(shape, np.uint8), rgb=False, **placement))
    return np.broadcast_to(np.asarray(masks.layer_mask(geometry, mask, through)), shape)


@pytest.mark.parametrize("at_once", [2**28, 0])
def test_shapes_cover_the_voxels_whose_centres_lie_inside(monkeypatch, at_once):
    monkeypatch.setattr(masks, "_MAX_EAGER_VOXELS", at_once)
    monkeypatch.setattr(masks, "_CHUNK_EDGE", 16)
    z, y, x = np.indices((8, 40, 48))
    box = [(4, 9.9, 9.9), (4, 9.9, 60.1), (4, 50.1, 60.1), (4, 50.1, 9.9)]
    triangle = [(10, -9, -9.5), (10, -9, 70), (10, 70, -9.5)]
    coronal = [(1, 20, 1), (1, 20, 9), (7, 20, 9), (7, 20, 1)]
    shapes = Shapes(
        list(map(np.array, [box, triangle, coronal, box[:2]])),
        shape_type=["ellipse", "polygon", "polygon", "line"],
    )
    expected = (z == 2) & (((2 * y - 30) / 20.1) ** 2 + ((2 * x - 35) / 25.1) ** 2 < 1)
    expected |= (z == 5) & (2 * y + 2 * x < 61)
    expected |= (y == 10) & (z >= 1) & (z <= 3) & (x >= 1) & (x <= 4)
    assert_array_equal(mask_of(z.shape, shapes, scale=(2, 2, 2)), expected)
    assert_array_equal(mask_of(z.shape, shapes, ["z"], scale=(2, 2, 2))[7], expected.any(axis=0))


@pytest.mark.parametrize("through", ["z", "t", "c", "tcz"])
def test_what_is_painted_on_one_slice_is_carried(through):
    painted = np.zeros((2, 3, 6, 5, 7), np.uint8)
    painted[1, 2, 3, 1:3, 2:6] = 9
    expected = np.zeros(painted.shape, bool)
    at = [slice(None) if name in through else index for name, index in zip("tcz", (1, 2, 3), strict=True)]
    expected[(*at, slice(1, 3), slice(2, 6))] = True
    assert_array_equal(mask_of(painted.shape, Labels(painted), tuple(through)), expected)


def test_a_flat_mask_counts_on_every_slice_as_napari_shows_it(volume):
    flat = (volume[5] > 150).astype(np.uint8)
    result = pde.filter_layer(Image(volume), pde.heat, sigma=1, mask=Labels(flat))
    assert_array_equal(result.data, pde.heat(volume, 1, mask=np.stack([flat] * len(volume))))


def test_an_empty_mask_is_a_warning_and_an_unknown_axis_an_error(volume):
    empty = Labels(np.zeros(volume.shape, np.uint8), name="roi")
    with pytest.warns(UserWarning, match="mask roi covers none"):
        pde.filter_layer(Image(volume), pde.heat, sigma=1, mask=empty)
    with pytest.raises(ValueError, match="axes are z, y, x"):
        pde.filter_layer(Image(volume), pde.heat, sigma=1, mask=empty, mask_through="t")


def test_painting_carrying_and_undoing_in_the_widget(viewer, volume, heat, apply, click, settle):
    viewer.add_image(volume)
    mask = viewer.add_labels(np.zeros(volume.shape, np.uint8))
    widget = heat()
    widget.inputs.mask_layer.value = mask
    assert "covers none of the image" in click(widget, widget.run.apply_button)
    assert widget.run.note.is_error
    mask.brush_size = 12
    mask.paint((2, 20, 20), 1)
    settle(widget)
    assert "carry it through" in widget.preview.note.text()
    boxes = widget.inputs.masking.through
    assert [name for name, box in boxes.items() if not box.isHidden()] == ["z"]
    boxes["z"].click()
    mask.paint((5, 8, 8), 1)
    mask.undo()
    expected = pde.heat(volume, widget.parameters["sigma"].value, mask=np.stack([mask.data[2]] * len(volume)))
    assert_array_equal(apply(widget).data, expected)


def test_a_shapes_layer_is_a_mask_in_the_widget_and_its_script(viewer, volume, heat, apply, click, qapp):
    viewer.add_image(volume)
    widget = heat()
    widget.inputs.mask_layer.value = shapes = viewer.add_shapes(ndim=3)
    shapes.add_rectangles(np.array([(5, 3.5, 4.5), (5, 3.5, 20.5), (5, 9.5, 20.5), (5, 9.5, 4.5)]))
    widget.inputs.masking.through["z"].click()
    inside = np.zeros(volume.shape, bool)
    inside[:, 4:10, 5:21] = True
    expected = pde.heat(volume, widget.parameters["sigma"].value, mask=inside)
    assert_array_equal(apply(widget).data, expected)
    click(widget, widget.run.copy_button)
    exec(qapp.clipboard().text(), names := {})
    assert_array_equal(names["result"].data, expected)


def test_a_shape_masks_all_colours_of_a_picture(rng):
    picture = rng.random((20, 24, 3), np.float32)
    box = Shapes([np.array([(1.5, 2.5), (1.5, 9.5), (7.5, 9.5), (7.5, 2.5)])])
    changed = pde.filter_layer(Image(picture, rgb=True), pde.heat, sigma=1, mask=box).data != picture
    assert changed[2:8, 3:10].all()
    assert changed.sum() == 6 * 7 * 3
