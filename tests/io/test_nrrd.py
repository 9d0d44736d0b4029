"""NRRD and MetaImage, against ITK and pynrrd."""

import gzip
from dataclasses import replace

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk

from napari_pde.io import Volume, read, write
from napari_pde.io.details import Details

LPS = np.diag([-1, -1, 1, 1])


def affine_in_itk(image):
    affine, count = np.eye(4), image.GetDimension()
    affine[:count, :count] = np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing()
    affine[:count, 3] = image.GetOrigin()
    return LPS @ affine


def typed(path, lines, body=b"", sizes="3 2 2"):
    head = [
        "NRRD0005",
        "type: short",
        "endian: big",
        f"dimension: {len(sizes.split())}",
        f"sizes: {sizes}",
        *lines,
    ]
    path.write_bytes("\r\n".join([*head, "", ""]).encode() + body)
    return path


@pytest.fixture
def data(rng):
    return rng.integers(-999, 999, (4, 5, 6), np.int16)


@pytest.mark.parametrize("suffix", [".nrrd", ".nhdr", ".mha", ".mhd"])
@pytest.mark.parametrize(("compressed", "lazy"), [(False, False), (False, True), (True, False), (True, True)])
def test_files_written_by_itk_are_read(tmp_path, suffix, compressed, lazy, data, oblique_affine):
    image, sizes = sitk.GetImageFromArray(data.T), (1, 2, 3)
    image.SetSpacing(sizes)
    image.SetOrigin((LPS @ oblique_affine)[:3, 3])
    image.SetDirection(((LPS @ oblique_affine)[:3, :3] / sizes).ravel())
    sitk.WriteImage(image, tmp_path / f"a{suffix}", compressed)
    volume = read(tmp_path / f"a{suffix}", lazy=lazy)
    np.testing.assert_array_equal(np.asarray(volume.data), data, strict=True)
    np.testing.assert_allclose(volume.affine, oblique_affine, atol=1e-9)
    assert (volume.axes, volume.unit) == (tuple("xyz"), "mm")
    assert set(volume.details.files) == (set(tmp_path.iterdir()) if suffix in (".nhdr", ".mhd") else set())


@pytest.mark.parametrize("suffix", [".nrrd", ".mha"])
@pytest.mark.parametrize(("is_vector", "axes"), [(True, "cxyz"), (False, "xyzt")])
def test_a_fourth_axis_from_itk(tmp_path, suffix, is_vector, axes, data):
    sitk.WriteImage(
        sitk.GetImageFromArray(both := np.stack([data, -data]), is_vector), tmp_path / f"a{suffix}"
    )
    volume = read(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(volume.data, both.T)
    assert (volume.axes, volume.time_step, volume.affine.tolist()) == (tuple(axes), None, LPS.tolist())


def test_itk_opens_ours_with_its_shear(tmp_path, data, oblique_affine, record):
    oblique_affine[1, 2] = 1
    write(tmp_path / "a.nrrd", Volume(data, "zyx", unit="mm", affine=oblique_affine, filters=[record]))
    image = sitk.ReadImage(tmp_path / "a.nrrd")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image), data)
    np.testing.assert_allclose(affine_in_itk(image), oblique_affine[:, [2, 1, 0, 3]], atol=1e-9)
    sitk.WriteImage(image, tmp_path / "b.nrrd")
    assert read(tmp_path / "b.nrrd").filters == (record,)


@pytest.mark.parametrize("axes", ["yx", "tyx", "czyx", "tzyx"])
def test_itk_opens_ours_whatever_its_axes(tmp_path, axes, rng):
    data = rng.random((2, 3, 4, 5)[-len(axes) :])
    write(tmp_path / "a.nrrd", Volume(data, axes, 0.5, "µm", time_step=2))
    image = sitk.ReadImage(tmp_path / "a.nrrd")
    expected = np.moveaxis(data, 0, -1) if axes[0] in "tc" else data
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image), expected)
    assert set(image.GetSpacing()) == {0.5}


@pytest.mark.parametrize(
    ("space", "signs"), [("RAS", (1, 1, 1)), ("left-anterior-superior", (-1, 1, 1)), ("LPS", (-1, -1, 1))]
)
def test_each_anatomical_space_is_converted_to_ras(tmp_path, space, signs):
    lines = [
        "encoding: raw",
        f"Space: {space}",
        "space directions: (1, 0, 0) ( 0,2,0 ) (0,0,3)",
        "space origin: (4,5,6)",
    ]
    volume = read(typed(tmp_path / "a.nrrd", lines, bytes(24)))
    expected = np.array([[1, 0, 0, 4], [0, 2, 0, 5], [0, 0, 3, 6]])
    np.testing.assert_array_equal(volume.affine[:3], np.diag(signs) @ expected)
    write(tmp_path / "b.nrrd", volume)
    header = nrrd.read_header(str(tmp_path / "b.nrrd"))
    assert (header["space"], header["space origin"].tolist()) == (space, [4, 5, 6])


def test_the_older_geometry_and_a_unit_beyond_ascii(tmp_path):
    lines = ["encoding: raw", "spacings: 1 nan 500", "axis mins: 0 10 0", "axismaxs: nan 14 nan"]
    lines += ["centerings: node cell cell", 'units: "µm" "µm" "nm"', "kinds: space space space"]
    volume = read(typed(tmp_path / "a.nrrd", lines, bytes(24)))
    assert (volume.spacing, volume.origin) == (pytest.approx((1, 2, 0.5)), pytest.approx((0, 11, 0.25)))
    assert (volume.unit, volume.affine) == ("µm", None)


VOXELS = np.arange(12, dtype=">i2").tobytes()
DIAGONAL = ["space directions: (0.5,0,0) (0,0.7,0) (0,0,2)", "space origin: (10,20,30)"]


@pytest.mark.parametrize("suffix", [".nii", ".mgz", ".nrrd"])
@pytest.mark.parametrize(
    ("lines", "sizes"),
    [
        (["space dimension: 3", *DIAGONAL], "3 2 2"),
        (["space: 3D-right-handed", *DIAGONAL], "3 2 2"),
        (["space: scanner-xyz", *DIAGONAL], "3 2 2"),
        (["space dimension: 2", "space directions: (0.5,0) (0,0.7)", "space origin: (10,20)"], "3 4"),
        (["spacings: 0.5 0.7 2"], "3 2 2"),
    ],
)
def test_an_unnamed_space_lies_where_itk_puts_it(tmp_path, lines, sizes, suffix):
    source, saved = (
        typed(tmp_path / "a.nrrd", ["encoding: raw", *lines], VOXELS, sizes),
        tmp_path / f"b{suffix}",
    )
    write(saved, read(source))
    found = affine_in_itk(sitk.ReadImage(saved)) if suffix == ".nrrd" else nibabel.load(saved).affine
    np.testing.assert_allclose(found, affine_in_itk(sitk.ReadImage(source)), atol=1e-5)


@pytest.mark.parametrize("sizes", ["3 2 2", "3 4"])
def test_a_metaimage_with_no_matrix_lies_where_itk_puts_it(tmp_path, sizes):
    head = [f"NDims = {len(sizes.split())}", f"DimSize = {sizes}", f"ElementSpacing = {sizes}"]
    head += [f"Offset = {sizes}", "ElementType = MET_SHORT", "ElementDataFile = LOCAL", ""]
    (tmp_path / "a.mha").write_bytes("\n".join(head).encode() + VOXELS)
    write(tmp_path / "b.nii", read(tmp_path / "a.mha"))
    expected = affine_in_itk(sitk.ReadImage(tmp_path / "a.mha"))
    np.testing.assert_allclose(nibabel.load(tmp_path / "b.nii").affine, expected)


@pytest.mark.parametrize(
    ("lines", "body"),
    [
        (["encoding: raw", "line skip: 1", "byteskip: 3"], b"a line\nabc" + VOXELS),
        (["encoding: raw", "byte skip: -1"], b"anything" + VOXELS),
        (["encoding: gz", "line skip: 1", "byte skip: 2"], b"a line\n" + gzip.compress(b"ab" + VOXELS)),
        (["encoding: gzip", "byte skip: -1"], gzip.compress(b"ab" + VOXELS)),
        (["encoding: ASCII"], " ".join(map(str, range(12))).encode()),
        (["encoding: raw", "data file: s%02d.raw 1 2 1"], b""),
        (["encoding: raw", "data file: LIST", "s01.raw", "s02.raw"], b""),
    ],
    ids=range(7),
)
def test_voxels_are_found_with_any_encoding_and_skip(tmp_path, lines, body):
    (tmp_path / "s01.raw").write_bytes(VOXELS[:12])
    (tmp_path / "s02.raw").write_bytes(VOXELS[12:])
    volume = read(typed(tmp_path / "a.nrrd", ["spacings: 1 1 1", *lines], body))
    np.testing.assert_array_equal(volume.data, np.arange(12, dtype="i2").reshape(2, 2, 3).T, strict=True)


def test_a_diffusion_table_is_turned_to_the_patient_and_written_back(tmp_path):
    lines = [
        "encoding: raw",
        "space: LPS",
        "space directions: none (1,0,0) (0,1,0) (0,0,1)",
        "kinds: list space space space",
    ]
    lines += ["measurement frame: (0,1,0) (0,0,1) (1,0,0)", "modality:=DWMRI", "DWMRI_b-value:=1000"]
    lines += [
        "DWMRI_gradient_0000:= 0 0 0",
        "DWMRI_NEX_0000:=2",
        "DWMRI_gradient_0002:=1 0 0",
        "DWMRI_gradient_0003:=0 0.5 0",
    ]
    volume = read(typed(tmp_path / "a.nrrd", lines, bytes(64), "4 2 2 2"))
    assert (volume.axes, volume.details.b_values) == (tuple("txyz"), (0, 0, 1000, 250))
    assert volume.details.b_vectors[2:] == ((0, -1, 0), (0, 0, 1))
    for name, header, expected in [("b", volume.header, "0 0.5 0"), ("c", None, "0 0 0.5")]:
        write(tmp_path / f"{name}.nrrd", replace(volume, header=header))
        written = nrrd.read_header(str(tmp_path / f"{name}.nrrd"))
        assert (written["DWMRI_b-value"], written["DWMRI_gradient_0003"]) == ("1000", expected)


def test_a_trace_image_is_not_written_as_unweighted(tmp_path):
    table = Details(b_values=(1000, 1000), b_vectors=((1, 0, 0), (0, 0, 0)))
    with pytest.warns(UserWarning, match="b-value with no direction"):
        write(tmp_path / "a.nrrd", Volume(np.zeros((2,) * 4), affine=np.eye(4), details=table))
    assert read(tmp_path / "a.nrrd").details == replace(table, modality="MR")


def test_a_slicer_segmentation_is_labels_and_keeps_its_segments(tmp_path):
    lines = ["encoding: raw", "space: LPS", "space directions: (1,0,0) (0,1,0) (0,0,1)", "Segment0_ID:=a"]
    lines += ["Segment0_Name:=Läsion: left", "Segment0_Extent:=1 1 0 0 0 0"]
    volume = read(typed(tmp_path / "a.seg.nrrd", lines, VOXELS))
    assert volume.details.labels
    write(tmp_path / "b.seg.nrrd", volume)
    image = sitk.ReadImage(tmp_path / "b.seg.nrrd")
    assert [image.GetMetaData(f"Segment0_{key}") for key in ("Name", "Extent")] == [
        "Läsion: left",
        "0 2 0 1 0 1",
    ]
    write(tmp_path / "c.nrrd", replace(volume, details=Details()))
    assert not read(tmp_path / "c.nrrd").details.labels


@pytest.mark.parametrize(
    ("lines", "message"),
    [([], "no voxel size for x, y, z"), (["spacings: 1 1 1", "old min: 0", "oldmax: 2"], "quantized")],
)
def test_a_field_that_is_not_applied_is_named(tmp_path, lines, message):
    with pytest.warns(UserWarning, match=message):
        read(typed(tmp_path / "a.nrrd", ["encoding: raw", *lines], VOXELS))


@pytest.mark.parametrize(
    ("lines", "factor"),
    [
        (["HeaderSize = -1", "ElementDataFile = all.raw"], 1),
        (["HeaderSize = 3", "ElementToIntensityFunctionSlope = 2", "ElementDataFile = all.raw"], 2),
        (["ElementDataFile = LIST", "s1.raw", "s2.raw"], 1),
        (["ElementDataFile = s%d.raw 1 2 1"], 1),
    ],
)
def test_hand_written_metaimage_headers_are_read(tmp_path, lines, factor):
    for name, content in [("all", b"abc" + VOXELS), ("s1", VOXELS[:12]), ("s2", VOXELS[12:])]:
        (tmp_path / f"{name}.raw").write_bytes(content)
    head = [
        "NDims = 3",
        "DimSize = 3 2 2",
        "ElementSize = 1 2 3",
        "ElementByteOrderMSB = True",
        "ElementType = MET_SHORT",
    ]
    (tmp_path / "a.mhd").write_bytes("\r\n".join([*head, *lines, ""]).encode())
    volume = read(tmp_path / "a.mhd")
    np.testing.assert_array_equal(volume.data, factor * np.arange(12).reshape(2, 2, 3).T)
    assert (volume.spacing, len(volume.details.files)) == ((1, 2, 3), 2 if "all" in lines[-1] else 3)


@pytest.mark.parametrize("suffix", [".nhdr", ".mhd"])
def test_a_header_names_its_missing_data(tmp_path, suffix, data):
    sitk.WriteImage(sitk.GetImageFromArray(data), tmp_path / f"a{suffix}")
    (tmp_path / "a.raw").unlink()
    with pytest.raises(FileNotFoundError, match=r"needs its data file a\.raw"):
        read(tmp_path / f"a{suffix}")
