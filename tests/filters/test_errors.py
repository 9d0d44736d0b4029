"""Bad input is refused with a message that says what would be accepted."""

import dask.array as da
import numpy as np
import pytest

import napari_pde as pde
from tests.cases import every_case, same_bits

IMAGE = np.ones((4, 5, 6), np.float32)


@every_case
@pytest.mark.parametrize(
    ("image", "message"),
    [
        (IMAGE * 1j, "complex; give real numbers"),
        (IMAGE[:0], "empty.*at least one voxel"),
        (IMAGE[0, 0], "at least 2 dimensions"),
        (3.0, "at least 2 dimensions"),
        (IMAGE.astype(str), "array of real numbers"),
        ("scan.nii", "type str; give a NumPy"),
        (None, "type NoneType"),
    ],
)
def test_bad_images(case, image, message):
    with pytest.raises(ValueError, match=message):
        case(image, IMAGE.shape)


@every_case
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(
            ({"spacing": bad}, "one positive, finite number, or 3 of them")
            for bad in [(1, 1), 0, -1, np.nan, "mm"]
        ),
        *(({"axes": bad}, "two or three different axes") for bad in [(0,), 1, (0, 0), (1, -2), (0, 1, 2, 0)]),
        ({"axes": (0, 3)}, "from -3 to 2"),
        ({"axes": (0.5, 1)}, "whole numbers"),
        ({"channel_axis": 5}, "from -3 to 2"),
        ({"axes": (0, 1), "channel_axis": 1}, r"out of \(0, 2\)"),
        ({"mask": np.ones((5, 6))}, r"give the image's shape \(4, 5, 6\)"),
        ({"threads": 0}, "1 or more"),
        ({"progress": True}, "give a function"),
    ],
)
def test_bad_common_keywords(case, keywords, message):
    with pytest.raises(ValueError, match=message):
        case(da.from_array(IMAGE), **keywords)


@every_case
@pytest.mark.parametrize("bad", [-1, np.nan, np.inf, "2", (1, 2)])
def test_every_parameter_refuses_nonsense(case, bad):
    for parameter in case.definition.parameters:
        if parameter.about.kind == "factors" and isinstance(bad, tuple):
            continue  # which is just what it takes
        with pytest.raises(ValueError, match=f"{parameter.name} .*give "):
            case.definition.function(IMAGE, **{**case.keywords(IMAGE.shape), parameter.name: bad})


@pytest.mark.parametrize("function", [pde.heat, pde.perona_malik])
@pytest.mark.parametrize(
    ("keywords", "limit"), [({}, 1 / 6), ({"axes": (1, 2)}, 1 / 4), ({"spacing": (0.2, 0.1, 0.1)}, 1 / 4.5)]
)
def test_an_unstable_step_names_the_limit(function, keywords, limit):
    same_bits(function(IMAGE, iterations=1, dt=limit, **keywords), IMAGE)
    with pytest.raises(ValueError, match=f"stable limit of {limit:.6g}"):
        function(IMAGE, iterations=1, dt=limit * 1.001, **keywords)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pde.heat(IMAGE), "either sigma, or iterations"),
        (lambda: pde.heat(IMAGE, 1, iterations=2), "not both"),
        (lambda: pde.heat(IMAGE, 1, spacing=1e-6), "limit is 1000; give it in the unit of spacing"),
        (lambda: pde.perona_malik(IMAGE, 0), "positive"),
        (lambda: pde.perona_malik(IMAGE, iterations=2.5), "whole number"),
        (lambda: pde.perona_malik(IMAGE, iterations=10**9), "limit is 100,000"),
        (lambda: pde.perona_malik(IMAGE, diffusivity="gauss"), "one of 'rational', 'exponential'"),
        (lambda: pde.edge_enhancing(IMAGE, sigma=900, iterations=1), "limit is 100,000"),
        (lambda: pde.bilateral(IMAGE, 50), "lower sigma or truncate"),
        (lambda: pde.directional_blur(IMAGE, (0, 0, 0), 1), "not all zero"),
        (lambda: pde.directional_blur(IMAGE, np.ones((3, 4, 5, 6)), 1), r"field of shape \(4, 5, 6, 3\)"),
        (lambda: pde.denoise(IMAGE, offset=3), "only with noise_model"),
        (lambda: pde.choose_parameters(np.sin, IMAGE), "not one of our filters"),
    ],
)
def test_mistakes_specific_to_one_filter_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_unknown_keyword_is_named():
    with pytest.raises(TypeError, match=r"perona_malik.*niter"):
        pde.perona_malik(IMAGE, niter=3)
    with pytest.raises(TypeError, match=r"niter.*kappa, iterations"):
        pde.choose_parameters(pde.perona_malik, IMAGE, niter=3)


@every_case
def test_a_length_or_count_of_zero_gives_a_copy(case):
    image = np.arange(20, dtype=np.float32).reshape(4, 5)
    keywords = case.keywords(image.shape)
    keywords[
        next(
            (name for name in ("radius", "iterations") if name in keywords and "sigma" not in keywords),
            "sigma",
        )
    ] = 0
    result = case.definition.function(image, **keywords)
    same_bits(result, image)
    assert not np.shares_memory(result, image)
