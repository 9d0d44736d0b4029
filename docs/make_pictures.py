"""Draw the manual's before-and-after pictures.

Where NAPARI_PDE_TEST_DATA names the folder of real files, also draw those, with what was removed, in build/.
"""

import os
import runpy
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import napari_pde as pde

ROOT = Path(__file__).parents[1]
specimens = runpy.run_path(str(ROOT / "benchmarks/specimens.py"))
PANEL_WIDTH = 288
rng = np.random.default_rng(0)


def strip(path: Path, panels: dict[str, np.ndarray], window: tuple[float, float]) -> None:
    """Panels side by side on one grey scale. "removed" is centred on grey, at 3 times the contrast."""
    low, high = window
    rows, columns = next(iter(panels.values())).shape
    size = (PANEL_WIDTH, PANEL_WIDTH * rows // columns)
    page = Image.new("L", ((size[0] + 6) * len(panels) - 6, size[1] + 22), 255)
    for index, (title, values) in enumerate(panels.items()):
        share = 0.5 + 3 * values / (high - low) if title == "removed" else (values - low) / (high - low)
        panel = Image.fromarray((255 * np.clip(share, 0, 1)).astype(np.uint8))
        page.paste(panel.resize(size, Image.Resampling.NEAREST), (index * (size[0] + 6), 22))
        ImageDraw.Draw(page).text((index * (size[0] + 6), 2), title, 0, ImageFont.load_default(15))
    path.parent.mkdir(exist_ok=True)
    page.save(path, optimize=True)
    print(path)


def manual() -> None:
    folder = ROOT / "docs/images"
    clean = specimens["template"]()[50:146, 110:206, 60:124]
    brain = (clean + rng.normal(0, 16, clean.shape)).astype(np.float32)

    def brains(name: str, **volumes: np.ndarray) -> None:
        slices = {title: np.rot90(volume[..., 24]) for title, volume in volumes.items()}
        strip(folder / name, slices, (40, 250))

    denoised = pde.denoise(brain)
    brains("denoise.png", noisy=brain, denoise=denoised, removed=brain - denoised)
    brains(
        "smoothing.png",
        heat=pde.heat(brain, 1.5),
        perona_malik=pde.perona_malik(brain),
        bilateral=pde.bilateral(brain, 1),
    )

    fibres = rng.poisson(3 + 9 * specimens["fibres"]((144, 144), 14)).astype(np.float32)
    panels = {
        "noisy": fibres,
        "edge_enhancing": pde.edge_enhancing(fibres),
        "coherence_enhancing": pde.coherence_enhancing(fibres, integration=2),
    }
    strip(folder / "fibres.png", panels, (0, 18))

    y, x = np.indices((144, 144)) - 71.5
    dots = pde.heat(rng.random(x.shape) > 0.985, 1) * 14
    panels = {
        "input": dots,
        "one direction": 2.5 * pde.directional_blur(dots, (1, -2), 5),
        "a swirl": 2.5 * pde.directional_blur(dots, np.dstack([x, -y]), 5),
    }
    strip(folder / "directional.png", panels, (0, 2))

    shapes = pde.heat(rng.normal(size=x.shape), 6) > 0.02
    shapes ^= rng.random(x.shape) > 0.985
    opened = pde.opening(shapes, 2)
    strip(
        folder / "morphology.png",
        {"input": shapes * 1.0, "opening": opened, "then closing": pde.closing(opened, 2)},
        (0, 1),
    )


def real_files(data: Path) -> None:
    def show(name: str, function, region=..., **keywords) -> None:
        volume = pde.read(data / name)
        image = np.asarray(volume.data, np.float32)
        result = function(image, spacing=volume.spacing, **keywords)
        before, after = image[region], result[region]
        panels = {"input": before, function.__name__: after, "removed": before - after}
        path = ROOT / "build" / f"{Path(name).name.partition('.')[0]}-{function.__name__}.png"
        strip(path, panels, tuple(np.percentile(before, [0.5, 99.7])))

    for function in (pde.edge_enhancing, pde.coherence_enhancing):
        show("2d/FingerPrint.png", function, np.s_[112:400, 112:400], sigma=4)
        show("2d/xy_16bit__microtubules.tif", function)
    show("microscopy/xyz_8bit__chromosomes.tif", pde.denoise, 20, noise_model="poisson")
    show("t1/studyforrest_T1w_0.7mm.nii.gz", pde.denoise, np.s_[150, 130:274, 200:344])


if __name__ == "__main__":
    manual()
    if folder := os.environ.get("NAPARI_PDE_TEST_DATA"):
        real_files(Path(folder))
