import threading

import numpy as np
import pytest

from napari_pde.engine.job import Job

PATIENCE = 120_000  # ms; reached only by a failing test, so that a loaded machine does no harm


@pytest.fixture
def volume(rng):
    """A bright block under noise of 10."""
    image = rng.normal(100, 10, (12, 40, 48)).astype(np.float32)
    image[3:9, 10:30, 12:36] += 150
    return image


@pytest.fixture
def viewer(make_napari_viewer):
    return make_napari_viewer()


@pytest.fixture
def wait_for(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE)


@pytest.fixture
def settle(wait_for):
    return lambda *widgets: wait_for(lambda: not any(widget.busy for widget in widgets))


@pytest.fixture
def dock(viewer, settle):
    """Opens a widget by its name in the manifest, as napari's menus do."""

    def open_widget(name="Perona-Malik", preview=True):
        _, widget = viewer.window.add_plugin_dock_widget("napari-pde", name)
        widget.preview.switch.value = preview
        settle(widget)
        return widget

    return open_widget


@pytest.fixture
def apply(viewer, settle):
    """Clicks Apply and gives the new layer."""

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
    """Asserts that a widget's preview holds the voxels of a result, in their place; gives their region."""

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
    """Once shut, holds every computation as a slow one would: still reporting progress."""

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
