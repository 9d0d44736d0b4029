import numpy as np

import napari_pde as pde

SMALL_TASK_BYTES = 2**20


class CancelledByTestError(Exception):
    pass


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(100, 10, shape).astype(np.float32)


def noisy_waves(shape):
    """Make an image whose detail stops `denoise` early; on pure noise it would take hundreds of steps."""
    return (noise(shape) + 40 * np.sin(np.indices(shape)).sum(axis=0)).astype(np.float32)


def values_in(path):
    return np.asarray(pde.read(path).data)


def names_in(folder):
    return sorted(each.name for each in folder.iterdir())


def assert_same_bits(found, expected):
    assert found.dtype == expected.dtype
    np.testing.assert_array_equal(found, expected, strict=True)


def cancel_at(fraction):
    def progress(done):
        if done >= fraction:
            raise CancelledByTestError

    return progress


def contents_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
