import os
import subprocess
import sys
from pathlib import Path

import pytest

# With glibc, a use of freed memory is then far likelier to crash.
OVERWRITE_FREED_MEMORY = {
    "MALLOC_PERTURB_": "165",
    "GLIBC_TUNABLES": "glibc.malloc.tcache_count=0:glibc.malloc.mxfast=0",
}


@pytest.mark.parametrize("task", ["layer-list", "random"])
def test_no_click_crashes_raises_or_leaves_a_stray_layer(task, tmp_path):
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("clicking.py"), task],
        env=os.environ | OVERWRITE_FREED_MEMORY | {"NAPARI_CONFIG": str(tmp_path / "settings.yaml")},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert (done.returncode, done.stdout.split()[-1:]) == (0, ["finished"]), done.stdout[-1000:] + done.stderr
