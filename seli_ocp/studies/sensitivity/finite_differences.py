"""Differentiate a result by differences of nearby results, and estimate the error of that.

A polynomial of degree five through six results gives the derivative. Its distance from that of
degree four through five of them shows truncation, the solves' own errors and any corner alike
(Fornberg, Generation of finite difference formulas on arbitrarily spaced grids, 1988).

At a fixed time a curve is not smooth in the parameter, because a junction may pass that time. So
each result is read at a time that moves with the junctions, and the effect of that motion is
subtracted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...errors import ConvergenceError, InputError, brief
from ...model.control_problem import ControlProblem
from ...model.game import Game
from ...numerics import EPSILON, Array
from ...numerics.mesh import Mesh
from ...numerics.newton import NOISE
from ...numerics.piecewise import field_nodes
from ...numerics.polynomials import basis
from ...results.names import NameChoice
from ...results.solution import Solution
from ...solvers.api import evaluate, solve
from ...solvers.options import SMALLEST_TOL
from ...solvers.planner.following import plan_near, problem_of
from ...solvers.stationary import solve_stationary
from ..settings import LIMIT
from .accuracy import DIVERGING, LEAST_CHANGE, NotSmooth, sample_times
from .keys import Key, directions_of, level, moved

# Multiples of the step: around the parameter's value, or on the one side that its bounds allow.
_STENCILS = np.array([[0, 1, -1, 2, -2, 3], [0, 1, 2, 3, 4, 5], [0, -1, -2, -3, -4, -5]])
# Steps, as parts of the parameter. The first balances a truncation near h⁴/30 against the solves'
# errors over h. The others pass closer to a corner: a fine grid of states has very many.
_STEPS = 7e-3 / 14.0 ** np.arange(5)
# On one side, the solves' errors reach the derivative 2.6 times as much as they reach its estimate.
_SAFETY = 4.0
# A breakpoint moves smoothly if its fifth difference is below this part of its range.
_STEADY = 1e-3
_SAME = 100.0  # two results that differ by fewer tolerances than this are one solution
_TIGHTER = 1e-4  # than `tol`, for the solves: a difference divides their errors by the step
_NUDGE = 1e-9  # a parameter that cannot move by this part of its size is on its bound


class Unsolved(ConvergenceError):
    """The solver fails on the problems near a result in one direction."""


@dataclass(frozen=True, eq=False)
class Differences:
    """The derivative of a timed or a stationary result in one direction."""

    results: list[Any]  # at the `shifts`; the first is at the parameter's own value
    shifts: Array
    breakpoints: list[Array]  # of each result's game, apart from those that a plan's levers add
    unit: float  # a large change in the parameter
    tol: float
    accuracy: float  # of each result
    # If false, `error` covers only the cost, the prices and the mean fields. A result need not
    # determine the rest, which is still checked when it is read.
    covers_all: bool = True

    @property
    def class_costs(self) -> Array:
        return self._checked("the classes' costs", *self._of(lambda result: result.class_costs))

    @property
    def cost(self) -> float:
        return float(self._of(lambda result: result.cost)[0])

    @property
    def shadow_prices(self) -> dict[str, Array]:
        return {name: self._of(partial(_price, name))[0] for name in self.results[0].shadow_prices}

    def junctions(self, times: list[Array], label: str) -> list[Array]:
        """Return how fast each of these junctions moves, for each class."""
        speeds = (self._of(partial(_nearest, own, k)) for k, own in enumerate(times))
        return [self._checked(f"a junction by {label}", *each) for each in speeds]

    def curve(self, accessor: str, name: NameChoice, t: Array | None) -> Array:
        """Differentiate what one of the result's accessors returns. A stationary one has no `t`."""
        return self._checked(brief(name), *self._curve(accessor, name, t))

    @property
    def error(self) -> float:
        """The estimated error, relative to the largest change that the parameter causes."""
        change, error = self._largest
        # A solve may not move at all for a step that is lost in its accuracy, and no difference
        # would show that.
        unseen = self.accuracy / abs(self.shifts[1]) / max(change, 1 / self.unit)
        return max(error / change, unseen)

    @cached_property
    def _weights(self) -> Array:
        """The weights of the results in the derivative and in its error, (2, results)."""
        step = self.shifts[1]
        best, lower = (_slope_weights(self.shifts[:count] / step) / step for count in (6, 5))
        return np.array([best, _SAFETY * (best - np.append(lower, 0.0))])

    def _of(self, read: Callable[[Any], Any]) -> tuple[Array, Array, Array]:
        return self._combined(np.array([read(result) for result in self.results]))

    def _combined(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the derivative, its error and the value itself, from each result's value."""
        slope, error = np.tensordot(self._weights, values - values[0], 1)
        return slope, np.abs(error), values[0]

    def _curve(
        self, accessor: str, name: NameChoice, t: Array | None
    ) -> tuple[Array, Array, Array]:
        readers = [partial(getattr(result, accessor), name) for result in self.results]
        if t is None:
            return self._combined(np.array([read() for read in readers]))
        times = np.array([np.interp(t, self._knots[0], own) for own in self._knots])
        values = [read(own) for read, own in zip(readers, times, strict=True)]
        slope, error, level = self._combined(np.array(values))
        # The end of the horizon is the one time that is not held fixed.
        delay = self._combined(times)[0] * (t < self._knots[0, -1] * (1 - 1e-14))
        if delay.any():
            _, noise, drift = self._combined(np.array([*map(_drift, self.results, readers, times)]))
            slope, error = slope - delay * drift, error + np.abs(delay * self.shifts[1]) * noise
        return slope, error, level

    @cached_property
    def _knots(self) -> Array:
        """Times that correspond, with a row for each result: 0, junctions, breakpoints and T."""
        ends = np.array([[0.0, result.horizon] for result in self.results])
        tracks = [
            self._tracks(own) for own in zip(*(x.junctions for x in self.results), strict=True)
        ]
        # A breakpoint that only helps the mesh along may jump about, and marks no corner.
        breaks = self._tracks(self.breakpoints)
        roughness = np.abs(np.diff(breaks[self.shifts.argsort()], 5, axis=0)[0])
        is_steady = roughness <= _STEADY * np.ptp(breaks, axis=0)
        inner = np.hstack([*tracks, breaks[:, is_steady]])
        inner = inner[:, inner[1].argsort()]
        inner[0] = np.clip(np.maximum.accumulate(inner[0]), *ends[0])
        return np.column_stack([ends[:, 0], inner, ends[:, 1]])

    def _tracks(self, times: Any) -> Array:
        """Stack the results' times if they have equally many. The first may lack some of them.

        An arc that opens as the parameter leaves its bound has no length at the bound itself, so
        its ends there are extrapolated.
        """
        if len(set(map(len, times[1:]))) > 1:
            return np.empty((len(times), 0))
        others = np.array(times[1:])
        if len(times[0]) == len(times[1]):
            return np.array(times)
        powers = np.vander(self.shifts[1:] / self.shifts[1])
        return np.vstack([np.linalg.solve(powers, others)[-1], others])

    @cached_property
    def _largest(self) -> tuple[float, float]:
        """The largest change and the largest error, each relative to max(1, the quantity)."""
        base = self.results[0]
        is_timed = isinstance(base, Solution)
        t = sample_times(_common_mesh(base))[0].ravel() if is_timed else None
        found = [self._of(lambda result: result.cost)]
        found += [self._of(partial(_price, name)) for name in base.shadow_prices]
        curves = {"mean_field": base.mean_fields}
        if self.covers_all:
            curves |= {"value": base.states, "distribution": base.states, "control": base.controls}
            curves["parameter"] = base.levers if is_timed else ()
        found += [self._curve(accessor, names, t) for accessor, names in curves.items() if names]
        sizes = [np.array([*map(_size, parts[:2])]) / max(_size(parts[2]), 1.0) for parts in found]
        change, error = np.nan_to_num(np.max(sizes, axis=0), nan=np.inf)
        return max(change, LEAST_CHANGE / self.unit), error

    def _checked(self, what: str, slope: Array, error: Array, level: Array) -> Array:
        """Refuse a derivative that is less accurate than the samples, as at a corner in time."""
        scale = max(self._largest[0] * max(_size(level), 1.0), _size(slope))
        if _size(error) > _SAFETY * self.tol * scale:
            raise ConvergenceError(
                f"the derivative of {what} did not reach tol={self.tol:g}; its error is about "
                f"{_size(error):.1e}. The result may not determine it, or may have a corner there."
            )
        return slope


def by_differences(result: Any, key: Key, tol: float) -> Differences:
    """Try ever shorter steps until one meets `tol`, and return the most accurate differences.

    Raises `NotSmooth` if the error shows a corner or the solver refuses the nearby problems, and
    `Unsolved` if it fails on some problem of every step.
    """
    is_limit, tight = key.name.endswith(LIMIT), max(_TIGHTER * tol, SMALLEST_TOL)
    size = abs(level(result, key)) if is_limit else _parameter_size(result.game, key)
    accuracy = tight if isinstance(result, Solution) else EPSILON
    problem_at = partial(_moved_problem, result, key)
    own, found, failure = problem_at(0.0), [], None
    base = _solve(tight, result, own)
    if _size(_summary(base) - _summary(result)) > _SAME * max(result.tol, accuracy, NOISE):
        raise ConvergenceError("solving the result again, more accurately, led to another solution")
    for shifts, problems in _stencils(problem_at, size):
        try:
            results = [base, *(_solve(tight, base, problem) for problem in problems)]
        except (ConvergenceError, InputError) as reason:
            failure = reason
            continue
        breakpoints = [problem.system.breakpoints for problem in (own, *problems)]
        found.append(Differences(results, shifts, breakpoints, max(size, 1.0), tol, accuracy))
        if found[-1].error <= tol:
            return found[-1]
    if not found and failure is None:
        raise NotSmooth("its bounds let it move neither way")
    if not found:
        kind = NotSmooth if isinstance(failure, InputError) else Unsolved
        raise kind(f"a nearby problem could not be solved: {failure}")
    found = [replace(each, covers_all=False) for each in found]
    errors = np.array([each.error for each in found])
    # At a corner the error stays as the step shrinks. Truncation would fall, and rounding rise.
    is_steady = np.count_nonzero(errors < 1.5 * errors.min()) >= 3
    if errors.min() > tol and (errors.min() > DIVERGING or is_steady):
        raise NotSmooth("the result has a corner or a jump there, as where a bound begins to bind")
    return found[int(np.argmin(errors))]


def _stencils(problem_at: Callable[[float], Any], size: float) -> Iterator[tuple[Array, list[Any]]]:
    """For each step, yield the first stencil that stays within the bounds, and its problems.

    A parameter near zero may be small only by chance, so steps in units of 1 are tried as well.
    """
    for step in (*_STEPS * size, *_STEPS[_STEPS[0] * size < _STEPS]) if size else _STEPS:
        for stencil in step * _STENCILS:
            try:
                problems = [problem_at(shift) for shift in stencil[1:]]
            except InputError:
                continue
            yield stencil, problems
            break


def may_be_one_sided(result: Any, key: Key) -> bool:
    """Tell whether a change of one sign in the parameter would make the game invalid.

    That includes a declared bound, a control's bounds that coincide, and a rate of zero. It leaves
    out a temperature of zero, as raising that rounds off every jump, in ever thinner layers.
    """
    game, valid, size = result.game, [], max(_parameter_size(result.game, key), 1.0)
    for sign in (-1, 1):
        with suppress(InputError):
            valid.append(moved(game, key, sign * _NUDGE * size).system)
    return len(valid) == 1 and not valid[0].temperature[game.system.temperature == 0].any()


def _parameter_size(game: Game, key: Key) -> float:
    return float(directions_of(game, [key]).size(game.system.table)[0])


def _moved_problem(result: Any, key: Key, amount: float) -> Game | ControlProblem:
    """Return the result's problem after a step along `key`, or raise `InputError` at a bound."""
    if not isinstance(result, Solution) or result.method != "planner":
        return moved(result.game, key, amount)
    problem = problem_of(result)
    if not key.name.endswith(LIMIT):
        return replace(problem, game=moved(problem.game, key, amount))
    caps, totals = (
        tuple(x._replace(most=x.most + amount * (x.name + LIMIT == key.name)) for x in limits)
        for limits in (problem.caps, problem.totals)
    )
    return replace(problem, caps=caps, totals=totals)


def _solve(tol: float, start: Any, problem: Any) -> Any:
    """Solve a nearby problem in the way in which `start` was solved."""
    if not isinstance(start, Solution):
        # Newton's method goes on to rounding whatever the tolerance, so the start's own will do.
        return solve_stationary(problem, start.tol, guess=start)
    if start.method == "planner":
        return plan_near(start, problem, tol)
    if start.method == "fixed policy":
        return evaluate(problem, start, tol)
    return solve(problem, "indirect", tol, guess=start)


def _summary(result: Any) -> Array:
    """Tell solutions apart by the population's distribution, at T if there is one."""
    at = [result.horizon] if isinstance(result, Solution) else []
    return np.asarray(result.distribution(result.states, *at) @ result.share)


def _slope_weights(points: Array) -> Array:
    """Return the weights that give the slope at 0 of the polynomial through these points."""
    return np.linalg.solve(np.vander(points, increasing=True).T, np.eye(len(points))[1])


def _common_mesh(result: Solution) -> Mesh:
    """Return a mesh of one class, on whose cells all of a result's curves are smooth."""
    starts = result.curves.value.mesh.start, result.curves.field.mesh.start, *result.junctions
    return Mesh.common(np.union1d(np.concatenate(starts), [result.horizon]))


def _drift(result: Solution, read: Callable[[Array], Array], t: Array) -> Array:
    """Differentiate a function of time by fitting a polynomial to it on each cell."""
    mesh, size = _common_mesh(result), result.curves.field.size
    (nodes, to_coefficients, _), (cell, fraction) = field_nodes(size), mesh.locate(0, t)
    slopes = basis(fraction, size - 1) @ np.polynomial.chebyshev.chebder(to_coefficients, scl=2)
    return (read(mesh.times(nodes))[..., cell, :] * slopes).sum(axis=-1) / mesh.width[cell]


def _nearest(times: Array, class_index: int, result: Solution) -> Array:
    """Return the result's junctions that are nearest to these times. One may have left [0, T]."""
    own = np.append(result.junctions[class_index], [0.0, result.horizon])
    return own[np.abs(times[:, None] - own).argmin(axis=1)]


def _price(name: str, result: Any) -> Array:
    return result.shadow_prices[name]


def _size(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))
