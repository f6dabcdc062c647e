"""Establish that a best response is the global minimum of H, by other means than found it.

Its slope must vanish, or push it against a bound. That suffices where H is convex, which interval
arithmetic proves; elsewhere, branch and bound excludes every deeper control.
"""

from __future__ import annotations

from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.equations import Equations, control_groups
from ..model.families import families
from ..model.formulas import Points
from ..model.graph import Entries, column, has_any, nonzeros, scalars, taken, varying_part
from ..model.kinks import rough_places
from ..model.system import System
from ..numerics import EPSILON, SLOPE_ROUNDING, Array
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure, Interval
from .proof import GroupProof, heights_of

_FARTHEST = 1e15  # how far the proof goes where a control has no bound
_MARGIN = 1e-12  # by which another control must be deeper, relative to the terms that it affects


class Optimality(NamedTuple):
    """For P points and A controls."""

    distance: Array  # (P, A) from stationarity, by Newton's step
    witness: Array  # (P, A) deeper controls, or NaN
    is_open: Array  # (P, A) whether the minimum could be neither established nor refuted
    # (P,) How much H changes between a bound and the control just inside that stands for it.
    off_the_bound: Array
    # The families in which H may have several basins; and for each point and group the margin by
    # which a control had to be deeper, or NaN where H is convex.
    not_convex: list[tuple[GroupProof, Array]]
    kinks: dict[int, float]  # for each control in which H has one that may matter, its place


def check_optimality(
    system: System, class_index: Array, points: Points, u: Array, control: Array
) -> Optimality:
    """All arrays have one row for each point."""
    checks = _checks_of(system.equations)
    lower, upper = system.lower[class_index], system.upper[class_index]
    low, high = proved_range(system, class_index)
    inside = np.clip(control, low, high)
    slope, curvature, size, height, height_size = checks.shape(*points, u, inside)
    with np.errstate(all="ignore"):
        # Terms can cancel inside the cost's slope, where only the size of H itself shows them.
        hidden = height_size[:, system.equations.formulas.control_state] / (upper - lower)
        rounding = SLOPE_ROUNDING * (size + np.abs(curvature * inside) + np.nan_to_num(hidden))
        step = np.where(np.abs(slope) <= rounding, 0.0, -slope / np.maximum(curvature, 0.0))
        distance = np.abs(np.clip(inside + step, low, high) - inside)
        if not system.equations.is_quadratic:
            # Beside a pole Newton's step is short however wrong the control is, but not relatively.
            clearance = np.where(step > 0, inside - lower, upper - inside)
            is_lost = (distance > clearance) & (curvature > 0)
            distance = np.where(is_lost, np.fmax(distance, np.abs(slope) / size), distance)
        for options, temperature in zip(system.choices, system.temperature.T, strict=True):
            parts = inside[:, options], slope[:, options], SLOPE_ROUNDING * size[:, options]
            distance[:, options] = _from_the_simplex_optimum(*parts, temperature[class_index, None])
        snapped = np.where(inside == low, lower, np.where(inside == high, upper, inside))
        off = np.zeros(len(u))
        if (is_short := (snapped != control) & (snapped != inside)).any():
            exact = checks.shape(*points, u, np.where(is_short, snapped, inside))[3]
            change = np.abs(exact - height) - _MARGIN * height_size
            off = np.where(np.isfinite(change), change, 0.0).max(axis=1, initial=0.0)
    unknown = np.full(control.shape, np.nan)
    found = Optimality(distance, unknown, np.zeros(control.shape, bool), off, [], {})
    is_convex = checks.plainly_convex([*points, u], (low, high))
    kinks = rough_places(system, class_index, points, inside)
    is_rough = np.isin(np.arange(control.shape[1]), list(kinks))
    # A parabola has a rival only where it opens downward.
    is_doubted = np.where(checks.is_parabola, curvature < 0, ~(is_convex & checks.is_single))
    is_doubted = (is_doubted | is_rough) & checks.is_grouped
    if not is_doubted.any():
        return found
    allowed = _MARGIN * checks.own_size(*points, u, inside)[0] + 4 * EPSILON * height_size
    for proof, has_kink in checks.proofs(is_doubted):
        own = proof.controls
        is_due = is_doubted[:, own[:, 0]] | has_kink
        row, member = np.nonzero(is_due & (is_rough[own].any(axis=1) == has_kink))
        if not len(row):
            continue
        cells, margin = (row[:, None], own[member]), allowed[row, proof.states[member]]
        coefficients = proof.coefficients(*points, u, inside)[0][row, member]
        proved = proof(coefficients, inside[cells], (low[cells], high[cells]), margin)
        found.witness[cells], found.is_open[cells] = proved.witness, proved.is_open[:, None]
        # A parabola jumps between its bounds, and its switching function shows when.
        if not ((checks.is_parabola[own[0, 0]] and not has_kink) or proved.is_convex.all()):
            margins = np.full(is_due.shape, np.nan)
            margins[row, member] = np.where(proved.is_convex, np.nan, margin)
            found.not_convex.append((proof, margins))
        is_unsettled = proved.is_open | ~np.isnan(proved.witness).all(axis=1)
        found.kinks.update(
            {k: kinks[k] for k in np.unique(own[member[is_unsettled]]).tolist() if k in kinks}
        )
    return found


def _from_the_simplex_optimum(p: Array, slope: Array, rounding: Array, temperature: Array) -> Array:
    """For the options of a choice, in which H is linear but for an entropy, and so convex.

    Every option that is used must have the least slope. Newton's step for that is in log p.
    """
    noise, above = rounding.sum(axis=1, keepdims=True), slope - slope.min(axis=1, keepdims=True)
    residual = slope - np.take_along_axis(slope, p.argmax(axis=1)[:, None], axis=1)
    step = p * np.expm1(-np.where(np.abs(residual) > noise, residual, 0.0) / temperature)
    return np.where(temperature > 0, np.minimum(np.abs(step), 1.0), p * (above > noise))


def proved_range(system: System, class_index: Array) -> Interval:
    """The controls' bounds: just inside where a term may be undefined on them, and finite."""
    low, high = system.clip(np.array([system.lower, system.upper])[:, class_index], class_index)
    return np.maximum(low, -_FARTHEST), np.minimum(high, _FARTHEST)


class _Checks:
    def __init__(self, equations: Equations) -> None:
        f, u = equations.formulas, equations.value
        inputs = [*equations.point, u, f.control]
        self._equations, self._inputs = equations, inputs
        hessian, slope = ca.hessian(ca.sum1(equations.hamiltonians), f.control)
        rates, count = equations.rate_matrix, f.control.numel()
        moves = ca.fabs(ca.jacobian(nonzeros(rates), f.control))
        size = ca.fabs(ca.gradient(ca.sum1(equations.cost), f.control))
        size += moves.T @ taken(ca.fabs(u), rates.sparsity().get_col())
        self._controlled = f.owners @ (size * ca.fabs(f.control))
        height_size = ca.fabs(equations.cost) + ca.fabs(rates) @ ca.fabs(u) + self._controlled
        self.shape = Batch(
            inputs, [slope, ca.diag(hessian), size, equations.hamiltonians, height_size]
        )
        self._proofs = cache(self._compiled_proofs)
        # Whether each control is in a group at all, is alone in it, and H is a parabola in it.
        self.is_grouped, self.is_single, self.is_parabola = np.zeros((3, count), dtype=bool)
        for _, own, is_parabola in control_groups(equations):
            for k in own:
                self.is_grouped[k], self.is_single[k], self.is_parabola[k] = (
                    True,
                    len(own) == 1,
                    is_parabola,
                )
        is_plain = equations.is_quadratic or (
            ca.OP_CALL in f.operations and has_any(hessian, {ca.OP_CALL})
        )
        self._curvature = None if is_plain else Enclosure(inputs, ca.diag(hessian), "H")

    def proofs(self, is_doubted: Array) -> list[tuple[GroupProof, bool]]:
        """Those that cover the doubted controls (P, A); each for a smooth H and a rough one."""
        is_doubted = np.asarray(is_doubted.any(axis=0))
        kinds = np.unique(self.is_parabola[is_doubted]).tolist()
        return [
            pair
            for kind in kinds
            for pair in self._proofs(kind)
            if is_doubted[pair[0].controls].any()
        ]

    def _compiled_proofs(self, of_parabolas: bool) -> list[tuple[GroupProof, bool]]:
        groups = [x for x in control_groups(self._equations) if x.is_parabola == of_parabolas]
        heights = list(heights_of(self._equations, groups))
        return [
            (GroupProof(self._inputs, family, groups, is_rough), is_rough)
            for family in families(heights, may_merge=self._equations.formulas.is_sparse)
            for is_rough in (False, True)
        ]

    @cached_property
    def own_size(self) -> Batch:
        """*points, u, control → the summed magnitudes of the terms of H that a control affects."""
        f, costs = self._equations.formulas, scalars(self._equations.cost)
        control = Entries(f.control)
        own = (varying_part(x, control(k)) for x, k in zip(costs, f.state_controls, strict=True))
        return Batch(self._inputs, [ca.fabs(column(own)) + self._controlled])

    def plainly_convex(self, given: list[Array], bounds: Interval) -> Array:
        """For each control, whether one enclosure over all points shows H to be convex in it."""
        if self._curvature is None:
            return np.zeros(bounds[0].shape[1], dtype=bool)
        hulls = [(part.min(axis=0), part.max(axis=0)) for part in given]
        return self._curvature(*hulls, (bounds[0].min(axis=0), bounds[1].max(axis=0)))[0] >= 0


_checks_of = lru_cache(maxsize=16)(_Checks)
