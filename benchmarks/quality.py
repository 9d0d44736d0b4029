"""PSNR and SSIM of untuned `denoise` beside peers tuned with the clean image. Words pick cases."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import SimpleITK as sitk
from dipy.denoise.nlmeans import nlmeans
from scipy import ndimage
from skimage.metrics import structural_similarity
from skimage.restoration import denoise_tv_chambolle
from specimens import correlated_noise, fibres, template

import napari_pde as pde

Filter = Callable[..., np.ndarray]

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
    yield (
        "our edge_enhancing",
        lambda **settings: pde.edge_enhancing(noisy, **settings),
        {"kappa": level / 2, "sigma": 1.2, "presmooth": 0.7},
    )
    for method in ("perona_malik", "coherence_enhancing"):
        chosen = pde.choose_parameters(pde.denoise, noisy, noise_model=model, method=method)
        yield (
            f"our {method}",
            lambda chosen=chosen, **settings: pde.denoise(noisy, **{**chosen, **settings}),
            {"kappa": chosen["kappa"], "sigma": chosen["sigma"], "scale": chosen["scale"] or 0.3},
        )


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


def column(clean: np.ndarray, noisy: np.ndarray, model: str) -> dict[str, str]:
    cells = {"noisy": score(lambda: noisy, clean).rpartition(" / ")[0]}
    errors: dict[str, float] = {}
    for name, function, start in contenders(noisy, float((noisy - clean).std()), model):
        best, error = tuned(lambda f=function, **given: float(np.mean((f(**given) - clean) ** 2)), start)
        if error < errors.get(name, math.inf):
            errors[name], cells[name] = error, score(partial(function, **best), clean)
    cells["**denoise, untuned**"] = score(lambda: pde.denoise(noisy, noise_model=model), clean)
    return cells


def main(words: list[str]) -> None:
    table = {}
    for name, clean, noisy, model in cases():
        if not words or any(word.lower() in name.lower() for word in words):
            print(f"{name} ...", file=sys.stderr, flush=True)
            table[name] = column(clean, noisy.astype(np.float32), model)
    print("| PSNR in dB / SSIM / time | " + " | ".join(table) + " |\n|" + "---|" * (len(table) + 1))
    for row in next(iter(table.values()), {}):
        print(f"| {row} | " + " | ".join(cells[row] for cells in table.values()) + " |")


if __name__ == "__main__":
    main(sys.argv[1:])
