"""Test the disk cache of compiled kernels, and that they run without numba's private API."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core import caching, config

from napari_pde.engine import jit


def first_value():
    def first(array):
        return array[0]

    return jit.kernel(first)


def test_a_cached_kernel_with_the_wrong_signature_is_recompiled(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    arrays = [np.array([1.5], "f4"), np.array([2.5], "f8")]

    def loaded():
        function = first_value()
        assert [function(each) for each in arrays] == [1.5, 2.5]
        return sum(function.stats.cache_hits.values())

    assert (loaded(), loaded()) == (0, 2)
    one, other = tmp_path.rglob("*.nbc")
    one.write_bytes(other.read_bytes())
    assert (loaded(), loaded()) == (1, 2)


_HEAT = "import napari_pde as pde; [pde.heat([[0, 8], [0, 0]], iterations=n) for n in (1, 2)]"
_COMMAND = ["-m", "napari_pde", "heat", "in.npy", "out.npy", "--iterations=1", "--spacing=1", "--overwrite"]


def stderr_of(words, folder):
    """Run Python with warnings as errors, and a kernel cache of its own."""
    np.save(folder / "in.npy", np.eye(4))
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache")}
    words = [sys.executable, "-W", "error", *words]
    ended = subprocess.run(words, capture_output=True, text=True, check=True, cwd=folder, env=environment)
    assert "compiling" not in ended.stdout
    return ended.stderr


@pytest.mark.parametrize("words", [["-c", _HEAT], _COMMAND], ids=["script", "command"])
def test_compiling_is_announced_once_and_loading_from_the_cache_is_not(words, tmp_path):
    first, second = (stderr_of(words, tmp_path) for _ in range(2))
    (line,) = (each for each in first.splitlines() if "compiling" in each)
    assert line.startswith("napari-pde: compiling this filter")
    assert "compiling" not in second


def test_a_quiet_command_does_not_announce_compiling(tmp_path):
    assert stderr_of([*_COMMAND, "--quiet"], tmp_path) == ""
    assert any(tmp_path.rglob("*.nbc"))


def test_compiling_the_users_own_function_is_not_announced(tmp_path):
    script = "import numba, napari_pde.engine.jit; assert numba.njit(lambda: 1)() == 1"
    assert stderr_of(["-c", script], tmp_path) == ""


def test_this_numba_has_the_private_options_that_make_kernels_fast():
    assert {"_nrt", "forceinline", "no_cpython_wrapper", "no_cfunc_wrapper"} <= {
        *jit._OPTIONS,
        *jit._INLINE_OPTIONS,
    }


@pytest.mark.parametrize("module", ["numba.core.caching", "numba.core.cpu"])
def test_kernels_run_when_a_private_module_of_numba_is_missing(module, tmp_path):
    script = f"""
import sys, numba
real, sys.modules["{module}"] = sys.modules["{module}"], None
import napari_pde.engine.jit
sys.modules["{module}"] = real  # numba itself still needs it
import napari_pde as pde
assert pde.heat([[0, 8], [0, 0]], iterations=1, dt=0.25).tolist() == [[2, 4], [0, 2]]
"""
    has_cache = module != "numba.core.caching"
    for _ in range(1 + has_cache):  # the second run loads what the first saved
        subprocess.run(
            [sys.executable, "-c", script], check=True, env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        )
    assert any(tmp_path.rglob("*.nbc")) == has_cache


@pytest.mark.parametrize("method", ["load_overload", "save_overload"])
def test_kernels_run_when_a_method_of_numbas_cache_has_changed(method, tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.delattr(caching.Cache, "_load_overload")
    monkeypatch.setattr(caching.Cache, method, lambda self: None)
    assert first_value()(np.array([1.5])) == 1.5
