"""Each number in the text of the paper's section V, beside ours."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...results.solution import Solution
from .figures import DEGREES
from .runs import DEGREE_15, EPSILON, HUB, REPORTED_WEIGHT, Runs

CLOSE = 0.05
RULE = (
    f"same: ours rounds to the paper's digits, or meets its limit; close: within {CLOSE:.0%} of "
    "the paper's; DIFFERS: neither"
)
CAUSE = (
    f"The paper's two numbers for the QoI at k=15 fit a weight of delay of {REPORTED_WEIGHT:g}, "
    "not 15. With that weight in the reported QoI alone, and the same control:"
)
_QOI_AT_15 = ("6", "1.628")  # as printed, at t = 0 and at the horizon


class Number(NamedTuple):
    figure: int | None
    quantity: str  # at t = 0.9 unless it says otherwise
    paper: str  # as printed: "0.0212", "99%", "zero" or "at most 16"
    ours: float  # in percent if the paper's is

    @property
    def verdict(self) -> str:
        """By `RULE`. The word "zero" claims more than the digit 0 would."""
        if self.paper == "zero":
            return "same" if abs(self.ours) <= EPSILON else "DIFFERS"
        if self.paper.startswith("at most "):
            return "same" if self.ours <= float(self.paper.split()[-1]) else "DIFFERS"
        digits = self.paper.removesuffix("%")
        gap = abs(self.ours - float(digits))
        if gap <= 0.5 * 10.0 ** -len(digits.partition(".")[2]):
            return "same"
        return "close" if gap <= CLOSE * abs(float(digits)) else "DIFFERS"


def numbers(runs: Runs) -> list[Number]:
    most = max(sweep.iterations for sweep in runs.sweeps)
    by_figure = [
        *_scenario(runs.equilibrium, runs.baseline),
        *_accept_false_study(runs.studies["accept_false"], runs.baseline),
        *_delay_study(runs.studies["delay"]),
    ]
    by_figure.sort(key=lambda number: number.figure or 0)
    return [*by_figure, Number(None, "iterations of Algorithm 1", "at most 16", most)]


def explained(runs: Runs) -> list[Number]:
    """The numbers whose difference has a known `CAUSE`, computed again with that cause."""
    first, final = runs.reweighted.output("qoi", [0.0, runs.reweighted.horizon])[DEGREE_15]
    return [
        Number(5, "QoI, k=15, t=0", _QOI_AT_15[0], first),
        Number(5, "QoI, k=15", _QOI_AT_15[1], final),
    ]


def _scenario(eq: Solution, baseline: Solution) -> Iterator[Number]:
    yield Number(2, "alpha, k=1, largest", "zero", _largest_alpha(eq, 0))
    for k, onset, final in ((10, "0.83", "0.01"), (20, "0.56", "0.1")):
        yield Number(2, f"alpha, k={k}, onset", onset, _onset(eq, DEGREES.index(k)))
        yield Number(2, f"alpha, k={k}", final, _alpha(eq, DEGREES.index(k)))
    ours, theirs = (solution.distribution("I", eq.horizon) for solution in (eq, baseline))
    for k, paper, mass in zip(DEGREES, ("0.0212", "0.009", "0.0078", "0.0065"), ours, strict=True):
        yield Number(3, f"infected, k={k}", paper, mass)
    for k, paper, mass in zip(DEGREES, ("0.45", "0.95", "0.97", "0.98"), theirs, strict=True):
        yield Number(3, f"baseline infected, k={k}", paper, mass)
    yield Number(3, "fewer infected, k=15", "99%", 100 * (1 - ours[2] / theirs[2]))
    yield Number(4, "theta", "0.0085", _theta(eq))
    yield Number(4, "baseline theta", "0.94", _theta(baseline))
    yield Number(4, "fall in theta", "99%", 100 * (1 - _theta(eq) / _theta(baseline)))
    for name, solution, k, first, final in (
        ("QoI", eq, 15, *_QOI_AT_15),
        ("QoI", eq, 20, "9.8", "3.64"),
        ("baseline QoI", baseline, 15, "16", "-12.75"),
        ("baseline QoI", baseline, 20, "21", "-17"),
    ):
        values = solution.output("qoi", [0.0, eq.horizon])[DEGREES.index(k)]
        yield Number(5, f"{name}, k={k}, t=0", first, values[0])
        yield Number(5, f"{name}, k={k}", final, values[1])
    yield Number(5, "QoI gain / |baseline|, k=20", "1.2", _gain(eq, baseline))


def _accept_false_study(cases: dict[float, Solution], baseline: Solution) -> Iterator[Number]:
    for value, theta, qoi in ((0.3, "0.01", "2.7"), (0.5, "0.013", "2.37")):
        case, eq = f"accept_false={value}:", cases[value]
        yield Number(6, f"{case} alpha, k=20, largest", "zero", _largest_alpha(eq, HUB))
        yield Number(7, f"{case} theta", theta, _theta(eq))
        yield Number(8, f"{case} QoI, k=20", qoi, _qoi(eq))
    fall = 100 * (1 - _theta(cases[0.5]) / _theta(baseline))
    yield Number(7, "accept_false=0.5: fall in theta", "97%", fall)
    yield Number(8, "accept_false=0.1: QoI gain, k=20", "99%", 100 * _gain(cases[0.1], baseline))
    crossing = brentq(lambda t: _qoi(cases[0.5], t) - _qoi(cases[0.1], t), 0.0, baseline.horizon)
    yield Number(8, "accept_false=0.1, 0.5: QoI curves cross", "0.57", crossing)


def _delay_study(cases: dict[float, Solution]) -> Iterator[Number]:
    # The paper gives 0.3 and 0.56 as the onsets for the delays 0.3 and 0.5, but says elsewhere
    # that 0.56 belongs to the delay 0.3. We take the two as swapped.
    yield Number(9, "delay=0.5: alpha, k=20, onset", "0.3", _onset(cases[0.5], HUB))
    yield Number(9, "delay=0.9: alpha, k=20, t=0", "zero", cases[0.9].control("alpha", 0.0)[HUB])
    yield Number(11, "delay=0.3: QoI, k=20, t=0", "10", _qoi(cases[0.3], 0.0))
    for value, alpha, theta, qoi in ((0.5, "0.1846", "0.01", "2.15"), (0.9, "0.3", "0.015", "0.6")):
        case, eq = f"delay={value}:", cases[value]
        yield Number(9, f"{case} alpha, k=20", alpha, _alpha(eq, HUB))
        yield Number(10, f"{case} theta", theta, _theta(eq))
        yield Number(11, f"{case} QoI, k=20", qoi, _qoi(eq))


def _alpha(eq: Solution, c: int) -> float:
    return float(eq.control("alpha", eq.horizon)[c])


def _largest_alpha(eq: Solution, c: int) -> float:
    return float(eq.control("alpha", np.linspace(0.0, eq.horizon, 901))[c].max())


def _onset(eq: Solution, c: int) -> float:
    return float(min(eq.junctions[c], default=math.nan))


def _theta(eq: Solution) -> float:
    return float(eq.mean_field("theta", eq.horizon))


def _qoi(eq: Solution, t: float | None = None) -> float:
    return float(eq.output("qoi", eq.horizon if t is None else t)[HUB])


def _gain(eq: Solution, baseline: Solution) -> float:
    return (_qoi(eq) - _qoi(baseline)) / abs(_qoi(baseline))
