"""Differentiate a mixed equilibrium by the implicit function theorem on its arcs.

Newton's matrix for the arcs is exact. The residual's own change with a parameter is a central
difference of fourth order, which covers bounds, shares, limits and the times of steps alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...model.controls import LOWER, UPPER
from ...model.derivatives import Directions
from ...model.system import System
from ...numerics import Array
from ...numerics.piecewise import Piecewise
from ...numerics.polynomials import fitting, gauss_points
from ...numerics.sparse import times
from .arcs import Arcs
from .game import GameProblem
from .iterate import Unknowns, by_class
from .system import Multiphase

_STENCIL, _WEIGHTS = np.array([-2.0, -1.0, 1.0, 2.0]), np.array([1.0, -8.0, 8.0, -1.0]) / 12
_STEP = 5e-4  # the relative step in a parameter: truncation and rounding are then near 10⁻¹³
_OPEN = 1e-3  # a probe of size 1 that moves something this far shows that nothing determines it
_BROKEN = 1e-5  # indifference that a large change in the parameter upsets by this part of the costs


@dataclass(frozen=True, eq=False)
class ArcChange:
    """This is the derivative of a mixed equilibrium in one direction of the parameters.

    Its `curves` are the derivatives of the value, the mass and the control.
    """

    arcs: Arcs[GameProblem]
    systems: list[System]  # at the points of the stencil
    step: float  # the spacing of the stencil
    change: Unknowns  # of the unknowns, on cells that move along
    curves: list[Piecewise]  # at fixed times
    is_open: list[Array]  # for each curve and cell, what the equilibrium leaves open

    @property
    def size(self) -> float:
        """The parameter's size, or 1 if it is zero."""
        return self.step / _STEP

    @property
    def price(self) -> Array:
        return self.change.price

    @property
    def class_costs(self) -> Array:
        """The change in each class's cost, given that a budget with a price is spent in full."""
        system, price = self.arcs.problem.system, self.arcs.iterate.z.price
        start = self.curves[0](np.zeros(1), np.arange(len(price)))
        limit = self._difference(lambda other, _: other.limit)
        charged = self.price * system.limit + price * limit
        return (system.initial * start).sum(axis=1) - charged.sum(axis=1)

    def junctions(self, times: list[Array], label: str) -> list[Array]:
        start, speed = self.arcs.schedule.start, self.change.start[self.arcs.first]
        return [speed[np.abs(own[:, None] - start).argmin(axis=1)] for own in times]

    def field(self, t: Array) -> Array:
        return self._difference(lambda system, amount: self._fields(system, amount, t))

    def value(self, t: Array, class_index: Array, k: int) -> Array:
        return self._at(0, t, class_index)[1][..., k]

    def mass(self, t: Array, class_index: Array, k: int) -> Array:
        self._check(1, t, class_index, k, "how the classes share out the states")
        return self._at(1, t, class_index)[1][..., k]

    def control(self, t: Array, class_index: Array, k: int) -> Array:
        self._check(2, t, class_index, k, "this control")
        return self._at(2, t, class_index)[1][..., k]

    def output(self, t: Array, class_index: Array, k: int) -> Array:
        price = self.arcs.iterate.z.price
        states = [self._at(index, t, class_index) for index in (2, 1)]

        def output(system: System, amount: float, probe: float = 0.0) -> Array:
            field, moved = self._fields(system, amount, t), price + amount * self.price
            points = system.points(class_index, t + amount * self._delay(t), field, moved)
            control, mass = (
                level + amount * change + probe * self._open(index, t, class_index)
                for index, (level, change) in zip((2, 1), states, strict=True)
            )
            return system.equations.outputs(*points, control, mass)[0][..., k]

        system = self.arcs.problem.system
        if not np.array_equal(output(system, 0.0), output(system, 0.0, _OPEN), equal_nan=True):
            raise InputError(_undetermined("what this output is made of"))
        return self._difference(output)

    def _fields(self, system: System, amount: float, t: Array) -> Array:
        classes = np.arange(len(system.share))
        curves = (self._at(index, t[..., None], classes) for index in (1, 2))
        mass, control = (level + amount * change for level, change in curves)
        later = (t + amount * self._delay(t))[..., None, None]
        (added,) = system.equations.quantity(later, system.table, control)
        return (system.weight * times(added, mass)).sum(axis=-2)

    def _at(self, index: int, t: Array, class_index: Array) -> tuple[Array, Array]:
        """Evaluate one of the `curves` and its change; the time T moves with the horizon."""
        curve = self.arcs.iterate.curves[index]
        drift = self._delay(t)[..., None] * curve.derivative()(t, class_index)
        return curve(t, class_index), self.curves[index](t, class_index) + drift

    def _delay(self, t: Array) -> Array:
        horizon = self.arcs.problem.system.horizon
        return (t >= horizon * (1 - 1e-14)) * (self.systems[2].horizon != horizon) * 1.0

    def _open(self, index: int, t: Array, class_index: Array) -> Array:
        return self.is_open[index][self.curves[index].mesh.locate(class_index, t)[0]]

    def _check(self, index: int, t: Array, class_index: Array, k: int, what: str) -> None:
        if self._open(index, t, class_index)[..., k].any():
            raise InputError(_undetermined(what))

    def _difference(self, function: Callable[[System, float], Array]) -> Array:
        values = map(function, self.systems, self.step * _STENCIL)
        return np.tensordot(_WEIGHTS, list(values), 1) / self.step


def arc_change(
    newton: Multiphase[GameProblem], direction: Directions, is_open: list[Array]
) -> ArcChange | str:
    """Return the change in one direction, or the reason why there is none."""
    arcs = newton.arcs
    system = arcs.problem.system
    shift = np.zeros_like(system.table)
    shift[:, direction.column[0]] = direction.weight[:, 0]
    size = float(np.abs(system.table[shift != 0]).max()) or 1.0
    step = _STEP * size
    with np.errstate(all="ignore"):
        systems = [system.with_table(system.table + x * shift) for x in step * _STENCIL]
        if (forced := _forced(arcs, systems, step)) is None:
            return "it pulls apart two jumps that happen at the same time"
        beside = [
            _beside(arcs, x, forced, k) for x, k in zip(systems, step * _STENCIL, strict=True)
        ]
        if any(_orders(other) != _orders(arcs) for other in beside):
            return "it changes how the control enters the players' indifference"
        residuals = np.array([Multiphase(other).residual for other in beside])
    if not np.isfinite(residuals).all():
        return "a term of the game has no finite derivative by it at this value"
    slope = _WEIGHTS @ residuals / step
    # For a smooth residual, this fourth difference is far smaller than the first.
    kink = np.array([1, -4, -4, 1]) @ residuals + 6 * newton.residual
    if np.abs(kink).max() > 1e-6 * step * np.abs(slope).max() + 1e-12 * arcs.scales.value.max():
        return "a term of the game has a kink or a step exactly here"
    change = Unknowns(*map(np.add, newton.step_for(slope), forced))

    ends = [_beside(arcs, systems[k], change, step * _STENCIL[k]) for k in (1, 2)]
    tilt = (ends[1].switch - ends[0].switch) / (2 * _STEP) / arcs.scales.switch
    tilt = np.abs(tilt) * (arcs.is_singular * arcs.importance(1e-9))[:, None]
    moves = max(1.0, size * float(np.abs(change.start).max()) / arcs.scales.time)
    if tilt.max(initial=0.0) > _BROKEN * moves**3:
        return "it breaks a tie on which the equilibrium rests: between classes, or until T"
    stretch = float(direction.stretch[0])
    curves = _at_fixed_times(arcs, change, stretch)
    return ArcChange(arcs, systems, step, change, curves, is_open)


def _forced(arcs: Arcs[GameProblem], systems: list[System], step: float) -> Unknowns | None:
    """Return the change that the parameter makes directly, or None if it splits a breakpoint.

    It moves the breakpoints, the cells beside them, and the controls that are on their bounds.
    """
    system, schedule = arcs.problem.system, arcs.schedule
    speed = np.zeros(len(schedule.start))
    if all(len(x.breakpoints) == len(system.breakpoints) for x in systems):
        times = np.array([x.breakpoints for x in systems])
        # A breakpoint that only helps the mesh along may jump about, and can as well stay.
        is_steady = np.abs(times[1] + times[2] - 2 * system.breakpoints) < 0.1 * np.ptp(times, 0)
        speed[np.flatnonzero(schedule.is_fixed)[1:]] = _WEIGHTS @ times / step * is_steady
    elif len(systems[1].breakpoints) == len(systems[2].breakpoints):
        return None
    anchors = np.append(schedule.start, system.horizon)
    stretch = (systems[2].horizon - system.horizon) / step
    forced = Unknowns(*map(np.zeros_like, arcs.iterate.z))
    forced.start[:] = np.interp(arcs.iterate.z.start, anchors, np.append(speed, stretch))
    for side, name in ((LOWER, "lower"), (UPPER, "upper")):
        bound = np.tensordot(_WEIGHTS, [getattr(x, name) for x in systems], 1) / step
        forced.control[:] += np.where(arcs.arc_types == side, bound, 0.0)[:, None]
    return forced


def _beside(
    arcs: Arcs[GameProblem], system: System, change: Unknowns, amount: float
) -> Arcs[GameProblem]:
    problem = GameProblem(system, arcs.problem.conditions)
    iterate = replace(arcs.iterate.moved(change, amount), problem=problem)
    schedule = replace(arcs.schedule, start=iterate.z.start[arcs.first])
    return replace(arcs, iterate=iterate, schedule=schedule)


def _orders(arcs: Arcs[GameProblem]) -> list[bytes]:
    """Record in which derivative of its switching function each singular control first appears."""
    feedback = np.array(arcs.feedback(arcs.reference[:, 0])) * arcs.is_singular
    return [arcs.is_singular.tobytes(), (feedback != 0).tobytes()]


def _at_fixed_times(arcs: Arcs[GameProblem], change: Unknowns, stretch: float) -> list[Piecewise]:
    iterate = arcs.iterate
    fractions = gauss_points(iterate.scheme.degree + 1)
    delay = change.delay(fractions, stretch)
    along = replace(iterate, z=change._replace(start=iterate.z.start)).curves
    return [
        Piecewise(
            old.mesh,
            fitting(fractions)
            @ (new.across(fractions) - delay * old.derivative().across(fractions)),
        )
        for new, old in zip(along, iterate.curves, strict=True)
    ]


def left_open(newton: Multiphase[GameProblem]) -> list[Array]:
    """Mark the components of each curve, cell by cell, that the equations do not determine."""
    z, span = newton.arcs.iterate.z, newton.arcs.scales.span
    probe = Unknowns(*map(np.zeros_like, z))
    probe.control[:] = span * np.random.default_rng(0).normal(size=z.control[:, :1].shape)
    moved = newton.null_part(probe)
    parts = 0 * moved.value, moved.mass, moved.control / span
    return [by_class(np.abs(part).max(axis=1) > _OPEN) for part in parts]


def _undetermined(what: str) -> str:
    return f"there is no derivative, as the equilibrium does not determine {what} at that time"
