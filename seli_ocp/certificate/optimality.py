"""Establish that a best response is the global minimum of H, independently of the minimiser.

Its slope must vanish, or push it against a bound. That suffices where H is convex, which interval
arithmetic proves; elsewhere, branch and bound excludes every deeper control.
"""

from __future__ import annotations

from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.calls import inlined, is_called_with
from ..model.equations import ControlGroup, Equations, control_groups
from ..model.families import Family, families
from ..model.formulas import Points
from ..model.graph import Entries, column, has_any, nonzeros, scalars, taken, varying_part
from ..model.kinks import rough_places
from ..model.system import System
from ..numerics import EPSILON, SLOPE_ROUNDING, Array
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure, Interval
from ..response.gradual import has_many_controls
from .bounding import BranchAndBound
from .convexity import Convexity

_FARTHEST = 1e15  # how far the proof goes where a control has no bound
_MARGIN = 1e-12  # by which another control must be deeper, relative to the terms that it affects


class Optimality(NamedTuple):
    """What the proof found at P points, for A controls."""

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
    """Prove that `control` is the minimum of H, or refute it. Arrays have a row for each point."""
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
    is_plain = checks.plainly_convex([*points, u], (low, high))
    kinks = rough_places(system, class_index, points, inside)
    is_rough = np.isin(np.arange(control.shape[1]), list(kinks))
    # A parabola has a rival only where it opens downward.
    is_doubted = np.where(checks.is_parabola, curvature < 0, ~(is_plain & checks.is_single))
    is_doubted = (is_doubted | is_rough) & checks.is_grouped
    if not is_doubted.any():
        return found
    allowed = _MARGIN * checks.own_size(*points, u, inside)[0] + 4 * EPSILON * height_size
    for proof in checks.proofs(is_doubted):
        own = proof.controls
        is_due = is_doubted[:, own[:, 0]] | proof.is_rough
        is_due &= is_rough[own].any(axis=1) == proof.is_rough
        row, member = np.nonzero(is_due)
        if not len(row):
            continue
        cells, margin = (row[:, None], own[member]), allowed[row, proof.states[member]]
        data = proof.coefficients(*points, u, inside)[0][row, member]
        witness, is_open, is_convex = proof(data, inside[cells], (low[cells], high[cells]), margin)
        found.witness[cells], found.is_open[cells] = witness, is_open[:, None]
        # A parabola jumps between its bounds, and its switching function shows when.
        if not ((checks.is_parabola[own[0, 0]] and not proof.is_rough) or is_convex.all()):
            margins = np.full(is_due.shape, np.nan)
            margins[row, member] = np.where(is_convex, np.nan, margin)
            found.not_convex.append((proof, margins))
        is_unsettled = is_open | ~np.isnan(witness).all(axis=1)
        found.kinks.update(
            {k: kinks[k] for k in np.unique(own[member[is_unsettled]]).tolist() if k in kinks}
        )
    return found


def _from_the_simplex_optimum(p: Array, slope: Array, rounding: Array, temperature: Array) -> Array:
    """Measure how far a choice's probabilities `p` are from minimising H.

    H is linear in them, but for a convex entropy. Every option that is used must have the least
    slope. Newton's step for that condition is taken in log p.
    """
    noise, above = rounding.sum(axis=1, keepdims=True), slope - slope.min(axis=1, keepdims=True)
    residual = slope - np.take_along_axis(slope, p.argmax(axis=1)[:, None], axis=1)
    step = p * np.expm1(-np.where(np.abs(residual) > noise, residual, 0.0) / temperature)
    return np.where(temperature > 0, np.minimum(np.abs(step), 1.0), p * (above > noise))


def proved_range(system: System, class_index: Array) -> Interval:
    """Return the finite range of controls that the proof covers.

    It ends just inside any bound on which a term may be undefined.
    """
    low, high = system.clip(np.array([system.lower, system.upper])[:, class_index], class_index)
    return np.maximum(low, -_FARTHEST), np.minimum(high, _FARTHEST)


class GroupProof:
    """This proves that no control of a group has a lower H, for G groups of k controls."""

    def __init__(
        self, inputs: list[ca.SX], family: Family, groups: list[ControlGroup], is_rough: bool
    ) -> None:
        """Prepare the proof. If H `is_rough` (has a kink or jump), convexity is not tried."""
        self._inputs, self._family, self._convexity = inputs, family, Convexity(family)
        self.is_rough, self._is_opaque = is_rough, has_any(family.terms, {ca.OP_CALL})
        self.controls = np.array([groups[k].controls for k in family.members])  # (G, k)
        self.states = np.array([groups[k].state for k in family.members])

    def __call__(
        self, data: Array, best: Array, bounds: Interval, margin: Array
    ) -> tuple[Array, Array, Array]:
        """Judge `best` in each row, which is one group at one point, with the coefficients `data`.

        Return a deeper control or NaN; whether the question is open, as it is if the controls pass
        through a function whose inside cannot be seen; and whether other basins are ruled out.
        """
        witness, is_open = np.full(best.shape, np.nan), np.full(len(best), self._is_opaque)
        if self._is_opaque:
            return witness, is_open, is_open
        rest = np.full(len(best), self.is_rough or ~self._convexity(data, best, bounds, margin))
        if rest.any():
            own = bounds[0][rest], bounds[1][rest]
            found = self.search.at_points(data[rest], best[rest], own, margin[rest])
            witness[rest], is_open[rest] = found.witness, found.is_open
        return witness, is_open, ~rest

    @cached_property
    def coefficients(self) -> Batch:
        """The function from (*points, u, control) to the control-free parts of H, (G, K)."""
        return Batch(self._inputs, [self._family.parts], matrices=[0])

    @cached_property
    def search(self) -> BranchAndBound:
        return BranchAndBound(self._family, self.is_rough)


class _Checks:
    """The functions and the proofs that are compiled for one game's equations."""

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
            self.is_grouped[own], self.is_single[own] = True, len(own) == 1
            self.is_parabola[own] = is_parabola
        is_plain = equations.is_quadratic or (
            ca.OP_CALL in f.operations and has_any(hessian, {ca.OP_CALL})
        )
        self._curvature = None if is_plain else Enclosure(inputs, ca.diag(hessian), "H")

    def proofs(self, is_doubted: Array) -> list[GroupProof]:
        """List the proofs that cover the doubted controls (P, A), for a smooth and a rough H."""
        is_doubted = np.asarray(is_doubted.any(axis=0))
        kinds = np.unique(self.is_parabola[is_doubted]).tolist()
        return [x for kind in kinds for x in self._proofs(kind) if is_doubted[x.controls].any()]

    def _compiled_proofs(self, of_parabolas: bool) -> list[GroupProof]:
        """Take the part of H that each group affects, with the calls of its controls written out.

        Groups of one form share a proof only if there are many, since their numbers then become
        intervals, which prove less.
        """
        equations, heights = self._equations, []
        groups = [x for x in control_groups(equations) if x.is_parabola == of_parabolas]
        controls, hamiltonians = map(Entries, (equations.formulas.control, equations.hamiltonians))
        for group in groups:
            control = controls(group.controls)
            height = ca.densify(varying_part(hamiltonians([group.state]), control))
            if ca.OP_CALL in equations.formulas.operations and is_called_with(height, control):
                height = ca.densify(inlined(height))
            heights.append((control, height))
        return [
            GroupProof(self._inputs, family, groups, is_rough)
            for family in families(heights, may_merge=has_many_controls(equations))
            for is_rough in (False, True)
        ]

    @cached_property
    def own_size(self) -> Batch:
        """The function that sums the magnitudes of the terms of H that a control affects.

        Its arguments are *points, u and the control.
        """
        f, costs = self._equations.formulas, scalars(self._equations.cost)
        control = Entries(f.control)
        own = (varying_part(x, control(k)) for x, k in zip(costs, f.state_controls, strict=True))
        return Batch(self._inputs, [ca.fabs(column(own)) + self._controlled])

    def plainly_convex(self, arguments: list[Array], bounds: Interval) -> Array:
        """Tell for each control whether one enclosure over all points shows H convex in it."""
        if self._curvature is None:
            return np.zeros(bounds[0].shape[1], dtype=bool)
        hulls = [(part.min(axis=0), part.max(axis=0)) for part in arguments]
        return self._curvature(*hulls, (bounds[0].min(axis=0), bounds[1].max(axis=0)))[0] >= 0


_checks_of = lru_cache(maxsize=16)(_Checks)
