"""Dilate and erode grey levels by a Euclidean ball, by moving contours at unit speed."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from napari_pde.declaring.definition import Plan, in_voxels, public_filter
from napari_pde.declaring.parameters import About
from napari_pde.engine.grid import stiffness
from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, filled, fma, larger, load, or_zero, smaller, sqrt, store
from napari_pde.engine.lattice import Lattice, Span
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.subject import Subject
from napari_pde.numerics.gaussian import central_difference

Radius = Annotated[
    float, About("length", "Radius", "The radius of the ball; need not be whole voxels.", typical=2)
]
Method = Annotated[
    Literal["sharp", "upwind"],
    About("choice", "Scheme", "sharp keeps edges crisp; upwind is quicker and softens them.", expert=True),
]

_TIME_STEP_CORRECTION = 0.85  # 1 is second order; a little less keeps an edge within 2.5 voxels

_DOC = """

Parameters
----------
radius : float
    Of the ball, in the unit of `spacing`.
scheme : str
    ``"sharp"`` keeps an edge about two voxels wide; ``"upwind"`` is quicker and smears it.

Examples
--------
>>> pde.{name}(np.full((4, 4), 7.0), radius=1.5)[0]
array([7., 7., 7., 7.])
"""


def _documented(planner: Callable[..., Plan]) -> Callable[..., Plan]:
    planner.__doc__ = (inspect.getdoc(planner) or "") + _DOC.format(name=planner.__name__)
    return planner


@public_filter("Dilation")
@_documented
def dilation(subject: Subject, radius: Radius, *, scheme: Method = "sharp") -> Plan:
    """Grow bright shapes by a ball.

    Solves ∂u = |∇u| up to t = radius.
    """
    return _plan(subject, radius, scheme, (1,))


@public_filter("Erosion")
@_documented
def erosion(subject: Subject, radius: Radius, *, scheme: Method = "sharp") -> Plan:
    """Shrink bright shapes by a ball.

    Solves ∂u = −|∇u| up to t = radius.
    """
    return _plan(subject, radius, scheme, (-1,))


@public_filter("Opening")
@_documented
def opening(subject: Subject, radius: Radius, *, scheme: Method = "sharp") -> Plan:
    """Remove bright details smaller than a ball.

    An erosion, then a dilation.
    """
    return _plan(subject, radius, scheme, (-1, 1))


@public_filter("Closing")
@_documented
def closing(subject: Subject, radius: Radius, *, scheme: Method = "sharp") -> Plan:
    """Fill dark gaps smaller than a ball.

    A dilation, then an erosion.
    """
    return _plan(subject, radius, scheme, (1, -1))


def _plan(subject: Subject, radius: float, scheme: str, signs: tuple[int, ...]) -> Plan:
    spacing = subject.grid.relative_spacing
    radius = in_voxels(radius, subject.grid, "radius")
    steps = math.ceil(radius * math.sqrt(stiffness(spacing)))  # the longest steps that are monotone
    return Plan(
        Morphology(
            steps=steps * len(signs),
            spacing=spacing,
            dt=radius / max(steps, 1),
            signs=signs,
            steps_per_sign=steps,
            sharp=scheme == "sharp",
        )
    )


@dataclass(frozen=True, kw_only=True)
class Morphology(Scheme):
    """Takes upwind steps of ∂u = ±|∇u|, each followed by a flux correction if ``sharp``."""

    dt: float
    signs: tuple[int, ...]  # 1 dilates, -1 erodes
    steps_per_sign: int
    sharp: bool

    @property
    def step_reach(self) -> tuple[int, ...]:
        return (3 if self.sharp else 1,) * self.ndim

    @property
    def margin(self) -> tuple[int, ...]:
        return (2 if self.sharp else 1,) * self.ndim

    @property
    def step_cost(self) -> float:
        return 8.0 if self.sharp else 1.2

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        out = lattice.new(1)
        speeds = tuple(self.dt / h for h in self.spacing)
        for step in steps:
            sign = float(self.signs[step // self.steps_per_sign])
            ghosts = (steps.stop - 1 - step) * self.step_reach[0]
            _upwind_step(u[0], out[0], lattice.span(ghosts + 2 * self.sharp), lattice.strides, speeds, sign)
            if self.sharp:
                _correct_flux(out[0], u[0], lattice.span(ghosts), lattice.strides, speeds, sign)
            else:
                u, out = out, u
        return u


@kernel
def _upwind_step(
    u: np.ndarray,
    out: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    speeds: tuple[float, ...],
    sign: float,
) -> None:
    """Take a step of Rouy and Tourin's scheme. An erosion is the dilation of the negated image."""
    for i in range(span[0], span[1], WIDTH):
        centre = highest = load(u, i) * sign
        total = filled(centre, 0.0)
        for axis in range(len(strides)):
            higher = larger(
                load(u, i + strides[axis]) * sign, larger(load(u, i - strides[axis]) * sign, centre)
            )
            rise = (higher - centre) * speeds[axis]
            total = fma(rise, rise, total)
            highest = larger(higher, highest)
        store(out, i, smaller(centre + sqrt(total), highest) * sign)


@inline
def _minmod(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """Return the value nearest zero if all have the same sign, or else zero."""
    return larger(smaller(smaller(a, b), c), smaller(larger(larger(a, b), c), 0.0))


@kernel
def _correct_flux(
    predicted: np.ndarray,
    u: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    speeds: tuple[float, ...],
    sign: float,
) -> None:
    """Undo the upwind step's blur (Breuß and Weickert 2006). ``u`` goes from before the step to after."""
    for i in range(span[0], span[1], WIDTH):
        centre = highest = load(predicted, i) * sign
        uncorrected = cubes = corrected = filled(centre, 0.0)
        for axis in range(len(strides)):
            rise = abs(central_difference(predicted, i, strides[axis])) * (speeds[axis] / 2)
            uncorrected = fma(rise, rise, uncorrected)
        uncorrected = sqrt(uncorrected)
        for axis in range(len(strides)):
            normal = abs(central_difference(predicted, i, strides[axis])) * (speeds[axis] / 2) / uncorrected
            cubes = fma(normal * normal, normal * (1 / speeds[axis]), cubes)
        # The time step itself undoes some smearing, most along diagonals. Undoing that again makes terraces.
        fraction = larger(1.0 - _TIME_STEP_CORRECTION / cubes, 0.0)
        for axis in range(len(strides)):
            s, half = strides[axis], fraction * (speeds[axis] / 2)
            below, above = load(predicted, i - s) * sign, load(predicted, i + s) * sign
            behind, ahead = or_zero(centre - below), or_zero(above - centre)
            far_behind = or_zero(below - load(predicted, i - 2 * s) * sign)
            far_ahead = or_zero(load(predicted, i + 2 * s) * sign - above)
            rise = abs(behind + ahead) * (speeds[axis] / 2)
            rise += _minmod(behind, ahead * half, far_ahead) - _minmod(far_behind, behind * half, ahead)
            corrected = fma(rise, rise, corrected)
            highest = larger(above, larger(below, highest))
        value = centre + (uncorrected - sqrt(corrected))
        store(u, i, smaller(larger(value, load(u, i) * sign), highest) * sign)
