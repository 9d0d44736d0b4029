"""Our speed beside the peers' on the same work, as ratios within one run. Words pick rows."""

import compileall
import os
import platform
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import cv2
import dask.array as da
import diplib as dip
import numpy as np
import SimpleITK as sitk
import specimens
from medpy.filter.smoothing import anisotropic_diffusion
from scipy import ndimage
from skimage.segmentation import expand_labels
from timing import in_turns, rounded, with_range

import napari_pde as pde

Work = Callable[[], object]
Row = tuple[str, Work, str, Work, float | None]  # the work, ours, the peer, theirs, the least ratio

rng = np.random.default_rng(0)
volume = rng.normal(100, 20, (192, 256, 256)).astype(np.float32)
image = rng.normal(100, 20, (2048, 2048)).astype(np.float32)


def perona_malik(data: object, **keywords: object) -> Work:
    return partial(pde.perona_malik, data, 20, **{"iterations": 20, "dt": 0.1, **keywords})


@cache
def segmentation(kind: str, count: int = 2000) -> np.ndarray:
    """Cells fill the volume, and nuclei lie mostly apart."""
    return specimens.cells(volume.shape, count, {"cells": np.inf, "nuclei": 7}[kind])


def smooth_each_in_its_box(labels: np.ndarray, sigma: int) -> np.ndarray:
    result = np.zeros_like(labels)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box:
            box = tuple(slice(max(part.start - 3 * sigma, 0), part.stop + 3 * sigma) for part in box)
            own = sitk.GetImageFromArray((labels[box] == label).astype(np.float32))
            blurred = sitk.SmoothingRecursiveGaussian(own, sigma)
            result[box][sitk.GetArrayViewFromImage(blurred) > 0.5] = label
    return result


def label_rows() -> Iterator[Row]:
    def on(function: Callable[..., object], length: int, *kind: object) -> Work:
        return partial(function, segmentation(*kind), length)

    warnings.filterwarnings("ignore", ".*labels vanished")
    ours, theirs = on(pde.dilate_labels, 5, "nuclei"), on(expand_labels, 5, "nuclei")
    yield "dilate_labels by 5, 2,000 nuclei", ours, "scikit-image", theirs, 5
    yield "dilate_labels by 5, 2,000 nuclei", ours, "20 nuclei", on(pde.dilate_labels, 5, "nuclei", 20), None
    for kind in ("cells", "nuclei"):
        ours, theirs = on(pde.smooth_labels, 2, kind), on(smooth_each_in_its_box, 2, kind)
        yield f"smooth_labels, sigma 2, 2,000 {kind}", ours, "SimpleITK", theirs, 10
        yield (
            f"smooth_labels, sigma 2, 2,000 {kind}",
            ours,
            f"20 {kind}",
            on(pde.smooth_labels, 2, kind, 20),
            None,
        )


ITK_SCRIPT = """
import sys, SimpleITK as sitk
image = sitk.ReadImage(sys.argv[1], sitk.sitkFloat32)
step = min(image.GetSpacing()) / 16
sitk.WriteImage(sitk.GradientAnisotropicDiffusion(image, step, numberOfIterations=10), sys.argv[2], True)
"""


COMMAND_ROW, WRITING_ROW = "the command on a T1, whole process", "writing that result as .nii.gz"


def real_t1() -> Path | None:
    path = Path(os.environ.get("NAPARI_PDE_TEST_DATA", "."), "t1", "studyforrest_T1w_0.7mm.nii.gz")
    return path if path.exists() else None


def file_rows(folder: Path) -> Iterator[Row]:
    ours, theirs = folder / "ours.nii.gz", folder / "theirs.nii.gz"
    if not (scan := real_t1()):
        scan = folder / "scan.nii.gz"
        print("No T1 found; the rows on files use the MNI template, enlarged, with noise.", file=sys.stderr)
        head = specimens.template().repeat(2, axis=1).repeat(2, axis=2)
        pde.write(scan, np.abs(rng.normal(400 / head.max() * head, 5)).astype(np.int16))

    def process(*words: object) -> Work:
        return partial(subprocess.run, [sys.executable, *map(str, words)], check=True, capture_output=True)

    compileall.compile_dir(Path(pde.__file__).parent, quiet=1)  # as pip does when it installs
    command = process("-m", "napari_pde", "perona-malik", scan, ours, "--overwrite")
    script = process("-c", ITK_SCRIPT, scan, theirs)
    yield COMMAND_ROW, command, "SimpleITK", script, 15

    filtered = cache(lambda: np.ascontiguousarray(pde.perona_malik(pde.read(scan).data)))
    for_itk = cache(lambda: sitk.GetImageFromArray(filtered().T))
    ours.unlink(missing_ok=True)
    yield (
        WRITING_ROW,
        lambda: pde.write(ours, pde.Volume(filtered(), "xyz"), overwrite=True),
        "SimpleITK",
        lambda: sitk.WriteImage(for_itk(), theirs, True),
        3,
    )
    if ours.exists():
        size = ours.stat().st_size / theirs.stat().st_size
        print(f"Our .nii.gz has {size:.3f} of the size of SimpleITK's (at most 1.1)", file=sys.stderr)


def rows(wanted: Callable[[str], bool]) -> Iterator[Row]:
    plain = perona_malik(volume)
    theirs = partial(dip.PeronaMalikDiffusion, volume, 20, 20, 0.1)
    yield "Perona-Malik 3-D, rational", plain, "DIPlib", partial(theirs, "quadratic"), 33
    yield (
        "Perona-Malik 3-D, rational",
        plain,
        "MedPy",
        partial(anisotropic_diffusion, volume, 20, 20, 0.1, option=2),
        None,
    )
    itk = partial(
        sitk.GradientAnisotropicDiffusion, sitk.GetImageFromArray(volume), 0.0625, numberOfIterations=20
    )
    yield "Perona-Malik 3-D, rational", plain, "SimpleITK", itk, None
    ours = perona_malik(volume, diffusivity="exponential")
    yield "Perona-Malik 3-D, exponential", ours, "DIPlib", partial(theirs, "Gauss"), 20

    rgb = rng.normal(100, 20, (2048, 2048, 3)).clip(0, 255).astype(np.uint8)
    ours = perona_malik(rgb, channel_axis=-1, shared_edges=True, diffusivity="exponential")
    yield (
        "Perona-Malik 2-D RGB",
        ours,
        "OpenCV",
        partial(cv2.ximgproc.anisotropicDiffusion, rgb, 0.1, 0.08, 20),
        4,
    )

    target = volume.copy()
    copies = lambda: [np.copyto(target, volume) for _ in range(20)]  # noqa: E731
    yield "heat 3-D, 20 steps", partial(pde.heat, volume, iterations=20), "20 np.copyto", copies, 1.3
    yield "heat 3-D, sigma 3", partial(pde.heat, volume, 3), "DIPlib", partial(dip.Gauss, volume, [3]), 4
    yield (
        "heat 2-D, sigma 3",
        partial(pde.heat, image, 3),
        "OpenCV",
        partial(cv2.GaussianBlur, image, (0, 0), 3),
        1.3,
    )

    theirs = partial(dip.Dilation, volume, dip.SE(17, "elliptic"))
    for scheme, least in (("upwind", 15), ("sharp", 5)):
        yield (
            f"dilation 3-D, {scheme}",
            partial(pde.dilation, volume, 8, scheme=scheme),
            "DIPlib",
            theirs,
            least,
        )

    theirs = partial(
        dip.BilateralFilter, volume, spatialSigmas=[1], tonalSigma=30, truncation=2, method="full"
    )
    yield "bilateral 3-D, 5 wide", partial(pde.bilateral, volume, 1, 30, truncate=2), "DIPlib", theirs, 2
    theirs = partial(cv2.bilateralFilter, image, 13, 30, 2)
    ours = partial(pde.bilateral, image, 2, 30, truncate=3, window="ball")  # OpenCV's window is a disc
    yield "bilateral 2-D, 13 wide", ours, "OpenCV", theirs, 1

    # One step for both: measure the tensor at the same scales, and diffuse once.
    for data in (image, volume):
        ours = partial(
            pde.coherence_enhancing, data, sigma=0.8, iterations=1, presmooth=1, integration=3, kappa=5
        )
        theirs = partial(dip.CoherenceEnhancingDiffusion, data, 1, 3, 1)
        yield f"coherence-enhancing {data.ndim}-D, a step", ours, "DIPlib", theirs, 20

    steps = lambda: [plain().size for _ in range(35)]  # noqa: E731
    for function, least in ((pde.coherence_enhancing, 1), (pde.edge_enhancing, None)):
        ours = partial(function, volume)
        yield f"{function.__name__} 3-D, defaults", ours, "700 Perona-Malik steps", steps, least
    if scan := real_t1():  # Anatomy has more and longer links than noise.
        head = cache(lambda: pde.read(scan).data[40:232, 60:316, 60:316].astype(np.float32, order="C"))
        ours = lambda: pde.coherence_enhancing(head())  # noqa: E731
        yield "coherence_enhancing 3-D, as much of a T1", ours, "700 Perona-Malik steps", steps, None

    if wanted("dilate_labels smooth_labels 20 nuclei 20 cells scikit-image SimpleITK"):  # slow to generate
        yield from label_rows()
    # This sigma takes ten steps of 0.128.
    theirs = partial(sitk.CurvatureFlow, sitk.GetImageFromArray(volume), 0.128, 10)
    yield "curvature_flow 3-D, 10 steps", partial(pde.curvature_flow, volume, 1.6), "SimpleITK", theirs, 20

    chunked = da.from_array(volume, chunks=(48, -1, -1))
    ours = lambda: perona_malik(chunked, iterations=10)().compute()  # noqa: E731
    yield "Perona-Malik through dask, 10 steps", ours, "in memory", perona_malik(volume, iterations=10), 0.5
    ball = sum((axis / (axis.size - 1) - 0.5) ** 2 for axis in np.ogrid[:192, :256, :256]) < 0.2
    yield "Perona-Malik with a mask", perona_malik(volume, mask=ball), "plain", plain, 0.6
    holes = np.where(rng.random(volume.shape) < 0.01, np.nan, volume)
    yield "Perona-Malik with NaNs", perona_malik(holes), "plain", plain, 0.6
    yield "Perona-Malik on a zero background", perona_malik(volume * ball), "plain", plain, 0.9

    alone, paired = perona_malik(volume, threads=1), perona_malik(volume, threads=2)
    yield "Perona-Malik on two threads", paired, "one thread", alone, None
    tenfold = perona_malik(np.tile(volume, (10, 1, 1)))
    yield (
        "Perona-Malik on ten times the volume",
        tenfold,
        "ten runs",
        lambda: [plain().size for _ in range(10)],
        None,
    )

    if any(wanted(f"{name} SimpleITK") for name in (COMMAND_ROW, WRITING_ROW)):
        with tempfile.TemporaryDirectory() as folder:
            yield from file_rows(Path(folder))


def report_memory() -> None:
    """Before any large run, or the scratch that it leaves would go uncounted."""
    perona_malik(volume[:8, :8, :8])()
    tracemalloc.start()
    perona_malik(volume)()
    copies = tracemalloc.get_traced_memory()[1] / volume.nbytes
    tracemalloc.stop()
    print(f"Peak memory of Perona-Malik, result included: {copies:.2f} copies of the input (at most 3)")


def report_start_up() -> None:
    call = "pde.perona_malik(np.random.default_rng(0).random((64, 64, 64), 'f4'))"
    with tempfile.TemporaryDirectory() as cache:
        for name, code, most in (
            ("import", "", 0.5),
            ("first call ever", call, 5),
            ("first call later", call, 1.5),
        ):
            script = f"import time; t = time.perf_counter()\nimport numpy as np, napari_pde as pde\n{code}\n"
            seconds = subprocess.check_output(
                [sys.executable, "-c", script + "print(time.perf_counter() - t)"],
                env={**os.environ, "NUMBA_CACHE_DIR": cache},
            )
            print(f"Start-up, {name}: {float(seconds):.2f} s with imports (under {most})")


def main(words: list[str]) -> None:
    def wanted(text: str) -> bool:
        return not words or any(word.lower() in text.lower() for word in words)

    if wanted("memory"):
        report_memory()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| work | ours, ms | against | theirs, ms | ratio | target |\n|---|---|---|---|---|---|")
    for name, ours, peer, theirs, least in rows(wanted):
        if wanted(f"{name} {peer}"):
            ours()  # compiles
            our_times, their_times = (np.multiply(each, 1e3) for each in in_turns((ours, theirs), 15, 8))
            ratio = np.median(their_times) / np.median(our_times)
            verdict = "" if least is None else f"{least:g}" + ("" if ratio >= least else ", MISSED")
            times = f"{with_range(our_times)} | {peer} | {with_range(their_times)}"
            print(f"| {name} | {times} | {rounded(ratio)} | {verdict} |", flush=True)
    print()
    if wanted("start-up"):
        report_start_up()


if __name__ == "__main__":
    main(sys.argv[1:])
