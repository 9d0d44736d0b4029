import json
from itertools import product

import dask.array as da
import numpy as np
import pytest
from napari.layers import Image, Labels, Points, Shapes, Vectors
from numpy.testing import assert_allclose, assert_array_equal

import napari_pde as pde
from napari_pde.plugin.layers.directions import as_direction, from_angles, from_line
from napari_pde.plugin.layers.source_layers import SourceLayers

SKEW = np.array([[2.0, 0, 0, 5], [0, 0, -0.5, 1], [0, 0.25, 0, -3], [0, 0, 0, 1]])
PLACEMENTS = {
    "scale and translate": {"scale": (2, 0.5, 0.5), "translate": (3, -4, 5), "units": "um"},
    "mirrored": {"scale": (2, -0.5, 0.5)},
    "rotated and sheared": {"rotate": 30, "shear": (0, 0, 0.2), "scale": (1, 2, 3)},
    "affine": {"affine": SKEW, "translate": (1, 2, 3), "axis_labels": ("z", "y", "x")},
}


@pytest.mark.parametrize("extra", [{}, {"evolution": 3}, {"sweep": ("sigma", [1, 2])}], ids=str)
@pytest.mark.parametrize("placement", PLACEMENTS.values(), ids=PLACEMENTS)
def test_a_result_overlays_its_source(volume, placement, extra):
    layer = Image(volume, **placement)
    result = pde.filter_layer(layer, pde.heat, sigma=1, **extra)
    for corner in product((0, 7), repeat=3):
        assert_allclose(result.data_to_world((0, *corner))[-3:], layer.data_to_world(corner), atol=1e-9)
    assert result.units[-3:] == layer.units


def test_moving_a_result_leaves_its_source_in_place(volume):
    layer = Image(volume, affine=SKEW.copy())
    result = pde.filter_layer(layer, pde.heat, sigma=1)
    result.affine.translate = (9, 9, 9)
    assert_array_equal(layer.affine.affine_matrix, SKEW)
    assert not np.shares_memory(result.affine.linear_matrix, layer.affine.linear_matrix)


def test_a_result_looks_like_its_source(volume):
    look = {"contrast_limits": [20, 200], "gamma": 0.7, "blending": "additive", "interpolation2d": "linear"}
    result = pde.filter_layer(Image(volume, name="cells", colormap="magma", **look), pde.heat, sigma=1)
    assert {key: getattr(result, key) for key in look} == look
    assert (result.name, result.colormap.name) == ("cells Heat", "magma")


def test_the_record_is_json_and_gives_the_same_bits(volume):
    layer = Image(volume, scale=(2, 1, 1), metadata={"mine": 1})
    result = pde.filter_layer(layer, pde.perona_malik, iterations=np.int64(3))
    record = json.loads(json.dumps(result.metadata["napari_pde"]))
    assert (record["format_version"], record["filter"]) == (1, "perona_malik")
    assert record["parameters"]["kappa"] > 0
    assert (record["parameters"]["spacing"], record["parameters"]["axes"]) == ([2, 1, 1], [0, 1, 2])
    assert_array_equal(pde.perona_malik(volume, **record["parameters"]), result.data)
    assert result.metadata["mine"] == 1
    assert layer.metadata == {"mine": 1}


def test_a_saved_chain_of_filters_records_each(tmp_path):
    from napari_pde.plugin.samples import mri
    from napari_pde.plugin.writer import write_image

    data, attributes, _ = mri()[0]
    blurred = pde.filter_layer(Image(data, **attributes), pde.heat, sigma=2)
    result = pde.filter_layer(blurred, pde.perona_malik, kappa=5, iterations=1)
    write_image(str(tmp_path / "out.nii"), *result.as_layer_data_tuple()[:2])
    assert [record["filter"] for record in pde.read(tmp_path / "out.nii").filters] == ["heat", "perona_malik"]


@pytest.mark.parametrize(
    ("placement", "given", "expected"),
    [
        ({"affine": SKEW}, {}, {"spacing": (2, 0.25, 0.5)}),
        ({"scale": (-3, 1, 1)}, {}, {"spacing": (3, 1, 1)}),
        ({"scale": (0.003, 1, 1), "units": ("mm", "um", "um")}, {}, {"spacing": (3, 1, 1)}),
        ({"scale": (3, 1, 2)}, {"axes": (-2, -1)}, {"spacing": (1, 2), "axes": (1, 2)}),
        ({"scale": (3, 1, 2)}, {"spacing": 1}, {}),
        ({"axis_labels": ("t", "y", "x")}, {}, {"axes": (1, 2)}),
        ({"axis_labels": ("c", "y", "x")}, {}, {"channel_axis": 0}),
        ({}, {"channel_axis": 0}, {"channel_axis": 0}),
    ],
)
def test_axes_and_spacing_come_from_the_layer(volume, placement, given, expected):
    result = pde.filter_layer(Image(volume, **placement), pde.heat, sigma=1.5, **given)
    assert_array_equal(result.data, pde.heat(volume, 1.5, **expected))


def test_time_points_stay_apart(volume):
    series = np.stack([volume, np.zeros_like(volume)])
    result = pde.filter_layer(Image(series), pde.heat, sigma=2)
    assert_array_equal(result.data, [pde.heat(volume, 2), series[1]])


def test_three_slices_are_rgb_only_if_the_layer_says_so(rng):
    image = rng.random((32, 32, 3), np.float32)
    with pytest.warns(UserWarning, match="only guessed"):
        grey = pde.filter_layer(Image(image, rgb=False), pde.perona_malik, kappa=1)
    colour = pde.filter_layer(Image(image, rgb=True), pde.perona_malik, kappa=1)
    assert (grey.rgb, colour.rgb) == (False, True)
    assert_array_equal(grey.data, pde.perona_malik(image, 1, axes=(0, 1, 2)))
    assert_array_equal(colour.data, pde.perona_malik(image, 1, channel_axis=2, shared_edges=True))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.parametrize("extra", [{}, {"evolution": 2}], ids=str)
def test_alpha_is_neither_filtered_nor_taken_for_an_edge(rng, wrap, extra):
    image = rng.integers(0, 256, (20, 24, 4), np.uint8)
    result = pde.filter_layer(Image(wrap(image), rgb=True), pde.perona_malik, kappa=30, **extra)
    last = np.asarray(result.data).reshape(-1, *image.shape)[-1]
    assert_array_equal(last[..., 3], image[..., 3])
    assert_array_equal(last[..., :3], pde.perona_malik(image[..., :3], 30, channel_axis=2, shared_edges=True))


def test_a_multiscale_layer_and_mask_give_their_finest_level(volume):
    mask = (volume > 150).astype(np.uint8)
    image, labels = ([each, each[:, ::2, ::2]] for each in (volume, mask))
    result = pde.filter_layer(
        Image(image, multiscale=True), pde.heat, sigma=1, mask=Labels(labels, multiscale=True, name="block")
    )
    assert_array_equal(result.data, pde.heat(volume, 1, mask=mask))
    assert result.metadata["napari_pde"]["parameters"]["mask"] == {"layer": "block"}


def test_a_lazy_layer_gives_a_lazy_result(volume):
    result = pde.filter_layer(Image(da.from_array(volume, (5, 20, 20))), pde.perona_malik, iterations=2)
    assert isinstance(result.data, da.Array)
    assert_array_equal(result.data, pde.perona_malik(volume, iterations=2))


def test_evolution_and_sweep_are_those_of_the_library(volume):
    evolution = pde.filter_layer(Image(volume), pde.perona_malik, evolution=3)
    sweep = pde.filter_layer(Image(volume), pde.perona_malik, sweep=("kappa", np.array([5.0, 9.0])))
    assert_array_equal(evolution.data, pde.evolution(pde.perona_malik, volume, frames=3))
    assert_array_equal(sweep.data, pde.sweep(pde.perona_malik, volume, "kappa", [5, 9]))
    assert (evolution.axis_labels[0], sweep.axis_labels[0]) == ("diffusion time", "kappa")
    assert sweep.metadata["napari_pde"]["parameters"]["sweep"] == ["kappa", [5, 9]]


def test_the_frames_of_a_flat_image_are_not_taken_for_slices(volume):
    evolution = pde.filter_layer(Image(volume[5]), pde.heat, sigma=2, evolution=3)
    assert SourceLayers.of(evolution).grid.axes == (1, 2)


@pytest.mark.parametrize(
    ("function", "parameters", "message"),
    [
        (np.sqrt, {}, "not one of our filters"),
        (pde.heat, {"sigma": 1, "sweep": "sigma"}, "parameter name, values"),
        (pde.heat, {"sweep": ("sigma", [1]), "evolution": 3}, "not together"),
        (pde.directional_blur, {"sigma": 1, "direction": "spiral"}, "'swirl' and 'radial'"),
    ],
)
def test_a_wrong_call_says_what_is_accepted(volume, function, parameters, message):
    with pytest.raises(ValueError, match=message):
        pde.filter_layer(Image(volume), function, **parameters)


def test_only_an_image_layer_is_taken():
    with pytest.raises(TypeError, match="Image layer, not Points"):
        pde.filter_layer(Points(), pde.heat, sigma=1)


def field_for(layer, direction, **keywords):
    source = SourceLayers.of(layer, **keywords)
    return np.asarray(as_direction(direction, source.geometry, source.grid))


def test_angles_turn_anticlockwise_on_screen():
    assert from_angles(0, 0, 2) == (0, 1)
    assert from_angles(90, 45, 2) == (-1, 0)
    assert from_angles(30, 90, 3) == (1, 0, 0)


def test_a_drawn_line_gives_a_physical_direction(volume):
    source = SourceLayers.of(Image(volume, scale=(5, 2, 1), translate=(1, 2, 3)))
    lines = [[(0, 0), (1, 0)], [(1, 1), (4, 5)]]
    shapes = Shapes(lines, shape_type="line", scale=(10, 10))
    assert_allclose(from_line(shapes, source.geometry, source.grid), (0, 30, 40))


def test_presets_point_around_and_away_from_the_centre():
    layer = Image(np.zeros((3, 5, 7)), scale=(1, 2, 1))
    radial, swirl = field_for(layer, "radial"), field_for(layer, "swirl")
    assert_array_equal(radial[2, 4, 6], (1, 4, 3))
    assert_array_equal((radial * swirl).sum(axis=-1), 0)
    assert_array_equal(swirl[2, 4, 6], (0, -3, 4))
    assert_array_equal(field_for(layer, "swirl", axes=(1, 2)), swirl[..., 1:])


@pytest.mark.parametrize("size", [20, 700])
def test_each_voxel_follows_the_nearest_vector(size):
    vectors = Vectors([[(0, 0), (1, 0)], [(0, size), (0, 2)]])
    field = field_for(Image(np.zeros((2, size, size), np.uint8)), vectors)
    assert (field[:, :, : size // 2 - 2] == (0, 1, 0)).all()
    assert (field[:, :, size // 2 + 2 :] == (0, 0, 2)).all()


@pytest.mark.parametrize("axis", [0, -1])
def test_an_image_layer_of_components_is_a_field(volume, rng, axis):
    field = rng.normal(size=(40, 48, 2))
    guide = Image(np.moveaxis(field, -1, axis), rgb=False)
    result = pde.filter_layer(Image(volume[5]), pde.directional_blur, direction=guide, sigma=1)
    assert_array_equal(result.data, pde.directional_blur(volume[5], field, 1))
