"""Newton's step for an equilibrium whose schedule is known, and whose junctions are not.

A free control keeps its switching function σ at zero. If H is linear in it, σ does not contain the
control, so its derivative in time is kept at zero instead, and σ itself at one end of the arc. That
lowers the index of the differential-algebraic equations, and with it the effect of rounding (Hairer
and Wanner, Solving Ordinary Differential Equations II, 1996, section VII.2).

Each junction has one equation, which depends on the feedback K = ∂σ′/∂a through the mean fields:

              entering an arc            leaving it
    K = 0     σ′ = 0                     σ = 0
    K > 0     σ = 0                      the control meets its bound
    K < 0     the control is its bound   σ = 0

Where it does not meet its bound, the control jumps.

A mean field of the control can put it into σ itself. Then σ is kept at zero, as if H were curved,
and the control meets its bounds at both ends of the arc.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.controls import FREE
from ...numerics import Array
from .collocation import Collocation, references
from .iterate import Unknowns
from .scheduled import Arcs

# Where the equations leave controls open, a term this small beside the others holds them still.
_DAMPING = 1e-10
_LEAST_MASS = 1e-3  # that term shrinks with the mixing players' mass, as their effect does, to here
SWITCH, RATE, CLEARANCE = range(3)  # σ, σ′, and the distance from the control to its bound


class Equation(NamedTuple):
    """What places a junction. Of several at one time, the least in this order does."""

    kind: int  # which quantity is zero there
    class_index: int
    control: int
    reference: int  # the option against which an option's σ is taken, or −1
    is_after: bool  # the side of the junction on which that is read


def junction_equations(arcs: Arcs, phase: int) -> Iterator[Equation]:
    """One for each change at the start of `phase`. All but one must hold by symmetry."""
    cell, (before, after) = arcs.first[phase], arcs.schedule.regime[phase - 1 : phase + 1]
    stays = references(arcs.iterate, 2.0 * (before == FREE) + (after == FREE))
    at_once, feedback = arcs.feedback(stays)
    is_quadratic = arcs.iterate.system.equations.is_quadratic
    for c, k in np.argwhere(before != after).tolist():
        reference, enters = int(stays[c, k]), bool(after[c, k] == FREE)
        if reference == k:
            continue
        inside = cell if enters else cell - 1
        is_arc = FREE in (before[c, k], after[c, k]) and arcs.is_linear[inside, c, k]
        is_swap = reference >= 0 and after[c, reference] != FREE
        if is_arc and at_once[inside, c, k] != 0 and not is_swap:
            yield Equation(CLEARANCE, c, k, -1, enters)
        elif FREE in (before[c, k], after[c, k]) and not is_arc and is_quadratic:
            # σ on the bound would do too, but a weak curvature magnifies its error.
            yield Equation(CLEARANCE, c, k, -1, enters)
        elif not is_arc or is_swap:
            yield Equation(SWITCH, c, k, reference, before[c, k] == FREE)
        elif enters == (feedback[inside, c, k] > 0):
            yield Equation(SWITCH, c, k, reference, False)
        elif feedback[inside, c, k] == 0:
            yield Equation(RATE, c, k, reference, False)
        else:
            yield Equation(CLEARANCE, c, k, -1, enters)


class Newton:
    """The linearised equations at some arcs."""

    def __init__(self, arcs: Arcs) -> None:
        self.arcs = arcs
        self.collocation = equations = Collocation(arcs.conditions, arcs.iterate, arcs.scales)
        shape, scales = arcs.iterate.z.control.shape, arcs.scales
        at_once, feedback = arcs.feedback(arcs.reference[:, 0])
        by_rate = arcs.is_linear & (at_once == 0)
        for options in arcs.iterate.system.choices:  # whose terms are compared with each other
            is_alike = by_rate[..., options] | (arcs.regime[..., options] != FREE)
            by_rate[..., options] &= is_alike.all(axis=-1, keepdims=True)
        is_free, by_rate, reference = (
            np.broadcast_to(x, shape)
            for x in ((arcs.regime == FREE)[:, None], by_rate[:, None], arcs.reference)
        )
        value, term = (
            np.where(by_rate, x.switch_rate, x.switch) for x in (equations.terms, equations.term)
        )
        equations.balance(value, term, reference, is_free)
        equations.hold(equations.row.control[~is_free])
        self._budgets()
        self._junctions()
        # With the sign of the control's effect on its own equation, so that the two cannot cancel.
        sign = np.where(feedback > 0, 1.0, -1.0)[:, None]
        mass = (arcs.mass * arcs.is_singular[:, None]).max(axis=(2, 3), keepdims=True)
        strength = np.where(by_rate, sign * np.maximum(mass, _LEAST_MASS) / scales.time, 1.0)
        self._damping = equations.stiffening(
            _DAMPING * strength * scales.switch / scales.span, reference, is_free
        )

    def step(self) -> Unknowns:
        return self.response(self.collocation.residual.flat())

    def response(self, residual: Array) -> Unknowns:
        """What cancels `residual`, with no part in the directions that the equations leave open.

        A damped solve magnifies the rounding in just those directions, so they are taken out; and
        once more, for the rounding in doing that.
        """
        solution = self._solve(-residual)
        for _ in range(2):
            solution -= self._solve(self._damping @ solution)
        return self.collocation.named(solution)

    def open_part(self, change: Unknowns) -> Unknowns:
        """The part of `change` that no equation opposes, and that only the damping holds."""
        return self.collocation.named(self._solve(self._damping @ change.flat()))

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        return self.collocation.factorised(self._damping, on_arcs=True)

    def _budgets(self) -> None:
        equations, is_binding = self.collocation, self.arcs.is_binding
        overspent = equations.spent - self.arcs.iterate.system.limit
        equations.residual.price[:] = overspent * is_binding
        equations.through.add(equations.row.price, equations.term.spending, is_binding)
        equations.hold(equations.row.price[~is_binding])

    def _junctions(self) -> None:
        """The other cells of a phase keep their proportions."""
        arcs, equations, row = self.arcs, self.collocation, self.collocation.row.start
        width, is_inner = arcs.iterate.mesh.width, np.ones(len(row), dtype=bool)
        is_inner[arcs.first] = False
        part = width[1:] / (width[1:] + width[:-1]) * is_inner[1:]
        equations.direct.add(row[1:], row[:-1], -part)
        equations.direct.add(row[1:-1], row[2:], (part - is_inner[1:])[:-1])
        equations.hold(row[arcs.first[arcs.schedule.is_fixed]])
        equations.direct.add(row, row, is_inner)
        for phase in np.flatnonzero(~arcs.schedule.is_fixed).tolist():
            kind, c, k, reference, is_after = min(junction_equations(arcs, phase))
            cell, weights = arcs.first[phase], equations.to_ends[int(not is_after)]
            side = cell - (not is_after), slice(None), c
            if kind == CLEARANCE:
                bound = arcs.iterate.z.control[cell - is_after, 0, c, k]
                equations.residual.start[cell] = (
                    weights @ arcs.iterate.z.control[side][:, k] - bound
                )
                equations.direct.add(row[cell], equations.row.control[side][:, k], weights)
                continue
            value, term = (
                (x.switch_rate if kind == RATE else x.switch)[side]
                for x in (equations.terms, equations.term)
            )
            for control, sign in ((k, 1.0), (reference, -float(reference >= 0))):
                equations.residual.start[cell] += sign * weights @ value[:, control]
                equations.through.add(row[cell], term[:, control], sign * weights)
