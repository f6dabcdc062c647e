"""Evaluate a planner's terms and levers along any solution, to compare it with the equilibrium."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import InputError, naming
from ..model.terms import Term
from ..numerics import Array
from ..numerics.mesh import Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import basis, real_roots
from .names import Names
from .plan import Constraint, Limits
from .solution import Solution
from .tabulate import fit, fitting_tolerance


def with_levels(
    solution: Solution,
    caps: Limits,
    totals: Limits,
) -> Solution:
    """Return `solution` with these caps and totals measured, not imposed, so none has a price."""
    found: dict[str, dict[str, Constraint]] = {"cap": {}, "total": {}}
    for kind, limits in (("cap", caps), ("total", totals)):
        for name, (term, limit) in limits.items():
            with naming(f"the {kind} {name!r}"):
                mean = _population_mean(solution, term, is_discounted=False)
            curve = mean if kind == "cap" else mean.antiderivative()
            found[kind][name] = Constraint(float(limit), 0.0, [], curve)
    return replace(
        solution,
        caps={**solution.caps, **found["cap"]},
        totals={**solution.totals, **found["total"]},
    )


def total_cost(solution: Solution, running_cost: Term) -> float:
    """Compute what a planner would pay of its own running cost under `solution`."""
    paid = _population_mean(solution, running_cost, is_discounted=True).antiderivative()
    return float(paid.ends()[-1, 1, 0])


def parameter_curve(solution: Solution, name: str) -> Piecewise:
    """Fit a parameter's mean over the classes, with the end of a cell on each of its jumps."""
    game, place = solution.game, solution.places("parameter", name)
    jumps = solution.stored["parameters"].mesh.start if game is None else game.system.breakpoints
    return _mean(solution, partial(solution.parameters_at, places=place), jumps)


def extremes(curve: Piecewise) -> tuple[float, float]:
    """Return the least and greatest value of a scalar curve, or NaN if it is undefined anywhere."""
    if np.isnan(curve.coefficients).any():
        return np.nan, np.nan
    turns = real_roots(curve.derivative().coefficients[..., 0])
    points = np.pad(turns, [(0, 0), (1, 1)], constant_values=(0.0, 1.0))
    values = basis(points, curve.size) @ curve.coefficients
    return float(values.min()), float(values.max())


def _population_mean(solution: Solution, term: Term, *, is_discounted: bool) -> Piecewise:
    if solution.game is None:
        raise InputError("its term cannot be followed along a result that has no game")
    name = "term"
    while name in (*solution.game.spec.symbols(), *solution.game.budgets):
        name += "_"
    game = solution.game.add_output(name, term)
    extended = replace(solution, game=game, names=Names.of(game))
    place, discount = extended.places("output", name), game.discount * is_discounted

    def values(t: Array, classes: Array) -> Array:
        return extended.outputs_at(t, classes, place) * np.exp(-discount * t)

    curves = solution.curves
    starts = curves.control.mesh.start, curves.field.mesh.start, game.system.breakpoints
    return _mean(solution, values, np.concatenate(starts))


def _mean(solution: Solution, function: Callable[[Array, Array], Array], cuts: Array) -> Piecewise:
    """Average a function of times and classes by share, as a curve of one class and component."""
    classes = np.arange(solution.classes)

    def mean(t: Array, _: Array) -> Array:
        return (function(t[..., None], classes) @ solution.share)[..., None]

    mesh = Mesh.common(np.union1d(cuts, [0.0, solution.horizon]))
    return fit(mean, mesh, fitting_tolerance(solution.tol))
