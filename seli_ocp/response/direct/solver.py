"""Solve one class's NLP: on its active set if that works, and otherwise with its bounds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...model.controls import FREE
from ...numerics import Array
from ...numerics.failures import Breakdown
from ...numerics.mesh import JUNCTION
from ..gradual import abrupt_controls
from ..rounds import Request
from . import signs
from .active_set import by_node, multipliers_at
from .corrector import with_coupling
from .lagrangian import NO_WALL, Limits, lagrangian_of
from .nlp import Optimum, solve_nlp
from .scaling import Scaled, scaled
from .starts import on_active_set

# The bounded NLP gets these options in turn. The adaptive barrier is the quicker, and the monotone
# one is surer where H is not convex.
_BOUNDED = [
    {"tol": 1e-9, "acceptable_iter": 0, "max_iter": most, "mu_strategy": strategy}
    for most, strategy in ((60, "adaptive"), (200, "monotone"), (200, "adaptive"))
]
# Newton's method squares the error, so three iterates in a row within `acceptable_tol` have reached
# the rounding. That ends a solve which cannot reach its `tol`.
_ACTIVE_SET = {
    "max_iter": 15,
    "warm_start_init_point": "yes",
    "acceptable_tol": 1e-7,
    "acceptable_iter": 3,
    "diverging_iterates_tol": 1e3,  # a free control has made a rate negative, and the mass explodes
    # Collocation may undershoot to a negative mass at some node. That turns the sign of its
    # curvature, but changes neither Newton's step nor the solution.
    "neg_curv_test_tol": 1e-12,
}
# The bounded NLP stays this part of the start's clearance off a wall, where slopes are infinite.
_OFF_THE_WALL = 1e-5
_TRIES = 3  # IPOPT may fail this often on an active set, before it gets the bounded NLP
# A start from which IPOPT has failed is corrected, each time with its control's own costates, until
# it moves by no more than this part of itself.
_CORRECTIONS, _NEAR = 20, 0.02
_NODE_UPDATES = 8  # the most updates of an active set by node, as it may cycle across a jump
_STRAY = 0.3  # a free control this part of its range beyond a bound: the active set is far off
_RUNAWAY = 1e18  # a control this large is no start for another try
# Each of IPOPT's tolerances needs an instance of its own, so there are few. The last cannot be met,
# and makes IPOPT go on until only rounding is left.
_TOLERANCES = 1e-7, 1e-10, 1e-13, 1e-17
_FOR_A_RESULT = 1e-13  # the loosest tolerance for a result, as a steep control magnifies it
_MARGIN = 1e-3  # the ratio of IPOPT's tolerance to that of an intermediate response


class ClassSolver:
    """This solves the NLPs of one request, class by class, and counts IPOPT's iterations."""

    def __init__(self, request: Request) -> None:
        self.iterations = 0
        self._request, self._flow, self._scheme = request, request.flow, request.setup.scheme

    def _tol(self, nlp: Scaled) -> float:
        """Choose IPOPT's tolerance, which is relative, to meet the response's absolute one."""
        needed = max(_MARGIN * self._request.tolerance, _FOR_A_RESULT)
        if self._request.with_control:
            needed = min(
                self._request.tolerance / np.abs(nlp.control).max(initial=1.0), _FOR_A_RESULT
            )
        return next(tol for tol in _TOLERANCES if tol <= max(needed, _TOLERANCES[-1]))

    def bounded(self, nlp: Scaled) -> Optimum:
        """Let IPOPT find the active set itself, or raise `Breakdown`.

        The mass is kept positive, or IPOPT would maximise H.
        """
        low, high, low_wall, high_wall = nlp.limits
        is_runaway = False
        for options in _BOUNDED:
            nlp = scaled(self._flow, self._scheme, nlp, revalue=True)
            margin = _OFF_THE_WALL * np.abs(nlp.limits.clearance(nlp.control)).max(axis=(0, 1))
            lower = np.where(np.isfinite(low_wall), np.minimum(low + margin, high), low)
            upper = np.where(np.isfinite(high_wall), np.maximum(high - margin, lower), high)
            moves = lower - nlp.control, upper - nlp.control
            clearance = np.full(nlp.control.shape, NO_WALL)
            end, failure = self._solve(nlp, moves, 0.0, clearance, options)
            if failure is None:
                return end
            is_runaway |= self._is_drawn_to_infinity(nlp)
            if not np.abs(end.control).max(initial=0.0) < _RUNAWAY:
                break
            nlp = replace(nlp, control=nlp.limits.clip(end.control))
        if is_runaway:
            raise Breakdown(
                f"the NLP of class {nlp.mesh.class_index[0] + 1} has no minimum that IPOPT can "
                "find, as a control in which it is not strictly convex is drawn to infinity; bound "
                "the control, or give it a convex cost"
            )
        raise Breakdown(failure)

    def _is_drawn_to_infinity(self, nlp: Scaled) -> bool:
        a, lagrangian = nlp.control, lagrangian_of(self._flow.system.equations)
        s = lagrangian.slopes(nlp.points, nlp.value, a, a, a)
        bound = np.where(s.slope < 0, nlp.limits.upper, nlp.limits.lower)
        return bool((np.isinf(bound) & (s.slope != 0) & (s.curvature <= 0)).any())

    def on_active_set(
        self, nlp: Scaled, active_set: Array, is_gradual: Array | None
    ) -> tuple[Optimum | None, bool]:
        """Return the solution or None, and whether `active_set` had to be changed at some node.

        On a fixed mesh it is changed until the multipliers agree with it, and so is that of the
        gradual controls. Otherwise that is left to the next round's junctions, unless a free
        control is far beyond a bound.
        """
        failures, original, abrupt = 0, active_set.copy(), abrupt_controls(is_gradual)
        for _ in range(_NODE_UPDATES):
            try:
                found = self.holding(nlp, active_set != FREE, holds_junctions=failures > 0)
            except Breakdown:
                if (failures := failures + 1) == _TRIES:
                    break
                nlp = self.rescued(nlp, active_set)
            else:
                # A cell's last node may lie on a junction, and belong to either side.
                was_changed = bool((active_set != original)[:, :-1, abrupt].any())
                inside, before = nlp.limits.clip(found.control), active_set.copy()
                nlp = replace(nlp, control=inside, value=found.value, value_end=found.value_end)
                limits = Limits(*(part[..., abrupt] for part in nlp.limits))
                if self._request.setup.edges is not None or _strays(
                    found.control[..., abrupt], limits
                ):
                    nlp = self._updated(nlp, active_set)
                    if np.array_equal(before, active_set):
                        return found, was_changed
                elif is_gradual is not None and self._has_mended(nlp, active_set, is_gradual):
                    nlp = replace(
                        nlp, control=on_active_set(self._request, nlp, active_set).control
                    )
                else:
                    if not was_changed:
                        active_set[..., abrupt] = original[..., abrupt]
                    return found, was_changed
            nlp = scaled(self._flow, self._scheme, nlp)
        return None, True

    def _has_mended(self, nlp: Scaled, active_set: Array, is_gradual: Array) -> bool:
        """Correct the gradual controls' `active_set` in place, and tell whether it was wrong."""
        system, mesh = self._flow.system, nlp.mesh
        bounds = multipliers_at(
            system, mesh.class_index[:, None], nlp.points, nlp.value, nlp.control
        )
        errors = signs.of_gradual(self._request, mesh, active_set, bounds)[:, is_gradual]
        if errors.max(initial=0.0) <= max(self._request.tolerance, signs.LEAST_ERROR):
            return False
        active_set[..., is_gradual] = by_node(system, mesh, bounds)[..., is_gradual]
        return True

    def holding(self, nlp: Scaled, is_held: Array, holds_junctions: bool = False) -> Optimum:
        """Solve with these controls held and the others free of both bounds, or raise `Breakdown`.

        So no barrier is left, which would keep a control about √μ from its bound at a junction.
        """
        system, is_held = self._flow.system, is_held.copy()
        for options in system.choices:
            # The terms see a choice's weights divided by their sum, so one must fix their scale.
            likeliest = nlp.control[..., options].argmax(axis=-1)
            is_held[..., options] |= np.arange(len(options)) == likeliest[..., None]
        if not system.equations.is_quadratic:
            # Where the corrector has ended on a bound, the curvature may be zero or infinite. So it
            # may be to one side of a junction, as at the corner of a hinge.
            is_held |= (nlp.control == nlp.limits.lower) | (nlp.control == nlp.limits.upper)
            if holds_junctions and self._scheme.nodes[-1] == 1:
                is_held[:-1, -1] |= nlp.mesh.origin[1:, None] == JUNCTION
        reach, clearance = np.where(is_held, 0.0, np.inf), nlp.limits.clearance(nlp.control)
        settings = _ACTIVE_SET | {"tol": self._tol(nlp)}
        end, failure = self._solve(nlp, (-reach, reach), -np.inf, clearance, settings)
        if failure is not None:
            raise Breakdown(failure)
        return end

    def rescued(self, nlp: Scaled, active_set: Array) -> Scaled:
        """Improve the start by policy iteration, as a long step on the mean fields may spoil it."""
        for _ in range(_CORRECTIONS):
            before = nlp.control
            nlp = self._updated(scaled(self._flow, self._scheme, nlp, revalue=True), active_set)
            change, size = np.abs([nlp.control - before, before]).max(axis=(1, 2, 3), initial=0.0)
            if change <= _NEAR * size:
                break
        return nlp

    def _updated(self, nlp: Scaled, active_set: Array) -> Scaled:
        """Make `active_set` agree with the multipliers at each node, and move the start onto it."""
        system, class_index = self._flow.system, nlp.mesh.class_index[:, None]
        control = with_coupling(system, class_index, nlp.points, nlp.value, nlp.control)
        bounds = multipliers_at(system, class_index, nlp.points, nlp.value, control)
        active_set[:] = by_node(system, nlp.mesh, bounds)
        start = on_active_set(self._request, replace(nlp, control=control), active_set, is_far=True)
        return replace(nlp, control=start.control)

    def _solve(
        self,
        nlp: Scaled,
        moves: tuple[Array, Array],
        least_mass: float,
        clearance: Array,
        options: dict[str, Any],
    ) -> tuple[Optimum, str | None]:
        """Call `solve_nlp`, and return its last iterate and a message if it has failed."""
        end, status, iterations = solve_nlp(
            self._flow, self._scheme, nlp, moves, least_mass, clearance, options
        )
        self.iterations += iterations
        whose = f"class {nlp.mesh.class_index[0] + 1}"
        return end, status and f"IPOPT failed on the NLP of {whose}, with {status}"


def _strays(control: Array, limits: Limits) -> bool:
    inside, span = limits.clip(control), limits.upper - limits.lower
    span = np.where(np.isfinite(span), span, np.abs(inside).max(axis=(0, 1), initial=1.0))
    return bool((np.abs(control - inside) > _STRAY * span).any())
