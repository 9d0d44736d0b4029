import numpy as np
import pytest

from napari_pde.io import Volume
from napari_pde.io.axes import flipped, transposed
from napari_pde.io.streaming import cast
from napari_pde.io.units import unit_symbol


@pytest.mark.parametrize(("ndim", "axes"), [(2, "yx"), (3, "zyx"), (4, "tzyx"), (5, "tczyx")])
def test_a_bare_array_gets_the_usual_axes(ndim, axes):
    volume = Volume(np.zeros((3,) * ndim))
    assert (volume.axes, volume.spacing, volume.rgb) == (tuple(axes), (1.0,) * min(ndim, 3), False)


def test_channels_may_lie_between_spatial_axes(hyperstack):
    assert (hyperstack.spatial_axes, hyperstack.channel_axis) == ((1, 3, 4), 2)


def test_new_data_keeps_the_geometry_and_adds_its_record(hyperstack):
    result = hyperstack.with_data(hyperstack.data + 1, {"filter": "heat"})
    assert result.spacing == hyperstack.spacing
    assert [each["filter"] for each in result.filters] == ["perona_malik", "heat"]


def test_a_new_spacing_rescales_the_affine(oblique_affine):
    resized = Volume(np.zeros((2, 3, 4)), affine=oblique_affine).with_spacing(6)
    np.testing.assert_allclose(resized.affine, oblique_affine * [6, 3, 2, 1])


def test_reorientation_keeps_each_voxels_position(oblique_affine):
    data = np.zeros((4, 5, 6))
    data[1, 3, 2] = 1
    turned = transposed(flipped(Volume(data, "xyz", affine=oblique_affine), "xz"), "yzx")
    np.testing.assert_allclose(
        turned.affine @ [*np.argwhere(turned.data)[0], 1], oblique_affine @ [1, 3, 2, 1]
    )


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"data": np.zeros(4)}, "two spatial axes"),
        ({"data": np.zeros((0, 4))}, "no empty one"),
        ({"data": [["a"]]}, "numbers"),
        ({"axes": "yx"}, "3 different names"),
        ({"axes": "tcx"}, "at least two"),
        ({"spacing": (1, 2)}, "3 positive numbers"),
        ({"spacing": (1, 0, np.nan)}, "3 positive numbers"),
        ({"affine": np.zeros((4, 4))}, "invertible"),
        ({"affine": np.eye(4), "spacing": (2, 2, 2)}, "with_spacing"),
        ({"rgb": True}, "3 or 4 channels"),
    ],
)
def test_inconsistent_fields_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Volume(**{"data": np.zeros((2, 2, 2))} | fields)


@pytest.mark.parametrize(
    "text", ["um", "µm", "μm", "\\u00B5m", "Âµm", "micron", " Microns\r", "micrometre", "micrometers", "UM"]
)
def test_every_spelling_of_a_micrometre(text):
    assert unit_symbol(text) == "µm"


def test_pixels_are_no_unit_and_an_unknown_unit_is_kept():
    assert [unit_symbol(text) for text in ("pixels", "", "furlong", "ms")] == [None, None, "furlong", "ms"]


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_integers_are_rounded_and_clipped(dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    values = np.array([-np.inf, -1e30, 1.4, 1.6, np.nan, high, 1e30], np.float32)
    assert cast(values, np.dtype(dtype)).tolist() == [low, low, 1, 2, 0, high, high]


def test_narrowing_integers_does_not_wrap():
    assert cast(np.array([-5, 300], np.int16), np.dtype("u1")).tolist() == [0, 255]
    assert cast(np.array([65535], np.uint16), np.dtype("i2")).tolist() == [32767]
