"""Integrate a planner's states and costates with SciPy, under a result's controls and multipliers.

The solver collocates, and puts a derivative of each cap into H. Here the caps themselves are in H
(direct adjoining: Hartl, Sethi and Vickson, SIAM Review 37, 1995, section 4). This takes its own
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
from ..model.graph import depend_on
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.integration import AtOnePoint, integrated
from ..numerics.piecewise import Piecewise

_FINEST = 3e-14  # SciPy's least relative tolerance
# A small mass may grow, as an outbreak does. So it is held to a relative accuracy, down to this.
_SMALL = 1e-6


class Candidate(NamedTuple):
    """A plan's curves, all on one mesh of K cells. Its multipliers are in current terms."""

    state: Piecewise  # N components
    costate: Piecewise  # N, for one player
    control: Piecewise  # M
    density: Piecewise  # J: each cap's multiplier per unit time
    atoms: Array  # (K + 1, J) its multipliers at the cells' edges


class Hamiltonian:
    """This compiles the planner's Hamiltonian H = L + λ·f + η·g, and its derivatives."""

    def __init__(self, problem: ControlProblem) -> None:
        (t, x, w), terms = problem.symbols, problem.terms
        costate, price = ca.SX.sym("costate", x.numel()), ca.SX.sym("price", terms.capped.numel())
        weights, share = ca.DM(problem.cost_weights), ca.DM(problem.state_weights)
        charge = ca.sum1(ca.vertcat(0, price * terms.capped))
        height = ca.dot(weights, terms.running) + ca.dot(share * costate, terms.flux) + charge
        self.inputs = inputs = [t, x, w, costate, price]
        self.expression = height
        self.flux, self.capped = (
            AtOnePoint([t, x, w], part) for part in (terms.flux, terms.capped)
        )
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
        self.hessian = Batch(inputs, [ca.vec(ca.densify(hessian))])
        # (M, M) Whether two controls share a term; whether one's curvatures change with the other.
        self.interact, self.bends_with = (
            np.array(ca.DM(ca.jacobian_sparsity(x, w), 1), dtype=bool).reshape(w.numel(), w.numel())
            for x in (ca.densify(slope), ca.densify(ca.sum2(hessian * hessian)))
        )
        self.is_capped = (
            depend_on(ca.gradient(charge, w), price) if w.numel() else np.zeros(0, bool)
        )
        self.height = Batch(inputs, [height, terms.capped])


def states_and_costates(
    problem: ControlProblem, own: Hamiltonian, candidate: Candidate, t: Array, accuracy: float
) -> tuple[Array, Array]:
    """Integrate the states and costates to the times `t` (K, samples), or raise `Breakdown`."""
    accuracy = max(accuracy, _FINEST)
    paths = _forward(problem, own, candidate, accuracy)
    state = np.array([path(times).T for path, times in zip(paths, t, strict=True)])
    return state, _backward(problem, own, candidate, paths, t, accuracy)


def _within(curve: Piecewise, cell: int) -> Callable[[float], Array]:
    """Return one cell's polynomial, as a function that is quick for a single time."""
    start, width = curve.mesh.start[cell], curve.mesh.width[cell]
    orders, coefficients = np.arange(curve.size), curve.coefficients[cell]
    return lambda t: (
        np.cos(orders * np.arccos(min(max(2 * (t - start) / width - 1, -1), 1))) @ coefficients
    )


def _forward(
    problem: ControlProblem, own: Hamiltonian, candidate: Candidate, accuracy: float
) -> list[OdeSolution]:
    mesh, x, paths = candidate.state.mesh, problem.initial, []
    lower, upper = inset(*problem.bounds)

    def rate(control: Callable[[float], Array], t: float, x: Array) -> Array:
        return own.flux(t, x, np.clip(control(t), lower, upper))

    for cell, span in enumerate(zip(mesh.start.tolist(), mesh.end.tolist(), strict=True)):
        flux = partial(rate, _within(candidate.control, cell))
        paths.append(
            integrated(flux, span, x, method="DOP853", rtol=accuracy, atol=_SMALL * accuracy)
        )
        x = paths[-1](span[1])
    return paths


def _backward(
    problem: ControlProblem,
    own: Hamiltonian,
    candidate: Candidate,
    paths: list[OdeSolution],
    t: Array,
    accuracy: float,
) -> Array:
    """Integrate the costates back to the times `t`, and return them as (K, samples, N)."""
    mesh, (lower, upper) = candidate.state.mesh, inset(*problem.bounds)
    found = np.empty((*t.shape, len(problem.initial)))
    claimed = candidate.costate.ends()[-1, 1]
    scale = _SMALL**0.5 * np.abs(candidate.costate.ends()[..., problem.is_mass]).max(initial=1e-30)
    costate = np.where(problem.is_mass, 0.0, claimed)  # the prices of the totals and the budgets
    for cell in reversed(range(len(mesh))):
        control, density = (_within(x, cell) for x in (candidate.control, candidate.density))

        def point_at(
            time: float, cell: int = cell, control: Callable[[float], Array] = control
        ) -> tuple[float, Array, Array]:
            return time, paths[cell](time), np.clip(control(time), lower, upper)

        def rate(time: float, y: Array, density: Callable[[float], Array] = density) -> Array:
            return own.costate_rate(*point_at(time), y, density(time))

        atoms = candidate.atoms[cell + 1]
        if cell + 1 == len(mesh):
            costate = costate + own.terminal(*point_at(t[cell, -1]), costate, atoms)
        before = after = point_at(t[cell, -1])
        if cell + 1 < len(mesh):
            w = np.clip(candidate.control(t[cell + 1, :1])[0], lower, upper)
            after = t[cell + 1, 0], before[1], w
        # Where a cap's term has a step, an atom belongs to the side on which that is higher.
        is_later = own.capped(*after) > own.capped(*before)
        for side, part in ((before, atoms * ~is_later), (after, atoms * is_later)):
            costate = costate + own.atom(*side, costate, part)
        span = float(mesh.end[cell]), float(mesh.start[cell])
        path = integrated(
            rate, span, costate, method="DOP853", rtol=accuracy, atol=accuracy * scale
        )
        found[cell], costate = path(t[cell]).T, path(span[1])
    return found
