"""Folders of numbered slices."""

import itertools

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_pde.io import Volume, read, write
from napari_pde.io.reader import list_series

pytestmark = pytest.mark.filterwarnings("ignore:.*no voxel size")


def fill(folder, names, shape=(4, 5)):
    """Each file holds its place in `names`."""
    for value, name in enumerate(names):
        Image.fromarray(np.full(shape, value, np.uint8)).save(folder / name)
    return folder


def order(volume):
    return np.asarray(volume.data)[..., 0, 0].tolist()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "pattern", ["{}.png", "ct 2024_{}.TIF", "a1_z{:03}.tiff", "s{}.png", "{0}_at_{0}5um.tif"]
)
def test_slices_are_sorted_naturally_and_other_files_skipped(tmp_path, pattern, lazy):
    fill(tmp_path, [pattern.format(number) for number in range(8, 13)])
    fill(tmp_path, ["overview.png"], (9, 9))
    for name in ("Thumbs.db", "._9.png", "log 1.txt", "broken.tif"):
        (tmp_path / name).write_text("no image")
    volume = read(tmp_path, lazy=lazy)
    assert (volume.axes, order(volume), len(volume.details.files)) == (tuple("zyx"), [0, 1, 2, 3, 4], 5)


def test_only_what_is_asked_for_is_decoded(tmp_path):
    data = read(fill(tmp_path, ["1.png", "2.png", "3.png"]), lazy=True).data
    (tmp_path / "1.png").write_text("replaced")
    assert data[2, 0, 0].compute() == 2
    with pytest.raises(ValueError, match=r"1\.png has changed"):
        data.compute()


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".png"])
def test_the_slices_calibration_is_kept_and_the_missing_step_named(tmp_path, suffix):
    for number in range(3):
        write(
            tmp_path / f"{number}{suffix}",
            Volume(np.ones((4, 5, 3), "u1"), spacing=(0.5, 0.25), unit="um", rgb=True),
        )
    with pytest.warns(UserWarning, match="no voxel size for z:"):
        volume = read(tmp_path)
    assert (volume.axes, volume.spacing, volume.unit, volume.rgb) == (
        tuple("zyxc"),
        (1, 0.5, 0.25),
        "µm",
        True,
    )


def test_slices_of_another_pixel_size_are_named(tmp_path):
    for number, resolution in enumerate((2e4, 2e4, 4e4)):
        tifffile.imwrite(
            tmp_path / f"{number}.tif", np.ones((4, 5)), resolution=(resolution,) * 2, resolutionunit=3
        )
    with pytest.warns(UserWarning, match=r"pixel size of 2\.tif is not that of 0\.tif"):
        assert read(tmp_path).spacing == pytest.approx((1, 0.5, 0.5))


def test_a_gap_is_named(tmp_path):
    with pytest.warns(UserWarning, match=r"gap in the numbers of a\*\.png: missing 3, 6 to 8"):
        volume = read(fill(tmp_path, [f"a{number}.png" for number in (1, 2, 4, 5, 9)]))
    assert (order(volume), volume.details.uneven_gaps) == ([0, 1, 2, 3, 4], (1, 4))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["0.png", "5.png", "10.png"], "steps of 5"),
        (["a (1).png", "a (2).png", "a.png"], r"skipping a\.png"),
    ],
)
def test_possibly_missing_slices_warn(tmp_path, names, message):
    with pytest.warns(UserWarning, match=message):
        assert read(fill(tmp_path, names)).details.uneven_gaps is None


@pytest.mark.parametrize(
    ("pattern", "axes"),
    [
        ("a_z{1}_ch0{0}.tif", "cz"),
        ("C{0}-a{1:04}.tif", "cz"),
        ("aT{0}Z{1}.png", "tz"),
        ("a_w{1}_t{0}.tif", "tc"),
    ],
)
def test_counters_of_time_and_channels_are_not_slices(tmp_path, pattern, axes):
    volume = read(fill(tmp_path, itertools.starmap(pattern.format, itertools.product((1, 2), (1, 2, 3)))))
    assert (volume.axes, order(volume)) == ((*axes, "y", "x"), [[0, 1, 2], [3, 4, 5]])
    max(tmp_path.iterdir()).unlink()
    with pytest.raises(ValueError, match="1 of the 6 files"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("pattern", "axis"), [("a_t{}.tif", "t"), ("a_ch{}.png", "c"), ("{0}_ch{0}.png", "c")]
)
def test_a_single_counter_is_the_axis_that_it_names(tmp_path, pattern, axis):
    assert read(fill(tmp_path, map(pattern.format, (1, 2)))).axes == (axis, "y", "x")


@pytest.mark.parametrize(
    "pattern", ["pos{}_{}.png", "a_s{}_z{}.png", "{}_{}.png", "a_s{}_t{}.png", "{2}_{1}.png"]
)
def test_positions_and_different_names_are_series(tmp_path, pattern):
    fill(tmp_path, [pattern.format(place, z, ("dapi", "gfp")[place]) for place in (0, 1) for z in (1, 2, 3)])
    assert [each.description for each in list_series(tmp_path)] == ["3 files"] * 2
    with pytest.raises(ValueError, match=r"holds 2 sequences.*series="):
        read(tmp_path)
    assert order(read(tmp_path, series=1)) == [3, 4, 5]


def test_stacks_are_time_points_only_if_they_say_so(tmp_path):
    for folder in ("t", "cell"):
        (tmp_path / folder).mkdir()
        for number in (1, 2):
            tifffile.imwrite(tmp_path / folder / f"{folder}{number}.tif", np.full((2, 5, 6), number, "u2"))
    volume = read(tmp_path / "t")
    assert (volume.axes, order(volume)) == (tuple("tzyx"), [[1, 1], [2, 2]])
    with pytest.raises(ValueError, match="stacks, not slices"):
        read(tmp_path / "cell")


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_files_that_do_not_form_a_stack_are_refused_at_once(tmp_path, suffix):
    with pytest.raises(ValueError, match="no numbered slices"):
        read(fill(tmp_path, [f"1{suffix}"]))
    fill(tmp_path, [f"2{suffix}"], (5, 5))
    with pytest.raises(ValueError, match=rf"^2{suffix} holds .*\(5, 5\)"):
        read(tmp_path, lazy=True)
    (tmp_path / f"2{suffix}").write_bytes(b"")
    with pytest.raises(ValueError, match=rf"^2{suffix} is truncated"):
        read(tmp_path, lazy=True)
    with pytest.raises(ValueError, match="the same number"):
        read(fill(tmp_path, [f"2{suffix}", f"02{suffix}"]))


def test_a_real_folder(real_data):
    folder = real_data / "formats/em_slices"
    np.testing.assert_array_equal(read(folder).data, tifffile.imread(sorted(folder.iterdir())), strict=True)
