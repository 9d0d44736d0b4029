import json
import subprocess
import sys

import dask.array as da
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_pde as pde
from napari_pde.engine.job import Job
from napari_pde.io import lazy
from napari_pde.io.axes import flipped, transposed
from tests.batch.support import assert_same_bits, names_in, noise, values_in

SHAPE, SPACING = (36, 20, 24), (2.0, 0.5, 0.75)
PARAMETERS = {"kappa": 8, "iterations": 4}


@pytest.fixture(params=["in memory", "in blocks"])
def either_way(request, monkeypatch):
    if request.param == "in blocks":
        request.getfixturevalue("small_blocks")
        monkeypatch.setattr("napari_pde.batch.file.IN_MEMORY_BYTES", 0)
        monkeypatch.setattr(lazy, "LAZY_ABOVE_BYTES", 0)


@pytest.fixture
def source(tmp_path):
    pde.write(tmp_path / "in.tif", pde.Volume(noise(SHAPE), spacing=SPACING, unit="µm"))
    return tmp_path / "in.tif"


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(Job, "compute", lambda *arguments, **keywords: pytest.fail("the work was started"))


def filtered(source, name="out.npy", **keywords):
    pde.filter_file(pde.perona_malik, source, source.with_name(name), **PARAMETERS | keywords)
    return values_in(source.with_name(name))


def expected(image=None, **keywords):
    return pde.perona_malik(
        noise(SHAPE) if image is None else image, **{"spacing": SPACING} | PARAMETERS | keywords
    )


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("name", ["out.nii", "out.nii.gz", "out.tif", "out.ome.tif", "Öut put.ZARR"])
def test_each_format_gets_the_bits_the_geometry_and_the_record(source, name):
    before = source.read_bytes()
    record = pde.filter_file(pde.perona_malik, source, source.with_name(name))
    written = transposed(pde.read(source.with_name(name), lazy=False), "zyx")
    assert_same_bits(written.data, pde.perona_malik(noise(SHAPE), spacing=SPACING))
    assert (written.spacing, written.unit, written.filters) == (SPACING, "µm", (record,))
    assert record == json.loads(json.dumps(record))
    assert (record["format_version"], record["filter"]) == (1, "perona_malik")
    assert_same_bits(written.data, pde.perona_malik(noise(SHAPE), **record["parameters"]))
    assert names_in(source.parent) == sorted(["in.tif", name])
    assert source.read_bytes() == before


@pytest.mark.usefixtures("either_way")
def test_time_and_channels_stay_apart(tmp_path):
    image = noise((2, 9, 3, 20, 24))
    pde.write(tmp_path / "in.tif", pde.Volume(image, "tzcyx", SPACING, "µm"))
    result = filtered(tmp_path / "in.tif")
    for time, channel in np.ndindex(2, 3):
        assert_same_bits(result[time, :, channel], expected(image[time, :, channel]))


@pytest.mark.usefixtures("either_way")
def test_colours_share_edges_and_alpha_is_untouched(tmp_path):
    image, mask = noise((40, 30, 4)).astype(np.uint8), noise((40, 30), seed=1) > 90
    Image.fromarray(image).save(tmp_path / "in.png")
    Image.fromarray(255 * mask.astype(np.uint8)).convert("RGBA").save(tmp_path / "mask.png")
    result = filtered(tmp_path / "in.png", mask=tmp_path / "mask.png")
    keywords = {"spacing": 1, "channel_axis": 2}
    assert_same_bits(result[..., :3], expected(image[..., :3], **keywords, shared_edges=True, mask=mask))
    assert np.array_equal(result[..., 3], image[..., 3])
    apart = filtered(tmp_path / "in.png", "apart.png", shared_edges=False)
    assert np.array_equal(apart[..., :3], np.rint(expected(image[..., :3], **keywords)))


def test_slice_by_slice_goes_along_z_wherever_it_is(tmp_path):
    image, mask = noise((20, 24, 5, 2)), noise((20, 24, 5), seed=1) > 90
    nibabel.save(nibabel.Nifti1Image(image, np.diag([1, 2, 3, 1])), tmp_path / "in.nii")
    result = filtered(tmp_path / "in.nii", slice_by_slice=True, mask=mask)
    assert_same_bits(result[..., 3, 1], expected(image[..., 3, 1], spacing=(1, 2), mask=mask[..., 3]))


@pytest.mark.parametrize(
    ("given", "meant"), [(3, (3, 3, 3)), ((1, 2, 3), (1, 2, 3)), ({"z": 1}, (1, 0.5, 0.75))]
)
def test_spacing_overrides_the_files(source, given, meant):
    assert_same_bits(filtered(source, "out.tif", spacing=given), expected(spacing=meant))
    assert pde.read(source.with_name("out.tif")).spacing == pytest.approx(meant)


def test_a_missing_voxel_size_is_only_warned_of_where_it_matters(tmp_path, recwarn):
    tifffile.imwrite(tmp_path / "in.tif", noise(SHAPE))
    filtered(tmp_path / "in.tif", spacing=1, mask=tmp_path / "in.tif")
    assert not [each for each in recwarn if "voxel size" in str(each.message)]
    with pytest.warns(UserWarning, match="no voxel size"):
        filtered(tmp_path / "in.tif", overwrite=True)


@pytest.mark.parametrize("name", ["out.npy", "out.zarr"])
def test_a_dtype_is_rounded_and_clipped(tmp_path, name):
    image = (noise(SHAPE) * 20 - 1900).astype(np.int16)
    np.save(tmp_path / "in.npy", image)
    rounded = np.rint(expected(image, spacing=1))
    assert_same_bits(filtered(tmp_path / "in.npy", name, dtype="source"), rounded.astype(np.int16))
    narrow = filtered(tmp_path / "in.npy", name, dtype="uint8", overwrite=True)
    assert_same_bits(narrow, rounded.clip(0, 255).astype(np.uint8))


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("name", ["mask.npy", "mask.nii", "mask.zarr"])
def test_a_mask_from_a_file_in_any_axis_order(source, name):
    mask = noise(SHAPE, seed=1) > 90
    pde.write(source.with_name(name), pde.Volume(mask))
    assert_same_bits(filtered(source, mask=source.with_name(name)), expected(mask=mask))


def test_a_mask_is_reoriented_to_match_a_scan(tmp_path):
    image, mask, affine = noise((12, 12, 12)), noise((12, 12, 12), seed=1) > 95, np.diag([1.0, 2, 3, 1])
    pde.write(tmp_path / "in.nii", pde.Volume(image, "xyz", affine=affine))
    turned = transposed(flipped(pde.Volume(mask, "xyz", affine=affine), "y"), "yzx")
    nibabel.save(nibabel.Nifti1Image(turned.data.astype(np.uint8), turned.affine), tmp_path / "mask.nii")
    wanted = expected(image, spacing=(1, 2, 3), mask=mask)
    assert_same_bits(filtered(tmp_path / "in.nii", mask=tmp_path / "mask.nii"), wanted)

    nibabel.save(nibabel.Nifti1Image(mask.astype(np.uint8), np.eye(4)), tmp_path / "mask.nii")
    with pytest.warns(UserWarning, match="voxel for voxel"):
        assert_same_bits(filtered(tmp_path / "in.nii", mask=tmp_path / "mask.nii", overwrite=True), wanted)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("name", ["field.npy", "field.nii", "field.zarr", "array"])
def test_a_direction_field(source, name):
    field, given = noise((*SHAPE, 3), seed=1) - 100, source.with_name(name)
    if name == "field.nii":
        nibabel.save(nibabel.Nifti1Image(field[..., None, :], np.eye(4)), given)
    elif name == "array":
        given = da.from_array(field, 16)
    else:
        pde.write(given, pde.Volume(field, "zyxc"))
    keywords = {"sigma": 1, "scheme": "central"}
    record = pde.filter_file(
        pde.directional_blur, source, source.with_name("out.npy"), direction=given, **keywords
    )
    wanted = pde.directional_blur(noise(SHAPE), field, spacing=SPACING, **keywords)
    assert_same_bits(values_in(source.with_name("out.npy")), wanted)
    assert record["parameters"]["direction"] == (
        {"array": [*SHAPE, 3]} if name == "array" else {"file": name}
    )


def test_no_steps_give_a_copy(source):
    assert_same_bits(filtered(source, "out.zarr", iterations=0), noise(SHAPE))


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("out.jpg", {}, "must end in"),
        ("out.png", {}, r"one grey or RGB plane, not the shape \(36, 20, 24\)"),
        ("missing/out.nii", {}, "does not exist"),
        ("in.tif", {}, "already exists"),
        ("in.tif", {"overwrite": True}, "would change the input"),
        ("out.tif", {"dtype": "int64"}, "TIFF cannot hold int64"),
        ("out.zarr", {"dtype": "wide"}, "dtype must be"),
        ("out.nii", {"spacing": (1, 1)}, "one each for z, y, x"),
        ("out.nii", {"spacing": {"t": 1}}, "one each for z, y, x"),
        ("out.nii", {"spacing": -1}, "positive"),
        ("out.nii", {"mask": np.ones((3, 4, 5))}, "the mask has shape"),
        ("out.nii", {"kappa": -1}, "kappa is -1"),
        ("out.nii", {"axes": (0, 1)}, "but not axes"),
        ("out.nii", {"threads": 0}, "threads is 0"),
        ("out.nii", {"scheduler": 8786}, "give an address"),
    ],
)
def test_refusals_come_before_the_work(source, name, keywords, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        pde.filter_file(pde.perona_malik, source, source.parent / name, **keywords)
    assert names_in(source.parent) == ["in.tif"]


@pytest.mark.usefixtures("no_work")
def test_no_input_is_written_over_or_into(tmp_path):
    store, mask = tmp_path / "in.zarr", tmp_path / "mask.npy"
    pde.write(store, pde.Volume(noise(SHAPE)))
    np.save(mask, np.ones(SHAPE))
    for source, target in [(store, store), (store, store / "out.zarr"), (store / "0", store), (store, mask)]:
        with pytest.raises(ValueError, match="would change the input"):
            pde.filter_file(pde.perona_malik, source, target, mask=mask, overwrite=True)


def test_a_damaged_chunk_is_named_and_no_output_is_left(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=noise(SHAPE), chunks=(4, 20, 24))
    (tmp_path / "in.zarr/c/8/0/0").write_bytes(b"cut")
    with pytest.raises(ValueError, match=r"in\.zarr is truncated or damaged"):
        filtered(tmp_path / "in.zarr", "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


def test_neither_napari_nor_qt_is_loaded(source):
    script = (
        "import sys; from napari_pde.cli import main; status = main(sys.argv[1:]);"
        "print(status, {'napari', 'qtpy', 'magicgui', 'PyQt6', 'PySide6'} & set(sys.modules))"
    )
    words = ["heat", source, source.with_name("out.zarr"), "--sigma", "1", "--quiet"]
    assert subprocess.check_output([sys.executable, "-c", script, *words], text=True).strip() == "0 set()"
