import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans and micrographs, which are not ours to distribute."""
    folder = os.environ.get("NAPARI_PDE_TEST_DATA")
    if not folder:
        pytest.skip("set NAPARI_PDE_TEST_DATA to the folder of real files")
    assert Path(folder).is_dir(), f"NAPARI_PDE_TEST_DATA names no folder: {folder}"
    return Path(folder).resolve()


@pytest.fixture
def rng():
    return np.random.default_rng(0)
