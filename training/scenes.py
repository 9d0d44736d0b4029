"""Noise-free images of nothing in particular: regions, sheets, tubes, fibres, spots and texture."""

import numpy as np
from scipy import fft, ndimage

F = np.float32


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def step(x: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(x)


class Canvas:
    """Draws on a grid. Lengths are in units of the finest spacing."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...], spacing: np.ndarray) -> None:
        self.rng, self.shape, self.spacing, self.ndim = rng, shape, spacing.astype(F), len(shape)
        grids = [fft.fftfreq(n, h) for n, h in zip(shape[:-1], spacing, strict=False)]
        grids.append(fft.rfftfreq(shape[-1], spacing[-1]))
        self.waves = np.ix_(*((2 * np.pi * each).astype(F) for each in grids))
        self.places = np.ix_(
            *((np.arange(n, dtype=F) - n / 2) * h for n, h in zip(shape, self.spacing, strict=True))
        )
        self.zoom = log_uniform(rng, 1.3, 7 if self.ndim == 3 else 16)

    def length(self) -> float:
        return self.zoom * log_uniform(self.rng, 0.6, 1.7)

    def frame(self, stretch: float) -> np.ndarray:
        """A random rotation, with its axes stretched by up to this factor."""
        rotation = np.linalg.qr(self.rng.normal(size=(self.ndim, self.ndim)))[0]
        scales = stretch ** self.rng.random(self.ndim)
        return (rotation * (scales / scales.min() ** 0.5)[:, None]).astype(F)

    def field(self, length: float, stretch: float = 1.8, power: float | None = None) -> np.ndarray:
        """A random field of unit variance: smooth over ``length``, or else falling as a power beyond it."""
        field = fft.irfftn(self.spectrum(self.waves, length, stretch, power), self.shape)
        return field / (field.std() + F(1e-30))

    def spectrum(self, waves: tuple, length: float, stretch: float, power: float | None) -> np.ndarray:
        k2 = sum(sum(a * k for a, k in zip(row, waves, strict=True)) ** 2 for row in self.frame(stretch))
        k2 = k2 * F(length**2)
        gain = np.exp(-np.minimum(k2, 60) / 2) if power is None else (1 + k2) ** F(-power / 2)
        gain.flat[0] = 0
        return self.rng.standard_normal((*gain.shape, 2), F).view(np.complex64)[..., 0] * gain

    def folds(self, length: float | None = None) -> np.ndarray:
        """A field whose level sets are smooth or ragged, closed or layered."""
        rng, length = self.rng, length or self.length()
        field = self.field(length) if rng.random() < 0.65 else self.field(2 * length, power=rng.uniform(3, 5))
        if rng.random() < 0.3:
            field = field + self.along(rng.normal(size=self.ndim) * rng.random() / length)
        return field

    def along(self, direction: np.ndarray) -> np.ndarray:
        return sum(F(a) * x for a, x in zip(direction, self.places, strict=True))

    def distance(self, field: np.ndarray) -> np.ndarray:
        """About how far each voxel is from the field's zero."""
        slopes = sum(np.gradient(field, h, axis=axis) ** 2 for axis, h in enumerate(self.spacing))
        return field / np.sqrt(slopes + F(0.05) * slopes.mean() + F(1e-12))

    def region(self, length: float | None = None) -> np.ndarray:
        edge = log_uniform(self.rng, 0.3, 1.5)
        return step(self.distance(self.folds(length) - F(self.rng.uniform(-0.7, 1.5))) / F(edge))

    def layers(self) -> np.ndarray:
        """Nested regions of one field, with soft or sharp borders."""
        field, soft = self.folds(), self.rng.random() < 0.6
        image = np.zeros(self.shape, F)
        for level in self.rng.uniform(-1.5, 1.5, self.rng.integers(1, 4)).astype(F):
            if soft:
                side = (field - level) / F(log_uniform(self.rng, 0.1, 0.9))
            else:
                side = self.distance(field - level) / F(log_uniform(self.rng, 0.3, 2.5))
            image += F(self.rng.normal()) * step(side)
        return image

    def sheets(self, crossed: bool = False) -> np.ndarray:
        """Membranes or, where two cross, tubes."""
        squared = sum(
            self.distance(self.folds() - F(self.rng.normal(0, 0.6))) ** 2 for _ in range(1 + crossed)
        )
        return np.exp(-np.minimum(squared / F(2 * log_uniform(self.rng, 0.45, 2.5) ** 2), 30))

    def tissue(self) -> np.ndarray:
        """Folded layers, with clefts between them whose depth and width vary."""
        rng, image = self.rng, np.zeros(self.shape, F)
        for index in range(rng.integers(1, 3)):
            field = self.folds()
            part = step((field - F(rng.normal(0, 0.5))) / F(log_uniform(rng, 0.15, 0.8)))
            away = self.distance(field - F(rng.normal(0, 0.7)) if rng.random() < 0.6 else self.folds())
            width = F(log_uniform(rng, 0.6, 2.2)) * np.exp(F(0.3) * self.field(2 * self.length()))
            depth = F(rng.normal(0, 0.9)) * step(self.field(2 * self.length()) + F(rng.normal(0.3, 0.5)))
            part = part + depth * np.exp(-np.minimum((away / width) ** 2 / 2, 30))
            image += (part + F(rng.normal(0, 0.5)) - image) * (self.region(2 * self.length()) if index else 1)
        return image + self.texture() * F(log_uniform(rng, 0.02, 0.3))

    def stain(self) -> np.ndarray:
        """Fluorescence: filaments, rods, spots and bodies, all of them unevenly stained, in a faint haze."""
        rng, image = self.rng, np.zeros(self.shape, F)
        for index in range(rng.integers(1, 4)):
            draw = rng.random()
            if draw < 0.35:
                part = sum(self.fibres() * F(rng.random()) for _ in range(rng.integers(1, 5)))
            elif draw < 0.5:
                part = self.spots()
            elif draw < 0.7:
                part = step((self.field(log_uniform(rng, 1.5, 5), 3) - F(rng.uniform(0.7, 1.8))) * F(4))
            elif draw < 0.8:
                part = self.sheets()
            else:
                part = self.region(log_uniform(rng, 6, 30)) * (1 + self.spots() * F(3 * rng.random()))
            part = part * np.exp(self.grain() * F(log_uniform(rng, 0.15, 0.6)))
            if rng.random() < 0.5:
                part = part * np.exp(F(0.7) * self.field(log_uniform(rng, 6, 30)))
            image += part / (part.max() + F(1e-9)) * F(log_uniform(rng, 0.15, 1) if index else 1)
        haze = np.exp(F(0.5) * self.field(log_uniform(rng, 4, 20), power=rng.uniform(1.2, 2.5)))
        return image + haze * self.region(30) * F(log_uniform(rng, 0.005, 0.2))

    def tubes(self) -> np.ndarray:
        return self.sheets(crossed=True)

    def ripples(self) -> np.ndarray:
        direction = self.rng.normal(size=self.ndim)
        phase = self.along(direction / np.linalg.norm(direction)) + self.zoom * self.field(3 * self.length())
        return np.sin(phase * F(log_uniform(self.rng, 0.3, 2))) * self.region() / 2

    def drawn(self, points: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
        """Points, in voxels, as Gaussians. They wrap around."""
        image = np.zeros(np.prod(self.shape))
        low = np.floor(points).astype(int)
        for corner in np.ndindex((2,) * self.ndim):
            share = np.prod(1 - np.abs(points - low - corner), axis=1)
            index = np.ravel_multi_index((low + corner).T, self.shape, mode="wrap")
            image += np.bincount(index, weights * share, image.size)
        image = ndimage.gaussian_filter(
            image.reshape(self.shape).astype(F), width / self.spacing, mode="wrap"
        )
        return image / (image.max() + F(1e-30))

    def spots(self) -> np.ndarray:
        count = int(np.prod(self.shape) * log_uniform(self.rng, 2e-4, 8e-2) / 3 ** (self.ndim - 2)) + 1
        points = self.rng.random((count, self.ndim)) * self.shape
        return self.drawn(points, self.rng.lognormal(0, 0.6, count), log_uniform(self.rng, 0.4, 3))

    def fibres(self) -> np.ndarray:
        """Curves, long or short, bundled or crossing."""
        rng = self.rng
        length = int(log_uniform(rng, 6, 150))
        count = int(log_uniform(rng, 100, 8000) / length) + 1
        heading = rng.normal(size=(count, 1, self.ndim)) * log_uniform(rng, 0.1, 5) + rng.normal(
            size=self.ndim
        )
        heading /= np.linalg.norm(heading, axis=-1, keepdims=True)
        turns = rng.normal(0, log_uniform(rng, 0.005, 0.2), (count, length, self.ndim))
        heading = heading + turns.cumsum(axis=1)
        paths = (0.8 * heading / np.linalg.norm(heading, axis=-1, keepdims=True)).cumsum(axis=1)
        points = paths / self.spacing + rng.random((count, 1, self.ndim)) * self.shape
        weights = rng.lognormal(0, 0.6, count).repeat(length)
        return self.drawn(points.reshape(-1, self.ndim), weights, log_uniform(rng, 0.4, 2.2))

    def texture(self) -> np.ndarray:
        rng, stretch = self.rng, self.rng.choice([1.3, 2, 12])
        if rng.random() < 0.4:
            field = self.field(log_uniform(rng, 0.7, 5), stretch)
        else:
            field = self.field(log_uniform(rng, 2, 20), stretch, self.ndim / 2 + rng.uniform(0, 1.5))
        return np.exp(field * F(0.6)) / 4 if rng.random() < 0.4 else field / 4

    def grain(self) -> np.ndarray:
        """Dense detail a few voxels across, of unit variance."""
        rng, stretch = self.rng, self.rng.choice([1.2, 1.2, 2, 8])
        if rng.random() < 0.5:
            return self.field(log_uniform(rng, 1, 4), stretch)
        return self.field(log_uniform(rng, 2, 10), stretch, self.ndim / 2 + rng.uniform(0.5, 2))

    def leaves(self) -> np.ndarray:
        """Sharp, shaded and textured shapes that hide one another."""
        rng, image = self.rng, np.zeros(self.shape, F)
        textures = [self.texture() for _ in range(2)]
        for _ in range(rng.integers(4, 40 if self.ndim == 2 else 12)):
            centre = (rng.random(self.ndim) - 0.5) * self.shape * self.spacing
            sides = [np.abs(self.along(row) - F(row @ centre)) for row in self.frame(4)]
            radius = np.maximum.reduce(sides) if rng.random() < 0.4 else np.sqrt(sum(a * a for a in sides))
            cover = step((F(self.zoom * log_uniform(rng, 1, 8)) - radius) / F(0.7))
            fill = F(rng.random()) + textures[rng.integers(2)] * F(rng.random() ** 3)
            image += cover * (fill + self.along(rng.normal(0, 0.002, self.ndim)) - image)
        return image

    def scene(self) -> np.ndarray:
        rng = self.rng
        kinds = [self.layers, self.region, self.sheets, self.tubes, self.fibres, self.spots, self.texture]
        kinds += [self.leaves, self.ripples]
        odds = np.array(
            [9, 2, 2, 1, 1.5, 1, 2, 1, 0.3] if self.ndim == 3 else [2, 2, 1.5, 0.5, 4, 2, 3, 2, 0.4]
        )
        image = np.zeros(self.shape, F)
        for index in range(rng.integers(1, 4 if self.ndim == 3 else 5)):
            part = kinds[rng.choice(len(kinds), p=odds / odds.sum())]()
            if rng.random() < 0.35:
                part = part * np.exp(F(0.5) * self.field(2 * self.length()))
            if rng.random() < (0.45 if index else 0.15):
                where = self.region(2 * self.length())
                image *= 1 - where * F(rng.random() < 0.3)
                part = (part + F(rng.choice([0, 1]) * rng.random())) * where
            image += part * F(log_uniform(rng, 0.1, 1) if index else 1)
        if rng.random() < 0.6:
            image += self.texture() * image.std() * F(log_uniform(rng, 0.05, 1))
        if rng.random() < (0.25 if self.ndim == 3 else 0.7):  # what is bright is seldom even
            above = image - np.quantile(image, 0.02)
            image = above * np.exp(self.grain() * F(log_uniform(rng, 0.08, 0.6)))
        return image


class Slab(Canvas):
    """Draws a few slices of a volume. On a plain `Canvas` so few would be periodic, and so nearly alike."""

    def field(self, length: float, stretch: float = 1.8, power: float | None = None) -> np.ndarray:
        across, rows, columns = self.waves
        spread = min(1.7 / length, 1.8 / (self.shape[0] * self.spacing[0]))
        shifts = self.rng.standard_normal((rows.size, columns.size), F) * F(spread)
        slices = fft.ifft(self.spectrum((across + shifts, rows, columns), length, stretch, power), axis=0)
        phases = shifts * self.places[0]
        field = fft.irfft2(slices * (np.cos(phases) + 1j * np.sin(phases)), self.shape[1:])
        return field / (field.std() + F(1e-30))


def scene(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    spacing: np.ndarray,
    specimen: bool = False,
    kind: type[Canvas] = Canvas,
) -> np.ndarray:
    """From 0 to about 1, as an instrument of some sharpness would record it."""
    slab = 2 if spacing[0] > 1.8 and rng.random() < 0.5 else 1  # a thick slice averages what lies in it
    drawn = np.array([spacing[0] / slab, *spacing[1:]])
    canvas = kind(rng, (shape[0] * slab, *shape[1:]), drawn)
    image = canvas.scene() if not specimen else canvas.tissue() if len(shape) == 3 else canvas.stain()
    if specimen and len(shape) == 2:
        image = ndimage.gaussian_filter(image, log_uniform(rng, 0.5, 2.2) / drawn)
        image += F(rng.random() ** 2) * ndimage.gaussian_filter(image, rng.uniform(3, 10) / drawn)
    elif specimen:
        image = ndimage.gaussian_filter(image, log_uniform(rng, 0.4, 0.9) / drawn) * F(rng.choice([-1, 1]))
    elif rng.random() < 0.75:
        widths = np.full(len(shape), log_uniform(rng, 0.4, 1.6 if len(shape) == 3 else 3))
        widths[0] *= rng.choice([1, 1, 2.5]) if len(shape) == 3 else 1
        image = ndimage.gaussian_filter(image, widths / drawn)
        if rng.random() < 0.3:  # light from out of focus
            image += F(rng.uniform(0.3, 3)) * ndimage.gaussian_filter(
                image, rng.uniform(2, 5) * widths / drawn, truncate=3
            )
    image = image.reshape(shape[0], slab, *shape[1:]).mean(axis=1)
    if rng.random() < 0.15 and not (specimen and len(shape) == 2):  # a stain is never dark
        image = -image
    image -= image.min()
    return image / (image.max() + F(1e-20))
