"""Measure by how much some arcs break the bounds and the signs that their schedule promises."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.polynomials import basis, lobatto_points
from .arcs import Arcs
from .schedule import runs

_SAMPLES = 4  # a cell has this many samples for each of its nodes


class Stretch(NamedTuple):
    """A span of time in which one condition is broken."""

    start: float
    end: float
    cell: int  # the cell in which it is broken the most
    sample: int  # the sample of that cell at which it is broken the most
    fades: tuple[bool, bool]  # whether the violation falls off towards its start, and its end


class Violations:
    """This measures violations (K, samples, C, A), which are positive where a condition is broken.

    A violation counts only above what the arcs' errors could explain, which is `allowed` (K,). Some
    faults have two cures, and a second try at the same schedule takes the rarer one: a singular arc
    and not the other bound, a touch and not an arc on a cap, a much longer arc on a bound.
    """

    def __init__(self, arcs: Arcs, tolerance: float, allowed: Array, is_second_try: bool) -> None:
        self.arcs, self.allowed, self.is_second_try = arcs, allowed, is_second_try
        iterate, scales, problem = arcs.iterate, arcs.scales, arcs.problem
        mesh, fractions = iterate.mesh, lobatto_points(_SAMPLES * iterate.scheme.degree)
        self.fractions = fractions
        self.t = np.outer(mesh.start, 1 - fractions) + np.outer(mesh.end, fractions)
        sampling = basis(fractions, iterate.scheme.degree) @ iterate.scheme.node_curve
        at_nodes = iterate.z.control, arcs.switch
        self.control, switch = (np.einsum("sj,kjca->ksca", sampling, x) for x in at_nodes)
        self.switch = switch / scales.switch
        arc_types = arcs.arc_types[:, None]
        is_control = np.arange(arc_types.shape[-1]) < problem.caps.multipliers.start
        self.may_move = (problem.lower < problem.upper) & is_control
        # The switching function of a control on its bound must push it outward.
        inward = np.where(arc_types == LOWER, -self.switch, self.switch)
        self.sign = np.where((arc_types != FREE) & self.may_move, inward, -np.inf)
        below, above = problem.lower - self.control, self.control - problem.upper
        above[..., problem.options] = -np.inf
        beyond = np.maximum(below, above) / scales.span * arcs.importance(tolerance)[:, None]
        is_tempered = (arcs.reference >= 0) & ~arcs.is_linear[:, None]
        self.bound = np.where((arc_types == FREE) & is_control & ~is_tempered, beyond, -np.inf)
        self.nearer_bound = np.where(below > above, LOWER, UPPER)
        # On a singular arc the switching function must be zero, so either sign is a violation.
        self.singular_switch = self.switch * arcs.is_singular[:, None]

    def stretches(self, amount: Array, allowed: Array | None = None) -> Iterator[Stretch]:
        """Yield the spans in which `amount` (K, samples) is positive, and somewhere clearly so."""
        is_clear = (amount > (self.allowed if allowed is None else allowed)[:, None]).ravel()
        t, amount = self.t.ravel(), amount.ravel()

        def root(inside: int, outside: int) -> float:
            if not (0 <= outside < len(t) and np.isfinite(amount[outside])):
                return float(t[inside])
            part = amount[inside] / (amount[inside] - amount[outside])
            return float(t[inside] + part * (t[outside] - t[inside]))

        for first, last in runs(amount > 0) if is_clear.any() else []:
            if is_clear[first:last].any():
                worst = first + int(amount[first:last].argmax())
                fades = amount[first] < amount[worst] / 2, amount[last - 1] < amount[worst] / 2
                cell, sample = divmod(worst, self.t.shape[1])
                yield Stretch(root(first, first - 1), root(last - 1, last), cell, sample, fades)

    def by_control(self, amount: Array) -> Iterator[tuple[int, int, Stretch]]:
        """Yield the class, the control and the stretch of each clear violation in `amount`."""
        is_clear = amount > self.allowed[:, None, None, None]
        for c, k in np.argwhere(is_clear.any(axis=(0, 1))).tolist():
            for stretch in self.stretches(amount[..., c, k]):
                yield c, k, stretch
