"""Generate noise-free bodies for the simulated scanners: heads, trunks and test objects."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from training.scenes import Canvas, F, Slab, log_uniform, step

FINE = 2  # a body is drawn on a grid that is so many times as fine as its scan


@dataclass(frozen=True)
class Body:
    signal: np.ndarray  # about 1 in tissue, on the fine grid in rows and columns
    depth: np.ndarray  # below the skin in pixels of the scan, on the scan's grid; negative in the air


def body(
    rng: np.random.Generator, shape: tuple[int, int, int], isotropic: bool = False, coarse: bool = False
) -> Body:
    """Draw a body. An `isotropic` one has slices as thin as its pixels, and is seen in more detail.

    A `coarse` one is a head whose folds are about as small as its voxels.
    """
    slices, rows, columns = shape
    thickness = rng.choice([1, log_uniform(rng, 1, 2.2), log_uniform(rng, 2, 10)], p=[0.45, 0.35, 0.2])
    thickness = 1 if isotropic else thickness
    layers = 2 if thickness > 1.5 and rng.random() < 0.6 else 1
    spacing = np.array([FINE * thickness / layers, 1, 1])
    canvas = Slab(rng, (slices * layers, FINE * rows, FINE * columns), spacing)
    canvas.zoom = FINE * rng.choice([log_uniform(rng, 0.6, 1.8), log_uniform(rng, 1.2, 5)])
    canvas.zoom *= 1.5 if isotropic else 1
    depth = _depth(canvas)
    kind = rng.choice([_head, _trunk, _test_object, _scene], p=[0.48, 0.27, 0.12, 0.13])
    if coarse:
        canvas.zoom, kind = FINE * log_uniform(rng, 0.45, 1.3), rng.choice([_head, _mottled])
    signal = kind(canvas, depth) * step(depth * 2)
    if kind is not _test_object:
        signal = signal + _rim(canvas, depth)
        texture = canvas.field(canvas.zoom * log_uniform(rng, 0.3, 3), power=rng.uniform(1, 2.6))
        signal = signal * np.exp(texture * F(log_uniform(rng, 0.015, 0.3)))
    signal = np.maximum(signal, 0).reshape(slices, layers, *signal.shape[1:]).mean(axis=1)
    signal /= np.quantile(signal[signal > 0.1 * signal.max()], 0.6) + F(1e-12) if signal.any() else 1
    return Body(signal.astype(F), depth[::layers, ::FINE, ::FINE] / FINE)


def _depth(canvas: Canvas) -> np.ndarray:
    """Draw a rounded outline, which lies whole in the image, is cut by it, or leaves no air."""
    rng, (z, y, x) = canvas.rng, canvas.places
    half = min(canvas.shape[1:]) / 2
    radius = half * rng.choice(
        [rng.uniform(0.2, 0.5), rng.uniform(0.5, 1), log_uniform(rng, 1, 4)], p=[0.17, 0.48, 0.35]
    )
    shift = rng.normal(size=2) * (0.08 * half + 0.6 * max(radius - half, 0) * rng.random())
    y, x = (np.abs(each - F(by)) * F(rng.uniform(0.85, 1.2)) for each, by in zip((y, x), shift, strict=True))
    power = F(rng.uniform(1.8, 3))
    depth = F(radius) - (y**power + x**power) ** (1 / power) + z * F(rng.normal(0, 0.4))
    return depth + canvas.field(radius / 4) * F(radius * rng.uniform(0, 0.08))


def _head(canvas: Canvas, depth: np.ndarray) -> np.ndarray:
    """Draw folds of cortex with fluid between them, white matter, ventricles and vessels."""
    rng, zoom = canvas.rng, canvas.zoom
    white, grey, fluid = (F(each) for each in (1, log_uniform(rng, 0.55, 1.7), log_uniform(rng, 0.1, 4)))
    away = np.abs(canvas.distance(canvas.field(zoom * rng.uniform(1, 2), 1.4)))
    varied = canvas.field(2 * zoom)
    away = away + np.maximum(depth / F(zoom * rng.uniform(4, 25)) - 1 + F(0.3) * varied, 0) * F(3 * zoom)
    away = np.minimum(away, np.abs(depth))
    cleft = F(zoom * log_uniform(rng, 0.08, 0.5)) * np.exp(F(0.7) * varied)
    image = white + (grey - white) * step((F(zoom * rng.uniform(0.6, 1.3)) + cleft - away) * F(3 / zoom))
    ventricles = step((canvas.field(3 * zoom, 3) - F(rng.uniform(0.9, 2.5))) * 10)
    wet = np.maximum(np.minimum(cleft, 1) * step((cleft - away) * 2), ventricles)
    image = image + (fluid - image) * wet
    if rng.random() < 0.6:
        image = image * (1 + canvas.spots() * F(rng.uniform(-1, 1.5)))
    return image


def _mottled(canvas: Canvas, depth: np.ndarray) -> np.ndarray:
    """Draw what thick slices leave of folds that are too fine for them: a faint, uneven texture."""
    rng, zoom = canvas.rng, canvas.zoom
    folds = np.tanh(
        canvas.field(zoom * rng.uniform(0.5, 1.3)) * F(rng.uniform(0.3, 3)) - F(rng.normal(0, 0.5))
    )
    uneven = np.exp(canvas.field(zoom * log_uniform(rng, 2, 8)) * F(rng.uniform(0.05, 0.6)))
    broad = canvas.field(zoom * log_uniform(rng, 1.5, 6)) * F(log_uniform(rng, 0.1, 2))
    return np.exp((folds * uneven + broad) * F(log_uniform(rng, 0.02, 0.25)))


def _trunk(canvas: Canvas, depth: np.ndarray) -> np.ndarray:
    """Draw organs and muscles, each with its own texture, and streaks of fat or fascia."""
    rng, image = canvas.rng, np.ones(canvas.shape, F)
    textures = [canvas.field(canvas.zoom * log_uniform(rng, 0.3, 1.5), 3, rng.uniform(1.5, 4)) for _ in "ab"]
    for index in range(rng.integers(2, 5)):
        texture = np.exp(textures[index % 2] * F(log_uniform(rng, 0.02, 0.45)))
        cover = canvas.region(canvas.zoom * log_uniform(rng, 1.5, 8)) if index else 1
        image += (F(log_uniform(rng, 0.1, 3) if index else 1) * texture - image) * cover
    for _ in range(rng.integers(3)):
        image += (F(rng.choice([0.1, 2.5])) - image) * canvas.sheets() * F(rng.uniform(0.3, 1))
    return image


def _test_object(canvas: Canvas, depth: np.ndarray) -> np.ndarray:
    """Draw discs, blocks and gratings that are the same in every slice."""
    rng, (_, y, x) = canvas.rng, canvas.places
    image = np.full(canvas.shape[1:], F(rng.random() < 0.65))[None]
    turn = rng.choice([0, 1]) * rng.random()
    y, x = F(np.cos(turn)) * y + F(np.sin(turn)) * x, F(np.cos(turn)) * x - F(np.sin(turn)) * y
    for _ in range(rng.integers(1, 25)):
        a, b = (np.abs(each - F(rng.normal(0, 25))) / F(log_uniform(rng, 1.5, 22)) for each in (y, x))
        cover = step((1 - (np.maximum(a, b) if rng.random() < 0.6 else np.hypot(a, b))) * 12)
        if rng.random() < 0.25:
            cover = cover * step(4 * np.sin((y, x)[rng.integers(2)] * F(log_uniform(rng, 0.5, 2.5))))
        image = image + (F(rng.choice([0, 1, rng.random()])) - image) * cover
    return image * np.ones(canvas.shape, F)


def _scene(canvas: Canvas, depth: np.ndarray) -> np.ndarray:
    image = canvas.tissue() if canvas.rng.random() < 0.5 else canvas.scene()
    return (image - image.min()) / (np.ptp(image) + F(1e-9)) + F(canvas.rng.random() ** 2)


def _rim(canvas: Canvas, depth: np.ndarray) -> np.ndarray:
    """Draw skin and fat, outside a dark gap such as the skull."""
    rng, width = canvas.rng, canvas.zoom * log_uniform(canvas.rng, 0.3, 1.5)
    layer = np.exp(-np.minimum((depth / F(width) + F(rng.uniform(0.5, 4))) ** 2, 30))
    uneven = np.exp(ndimage.gaussian_filter(rng.standard_normal(depth.shape[1:], F), 3) * 5)
    return layer * uneven * F(log_uniform(rng, 0.03, 2) * (rng.random() < 0.8))
