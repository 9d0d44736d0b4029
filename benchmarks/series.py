"""`denoise` on series, beside DIPY's MP-PCA and, if it is installed, MRtrix's dwidenoise.

python benchmarks/series.py quality   # the real series need NAPARI_PDE_TEST_DATA
python benchmarks/series.py speed     # on one thread each
python benchmarks/series.py movie     # from store to store; it takes about twenty minutes and 6 GiB of disk
"""

import argparse
import math
import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import dask.array as da
import nibabel
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.denoise.localpca import mppca
from dipy.reconst.dti import TensorModel
from large_stack import GIB, MOST_MEMORY, Case, measure
from specimens import correlated_noise
from timing import with_range

import napari_pde as pde

Method = Callable[[np.ndarray, object], np.ndarray]  # of a series with time first, and its spacing


def ours(series: np.ndarray, spacing: object = None) -> np.ndarray:
    return pde.denoise(series, time_axis=0, spacing=spacing, threads=1)


def frame_by_frame(series: np.ndarray, spacing: object = None) -> np.ndarray:
    return pde.denoise(series, time_axis=0, spacing=spacing, method="trained", threads=1)


def dipy(series: np.ndarray, spacing: object = None) -> np.ndarray:
    """Run MP-PCA in the smallest window that has as many voxels as there are frames."""
    radius = max(math.ceil((len(series) ** (1 / (series.ndim - 1)) - 1) / 2), 2)
    radii = np.array([radius, radius, radius * (series.ndim == 4)])
    return mppca(_as_volumes(series).copy(), patch_radius=radii, suppress_warning=True).T.reshape(
        series.shape
    )


def mrtrix(series: np.ndarray, spacing: object = None) -> np.ndarray:
    edge = max(math.ceil(math.sqrt(len(series))) | 1, 5)
    window = ["-extent", f"{edge},{edge},1"] * (series.ndim == 3)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.nii"), Path(folder, "out.nii")
        nibabel.Nifti1Image(_as_volumes(series), np.eye(4)).to_filename(source)
        subprocess.run(["dwidenoise", "-quiet", "-nthreads", "0", *window, source, target], check=True)
        return nibabel.load(target, mmap=False).get_fdata(dtype="f4").T.reshape(series.shape)


def _as_volumes(series: np.ndarray) -> np.ndarray:
    return (series if series.ndim == 4 else series[:, None]).T


METHODS: dict[str, Method] = {"denoise": ours, "frame by frame": frame_by_frame, "DIPY's MP-PCA": dipy}
METHODS |= {"dwidenoise": mrtrix} if shutil.which("dwidenoise") else {}


def anatomy(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """Return two tissues, at about -1 and 1, in folds a few voxels wide."""
    return np.tanh(2 * correlated_noise(shape, 1.2, seed))


def diffusion_series(frames: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return b = 0 and then b = 1000 in random directions, of curved fibres beside isotropic tissue."""
    gradients = np.random.default_rng(1).normal(size=(frames - 1, 3))
    fibres = np.array([correlated_noise(shape, 2, seed) for seed in (2, 3, 4)])
    cosines = np.tensordot(gradients / np.linalg.norm(gradients, axis=1)[:, None], fibres, 1)
    white, unweighted = (anatomy(shape, 5) + 1) / 2, 100 + 25 * anatomy(shape)
    weighted = white * np.exp(-0.3 - 1.4 * cosines**2 / (fibres**2).sum(0)) + (1 - white) * np.exp(-0.9)
    return np.concatenate([[unweighted], unweighted * weighted])


def with_noise(clean: np.ndarray, level: float = 1.0, seed: int = 9) -> np.ndarray:
    return np.random.default_rng(seed).normal(clean, level).astype(np.float32)


def decibels(before: np.ndarray, after: np.ndarray) -> float:
    return float(10 * np.log10(np.mean(before**2, dtype=float) / np.mean(after**2, dtype=float)))


def real_gains(file: dict[str, np.ndarray]) -> list[float]:
    """Score each method on a real series. None has a clean twin, so its file names what stands in for one."""
    acquired, spacing, inside = file["noisy"].astype(np.float32), file["spacing"], file["mask"]
    kind, noisy, reference, rng = str(file["trial"]), acquired, acquired, np.random.default_rng(0)

    def measured(series: np.ndarray) -> np.ndarray:
        if kind != "perfusion":
            return series
        pairs, delays = series[1::2] - series[::2], int(file["delays"])
        return np.array([pairs[delay::delays].mean(axis=0) for delay in range(delays)])

    if kind == "added":
        noisy = acquired + rng.normal(0, file["added"], acquired.shape)
    elif kind == "photons":
        gain = file["added"] ** 2 / acquired.mean()
        noisy = gain * rng.poisson(acquired / gain)
    elif kind == "halves":
        noisy, reference = acquired[1:-1:2], (acquired[:-2:2] + acquired[2::2]) / 2
    elif kind == "perfusion":
        reference = measured(file["reference"])
    else:
        raise ValueError(f"no scoring is known for the trial {kind!r}")
    noisy = noisy.astype(np.float32)
    results = noisy, *(method(noisy, spacing) for method in METHODS.values())
    before, *errors = ((measured(each) - reference)[:, inside] for each in results)
    return [decibels(before, each) for each in errors]


def anisotropies(file: dict[str, np.ndarray]) -> list[float]:
    """Return each method's mean fractional anisotropy, in the white matter that they choose together."""
    acquired, b = file["noisy"].astype(np.float32), file["bvals"]
    low = b <= max(1300, b[b > 50].min() + 50)
    vectors = file["bvecs"] / np.linalg.norm(file["bvecs"], axis=1, keepdims=True).clip(1e-9)
    model = TensorModel(gradient_table(b[low], bvecs=vectors[low]), fit_method="OLS", min_signal=1)
    results = (method(acquired, file["spacing"]) for method in METHODS.values())
    maps = np.array([model.fit(each[low][:, file["mask"]].T).fa for each in results])
    return maps[:, maps.mean(axis=0) > 0.45].mean(axis=1).tolist()


def row(name: str, figures: list[float], target: str = "", is_met: bool = True) -> None:
    cells = " | ".join(f"{each:.3f}" if abs(each) < 1 else f"{each:.2f}" for each in figures)
    print(f"| {name} | {cells} | {target}{'' if is_met else ', MISSED'} |", flush=True)


def quality() -> None:
    print(f"| series | {' | '.join(METHODS)} | target |\n|" + "---|" * (len(METHODS) + 2))
    folder, gains, bars = os.environ.get("NAPARI_PDE_TEST_DATA"), [], []
    for path in sorted(Path(folder).glob("series/*.npz")) if folder else ():
        file = dict(np.load(path))
        gains.append(real_gains(file))
        bars.append(max(gains[-1][1:3]))
        row(f"{path.stem}, dB", gains[-1], f"{bars[-1] - 0.2:.2f}", gains[-1][0] >= bars[-1] - 0.2)
        if "bvals" in file:
            found = anisotropies(file)
            row(f"{path.stem}, FA", found, "DIPY's ± 0.02", abs(found[0] - found[2]) <= 0.02)
    if gains:
        means, least = np.mean(gains, axis=0).tolist(), np.mean(bars) + 0.3
        row("mean, dB", means, f"{least:.2f}", means[0] >= least)
    clean = diffusion_series(31, (12, 32, 32))
    noisy = with_noise(clean, 4)
    row(
        "generated diffusion, dB",
        [decibels(noisy - clean, each(noisy, None) - clean) for each in METHODS.values()],
    )
    for shape in (64, 64), (12, 24, 24):
        what_survives(shape)


def what_survives(shape: tuple[int, ...]) -> None:
    """Add small signals to 60 frames of still anatomy, and print the share of each that is kept."""
    still, name = np.broadcast_to(100 + 15 * anatomy(shape), (60, *shape)), f"{len(shape)}-D"
    spot = np.zeros(shape, bool)
    spot[(6, 10, 10)[: len(shape) - 2] + (slice(10, 15),) * 2] = True

    def results(signal: np.ndarray) -> list[np.ndarray]:
        return [method(with_noise(still + signal), None) - still for method in METHODS.values()]

    heights = [
        each[:, spot].mean(axis=1) / 6 for each in results(np.multiply.outer(np.arange(60) == 30, 6 * spot))
    ]
    kept, leaked = [each[30] for each in heights], [np.abs(np.delete(each, 30)).max() for each in heights]
    row(f"{name} event: kept", kept, "0.8", kept[0] >= 0.8)
    row(f"{name} event: in another frame", leaked, "under 0.15", leaked[0] < 0.15)
    blocks, labels = np.arange(60) // 10 % 2 == 1, np.arange(60) % 2 == 1
    for signal, on, where in ("activation", blocks, spot), ("perfusion", labels, anatomy(shape) > 0):
        kept = [(each[on] - each[~on])[:, where].mean() for each in results(np.multiply.outer(on, where))]
        row(f"{name} {signal}: kept", kept, "DIPY's less 5 %", kept[0] >= 0.95 * kept[2])
    # Structure is whatever neighbours have in common, as a share of the noise's variance.
    changes = [each - each.mean(axis=0) for each in results(np.zeros(1))]
    shared = [np.mean(each[..., 1:] * each[..., :-1]) for each in changes]
    row(f"{name} noise: covariance of neighbours", shared, "under 0.02", shared[0] < 0.02)


def speed(shape: tuple[int, ...], turns: int) -> None:
    series = with_noise(diffusion_series(shape[0], shape[1:]), 4)
    seconds: dict[str, list[float]] = {name: [] for name in ("denoise", "dwidenoise") if name in METHODS}
    ours(series[:10, :8, :16, :16].copy())  # compiles
    for name in [*seconds] * turns:
        before = processor_seconds()
        METHODS[name](series, None)
        seconds[name].append(processor_seconds() - before)
    for name, taken in seconds.items():
        print(f"{name}, on {' × '.join(map(str, shape))}: {with_range(taken)} s of one core")
    if "dwidenoise" in seconds:
        shares = np.divide(*seconds.values())
        verdict = "" if np.median(shares) <= 0.5 else ", MISSED"
        print(f"{with_range(shares)} of dwidenoise's time (at most 0.5{verdict})")


def movie(lengths: list[int], edge: int) -> None:
    still = (100 + 15 * anatomy((edge, edge))).astype(np.float32)
    pde.denoise(with_noise(np.broadcast_to(still[:32, :32], (10, 32, 32))), time_axis=0)  # compiles
    for frames in lengths:
        data = da.random.default_rng(0).poisson(still, (frames, edge, edge), chunks=(16, edge, edge))
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(folder, "in.zarr"), Path(folder, "out.zarr")
            pde.write(source, pde.Volume(data.astype(np.uint16), "tyx"))
            before = processor_seconds()
            seconds, peak = measure(Case(filter="denoise", parameters={}), source, target, workers=2)
            used, done = processor_seconds() - before, pde.read(target).filters[-1]["summary"]
        times = f"{seconds / frames:.2f} s a frame, or {used / frames:.2f} s of one core"
        print(
            f"{done}: {times}, {peak / GIB:.2f} GiB (under 1.5{', MISSED' * (peak >= MOST_MEMORY)})",
            flush=True,
        )


def processor_seconds() -> float:
    return sum(os.times()[:4])  # with child processes


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("section", choices=["quality", "speed", "movie"])
    parser.add_argument("--shape", type=int, nargs=4, default=[64, 44, 90, 90], help="for speed")
    parser.add_argument("--turns", type=int, default=3, help="for speed")
    parser.add_argument("--frames", type=int, nargs="+", default=[500, 2000], help="of the movies")
    parser.add_argument("--edge", type=int, default=512, help="of the movies' frames")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.section == "quality":
        quality()
    elif given.section == "speed":
        speed(tuple(given.shape), given.turns)
    else:
        movie(given.frames, given.edge)


if __name__ == "__main__":
    main()
