import numba
import numpy as np
import pytest

from napari_pde.engine.lanes import WIDTH, decay, load, store
from napari_pde.numerics.flux import LAWS, diffuse


@numba.njit
def decay_all(values):
    for i in range(0, len(values), WIDTH):
        store(values, i, decay(load(values, i)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_decay_is_the_exponential(dtype):
    x = np.linspace(0, 20, 1000 * WIDTH, dtype=dtype)
    values = x.copy()
    decay_all(values)
    np.testing.assert_allclose(values, np.exp(-x.astype(float)), rtol=30 * np.finfo(dtype).eps)
    assert values[0] == values.max() == 1
    extremes = np.resize(np.array([1e3, 1e30, np.inf, np.nan], dtype), WIDTH)
    decay_all(extremes)
    assert ((extremes >= 0) & (extremes < 1e-37)).all()


def test_the_diffusion_kernel_is_vector_code_throughout():
    fresh = numba.njit(error_model="numpy")(diffuse.py_func)
    u = np.zeros((1, 64), np.float32)
    fresh(u, u.copy(), (16, 32), (16, 1), (0.1, 0.1), (1.0, 1.0), LAWS["rational"], None, u[0].copy())
    (code,) = fresh.inspect_llvm().values()
    assert f"fdiv <{WIDTH} x float>" in code
    assert not any(f"{operation} float" in code for operation in ("fadd", "fsub", "fmul", "fdiv"))
