import threading

import napari
import nibabel
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from npe2 import PluginManager
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication
from scipy.spatial.transform import Rotation

from napari_pde.engine.job import Job
from napari_pde.plugin.widgets import FilterWidget, results
from napari_pde.plugin.widgets.qt.controls import native

TIMEOUT = 120_000  # ms; reached only by a failing test, so that a loaded machine does no harm


@pytest.fixture
def volume(rng):
    """Make a bright block under noise with a standard deviation of 10."""
    image = rng.normal(100, 10, (12, 40, 48)).astype(np.float32)
    image[3:9, 10:30, 12:36] += 150
    return image


@pytest.fixture
def window(make_napari_viewer):
    """Give `viewer` a window. Opening one takes several times as long as most tests."""
    return make_napari_viewer()


@pytest.fixture
def viewer(request, qapp, monkeypatch):
    if "window" in request.fixturenames:
        return request.getfixturevalue("window")
    if "napari-pde" not in PluginManager.instance():
        PluginManager.instance().discover()
    model = ViewerModel()
    monkeypatch.setattr(napari, "current_viewer", lambda: model)
    # Nothing would draw the slices of a lazy result.
    monkeypatch.setattr(results, "with_async_slicing", lambda _, make: make())
    return model


@pytest.fixture(autouse=True)
def no_precompiling(request, monkeypatch):
    """Keep widgets from compiling kernels that the test does not need."""
    if "precompiles" not in request.node.name:
        monkeypatch.setattr(FilterWidget, "_precompile", lambda _: None)


@pytest.fixture
def wait_for(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=TIMEOUT)


@pytest.fixture
def settle(wait_for):
    return lambda *widgets: wait_for(lambda: not any(widget.busy for widget in widgets))


@pytest.fixture
def dock(viewer, settle):
    """Open a widget by its name in the manifest, as napari's menus do."""
    undocked = []

    def open_widget(name="Perona-Malik", preview=True):
        if hasattr(viewer, "window"):
            _, widget = viewer.window.add_plugin_dock_widget("napari-pde", name)
        else:
            offered = PluginManager.instance().get_manifest("napari-pde").contributions.widgets
            widget = next(each for each in offered if each.display_name == name).get_callable()(viewer)
            undocked.append(widget)
        widget.preview.switch.value = preview
        settle(widget)
        return widget

    yield open_widget
    for widget in undocked:
        widget.native.close()
        widget.native.deleteLater()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def heat(dock):
    """Open the heat widget, which is the quickest."""
    return lambda preview=True: dock("Heat (Gaussian blur)", preview)


@pytest.fixture
def click(settle):
    """Click one of a widget's buttons, and return the message that it then shows."""

    def press(widget, button):
        native(button).click()
        settle(widget)
        return widget.run.note.text()

    return press


@pytest.fixture
def cells(tmp_path, rng):
    """Write an ImageJ hyperstack in ZCYX order, whose second channel is a hundred times as bright."""
    data = (rng.normal(100, 10, (7, 2, 20, 24)) * [[[1]], [[100]]]).astype(np.uint16)
    metadata = {"axes": "ZCYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite(tmp_path / "cells.tif", data, imagej=True, resolution=(2, 2), metadata=metadata)
    return tmp_path / "cells.tif"


@pytest.fixture
def scan(tmp_path, rng):
    """Write an oblique sagittal NIfTI scan."""
    tilt = Rotation.from_euler("xyz", (10, -7, 15), degrees=True).as_matrix()
    affine = nibabel.affines.from_matvec(tilt @ [[0, 0, -3], [-1, 0, 0], [0, 2, 0]], (40, 90, -60))
    image = nibabel.Nifti1Image(rng.random((4, 5, 6), np.float32), affine)
    image.header["descrip"] = b"a scan"
    image.to_filename(tmp_path / "scan.nii")
    return nibabel.load(tmp_path / "scan.nii")


@pytest.fixture
def apply(viewer, settle):
    """Click Apply and return the new layer."""

    def click(widget):
        before = list(viewer.layers)
        widget.run.apply_button.native.click()
        settle(widget)
        assert not widget.run.note.is_error, widget.run.note.text()
        (added,) = [layer for layer in viewer.layers if layer not in before]
        return added

    return click


@pytest.fixture
def assert_previews():
    """Assert that a widget's preview shows a result's voxels in their place, and return their region."""

    def check(widget, result):
        layer = widget.preview.shown.layer
        assert layer is not None, widget.preview.note.text()
        assert layer.visible, widget.preview.note.text()
        corner = result.world_to_data(layer.data_to_world([0] * layer.ndim))
        np.testing.assert_allclose(corner, np.round(corner), atol=1e-6)
        region = tuple(slice(a, a + n) for a, n in zip(map(round, corner), layer.data.shape, strict=False))
        np.testing.assert_array_equal(layer.data, np.asarray(result.data[region]), strict=True)
        return region

    return check


class Gate:
    """A shut gate blocks every computation, which goes on reporting progress as a slow one would."""

    def __init__(self):
        self.opened = threading.Event()
        self.opened.set()
        self.regions, self.threads = [], []
        self.waiting = self.stopped = 0

    def shut(self):
        self.opened.clear()

    def open(self):
        self.opened.set()

    def pass_through(self, region, progress):
        self.regions.append(region)
        self.threads.append(threading.current_thread())
        if threading.current_thread() is threading.main_thread() or self.opened.is_set():
            return
        self.waiting += 1
        try:
            while not self.opened.wait(0.01):
                if progress:
                    progress(0.5)
        except Exception:
            self.stopped += 1
            raise
        finally:
            self.waiting -= 1


@pytest.fixture
def gate(monkeypatch):
    gate, compute = Gate(), Job.compute

    def held(job, region=None, progress=None, **others):
        gate.pass_through(region, progress)
        return compute(job, region, progress, **others)

    monkeypatch.setattr(Job, "compute", held)
    yield gate
    gate.open()
