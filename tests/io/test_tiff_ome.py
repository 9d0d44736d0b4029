"""OME-TIFF sets and series, Micro-Manager and LSM."""

import shutil
import struct

import numpy as np
import pytest
import tifffile

from napari_pde.io import read
from napari_pde.io.details import AxisContent, Channel
from napari_pde.io.reader import list_series

SIZES = 'PhysicalSizeX="0.25" PhysicalSizeY="0.5" PhysicalSizeZ="2"'


def ome(body, uuid=None):
    marked = f' UUID="urn:uuid:{uuid}"' if uuid else ""
    return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"{marked}>{body}</OME>'


def image(inner="<TiffData/>", z=1, t=1, c=1, more=SIZES, name="a", after=""):
    return (
        f'<Image ID="Image:{name}" Name="{name}"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="7" '
        f'SizeY="5" SizeZ="{z}" SizeC="{c}" SizeT="{t}" {more}>{inner}</Pixels>{after}</Image>'
    )


def block(name, uuid, fields=""):
    return f'<TiffData {fields}><UUID FileName="{name}">urn:uuid:{uuid}</UUID></TiffData>'


def save(path, planes, description, **options):
    tifffile.imwrite(
        path, planes, description=description, metadata=None, photometric="minisblack", **options
    )
    return path


@pytest.fixture
def planes(rng):
    return rng.integers(0, 4000, (6, 5, 7), np.uint16)


def make_set(folder, planes, master):
    """Two planes a file, the files named against the order of their slices, and the second compressed."""
    names = ["c.ome.tif", "b.ome.tif", "a.ome.tif"]
    body = image("".join(block(name, n, f'FirstZ="{2 * n}"') for n, name in enumerate(names)), z=6)
    for n, name in enumerate(names):
        pointer = f'<BinaryOnly MetadataFile="{master}" UUID="urn:uuid:{0 if master == names[0] else 9}"/>'
        xml = ome(body if master in (None, name) else pointer, f"{n}")
        save(folder / name, planes[2 * n : 2 * n + 2], xml, compression="zlib" if n == 1 else None)
    if master and master.endswith(".ome"):
        (folder / master).write_text(ome(body, 9), "utf-8-sig")
    return sorted(folder.iterdir())


@pytest.mark.parametrize("master", [None, "c.ome.tif", "x.companion.ome"])
@pytest.mark.parametrize("lazy", [False, True])
def test_any_member_opens_the_whole(tmp_path, planes, master, lazy):
    files = make_set(tmp_path, planes, master)
    for path in [*files, tmp_path]:
        volume = read(path, lazy=lazy)
        np.testing.assert_array_equal(np.asarray(volume.data), planes, strict=True)
        assert (volume.axes, volume.spacing, volume.unit) == (tuple("zyx"), (2, 0.5, 0.25), "µm")
        assert sorted(volume.details.files) == files


def test_a_renamed_set_is_found_by_its_uuids(tmp_path, planes):
    for path in make_set(tmp_path, planes, "x.companion.ome"):
        path.rename(path.with_name(f"new {path.name}"))
    np.testing.assert_array_equal(read(tmp_path / "new b.ome.tif").data, planes)


def test_a_copy_reads_its_own_planes(tmp_path, planes):
    xml = ome(image(block("a.ome.tif", 1), z=6))
    save(tmp_path / "a.ome.tif", 0 * planes, xml)
    np.testing.assert_array_equal(read(save(tmp_path / "b.ome.tif", planes, xml)).data, planes)


def test_what_is_wrong_with_a_set_is_named(tmp_path, planes):
    make_set(tmp_path, planes, "x.companion.ome")
    member = tmp_path / "a.ome.tif"
    save(member, planes[:2], ome("", "other"))
    with pytest.warns(UserWarning, match=r"a\.ome\.tif has another UUID"):
        read(tmp_path / "b.ome.tif")
    save(member, planes[:2], ome("", "2"))
    member.write_bytes(member.read_bytes()[:-200])
    with pytest.raises(ValueError, match=r"^a\.ome\.tif is truncated"):
        read(tmp_path / "b.ome.tif", lazy=True)
    member.unlink()
    with pytest.raises(ValueError, match=r"a\.ome\.tif is missing"):
        read(tmp_path / "b.ome.tif")
    companion = tmp_path / "x.companion.ome"
    companion.write_bytes(companion.read_bytes()[:200])
    with pytest.raises(ValueError, match=r"x\.companion\.ome is damaged"):
        read(companion)
    companion.unlink()
    with pytest.warns(UserWarning, match="no voxel size"), pytest.warns(UserWarning, match="only a part"):
        np.testing.assert_array_equal(read(tmp_path / "b.ome.tif").data, planes[2:4])


def test_positions_are_series_and_a_file_opens_its_own(tmp_path, planes):
    body = "".join(
        image(
            f'{block(f"{n}.ome.tif", n)}<Plane PositionX="{n}" PositionXUnit="mm"/>',
            z=3,
            name=f"Pos{n}",
        )
        for n in (0, 1)
    )
    save(tmp_path / "0.ome.tif", planes[:3], ome(body))
    second = save(tmp_path / "1.ome.tif", planes[3:], ome('<BinaryOnly MetadataFile="0.ome.tif"/>'))
    assert [(each.name, each.description) for each in list_series(second)][1] == (
        "Pos1",
        "z, y, x: 3 × 5 × 7",
    )
    with pytest.warns(UserWarning, match="holds 2 images: reading number 1.*series= or --series"):
        volume = read(second)
    np.testing.assert_array_equal(volume.data, planes[3:])
    assert volume.details.stage_position == {"x": pytest.approx(1000)}
    np.testing.assert_array_equal(read(second, series="pos0").data, planes[:3])
    with pytest.raises(ValueError, match="holds 2 images; pick one"):
        read(tmp_path)


@pytest.mark.parametrize("axes", ["TCZYX", "ZTCYX", "CZTYX", "TZYXS", "ZSYX", "CYXS"])
def test_each_order_agrees_with_tifffile(tmp_path, axes, rng):
    data = rng.integers(0, 255, [dict(zip("TCZYXS", (2, 4, 5, 6, 7, 3), strict=True))[a] for a in axes], "u1")
    kind = {"photometric": "rgb", "planarconfig": "contig" if axes[-1] == "S" else "separate"}
    sizes = {f"PhysicalSize{name}": 1 for name in "XYZ"}
    options = kind if "S" in axes else {"photometric": "minisblack"}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", data, compression="zlib", metadata={"axes": axes, **sizes}, **options
    )
    volume = read(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(volume.data, data, strict=True)
    assert volume.axes[1:] == tuple(axes[1:].lower().replace("s", "c"))
    assert volume.rgb == ("S" in axes)


@pytest.mark.parametrize(
    ("resolution", "unit", "message"),
    [((40000, 20000), "CENTIMETER", None), ((10000, 10000), "CENTIMETER", "disagree.*x 0.25.*x 1")],
)
def test_ome_xml_overrides_the_tags(tmp_path, planes, resolution, unit, message, recwarn):
    path, imagej = tmp_path / "a.tif", "ImageJ=1.48v\nslices=6\nunit=um\nspacing=2.0\nmin=3\nmax=9\n"
    tifffile.imwrite(path, planes, description=ome(image(z=6)), resolution=resolution, resolutionunit=unit)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags.getall(270)[1].overwrite(imagej)  # Micro-Manager writes both.
    if message:
        with pytest.warns(UserWarning, match=message):
            read(path)
    volume = read(path)
    assert (volume.spacing, volume.details.channels) == ((2, 0.5, 0.25), (Channel(display_range=(3, 9)),))
    assert bool(recwarn) == bool(message)


@pytest.mark.parametrize(("x", "message"), [(1e-4, "absurd"), (352.7778, "72 dots an inch"), (1e6, "absurd")])
def test_an_absurd_size_is_named(tmp_path, planes, x, message):
    sizes = f'PhysicalSizeX="{x}" PhysicalSizeY="{x}" PhysicalSizeZ="5"'
    with pytest.warns(UserWarning, match=message):
        assert read(save(tmp_path / "a.tif", planes, ome(image(z=6, more=sizes)))).spacing == (5, x, x)


def along(code, field, values, unit):
    return "<TiffData/>" + "".join(
        f'<Plane The{code}="{n}" {field}="{value}" {field}Unit="{unit}"/>' for n, value in enumerate(values)
    )


def test_timestamps_override_the_nominal_interval(tmp_path, planes):
    even = along("T", "DeltaT", [0, 15010, 29990, 45000, 60000, 75000], "ms")
    with pytest.warns(UserWarning, match="time step of 0.001 s"):
        volume = read(
            save(tmp_path / "a.tif", planes, ome(image(even, t=6, more=f'{SIZES} TimeIncrement="0.001"')))
        )
    assert volume.time_step == pytest.approx(15)
    volume = read(
        save(tmp_path / "b.tif", planes, ome(image(along("T", "DeltaT", [0, 1, 2, 3, 60, 120], "s"), t=6)))
    )
    assert (volume.time_step, volume.details.contents["t"].values) == (None, (0, 1, 2, 3, 60, 120))


def test_plane_positions_give_or_check_the_z_step(tmp_path, planes):
    def opened(heights, more):
        return read(
            save(
                tmp_path / "a.tif", planes, ome(image(along("Z", "PositionZ", heights, "nm"), z=6, more=more))
            )
        )

    assert opened(range(3000, 0, -500), SIZES.rpartition(" ")[0]).spacing == pytest.approx((0.5, 0.5, 0.25))
    with pytest.warns(UserWarning, match="disagree: its z step is 2 µm"):
        assert opened(range(0, 3000, 500), SIZES).spacing[0] == 2
    with pytest.warns(UserWarning, match="unevenly spaced"):
        assert opened([0, 2e3, 4e3, 6e3, 12e3, 18e3], SIZES).details.uneven_gaps == pytest.approx((2, 6))


def folded(modulo):
    return ome(
        image(t=6, after='<AnnotationRef ID="A:0"/><AnnotationRef ID="A:1"/>')
        + f'<StructuredAnnotations><XMLAnnotation ID="A:1"><Value><Modulo><ModuloAlongT {modulo}/></Modulo>'
        "</Value></XMLAnnotation></StructuredAnnotations>"
    )


def test_a_folded_axis_is_unfolded_and_tiles_are_series(tmp_path, planes):
    volume = read(
        save(tmp_path / "a.tif", planes, folded('Type="lifetime" Unit="ps" Start="0" Step="50" End="100"'))
    )
    assert volume.axes == ("t", "lifetime", "y", "x")
    assert volume.details.contents == {"lifetime": AxisContent("lifetime in ps", (0, 50, 100))}
    np.testing.assert_array_equal(volume.data, planes.reshape(2, 3, 5, 7))
    tiled = save(tmp_path / "b.tif", planes, folded('Type="tile" Start="0" End="2"'))
    assert len(list_series(tiled)) == 3
    np.testing.assert_array_equal(read(tiled, series=1).data, planes[1::3])


def test_planes_that_were_never_stored_are_not_zeros(tmp_path, planes):
    with pytest.warns(UserWarning, match="only 2 whole time points of its 9"):
        stopped = read(save(tmp_path / "a.tif", planes[:5], ome(image(z=2, t=9))))
    np.testing.assert_array_equal(stopped.data, planes[:4].reshape(2, 2, 5, 7))
    for claim, message in [({"z": 8}, "2 of its 8 planes are missing"), ({"t": 2**31 - 1}, "absurd size")]:
        with pytest.raises(ValueError, match=message):
            read(save(tmp_path / "b.tif", planes, ome(image(**claim))))


def test_ome_xml_of_other_pixels_is_ignored(tmp_path, planes):
    with pytest.warns(UserWarning, match="no voxel size"), pytest.warns(UserWarning, match="another size"):
        assert read(save(tmp_path / "a.tif", planes[:, :4], ome(image(z=6)))).data.shape == (6, 4, 7)


def test_a_result_saved_with_its_sources_description(tmp_path, planes):
    tifffile.imwrite(tmp_path / "a.tif", planes.max(0), description=ome(image(z=6)))
    with (
        pytest.warns(UserWarning, match="no voxel size"),
        pytest.warns(UserWarning, match="describes 6"),
    ):
        np.testing.assert_array_equal(read(tmp_path / "a.tif").data, planes.max(0))
    with pytest.warns(UserWarning, match="skipping the rest"):
        np.testing.assert_array_equal(
            read(save(tmp_path / "b.tif", planes, ome(image(z=4)))).data, planes[:4]
        )
    copy = shutil.copy(make_set(tmp_path, planes, None)[0], tmp_path / "copy.ome.tif")
    with pytest.warns(UserWarning, match=r"is a copy of a\.ome\.tif"):
        read(copy)


def save_lsm(path, data, compression):
    """`data` is by position, z, channel, y and x. Each plane is followed by its thumbnail."""
    info = np.zeros(1, [(name or "reserved", kind) for name, kind in tifffile.TIFF.CZ_LSMINFO])
    fields = dict(
        zip(
            ("DimensionP", "DimensionZ", "DimensionChannels", "DimensionY", "DimensionX"),
            data.shape,
            strict=True,
        )
    )
    fields |= {"MagicNumber": 67127628, "StructureSize": info.nbytes, "DimensionTime": 1}
    fields |= {"VoxelSizeX": 1e-7, "VoxelSizeY": 2e-7, "VoxelSizeZ": 3e-6}
    for name, value in fields.items():
        info[name] = value
    with tifffile.TiffWriter(path) as file:
        for index, plane in enumerate(data.reshape(-1, *data.shape[2:])):
            tags = [(34412, "B", info.nbytes, info.tobytes(), True)] if index == 0 else []
            file.write(
                plane,
                compression=compression,
                photometric="rgb",
                planarconfig="separate",
                metadata=None,
                extratags=tags,
            )
            file.write(
                np.zeros((3, 2, 2), "u1"),
                photometric="rgb",
                planarconfig="separate",
                subfiletype=1,
                metadata=None,
            )
    stored, blank = path.read_bytes(), info.tobytes()
    names = b"".join(struct.pack("<I", 4) + name + b"\0" for name in (b"Ch1", b"Ch2", b"Ch3"))
    colours = (
        struct.pack("<6I", 36 + len(names), 3, 3, 24, 36, 0)
        + bytes([0, 0, 255, 0, 0, 255, 0, 0, 9, 8, 7, 0])
        + names
    )
    info["OffsetChannelColors"], info["OffsetPositions"] = len(stored), len(stored) + len(colours)
    positions = struct.pack("<I6d", 2, 0, 0, 0, 1e-3, 2e-3, 5e-6)
    path.write_bytes(stored.replace(blank, info.tobytes()) + colours + positions)


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_lsm(tmp_path, rng, compression):
    data, path = rng.integers(0, 4000, (2, 4, 3, 5, 7), np.uint16), tmp_path / "a.lsm"
    save_lsm(path, data, compression)
    assert [each.description for each in list_series(path)] == ["z, c, y, x: 4 × 3 × 5 × 7"] * 2
    volume = read(path, series=1, lazy=True)
    np.testing.assert_array_equal(volume.data.compute(), data[1])
    assert (volume.spacing, volume.unit, volume.rgb) == (pytest.approx((3, 0.2, 0.1)), "µm", False)
    assert (volume.channel_names[0], volume.details.channels[0].colour) == ("Ch1", (0, 0, 255))
    assert volume.details.stage_position == pytest.approx({"x": 1000, "y": 2000, "z": 5})
    whole = path.read_bytes()
    for kept in (0.001, 0.3, 0.9):
        path.write_bytes(whole[: int(len(whole) * kept)])
        with pytest.raises(ValueError, match=r"^a\.lsm is truncated"):
            read(path, series=1, lazy=True)


def test_a_real_micro_manager_acquisition(real_data, tmp_path):
    files = sorted((real_data / "formats/micromanager").iterdir())
    theirs = tifffile.imread(files[0]).swapaxes(2, 3)  # by the index in the files, not by their OME-XML
    for number, each in enumerate(list_series(files[2])):
        volume = read(files[2], series=number)
        assert (volume.axes, volume.spacing, volume.unit, volume.time_step) == (
            tuple("tczyx"),
            (5, 1, 1),
            "µm",
            5,
        )
        assert volume.channel_names == ("Cy5", "DAPI")
        assert volume.details.channels[1] == Channel((0, 255, 0), display_range=(3533, 29233))
        assert volume.details.stage_position["x"] == (32 if "Pos_001" in each.name else -32)
        np.testing.assert_array_equal(volume.data, theirs[number])
    alone = shutil.copy(files[2], tmp_path)
    with pytest.warns(UserWarning, match="by itself"):
        volume = read(alone)
    assert (volume.spacing, volume.data.size) == (pytest.approx((5, 1, 1)), 8 * 64 * 64)


def test_real_sets_and_series(real_data):
    files = sorted((real_data / "formats/ome_companion").iterdir())
    for path in files:
        with pytest.warns(UserWarning, match="no voxel size for z"):
            np.testing.assert_array_equal(read(path).data, [tifffile.imread(each) for each in files[:5]])
    several = real_data / "formats/multiseries.ome.tiff"
    assert len(list_series(several)) == 6
    np.testing.assert_array_equal(read(several, series=4).data, tifffile.imread(several, series=4))
