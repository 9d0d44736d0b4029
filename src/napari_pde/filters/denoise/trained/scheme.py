"""Run the trained diffusion, as a scheme of one step."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from napari_pde.engine.grid import Region, with_ghosts
from napari_pde.engine.lattice import Lattice
from napari_pde.engine.scheme import Scheme
from napari_pde.filters.denoise.trained import faces
from napari_pde.filters.denoise.trained.limiter import move_within_range
from napari_pde.filters.denoise.trained.network import Cells, LazySlices, Slices, run_network
from napari_pde.filters.denoise.trained.weights import Level, network
from napari_pde.noise.profile import NoiseProfile

# These are part of what version 1 of the weights means. The pairs are by the network's dimension.
USUAL_SCALE = {2: 1.25, 3: 0.75}  # the blur of the brightness that it was trained with, in voxels
_RANGE_RADIUS = {2: 8, 3: 4}
_LIMITER_ROUNDS = {2: 6, 3: 3}
_THICKEST = {2: 5.0, 3: 10.0}  # of the spacings that it was trained on
_FEWEST_SLICES = 4


def network_axes(shape: tuple[int, ...], spacing: tuple[float, ...]) -> tuple[int, ...]:
    """List the image's axes as the network takes them, coarsest first. Few or far slices go one by one."""
    axes = sorted(range(len(shape)), key=lambda axis: -spacing[axis])
    if len(axes) == 3 and min(shape) < _FEWEST_SLICES:
        axes.remove(min(axes, key=shape.__getitem__))
    elif len(axes) == 3 and spacing[axes[0]] > _THICKEST[3] * spacing[axes[1]]:
        del axes[0]
    return tuple(axes)


def _near_variation(values: np.ndarray, reaches: dict[int, int]) -> np.ndarray:
    """Mark the voxels within reach, on each of these axes, of a voxel that differs from the next."""
    near = np.zeros_like(values, bool)
    for axis in reaches:
        own, line = np.moveaxis(near, axis, 0), np.moveaxis(values, axis, 0)
        own[:-1] |= line[:-1] != line[1:]
    for axis, reach in reaches.items():
        own, done = np.moveaxis(near, axis, 0), 0
        while done < reach and not near.all():  # doubling is many times as quick as scipy's maximum filter
            shift = min(done + 1, reach - done)
            own[:-shift] |= own[shift:]
            own[shift:] |= own[:-shift]
            done += shift
    return near


@dataclass(frozen=True, kw_only=True)
class TrainedDiffusion(Scheme):
    version: int
    shape: tuple[int, ...]  # of the whole image, over which the noise's map is spread
    frame_shape: tuple[int, ...]  # likewise
    noise: NoiseProfile
    share: float  # of the network's flux, up to 1
    scale: float  # the blur of the brightness that the noise follows, in voxels

    @property
    def _axes(self) -> tuple[int, ...]:
        return network_axes(self.shape, self.spacing)

    @property
    def _network(self) -> Level:
        return network(self.version, len(self._axes))

    @property
    def _smoothing_steps(self) -> int:
        return round(self.scale**2 * (len(self._axes) + 0.5))

    @property
    def step_reach(self) -> tuple[int, ...]:
        axes = self._axes
        # One voxel for the differences, and one from a voxel to its faces.
        around = self._smoothing_steps + 2 + _LIMITER_ROUNDS[len(axes)]
        reaches = {axis: around + self._network.reach(own) for own, axis in enumerate(axes, 3 - len(axes))}
        return tuple(reaches.get(axis, 0) for axis in range(self.ndim))

    @property
    def working_arrays(self) -> int:
        return 8 if self.ndim == 3 else 100  # a 2-D tile is one slice, with all its fields

    @property
    def step_cost(self) -> float:
        return 2000.0

    def frames(self, count: int) -> list[Self]:
        shares = np.linspace(0, self.share, count).tolist() if self.steps else [0.0]
        return [replace(self, share=share, steps=int(share > 0)) for share in shares]

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        if self.noise.level:
            spare = list(lattice.new(4))
            self.apply_flux(lattice, u[0], self.flux(lattice, u[0], spare, skips_constant=True), spare)
        return u

    def flux(
        self, lattice: Lattice, u: np.ndarray, spare: list[np.ndarray], skips_constant: bool = False
    ) -> np.ndarray:
        """Return the network's flux along each of its axes, overwriting four `spare` arrays.

        Where ``u`` is constant, the limiter lets no flux change it, so that part can be skipped.
        """
        if self.noise.padding is not None:
            u[u == self.noise.padding] = np.nan
            lattice.has_walls = True
        level, gates, strides = *spare[:2], self._strides(lattice)
        self.noise_levels(lattice, u, strides, level, spare[2:])
        flux = lattice.new(len(strides))
        ask, tile = partial(self._ask_network, lattice, u, level, gates, flux, skips_constant), lattice.tile
        if tile.cache:  # the network's answer is the same for any share
            core = tuple((part.start, part.stop) for part in tile.core)
            key = (
                replace(self, share=1.0),
                tile.channel,
                tile.frame,
                tile.origin,
                lattice.shape,
                core,
                u.dtype,
                skips_constant,
            )
            tile.cache.fill([gates, flux], ask, key, u)
        else:
            ask()
        flux[:, : lattice.span()[0]] = 0  # the faces before the first slice
        faces.to_grey_levels(flux, level, gates, lattice.span(), strides, self.share)
        return flux

    def apply_flux(self, lattice: Lattice, u: np.ndarray, flux: np.ndarray, spare: list[np.ndarray]) -> None:
        ndim = len(self._axes)
        move_within_range(
            lattice, u, flux, self._strides(lattice), _RANGE_RADIUS[ndim], _LIMITER_ROUNDS[ndim], spare
        )

    def _strides(self, lattice: Lattice) -> tuple[int, ...]:
        return tuple(lattice.strides[axis] for axis in self._axes)

    def noise_levels(
        self,
        lattice: Lattice,
        u: np.ndarray,
        strides: tuple[int, ...],
        out: np.ndarray,
        spare: list[np.ndarray],
    ) -> None:
        for step in range(self._smoothing_steps if self.noise.follows_brightness else 0):
            faces.smooth(u, spare[step % 2], lattice.span(), strides)
            u = spare[step % 2]
        self.noise.at_brightness(u, out)
        if self.noise.by_frame:
            out *= self.noise.at_frame(lattice.tile.frame, self.frame_shape)
        if self.noise.by_position:
            starts, sizes = lattice.tile.origin, lattice.shape
            places = [np.arange(start, start + size) for start, size in zip(starts, sizes, strict=True)]
            lattice.voxels(out[None])[0] *= self.noise.at_places(places, self.shape, out.dtype)

    def _ask_network(
        self,
        lattice: Lattice,
        u: np.ndarray,
        level: np.ndarray,
        gates: np.ndarray,
        flux: np.ndarray,
        skips_constant: bool,
    ) -> None:
        flux[...] = 0
        axes, tile = self._axes, lattice.tile
        flat = [axis for axis in range(self.ndim) if axis not in axes]
        order, lead = [*flat, *axes], 3 - self.ndim

        def arranged(values: tuple, first: object) -> list:
            return [first] * lead + [values[axis] for axis in order]

        # Cells and their pairs lie at fixed places in the image, wherever the tile was cut.
        periods = [1] * (3 - len(axes)) + [self._network.period] * len(axes)
        sizes, strides = arranged(lattice.shape, 1), arranged(lattice.strides, 0)
        offsets = [start % period for start, period in zip(arranged(tile.origin, 0), periods, strict=True)]
        padding = [(a, -(a + size) % period) for a, size, period in zip(offsets, sizes, periods, strict=True)]
        values = lattice.voxels(u[None])[0].transpose(order).reshape(sizes)
        inside = ~np.isnan(values)
        if skips_constant:
            radius = _RANGE_RADIUS[len(axes)] + 1
            inside &= _near_variation(
                values, {axis: radius + self._network.reach(axis) for axis in range(3 - len(axes), 3)}
            )
        cells = Cells(
            inside=np.pad(np.ascontiguousarray(inside), padding),
            is_padding=np.pad(np.zeros(sizes, bool), padding, constant_values=True),
            edges=tuple(min(period, 2) for period in periods),
            checkpoint=tile.checkpoint,
        )
        corner = lattice.span()[0] - sum(a * stride for a, stride in zip(offsets, strides, strict=True))
        own_strides = tuple(strides[-len(axes) :])

        def place(z: int) -> faces.Place:
            return corner + z * strides[0], cells.inside.shape[2], strides[1], strides[2]

        def inputs(box: Region) -> LazySlices:
            def compute(z: int) -> Slices:
                fields = cells.features(3 * len(axes) + 1)
                faces.read_differences(u, level, own_strides, place(z), cells.rows(z, box), fields, gates)
                return {z: fields}

            return LazySlices(compute)

        rim = tuple((_LIMITER_ROUNDS[len(axes)] + 1) * (axis in axes) for axis in range(self.ndim))
        wanted = arranged(with_ghosts(tile.core, rim, lattice.shape), slice(0, 1))
        box = tuple(slice(part.start + a, part.stop + a) for part, a in zip(wanted, offsets, strict=True))
        outputs = run_network(self._network, cells, self._hints, inputs, box)
        for z in range(box[0].start, box[0].stop):
            faces.add_fluxes(outputs[z], own_strides, place(z), cells.rows(z, box), flux)
            outputs.forget(z)

    @property
    def _hints(self) -> np.ndarray:
        axes = self._axes
        ratios = (min(self.spacing[axis] / self.spacing[axes[-1]], _THICKEST[len(axes)]) for axis in axes)
        correlations = (self.noise.correlation[axis] for axis in axes)
        return np.array([*map(math.log, ratios), *correlations])
