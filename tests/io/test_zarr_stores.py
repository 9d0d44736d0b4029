"""Stores of several images, zipped stores, and stores at a URL."""

import json
import pickle
import shutil
import threading
import time
import zipfile
from email.utils import formatdate
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

from napari_pde.io import Volume, read, write
from napari_pde.io.details import Channel
from napari_pde.io.formats.zarr import remote, stores
from napari_pde.io.reader import coarser_levels, list_series


def group(path, **attributes):
    zarr.open_group(path, zarr_format=2).attrs.update(attributes)


def image(path, value, step=None, **attributes):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    steps = [step or {"type": "scale", "scale": [0.5, 0.25]}]
    described = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
    group(path, multiscales=[described], **attributes)
    zarr.create_array(path / "0", data=np.full((4, 6), value, "u2"), chunks=(2, 6), zarr_format=2)
    return path


@pytest.fixture
def plate(tmp_path):
    group(tmp_path / "p.zarr", plate={"wells": [{"path": "A/1"}, {"path": "B/2"}]})
    for value, well in enumerate(("A/1", "B/2")):
        group(tmp_path / "p.zarr" / well[0])
        group(tmp_path / "p.zarr" / well, well={"images": [{"path": "0"}]})
        image(tmp_path / "p.zarr" / well / "0", value + 1)
    return tmp_path / "p.zarr"


class Handler(SimpleHTTPRequestHandler):
    """Like most simple servers, it sends a whole file when asked for a part."""

    def send_head(self):
        fault = self.server.fault(self.path)
        if fault is None:
            return super().send_head()
        if isinstance(fault, tuple):
            self.send_response(fault[0])
            self.send_header(*fault[1:])
            self.send_header("Content-Length", "0")
            self.end_headers()
        elif isinstance(fault, int):
            self.send_error(fault)
        elif fault != "silence":
            self.send_response(200)
            self.send_header("Content-Length", "99" if fault == "cut" else "0")
            self.end_headers()
        return None

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_RETRY_DELAYS", (0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as running:
        running.url, running.fault = f"http://127.0.0.1:{running.server_port}", lambda path: None
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.mark.parametrize("form", ["folder", "zip", "zipped folder", "url"])
def test_a_plates_wells_are_series(plate, form, server):
    path = {
        "folder": lambda: plate,
        "zip": lambda: shutil.make_archive(plate, "zip", plate),
        "zipped folder": lambda: shutil.make_archive(plate, "zip", plate.parent, plate.name),
        "url": lambda: f"{server.url}/p.zarr/?token=1",
    }[form]()
    assert [each.name for each in list_series(path)] == ["A/1/0", "B/2/0"]
    with pytest.raises(ValueError, match=r"holds 2 images; pick one with series= .*1: B/2/0"):
        read(path)
    volume = read(path, series="B/2/0")
    assert (pickle.loads(pickle.dumps(volume.data)).sum().compute(), volume.spacing) == (48, (0.5, 0.25))


def test_a_zip_store_is_read_even_if_zarr_no_longer_calls_our_override(plate, monkeypatch):
    assert hasattr(zarr.storage.ZipStore, "_sync_open")
    monkeypatch.delattr(stores.ArchiveStore, "_sync_open")
    volume = read(shutil.make_archive(plate, "zip", plate), series="B/2/0", lazy=False)
    assert volume.data.sum() == 48


def test_a_collection_takes_from_its_ome_xml_what_it_has_no_field_for(tmp_path):
    root = tmp_path / "a.zarr"
    group(root, **{"bioformats2raw.layout": 3})
    group(root / "OME")
    for number in range(11):
        image(
            root / str(number),
            number,
            omero={"channels": [{"color": "0000FF", "window": {"start": 1, "end": 9}}]},
        )
    images = (
        f'<Image><StageLabel X="{n}"/><Pixels><Channel EmissionWavelength="461"/></Pixels></Image>'
        for n in range(11)
    )
    (root / "OME/METADATA.ome.xml").write_text(f"<OME>{''.join(images)}</OME>")
    volume = read(root, series=10, lazy=False)
    assert (volume.data[0, 0], volume.details.stage_position) == (10, {"x": 10})
    assert volume.details.channels == (Channel((0, 0, 255), display_range=(1, 9), emission_nm=461),)


def test_an_images_labels_are_further_series(tmp_path):
    root = image(tmp_path / "a.zarr", 1)
    group(root / "labels", labels=["cells"])
    image(root / "labels/cells", 7)
    with pytest.warns(UserWarning, match="labels too"):
        assert not read(root).details.labels
    for volume in (read(root, series="labels/cells"), read(root / "labels/cells"), read(root / "labels")):
        assert (volume.details.labels, volume.data.max().compute()) == (True, 7)
    assert read(image(tmp_path / "b.zarr", 1, **{"image-label": {}})).details.labels


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"type": "scale", "scale": [-2, 1]}, "negative scale for y"),
        ({"type": "scale", "path": "s"}, "not applied"),
    ],
)
def test_a_transformation_that_is_not_applied_is_named(tmp_path, step, message):
    with pytest.warns(UserWarning, match=message):
        read(image(tmp_path / "a.zarr", 1, step))


def test_damaged_stores(tmp_path):
    root = image(tmp_path / "a.zarr", 1)
    with zipfile.ZipFile(tmp_path / "none.ozx", "w") as archive:
        archive.writestr("a.txt", "")
    shutil.make_archive(root, "zip", root)
    whole = (tmp_path / "a.zarr.zip").read_bytes()
    (tmp_path / "a.zarr.zip").write_bytes(whole[: len(whole) // 2])
    described = json.loads((root / "0/.zarray").read_text())
    (root / "0/.zarray").write_text(json.dumps(described | {"shape": [10**12] * 2}))
    shutil.rmtree(image(tmp_path / "b.zarr", 1) / "0")
    for name, message in [
        ("none.ozx", "not a zarr store"),
        ("a.zarr.zip", "truncated"),
        ("a.zarr", "absurd"),
        ("b.zarr", "array 0 is missing"),
    ]:
        with pytest.raises(ValueError, match=f"^{name} .*{message}"):
            read(tmp_path / name)


def test_a_url_gives_what_its_folder_gives(tmp_path, hyperstack, server):
    write(tmp_path / "é a.zarr", hyperstack)
    url = f"{server.url}/%C3%A9%20a.zarr"
    volume, local = read(url), read(tmp_path / "é a.zarr")
    np.testing.assert_array_equal(volume.data.compute(), local.data.compute())
    assert (volume.spacing, volume.filters, volume.details) == (local.spacing, local.filters, local.details)
    np.testing.assert_array_equal(
        *(coarser_levels(each)[0].compute() for each in (url, tmp_path / "é a.zarr"))
    )
    assert read(f"{url}/1").spacing == (2, 0.5, 0.5)
    for path, message in [
        ("absent.zarr", "not a zarr store"),
        ("a.tif", "download"),
        ("a.zarr.zip", "download"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(f"{server.url}/{path}")
    with pytest.raises(ValueError, match="cannot write to a URL"):
        write(url, Volume(np.ones((2, 2))))


@pytest.mark.parametrize("shards", [None, (4, 8)])
@pytest.mark.parametrize("fault", [500, 503, 403, "cut", "silence", "empty"])
def test_a_failed_read_is_never_an_empty_chunk(tmp_path, server, shards, fault):
    data = (
        np.arange(64, dtype="u2").reshape(8, 8) * (np.arange(8) < 4)[:, None]
    )  # Its lower half is not stored.
    zarr.create_array(tmp_path / "a.zarr", shape=(8, 8), dtype="u2", chunks=(2, 8), shards=shards)[:] = data
    lazy = read(f"{server.url}/a.zarr").data
    np.testing.assert_array_equal(lazy.compute(), data)
    server.fault = lambda path: fault if "/c/" in path else None
    with pytest.raises(ConnectionError, match=r"could not fetch c/0/0 of a\.zarr"):
        lazy[:2].compute()


def test_a_transient_failure_is_retried_and_a_lasting_one_is_a_connection_error(tmp_path, server):
    image(tmp_path / "a.zarr", 3)
    tried = set()
    server.fault = lambda path: None if path in tried else tried.add(path) or 503
    assert read(f"{server.url}/a.zarr", lazy=False).data.sum() == 72
    server.fault = lambda path: 502 if path.endswith(".zattrs") else None
    with pytest.raises(ConnectionError, match="the server answered 502"):
        read(f"{server.url}/a.zarr")


@pytest.mark.parametrize(
    ("status", "asked", "expected"),
    [(408, "", 0), (429, "7", 7), (503, "a date", 20), (429, "soon", 0), (429, "-3", 0), (429, "nan", 0)],
)
def test_a_retry_waits_as_long_as_the_server_asks(tmp_path, server, monkeypatch, status, asked, expected):
    image(tmp_path / "a.zarr", 3)
    lazy, waits = read(f"{server.url}/a.zarr").data, []
    monkeypatch.setattr(remote, "time", SimpleNamespace(sleep=waits.append, time=time.time))
    asked = formatdate(time.time() + 20, usegmt=True) if asked == "a date" else asked
    server.fault = lambda path: None if waits else (status, "Retry-After", asked)
    assert lazy[:2].sum().compute() == 36
    assert waits == [pytest.approx(expected, rel=0.3)]


def test_too_long_a_wait_is_an_error_that_gives_it(tmp_path, server):
    server.fault = lambda path: (429, "Retry-After", "3600")
    with pytest.raises(ConnectionError, match="answered 429 and asks for a wait of 3600 s"):
        read(f"{server.url}/a.zarr")


@pytest.mark.parametrize("folder", ["é a.zarr", "%C3%A9%20a.zarr", "moved.zarr"])
def test_a_query_is_sent_as_it_was_given(tmp_path, server, folder):
    zarr.create_array(tmp_path / "é a.zarr", data=np.ones((4, 4), "u1"), chunks=(2, 2), shards=(2, 4))
    query = "?sig=a%2Fb%2b%3D%7E+c/d&at=1%3A2"

    def fault(path):
        if "moved" in path:
            return 302, "Location", path.replace("moved", "%C3%A9%20a")
        return None if path.endswith(query) else 401

    server.fault = fault
    assert read(f"{server.url}/{folder}{query}", lazy=False).data.sum() == 16


@pytest.mark.parametrize("form", ["folder", "zip", "url"])
@pytest.mark.parametrize(("used", "stated"), [("/", None), (".", None), ("/", "."), (".", "/")])
def test_zarr_2_chunks_are_found_whatever_separator_is_stated(tmp_path, server, form, used, stated):
    root, data = tmp_path / "a.zarr", np.arange(48, dtype="u2").reshape(2, 4, 6)
    data[0] = 0  # so the first chunks are not stored
    group(root)
    keys = {"name": "v2", "separator": used}
    zarr.create_array(root / "v1.0", data=data, chunks=(1, 2, 3), zarr_format=2, chunk_key_encoding=keys)
    described = json.loads((root / "v1.0/.zarray").read_text())
    del described["dimension_separator"]
    described |= {"dimension_separator": stated} if stated else {}
    (root / "v1.0/.zarray").write_text(json.dumps(described))
    paths = {
        "folder": root,
        "zip": shutil.make_archive(root, "zip", root),
        "url": f"{server.url}/a.zarr/v1.0",
    }
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(read(paths[form]).data)).compute(), data)


def test_real_stores(real_data):
    volume = read(real_data / "formats/mitotic_plate.ome.zarr.zip", lazy=False)
    assert (volume.data.shape, volume.data.min(), volume.data.max()) == ((1, 1, 6, 263, 263), 3, 162)
    assert (volume.spacing, volume.unit) == (pytest.approx((3, 0.0852, 0.0852), rel=1e-3), "µm")
    collection = real_data / "formats/bf2raw_dataset_v5.ome.zarr"
    assert [each.description for each in list_series(collection)] == ["y, x: 64 × 64"] * 2
    volume = read(collection, series=1, lazy=False)
    np.testing.assert_array_equal(volume.data, zarr.open(collection / "1/0", mode="r")[:])
    assert volume.unit == "µm"  # by its OME-XML alone
