"""Test long runs, lazy results and results too large for memory."""

import threading

import dask.array as da
import numpy as np
import pytest
from napari.settings import get_settings
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QTimer

import napari_pde as pde
from napari_pde.engine import lazy, memory
from napari_pde.engine.job import Job
from napari_pde.plugin.samples import mri
from napari_pde.plugin.widgets.qt.worker import Worker


@pytest.fixture
def running(viewer, volume, dock, gate, wait_for):
    """Open a widget that is halfway through both a preview and a run."""
    viewer.add_image(volume)
    widget = dock()
    gate.shut()
    widget.parameters["kappa"].value = 20
    widget.run.apply_button.native.click()
    wait_for(lambda: gate.waiting == 2 and widget.run.bar.value() == 50)
    return widget


def test_the_window_responds_during_a_run_and_cancel_stops_it(viewer, volume, running, gate, wait_for, apply):
    ticks, timer = [], QTimer(interval=1)
    timer.timeout.connect(lambda: ticks.append(gate.waiting))
    timer.start()
    wait_for(lambda: len(ticks) > 5)
    timer.stop()
    assert set(ticks) == {2}
    running.run.cancel_button.native.click()
    assert (running.run.busy, running.run.note.text()) == (False, "Cancelled.")
    wait_for(lambda: gate.stopped == 1)
    gate.open()
    result = apply(running)
    assert threading.main_thread() not in gate.threads
    assert len(viewer.layers) == 2
    assert_array_equal(result.data, pde.perona_malik(volume, 20))


@pytest.mark.parametrize("event", ["source removed", "widget closed", "viewer closed"])
@pytest.mark.usefixtures("window")
def test_a_run_stops_when_its_source_widget_or_viewer_goes(viewer, running, gate, wait_for, event):
    {
        "source removed": lambda: viewer.layers.pop(0),
        "widget closed": lambda: viewer.window.remove_dock_widget(running.native),
        "viewer closed": viewer.close,
    }[event]()
    wait_for(lambda: gate.stopped == 2 and len(viewer.layers) == (event == "widget closed"))
    assert not running.run.busy


def test_a_runtime_error_is_reported(viewer, volume, dock, settle, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("the disk\nwent away " + "x" * 1000)

    viewer.add_image(volume)
    widget = dock(preview=False)
    monkeypatch.setattr(Job, "compute", fail)
    widget.apply()
    settle(widget)
    assert widget.run.note.text().startswith("RuntimeError: the disk went away")
    assert len(widget.run.note.text()) < 310


def test_no_result_arrives_while_napari_is_adding_a_layer(viewer, volume, qtbot, wait_for):
    results, during = [], []

    def finish_work_now():
        worker.submit(lambda _: "done", results.append, results.append)
        qtbot.wait(100)
        during.extend(results)

    viewer.layers.events.inserted.connect(finish_work_now)
    worker = Worker(viewer.layers)
    viewer.add_image(volume)
    wait_for(lambda: results)
    assert (during, results) == ([], ["done"])


@pytest.mark.parametrize("output", ["layer", "evolution"])
@pytest.mark.usefixtures("window")
def test_a_lazy_result_never_blocks_the_window(
    viewer, volume, dock, apply, wait_for, gate, monkeypatch, output
):
    advance = lazy.advance_block

    def held(*arguments):
        gate.pass_through(None, None)
        return advance(*arguments)

    monkeypatch.setattr(lazy, "advance_block", held)
    viewer.add_image(da.from_array(volume, (4, 20, 48)))
    widget = dock(preview=False)
    widget.output.kind.value = output
    gate.shut()
    release = threading.Timer(60, gate.open)  # a held window must fail the test, not hang it
    release.start()
    result = apply(widget)
    viewer.dims.set_current_step(viewer.dims.ndim - 3, 10)
    result.visible = False
    result.visible = True
    release.cancel()
    assert not gate.opened.is_set()
    assert isinstance(result.data, da.Array)
    gate.open()
    value = pde.perona_malik(volume)[10, 3, 4]
    wait_for(lambda: result.loaded and result.get_value((5, 10, 3, 4)[-result.ndim :]) == value)
    viewer.layers.remove(result)
    assert not get_settings().experimental.async_


def test_what_would_not_fit_is_refused_with_its_size(viewer, volume, dock, settle, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: volume.nbytes)
    viewer.add_image(volume)
    widget = dock(preview=False)
    for output, size, remedy in [("layer", "180 KiB", "OME-Zarr"), ("evolution", "720 KiB", "fewer frames")]:
        widget.output.kind.value = output
        assert remedy in widget.memory_note.text()
        widget.apply()
        settle(widget)
        assert size in widget.run.note.text()
        assert remedy in widget.run.note.text()
    assert len(viewer.layers) == 1


def test_a_scan_goes_straight_to_disk(viewer, dock, apply, settle, tmp_path):
    data, attributes, _ = mri()[0]
    source = viewer.add_image(data, **attributes)
    widget = dock(preview=False)
    widget.output.kind.value = "disk"
    widget.apply()
    assert "where to save" in widget.run.note.text()
    widget.output.path.value = tmp_path / "é scan"
    result, expected = apply(widget), pde.filter_layer(source, pde.perona_malik)
    assert_array_equal(result.data[0] if result.multiscale else result.data, expected.data)
    assert_allclose(result.extent.world, source.extent.world)
    path = tmp_path / "é scan.ome.zarr"
    assert [record["filter"] for record in pde.read(path).filters] == ["perona_malik"]
    (reopened,) = viewer.open(path, plugin="napari-pde")
    assert_array_equal(reopened.data[0] if reopened.multiscale else reopened.data, expected.data)
    assert_allclose(reopened.extent.world, source.extent.world, atol=1e-3)
    widget.apply()
    settle(widget)
    assert "already" in widget.run.note.text()


@pytest.mark.usefixtures("window")
def test_a_large_rgba_image_comes_back_from_disk_as_a_pyramid(viewer, rng, dock, apply, tmp_path):
    source = viewer.add_image(da.from_array(rng.integers(0, 256, (1100, 1200, 4), np.uint8), 512), rgb=True)
    widget = dock("Heat (Gaussian blur)", preview=False)
    widget.output.kind.value = "disk"
    widget.output.path.value = tmp_path / "out.zarr"
    result = apply(widget)
    assert (result.multiscale, result.rgb) == (True, True)
    sigma = widget.parameters["sigma"].value
    assert_array_equal(result.data[0], pde.filter_layer(source, pde.heat, sigma=sigma).data)


@pytest.mark.usefixtures("window")
def test_the_saved_preferences_never_hold_our_async_slicing(viewer, volume, heat, apply, tmp_path):
    """The file is right at every moment, so it does not matter how napari ends."""
    settings, saved = get_settings(), tmp_path / "settings.yaml"

    def save():
        settings.save(saved)

    viewer.add_image(da.from_array(volume))
    widget = heat(preview=False)
    settings.experimental.events.async_.connect(save)
    apply(widget)
    assert settings.experimental.async_
    assert "async" not in saved.read_text()
    settings.appearance.theme = "light"
    settings.save(saved)
    assert ("async" in saved.read_text(), "light" in saved.read_text()) == (False, True)
    for chosen in (False, True):  # the user's own choice is saved, and outlives the layer
        settings.experimental.async_ = chosen
    viewer.layers.pop()
    assert settings.experimental.async_
    assert "async" in saved.read_text()
    settings.experimental.events.async_.disconnect(save)
    settings.experimental.async_ = False
