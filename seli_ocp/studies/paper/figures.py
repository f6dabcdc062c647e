"""What each of the paper's twelve result figures shows, as data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...numerics import Array
from ...results.solution import Solution
from .runs import HUB, Runs

DEGREES = (1, 10, 15, 20)

_ALPHA, _THETA = r"acceptance probability $\alpha$", r"infected links $\Theta$"
_QOI = "quality of information"


class Curve(NamedTuple):
    column: str  # its name in the CSV file
    values: Array
    kind: str = "equilibrium"  # or "baseline", or "simulation"
    label: str | None = None  # None for the only curve of its kind
    colour: int = 0  # of the curves with this label, as a place in the palette
    band: tuple[Array, Array] | None = None  # a 95% confidence interval


@dataclass(frozen=True)
class Chart:
    number: int  # in the paper, whose figure 1 is the state diagram
    name: str
    quantity: str  # the label of the vertical axis
    t: Array
    curves: list[Curve]
    is_log: bool = False

    @property
    def stem(self) -> str:
        return f"fig{self.number:02}_{self.name}"

    def columns(self) -> dict[str, Array]:
        columns = {"t": self.t}
        for curve in self.curves:
            columns[curve.column] = curve.values
            if curve.band is not None:
                columns[f"{curve.column}_low"], columns[f"{curve.column}_high"] = curve.band
        return columns


def charts(runs: Runs) -> list[Chart]:
    return [
        *_scenario(runs),
        *_study(runs, 6, "accept_false", r"\beta^E_{20}"),
        *_study(runs, 9, "delay", r"\delta_{20}"),
        *_finite(runs),
    ]


def _times(*solutions: Solution) -> Array:
    """An even grid with the junctions added, so that each kink is drawn as a corner."""
    junctions = [times for solution in solutions for times in solution.junctions]
    return np.union1d(np.linspace(0.0, solutions[0].horizon, 361).round(12), np.hstack(junctions))


def _by_degree(name: str, values: Array, kind: str, degrees: tuple[int, ...]) -> list[Curve]:
    return [
        Curve(f"{name}_k{k}_{kind}", values[c], kind, f"$k = {k}$", c)
        for c, k in enumerate(DEGREES)
        if k in degrees
    ]


def _scenario(runs: Runs) -> list[Chart]:
    t = _times(runs.equilibrium)
    alpha = _by_degree("alpha", runs.equilibrium.control("alpha", t), "equilibrium", DEGREES)
    infected, theta, qoi = [], [], []
    for kind, solution in (("equilibrium", runs.equilibrium), ("baseline", runs.baseline)):
        infected += _by_degree("infected", solution.distribution("I", t), kind, DEGREES)
        theta.append(Curve(f"theta_{kind}", solution.mean_field("theta", t), kind))
        qoi += _by_degree("qoi", solution.output("qoi", t), kind, (15, 20))
    return [
        Chart(2, "acceptance", _ALPHA, t, alpha),
        Chart(3, "infected", "infected nodes $m_I$", t, infected, is_log=True),
        Chart(4, "theta", _THETA, t, theta, is_log=True),
        Chart(5, "qoi", _QOI, t, qoi),
    ]


def _study(runs: Runs, first: int, name: str, letter: str) -> list[Chart]:
    t = _times(*runs.studies[name].values())
    alpha, theta, qoi = [], [], []
    for colour, (value, eq) in enumerate(runs.studies[name].items()):
        case, look = f"{name}_{value}", ("equilibrium", f"${letter} = {value}$", colour)
        alpha.append(Curve(f"alpha_k20_{case}", eq.control("alpha", t)[HUB], *look))
        theta.append(Curve(f"theta_{case}", eq.mean_field("theta", t), *look))
        qoi.append(Curve(f"qoi_k20_{case}", eq.output("qoi", t)[HUB], *look))
    qoi.append(Curve("qoi_k20_baseline", runs.baseline.output("qoi", t)[HUB], "baseline"))
    return [
        Chart(first, f"acceptance_by_{name}", f"{_ALPHA}, $k = 20$", t, alpha),
        Chart(first + 1, f"theta_by_{name}", _THETA, t, theta),
        Chart(first + 2, f"qoi_by_{name}", f"{_QOI}, $k = 20$", t, qoi),
    ]


def _finite(runs: Runs) -> list[Chart]:
    eq, t = runs.equilibrium, runs.simulation.times
    seen = runs.simulation.mean_field("theta")
    theta = [
        Curve("theta_equilibrium", eq.mean_field("theta", t)),
        Curve("theta_simulation", seen.mean, "simulation", band=seen.band()),
    ]
    seen = runs.simulation.output("qoi")
    qoi = _by_degree("qoi", eq.output("qoi", t), "equilibrium", (15, 20))
    low, high = seen.band()
    for c, curve in enumerate(_by_degree("qoi", seen.mean, "simulation", (15, 20)), start=2):
        qoi.append(curve._replace(band=(low[c], high[c])))
    return [Chart(12, "theta_finite", _THETA, t, theta), Chart(13, "qoi_finite", _QOI, t, qoi)]
