"""The policies that a planner starts from, and what each of them costs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csc_array

from ...errors import InputError, brief, check_name
from ...model.choices import normalised
from ...model.control_problem import ControlProblem, Terms
from ...model.controls import inset, well_inside
from ...numerics import Array
from ...numerics.integration import AtOnePoint, integrated
from ...numerics.mesh import Mesh
from ...numerics.piecewise import Piecewise, interpolate
from ...numerics.polynomials import lobatto_points
from ...results.solution import Solution
from ...results.stationary import StationarySolution
from ..user_curves import Given, constants, fitted, policy_curve

_GUESS_TOLERANCE, _GUESS_SIZE = 1e-7, 13  # of the polynomials that follow a guess
_MOST_CORNERS = 3  # controls and levers of which every combination of bounds is tried
_SEEDED, _SEEDED_PIECES = 3, 4
_SLACK = 1e-7  # a policy that passes a limit by this part of it keeps it
_MOST_IMPLICIT = 200  # states. With more, a dense Jacobian costs more than explicit steps do
_STIFF = 300.0  # the fastest rate times the horizon: explicit steps would number over a hundred
_SAMPLES = lobatto_points(65)  # in every few of the integrator's steps, which finds a peak to 10⁻⁷


@dataclass(frozen=True, eq=False)
class Outcome:
    """What happens under one policy, and what it costs."""

    problem: ControlProblem
    name: str
    control: Piecewise  # M components
    state: Piecewise  # N components
    costs: Array  # (C + 1,) each class's, and the planner's own

    @property
    def cost(self) -> float:
        return float(self.problem.cost_weights @ self.costs)

    @cached_property
    def excess(self) -> Array:
        """The largest violation of each cap, and then of each final limit; negative if kept."""
        problem = self.problem
        t = self.state.mesh.times(_SAMPLES if problem.caps else _SAMPLES[:1])
        w = inside(problem, self.control(t))
        capped = Terms(*problem.evaluated(t[..., None], self.state(t), w)[:-1]).capped
        final = self.state.ends()[-1, 1]
        return np.append(capped.max(axis=(0, 1)) - problem.cap_limits, final - problem.final_limits)

    @property
    def is_feasible(self) -> bool:
        limits = np.append(self.problem.cap_limits, self.problem.final_limits)
        return bool((self.excess <= _SLACK * np.clip(np.abs(limits), _SLACK, 1e300)).all())


class Simulator:
    """A simulator finds the outcomes of policies, with SciPy's adaptive integrators."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, (t, x, w), terms = problem, problem.symbols, problem.terms
        rates = ca.vertcat(terms.flux, ca.exp(-problem.discount * t) * terms.running)
        inputs = [t, ca.vertcat(x, ca.SX.sym("paid", terms.running.numel())), w]
        self._rates, self._jacobian = AtOnePoint(inputs, rates), None
        self._method = "LSODA" if x.numel() <= _MOST_IMPLICIT else "RK45"
        if self._method == "RK45":
            # A grid is stiff by its generator alone, so the mean fields are held in the Jacobian.
            field, made, open_terms = problem.open_terms
            jacobian = ca.substitute(ca.jacobian(open_terms.flux, inputs[1]), field, made)
            jacobian.resize(rates.numel(), rates.numel())
            entries, start = AtOnePoint(inputs, jacobian), np.resize(problem.initial, rates.numel())
            fastest = np.abs(entries(0.0, start, well_inside(*problem.bounds))).max(initial=0.0)
            if fastest * problem.horizon > _STIFF:
                self._method, self._jacobian = "Radau", entries
                self._pattern = jacobian.sparsity().get_ccs()[::-1]

    def __call__(self, name: str, control: Piecewise, accuracy: float) -> Outcome:
        """Integrate the states and the costs, or raise `Breakdown` if a term is not finite."""
        problem, n = self._problem, len(self._problem.initial)
        lower, upper = inset(*problem.bounds)
        y, pieces = np.append(problem.initial, np.zeros(len(problem.cost_weights))), []
        edges = np.union1d(control.mesh.start, np.append(problem.breakpoints, problem.horizon))
        for span in pairwise(edges.tolist()):
            own = control.take(control.mesh.locate(0, np.array([sum(span) / 2]))[0])
            level = np.clip(own.coefficients[0, 0], lower, upper)

            def at(t: float, own: Piecewise = own, level: Array = level) -> Array:
                if own.size == 1:
                    return level
                fraction = (t - own.mesh.start) / own.mesh.width
                return np.clip(own.across(fraction)[0, 0], lower, upper)

            options: dict[str, Any] = {"rtol": accuracy, "atol": accuracy * 1e-4}
            if (jacobian := self._jacobian) is not None:
                options["atol"] = accuracy / n
                options["jac"] = lambda t, y, at=at, entries=jacobian: csc_array(
                    (entries(t, y, at(t)), *self._pattern), shape=(len(y), len(y))
                )
            path = integrated(
                lambda t, y, at=at: self._rates(t, y, at(t)),  # type: ignore[misc]
                span, y, method=self._method, **options,
            )  # fmt: skip
            y = path(span[1])
            pieces.append(_curve(path, n))
        state = Piecewise(
            Mesh.join([x.mesh for x in pieces]), np.vstack([x.coefficients for x in pieces])
        )
        end = np.array([problem.horizon])
        final = Terms(*problem.evaluated(end, y[:n], inside(problem, control(end[0])))[:-1])
        costs = y[n:] + np.exp(-problem.discount * problem.horizon) * final.terminal
        return Outcome(problem, name, control, state, costs)


def _curve(path: Any, count: int) -> Piecewise:
    """Interpolate an integrator's first `count` components, with a cell for every few steps."""
    edges = np.append(path.ts[:-1:4], path.ts[-1])
    mesh = Mesh(np.zeros(len(edges) - 1, int), edges[:-1], edges[1:], np.zeros(len(edges) - 1, int))
    return interpolate(mesh, 8, lambda t: path(t.ravel())[:count].T.reshape(*t.shape, count))


def inside(problem: ControlProblem, w: Array) -> Array:
    """Clip controls to just inside their bounds, on which a term such as a·log(a) is undefined."""
    return np.clip(w, *inset(*problem.bounds))


def usual_levers(problem: ControlProblem) -> Array:
    return np.array([problem.game.parameter(name)[0] for name in problem.levers])


def given_policy(problem: ControlProblem, given: Given) -> Piecewise:
    """Turn a user's guess into one curve of all the controls and levers.

    A lever that is left out keeps the game's value. If the guess names a lever, it may also leave
    out controls, which are then put in the middle of their ranges.
    """
    game, levers = problem.game, tuple(problem.levers)
    usual = dict(zip(levers, usual_levers(problem).tolist(), strict=True))
    if isinstance(given, StationarySolution):
        given = constants(game, given, "control") | usual
    if isinstance(given, Solution):
        solution, controls = given, policy_curve(game, given, _GUESS_TOLERANCE)

        def lever(t: Array) -> Array:
            values = [
                solution.parameter(name, t).mean(axis=0)
                if name in solution.parameters
                else level + 0 * t
                for name, level in usual.items()
            ]
            return np.stack(values, axis=-1) if values else np.empty((*t.shape, 0))

        edges = controls.mesh.start
    else:
        if not isinstance(given, Mapping):
            raise InputError(f"guess must be a solution, or a dict by name; got {brief(given)}")
        for name in given:
            check_name("control or lever" if levers else "control", name, (*game.controls, *levers))
        own = {name: x for name, x in given.items() if name not in levers}
        if len(own) < len(given):
            own = dict(zip(game.controls, _between(problem, 0.5)[0].T, strict=True)) | own
        controls = policy_curve(game, own, _GUESS_TOLERANCE)
        bounds = tuple(problem.bounds[:, None, None, len(problem.bounds[0]) - len(levers) :])
        settings = usual | {name: given[name] for name in levers if name in given}
        lever = curve = fitted(game, settings, "lever", levers, bounds, _GUESS_TOLERANCE)
        edges = np.append(controls.mesh.start, curve.mesh.start)
    classes = np.arange(game.classes)
    curve = interpolate(
        Mesh.common(np.union1d(edges, [problem.horizon])),
        max(controls.size, _GUESS_SIZE if levers else 1),
        lambda t: problem.joined(controls(t[..., None], classes), lever(t)),
    )
    is_constant = np.abs(curve.coefficients[:, 1:]).max(initial=0.0) < 1e-13
    return Piecewise(curve.mesh, curve.coefficients[:, :1]) if is_constant else curve


def standard_policies(problem: ControlProblem) -> Iterator[tuple[str, Piecewise]]:
    """Yield named starts: constants at the middle and the corners, and random step functions."""
    names = [*problem.game.controls, *problem.levers]
    positions = {"the middle": np.full((1, len(names)), 0.5)}
    positions |= {"all lower bounds": np.zeros((1, len(names)))}
    positions |= {"all upper bounds": np.ones((1, len(names)))}
    random = np.random.default_rng(0)
    corners = np.array(list(product([0.0, 1.0], repeat=min(len(names), _MOST_CORNERS))))[1:-1]
    if len(names) > _MOST_CORNERS:
        corners = random.integers(2, size=(len(corners), len(names))).astype(float)
    for k, corner in enumerate(corners):
        high = ", ".join(name for name, x in zip(names, corner, strict=True) if x)
        label = f"upper bounds of {high}" if len(names) <= _MOST_CORNERS else f"corner {k + 1}"
        positions[label] = corner[None]
    for k in range(_SEEDED if names else 0):
        positions[f"seeded policy {k + 1}"] = random.beta(0.5, 0.5, (_SEEDED_PIECES, len(names)))
    for name, position in positions.items():
        mesh = Mesh.common(np.linspace(0, problem.horizon, len(position) + 1))
        levels = [problem.joined(*_between(problem, row)) for row in position]
        yield name, Piecewise(mesh, np.array(levels)[:, None])


def _between(problem: ControlProblem, position: Array | float) -> tuple[Array, Array]:
    """Return the controls (C, A) and the levers, each at this fraction of its range."""
    system, count = problem.system, len(problem.game.controls)
    position = np.broadcast_to(position, count + len(problem.levers))
    controls = _interpolated(system.lower, system.upper, np.zeros(count), position[:count])
    lower, upper = problem.bounds[:, problem.bounds.shape[1] - len(problem.levers) :]
    levers = _interpolated(lower, upper, usual_levers(problem), position[count:])
    return normalised(system.choices, controls), levers


def _interpolated(lower: Array, upper: Array, usual: Array, position: Array) -> Array:
    """Interpolate between bounds. An infinite one is put max(1, |usual|) from the usual value."""
    usual = np.clip(usual, lower, upper)
    reach = np.maximum(np.abs(usual), 1.0)
    low = np.where(np.isfinite(lower), lower, usual - reach)
    return low + position * (np.where(np.isfinite(upper), upper, usual + reach) - low)
