"""Test what a type checker makes of calls of the public functions."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

# A wrong call has an ignore comment with its error code, and mypy reports an ignore that is not needed.
CALLS = """
from typing import assert_type

import dask.array as da
import numpy as np
import numpy.typing as npt
import zarr

import napari_pde as pde


def calls(image: np.ndarray, integers: npt.NDArray[np.uint16], lazy: da.Array, store: zarr.Array) -> None:
    assert_type(pde.heat(image, 2), np.ndarray)
    assert_type(pde.denoise(integers, spacing=(2, 0.5, 0.5), mask=image > 0), np.ndarray)
    assert_type(pde.dilate_labels(integers, radius=np.float64(2), axes=[0, 1]), np.ndarray)
    assert_type(pde.perona_malik(lazy, kappa=3), da.Array)
    assert_type(pde.estimate_noise(image), float)
    assert_type(pde.read("a.tif"), pde.Volume)
    pde.heat([[1.0, 2.0], [3.0, 4.0]], 1).mean()
    pde.heat(store, 1).compute()
    pde.estimate_noise(store)
    pde.choose_parameters(pde.denoise, store)
    pde.evolution(pde.heat, lazy, sigma=2)
    pde.sweep(pde.heat, store, "sigma", [1, 2])
    pde.filter_file(pde.heat, "a.tif", "b.tif", sigma=2, mask=store)
    pde.write("a.tif", pde.Volume(image))

    pde.heat(image, "wide")  # type: ignore[arg-type]
    pde.perona_malik(image, kapa=3)  # type: ignore[call-arg]
    pde.dilation(image)  # type: ignore[call-arg]
    pde.dilation(image, 2, scheme="blunt")  # type: ignore[arg-type]
    pde.heat(image, 2).compute()  # type: ignore[attr-defined]
    pde.filter_file(pde.heat, "a.tif", "b.tif", overwrite="yes")  # type: ignore[arg-type]
"""

# Only the libraries whose types are in the calls are read, as the others would take most of the time.
CONFIG = """
[mypy]
warn_unused_ignores = true
ignore_missing_imports = true
follow_imports = skip
[mypy-napari_pde.*,numpy.*,dask.array,dask.array.core,dask.base,zarr,zarr.core.array]
follow_imports = silent
"""


def test_mypy_accepts_right_calls_and_rejects_wrong_ones(tmp_path):
    float64_is_a_float = np.lib.NumpyVersion(np.__version__) >= "2.2.0"  # in NumPy's own annotations
    (tmp_path / "calls.py").write_text(CALLS if float64_is_a_float else CALLS.replace("np.float64", "float"))
    (tmp_path / "mypy.ini").write_text(CONFIG)
    result = subprocess.run(
        [sys.executable, "-m", "mypy", f"--cache-dir={os.devnull}", "calls.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(__file__).parents[1] / "src")},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
