"""Folders of numbered slices."""

import itertools

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_pde.io import Volume, read, write
from napari_pde.io.reader import list_series

pytestmark = pytest.mark.filterwarnings("ignore:.*no voxel size", "ignore:.*guessed from its file names")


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


@pytest.mark.parametrize(
    "names",
    [
        "organoid_day1 organoid_day2 organoid_day3",
        "Day_9 Day_10 Day_11",
        "d1 d2 d3",
        "00h30m 01h00m 01h30m",
        "a_0h30min a_1h00min a_10h00min",
        "VID1_B2_1_00d20h00m VID1_B2_1_01d00h00m VID1_B2_1_01d04h00m",
        "2023y12m31d_23h00m 2024y01m01d_00h00m 2024y01m01d_01h00m",
        "a_9hpf a_10hpf a_11hpf",
        "1_hours 2_hours 3_hours",
        "a_1min_gfp a_2min_gfp a_3min_gfp",
        "0.25h 0.5h 1.0h",
        "a_2023-12-31 a_2024-01-01 a_2024-02-01",
        "20240105_235900 20240106_000900 20240106_001900",
        "a_2024-01-05_11-59-00 a_2024-01-05_12-00-30 a_2024-01-05_12-02-00",
    ],
)
def test_days_durations_and_dates_are_time(tmp_path, names):
    with pytest.warns(UserWarning, match="guessed from its file names, as .*<t>"):
        volume = read(fill(tmp_path, [f"{name}.tif" for name in names.split()]))
    assert (volume.axes, order(volume)) == (tuple("tyx"), [0, 1, 2])


@pytest.mark.parametrize(
    "names",
    [
        "B02 B03 B04",
        "A1 A2 B1",
        "B02 C02 D02",
        "C01_dapi C02_dapi C03_dapi",
        "plate_C2 plate_C3 plate_C4",
        "plate_C01 plate_C02 plate_D01",
        "WellB2 WellB3 WellB4",
        "b02 b03 b04",
        "W00001--P1 W00002--P1 W00003--P1",
        "r02c01 r02c02 r02c03",
        "mouse1 mouse2 mouse3",
        "a_1uM a_2uM a_3uM",
        "01-02-2024 02-02-2024 03-02-2024",
    ],
)
def test_wells_and_specimens_are_separate_images(tmp_path, names):
    with pytest.raises(ValueError, match=r"3 sequences.*separate images.*series="):
        read(fill(tmp_path, [f"{name}.tif" for name in names.split()]))
    assert [order(read(tmp_path, series=f"{name}.tif")) for name in names.split()] == [0, 1, 2]


@pytest.mark.parametrize(
    ("pattern", "guess", "axes"),
    [
        ("B - 0{} t{}", "B - 02 t<t>", "t"),
        ("B0{}_t00{}", "B02_t<t>", "t"),
        ("B2_{}_00d0{}h00m", "B2_2_00d<t>h00m", "t"),
        ("pos{}_day_{}", "pos2_day_<t>", "t"),
        ("C0{}_z{}", "C02_z<z>", "z"),
        ("{}h_00{}", "<t>h_<z>", "tz"),
        ("{}min_00{}", "<t>min_<z>", "tz"),
        ("day{}_ch{}", "day<t>_ch<c>", "tc"),
        ("48{}nm_{}", "<c>nm_<z>", "cz"),
        ("C{}-a000{}", "C<c>-a<z>", "cz"),
        ("B02_T0001F001L01A0{0}Z0{1}C0{0}", "B02_T0001F001L01A02Z<z>C<c>", "cz"),
        ("ch{0}_z{1}_2024-01-05_12-0{0}-0{1}", "ch<c>_z<z>_2024-01-05_12-02-01", "cz"),
    ],
)
def test_the_guess_is_shown_in_the_first_name(tmp_path, pattern, guess, axes):
    fill(tmp_path, [f"{pattern.format(*each)}.tif" for each in itertools.product((2, 3), (1, 2, 3))])
    with pytest.warns(UserWarning, match=f"guessed from its file names, as {guess}.tif"):
        volume = read(tmp_path, series=0)
    assert (volume.axes, order(volume)) == ((*axes, *"yx"), [[0, 1, 2], [3, 4, 5]] if axes[1:] else [0, 1, 2])


@pytest.mark.parametrize(
    "pattern",
    ["sample_{:04}", "A{:03}", "B2_{:02}", "24h_{}", "recon3d_{}", "20240105_{:06}", "2024-01-05_{:02}"],
)
def test_slices_stay_slices_beside_a_well_or_a_time(tmp_path, pattern):
    volume = read(fill(tmp_path, [f"{pattern.format(number)}.tif" for number in (1, 2, 3)]))
    assert (volume.axes, order(volume)) == (tuple("zyx"), [0, 1, 2])


def test_stacks_are_time_points_only_if_they_say_so(tmp_path):
    for folder in ("t", "day", "stack"):
        (tmp_path / folder).mkdir()
        for number in (1, 2):
            tifffile.imwrite(tmp_path / folder / f"{folder}{number}.tif", np.full((2, 5, 6), number, "u2"))
    volume = read(tmp_path / "t")
    assert (volume.axes, order(volume)) == (tuple("tzyx"), [[1, 1], [2, 2]])
    assert read(tmp_path / "day").axes == tuple("tzyx")
    with pytest.raises(ValueError, match="stacks, not slices"):
        read(tmp_path / "stack")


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
