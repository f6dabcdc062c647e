"""What the players do: their controls at any moment, and bounds on them over spans of time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ..errors import InputError, brief
from ..model.calls import inlined
from ..model.game import Game
from ..numerics import Array
from ..numerics.intervals import Enclosure, Interval
from ..numerics.mesh import FIXED, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import basis, fitting, lobatto_points
from ..response.indirect.minimiser import minimiser_of
from ..results.solution import Solution
from ..solvers.user_curves import Given, policy_curve
from .views import views_of

_MOST_TIMES = 32
_AT_ONCE = 1 << 18  # players times states in one search for best responses, which bounds its memory
_SPANS_AT_ONCE = 1 << 8  # spans times classes whose responses are bounded together
_RUNGS = 2.0 ** np.arange(-4, 42)
# With a discount, the first span lasts this part of 1 / discount, and each next is longer by it.
_WIDENING = 0.25


@dataclass(frozen=True, eq=False)
class Strategy:
    """Follow `curve` or, given the mean-field `value`, respond best to the mean fields one sees."""

    game: Game
    curve: Piecewise
    bounds: Interval  # (C, A) the curve may go past these, and is clipped to them
    value: Piecewise | None
    price: Array  # (C, B) the budgets' shadow prices
    has_hidden_basins: bool = False  # then a search for the feedback starts from `curve` too
    # Classes, controls, starts and ends of the spans in which no response is better than `curve`.
    mixed: tuple[tuple[int, int, float, float], ...] = ()

    @classmethod
    def of(cls, game: Game, policy: Given, feedback: bool) -> Strategy:
        if not isinstance(feedback, bool | np.bool_):
            raise InputError(f"feedback must be True or False, got {brief(feedback)}")
        curve, price = policy_curve(game, policy, 1e-10), np.zeros_like(game.system.limit)
        bounds = game.system.lower, game.system.upper
        if isinstance(policy, Solution):
            price = policy.curves.price if policy.names.budgets == game.budgets else price
            bounds = (
                np.clip(policy.control_bounds[0], *bounds),
                np.clip(policy.control_bounds[1], *bounds),
            )
        if not feedback:
            return cls(game, curve, bounds, None, price)
        check_feedback(game)
        if not isinstance(policy, Solution) or policy.states != game.states:
            raise InputError(
                "feedback needs a value function: give a solution with the game's states as the "
                f"policy, got {brief(policy)}"
            )
        mixed = tuple(
            (class_index, game.controls.index(name), start, end)
            for class_index, spans in enumerate(policy.mixed)
            for name, start, end in spans
        )
        return cls(game, curve, bounds, policy.curves.value, price, policy.restarts > 0, mixed)

    def control(self, class_index: Array, t: Array, field: Array) -> Array:
        """The controls of classes `class_index` at times `t` when they see `field`, (..., A)."""
        system = self.game.system
        if self.value is None:
            return self.planned(class_index, t)
        points = system.points(class_index, t, field, self.price)
        hints = self.planned(class_index, t)[..., None, :] if self.has_hidden_basins else None
        best = minimiser_of(system)(points, self.value(t, class_index), hints=hints).control
        if not self.mixed:
            return best
        is_mixed = np.zeros(best.shape, dtype=bool)
        for own, k, start, end in self.mixed:
            is_mixed[..., k] |= (class_index == own) & (start <= t) & (t <= end)
        for options in system.choices:
            is_mixed[..., options] = is_mixed[..., options].any(axis=-1, keepdims=True)
        return np.where(is_mixed, self.planned(class_index, t), best)

    def in_view(self, class_index: Array, state: Array, t: Array, seen: Array) -> Array:
        """The controls in the view of each of P players, given the mean fields in it."""
        system = self.game.system
        if not system.equations.formulas.is_sparse:
            return self.control(class_index, t, seen)
        views = views_of(system.equations)
        own = views.controls[state]
        if self.value is None:
            cell, fraction = self.curve.mesh.locate(class_index, t)
            series = self.curve.coefficients[cell[:, None], :, own]
            planned = np.einsum("pas,ps->pa", series, basis(fraction, self.curve.size))
            return np.clip(planned, *(x[class_index[:, None], own] for x in self.bounds))
        found, together = np.empty(own.shape), max(_AT_ONCE // len(views.fields), 1)
        for first in range(0, len(t), together):
            b = slice(first, first + together)
            # The other mean fields matter only to other states' controls, which are dropped.
            field = views.among(np.mean(system.field_range(t[b]), axis=0), seen[b], state[b])
            found[b] = np.take_along_axis(self.control(class_index[b], t[b], field), own[b], axis=1)
        return found

    def planned(self, class_index: Array, t: Array) -> Array:
        """The controls of players who follow `curve`, (..., A)."""
        return np.clip(self.curve(t, class_index), *(x[class_index] for x in self.bounds))

    @cached_property
    def jumps(self) -> Array:
        """The times at which some class's control jumps, thinned if there are many."""
        owner = self.curve.mesh.class_index[:, None]
        ends = np.clip(self.curve.ends(), *(x[owner] for x in self.bounds))
        is_jump = (np.abs(ends[1:, 0] - ends[:-1, 1]) > 1e-2).any(axis=1)
        times = self.curve.mesh.start[1:][is_jump]
        return thinned(times[times > 0])

    def edges(self, spans: int) -> Array:
        """Cut [0, T] into equal spans, and again wherever a control or a term of the game jumps.

        With a steep discount most of the cost falls early, so the first spans are shorter.
        """
        system = self.game.system
        even = np.linspace(0.0, system.horizon, spans + 1)
        early = _widening(system.discount.max(), even[1])
        early = early[early < system.horizon]
        return np.unique(np.concatenate([even, early, self.jumps, system.breakpoints]))

    def planned_range(self, edges: Array) -> Interval:
        """Bound the controls (spans, C, A) of players who follow `curve`."""
        low, high = np.clip(_curve_range(self.curve, edges), *self.bounds)
        return low, high

    def control_range(self, edges: Array, seen: Interval) -> Interval:
        """Bound the controls (spans, C, A), given bounds (spans, C, F) on what players see."""
        system = self.game.system
        if self.value is None:
            return self.planned_range(edges)
        low, high = self._response_range(edges, _curve_range(self.value, edges), seen)
        if self.mixed:
            least, most = self.planned_range(edges)
            low, high = np.minimum(low, least), np.maximum(high, most)
        return np.clip(low, system.lower, system.upper), np.clip(high, system.lower, system.upper)

    def _response_range(self, edges: Array, value: Interval, seen: Interval) -> Interval:
        """No minimum lies above a rung from which H surely rises, nor below one to which it falls.

        This bounds the best response whatever the shape of H, also if the control has no bounds.
        """
        system, equations = self.game.system, self.game.system.equations
        f = equations.formulas
        ladder = np.concatenate([-_RUNGS[::-1], [0.0], _RUNGS])[:, None]
        low, high = np.empty((2, len(edges) - 1, *system.lower.shape))
        starts, ends = inside(edges[:-1], edges[1:])
        together = max(_SPANS_AT_ONCE // len(system.share), 1)
        for k, (name, state) in enumerate(zip(self.game.controls, f.control_state, strict=True)):
            if k in f.options:
                low[..., k], high[..., k] = 0.0, 1.0
                continue
            slope = Enclosure(
                [*equations.point, equations.value, f.control],
                ca.gradient(inlined(equations.hamiltonians[state]), f.control[k]),
                f"the Hamiltonian of {name}",
            )
            rungs = np.clip(ladder, system.lower[:, k], system.upper[:, k])  # (rungs, C)
            below, above = (
                np.tile(x, (len(rungs) - 1, 1, 1)) for x in (system.lower, system.upper)
            )
            below[..., k], above[..., k] = rungs[:-1], rungs[1:]
            is_empty = rungs[:-1] == rungs[1:]
            for first in range(0, len(starts), together):
                span = slice(first, first + together)
                least, most = slope(
                    (starts[span, None, None, None], ends[span, None, None, None]),
                    (system.table, system.table),
                    (seen[0][span, None], seen[1][span, None]),
                    (self.price, self.price),
                    (value[0][span, None], value[1][span, None]),
                    (below, above),
                )
                rises, falls = (least[..., 0] > 0) | is_empty, (most[..., 0] < 0) | is_empty
                high[span, :, k] = np.where(rises, rungs[0], rungs[1:]).max(axis=1)
                low[span, :, k] = np.where(falls, rungs[-1], rungs[:-1]).min(axis=1)
            if max(-low[..., k].min(), high[..., k].max()) >= _RUNGS[-1]:
                raise InputError(
                    f"no bound was found on the best response of {name} to every mean field that "
                    "a player may see, and feedback needs one; set it with game.with_bounds"
                )
        return np.minimum(low, high), np.maximum(low, high)


def control_field_names(game: Game) -> list[str]:
    """The game's mean fields of controls."""
    return [game.mean_fields[k] for k in game.system.equations.formulas.control_fields]


def check_feedback(game: Game) -> None:
    if names := control_field_names(game):
        raise InputError(
            f"feedback is not defined with the mean field of controls {names[0]!r}, as each "
            "player would respond to the others' responses at the same instant; leave it out"
        )


def inside(start: Array, end: Array) -> Interval:
    """Drop the end floats of spans, so that a jump at the end counts for the next span only."""
    first = np.nextafter(start, end)
    return first, np.maximum(first, np.nextafter(end, start))


def thinned(times: Array) -> Array:
    """Sort the times and keep every k-th, so that few remain, densest where they were."""
    times = np.unique(times)
    return times[:: len(times) // _MOST_TIMES + 1]


def _widening(discount: float, longest: float) -> Array:
    """The ends of spans from 0 that grow geometrically, for as long as they are below `longest`."""
    count = np.log(max(longest * discount / _WIDENING, 1.0)) / np.log1p(_WIDENING)
    return np.cumsum(_WIDENING * (1 + _WIDENING) ** np.arange(np.ceil(count))) / discount


def _curve_range(curve: Piecewise, edges: Array) -> Interval:
    """Bound a curve, (spans, C, k). A Chebyshev series stays within its terms' summed sizes."""
    classes = len(curve.mesh.first)
    common = Cuts.of(np.arange(classes)[:, None], edges[:-1], FIXED)
    mesh = Mesh.cut(Cuts.join([curve.mesh.cuts, common]), edges[-1])
    points = lobatto_points(max(curve.size, 2))
    series = fitting(points) @ curve(mesh.times(points), mesh.class_index[:, None])
    reach = np.abs(series[:, 1:]).sum(axis=1) + 1e-9 * np.abs(series[:, 0])
    low, high = (np.full((len(edges) - 1, classes, reach.shape[1]), x) for x in (np.inf, -np.inf))
    where = edges.searchsorted((mesh.start + mesh.end) / 2) - 1, mesh.class_index
    np.minimum.at(low, where, series[:, 0] - reach)
    np.maximum.at(high, where, series[:, 0] + reach)
    # A span too short for a mesh to tell apart has no cell; it gets the range of all.
    is_missed = low > high
    return np.where(is_missed, low.min(axis=0), low), np.where(is_missed, high.max(axis=0), high)
