"""Audit a result over time: an equilibrium, a policy's outcome, a best response or a plan.

The differential equations are tested in integrated form, over each cell and over the whole horizon,
because a curve within `tol` can have a derivative that is far off. A fast rate enters the leverage,
so stiffness weakens the bound but never makes it wrong.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ...model.spec import Spec
from ...numerics import Array
from ...numerics.mesh import RESOLUTION
from ...numerics.piecewise import Piecewise
from ...numerics.polynomials import fitting, gauss_points, quadrature
from ...results.certificate import Certificate
from ...results.solution import Solution
from .evidence import (
    Evidence,
    better_controls,
    broken_limits,
    infeasibility,
    lost_probability,
    unbalanced_slopes,
)
from .terms import Measured, PlannerTerms, Point, RawGame

_AT_ONCE = 1 << 16  # samples times states, which bounds the memory in use
_STEEP = 1e3  # per unit time. A steeper control may count as a jump, whose error is one in time
_ALL_BUT_EMPTY = 1e-5  # a planner's control in a state with less mass is determined less well


class _Integrals(NamedTuple):
    """Integrals over each cell; the first three are (cells, k)."""

    value: Array
    leverage: Array
    doubt: Array  # the error of the quadrature
    ends: Array  # (cells, 2, k) the integrand's first and last samples


@np.errstate(all="ignore")
def audit(
    spec: Spec,
    result: Solution,
    plan: PlannerTerms | None = None,
    *,
    is_optimal: bool = True,
    makes_fields: bool = True,
) -> Certificate:
    """Return the result's certificate, with its error raised to what the audit can show.

    A user-supplied policy need not be optimal (`is_optimal`), and user-supplied mean fields need
    not be those that the players produce (`makes_fields`).
    """
    found = _Audit(RawGame(spec, result.classes, plan), result, is_optimal)
    if makes_fields:
        found.mean_fields()
    found.equations()
    return found.evidence.added_to(result.certificate)


class _Audit:
    def __init__(self, game: RawGame, result: Solution, is_optimal: bool) -> None:
        self.game, self.result, self.is_optimal = game, result, is_optimal
        self.evidence, self.mesh, self.names = Evidence(), result.curves.mass.mesh, result.names
        self.nodes = gauss_points(result.curves.mass.size + 2)
        totals = [total.shadow_price for total in result.totals.values()]
        self.price = np.hstack([result.curves.price, np.tile(totals, (result.classes, 1))])
        self.impatience = game.discount - game.discount.min()
        self.tolls: list[Piecewise] = []  # a planner's externalities, and their units

    def mean_fields(self) -> None:
        """Compare the mean fields with their definitions, in each of their own intervals."""
        game, mesh, is_plan = self.game, self.result.curves.field.mesh, self.game.equations.is_plan
        nodes = self.nodes if is_plan else gauss_points(2)
        t, parts, tolls = mesh.times(nodes), [], []
        for times in np.array_split(t, min(1 + t.size * game.initial.size // _AT_ONCE, len(t))):
            at = self._all_classes(times)
            parts.append([game.share @ (game.reach * x) for x in game.equations.quantities(at)])
            if is_plan:
                tolls.append(self._externalities(at))
                capped, leverage = (game.share @ x for x in game.equations.caps(at))
                limit = np.array([cap.limit for cap in self.result.caps.values()])
                bound = (capped - limit) / (leverage + np.abs(limit))
                self.evidence.note(bound, "the cap", [*self.result.caps], t=times)
        made, leverage = np.concatenate(parts, axis=1)
        bound = np.abs(made - self.result.fields_at(t)) / (1 + leverage)
        bound = np.minimum(bound, _clearance(mesh.width, nodes))
        self.evidence.note(bound, "the mean field", self.names.mean_fields, t=t)
        if is_plan:
            toll, unit = np.concatenate(tolls, axis=1)[..., : made.shape[-1]]
            unit = unit.max(axis=1, keepdims=True) + np.abs(toll).max(axis=(0, 1))
            self.tolls = [Piecewise(mesh, fitting(nodes) @ toll), Piecewise(mesh, unit)]

    def equations(self) -> None:
        """Test Kolmogorov's equation, the HJ equations, the limits and the reported costs."""
        game, mesh, curves, names = self.game, self.mesh, self.result.curves, self.names
        count = max(_AT_ONCE // (len(self.nodes) * game.initial.shape[1]), 1)
        parts = [self._cells(slice(k, k + count)) for k in range(0, len(mesh), count)]
        flux, rise, accrued = (
            self._with_jumps(_Integrals(*map(np.concatenate, zip(*blocks, strict=True))))
            for blocks in zip(*parts, strict=True)
        )
        mass, value = curves.mass.ends(), curves.value.ends()
        unit, note = np.maximum(np.abs(value), 1.0), self.evidence.note
        self._balance(mass, np.ones_like(mass), flux, "the probability of")
        self._balance(value, unit, rise, "the value in")
        bound = np.abs(mass[mesh.first, 0] - game.initial)
        note(bound, "the initial probability of", names.states, game.classes)
        note(lost_probability(mass[:, 1]), "the total probability", class_index=mesh.class_index)

        at = self._all_classes(np.array(mesh.horizon))
        if game.equations.is_plan:
            at = self._tolled(
                at, game.classes, *self._externalities(at)[:, len(names.mean_fields) :]
            )
        final = game.equations.terminal(at)
        bound = np.abs(value[mesh.last, 1] - final.value[:, :-1])
        bound /= unit[mesh.last, 1] + final.leverage[:, :-1]
        bound[self._is_capped(mesh.last)] = np.nan
        note(bound, "the terminal value in", names.states, game.classes)

        total, leverage, doubt = (np.add.reduceat(x, mesh.first) for x in accrued[:3])
        fade = np.exp(-game.discount * mesh.horizon)
        total[:, 0] += fade * final.value[:, -1]
        # A solver reports a cost as the first value, less what the budgets were charged.
        charged = np.maximum(self.price, 1.0) * (np.abs(total) + leverage)[:, 2:]
        leverage[:, 0] += fade * final.leverage[:, -1] + unit[mesh.first, 0].max(axis=1)
        leverage[:, 0] += charged.sum(axis=1)
        self._totals(total, leverage, doubt)

    def _totals(self, total: Array, leverage: Array, doubt: Array) -> None:
        """Test the integrals of `Equations.accruals` over the horizon, each (C, ·)."""
        game, result, note = self.game, self.result, self.evidence.note
        bound = (np.abs(total[:, 0] - result.class_costs) - doubt[:, 0]) / leverage[:, 0]
        note(bound[:, None], "the cost", class_index=game.classes)
        mean, sway, blur = (game.share @ x for x in (total, leverage, doubt))
        bound = (abs(mean[1:2] - result.planner_cost) - blur[1]) / (sway[1] + max(abs(mean[1]), 1))
        note(bound, "the planner's cost")
        if not self.is_optimal:
            return
        budgets, totals = np.split(np.arange(2, total.shape[1]), [game.limit.shape[1]])
        used = _towards(game.limit, total[:, budgets], leverage[:, budgets], doubt[:, budgets])
        bound = broken_limits(used, game.limit, result.curves.price)
        note(bound, "the budget", self.names.budgets, game.classes)
        limit = np.array([x.limit for x in result.totals.values()])
        used = _towards(limit, mean[totals], sway[totals], blur[totals])
        note(broken_limits(used, limit, self.price[0, totals - 2]), "the total", [*result.totals])

    def _cells(self, cells: slice) -> tuple[_Integrals, _Integrals, _Integrals]:
        """Test the controls in these cells, and integrate dm/dt, du/dt and the accruals."""
        game, curves, mesh = self.game, self.result.curves, self.mesh.take(cells)
        t, class_index = mesh.times(self.nodes), mesh.class_index[:, None]
        mass, value, control = (
            x.take(cells).across(self.nodes) for x in (curves.mass, curves.value, curves.control)
        )
        control = np.clip(control, *(x[class_index] for x in self.result.control_bounds))
        at = game.point(class_index, t, self.price, mass, value, control, self.result.fields_at(t))
        speed = np.abs(np.diff(control, axis=1) / np.diff(t)[..., None]).max(axis=1, keepdims=True)
        at = at._replace(control_unit=np.where(speed > _STEEP, speed, at.control_unit))
        if self.tolls:
            at = self._tolled(at, class_index, *(curve(t) for curve in self.tolls))
        is_capped = self._is_capped(cells)[:, None, None]
        bound = infeasibility(game, class_index, control) / at.control_unit
        self.evidence.note(bound, "the range of the control", self.names.controls, class_index, t)
        if self.is_optimal:
            clearance = np.where(is_capped, 0.0, _clearance(mesh.width, self.nodes))
            self._optimality(class_index, at, clearance)

        rho, (height, leverage) = game.discount[class_index, None], game.equations.heights(at)
        rise = np.where(is_capped, np.nan, rho * value - height)
        leverage += rho * np.maximum(np.abs(value), 1.0)
        accruals, fade = game.equations.accruals(at), np.exp(-rho * t[..., None])
        # The nodes of a long cell can all lie after the discount factor has died out.
        exact = np.exp(-rho[:, 0] * mesh.start[:, None]) * exprel(-rho[:, 0] * mesh.width[:, None])
        unseen = np.abs(_rule(len(self.nodes))[0] @ fade - exact) * mesh.width[:, None]
        unseen = unseen * np.abs(accruals.value[..., :2]).max(axis=1)
        for part in accruals:
            part[..., :2] *= fade
        accrued = _integrate(mesh.width, *accruals)
        accrued.doubt[:, :2] += 2 * unseen
        flux = _integrate(mesh.width, *game.equations.flux(at))
        return flux, _integrate(mesh.width, rise, leverage), accrued

    def _optimality(self, class_index: Array, at: Point, clearance: Array) -> None:
        game, names, t = self.game, self.names, at.t[..., 0]
        bound = unbalanced_slopes(game, class_index, at)
        if game.equations.is_plan:
            bound *= np.clip(at.mass[..., game.equations.owner] / _ALL_BUT_EMPTY, 0.0, 1.0)
        bound = np.minimum(bound, clearance)
        self.evidence.note(bound, "the control", names.controls, class_index, t)
        if not game.equations.is_plan:  # whose H does not split by state
            k, classes = len(self.nodes) // 2, class_index[:, 0]
            bound = better_controls(game, classes, Point(*(x[:, k].copy() for x in at)))
            bound = np.minimum(bound, clearance[:, k])
            self.evidence.note(bound, "the minimum of H in", names.states, classes, t[:, k])

    def _balance(self, ends: Array, unit: Array, integrals: _Integrals, what: str) -> None:
        """Compare a curve's changes with the integrals of its rate; `ends` is (cells, 2, n)."""
        mesh, states = self.mesh, self.names.states
        after = np.roll(ends[:, 0], -1, axis=0)  # so that a jump between two cells counts
        after[mesh.last] = ends[mesh.last, 1]
        defect = after - ends[:, 0] - integrals.value
        bound = (np.abs(defect) - integrals.doubt) / (unit.sum(axis=1) + integrals.leverage)
        self.evidence.note(bound, what, states, mesh.class_index, mesh.start)
        defect, leverage, doubt = (
            np.add.reduceat(x, mesh.first) for x in (defect, *integrals[1:3])
        )
        bound = (np.abs(defect) - doubt) / (unit[mesh.first, 0] + unit[mesh.last, 1] + leverage)
        self.evidence.note(bound, what, states, mesh.classes)

    def _with_jumps(self, integrals: _Integrals) -> _Integrals:
        """Add the integrand's jumps to the leverage, since a jump may come early or late."""
        jumps = np.abs(integrals.ends[1:, 0] - integrals.ends[:-1, 1])
        jumps[self.mesh.last[:-1]] = 0.0
        integrals.leverage[1:] += np.nan_to_num(jumps)
        integrals.leverage[:-1] += np.nan_to_num(jumps)
        return integrals

    def _all_classes(self, times: Array) -> Point:
        """Evaluate the result for every class at the same times; the arrays are (..., C, ·)."""
        result, classes = self.result, self.game.classes
        t = np.broadcast_to(times[..., None], (*times.shape, len(classes)))
        mass, value = result.curves.mass(t, classes), result.curves.value(t, classes)
        control, field = result.controls_at(t, classes), result.fields_at(times[..., None])
        return self.game.point(classes, t, self.price, mass, value, control, field)

    def _externalities(self, at: Point) -> Array:
        """Average the mean fields' marginal costs, and their leverages, over the classes.

        They are in the current terms of the class with the least discount rate.
        """
        fade = np.exp(-self.impatience[:, None] * at.t)
        return self.game.share @ (fade * self.game.equations.externalities(at))

    def _tolled(self, at: Point, class_index: Array, toll: Array, unit: Array) -> Point:
        factor = self.game.reach[class_index] * np.exp(self.impatience[class_index, None] * at.t)
        return at._replace(toll=factor * toll, toll_unit=factor * unit)

    def _is_capped(self, cells: Array | slice) -> Array:
        """Tell whether a cap binds in each cell. The result does not hold its multiplier there."""
        spans = np.reshape([x for cap in self.result.caps.values() for x in cap.binding], (-1, 2))
        start, end = self.mesh.start[cells, None], self.mesh.end[cells, None]
        slack = RESOLUTION * self.mesh.horizon
        return np.asarray(((start - slack <= spans[:, 1]) & (end + slack >= spans[:, 0])).any(1))


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """Return Gauss's weights, and the matrix from samples to their series' last two terms."""
    return quadrature(gauss_points(count)), fitting(gauss_points(count))[-2:]


def _integrate(width: Array, samples: Array, leverage: Array) -> _Integrals:
    """Integrate over each cell. A kink, as of a clipped control, shows in the result's `doubt`."""
    (weights, tail), width = _rule(samples.shape[1]), width[:, None]
    doubt = width * np.abs(tail @ samples).sum(axis=1)
    ends = samples[:, [0, -1]]
    return _Integrals(width * (weights @ samples), width * (weights @ leverage), doubt, ends)


def _clearance(width: Array, nodes: Array) -> Array:
    """Return the time from each node to its cell's nearer end.

    A jump that is misplaced by that time explains any defect at the node, so it caps the bound.
    """
    return (width[:, None] * np.minimum(nodes, 1 - nodes))[..., None]


def _towards(limit: Array, total: Array, leverage: Array, doubt: Array) -> Measured:
    """Move a total towards its limit by the quadrature's error, and make its error relative."""
    return Measured(np.clip(limit, total - doubt, total + doubt), leverage + np.abs(limit))
