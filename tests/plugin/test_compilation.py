import gc
import sys
import threading

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.errors import TypingError
from numba.extending import overload

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from napari_pde.plugin.widgets import compilation
from napari_pde.registry import filter as definition


def compile_with(action, module="napari_pde.filters"):
    """Run ``action`` in the middle of a compilation."""

    def marker():
        pass

    @overload(marker)
    def implement():
        action()
        return lambda: None

    def kernel():
        marker()

    kernel.__module__ = module
    numba.njit(kernel)()


def test_compiling_leaves_the_garbage_collector_alone(heat):
    heat()
    tracked, during = [], []
    compile_with(lambda: during.append(any(each is tracked for each in gc.get_objects())))
    assert set(during) == {True}  # a frozen object is not listed
    assert gc.get_freeze_count() > 0  # what the test session has frozen stays frozen


def test_threads_switch_sooner_only_while_numba_compiles(heat):
    heat()
    usual, during = sys.getswitchinterval(), []

    def record():
        compile_with(lambda: None)  # the end of a nested compilation restores nothing
        during.append(sys.getswitchinterval())

    compile_with(record)
    assert max(during) < usual
    assert sys.getswitchinterval() == usual


def test_the_switch_interval_is_restored_after_a_compilation_fails(heat):
    heat()
    usual = sys.getswitchinterval()

    def fail():
        raise TypingError("no")

    with pytest.raises(TypingError):
        compile_with(fail)
    assert sys.getswitchinterval() == usual


def test_another_plugins_compiling_is_left_alone(heat):
    heat()
    usual, during = sys.getswitchinterval(), []
    compile_with(lambda: during.append(sys.getswitchinterval()), module=__name__)
    assert set(during) == {usual}


def test_a_widget_precompiles_before_there_is_an_image(viewer, dock, wait_for, gate, monkeypatch):
    monkeypatch.setattr(compilation, "_compiled", set())
    widget = dock()
    wait_for(lambda: len(compilation._compiled) == 2)
    assert threading.main_thread() not in gate.threads
    with event.install_recorder("numba:compile") as compiled:
        for shape in ((20, 40, 40), (90, 70)):
            pde.perona_malik(np.random.default_rng(1).random(shape, np.float32))
    assert not compiled.buffer
    assert not widget.busy


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_takes_the_values_that_it_is_compiled_with(name, monkeypatch):
    shapes = []
    monkeypatch.setattr(compilation, "_compiled", set())
    monkeypatch.setattr(
        definition, "result_of", lambda job, _: shapes.append(job.grid.ndim) or job.image.data
    )
    compilation.precompile(FILTERS[name], (3, 2), None, lambda _: None)
    assert shapes == [3, 2]
