"""The equilibrium of a game whose controls stay inside their bounds.

A cost −μ·log(distance to each bound) makes every best response unique and smooth. Such a game is
solved for all classes at once, by a primal–dual interior-point method (Wright, Primal-Dual
Interior-Point Methods, 1997, chapter 8).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...model.choices import normalised
from ...model.conditions import Conditions
from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.failures import Breakdown
from ...numerics.mesh import Mesh
from .collocation import Collocation, references, relative
from .iterate import Iterate, Unknowns, mean_fields
from .scales import Scales

_MOST_STEPS = 25
# The least part of a distance to a bound, or of a multiplier, that a step leaves. Each is cut off
# on its own: with one step length for all, every node that a junction passes would cost a step.
_KEPT = 0.15
_CLOSE = 0.9  # a step that changes none of those by more, relatively, is the last
_MOST_MOVE, _SMALL_MOVE = 0.3, 0.03  # of any probability in one step; and in the last
_SIDE = np.array([1.0, -1.0]).reshape(2, 1, 1, 1, 1)  # which way is inward from each bound


@dataclass(frozen=True, eq=False)
class Interior:
    """The equilibrium for one μ. Pairs have a leading axis for the lower and the upper bound."""

    conditions: Conditions
    scales: Scales
    iterate: Iterate
    mesh: Mesh  # the iterate's, with its points' places on the lattice
    barrier: float  # μ
    multiplier: Array  # (2, K, d, C, A)
    slack: Array  # (C, B) what is left of each budget
    # The regimes that the path tends to, (K, d, C, A); and whether each budget tends to bind.
    regime: Array
    is_binding: Array

    @property
    def resolution(self) -> float:
        """The time over which the barrier spreads a junction."""
        return math.sqrt(self.barrier) * self.scales.time

    @property
    def has_bound(self) -> Array:
        """(2, 1, 1, C, A). An option is kept below one by the others."""
        system = self.iterate.system
        has_bound = np.isfinite([system.lower, system.upper]) & (system.lower < system.upper)
        has_bound[1, :, system.equations.formulas.options] = False
        return has_bound[:, None, None]

    @property
    def clearance(self) -> Array:
        """From each bound, (2, K, d, C, A); 1 where there is none."""
        system, control = self.iterate.system, self.iterate.z.control
        gaps = np.array([control - system.lower, system.upper - control])
        return np.where(self.has_bound, np.maximum(gaps, 1e-16 * self.scales.span), 1.0)

    @property
    def push(self) -> Array:
        """The barrier's force from each bound, which its multiplier should equal."""
        return self.has_bound * self.barrier * self.scales.cost / self.clearance

    @property
    def wanted_slack(self) -> Array:
        """A budget's slack and its price are a pair like a clearance and its multiplier."""
        return self.barrier * self.scales.cost * self.iterate.system.horizon / self.iterate.z.price


def centred(point: Interior) -> Interior | None:
    """Newton's method for this μ; None if that fails."""
    for _ in range(_MOST_STEPS):
        try:
            equations, solve = _linearised(point)
        except Breakdown:
            return None
        moved, is_last = _stepped(point, equations.named(solve(-equations.residual.flat())))
        if is_last:
            regime, is_binding = _tendencies(point, equations, solve)
            return replace(moved, regime=regime, is_binding=is_binding)
        point = moved
    return None


def _linearised(point: Interior) -> tuple[Collocation, Callable[[Array], Array]]:
    """The multipliers and slacks are eliminated."""
    iterate, system, z = point.iterate, point.iterate.system, point.iterate.z
    equations = Collocation(point.conditions, iterate, point.scales)
    row, push, reference = equations.row, point.push, references(iterate, z.control)
    is_used = np.broadcast_to(system.lower < system.upper, z.control.shape)
    slope = equations.terms.switch - push[0] + push[1]
    equations.balance(slope, equations.term.switch, reference, is_used)
    equations.hold(np.append(row.control[~is_used], row.start))
    equations.residual.price[:] = system.limit - equations.spent - point.wanted_slack
    equations.through.add(row.price, equations.term.spending, -1.0)
    equations.direct.add(row.price, row.price, point.slack / z.price)
    stiffness = (point.multiplier / point.clearance).sum(axis=0)
    stiffening = equations.stiffening(stiffness, reference, is_used)
    return equations, equations.factorised(stiffening, on_arcs=False)


def _stepped(point: Interior, step: Unknowns) -> tuple[Interior, bool]:
    """After the step, kept inside the bounds; and whether it was short enough to be the last."""
    z, clearance, multiplier = point.iterate.z, point.clearance, point.multiplier
    closing = point.has_bound * _SIDE * step.control / clearance
    growth = point.push - multiplier * (1 + closing)
    loosening = point.wanted_slack - point.slack * (1 + step.price / z.price)
    with np.errstate(invalid="ignore"):
        changes = [closing, growth / multiplier, step.price / z.price, loosening / point.slack]
    change = max(np.abs(np.nan_to_num(part)).max(initial=0.0) for part in changes)
    move = np.abs(step.mass).max()
    length = _MOST_MOVE / max(move, _MOST_MOVE)

    reached = point.iterate.moved(step, length)
    limits = np.where(point.has_bound, z.control - _SIDE * (1 - _KEPT) * clearance, -_SIDE * np.inf)
    mass = _falling_geometrically(z.mass, length * step.mass)
    control = normalised(reached.system.choices, np.clip(reached.z.control, *limits))
    price = np.maximum(reached.z.price, _KEPT * z.price)
    inside = reached.z._replace(
        mass=mass,
        mass_start=_falling_geometrically(z.mass_start, length * step.mass_start),
        field=mean_fields(reached.system, reached.times, reached.z.value, mass, control, price),
        control=control,
        price=price,
    )
    moved = replace(
        point,
        iterate=replace(reached, z=inside),
        multiplier=np.maximum(multiplier + length * growth, _KEPT * multiplier),
        slack=np.maximum(point.slack + length * loosening, _KEPT * point.slack),
    )
    return moved, bool(change < _CLOSE and move < _SMALL_MOVE)


def _falling_geometrically(mass: Array, step: Array) -> Array:
    """Ahead of an outbreak a mass is an exponential, and a linear step would make it negative."""
    with np.errstate(all="ignore"):
        return np.where((step < 0) & (mass > 0), mass * np.exp(step / mass), mass + step)


def _tendencies(
    point: Interior, equations: Collocation, solve: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The regimes and the binding budgets. A distance to a bound either falls with μ, or stays.

    These are Tapia's indicators (El-Bakry, Tapia and Zhang, SIAM Review 36, 1994).
    """
    system, z, push = point.iterate.system, point.iterate.z, point.push
    force = Unknowns(*map(np.zeros_like, z))._replace(
        control=relative(push[0] - push[1], references(point.iterate, z.control)),
        price=point.wanted_slack,
    )
    tangent = equations.named(solve(force.flat()))
    falls = point.has_bound & (_SIDE * tangent.control > point.clearance / 2)
    regime = np.select([falls[0] | (system.lower == system.upper), falls[1]], [LOWER, UPPER], FREE)
    for options, temperature in zip(system.choices, system.temperature.T, strict=True):
        regime[..., options] = np.where(temperature[:, None] > 0, FREE, regime[..., options])
    return regime, tangent.price < z.price / 2
