import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from napari.components import ViewerModel
from napari.layers import Layer
from npe2 import PluginManager, PluginManifest

import napari_pde as pde
from napari_pde.io.details import AxisContent, Channel, Details
from napari_pde.io.formats import FORMATS, WRITTEN_SUFFIXES
from napari_pde.messages import collect_warnings
from napari_pde.plugin import series_dialog
from napari_pde.plugin.layers.layer_to_volume import to_volume
from napari_pde.plugin.layers.volume_to_layer import to_layer_data
from napari_pde.plugin.reader import get_reader, layer_data
from tests.io.dicom_files import save, segmentation

MANIFEST = Path(__file__).parents[2] / "napari.yaml"
DICOM = files("pydicom") / "data/test_files/MR_small.dcm"


def view_every_plane(viewer):
    for _ in range(viewer.dims.ndim):
        viewer.dims.roll()
    viewer.dims.transpose()
    viewer.dims.ndisplay = 3
    viewer.dims.ndisplay = 2


def test_the_manifest_is_valid_and_its_installed_copy_current():
    PluginManifest.from_file(MANIFEST).validate_imports()
    installed = files("napari_pde_manifest") / "napari.yaml"
    assert installed.read_bytes() == MANIFEST.read_bytes(), "reinstall: pip install --no-deps -e ."


@pytest.mark.parametrize(
    ("name", "offered"),
    [(name, True) for name in ("a.1.NII.GZ", "a.hdr", "a.DCM", "IM0001", "1.2.840.17", "a.PAR")]
    + [(name, False) for name in ("a.png", "a.jpg", "a.npy", "a.csv", "a.mp4")],
)
def test_our_reader_is_offered_only_for_formats_that_napari_reads_badly(name, offered):
    plugins = PluginManager()
    plugins.register(PluginManifest.from_file(MANIFEST))
    assert bool(list(plugins.iter_compatible_readers([name]))) == offered


def test_a_folder_is_claimed_only_if_it_holds_an_image(tmp_path):
    pde.write(tmp_path / "a.png", np.zeros((2, 2), np.uint8))
    assert get_reader(str(tmp_path)) is None
    assert get_reader(str(tmp_path / "a.png")) is None
    (tmp_path / "IM01").write_bytes(DICOM.read_bytes())
    ((data, attributes, _),) = get_reader(str(tmp_path))(str(tmp_path))
    assert (data.shape, attributes["units"]) == ((64, 64), ("mm", "mm"))


@pytest.mark.parametrize("codes", ["RAS", "LPS", "PSL", "IRA"])
def test_a_scan_looks_the_same_however_it_is_stored(make_napari_viewer, tmp_path, codes, rng):
    data, affine = rng.random((4, 5, 6, 2)), nibabel.affines.from_matvec(np.diag([1, 2, 3]), (10, 20, 30))
    stored = nibabel.Nifti1Image(data, affine).as_reoriented(
        nibabel.orientations.ornt_transform(*map(nibabel.orientations.axcodes2ornt, ("RAS", codes)))
    )
    stored.to_filename(tmp_path / "scan 1.5T.nii.gz")
    viewer = make_napari_viewer()
    (layer,) = viewer.open(tmp_path / "scan 1.5T.nii.gz", plugin="napari-pde")
    view_every_plane(viewer)
    np.testing.assert_array_equal(layer.data, data[::-1, ::-1, ::-1].T)
    assert layer.data.flags.c_contiguous
    assert (layer.name, layer.axis_labels, str(layer.units[-1])) == ("scan 1.5T", tuple("tzyx"), "millimeter")
    np.testing.assert_allclose(layer.data_to_world((1, 5, 4, 3)), (1, -30, -20, -10))


def test_a_store_opens_as_a_lazy_pyramid_with_channels_leading(make_napari_viewer, tmp_path, rng):
    record = {"format_version": 1, "filter": "heat", "parameters": {"sigma": 1}}
    volume = pde.Volume(rng.random((6, 2, 20, 30)), "zcyx", (2, 0.5, 0.5), "um", filters=[record])
    pde.write(tmp_path / "cells.ome.zarr", volume)
    viewer = make_napari_viewer()
    (layer,) = viewer.open(tmp_path / "cells.ome.zarr", plugin="napari-pde")
    view_every_plane(viewer)
    assert [level.shape for level in layer.data] == [(2, 6, 20, 30), (2, 6, 10, 15)]
    assert (layer.name, layer.axis_labels, tuple(layer.scale)) == ("cells", tuple("czyx"), (1, 2, 0.5, 0.5))
    assert layer.metadata["napari_pde"] == record


def test_three_columns_are_not_taken_for_colour(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((32, 32, 3), np.uint8))
    pde.write(tmp_path / "a.png", pde.Volume(np.zeros((32, 32, 3), np.uint8), rgb=True))
    assert [layer_data(tmp_path / name)[0][1]["rgb"] for name in ("a.npy", "a.png")] == [False, True]


@pytest.mark.parametrize(
    ("rest", "outlier", "limits"),
    [(np.nan, np.nan, (0, 1)), (5, 5, (5, 10)), (0, 9, (0, 9)), (0, np.inf, (0, 1))],
)
def test_contrast_limits_always_span_a_range(tmp_path, rest, outlier, limits):
    data = np.full((100, 100), rest, float)
    data[0, 0] = outlier
    np.save(tmp_path / "a.npy", data)
    assert layer_data(tmp_path / "a.npy")[0][1]["contrast_limits"] == limits


def test_every_real_scan_opens_in_mm_and_can_be_turned(make_napari_viewer, real_data):
    viewer = make_napari_viewer()
    paths = [*real_data.glob("t1/*"), *real_data.glob("nifti/*"), *real_data.glob("dicom/s*")]
    paths += [*real_data.glob("dicom/enhanced/*"), real_data / "dicom/hitachi_oblique"]
    for path in paths:
        (layer,) = viewer.open(path, plugin="napari-pde")
        view_every_plane(viewer)
        assert (layer.axis_labels[-3:], str(layer.units[-1]), layer.rgb) == (
            tuple("zyx"),
            "millimeter",
            False,
        )
        viewer.layers.clear()


def test_the_manifest_lists_the_formats_of_the_table():
    contributions = PluginManifest.from_file(MANIFEST).contributions
    patterns = {each[1:] for each in contributions.readers[0].filename_patterns if each.startswith("*.")}
    assert patterns == {suffix for each in FORMATS if each.in_napari for suffix in each.suffixes}
    written = {
        suffix
        for each in contributions.writers
        if each.layer_types == ["image"]
        for suffix in each.filename_extensions
    }
    assert written == {*WRITTEN_SUFFIXES, ".ome.zarr", ".gz"}


@settings(max_examples=40)
@given(st.floats(0.01, 9), st.floats(-3000, 3000), st.integers(2, 300))
def test_the_last_slice_can_be_reached(size, origin, length):
    volume = pde.Volume(np.zeros((length, 2, 2), np.uint8), spacing=(size, 1, 1), origin=(origin, 0, 0))
    layer = Layer.create(*to_layer_data(volume, "stack"))
    extent = layer.extent
    assert int((extent.world[1, 0] - extent.world[0, 0]) / extent.step[0]) + 1 == length  # as napari counts
    assert to_volume(*layer.as_layer_data_tuple()[:2]).spacing == volume.spacing


@pytest.mark.parametrize("name", ["dicom/studyforrest_T1_24slices", "t1/studyforrest_T1w_sample.nii.gz"])
def test_every_slice_of_a_real_scan_is_on_the_slider(real_data, name):
    viewer = ViewerModel()
    layer = viewer.add_layer(Layer.create(*layer_data(real_data / name)[0]))
    assert viewer.dims.nsteps == layer.data.shape


@pytest.mark.parametrize(
    "channel", [Channel(colour=(0, 0, 0)), Channel(lut=(tuple(range(255, -1, -1)),) * 3)]
)
def test_a_reversed_lut_shows_reversed(channel):
    layer = Layer.create(*to_layer_data(pde.Volume(np.eye(4), details=Details(channels=(channel,))), "a"))
    np.testing.assert_allclose(layer.colormap.map(np.array([0.0, 1.0]))[:, :3], [[1] * 3, [0] * 3], atol=0.01)


def test_an_axis_is_labelled_by_its_content_and_details_round_trip():
    details = Details(contents={"t": AxisContent("echo time in ms", (5, 12))}, info="kept", padding=(-9, -9))
    layer = Layer.create(*to_layer_data(pde.Volume(np.zeros((2, 3, 4, 5)), details=details), "a"))
    assert layer.axis_labels == ("echo time in ms", *"zyx")
    back = to_volume(*pde.filter_layer(layer, pde.heat, sigma=1).as_layer_data_tuple()[:2])
    assert (back.axes, back.details) == (tuple("tzyx"), details)


def test_padding_is_left_out_of_filtering():
    image = np.full((8, 8), 100, np.float32)
    image[:, :3] = -2000
    layer = Layer.create(*to_layer_data(pde.Volume(image, details=Details(padding=(-2000, -2000))), "ct"))
    np.testing.assert_allclose(pde.filter_layer(layer, pde.heat, sigma=2).data, image, rtol=1e-6)
    assert layer.contrast_limits[0] == 100


def test_uneven_slices_are_filtered_only_one_by_one_in_any_orientation(rng):
    sagittal = [[3, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    volume = pde.Volume(rng.random((4, 5, 6)), affine=sagittal, details=Details(uneven_gaps=(2, 4)))
    layer = Layer.create(*to_layer_data(volume, "ct"))
    for axes in (None, (1, 2)):
        with pytest.raises(ValueError, match="slice by slice"):
            pde.filter_layer(layer, pde.heat, sigma=1, axes=axes)
    result = to_volume(*pde.filter_layer(layer, pde.heat, sigma=1, axes=(0, 1)).as_layer_data_tuple()[:2])
    np.testing.assert_allclose(result.data, pde.heat(volume.data, 1, axes=(1, 2)))


def test_slices_a_zipped_store_and_a_url_open_but_a_foreign_hdr_is_declined(viewer, tmp_path, rng):
    data = rng.integers(0, 255, (3, 8, 9), np.uint8)
    (tmp_path / "slices").mkdir()
    for index, plane in enumerate(data):
        pde.write(tmp_path / "slices" / f"z{index}.png", plane)
    pde.write(tmp_path / "a.ome.zarr", pde.Volume(data, unit="um"))
    zipped = shutil.make_archive(tmp_path / "b.ome.zarr", "zip", tmp_path / "a.ome.zarr")
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}/a.ome.zarr"
            for path, name in [(zipped, "b"), (url, "a"), (url + "/", "a")]:
                (layer,) = viewer.open(path, plugin="napari-pde")
                assert (layer.name, layer.multiscale) == (name, True)
                np.testing.assert_array_equal(layer.data[0], data)
                viewer.layers.clear()
        finally:
            server.shutdown()
    with collect_warnings():
        np.testing.assert_array_equal(viewer.open(tmp_path / "slices", plugin="napari-pde")[0].data, data)
    (tmp_path / "sky.hdr").write_text("#?RADIANCE")
    (tmp_path / "disk.img").write_bytes(bytes(1024))
    assert [get_reader(str(tmp_path / name)) for name in ("sky.hdr", "disk.img")] == [None, None]


@pytest.fixture
def study(tmp_path):
    for number, name in enumerate(("T1", "<b>T2</b>")):
        image = pydicom.dcmread(DICOM)
        image.SeriesInstanceUID, image.SOPInstanceUID = f"1.2.{number + 1}", f"1.3.{number + 1}"
        image.SeriesDescription, image.SeriesNumber = name, number
        (tmp_path / "study" / str(number)).mkdir(parents=True)
        image.save_as(tmp_path / "study" / str(number) / "IM01")
    return tmp_path / "study"


def test_without_a_window_a_study_lists_its_series(viewer, study):
    with pytest.raises(ValueError, match=r"T1.*T2"):
        viewer.open(study, plugin="napari-pde")


def test_napari_asks_which_series(make_napari_viewer, study, monkeypatch, tmp_path):
    viewer, answers = make_napari_viewer(show=True), [None, 1, 1]

    def answer(dialog):
        assert dialog.list.count() == 2
        if (row := answers.pop(0)) is not None:
            dialog.list.setCurrentRow(row)
        return row is not None

    monkeypatch.setattr(series_dialog.SeriesDialog, "exec", answer)
    assert viewer.open(study, plugin="napari-pde") == []
    assert [layer.name for layer in viewer.open(study, plugin="napari-pde")] == ["<b>T2</b>"]
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        for size in (5, 6):
            file.write(np.zeros((size, size), np.uint8), metadata={"PhysicalSizeX": 1, "PhysicalSizeY": 1})
    with pytest.warns(UserWarning, match="series"):  # a script gets the first, and is not held up
        assert viewer.open(tmp_path / "two.ome.tif", plugin="napari-pde")[0].data.shape == (5, 5)
    monkeypatch.setattr(series_dialog, "is_interactive", lambda: True)
    assert viewer.open(tmp_path / "two.ome.tif", plugin="napari-pde")[0].data.shape == (6, 6)


@pytest.mark.filterwarnings("ignore:.*segments that overlap")
@pytest.mark.parametrize(("start", "expected"), [(2, [{1: "a", 2: "b"}]), (1, [{1: "a"}, {2: "b"}])])
def test_a_dicom_segmentation_opens_as_named_labels_layers(tmp_path, start, expected):
    masks = np.zeros((2, 2, 3, 5), np.uint8)
    masks[0, ..., :2] = masks[1, ..., start:] = 1
    path = save(segmentation(masks, names="ab"), tmp_path / "a.dcm")
    for each, names in zip(layer_data(path), expected, strict=True):
        layer = Layer.create(*each)
        assert (each[2], layer.ndim) == ("labels", 3)
        assert dict(zip(layer.features["index"], layer.features["name"], strict=True)) == names
        assert [(layer.data == value).sum() for value in names] == [masks[value - 1].sum() for value in names]
        pde.write(tmp_path / "b.nrrd", to_volume(*layer.as_layer_data_tuple()[:2]), overwrite=True)
        assert {s.value: s.name for s in pde.read(tmp_path / "b.nrrd").details.segments} == names
