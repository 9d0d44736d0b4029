"""Time `denoise`, with its noise estimate, against BLAS's sgemm and against an earlier release.

    python benchmarks/denoise.py
    python benchmarks/denoise.py --earlier ../release/src    # a checkout's source, with its dependencies here
    python benchmarks/denoise.py --volumes T1 --compiled AVX2

sgemm does as many multiply-adds as the network would with plain convolutions, in large matrices. Each run
is a process of its own, timed after a small call that loads the kernels. The T1 needs NAPARI_PDE_TEST_DATA.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from importlib.resources import files
from pathlib import Path

import numpy as np
import specimens
from timing import with_range

import napari_pde as pde

AVX2 = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Haswell"}
COMPILED = {"host": {}} | ({"AVX2": AVX2} if platform.machine().lower() in ("x86_64", "amd64") else {})

DENOISE = """
import sys, time, numpy as np, napari_pde as pde
image, spacing = np.load(sys.argv[1]).values()
pde.denoise(image[80:120, 80:140, 80:140], spacing=spacing)
start = time.perf_counter()
pde.denoise(image, spacing=spacing)
print(time.perf_counter() - start)
"""
SGEMM = """
import sys, timeit, numpy as np
matrix = np.random.default_rng(0).random((2048, 2048), "f4")
print(np.median(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=11)) * float(sys.argv[1]) / 2048**3)
"""


def multiply_adds() -> float:
    """Count those of the 3-D network for one voxel. The coarser level has an eighth of the cells."""
    weights = np.load(files("napari_pde.filters.denoise.trained") / "v1_3d.npz")
    matrices = [name for name in weights if name.endswith(("weights", "enter", "leave"))]
    return sum(weights[name].size / 8 ** int(name[0]) for name in matrices)


def volume(name: str) -> tuple[np.ndarray, tuple[float, ...]] | None:
    """The template has noise everywhere. Half of the T1 is a background of zeros."""
    if name == "template":
        clean = specimens.template()
        return (clean + 8 * specimens.correlated_noise(clean.shape, 0)).astype(np.float32), (1, 1, 1)
    path = Path(os.environ.get("NAPARI_PDE_TEST_DATA", "."), "t1", "studyforrest_T1w_0.7mm.nii.gz")
    return ((scan := pde.read(path)).data, scan.spacing) if path.exists() else None


def seconds(script: str, argument: object, environment: dict[str, str]) -> float:
    command = [sys.executable, "-W", "ignore", "-c", script, str(argument)]
    return float(subprocess.check_output(command, env=os.environ | environment))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--earlier", help="the src folder of an earlier release")
    parser.add_argument("--volumes", nargs="+", choices=["template", "T1"], default=["template", "T1"])
    parser.add_argument("--compiled", nargs="+", choices=COMPILED, default=list(COMPILED))
    parser.add_argument("--turns", type=int, default=5)
    given = parser.parse_args()
    print("| work | ours, s | against | theirs, s | ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "volume.npz")
        for name in given.volumes:
            if not (found := volume(name)):
                continue
            np.savez(path, *found)
            for compiled in given.compiled:
                own = COMPILED[compiled]
                runs = {
                    "ours": (DENOISE, path, own),
                    "`sgemm`": (SGEMM, multiply_adds() * found[0].size, own),
                }
                if given.earlier:
                    runs["the earlier release"] = DENOISE, path, own | {"PYTHONPATH": given.earlier}
                ours, *others = np.transpose(
                    [[seconds(*run) for run in runs.values()] for _ in range(given.turns)]
                )
                for peer, theirs in zip([*runs][1:], others, strict=True):
                    cells = with_range(ours), peer, with_range(theirs), with_range(theirs / ours)
                    print(f"| `denoise`, {name}, for {compiled} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
