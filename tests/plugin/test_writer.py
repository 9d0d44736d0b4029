import gc

import dask.array as da
import nibabel
import numpy as np
import pytest
from napari.layers import Image, Labels, Layer

import napari_pde as pde
from napari_pde.plugin.layers.metadata import Source
from napari_pde.plugin.layers.saving import check_not_source
from napari_pde.plugin.reader import layer_data
from napari_pde.plugin.writer import write_image, write_nifti, write_tiff

RECORD = {"format_version": 1, "filter": "heat", "parameters": {"sigma": 1}}


def opened(path):
    return Layer.create(*layer_data(path)[0])


def saved(layer, path):
    assert write_image(str(path), *layer.as_layer_data_tuple()[:2]) == [str(path)]
    return nibabel.load(path) if path.suffix == ".nii" else pde.read(path, lazy=False)


def test_a_filtered_layer_saves_with_its_sources_axes_and_header(make_napari_viewer, tmp_path, scan):
    viewer = make_napari_viewer()
    (source,) = viewer.open(scan.get_filename(), plugin="napari-pde")
    viewer.add_layer(pde.filter_layer(source, pde.heat, sigma=2)).save(str(tmp_path / "out.nii.gz"))
    result = nibabel.load(tmp_path / "out.nii.gz")
    assert result.header.binaryblock == scan.header.binaryblock
    np.testing.assert_allclose(
        result.dataobj, pde.heat(scan.get_fdata(dtype="f4"), 2, spacing=(1, 2, 3)), atol=1e-5
    )
    assert [record["filter"] for record in pde.read(tmp_path / "out.nii.gz").filters] == ["heat"]


def test_a_reopened_record_is_kept_once_and_a_repeated_filter_twice(tmp_path):
    pde.write(tmp_path / "a.tif", pde.Volume(np.zeros((3, 4)), filters=[RECORD]))
    layer = opened(tmp_path / "a.tif")
    assert saved(layer, tmp_path / "b.tif").filters == (RECORD,)
    layer.metadata["napari_pde"] = dict(RECORD)
    assert saved(layer, tmp_path / "b.tif").filters == (RECORD, RECORD)


def test_an_evolution_axis_becomes_time(tmp_path, scan):
    source = opened(scan.get_filename())
    geometry = {
        "scale": (0.1, *source.scale),
        "translate": (0, *source.translate),
        "metadata": source.metadata,
    }
    layer = Image(np.stack([source.data, source.data * 2]), units=("pixel", *source.units), **geometry)
    for labels in (layer.axis_labels, ("diffusion time", *"zyx")):
        layer.axis_labels = labels
        result = saved(layer, tmp_path / "out.nii")
        np.testing.assert_array_equal(result.dataobj[..., 1], scan.get_fdata(dtype="f4") * 2)
        np.testing.assert_array_equal(result.affine, scan.affine)


def test_a_changed_scale_is_saved_with_the_obliquity(tmp_path, scan):
    layer = opened(scan.get_filename())
    layer.scale = layer.scale * (2, 1, 1)  # Head to foot, which is the file's second axis.
    result = saved(layer, tmp_path / "out.nii")
    np.testing.assert_allclose(result.affine[:3, :3], scan.affine[:3, :3] * (1, 2, 1), atol=1e-5)
    np.testing.assert_allclose(opened(tmp_path / "out.nii").translate, layer.translate, atol=1e-4)


def test_a_moved_layer_moves_in_the_patient(tmp_path, scan):
    layer = opened(scan.get_filename())
    layer.affine = nibabel.affines.from_matvec(np.eye(3), (1, 2, 3))
    np.testing.assert_allclose(
        (saved(layer, tmp_path / "out.nii").affine - scan.affine)[:3, 3], (-3, -2, -1), atol=1e-4
    )


def test_a_cropped_layer_reopens_where_it_was(tmp_path, scan):
    layer = opened(scan.get_filename())
    layer.data = layer.data[:3, :2]
    assert saved(layer, tmp_path / "out.nii").header["descrip"] == b""
    again = opened(tmp_path / "out.nii")
    np.testing.assert_array_equal(again.data, layer.data)
    np.testing.assert_allclose([again.scale, again.translate], [layer.scale, layer.translate], atol=1e-4)


def test_a_single_slice_keeps_its_plane(tmp_path, scan):
    nibabel.Nifti1Image(scan.dataobj[..., 0], scan.affine).to_filename(tmp_path / "slice.nii")
    result = saved(opened(tmp_path / "slice.nii"), tmp_path / "out.nii")
    np.testing.assert_array_equal(result.dataobj, scan.dataobj[..., 0])
    np.testing.assert_allclose(result.affine, scan.affine, atol=1e-5)


@pytest.mark.parametrize("suffix", [".nii.gz", ".ome.tif", ".tif", ".ome.zarr"])
def test_a_foreign_multiscale_layer_saves_its_finest_level(make_napari_viewer, tmp_path, suffix, rng):
    data = da.from_array(rng.random((2, 4, 6, 8), np.float32), 3)
    layer = make_napari_viewer().add_image(
        [data, data[..., ::2, ::2]],
        scale=(5, 300, 0.1, 0.2),
        translate=(0, 0, 1, 2),
        units=("ms", "nm", "um", "um"),
    )
    layer.save(str(tmp_path / f"a{suffix}"), plugin="napari-pde")
    ((back, attributes, _),) = layer_data(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(np.asarray(back[0] if attributes["multiscale"] else back), data.compute())
    np.testing.assert_allclose(attributes["scale"][1:], (0.3, 0.1, 0.2), rtol=1e-6)
    np.testing.assert_allclose(attributes["translate"], (0, 0, 1, 2), rtol=1e-6)
    assert (attributes["units"][-1], pde.read(tmp_path / f"a{suffix}").time_step) == (
        "µm",
        pytest.approx(0.005),
    )


@pytest.mark.parametrize(
    ("labels", "axes"),
    [(("Time", "row", "col"), "tyx"), (("channel", "a", "b", "d"), "czyx"), (("a", "C", "b", "d"), "czyx")],
)
def test_a_foreign_layers_labels_tell_time_and_channels(tmp_path, labels, axes):
    layer = Image(np.zeros((2, 5, 6, 7)[: len(labels)]), axis_labels=labels)
    assert saved(layer, tmp_path / "a.zarr").axes == tuple(axes)


def test_a_foreign_layers_flip_is_kept(tmp_path, rng):
    layer = Image(rng.random((4, 5, 6)), scale=(-2, 1, 1))
    saved(layer, tmp_path / "a.nii")
    np.testing.assert_array_equal(opened(tmp_path / "a.nii").data, layer.data[::-1])


def test_a_colour_layer_saves_as_png(tmp_path, rng):
    layer = Image(rng.integers(0, 256, (40, 50, 3), np.uint8), rgb=True)
    np.testing.assert_array_equal(saved(layer, tmp_path / "a.png").data, layer.data)


def test_a_writer_error_reaches_the_user_through_napari(make_napari_viewer, tmp_path):
    layer = make_napari_viewer().add_image(np.zeros((5, 6, 7)))
    with pytest.raises(OSError, match="PNG holds one"):
        layer.save(str(tmp_path / "a.png"), plugin="napari-pde")


@pytest.mark.parametrize(
    ("writer", "typed", "written"),
    [
        (write_nifti, "scan 1.5T Heat", "scan 1.5T Heat.nii.gz"),
        (write_nifti, "clean.nii", "clean.nii"),
        (write_tiff, "cells", "cells.ome.tif"),
    ],
)
def test_a_writer_adds_a_missing_extension(tmp_path, scan, writer, typed, written):
    layer = opened(scan.get_filename())
    assert writer(str(tmp_path / typed), *layer.as_layer_data_tuple()[:2]) == [str(tmp_path / written)]
    assert pde.read(tmp_path / written).data.size == layer.data.size


def test_an_added_extension_replaces_nothing_unasked(tmp_path, scan):
    (tmp_path / "a.nii.gz").write_text("precious")
    with pytest.raises(FileExistsError, match=r"a\.nii\.gz"):
        write_nifti(str(tmp_path / "a"), *opened(scan.get_filename()).as_layer_data_tuple()[:2])
    assert (tmp_path / "a.nii.gz").read_text() == "precious"


def test_labels_painted_on_a_scan_are_saved_on_its_grid(tmp_path, scan):
    image = pde.filter_layer(opened(scan.get_filename()), pde.heat, sigma=0)
    gc.collect()  # the scan itself is closed, and its result stays
    painted = Labels((image.data > 0.5).astype(np.uint8), scale=image.scale, translate=image.translate)
    result = saved(painted, tmp_path / "labels.nii")
    np.testing.assert_array_equal(result.dataobj, scan.get_fdata() > 0.5)
    np.testing.assert_allclose(result.affine, scan.affine, atol=1e-5)


@pytest.mark.parametrize("name", ["plate.zarr", "plate.zarr/well", "plate.zarr/well/result.zarr"])
def test_save_result_refuses_to_change_the_source_store(name, tmp_path):
    (tmp_path / "plate.zarr/well").mkdir(parents=True)
    (tmp_path / "plate.zarr/well/zarr.json").touch()
    source = Source(path=tmp_path / "plate.zarr/well")
    check_not_source(source, tmp_path / "beside.zarr")
    with pytest.raises(ValueError, match="choose another name"):
        check_not_source(source, tmp_path / name)
