"""Check a planner's optimum for feasibility, optimality and complementarity.

All three are judged along the check's own states and costates, which costates.py integrates.

Two things can hide from samples: another basin of H in a control, and a short span of time in which
a control should leave its bound. A few controls that interact are judged together. In a larger
group each is judged with the others held, and the whole group is only shown to be no saddle.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from ..model.calls import inlined
from ..model.control_problem import ControlProblem
from ..model.controls import inset, made_finite
from ..model.families import families
from ..model.graph import has_any, taken, varying_part
from ..numerics import SOLVE_ROUNDING, Array
from ..numerics.batch import Batch
from ..numerics.failures import Breakdown
from ..numerics.mesh import Mesh
from ..numerics.piecewise import Piecewise, interpolate
from ..numerics.polynomials import basis, fitting, lobatto_points, quadrature
from ..response.indirect.terms import UNBOUNDED
from ..results.certificate import Certificate
from ..results.solution import Solution
from .audit.terms import PlannerTerms
from .audit.timed import audit
from .bounding import BranchAndBound, Finding
from .check import SAFETY
from .costates import Candidate, Hamiltonian, states_and_costates
from .distance import Largest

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
_MOST_TOGETHER = 3  # the boxes of a branch and bound multiply with each further control
_FLAT = 1e-7  # a curvature this small, beside the largest, may be the result's own error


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
    return Certificate(SAFETY * check.error.distance, gain, gap, check.error.place)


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
        unit[: len(low)] = _slope_units(problem, own.height(*at)[0], control, shape)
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
    problem: ControlProblem, height: Array, control: Array, shape: list[Array]
) -> Array:
    """Measure the terms that cancel in each slope of H, (M,), given its `shape` at the samples."""
    slope, curvature, size = shape
    low, high = made_finite(*problem.bounds)
    level = _finite(np.abs(height)).max() * problem.control_weights
    terms = _finite(np.abs([slope, size, curvature * control])).max(axis=(0, 1, 2))
    return terms + level / np.where(high > low, high - low, np.inf)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


class _Check:
    """This tests one condition of a plan after another, and keeps the largest `error`.

    Arrays are (cells, samples, ·).
    """

    def __init__(
        self, problem: ControlProblem, own: Hamiltonian, candidate: Candidate, tol: float
    ) -> None:
        self.problem, self.candidate, self.own, self.tol = problem, candidate, own, tol
        self.error, mesh = Largest(), candidate.state.mesh
        self.t, self.weights = mesh.times(_SAMPLES), mesh.width[:, None] * quadrature(_SAMPLES)
        self.state, self.costate = states_and_costates(
            problem, self.own, candidate, self.t, _ACCURACY * tol
        )
        self.control = np.clip(candidate.control.across(_SAMPLES), *inset(*problem.bounds))
        self.density = candidate.density.across(_SAMPLES)
        self.at = [self.t[..., None], self.state, self.control, self.costate, self.density]
        *self.shape, self.capped = self.own.shape(*self.at)
        self.height = self.own.height(*self.at)[0]
        # What the costs come to. Multipliers and gains are measured against it.
        self.cost = max(float(np.abs(self.costate[..., problem.is_mass]).max()), 1e-300)
        self.unit = np.maximum(np.abs(self.state).max(axis=(0, 1)), 1.0)
        count = len(problem.cap_limits)
        self.caps, self.states = problem.limit_labels[:count], problem.limit_labels[count:]
        # How much an error in each control counts, in each cell.
        least = problem.occupied(self.state).min(axis=1, keepdims=True)
        self.importance = np.minimum(least / _ALL_BUT_EMPTY, 1.0)

    def _note(self, errors: Array, labels: list[str], kind: str = "") -> None:
        """Keep the largest of `errors`. If they have only one axis, they have no time."""
        self.error.note(errors, kind, labels, self.t if errors.ndim > 1 else None)

    def equations(self) -> None:
        self._note(
            np.abs(self.state - self.candidate.state.across(_SAMPLES)) / self.unit, self.states
        )
        missed = np.abs(self.costate - self.candidate.costate.across(_SAMPLES))
        missed /= np.maximum(np.abs(self.costate).max(axis=(1, 2), keepdims=True), 1.0)
        self._note(missed, self.states, "the value of")

    def feasibility(self) -> None:
        problem = self.problem
        beyond = np.abs(self.candidate.control.across(_SAMPLES) - self.control)
        self._note(beyond * self.importance, problem.control_labels)
        self._note(_peaks(self.capped)[:, None] - problem.cap_limits, self.caps)
        self._note((self.state[-1, -1] - problem.final_limits) / self.unit, self.states)

    def optimality(self) -> tuple[float, float]:
        """Test the controls; return their largest gap, and what the best ones would save."""
        problem = self.problem
        gap, gain = self._control_gap(), self._gain()
        self._note(gap, problem.control_labels)
        self._note(gain * problem.horizon / max(self.cost, 1.0), problem.control_labels)
        saving = self.weights * np.exp(-problem.discount * self.t) * gain.sum(axis=-1)
        return float(gap.max(initial=0.0)), float(saving.sum())

    def _control_gap(self) -> Array:
        """Measure how far each control is from where H is stationary in it, (K, samples, M).

        That is Newton's step, where H bends enough to give one. Otherwise it is the part of the
        slope's terms that is left over, and that no bound takes up.
        """
        problem, control, (slope, curvature, size) = self.problem, self.control, self.shape
        low, high = made_finite(*problem.bounds)
        typical = np.nan_to_num(size, posinf=0.0).max(axis=(0, 1))
        level = self.cost * problem.control_weights / problem.horizon
        typical += level / np.maximum(high - low, 1e-300)
        with np.errstate(all="ignore"):
            step = -slope / np.fmax(np.nan_to_num(curvature, posinf=1e300), typical)
        return np.abs(np.clip(control + step, *problem.bounds) - control) * self.importance

    def _gain(self) -> Array:
        """Find by how much H falls if one control goes elsewhere in its range, (K, samples, M).

        Pontryagin's principle asks for the least H of all. Where H is not convex, this search of
        a grid is what shows another basin.
        """
        t, state, control, costate, density = self.at
        low, high = made_finite(*inset(*self.problem.bounds))
        level, gain = self.height[..., 0], np.zeros_like(control)
        for k in range(control.shape[-1]):
            trials = np.repeat(control[None], len(_TRIED), axis=0)
            trials[..., k] = (low[k] + (high[k] - low[k]) * _TRIED)[:, None, None]
            height, reached = self.own.height(t, state, trials, costate, density)
            is_allowed = (reached <= np.maximum(self.capped, self.problem.cap_limits)).all(axis=-1)
            fall = np.where(is_allowed & np.isfinite(height[..., 0]), level - height[..., 0], 0.0)
            gain[..., k] = np.maximum(fall.max(axis=0), 0.0)
        return gain

    def short_arcs(self) -> None:
        """Look for a missing arc, which counts by its duration and by what it would save."""
        problem, mesh, (slope, curvature, _) = self.problem, self.candidate.state.mesh, self.shape
        labels, (lower, upper) = problem.control_labels, inset(*problem.bounds)
        off = _ON_A_BOUND * np.minimum(upper - lower, 1.0)
        on_lower, on_upper = ((abs(self.control - x) <= off).all(axis=1) for x in (lower, upper))
        typical = _slope_units(problem, self.height, self.control, self.shape)
        pull = Piecewise(mesh, fitting(_SAMPLES) @ (slope * np.where(on_upper, 1, -1)[:, None]))
        state, costate = (x.across(_SAMPLES) for x in self.candidate[:2])
        claimed = self.own.shape(self.at[0], state, self.control, costate, self.density)[0]
        with np.errstate(invalid="ignore"):
            doubt = _finite(np.abs(slope - claimed)).max(axis=(0, 1))
        noise = np.maximum(_CLEARLY * doubt, SOLVE_ROUNDING * typical)
        duration, height = _longest_dips(pull, on_lower != on_upper, noise)
        with np.errstate(all="ignore"):
            step = np.where(curvature.min(axis=1) > 0, height / curvature.min(axis=1), np.inf)
        missed = np.minimum(duration, step)[:, None] * self.importance
        self._note(missed, labels, "a short arc of")
        self._note(missed * height[:, None] / max(self.cost, 1.0), labels, "a short arc of")

    def other_basins(self) -> None:
        """Look for a deeper basin of H, which counts by its gain, and for a saddle."""
        problem, labels = self.problem, self.problem.control_labels
        if not labels:
            return
        hessian = self.own.hessian(*self.at)[0].reshape(*self.t.shape, len(labels), len(labels))
        low, high = made_finite(*problem.bounds)
        hessian = _finite(hessian * np.outer(high - low, high - low))
        is_free = (self.control > problem.bounds[0] + _INSIDE * (high - low)) & (
            self.control < problem.bounds[1] - _INSIDE * (high - low)
        )
        is_free &= ~(self.density.any(axis=-1, keepdims=True) & self.own.is_capped)
        saddle = _concavity(hessian * is_free[..., None] * is_free[..., None, :])
        self._note(saddle[..., None], ["the controls together"], "a saddle of H in")

        unit = max(self.cost / problem.horizon, float(np.abs(self.height).max()))
        for group in _doubted_groups(problem, self.own, hessian):
            found = self._deeper_basins(group, unit * self.tol / SAFETY)
            gain = np.where(found.is_open, np.inf, found.gain / np.maximum(unit, found.gain))
            kind = "another basin of H, which may be deeper, in"
            self._note(gain[:, None, None], [labels[group[0]]], kind)

    def _deeper_basins(self, group: list[int], margin: float) -> Finding:
        """Look in each cell for values of a group of controls that lower H by over `margin`."""
        own, mesh, control = self.own, self.candidate.state.mesh, taken(self.own.inputs[2], group)
        height = ca.densify(inlined(varying_part(own.expression, control)))
        (family,) = families([(control, height)], may_merge=False)
        if has_any(family.terms, {ca.OP_CALL}):
            raise Breakdown(
                f"{self.problem.control_labels[group[0]]} passes through a function whose range "
                "cannot be bounded, so no minimum of H can be shown to be the least"
            )
        coefficients = Batch(own.inputs, [ca.vec(family.parts)])
        bounds = np.clip(inset(*self.problem.bounds), -UNBOUNDED, UNBOUNDED)
        series = [fitting(_SAMPLES) @ x for x in self.at[1:]]

        def path(cells: Array, t: Array) -> tuple[Array, Array]:
            terms = basis((t - mesh.start[cells, None]) / mesh.width[cells, None], len(_SAMPLES))
            state, w, costate, density = (terms @ x[cells] for x in series)
            w = np.clip(w, *bounds)
            return coefficients(t[..., None], state, w, costate, density)[0], w[..., group]

        low, high = (np.tile(end[group], (len(mesh), 1)) for end in bounds)
        search = BranchAndBound(family, is_rough=True)
        return search.over_time(path, mesh, (low, high), np.full(len(mesh), margin))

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
        self._note(wasted.sum(axis=1, keepdims=True) / cost, self.caps, "the price of")
        price = self.costate[0, 0] * problem.state_weights * ~problem.is_mass
        left = np.where(problem.is_mass, 0.0, problem.final_limits - self.state[-1, -1])
        unspent = np.where(price > 0, price * np.abs(left), -price * self.unit)
        self._note(unspent / cost, self.states, "the price of")
        return float((np.exp(-problem.discount * self.t)[..., None] * wasted).sum() + unspent.sum())


def _doubted_groups(problem: ControlProblem, own: Hamiltonian, hessian: Array) -> list[list[int]]:
    """Group the controls in which H may have another basin, given its Hessians (..., M, M).

    A line or a convex quadratic has one basin. So has the entropy of a choice of several options.
    """
    is_option = np.zeros(problem.system.lower.shape)
    for options in problem.system.choices:
        is_option[:, options] = len(options) > 2
    is_judged = problem.joined(is_option, np.zeros(len(problem.levers))) == 0
    judged = np.flatnonzero(is_judged & (problem.bounds[0] < problem.bounds[1]))
    count, label = connected_components(own.interact[np.ix_(judged, judged)])
    groups = []
    for members in (judged[label == k].tolist() for k in range(count)):
        groups += [members] if len(members) <= _MOST_TOGETHER else [[k] for k in members]
    return [
        group
        for group in groups
        if own.bends_with[np.ix_(group, group)].any()
        or _concavity(hessian[..., group, :][..., group]).any()
    ]


def _concavity(hessian: Array) -> Array:
    """Return each matrix's most negative eigenvalue over the largest magnitude of all, or 0."""
    spectrum = np.linalg.eigvalsh(hessian)
    share = -spectrum.min(axis=-1, initial=0.0) / np.abs(spectrum).max(initial=1e-300)
    return np.where(share > _FLAT, share, 0.0)


def _peaks(values: Array) -> Array:
    """Find the peak (K, J) of each cell's polynomial through its samples (K, samples, J)."""
    coefficients, peaks = fitting(_SAMPLES) @ values, values.max(axis=1)
    is_near = peaks > values.max(axis=(0, 1), initial=-np.inf) - np.ptp(values, axis=1)
    for cell, j in np.argwhere(is_near & np.isfinite(coefficients).all(axis=1)):
        series, turns = _turning_points(coefficients[cell, :, j])
        peaks[cell, j] = series(turns).max(initial=peaks[cell, j])
    return peaks


def _longest_dips(pull: Piecewise, is_held: Array, noise: Array) -> tuple[Array, Array]:
    """Measure the durations and the heights of the spans in which `pull` is positive, (K, M).

    `pull` is how H's slope draws each control off the bound on which it `is_held` in that cell.
    Only a span that peaks inside a cell counts, and only if that peak is above `noise` (M,).
    """
    series = pull.coefficients
    duration, height = np.zeros((2, *is_held.shape))
    could_rise = series[:, 0] + np.abs(series[:, 1:]).sum(axis=1) > noise
    for cell, k in np.argwhere(is_held & could_rise & np.isfinite(series).all(axis=1)):
        own, turns = _turning_points(series[cell, :, k])
        if (peak := own(turns).max(initial=0.0)) > noise[k]:
            edges = np.unique(np.clip([0, 1, *own.roots().real], 0, 1))
            is_positive = own((edges[1:] + edges[:-1]) / 2) > 0
            duration[cell, k] = np.diff(edges) @ is_positive * pull.mesh.width[cell]
            height[cell, k] = peak
    return duration, height


def _turning_points(coefficients: Array) -> tuple[np.polynomial.Chebyshev, Array]:
    """Return a cell's series without its rounding terms, and its critical points in the cell."""
    series = np.polynomial.Chebyshev(coefficients, domain=[0, 1])
    series = series.trim(1e-15 * np.abs(series.coef).max())
    turns = series.deriv().roots().real
    return series, turns[(turns > 0) & (turns < 1)]
