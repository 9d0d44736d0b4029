"""Untuned `denoise` beside peers that are tuned with the truth: on real pairs, and then on added noise."""

import argparse
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from dipy.denoise.nlmeans import nlmeans
from scipy import ndimage
from skimage.metrics import structural_similarity
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle
from specimens import correlated_noise, fibres, template

import napari_pde as pde
from tests.noise import scanners

Filter = Callable[..., np.ndarray]
Table = dict[str, dict[str, str]]

OURS = "**denoise, untuned**"
HAS_BM = bool(find_spec("bm3d") and find_spec("bm4d"))  # for non-commercial use, so we never install them
DIPY_WINDOWS = [  # the method, the patch radius and the block radius
    *(("blockwise", patch, block) for patch in (2, 3) for block in (1, 2)),
    *(("classic", 1, block) for block in (2, 3, 4)),
]


def cases() -> Iterator[tuple[str, np.ndarray, np.ndarray, str]]:
    """A name, the clean image, the noisy one, and the noise model."""
    brain = template()[50:146, 70:166, 60:124]
    for percent in (3, 9):
        level = percent / 100 * np.percentile(brain, 99.5)
        white, other = (level * correlated_noise(brain.shape, 0, seed) for seed in (0, 1))
        yield f"white {percent} %", brain, brain + white, "gaussian"
        yield f"correlated {percent} %", brain, brain + level * correlated_noise(brain.shape, 0.7), "gaussian"
        yield f"Rician {percent} %", brain, np.hypot(brain + white, other), "rician"
    photons = 2 + 20 * fibres((64, 96, 96))
    yield "fibres, Poisson", photons, np.random.default_rng(0).poisson(photons), "poisson"


def contenders(noisy: np.ndarray, level: float, model: str) -> Iterator[tuple[str, Filter, dict[str, float]]]:
    """A name, a filter, and the settings that tuning starts from. A name stands for its best entry."""

    def itk(function: Filter) -> Filter:
        def run(conductance: float, steps: float) -> np.ndarray:
            given = sitk.GetImageFromArray(noisy)
            count = math.ceil(steps)
            return sitk.GetArrayFromImage(
                function(given, 0.0625 * steps / count, conductance, numberOfIterations=count)
            )

        return run

    non_local_means = partial(nlmeans, noisy, rician=model == "rician")

    yield "Gaussian", lambda sigma: ndimage.gaussian_filter(noisy, sigma), {"sigma": 0.8}
    yield "SimpleITK gradient", itk(sitk.GradientAnisotropicDiffusion), {"conductance": 1.5, "steps": 8}
    yield "SimpleITK curvature", itk(sitk.CurvatureAnisotropicDiffusion), {"conductance": 3.0, "steps": 8}
    yield "scikit-image TV", lambda weight: denoise_tv_chambolle(noisy, weight), {"weight": level / 2}
    yield "DIPY, default windows", non_local_means, {"sigma": level}
    for method, patch, block in DIPY_WINDOWS:
        with_windows = partial(non_local_means, method=method, patch_radius=patch, block_radius=block)
        yield "DIPY, best windows", with_windows, {"sigma": level}


def tuned(error: Callable[..., float], start: dict[str, float]) -> tuple[dict[str, float], float]:
    """Scale one setting at a time, in ever smaller steps, while that lowers the true error."""
    best, least = start, error(**start)
    for factor in (2, 1.4, 1.15):
        for _ in range(12):
            before = least
            for name in start:
                for change in (factor, 1 / factor):
                    trial = {**best, name: best[name] * change}
                    if (found := error(**trial)) < least * 0.9995:
                        best, least = trial, found
                        break
            if least == before:
                break
    return best, least


def score(run: Callable[[], np.ndarray], clean: np.ndarray) -> str:
    start = time.perf_counter()
    result = run()
    seconds = time.perf_counter() - start
    peak = np.percentile(clean, 99.5)
    psnr = 10 * np.log10(peak**2 / np.mean((result - clean) ** 2))
    ssim = structural_similarity(clean.astype(float), result.astype(float), data_range=peak)
    return f"{psnr:.2f} / {ssim:.3f} / {seconds:.2f} s"


def block_matching(noisy: np.ndarray, level: float) -> np.ndarray:
    if noisy.ndim == 2:
        from bm3d import bm3d

        return bm3d(noisy, level)
    from bm4d import bm4d

    return bm4d(noisy, level)


def real_pairs(peers: bool) -> Table:
    """Decibels gained over the input, by the mean squared error against the reference."""
    folder = os.environ.get("NAPARI_PDE_TEST_DATA")
    if not folder:
        print("The real pairs need NAPARI_PDE_TEST_DATA.", file=sys.stderr)
        return {}
    gains = {}
    for path in [*sorted(Path(folder).glob("pairs/*.npz")), *sorted(Path(folder).glob("scans/*.npz"))]:
        if "reference" in (pair := np.load(path)):
            with warnings.catch_warnings(record=True, action="always") as caught:
                row = pair_gains(pair["noisy"].astype("f4"), pair["reference"], pair["spacing"], peers)
            gains[path.stem + ", with a warning" * any("anatomy" in str(each.message) for each in caught)] = (
                row
            )
    rows = [row for name, row in gains.items() if not name.startswith("mri_")]
    gains["**fluorescence, mean**"] = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
    return {name: {key: f"{gain:.2f}" for key, gain in row.items()} for name, row in gains.items()}


def simulated_noise(_: bool) -> Table:
    """Decibels gained on the tests' simulated instruments: the least and the most over five seeds."""
    table = {}
    for kind in ("pet", "ct", "sparse_photons", "inverted_contrast", "resampled"):
        pairs = (getattr(scanners, kind)(np.random.default_rng(seed)) for seed in range(5))
        rows = [pair_gains(noisy.astype("f4"), clean, np.ones(2), False) for noisy, clean in pairs]
        gains = {name: [row[name] for row in rows] for name in rows[0]}
        table[kind.replace("_", " ")] = {
            name: f"{min(each):.1f} to {max(each):.1f}" for name, each in gains.items()
        }
    return table


def pair_gains(noisy: np.ndarray, truth: np.ndarray, spacing: np.ndarray, peers: bool) -> dict[str, float]:
    def error(result: np.ndarray) -> float:
        return float(np.mean((result - truth) ** 2))

    level, widths = math.sqrt(error(noisy)), spacing.min() / spacing
    errors = {
        "Gaussian": min(
            error(ndimage.gaussian_filter(noisy, each * widths)) for each in np.geomspace(0.2, 6, 40)
        )
    }
    if peers:
        window = (
            {"patch_size": 7, "patch_distance": 11}
            if noisy.ndim == 2
            else {"patch_size": 3, "patch_distance": 3}
        )
        errors["non-local means"] = tuned(
            lambda h: error(denoise_nl_means(noisy, h=h, **window)), {"h": level}
        )[1]
    if peers and HAS_BM:
        factors = (1, 1.4, 2) if noisy.ndim == 2 else (0.7, 1.4)
        errors["BM3D, BM4D"] = min(error(block_matching(noisy, each * level)) for each in factors)
    errors[OURS] = error(pde.denoise(noisy, spacing=spacing))
    return {name: 10 * math.log10(level**2 / each) for name, each in errors.items()}


def added_noise(peers: bool) -> Table:
    table: Table = {}
    for case, clean, noisy, model in cases():
        noisy, errors = noisy.astype(np.float32), {}
        level = float((noisy - clean).std())
        cells = {"noisy": score(lambda noisy=noisy: noisy, clean).rpartition(" / ")[0]}
        for name, function, start in contenders(noisy, level, model) if peers else ():
            best, error = tuned(
                lambda f=function, c=clean, **given: float(np.mean((f(**given) - c) ** 2)), start
            )
            if error < errors.get(name, math.inf):
                errors[name], cells[name] = error, score(partial(function, **best), clean)
        if peers and HAS_BM and case.startswith("white"):
            cells["BM4D, told the noise"] = score(partial(block_matching, noisy, level), clean)
        cells[OURS] = score(partial(pde.denoise, noisy, noise_model=model), clean)
        for name, cell in cells.items():
            table.setdefault(name, {})[case] = cell
    return table


def inventions(_: bool) -> Table:
    """What is made of nothing, and what is left of little. The noise is white, and of 1."""
    table: Table = {}
    for shape in ((512, 512), (64, 128, 128)):
        noise, cells = correlated_noise(shape, 0), {}
        cells["pure noise: the largest speck, in noise levels"] = (
            f"{np.abs(pde.denoise(noise) - noise.mean()).max():.2f}"
        )
        clean = fibres(shape)
        with warnings.catch_warnings(action="ignore"):  # that it finds no noise to measure
            change = (pde.denoise(clean) - clean).std() / clean.std()
        cells["a clean image: its change, of its own contrast"] = f"{100 * change:.2f} %"
        offsets = [each % 32 - 16 for each in np.indices(shape)]
        for kind, across in (("spot", offsets), ("line", offsets[:-1])):
            squared = sum(each**2 for each in across)
            for peak in (1, 2, 4):
                drawn = peak * np.exp(-squared / (2 * 1.2**2))
                kept = (pde.denoise(noise + drawn) - pde.denoise(noise))[squared <= 4**2].sum() / drawn[
                    squared <= 4**2
                ].sum()
                cells[f"a {kind} with a peak of {peak}: brightness within 4 voxels"] = f"{100 * kept:.0f} %"
        for name, cell in cells.items():
            table.setdefault(name, {})[f"{len(shape)}-D"] = cell
    return table


SECTIONS = {
    "pairs": ("dB gained", real_pairs),
    "simulated": ("dB gained", simulated_noise),
    "added": ("PSNR in dB / SSIM / time", added_noise),
    "inventions": ("", inventions),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}")
    parser.add_argument("--alone", action="store_true", help="leave out the slow peers")
    given = parser.parse_args()
    for corner, make in (SECTIONS[name] for name in given.sections or SECTIONS):
        if table := make(not given.alone):
            columns = list(dict.fromkeys(name for row in table.values() for name in row))
            print(f"| {corner} | {' | '.join(columns)} |\n|" + "---|" * (len(columns) + 1))
            for name, row in table.items():
                print(f"| {name} | {' | '.join(row.get(each, '') for each in columns)} |")
            print(flush=True)


if __name__ == "__main__":
    main()
