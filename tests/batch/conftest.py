import pytest

from napari_pde.blockwise import stages
from tests.batch.support import SMALL_TASK_BYTES


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a small image take many blocks and stages, as a large one does."""
    monkeypatch.setattr(stages, "TASK_BYTES", SMALL_TASK_BYTES)
