"""Metadata survives writing and reading, in each format's own fields."""

from dataclasses import replace
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import ome_types
import pytest
import tifffile
import yaozarrs
import zarr
from PIL import Image

from napari_pde.io import Volume, json_metadata, read, write
from napari_pde.io.axes import transposed
from napari_pde.io.details import AxisContent, Channel, Details

SUFFIXES = [".tif", ".ome.tif", ".zarr"]
FIRE = tuple(tuple(min(255, max(0, 3 * value - 255 * part)) for value in range(256)) for part in range(3))
DETAILS = Details(
    channels=(
        Channel((0, 0, 255), None, (10, 200), 405, 461),
        Channel((255, 255, 255), FIRE, (-1.5, 90), 488),
        Channel((255, 0, 255), None, (0, 1e4)),
    ),
    stage_position={"x": -32.5, "y": 1200, "z": 0},
    info="Objective = 63× <oil> & {co}\n\tPinhole = 1\n",
)


@pytest.fixture
def acquired(hyperstack):
    return replace(hyperstack, details=DETAILS, origin=())


def test_details_pass_through_every_format(tmp_path, acquired):
    volume = acquired
    for index, suffix in enumerate([*SUFFIXES, *SUFFIXES[::-1]]):
        write(tmp_path / f"{index}{suffix}", volume)
        volume = read(tmp_path / f"{index}{suffix}")
        assert (volume.details, volume.channel_names, volume.origin) == (
            DETAILS,
            acquired.channel_names,
            (0, 0, 0),
        )


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_absent_metadata_stays_absent(tmp_path, hyperstack, suffix):
    write(tmp_path / f"a{suffix}", hyperstack)
    assert read(tmp_path / f"a{suffix}").details == Details()


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "channel", [Channel((0, 255, 0), None, (2, 9)), Channel((0, 0, 0), (tuple(range(255, -1, -1)),) * 3)]
)
def test_a_single_channel_keeps_its_display_settings(tmp_path, suffix, channel):
    write(tmp_path / f"a{suffix}", Volume(np.ones((3, 4), "u1"), details=Details((channel,))))
    assert read(tmp_path / f"a{suffix}").details.channels == (channel,)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_native_fields_hold_the_details_without_our_json(tmp_path, acquired, suffix, monkeypatch):
    monkeypatch.setattr(json_metadata, "metadata_of", lambda volume: {"format_version": 1})
    write(tmp_path / f"a{suffix}", acquired)
    volume = read(tmp_path / f"a{suffix}")
    first = volume.details.channels[0]
    assert (first.colour, volume.channel_names) == ((0, 0, 255), acquired.channel_names)
    assert first.display_range == (None if suffix == ".ome.tif" else (10, 200))
    assert volume.details.info == ("" if suffix == ".zarr" else DETAILS.info)
    assert volume.details.channels[1].lut == (FIRE if suffix == ".tif" else None)


def test_ome_xml_as_another_reader_sees_it(tmp_path, acquired):
    details = replace(DETAILS, stage_position={"x": 5, "y in reference frame": 7})
    write(tmp_path / "a.ome.tif", replace(acquired, details=details))
    with Image.open(tmp_path / "a.ome.tif") as image:
        root = ElementTree.fromstring(image.tag_v2[270].encode("latin-1"))
        assert (image.tag_v2[282], image.tag_v2[296]) == (40000, 3)
    channel, plane = root.find(".//{*}Channel").attrib, root.find(".//{*}Plane").attrib
    assert [float(channel[name]) for name in ("Color", "ExcitationWavelength", "EmissionWavelength")] == [
        0xFFFF,
        405,
        461,
    ]
    assert [plane[f"Position{name}"] for name in ("X", "XUnit", "Y", "YUnit")] == [
        "5",
        "µm",
        "7",
        "reference frame",
    ]
    assert read(tmp_path / "a.ome.tif").details == details
    pixels = ome_types.from_tiff(tmp_path / "a.ome.tif").images[0].pixels
    assert (pixels.channels[0].color.as_rgb_tuple(), pixels.planes[-1].position_x) == ((0, 0, 255), 5)


def test_ome_zarr_as_another_reader_sees_it(tmp_path, acquired):
    write(tmp_path / "a.zarr", acquired)
    yaozarrs.validate_zarr_store(str(tmp_path / "a.zarr"))
    described = yaozarrs.open_group(str(tmp_path / "a.zarr")).ome_metadata()
    first = described.omero.channels[0]
    assert (first.color, first.window.start, first.window.end) == ("0000FF", 10, 200)
    assert described.multiscales[0].datasets[0].coordinateTransformations[1].translation == [
        0,
        0,
        0,
        1200,
        -32.5,
    ]


def test_a_channel_with_no_colour_is_shown_by_its_emission(tmp_path):
    details = Details((Channel(emission_nm=461), Channel(emission_nm=610)))
    write(tmp_path / "a.zarr", Volume(np.ones((2, 3, 4)), "cyx", details=details))
    described = zarr.open_group(tmp_path / "a.zarr").attrs["ome"]["omero"]["channels"]
    assert [each["color"] for each in described] == ["0000FF", "FF0000"]
    assert read(tmp_path / "a.zarr").details == details


def test_a_colour_changed_elsewhere_overrides_our_json(tmp_path, acquired):
    write(tmp_path / "a.zarr", acquired)
    group = zarr.open_group(tmp_path / "a.zarr")
    described = group.attrs["ome"]
    described["omero"]["channels"][1]["color"] = "123456"
    group.attrs["ome"] = described
    assert read(tmp_path / "a.zarr").details.channels[1] == Channel((0x12, 0x34, 0x56), None, (-1.5, 90), 488)


def test_scans_lie_in_ome_zarr_as_they_do_in_the_patient(tmp_path, oblique_affine):
    def placed(name, affine):
        write(tmp_path / name, Volume(np.ones((4, 5, 6)), "xyz", unit="mm", affine=affine))
        yaozarrs.validate_zarr_store(str(tmp_path / name))
        back = transposed(read(tmp_path / name), "xyz")
        assert (back.affine, back.origin) == (pytest.approx(affine), (0, 0, 0))
        multiscale = zarr.open_group(tmp_path / name).attrs["ome"]["multiscales"][0]
        return np.array(multiscale["datasets"][0]["coordinateTransformations"][1]["translation"]), multiscale[
            "axes"
        ]

    position, axes = placed(
        "ras.zarr", np.array([[2, 0, 0, -90], [0, 2, 0, -126], [0, 0, 3, -72], [0, 0, 0, 1]])
    )
    assert (position.tolist(), axes[2]["orientation"]["value"]) == ([-72, -126, -90], "left-to-right")
    cropped = oblique_affine.copy()
    cropped[:, 3] = oblique_affine @ [1, 2, 3, 1]
    assert placed("b.zarr", cropped)[0] - placed("a.zarr", oblique_affine)[0] == pytest.approx([9, 4, 1])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_another_axis_stored_as_time_has_no_time_unit(tmp_path, suffix):
    echoes = AxisContent("echo time in ms", (4.5, 9))
    volume = Volume(
        np.ones((2, 3, 4), "f4"), ("echo", "y", "x"), time_step=2, details=Details(contents={"echo": echoes})
    )
    write(tmp_path / f"a{suffix}", volume)
    back = read(tmp_path / f"a{suffix}")
    assert (back.time_step, back.details.contents) == (None, {"t": echoes})


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("dtype", "top"), [("i8", 4_000_000_001), ("u4", 4_000_000_001), ("?", 1), ("i8", -7), ("u8", 2**63 + 1)]
)
def test_labels_keep_their_numbers(tmp_path, suffix, dtype, top):
    data = np.array([[[0, top, 1]] * 2] * 2, dtype)
    volume = Volume(da.from_array(data), spacing=(3, 2, 1), unit="mm", details=Details(labels=True))
    if top > 2**32 and suffix == ".ome.tif":
        with pytest.raises(ValueError, match=r"save as \.zarr"):
            write(tmp_path / f"a{suffix}", volume)
        return
    write(tmp_path / f"a{suffix}", volume)
    back = read(tmp_path / f"a{suffix}", lazy=False)
    theirs = (
        zarr.open(tmp_path / "a.zarr/0")[:] if suffix == ".zarr" else tifffile.imread(tmp_path / f"a{suffix}")
    )
    assert back.data.tolist() == theirs.tolist() == data.tolist()
    assert (back.details.labels, back.spacing, back.unit) == (True, (3, 2, 1), "mm")


def test_a_pyramid_of_labels_is_never_averaged(tmp_path, rng):
    data = rng.choice([0, 7, 4_000_000_001], (5, 601))
    write(tmp_path / "a.zarr", Volume(data, details=Details(labels=True)))
    yaozarrs.validate_zarr_store(str(tmp_path / "a.zarr"))
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    np.testing.assert_array_equal(group["2"][:], data[::4, ::4], strict=True)
    assert "image-label" in group.attrs["ome"]
    assert group.attrs["ome"]["multiscales"][0]["datasets"][2]["coordinateTransformations"][1][
        "translation"
    ] == [0, 0]
    with pytest.raises(ValueError, match="PNG cannot hold labels"), pytest.warns(UserWarning, match="clips"):
        write(tmp_path / "a.png", Volume(data, details=Details(labels=True)))


def test_a_real_hyperstack_keeps_imagejs_fields(real_data, tmp_path):
    source = real_data / "microscopy/xyzc_16bit__dna_conf_wf.tif"
    write(tmp_path / "a.tif", read(source), dtype="float32")
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(tmp_path / "a.tif") as after:
        for name in ("LUTs", "Ranges"):
            np.testing.assert_array_equal(after.imagej_metadata[name], before.imagej_metadata[name])
        assert after.imagej_metadata["Info"].startswith(before.imagej_metadata["Info"])
