"""Choose the equation that places each junction in time.

H is continuous across a junction. What that comes to depends on the arcs that meet there. For a
singular arc it depends on the feedback K = ∂σ′/∂a through the mean fields, which a plan lacks:

              entering the arc           leaving it
    K = 0     σ′ = 0                     σ = 0
    K > 0     σ = 0                      the control meets its bound
    K < 0     the control is its bound   σ = 0

Where it does not meet its bound, the control jumps. A mean field of the control can put it into σ
itself. Then the control meets its bounds at both ends of the arc, as if H were curved.

Where a cap begins or ends to bind, either its multiplier is zero on the side where it binds, or
its slack is zero on the other. As a rule the smaller of the two is the equation, which makes
Newton's method semismooth (Qi and Sun, Math. Programming 58, 1993).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...model.choices import references
from ...model.controls import FREE, LOWER
from ...numerics import Array
from .arcs import Arcs
from .collocation import Collocation

# What may be zero at a junction. Of several changes at one time, the first of these places it, and
# the others must follow by symmetry.
_SWITCH, _HAMILTONIAN, _RATE, _CLEARANCE, _COMPLEMENTARITY = range(5)
_BEFORE, _AFTER = range(2)
_SMALL_SLACK = 0.05  # a slack below this, in its own unit, may be zero for all a first guess tells
# σ is taken from the later cell only if that is this many times shorter. Otherwise the earlier cell
# is better, as a Radau node lies on its end.
_MUCH_SHORTER = 10.0
_ON_THE_WAY = np.linspace(0, 1, 17)[:-1]  # the points between a bound and a free control
_CLEARLY_DOWN = 1e-3  # a slope beyond a hill, relative to the one at its foot


class Sum(NamedTuple):
    """The linear function Σ factors·quantities[places] − level."""

    places: Array
    factors: Array
    level: float = 0.0

    def minus(self, other: Sum) -> Sum:
        factors = np.append(self.factors, -other.factors)
        return Sum(np.append(self.places, other.places), factors, self.level - other.level)

    def times(self, factor: float) -> Sum:
        return Sum(self.places, factor * self.factors, factor * self.level)


class _Condition(NamedTuple):
    kind: int
    class_index: int
    control: int
    reference: int  # the option against which an option's σ is taken, or −1
    free_side: int  # on which the control is off its bounds, if it is on either


class Junction:
    """This is the junction at the start of a phase, between the cells `cell` − 1 and `cell`."""

    def __init__(self, arcs: Arcs, equations: Collocation, cell: int) -> None:
        self.arcs, self.equations, self.cell = arcs, equations, cell
        self.sides = slice(cell - 1, cell + 1)

    def equation(self) -> Sum:
        """Return the function that is zero when this junction is in its place."""
        arcs, term = self.arcs, self.equations.term
        binds, is_singular = arcs.cap_binds[self.sides, 0], arcs.is_singular[self.sides, 0]
        changing = np.flatnonzero(binds[_BEFORE] != binds[_AFTER])
        touched = np.flatnonzero(arcs.cap_is_touched[self.cell - 1, 0])
        if not len(changing) + len(touched):
            return self._of_a_control(min(self._conditions()))
        if len(entering := np.flatnonzero(is_singular[_AFTER] & ~is_singular[_BEFORE])):
            # After the junction σ′ is zero at every node already, so it is read before.
            return self._limit(term.switch_rate, _BEFORE, 0, entering[0])
        if len(changing):
            return self._of_a_cap(changing[0], bool(binds[_AFTER, changing[0]]))
        return self._of_a_touch(touched[0])

    def _limit(self, places: Array, side: int, c: int, k: int) -> Sum:
        """Extrapolate a quantity at the nodes (K, d, C, ·) to the junction, from one side."""
        return Sum(places[self.cell - 1 + side, :, c, k], self.equations.to_ends[1 - side])

    def _conditions(self) -> Iterator[_Condition]:
        """Yield one condition for each control whose arc type changes."""
        arcs, problem = self.arcs, self.arcs.problem
        before, after = arcs.arc_types[self.sides]
        stays = references(problem.choices, 2.0 * (before == FREE) + (after == FREE))
        at_once, feedback = arcs.feedback(stays)
        for c, k in np.argwhere(before != after).tolist():
            if (reference := int(stays[c, k])) == k:
                continue
            side = _AFTER if after[c, k] == FREE else _BEFORE
            inside = self.cell - 1 + side, c, k
            is_swap = reference >= 0 and after[c, reference] != FREE
            if FREE not in (before[c, k], after[c, k]):
                is_plain = arcs.is_linear[inside] and not problem.is_coupled[k]
                kind = _SWITCH if is_plain else _HAMILTONIAN
            elif not arcs.is_linear[inside] or arcs.is_held_by_a_cap[inside]:
                kind = self._kind_on_a_curve(c, k, side)
            elif is_swap:
                kind = _SWITCH
            elif at_once[inside] != 0:
                kind = _CLEARANCE
            elif (side == _AFTER) == (feedback[inside] > 0):
                kind = _SWITCH
            else:
                kind = _RATE if feedback[inside] == 0 else _CLEARANCE
            yield _Condition(kind, c, k, reference, side)

    def _kind_on_a_curve(self, c: int, k: int, side: int) -> int:
        """Choose the equation for a control that H or a cap determines while it is free."""
        if self.arcs.problem.is_quadratic:
            return _CLEARANCE  # σ would do too, but a weak curvature magnifies its error
        if self.arcs.problem.is_game:
            return _SWITCH  # such a control is kept from passing its bound
        return _HAMILTONIAN if self._has_a_hill(c, k, side) else _COMPLEMENTARITY

    def _of_a_control(self, condition: _Condition) -> Sum:
        (kind, c, k, reference, free_side), arcs, term = condition, self.arcs, self.equations.term
        if kind == _HAMILTONIAN:
            before, after = (
                self._limit(term.hamiltonian, side, c, 0) for side in (_BEFORE, _AFTER)
            )
            return before.minus(after)
        held_side = 1 - free_side
        free_cell, held_cell = self.cell - 1 + free_side, self.cell - 1 + held_side
        bound = float(arcs.iterate.z.control[held_cell, 0, c, k])
        clearance = self._limit(self.equations.row.control, free_side, c, k)._replace(level=bound)
        if kind == _CLEARANCE:
            return clearance
        if kind == _COMPLEMENTARITY:
            inward = 1.0 if arcs.arc_types[held_cell, c, k] == LOWER else -1.0
            slack = clearance.times(inward / arcs.scales.span[c, k])
            multiplier = self._limit(term.switch, held_side, c, k)
            multiplier = multiplier.times(inward / self._size(term.switch[..., c, k]))
            return self._smaller(slack, multiplier, not arcs.is_linear[free_cell, c, k])
        if (
            arcs.arc_types[free_cell, c, k] != FREE
        ):  # σ is continuous, and a short cell shows it best
            widths = arcs.iterate.mesh.width[self.sides]
            side = _AFTER if _MUCH_SHORTER * widths[_AFTER] < widths[_BEFORE] else _BEFORE
        else:
            is_swap = reference >= 0 and arcs.arc_types[self.cell, c, reference] != FREE
            side = _BEFORE if arcs.is_linear[free_cell, c, k] and not is_swap else held_side
        places = term.switch_rate if kind == _RATE else term.switch
        own = self._limit(places, side, c, k)
        return own if reference < 0 else own.minus(self._limit(places, side, c, reference))

    def _has_a_hill(self, c: int, k: int, free_side: int) -> bool:
        """Tell whether a local maximum of H lies between a free control and its bound."""
        iterate, problem = self.arcs.iterate, self.arcs.problem
        t = iterate.mesh.times(np.array([1.0 - free_side]))[self.cell - 1 + free_side]
        own, bound = iterate.at(t)[2], iterate.z.control[self.cell - free_side, 0, c, k]
        trials = np.repeat(own, len(_ON_THE_WAY), axis=0)
        trials[:, c, k] = bound + _ON_THE_WAY * (own[0, c, k] - bound)
        slope = iterate.terms_at(t, trials).switch[:, c, k] * (own[0, c, k] - bound)
        is_inside = problem.lower[c, k] <= own[0, c, k] <= problem.upper[c, k]
        return bool(is_inside and slope[0] > 0 and slope.min() < -_CLEARLY_DOWN * slope[0])

    def _of_a_cap(self, j: int, begins: bool) -> Sum:
        caps, row, switch = self.arcs.problem.caps, self.equations.row, self.equations.term.switch
        order, column = caps.order[j], caps.multipliers.start + j
        inside = _AFTER if begins else _BEFORE
        multiplier, sizes = self._limit(row.control, inside, 0, column), row.control[..., column]
        has_impulse = begins and order > 0
        if has_impulse:
            impulse = row.impulse[self.cell - 1, :, j * caps.depth + order - 1]
            multiplier = Sum(impulse, np.ones(1)).minus(multiplier)
            sizes = np.append(sizes, impulse)
        if order > 1:  # only the cap itself may have an atom, and no derivative of it
            return multiplier
        slack = self._limit(switch, 1 - inside, 0, column)
        slack = slack.times((-1 if has_impulse else 1) / self._size(switch[..., column]))
        cell = self.cell - 1 + inside
        is_holding = caps.is_held_by[j] & (self.arcs.arc_types[cell, 0] == FREE)
        is_curved = not self.arcs.is_linear[cell, 0, is_holding].any()
        return self._smaller(slack, multiplier.times(1 / self._size(sizes)), is_curved)

    def _of_a_touch(self, j: int) -> Sum:
        """Return the tangency condition: the cap's term is stationary just after the touch."""
        caps, equations = self.arcs.problem.caps, self.equations
        if caps.order[j] == 1:
            return self._limit(equations.term.switch, _AFTER, 0, caps.multipliers.start + j)
        edge = equations.edge_cells.searchsorted(self.cell - 1)
        return Sum(equations.edge.tangency[edge, :, j * caps.depth + 1], np.ones(1))

    def _size(self, places: Array) -> float:
        return float(np.nanmax(np.abs(self.equations.quantities[places]), initial=1e-300))

    def _smaller(self, slack: Sum, multiplier: Sum, is_curved: bool) -> Sum:
        """Choose which of a slack and its multiplier, each in its own unit, is to be zero."""
        slack_now, multiplier_now = (
            self.equations.quantities[x.places] @ x.factors - x.level for x in (slack, multiplier)
        )
        # Where H is curved both vanish at the solution, and the slack is more reliable on the way.
        if is_curved or self.arcs.prefers_slacks:
            return slack if slack_now <= max(multiplier_now, _SMALL_SLACK) else multiplier
        # A linear control jumps, as a rule. Asking a large slack to vanish may leave no solution.
        return slack if slack_now <= min(multiplier_now, _SMALL_SLACK) else multiplier
