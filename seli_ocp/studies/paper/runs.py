"""The solves and the simulation behind the paper's results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ...finite.simulation import Simulation, simulate
from ...games import seli
from ...results.solution import Solution
from ...solvers.api import evaluate, solve

HUB = 3  # the class of degree 20, which the paper's two parameter studies vary
# The paper's QoI of the class of degree 15 fits this weight of delay, κ, in place of its own 15.
DEGREE_15, REPORTED_WEIGHT = 2, 20.0
PLAYERS, REPLICATIONS = 10_000, 200
EPSILON = 1e-6  # for Algorithm 1; the paper does not give its own
GUESSES = (0.0, 0.5, 1.0)
_STUDIES = {"accept_false": (0.3, 0.5), "delay": (0.5, 0.9)}
STEPS = 4 + sum(map(len, _STUDIES.values())) + len(GUESSES)


@dataclass(frozen=True)
class Runs:
    equilibrium: Solution
    baseline: Solution  # every node accepts at once
    # By parameter, then by its value for the hubs; the paper's own value comes first.
    studies: dict[str, dict[float, Solution]]
    sweeps: list[Solution]  # Algorithm 1 from each of `GUESSES`
    simulation: Simulation
    reweighted: Solution  # the equilibrium's control and paths, with the QoI at `REPORTED_WEIGHT`


def run_all(method: str, tol: float, seed: int, starting: Callable[[str], None]) -> Runs:
    """`starting` is told of each of the `STEPS` in turn."""
    game = seli()
    starting("the equilibrium")
    equilibrium = solve(game, method, tol)
    starting(f"{PLAYERS:,} players")
    simulation = simulate(
        game, equilibrium, PLAYERS, replications=REPLICATIONS, seed=seed, times=91
    )
    starting("the baseline")
    baseline = evaluate(game, {"alpha": 1.0}, tol)
    starting(f"the QoI at degree 15 with delay_weight = {REPORTED_WEIGHT:g}")
    weights = game.parameter("delay_weight")
    weights[DEGREE_15] = REPORTED_WEIGHT
    # No rate depends on κ, so under the same control only the costs and the QoI change.
    reweighted = evaluate(game.with_parameters(delay_weight=weights), equilibrium, tol)
    studies = {}
    for name, others in _STUDIES.items():
        values = game.parameter(name)
        studies[name] = {float(values[HUB]): equilibrium}
        for value in others:
            starting(f"{name} = {value} at degree 20")
            values[HUB] = value
            studies[name][value] = solve(game.with_parameters(**{name: values}), method, tol)
    sweeps = []
    for guess in GUESSES:
        starting(f"Algorithm 1 from alpha = {guess:g}")
        sweeps.append(solve(game, "sweep", EPSILON, guess={"alpha": guess}, epsilon=EPSILON))
    return Runs(equilibrium, baseline, studies, sweeps, simulation, reweighted)
