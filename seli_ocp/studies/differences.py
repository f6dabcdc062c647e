"""Measure how far apart two solutions of one game are, between their nodes as well as on them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..certificate.distance import overlay
from ..errors import ConvergenceError, InputError
from ..model.flow import MeanFieldFlow
from ..numerics import Array
from ..numerics.mesh import RESOLUTION
from ..numerics.piecewise import Piecewise
from ..response.accuracy import steepest
from ..response.indirect.minimiser import minimiser_of
from ..results.solution import Solution
from ..solvers.api import best_response

_JUMP = 1e-3  # a smaller step in a control is an error like any other
_INSTANT = 16 * RESOLUTION  # of the horizon. A jump may be spread over a few cells within this


class Difference(NamedTuple):
    """The largest differences between two solutions, at any time and in any class.

    They are measured as `tol` measures errors.

    Attributes
    ----------
    mean_field : float
        Absolute. Where a mean field of controls jumps at slightly different times, the time
        between the two jumps counts in place of their height.
    distribution : float
        Absolute.
    value : float
        Relative to max(1, `|u|`).
    control : float
        Absolute. The time between one solution's jump and the other's is left out.
    junction : float
        The time from a junction to the other solution's nearest one. It is infinite if the other
        solution has none in that class.
    cost : float
        In a class's cost, relative to max(1, `|cost|`).
    """

    mean_field: float
    distribution: float
    value: float
    control: float
    junction: float
    cost: float


def difference(one: Solution, other: Solution) -> Difference:
    junctions = zip(one.junctions, other.junctions, strict=True)
    return Difference(
        mean_field=field_difference(one, other),
        distribution=_largest(one.curves.mass, other.curves.mass),
        value=value_difference(one, other),
        control=_control_difference(one, other),
        junction=max(max(_farthest(a, b), _farthest(b, a)) for a, b in junctions),
        cost=float(_relative(one.class_costs, other.class_costs).max()),
    )


def field_difference(one: Solution, other: Solution) -> float:
    """Return the largest difference between two solutions' mean fields.

    Two solutions never jump at quite the same time, which must not count as the jump's height.
    Nor may that time be left out, as two equilibria can differ in nothing else.
    """
    a, b = one.curves.field, other.curves.field
    game = one.game or other.game
    of_controls = [] if game is None else game.system.equations.formulas.control_fields
    of_states = np.setdiff1d(np.arange(len(one.mean_fields)), of_controls)
    largest, noise = (
        _largest(a.components(of_states), b.components(of_states)),
        min(one.tol, other.tol),
    )
    for k in np.array(of_controls)[:, None]:
        own = a.components(k), b.components(k)
        largest = max(largest, _distance_to(*own, noise), _distance_to(*own[::-1], noise))
    return largest


def _distance_to(a: Piecewise, b: Piecewise, noise: float) -> float:
    """Measure how far a scalar curve gets from `b`, at the same time or across a jump of `b`."""
    ends, instant = b.ends()[..., 0], _INSTANT * b.mesh.horizon
    jumps = b.mesh.start[1:][np.abs(ends[1:, 0] - ends[:-1, 1]) > noise]
    largest = 0.0
    for t, _ in _samples(a, b):
        level = a(t)[..., 0]
        gap = np.abs(level - b(t)[..., 0])
        if len(jumps):
            following = jumps.searchsorted(t, side="right")
            for jump, side in ((following - 1, -instant), (following, instant)):
                beyond = np.clip(jumps.take(jump, mode="clip") + side, 0.0, b.mesh.horizon)
                across = np.maximum(np.abs(beyond - t), np.abs(level - b(beyond)[..., 0]))
                gap = np.minimum(gap, across)
        largest = max(largest, float(gap.max()))
    return largest


def value_difference(one: Solution, other: Solution) -> float:
    a, b = one.curves.value, other.curves.value
    return max(float(_relative(a(*at), b(*at)).max()) for at in _samples(a, b))


def _largest(a: Piecewise, b: Piecewise) -> float:
    return max(float(np.abs(a(*at) - b(*at)).max(initial=0.0)) for at in _samples(a, b))


def _relative(a: Array, b: Array) -> Array:
    return np.abs(a - b) / np.maximum(np.maximum(np.abs(a), np.abs(b)), 1.0)


def _samples(a: Piecewise, b: Piecewise) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of times and classes, dense in each cell on which both curves are smooth."""
    return ((mesh.times(at), mesh.class_index[:, None]) for mesh, at in overlay(a, b, density=3))


def _farthest(times: Array, others: Array) -> float:
    """Return the longest way from one of the `times` to the nearest of the sorted `others`."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    after = padded.searchsorted(times)
    return float(np.minimum(padded[after] - times, times - padded[after - 1]).max(initial=0.0))


def _control_difference(one: Solution, other: Solution) -> float:
    curves = one.curves.control, other.curves.control
    jumps = _jumps(one), _jumps(other)
    spans = {k: _disputed(jumps[0][k], jumps[1][k]) for k in jumps[0].keys() & jumps[1].keys()}
    slopes, largest = [curve.derivative() for curve in curves], 0.0
    for t, class_index in _samples(*curves):
        gap = np.abs(one.controls_at(t, class_index) - other.controls_at(t, class_index))
        # A control as steep as a jump is early or late, rather than too high or too low.
        slope = np.minimum(*(np.abs(each(t, class_index)) for each in slopes))
        gap /= np.where(slope > steepest(one.horizon), slope, 1.0)
        for k, (begins, ends) in spans.items():
            where = class_index + 1j * t  # NumPy orders these by class, and then by time
            gap[begins.searchsorted(where, "right") > ends.searchsorted(where), k] = 0.0
        largest = max(largest, float(gap.max(initial=0.0)))
    return largest


def _disputed(one: list[Array], other: list[Array]) -> tuple[Array, Array]:
    """Return the starts and ends of the spans between matching jumps, as class + time·i."""
    spans = [np.empty((2, 0))]
    for class_index, (a, b) in enumerate(zip(one, other, strict=True)):
        if len(a) == len(b):
            spans.append(class_index + 1j * np.sort([a, b], axis=0))
    begins, ends = np.concatenate(spans, axis=1)
    return begins, ends


def _jumps(solution: Solution) -> dict[int, list[Array]]:
    """For each control that jumps, list the junctions at which it does so in each class."""
    curve, mesh = solution.curves.control, solution.curves.control.mesh
    sides = np.clip(curve.ends(), *(x[mesh.class_index, None] for x in solution.control_bounds))
    is_jump, found = np.abs(sides[1:, 0] - sides[:-1, 1]) > _JUMP, {}
    for k in np.flatnonzero(is_jump.any(axis=0)).tolist():
        cells = np.flatnonzero(is_jump[:, k]) + 1
        steps = np.split(mesh.start[cells], cells.searchsorted(mesh.first[1:]))
        found[k] = [np.intersect1d(*pair) for pair in zip(steps, solution.junctions, strict=True)]
    return found


@dataclass(frozen=True, eq=False)
class ControlGap:
    """A solution, and the HJ equations' best response to its mean fields."""

    solution: Solution
    response: Solution

    @classmethod
    def of(cls, solution: Solution, max_seconds: float | None = None) -> ControlGap:
        """Compute the best response, if possible ten times more accurately than the solution."""
        if solution.game is None:
            raise InputError(
                "this solution has no game, as it was loaded from a file or joined from several; "
                'pass response=best_response(game, solution, "indirect")'
            )
        tol = min(max(solution.certificate.error_estimate / 10, 1e-12), 1e-6)
        try:
            found = best_response(solution.game, solution, "indirect", tol, max_seconds=max_seconds)
        except ConvergenceError as error:
            if error.best is None or error.best.certificate.error_estimate > solution.tol:
                raise
            found = error.best
        return cls(solution, found)

    def gap_at(self, t: Array, class_index: Array, places: int | Array) -> Array:
        """Return the distance between the two for the controls at `places`, which come last."""
        own = self.solution.controls_at(t, class_index, places)
        return np.abs(own - self.best_at(t, class_index, places))

    def best_at(self, t: Array, class_index: Array, places: int | Array) -> Array:
        """Evaluate the response's controls. They are NaN where players are indifferent."""
        response = self.response
        if not any(response.mixed):
            return response.controls_at(t, class_index, places)
        control = response.controls_at(t, class_index)
        if response.game is not None:
            # Such a response is the equilibrium's own control, which would show no gap at all.
            system, curves = response.game.system, response.curves
            points = MeanFieldFlow(system, curves.field, curves.price).points(class_index, t)
            control = minimiser_of(system)(points, curves.value(t, class_index)).control
        for own, spans in enumerate(response.mixed):
            for name, start, end in spans:
                is_inside = (class_index == own) & (start <= t) & (t <= end)
                control[..., response.places("control", name)][is_inside] = np.nan
        return control[..., places]
