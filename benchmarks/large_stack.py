"""Peak memory and time of store-to-store Perona–Malik, and of a wide blur, on stacks of growing size.

    python benchmarks/large_stack.py                # 1 GiB against 10 GiB, on two workers
    python benchmarks/large_stack.py --sizes 1 --cases blocks

Each run is a process of its own. Memory is the largest sum of resident memory over it and its children,
looked at every 20 ms. Time is from start to exit, with the pyramid, and with the kernels already compiled.
"""

import argparse
import math
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
import zarr

import napari_pde as pde
from napari_pde.blockwise.stages import choose_stages
from napari_pde.catalogue import FILTERS
from napari_pde.io.streaming import tiles

GIB = 2**30
PLANE = (1024, 1024)
BLOCK_CHUNKS = (32, 256, 256)
KAPPA = 20
MOST_MEMORY = 1.5 * GIB
DISK_PER_STACK = 3.5  # the source, two of the scratch copies and the result, and the pyramid

ON_A_CLUSTER = """
import sys
from distributed import LocalCluster
from napari_pde.cli import main

with LocalCluster(
    n_workers={workers}, threads_per_worker=1, host="127.0.0.1", scheduler_port=0, dashboard_address=None
) as cluster:
    sys.exit(main([*sys.argv[1:], "--scheduler", cluster.scheduler_address]))
"""


@dataclass(frozen=True)
class Case:
    chunks: tuple[int, ...] = BLOCK_CHUNKS
    filter: str = "perona_malik"
    parameters: dict[str, int] = field(default_factory=lambda: {"kappa": KAPPA, "iterations": 10})
    on_cluster: bool = False


CASES = {
    "blocks": Case(),
    "cluster": Case(on_cluster=True),
    "long": Case(parameters={"kappa": KAPPA, "iterations": 200}),
    "blur": Case(filter="heat", parameters={"sigma": 30}),
    "slices": Case(chunks=(1, *PLANE)),
}


def make_stack(path: Path, gibibytes: float, chunks: tuple[int, ...]) -> None:
    """Noise, which hardly compresses."""
    shape = (max(1, round(gibibytes * GIB / 4 / math.prod(PLANE))), *PLANE)
    codec = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")
    stack = zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4", compressors=codec, overwrite=True)
    random = np.random.default_rng(0)
    for region in tiles(shape, (BLOCK_CHUNKS[0], *PLANE)):
        stack[region] = 100 * random.random([part.stop - part.start for part in region], np.float32)


def measure(case: Case, source: Path, target: Path, workers: int) -> tuple[float, int]:
    start = ["-c", ON_A_CLUSTER.format(workers=workers)] if case.on_cluster else ["-m", "napari_pde"]
    flags = [f"--{name}={value}" for name, value in {**case.parameters, "threads": workers}.items()]
    command = [case.filter.replace("_", "-"), source, target, *flags, "--quiet"]
    began, peak = time.perf_counter(), 0
    with psutil.Popen([sys.executable, *start, *command]) as process:
        try:
            while process.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    tree = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(each.memory_info().rss for each in tree))
                time.sleep(0.02)
        except KeyboardInterrupt:
            process.terminate()
            process.wait()
            raise
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, "napari-pde")
    return time.perf_counter() - began, peak


def check_and_count_ghosts(case: Case, source: Path, target: Path) -> tuple[int, int, float]:
    """Compares a box where blocks meet with one pass in memory. Gives the steps, stages and ghost work."""
    job = FILTERS[case.filter].plan(pde.read(source).data, **case.parameters)
    stages = choose_stages(job, BLOCK_CHUNKS, lambda: None)
    steps = sum(len(stage.steps) for stage in stages)
    corner = [length % size for length, size in zip(stages[-1].block, job.grid.shape, strict=True)]
    box = tuple(slice(max(at - 4, 0), min(at + 4, n)) for at, n in zip(corner, job.grid.shape, strict=True))
    np.testing.assert_array_equal(np.asarray(pde.read(target).data[box]), job.compute(box))
    # An upper bound: the ghosts of a stage shrink as its steps go by.
    ghost_work = sum((stage.ghost_factor - 1) * len(stage.steps) for stage in stages) / steps
    return steps, len(stages), ghost_work


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sizes", type=float, nargs="+", default=[1, 10], metavar="GIB")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", default=tempfile.gettempdir(), help="on a disk, not in memory")
    arguments = parser.parse_args()
    if shutil.disk_usage(arguments.folder).free < (needed := DISK_PER_STACK * max(arguments.sizes)) * GIB:
        parser.error(
            f"this needs {needed:g} GiB free in {arguments.folder}; give another --folder or --sizes"
        )

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the stacks are removed even then
    for function in (pde.perona_malik, pde.heat):  # compiles, into the cache that the runs share
        function(np.zeros((8, 8, 8), np.float32), KAPPA)
    print("case       GiB  steps  stages  ghost/useful  peak GiB  seconds   s/GiB")
    peaks = []
    with tempfile.TemporaryDirectory(prefix="napari-pde-", dir=arguments.folder) as folder:
        source, target = Path(folder, "in.zarr"), Path(folder, "out.zarr")
        for size in arguments.sizes:
            made_with = None
            for name in arguments.cases:
                case = CASES[name]
                if case.chunks != made_with:
                    make_stack(source, size, made_with := case.chunks)
                seconds, peak = measure(case, source, target, arguments.workers)
                steps, stages, ghost_work = check_and_count_ghosts(case, source, target)
                shutil.rmtree(target)
                peaks.append(peak)
                print(
                    f"{name:<8} {size:5g} {steps:6} {stages:7} {ghost_work:13.2f} {peak / GIB:9.2f} "
                    f"{seconds:8.1f} {seconds / size:7.1f}",
                    flush=True,
                )
    if arguments.workers <= 2 and max(peaks) > MOST_MEMORY:
        print(f"memory went past {MOST_MEMORY / GIB:g} GiB")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
