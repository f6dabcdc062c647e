"""Establish that a best response is the global minimum of H, by other means than found it.

Its slope must vanish, or push it against a bound. That suffices where H is convex, which interval
arithmetic proves; elsewhere, branch and bound excludes every deeper control.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.control_groups import ControlGroup, control_groups
from ..model.controls import inset
from ..model.equations import Equations
from ..model.formulas import Points
from ..model.graph import has_any, nodes
from ..model.inlining import inlined
from ..model.system import System
from ..numerics import EPSILON, Array
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure, Interval
from .bounding import BranchAndBound, Finding
from .convexity import SeparableConvexity
from .lifting import Lifted, by_combinations, by_shares, without_data

_FARTHEST = 1e15  # how far the proof goes where a control has no bound
_ROUNDING = 256 * EPSILON  # of a sum of terms, relative to their magnitudes
_LEAST_MARGIN = 1e-12  # by which another control must be deeper, relative to the terms of H


class Optimality(NamedTuple):
    """For P points and A controls."""

    distance: Array  # (P, A) from stationarity, by Newton's step
    witness: Array  # (P, A) deeper controls, or NaN
    is_open: Array  # (P, A) whether the minimum could be neither established nor refuted
    # (P,) How much H changes between a bound and the control just inside that stands for it.
    off_the_bound: Array


def check_optimality(
    system: System, class_index: Array, points: Points, u: Array, control: Array, margin: float
) -> Optimality:
    """All arrays have one row for each point. `margin` is relative to the terms of H."""
    checks = _checks_of(system.equations)
    lower, upper = system.lower[class_index], system.upper[class_index]
    low, high = (lower, upper) if system.equations.is_quadratic else inset(lower, upper)
    low, high = np.maximum(low, -_FARTHEST), np.minimum(high, _FARTHEST)
    inside = np.clip(control, low, high)
    slope, curvature, size, height, height_size = checks.shape(*points, u, inside)
    with np.errstate(all="ignore"):
        rounding = _ROUNDING * (size + np.abs(curvature * inside))
        step = np.where(np.abs(slope) <= rounding, 0.0, -slope / np.maximum(curvature, 0.0))
        distance = np.abs(np.clip(inside + step, low, high) - inside)
        if not system.equations.is_quadratic:
            # Beside a pole Newton's step is short however wrong the control is, but not relatively.
            clearance = np.where(step > 0, inside - lower, upper - inside)
            is_lost = (distance > clearance) & (curvature > 0)
            distance = np.where(is_lost, np.fmax(distance, np.abs(slope) / size), distance)
        snapped = np.where(inside == low, lower, np.where(inside == high, upper, inside))
        off = np.zeros(len(u))
        if (is_short := (snapped != control) & (snapped != inside)).any():
            exact = checks.shape(*points, u, np.where(is_short, snapped, inside))[3]
            change = np.abs(exact - height) - _LEAST_MARGIN * height_size
            off = np.where(np.isfinite(change), change, 0.0).max(axis=1, initial=0.0)
    found = Optimality(distance, np.full(control.shape, np.nan), np.zeros(control.shape, bool), off)
    is_convex = checks.plainly_convex([*points, u], (low, high))
    for proof in checks.proofs:
        own = proof.group.controls
        if len(own) == 1 and is_convex[own[0]]:
            continue
        rows = (
            np.flatnonzero(curvature[:, own[0]] < 0)
            if proof.group.is_parabola
            else np.arange(len(u))
        )
        if len(rows):
            given = [*(part[rows] for part in points), u[rows], inside[rows]]
            allowed = max(margin, _LEAST_MARGIN) * height_size[rows, proof.group.state]
            cells = rows[:, None], own
            witness, _, is_open = proof(given, inside[cells], (low[cells], high[cells]), allowed)
            found.witness[cells], found.is_open[cells] = witness, is_open[:, None]
    return found


class _Checks:
    def __init__(self, equations: Equations) -> None:
        f, u = equations.formulas, equations.value
        inputs = [*equations.point, u, f.control]
        hessian, slope = ca.hessian(ca.sum1(equations.hamiltonians), f.control)
        size = ca.fabs(ca.gradient(ca.sum1(equations.cost), f.control))
        for k, state in enumerate(f.control_state):
            moves = ca.fabs(ca.jacobian(equations.rate_matrix[state, :].T, f.control[k]))
            size[k] += ca.dot(moves, ca.fabs(u))
        height_size = ca.fabs(equations.cost) + ca.fabs(equations.rate_matrix) @ ca.fabs(u)
        for k, state in enumerate(f.control_state):
            height_size[state] += size[k] * ca.fabs(f.control[k])
        outputs = [slope, ca.diag(hessian), size, equations.hamiltonians, height_size]
        self.shape = Batch(inputs, outputs)
        self.proofs = [_Proof(equations, inputs, group) for group in control_groups(equations)]
        is_plain = equations.is_quadratic or has_any(hessian, {ca.OP_CALL})
        self._curvature = None if is_plain else Enclosure(inputs, ca.diag(hessian), "H")

    def plainly_convex(self, given: list[Array], bounds: Interval) -> Array:
        """For each control, whether one enclosure over all points shows H to be convex in it."""
        if self._curvature is None:
            return np.zeros(bounds[0].shape[1], dtype=bool)
        hulls = [(part.min(axis=0), part.max(axis=0)) for part in given]
        return self._curvature(*hulls, (bounds[0].min(axis=0), bounds[1].max(axis=0)))[0] >= 0


_checks_of = lru_cache(maxsize=16)(_Checks)


class _Proof:
    """That no control of one group is deeper. Its parts are compiled when first needed."""

    def __init__(self, equations: Equations, inputs: list[ca.SX], group: ControlGroup) -> None:
        self.group, self._inputs = group, inputs
        self._control = equations.formulas.control[group.controls]
        self._hamiltonian = equations.hamiltonians[group.state]

    def __call__(self, given: list[Array], best: Array, bounds: Interval, margin: Array) -> Finding:
        nothing = Finding(
            np.full(best.shape, np.nan), np.zeros(len(best)), np.zeros(len(best), bool)
        )
        if self._is_opaque:
            return nothing._replace(is_open=~nothing.is_open)
        (coefficients,) = self._coefficients(*given)
        hull = coefficients.min(axis=0), coefficients.max(axis=0)
        box = bounds[0].min(axis=0), bounds[1].max(axis=0)
        if self._convexity.holds(hull, self._convexity.ranges(hull, box)):
            return nothing
        if self._is_least_on_the_simplex(coefficients, best, hull, box, margin):
            return nothing
        return self._bounding(coefficients, best, bounds, margin)

    def _is_least_on_the_simplex(
        self, coefficients: Array, best: Array, hull: Interval, box: Interval, margin: Array
    ) -> bool:
        """For H that is convex in shares, which sum to one: no vertex lies downhill of `best`."""
        if self._shares is None:
            return False
        convexity, slopes = self._shares
        count = len(convexity.ranges(hull, box)[0])
        if (convexity.ranges(hull, box)[0] < 0).any():
            return False
        share, slope = slopes(coefficients, best)
        gap = (share * slope).sum(axis=1) - slope.min(axis=1)
        simplex = inset(np.zeros(count), np.ones(count))
        return bool((gap <= margin).all()) and convexity.holds(hull, simplex)

    @cached_property
    def _lifted(self) -> Lifted:
        height = ca.densify(self._hamiltonian)
        lifted = without_data(height, self._control)
        return without_data(inlined(height), self._control) if _has_calls(lifted) else lifted

    @cached_property
    def _is_opaque(self) -> bool:
        """Whether the controls pass through a function whose inside cannot be seen."""
        return _has_calls(self._lifted)

    @cached_property
    def _coefficients(self) -> Batch:
        return Batch(self._inputs, [self._lifted.parts])

    @cached_property
    def _convexity(self) -> SeparableConvexity:
        height, coefficients, _ = self._lifted
        if self._control.numel() == 1:
            lifted = Lifted(height, self._control, self._control)
        else:
            lifted = by_combinations(height, self._control)
        return SeparableConvexity(lifted, self._control, coefficients)

    @cached_property
    def _shares(self) -> tuple[SeparableConvexity, Batch] | None:
        height, coefficients, _ = self._lifted
        if (lifted := by_shares(height, self._control)) is None:
            return None
        slope = ca.gradient(lifted.expression, lifted.symbols)
        outputs = [lifted.parts, ca.substitute(slope, lifted.symbols, lifted.parts)]
        slopes = Batch([coefficients, self._control], outputs)
        return SeparableConvexity(lifted, self._control, coefficients), slopes

    @cached_property
    def _bounding(self) -> BranchAndBound:
        return BranchAndBound(self._lifted.expression, self._control, self._lifted.symbols)


def _has_calls(lifted: Lifted) -> bool:
    return any(node.is_output() for node in nodes([lifted.expression]))
