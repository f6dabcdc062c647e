"""Check a planner's optimum for feasibility, optimality and complementarity.

All three are judged along the check's own states and costates, which costates.py integrates.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ..model.control_problem import ControlProblem
from ..model.controls import inset, made_finite
from ..numerics import SOLVE_ROUNDING, Array
from ..numerics.mesh import Mesh
from ..numerics.piecewise import Piecewise, interpolate
from ..numerics.polynomials import fitting, lobatto_points, quadrature
from ..results.certificate import Certificate
from ..results.solution import Solution
from .audit.terms import PlannerTerms
from .audit.timed import audit
from .check import SAFETY
from .costates import Candidate, Hamiltonian, states_and_costates
from .planned_minimum import concavity, deeper_basins, doubted_groups, longest_dips, turning_points

_SAMPLES = lobatto_points(25)  # in each cell; on these, polynomials follow g to rounding
_TRIED = np.linspace(0, 1, 33)  # parts of a control's range at which H is compared
_ACCURACY = 1e-4  # of the integration, relative to `tol`: an outbreak magnifies its errors
_RESOLVED = 1e-9  # the last terms of a series through the samples, relative to its function
_MOST_HALVINGS, _MOST_CELLS = 10, 4000  # a kink is never resolved
_ON_A_BOUND = 1e-12  # what rounding leaves of a constant control's polynomial
_INSIDE = 1e-6  # of its range: a control so far from its bounds can move both ways
_GENERIC = 0.381966  # of a range: no term of H is likely to vanish there
_CLEARLY = 10.0  # a slope counts only above this many errors, and above its rounding
_ALL_BUT_EMPTY = 1e-5  # rounding hides what the controls of a state with less mass do


def certify_planned(problem: ControlProblem, candidate: Candidate, tol: float) -> Certificate:
    """Certify a plan, or raise `Breakdown` if the equations cannot be integrated along it."""
    own = Hamiltonian(problem)
    check = _Check(problem, own, _resolved(problem, own, candidate), tol)
    check.equations()
    check.feasibility()
    gap, gain = check.optimality()
    check.short_arcs()
    check.other_basins()
    gain += check.complementarity()
    return Certificate(SAFETY * check.error, gain, gap, check.place)


def audited(problem: ControlProblem, plan: Solution) -> Solution:
    """Add the audit to the certificate of a plan that has been accepted so far."""
    if plan.game is None or not plan.converged:
        return plan
    outputs = list(problem.game.spec.outputs.values())
    caps, totals = (
        {x.name: outputs[x.output] for x in xs} for xs in (problem.caps, problem.totals)
    )
    cost = ca.SX(0) if problem.running_cost is None else outputs[problem.running_cost]
    return replace(plan, certificate=audit(plan.game.spec, plan, PlannerTerms(cost, caps, totals)))


def _resolved(problem: ControlProblem, own: Hamiltonian, candidate: Candidate) -> Candidate:
    """Halve the candidate's cells until their samples resolve the caps, and H at any control.

    The solver's mesh may be too coarse: nothing in the states shows H's slope on a bound.
    """
    low, high = made_finite(*problem.bounds)
    for _ in range(_MOST_HALVINGS):
        mesh = candidate.state.mesh
        state, costate, control, density = (x.across(_SAMPLES) for x in candidate[:4])
        control = np.clip(control, *inset(*problem.bounds))
        at = [mesh.times(_SAMPLES)[..., None], state, control, costate, density]
        *shape, capped = own.shape(*at)
        elsewhere = own.height(*at[:2], low + _GENERIC * (high - low), *at[3:])[0]
        values = _finite(np.concatenate([shape[0], capped, elsewhere], axis=-1))
        unit = np.abs(values).max(axis=(0, 1))
        unit[: len(low)] = _slope_units(problem, own, at, shape)
        unit[-1] += unit[: len(low)] @ (high - low)
        is_halved = (np.abs(fitting(_SAMPLES)[-2:] @ values) > _RESOLVED * unit).any(axis=(1, 2))
        if not is_halved.any() or len(mesh) > _MOST_CELLS:
            break
        middles = (mesh.start + mesh.width / 2)[is_halved]
        edges = np.union1d(np.append(mesh.start, mesh.horizon), middles)
        atoms = np.zeros((len(edges), candidate.atoms.shape[1]))
        atoms[edges.searchsorted(np.append(mesh.start, mesh.horizon))] = candidate.atoms
        curves = [interpolate(Mesh.common(edges), x.size, x) for x in candidate[:4]]
        candidate = Candidate._make([*curves, atoms])
    return candidate


def _slope_units(
    problem: ControlProblem, own: Hamiltonian, at: list[Array], shape: list[Array]
) -> Array:
    """Measure the terms that cancel in each slope of H, (M,), given its `shape` at the samples."""
    slope, curvature, size = shape
    low, high = made_finite(*problem.bounds)
    level = _finite(np.abs(own.height(*at)[0])).max() * problem.control_weights
    terms = _finite(np.abs([slope, size, curvature * at[2]])).max(axis=(0, 1, 2))
    return terms + level / np.where(high > low, high - low, np.inf)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


class _Check:
    """Test one condition after another, and keep the largest `error` and its `place`.

    Arrays are (cells, samples, ·).
    """

    def __init__(
        self, problem: ControlProblem, own: Hamiltonian, candidate: Candidate, tol: float
    ) -> None:
        self.problem, self.candidate, self.own, self.tol = problem, candidate, own, tol
        self.error, self.place, mesh = 0.0, "", candidate.state.mesh
        self.t, self.weights = mesh.times(_SAMPLES), mesh.width[:, None] * quadrature(_SAMPLES)
        self.state, self.costate = states_and_costates(
            problem, self.own, candidate, self.t, _ACCURACY * tol
        )
        self.control = np.clip(candidate.control.across(_SAMPLES), *inset(*problem.bounds))
        self.density = candidate.density.across(_SAMPLES)
        self.at = [self.t[..., None], self.state, self.control, self.costate, self.density]
        *self.shape, self.capped = self.own.shape(*self.at)
        # What the costs come to. Multipliers and gains are measured against it.
        self.cost = max(float(np.abs(self.costate[..., problem.is_mass]).max()), 1e-300)
        self.unit = np.maximum(np.abs(self.state).max(axis=(0, 1)), 1.0)
        count = len(problem.cap_limits)
        self.caps, self.states = problem.limit_labels[:count], problem.limit_labels[count:]

    def _note(self, errors: Array, labels: list[str], kind: str = "") -> None:
        """Keep the largest of `errors`. If they have only one axis, they are at the horizon."""
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        if errors.size and errors.max() > self.error:
            *where, which = np.unravel_index(errors.argmax(), errors.shape)
            time = self.t[tuple(where)] if where else self.t[-1, -1]
            self.error, self.place = (
                float(errors.max()),
                f"{kind}{labels[which]}, near t = {time:.4g}",
            )

    def equations(self) -> None:
        self._note(
            np.abs(self.state - self.candidate.state.across(_SAMPLES)) / self.unit, self.states
        )
        missed = np.abs(self.costate - self.candidate.costate.across(_SAMPLES))
        missed /= np.maximum(np.abs(self.costate).max(axis=(1, 2), keepdims=True), 1.0)
        self._note(missed, self.states, "the value of ")

    def feasibility(self) -> None:
        problem, beyond = (
            self.problem,
            np.abs(self.candidate.control.across(_SAMPLES) - self.control),
        )
        self._note(beyond * _importance(problem, self.state), problem.control_labels)
        self._note(_peaks(self.capped)[:, None] - problem.cap_limits, self.caps)
        self._note((self.state[-1, -1] - problem.final_limits) / self.unit, self.states)

    def optimality(self) -> tuple[float, float]:
        """Test the controls; return their largest gap, and what the best ones would save."""
        problem = self.problem
        gap = _control_gap(problem, self.state, self.control, self.shape, self.cost)
        gain = _gain(problem, self.own, self.at, self.capped)
        self._note(gap, problem.control_labels)
        self._note(gain * problem.horizon / max(self.cost, 1.0), problem.control_labels)
        saving = self.weights * np.exp(-problem.discount * self.t) * gain.sum(axis=-1)
        return float(gap.max(initial=0.0)), float(saving.sum())

    def short_arcs(self) -> None:
        """Look for a missing arc, which counts by its duration and by what it would save."""
        problem, mesh, (slope, curvature, _) = self.problem, self.candidate.state.mesh, self.shape
        labels, (lower, upper) = problem.control_labels, inset(*problem.bounds)
        off = _ON_A_BOUND * np.minimum(upper - lower, 1.0)
        on_lower, on_upper = ((abs(self.control - x) <= off).all(axis=1) for x in (lower, upper))
        typical = _slope_units(problem, self.own, self.at, self.shape)
        pull = Piecewise(mesh, fitting(_SAMPLES) @ (slope * np.where(on_upper, 1, -1)[:, None]))
        state, costate = (x.across(_SAMPLES) for x in self.candidate[:2])
        claimed = self.own.shape(self.at[0], state, self.control, costate, self.density)[0]
        with np.errstate(invalid="ignore"):
            doubt = _finite(np.abs(slope - claimed)).max(axis=(0, 1))
        noise = np.maximum(_CLEARLY * doubt, SOLVE_ROUNDING * typical)
        duration, height = longest_dips(pull, on_lower != on_upper, noise)
        with np.errstate(all="ignore"):
            step = np.where(curvature.min(axis=1) > 0, height / curvature.min(axis=1), np.inf)
        missed = np.minimum(duration, step)[:, None] * _importance(problem, self.state)
        self._note(missed, labels, "a short arc of ")
        self._note(missed * height[:, None] / max(self.cost, 1.0), labels, "a short arc of ")

    def other_basins(self) -> None:
        """Look for a deeper basin of H, which counts by its gain, and for a saddle."""
        problem, mesh, labels = self.problem, self.candidate.state.mesh, self.problem.control_labels
        if not labels:
            return
        hessian = self.own.hessian(*self.at)[0].reshape(*self.t.shape, len(labels), len(labels))
        low, high = made_finite(*problem.bounds)
        hessian = _finite(hessian * np.outer(high - low, high - low))
        is_free = (self.control > problem.bounds[0] + _INSIDE * (high - low)) & (
            self.control < problem.bounds[1] - _INSIDE * (high - low)
        )
        is_free &= ~(self.density.any(axis=-1, keepdims=True) & self.own.is_capped)
        saddle = concavity(hessian * is_free[..., None] * is_free[..., None, :])
        self._note(saddle[..., None], ["the controls together"], "a saddle of H in ")

        if not (groups := doubted_groups(problem, self.own, hessian)):
            return
        unit = max(self.cost / problem.horizon, float(np.abs(self.own.height(*self.at)[0]).max()))
        path = Piecewise(mesh, fitting(_SAMPLES) @ np.concatenate(self.at, axis=-1))
        margin = unit * self.tol / SAFETY
        for k, found in deeper_basins(problem, self.own, path, groups, margin):
            gain = np.where(found.is_open, np.inf, found.gain / np.maximum(unit, found.gain))
            kind = "another basin of H, which may be deeper, in "
            self._note(gain[:, None, None], labels[k : k + 1], kind)

    def complementarity(self) -> float:
        """Test that no multiplier is negative, or positive at a slack limit; return the loss."""
        problem, atoms, cost = self.problem, np.zeros_like(self.density), max(self.cost, 1.0)
        atoms[:, 0], atoms[-1, -1] = self.candidate.atoms[:-1], self.candidate.atoms[-1]
        room = problem.cap_limits - self.capped
        # Where the term has a step, an atom belongs to the side that has less room.
        room[1:, 0] = np.where(atoms[1:, 0], np.minimum(room[1:, 0], room[:-1, -1]), room[1:, 0])
        measure = self.weights[..., None] * self.density + atoms
        size = np.abs(self.capped).max(axis=(0, 1), initial=0.0)
        wasted = np.where(measure > 0, measure * np.abs(room), -measure * size)
        self._note(wasted.sum(axis=1, keepdims=True) / cost, self.caps, "the price of ")
        price = self.costate[0, 0] * problem.state_weights * ~problem.is_mass
        left = np.where(problem.is_mass, 0.0, problem.final_limits - self.state[-1, -1])
        unspent = np.where(price > 0, price * np.abs(left), -price * self.unit)
        self._note(unspent / cost, self.states, "the price of ")
        return float((np.exp(-problem.discount * self.t)[..., None] * wasted).sum() + unspent.sum())


def _peaks(values: Array) -> Array:
    """Find the peak (K, J) of each cell's polynomial through its samples (K, samples, J)."""
    coefficients, peaks = fitting(_SAMPLES) @ values, values.max(axis=1)
    is_near = peaks > values.max(axis=(0, 1), initial=-np.inf) - np.ptp(values, axis=1)
    for cell, j in np.argwhere(is_near & np.isfinite(coefficients).all(axis=1)):
        series, turns = turning_points(coefficients[cell, :, j])
        peaks[cell, j] = series(turns).max(initial=peaks[cell, j])
    return peaks


def _importance(problem: ControlProblem, state: Array) -> Array:
    return np.minimum(problem.occupied(state).min(axis=1, keepdims=True) / _ALL_BUT_EMPTY, 1.0)


def _control_gap(
    problem: ControlProblem, state: Array, control: Array, shape: list[Array], cost: float
) -> Array:
    """Measure how far each control is from where H is stationary in it, (K, samples, M).

    That is Newton's step, where H bends enough to give one. Otherwise it is the part of the slope's
    terms that is left over, and that no bound takes up.
    """
    (slope, curvature, size), (lower, upper) = shape, problem.bounds
    low, high = made_finite(lower, upper)
    typical = np.nan_to_num(size, posinf=0.0).max(axis=(0, 1))
    typical = typical + cost * problem.control_weights / problem.horizon / np.maximum(
        high - low, 1e-300
    )
    with np.errstate(all="ignore"):
        step = -slope / np.fmax(np.nan_to_num(curvature, posinf=1e300), typical)
    gap = np.abs(np.clip(control + step, lower, upper) - control)
    return gap * _importance(problem, state)


def _gain(problem: ControlProblem, own: Hamiltonian, at: list[Array], capped: Array) -> Array:
    """Find by how much H falls if one control goes elsewhere in its range, (K, samples, M).

    Pontryagin's principle asks for the least H of all. Where H is not convex, this search of a grid
    is what shows another basin.
    """
    t, state, control, costate, density = at
    (lower, upper), gain = inset(*problem.bounds), np.zeros_like(control)
    low, high = made_finite(lower, upper)
    level = own.height(*at)[0][..., 0]
    for k in range(control.shape[-1]):
        trials = np.repeat(control[None], len(_TRIED), axis=0)
        trials[..., k] = (low[k] + (high[k] - low[k]) * _TRIED)[:, None, None]
        height, reached = own.height(t, state, trials, costate, density)
        is_allowed = (reached <= np.maximum(capped, problem.cap_limits)).all(axis=-1)
        fall = np.where(is_allowed & np.isfinite(height[..., 0]), level - height[..., 0], 0.0)
        gain[..., k] = np.maximum(fall.max(axis=0), 0.0)
    return gain
