"""Check a planner's optimum for feasibility, optimality and complementarity.

The solver collocates, and puts a derivative of each cap into H. This check integrates with SciPy,
forward under the result's controls and backward under its multipliers, with the caps themselves in
H (direct adjoining: Hartl, Sethi and Vickson, SIAM Review 37, 1995, section 4). It takes its own
derivatives, and knows nothing of phases.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import OdeSolution

from ..model.control_problem import ControlProblem
from ..model.controls import inset
from ..model.extents import made_finite
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.integration import AtOnePoint, integrated
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import fitting, lobatto_points, quadrature
from ..solution.certificate import Certificate
from .check import SAFETY

_SAMPLES = lobatto_points(25)  # in each cell; on these, polynomials follow g to rounding
_FINEST = 3e-14  # SciPy's least relative tolerance
_TRIED = np.linspace(0, 1, 33)  # parts of a control's range at which H is compared


class Candidate(NamedTuple):
    """All on one mesh of K cells. Multipliers are in current terms."""

    state: Piecewise  # N components
    costate: Piecewise  # N, for one player
    control: Piecewise  # M
    density: Piecewise  # J: each cap's multiplier per unit time
    atoms: Array  # (K + 1, J) its multipliers at the cells' edges


class _Hamiltonian:
    """H = L + λ·f + η·g, and its derivatives."""

    def __init__(self, problem: ControlProblem) -> None:
        (t, x, w), terms = problem.symbols, problem.terms
        costate, price = ca.SX.sym("costate", x.numel()), ca.SX.sym("price", terms.capped.numel())
        weights, share = ca.DM(problem.cost_weights), ca.DM(problem.state_weights)
        charge = ca.sum1(ca.vertcat(0, price * terms.capped))
        height = ca.dot(weights, terms.running) + ca.dot(share * costate, terms.flux) + charge
        inputs = [t, x, w, costate, price]
        self.flux = AtOnePoint([t, x, w], terms.flux)
        self.costate_rate, self.atom, self.terminal = (
            AtOnePoint(inputs, ca.densify(part))
            for part in (
                problem.discount * costate - ca.gradient(height, x) / share,
                ca.gradient(charge, x) / share,
                ca.gradient(ca.dot(weights, terms.terminal), x) / share,
            )
        )
        hessian, slope = ca.hessian(height, w) if w.numel() else (ca.SX(0, 0), w)
        # The magnitudes of the terms that cancel in the slope.
        parts = ca.vertcat(terms.running, terms.flux, terms.capped)
        size = ca.fabs(ca.jacobian(parts, w)).T @ ca.fabs(
            ca.vertcat(weights, share * costate, price)
        )
        self.shape = Batch(
            inputs, [slope, ca.diag(hessian) if w.numel() else w, size, terms.capped]
        )
        self.height = Batch(inputs, [height, terms.capped])


def certify_planned(problem: ControlProblem, candidate: Candidate, tol: float) -> Certificate:
    """Raises `Breakdown` if the equations cannot be integrated along the candidate."""
    own, mesh = _Hamiltonian(problem), candidate.state.mesh
    t, accuracy = mesh.times(_SAMPLES), max(1e-4 * tol, _FINEST)
    paths = _forward(problem, own, candidate, accuracy)
    state = np.array([path(times).T for path, times in zip(paths, t, strict=True)])
    costate = _backward(problem, own, candidate, paths, t, accuracy)
    control = np.clip(candidate.control.across(_SAMPLES), *inset(*problem.bounds))
    density = candidate.density.across(_SAMPLES)
    at = [t[..., None], state, control, costate, density]
    slope, curvature, size, capped = own.shape(*at)
    # What the costs come to. Multipliers and gains are measured against it.
    cost = max(float(np.abs(costate[..., problem.is_mass]).max()), 1e-300)
    weights = mesh.width[:, None] * quadrature(_SAMPLES) * np.exp(-problem.discount * t)
    found = _Largest(t)

    labels, count = problem.limit_labels, len(problem.cap_limits)
    unit = np.maximum(np.abs(state).max(axis=(0, 1)), 1.0)
    found.note(np.abs(state - candidate.state.across(_SAMPLES)) / unit, labels[count:])
    missed = np.abs(costate - candidate.costate.across(_SAMPLES))
    missed /= np.maximum(np.abs(costate).max(axis=(1, 2), keepdims=True), 1.0)
    found.note(missed, [f"the value of {label}" for label in labels[count:]])

    beyond = np.abs(candidate.control.across(_SAMPLES) - control) * _importance(problem, state)
    found.note(beyond, problem.control_labels)
    found.note(_peaks(capped)[:, None] - problem.cap_limits, labels[:count])
    found.note(((state[-1:, -1:] - problem.final_limits) / unit), labels[count:], at_the_end=True)

    gap = _control_gap(problem, state, control, (slope, curvature, size), cost)
    gain = _gain(problem, own, at, capped)
    found.note(gap, problem.control_labels)
    found.note(gain * problem.horizon / max(cost, 1.0), problem.control_labels)

    # A multiplier is not negative, and is zero wherever its limit leaves room.
    room, cap_unit = problem.cap_limits - capped, np.abs(capped).max(axis=(0, 1), initial=1e-300)
    atoms = np.zeros_like(density)
    atoms[:, 0], atoms[-1, -1] = candidate.atoms[:-1], candidate.atoms[-1]
    room[1:, 0] = np.where(atoms[1:, 0] != 0, np.minimum(room[1:, 0], room[:-1, -1]), room[1:, 0])
    measure = mesh.width[:, None, None] * quadrature(_SAMPLES)[:, None] * density + atoms
    wasted = np.where(measure > 0, measure * np.abs(room), -measure * cap_unit)
    found.note(
        wasted.sum(axis=1, keepdims=True) / max(cost, 1.0),
        [f"the price of {x}" for x in labels[:count]],
    )
    price = costate[0, 0] * problem.state_weights * ~problem.is_mass
    left = np.where(problem.is_mass, 0.0, problem.final_limits - state[-1, -1])
    unspent = np.where(price > 0, price * np.abs(left), -price * unit)
    found.note(
        unspent[None, None] / max(cost, 1.0), [f"the price of {x}" for x in labels[count:]], True
    )

    saving = (weights * gain.sum(axis=-1)).sum() + unspent.sum()
    saving += (np.exp(-problem.discount * t)[..., None] * wasted).sum()
    return Certificate(
        SAFETY * found.error, float(saving), float(gap.max(initial=0.0)), found.place
    )


class _Largest:
    def __init__(self, t: Array) -> None:
        self._t, self.error, self.place = t, 0.0, ""

    def note(self, errors: Array, labels: list[str], at_the_end: bool = False) -> None:
        """`errors` is (cells, samples, labels)."""
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        if errors.size and errors.max() > self.error:
            cell, sample, which = np.unravel_index(errors.argmax(), errors.shape)
            time = self._t[-1, -1] if at_the_end else self._t[cell, sample]
            self.error, self.place = float(errors.max()), f"{labels[which]}, near t = {time:.4g}"


def _within(curve: Piecewise, cell: int) -> Callable[[float], Array]:
    """One cell's polynomial, for one time after another."""
    start, width = curve.mesh.start[cell], curve.mesh.width[cell]
    orders, coefficients = np.arange(curve.size), curve.coefficients[cell]
    return lambda t: (
        np.cos(orders * np.arccos(min(max(2 * (t - start) / width - 1, -1), 1))) @ coefficients
    )


def _forward(
    problem: ControlProblem, own: _Hamiltonian, candidate: Candidate, accuracy: float
) -> list[OdeSolution]:
    mesh, x, paths = candidate.state.mesh, problem.initial, []
    lower, upper = inset(*problem.bounds)

    def rate(control: Callable[[float], Array], t: float, x: Array) -> Array:
        return own.flux(t, x, np.clip(control(t), lower, upper))

    for cell, span in enumerate(zip(mesh.start.tolist(), mesh.end.tolist(), strict=True)):
        # A small mass may grow, as an outbreak does, so it is held to a relative accuracy.
        flux = partial(rate, _within(candidate.control, cell))
        paths.append(
            integrated(flux, span, x, method="DOP853", rtol=accuracy, atol=1e-6 * accuracy)
        )
        x = paths[-1](span[1])
    return paths


def _backward(
    problem: ControlProblem,
    own: _Hamiltonian,
    candidate: Candidate,
    paths: list[OdeSolution],
    t: Array,
    accuracy: float,
) -> Array:
    """The costates at the times `t`, (K, samples, N)."""
    mesh, (lower, upper) = candidate.state.mesh, inset(*problem.bounds)
    found = np.empty((*t.shape, len(problem.initial)))
    claimed = candidate.costate.ends()[-1, 1]
    scale = max(
        float(np.abs(candidate.costate.ends()).max(axis=(1, 2)).min()),
        1e-6 * np.abs(claimed).max(),
        1e-30,
    )
    costate = np.where(problem.is_mass, 0.0, claimed)  # the prices of the totals and the budgets
    for cell in reversed(range(len(mesh))):
        control, density = (_within(x, cell) for x in (candidate.control, candidate.density))

        def given(
            time: float, cell: int = cell, control: Callable[[float], Array] = control
        ) -> tuple[float, Array, Array]:
            return time, paths[cell](time), np.clip(control(time), lower, upper)

        def rate(time: float, y: Array, density: Callable[[float], Array] = density) -> Array:
            return own.costate_rate(*given(time), y, density(time))

        atoms = candidate.atoms[cell + 1]
        if cell + 1 == len(mesh):
            costate = costate + own.terminal(*given(t[cell, -1]), costate, atoms)
        costate = costate + own.atom(*given(t[cell, -1]), costate, atoms)
        span = float(mesh.end[cell]), float(mesh.start[cell])
        path = integrated(
            rate, span, costate, method="DOP853", rtol=accuracy, atol=accuracy * scale
        )
        found[cell], costate = path(t[cell]).T, path(span[1])
    return found


def _peaks(values: Array) -> Array:
    """The greatest value of each cell's polynomial through its samples (K, samples, J); (K, J)."""
    coefficients, peaks = fitting(_SAMPLES) @ values, values.max(axis=1)
    is_near = peaks > values.max(axis=(0, 1), initial=-np.inf) - np.ptp(values, axis=1)
    for cell, j in np.argwhere(is_near & np.isfinite(coefficients).all(axis=1)):
        series = np.polynomial.Chebyshev(coefficients[cell, :, j], domain=[0, 1])
        series = series.trim(1e-15 * np.abs(series.coef).max())
        turns = series.deriv().roots().real
        peaks[cell, j] = series(turns[(turns > 0) & (turns < 1)]).max(initial=peaks[cell, j])
    return peaks


def _importance(problem: ControlProblem, state: Array) -> Array:
    """Rounding hides what the controls of an all but empty state do."""
    return np.minimum(problem.occupied(state).min(axis=1, keepdims=True) / 1e-5, 1.0)


def _control_gap(
    problem: ControlProblem, state: Array, control: Array, shape: tuple[Array, ...], cost: float
) -> Array:
    """How far each control is from where H is stationary in it, (K, samples, M).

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


def _gain(problem: ControlProblem, own: _Hamiltonian, at: list[Array], capped: Array) -> Array:
    """By how much H falls if one control goes elsewhere in its range, (K, samples, M).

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
