"""A filter as it is to be applied to files: as it was typed, or as a record holds it."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from napari_pde.catalogue import FILTERS
from napari_pde.declaring.definition import Filter, mask_doubts
from napari_pde.declaring.parameters import REMOVED
from napari_pde.engine.job import Job
from napari_pde.engine.progress import Progress
from napari_pde.files.frames import Frame, Turn
from napari_pde.files.guides import field_over, mask_over
from napari_pde.files.inputs import Input
from napari_pde.files.lengths import converted, in_unit_of, split_length
from napari_pde.io import Volume, read
from napari_pde.io.units import LENGTHS, length_ratio
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.profile import NoiseProfile, overall
from napari_pde.notices import gathering, warn
from napari_pde.recipe import GRID_KEYWORDS, RECORD_VERSION, Material, Recipe

_OTHER_NOISE = 1.5  # times as much, or as little, as the values were chosen for
_OTHER_SPACING = 0.02
_OTHER_MAP = 0.1  # of the noise, on average over the places


@dataclass(frozen=True)
class Planned:
    job: Job
    turn: Turn  # from the volume to the job's axes
    record: dict[str, Any]
    volume: Volume  # as it came, with the record added

    @property
    def filtered_axes(self) -> list[str]:
        return [self.turn.order[axis] for axis in self.job.grid.axes]


@dataclass(frozen=True)
class Step:
    definition: Filter
    parameters: Mapping[str, Any]
    slice_by_slice: bool = False
    mask: Input | None = None
    frame: Frame | None = None  # that the parameters were settled in
    noise: tuple[float, ...] = ()  # of each channel that they were settled for, if known
    fields: Mapping[str, Input] = field(default_factory=dict)

    @classmethod
    def typed(
        cls, definition: Filter, given: Mapping[str, Any], slice_by_slice: bool = False, mask: Any = None
    ) -> Self:
        """Checked before any image is read, which may take long."""
        known = {each.name: each for each in (*definition.parameters, REMOVED)}
        if unknown := sorted(given.keys() - known.keys()):
            raise TypeError(
                f"{definition.name} from a file takes {', '.join(known)}, but not {', '.join(unknown)}"
            )
        parameters, fields = {}, {}
        for name, value in given.items():
            kind = known[name].about.kind
            if kind == "direction" and (isinstance(value, str | os.PathLike) or np.ndim(value) > 1):
                fields[name] = Input.of(value, name)
            elif kind == "length" and isinstance(value, str):
                known[name].checked(split_length(value)[0])
                parameters[name] = value
            else:
                parameters[name] = known[name].checked(value)
        mask = None if mask is None else Input.of(mask, "mask")
        return cls(definition, parameters, slice_by_slice, mask, fields=fields)

    @classmethod
    def recorded(cls, record: Any, result: Volume, mask: Any = None) -> Self:
        """`result` is the image that carries the record. A mask is not stored, so it must be given again."""
        name = record.get("filter") if isinstance(record, dict) else None
        if name not in FILTERS or record.get("format_version") != RECORD_VERSION:
            raise ValueError(f"the record of the filter {name!r} is not one that we know; upgrade napari-pde")
        parameters = {
            key: each
            for key, each in record["parameters"].items()
            if key not in (*GRID_KEYWORDS, "mask_through")
        }
        if stack := parameters.keys() & {"evolution", "sweep"}:
            raise ValueError(
                f"its {name} was a whole {stack.pop()}; apply the one setting that you want, and save that"
            )
        if (masked := parameters.pop("mask", None)) and mask is None:
            raise ValueError(
                f"its {name} was within a mask ({_named(masked)}), which is not stored; give one"
            )
        if isinstance(direction := parameters.get("direction"), dict | str):
            raise ValueError(
                f"its {name} followed a direction field ({_named(direction)}), which is not stored"
            )
        step = cls.typed(FILTERS[name], parameters, mask=mask if masked else None)
        noise = tuple(each["level"] for each in parameters.get("noise_profile", ()))
        return replace(step, frame=Frame.of(record, result), noise=noise)

    def settled_on(self, planned: Planned) -> dict[str, Any]:
        """What was chosen for one image, as JSON holds it, to give others the same treatment."""
        left_out = (*GRID_KEYWORDS, "mask", *self.fields)
        parameters = {key: each for key, each in planned.record["parameters"].items() if key not in left_out}
        if "noise_profile" in parameters:  # where one image is noisier says nothing of the next
            parameters["noise_profile"] = [each | {"by_position": []} for each in parameters["noise_profile"]]
        return {
            "parameters": parameters,
            "frame": asdict(Frame.of(planned.record, planned.volume)),
            "noise": [each.level for each in planned.job.subject.findings.get("noise", ())],
        }

    def with_settled(self, settled: dict[str, Any]) -> Self:
        fields: Any = {
            key: tuple(each) if isinstance(each, list) else each for key, each in settled["frame"].items()
        }
        frame = Frame(**fields)
        return replace(self, parameters=settled["parameters"], frame=frame, noise=tuple(settled["noise"]))

    @property
    def guides(self) -> list[Input]:
        return [*self.fields.values(), *([self.mask] if self.mask else [])]

    def plan(self, volume: Volume, threads: int | None = None, progress: Progress | None = None) -> Planned:
        turn = Turn.into(self.frame, volume)
        turned, mask = turn.volume(volume), turn.array(mask_over(volume, self.mask)) if self.mask else None
        material = Material.of(turned, mask, **self._taken(volume, turned))
        grid = material.subject.grid
        if turn and self.fields:
            raise ValueError("this image lies otherwise than the one that the direction field is for")
        arrays = {name: field_over(volume, each, grid.ndim) for name, each in self.fields.items()}
        parameters = {**self._in_units_of(turned, grid.finest), **self.fields}
        recipe = Recipe(self.definition, parameters, {"mask": self.mask, "axes": grid.axes})
        job = recipe.plan(material, **arrays, threads=threads, progress=progress)
        warn(*job.doubts, *mask_doubts(job.subject))
        record = recipe.settled([job]).record(lambda guide: guide.description, turned)
        details = replace(volume.details, labels=self.definition.on_labels)
        if job.parameters.get("removed"):
            details = details.of_difference()
        return Planned(job, turn, record, replace(volume.with_data(volume.data, record), details=details))

    def check_noise(self, planned: Planned) -> None:
        """Values that suit one image can ruin another."""
        if self.noise:
            measured = noise_profiles(planned.job.subject)
            if any(map(_has_another_map, self.parameters.get("noise_profile", ()), measured)):
                warn(
                    "its noise is spread otherwise than in the recipe's image, so some places are smoothed "
                    "too much and some too little; denoise it by its own noise, or with --choose once"
                )
            found, expected = [each.level for each in measured], list(self.noise)
            if len(found) != len(expected):
                found, expected = [overall(found)], [overall(expected)]
            for own, other in zip(found, expected, strict=True):
                if max(own, other) > _OTHER_NOISE * min(own, other):
                    warn(
                        f"its noise is about {own:.2g}, but the values of {self.definition.name} were chosen "
                        f"for {other:.2g}, so it is smoothed too {'little' if own > other else 'much'}"
                    )

    def _taken(self, volume: Volume, turned: Volume) -> dict[str, Any]:
        frame, space = self.frame, list(turned.sizes)
        if frame is None:
            flat = self.slice_by_slice and len(space) == 3
            return {"axes": [turned.axes.index(name) for name in space if not (flat and name == "z")]}
        names = frame.matched(volume)[0]
        sizes = dict(zip(frame.filtered, frame.spacing or (1.0,) * len(frame.filtered), strict=True))
        sizes = {names[name]: size for name, size in sizes.items() if name in names}
        if len(sizes) < 2:
            raise ValueError(f"the recipe filters along {frame.filtered}, and this image has {volume.axes}")
        if not frame.certain and "direction" in self.parameters:
            warn(
                f"the record does not say its axes' order, so its direction is taken along {', '.join(space)}"
            )
        taken: dict[str, Any] = {"axes": [turned.axes.index(name) for name in sizes]}
        if frame.channel_axis in names:
            taken["channel_axis"] = turned.axes.index(names[frame.channel_axis])
        if self._keeps_own_spacing(volume):
            if not frame.own_spacing:
                warn("the recipe was made on an image with no voxel size, so this one's is not used")
            return taken | {"spacing": list(sizes.values())}
        ratio = length_ratio(frame.unit, volume.unit)
        found = [turned.sizes.get(name, size) for name, size in sizes.items()]
        if frame.spacing and not np.allclose(
            found, np.multiply(list(sizes.values()), ratio), _OTHER_SPACING, 0
        ):
            now, then = _sizes(found, volume.unit), _sizes(sizes.values(), frame.unit)
            warn(f"its voxels are {now}, and the recipe was made on {then}")
        return taken | {"spacing": found}

    def _keeps_own_spacing(self, volume: Volume) -> bool:
        """Whether the recipe's lengths are in voxels."""
        frame = self.frame
        if frame is None or not frame.spacing:
            return False
        return frame.own_spacing or (
            frame.unit is None and set(frame.spacing) == {1} and volume.unit in LENGTHS
        )

    def _in_units_of(self, volume: Volume, finest: float) -> dict[str, Any]:
        parameters = dict(self.parameters)
        in_voxels = self._keeps_own_spacing(volume)
        ratio = length_ratio(self.frame.unit, volume.unit) if self.frame and not in_voxels else 1.0
        for each in self.definition.parameters:
            if each.about.kind == "length" and (value := parameters.get(each.name)) is not None:
                is_text = isinstance(value, str)
                parameters[each.name] = (
                    in_unit_of(volume, value, finest, each.name) if is_text else converted(value, ratio)
                )
        return parameters

    def calibrated(self, image: Input) -> Volume:
        """An image that lacks a voxel size gets the one that the recipe was made on."""
        frame, volume = self.frame, image.volume
        if frame is None:
            warn(*image.size_warnings)
            return volume
        if not (image.lacks_spacing and frame.spacing) or frame.own_spacing:
            return volume
        names, ratio = frame.matched(volume)[0], length_ratio(frame.unit, volume.unit)
        known = {
            names.get(name): size * ratio for name, size in zip(frame.filtered, frame.spacing, strict=True)
        }
        sizes = tuple(known.get(name, size) if size == 1 else size for name, size in volume.sizes.items())
        if sizes == volume.spacing:
            return volume
        unit = volume.unit or frame.unit
        warn(f"it lacks a voxel size, so the recipe's is taken: {_sizes(sizes, unit)}")
        return volume.with_spacing(sizes, unit)


def recorded_steps(result: Any, mask: Any = None) -> list[Step]:
    """The filters that made a file, in their order."""
    with gathering():
        held = read(result, lazy=True)
    if not held.filters:
        raise ValueError(
            f"{result} holds no record of filters; give a result that napari-pde saved, other than .npy"
        )
    try:
        steps = [Step.recorded(record, held, mask) for record in held.filters]
    except (ValueError, TypeError, LookupError) as error:
        raise ValueError(f"cannot replay {result}: {error}") from error
    if mask is not None and not any(step.mask for step in steps):
        return [replace(step, mask=Input.of(mask, "mask")) for step in steps]
    return steps


def _has_another_map(recorded: dict[str, Any], found: NoiseProfile) -> bool:
    factors, own = np.array(recorded["by_position"] or 1.0), np.array(found.by_position or 1.0)
    return bool(factors.ndim and np.abs(np.log(factors / own)).mean() > _OTHER_MAP)


def _sizes(sizes: Iterable[float], unit: str | None) -> str:
    return f"{' x '.join(f'{size:.3g}' for size in sizes)} {unit or 'units'}"


def _named(guide: Any) -> str:
    return str(next(iter(guide.values()), "") if isinstance(guide, dict) else guide)
