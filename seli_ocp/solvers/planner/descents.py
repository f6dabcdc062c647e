"""Descend from many starts by the NLP, and keep the distinct local optima."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...model.control_problem import ControlProblem, Terms
from ...model.controls import inset, made_finite
from ...model.graph import KINKS, column, has_any
from ...numerics import Array, interrupts
from ...numerics.failures import Breakdown, Exhausted
from ...numerics.mesh import Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.refinement import equal_parts
from .nlp import Optimum, PlannerNlp
from .policies import Outcome, Simulator

_CELLS = 48  # enough to find a basin
_SLOWER = 4.0  # than the discount: a cell's error grows with about this power of its width
_MOST_JUMPS = 60  # of a start's, that become points of the mesh
_EFFORT = 2000  # descents times the states and controls of all classes, beyond the first two
_MOST_HOPS = 4  # from the best optimum so far into deeper basins of H
_SAME_COST, _SAME_STATES = 1e-5, 3e-2  # two optima this close in both are one
_KEPT = 1e-6  # a least violation below this part of a limit's size may be the NLP's own error
_ACCURACY = 1e-9  # of a policy's cost
_LARGE, _ROUGHLY = 200, 1e-6  # with more states, that cost is found only so accurately
_EVEN = np.linspace(0, 1, 257)  # parts of a control's range
_NEAR_A_BOUND = np.geomspace(1e-6, 1, 61)  # likewise, as a generous bound hides the useful values
_GRID = np.unique(np.concatenate([_EVEN, _NEAR_A_BOUND, 1 - _NEAR_A_BOUND]))
_MOST_CONTROLS = 16  # the last ones, and so the levers; each takes an evaluation of the whole grid
_CLEARLY = 1e-4  # of a typical cost per unit time: a smaller gain may be the NLP's own error


@dataclass
class Basin:
    """One local optimum, with the starts that lead to it."""

    optimum: Optimum
    objective: float  # the NLP's own figure for its cost
    starts: list[Outcome]


@dataclass
class Descents:
    """The starts of one planner, and the optima to which the NLP has descended from them."""

    problem: ControlProblem
    starts: list[Outcome] = field(default_factory=list)  # in the order in which they were given
    basins: list[Basin] = field(default_factory=list)  # the cheapest first

    def __post_init__(self) -> None:
        self._simulate = Simulator(self.problem)

    @property
    def accuracy(self) -> float:
        """The relative accuracy of a start's cost."""
        return _ROUGHLY if len(self.problem.initial) > _LARGE else _ACCURACY

    def outcome(self, name: str, policy: Piecewise) -> Outcome:
        return self._simulate(name, policy, self.accuracy)

    def add_starts(self, policies: Iterable[tuple[str, Piecewise]]) -> None:
        """Evaluate these named policies, and keep those under which every cost is finite."""
        for name, policy in policies:
            with suppress(Breakdown):
                self.starts.append(self.outcome(name, policy))

    @property
    def unit(self) -> float:
        """A typical cost."""
        sizes = [abs(start.cost) for start in self.starts if start.cost]
        return float(np.quantile(sizes, 0.25)) if sizes else 1.0

    @property
    def cheapest_start(self) -> Outcome | None:
        """The cheapest of the starts that keep every limit."""
        return min((x for x in self.starts if x.is_feasible), key=lambda x: x.cost, default=None)

    def chosen(self) -> list[Outcome]:
        """List the starts to descend from. A large problem gets the first, and a few cheap ones."""
        count = max(_EFFORT // (len(self.problem.initial) + self.problem.bounds.shape[1]), 2)
        others = sorted(self.starts[1:], key=lambda start: (not start.is_feasible, start.cost))
        return [*self.starts[:1], *others][:count]

    def descend(self) -> None:
        """Fill `basins`, or raise if no start leads to an optimum."""
        if not self.starts:
            raise Breakdown("a rate or a cost is not finite under any of the starting policies")
        mesh, failure = self._first_mesh(), None
        nlp = PlannerNlp(self.problem, mesh, self.unit)
        for start in self.chosen():
            interrupts.check()
            try:
                self._keep(nlp.descend(start.control, start.state), start)
            except Breakdown as reason:
                # IPOPT is slow to give up, so see at once whether any policy keeps the limits.
                if failure is None and not self.basins and self.cheapest_start is None:
                    feasible = self._feasible_policy(mesh)
                    with suppress(Breakdown):
                        self._keep(nlp.descend(feasible.policy, feasible.states), start)
                failure = reason
        if failure is not None and not self.basins:
            terms = column([*self.problem.open_terms[2]])
            advice = (
                "A kink, as of fmax or fabs, may be the cause: square it, or write it as a cap."
            )
            raise Exhausted(str(failure), advice if has_any(terms, KINKS) else "Try a guess.")
        for _ in range(_MOST_HOPS):
            best = self.basins[0]
            if (policy := in_deeper_basins(self.problem, best.optimum, self.unit)) is None:
                break
            with suppress(Breakdown):
                start = self.outcome("a deeper basin of H", policy)
                self._keep(nlp.descend(start.control, start.state), start)
            if self.basins[0] is best:
                break

    def finer(self, found: Optimum) -> Optimum:
        """Find the same optimum on more cells, most of them where its controls change."""
        mesh, span = found.mesh, np.maximum(np.ptp(found.control, axis=0), 1e-300)
        change = (np.abs(np.diff(found.control, axis=0)) / span).max(axis=1, initial=0.0)
        binds = found.cap_price > 1e-4 * found.cap_price.max(axis=0, initial=0.0)
        is_junction = (change > 0.1) | np.diff(binds, axis=0).any(axis=1)
        is_near = np.convolve(is_junction, np.ones(4), "full")[1:-1] > 0
        edges = np.append(
            equal_parts(mesh, mesh.width / np.where(is_near, 6, 2)).time, mesh.horizon
        )
        nlp = PlannerNlp(self.problem, Mesh.common(edges), self.unit)
        return self._costed(nlp.descend(found.policy, found.states))

    def within_the_limits(self, found: Optimum) -> Outcome:
        """Evaluate the NLP's policy. If it passes a limit between nodes, solve with a margin."""
        outcome = self.outcome("the NLP's", found.policy)
        if outcome.is_feasible:
            return outcome
        nlp = PlannerNlp(self.problem, found.mesh, self.unit)
        margin = 2 * np.maximum(outcome.excess, 0.0)
        return self.outcome("the NLP's", nlp.descend(found.policy, found.states, margin).policy)

    def _costed(self, found: Optimum) -> Optimum:
        """Replace the cost by the true cost of the policy, plus the price of any limit passed.

        The NLP's own figure has the error of its mesh, which IPOPT may even have made use of.
        """
        problem, outcome = self.problem, self.outcome("", found.policy)
        caps = np.exp(-problem.discount * found.mesh.end) @ found.cap_price
        prices = np.append(caps, found.costate[0] * problem.state_weights)
        return replace(found, cost=outcome.cost + float(prices @ np.maximum(outcome.excess, 0.0)))

    def _keep(self, found: Optimum, start: Outcome) -> None:
        """Credit `start` to the known basin that holds this optimum, or else add a basin."""
        for basin in self.basins:
            apart = np.abs(self.problem.masses(found.state - basin.optimum.state)).max(axis=(1, 2))
            apart = (apart[1:] * np.exp(-self.problem.discount * found.mesh.end)).max()
            if (
                abs(found.cost - basin.objective) <= _SAME_COST * self.unit
                and apart <= _SAME_STATES
            ):
                basin.starts.append(start)
                return
        self.basins.append(Basin(self._costed(found), found.cost, [start]))
        self.basins.sort(key=lambda basin: basin.optimum.cost)

    def _first_mesh(self) -> Mesh:
        """Spread half of the cells evenly, and put half where the starts' players move."""
        problem, count = self.problem, _CELLS
        t = np.unique(
            np.concatenate(
                [
                    np.linspace(0, problem.horizon, 500),
                    problem.system.discount_times,
                    *(x.state.mesh.start for x in self.starts[:3]),
                ]
            )
        )
        moves = np.zeros(len(t) - 1)
        for start in self.starts:
            own = (
                np.abs(np.diff(problem.masses(start.state(t)), axis=0)).sum(axis=-1)
                @ problem.system.share
            )
            moves += np.sqrt(own * np.diff(t))  # the root keeps a thin layer from taking them all
        # With a discount, much of either half goes to the times that count.
        counts = np.exp(-problem.system.discount.max() * t[:-1] / _SLOWER)
        parts = np.array([np.diff(t), np.diff(t) * counts, moves * counts, moves * counts])
        parts /= np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
        measure = np.append(0.0, parts.sum(axis=0).cumsum())
        edges = np.interp(np.linspace(0, measure[-1], count + 1), measure, t)
        first = self.starts[0].control
        jumps = np.abs(first.ends()[1:, 0] - first.ends()[:-1, 1]).max(axis=1, initial=0.0) > 1e-3
        given = first.mesh.start[1:][jumps] if jumps.sum() <= _MOST_JUMPS else []
        fixed = np.union1d(problem.breakpoints, [0.0, problem.horizon])
        for points in (given, edges):
            nearest = np.abs(np.subtract.outer(points, fixed)).min(axis=1, initial=np.inf)
            fixed = np.union1d(
                fixed,
                np.compress(nearest > 0.3 * np.interp(points, edges, np.gradient(edges)), points),
            )
        return Mesh.common(fixed)

    def _feasible_policy(self, mesh: Mesh) -> Optimum:
        """Minimise how far the limits are passed. Raises `Exhausted` if some must be."""
        problem = self.problem
        limits = np.append(problem.cap_limits, problem.final_limits)
        excess = np.array([start.excess for start in self.starts])
        unit = np.where(np.isfinite(limits), np.maximum(np.abs(limits), excess.min(axis=0)), 1.0)
        unit = np.where(unit > 0, unit, 1.0)
        nlp, found = PlannerNlp(problem, mesh, 1.0, unit), []
        order = np.argsort(np.maximum(excess / unit, 0.0).sum(axis=1), kind="stable")
        for k in order[: len(self.chosen())].tolist():
            with suppress(Breakdown):
                found.append(nlp.descend(self.starts[k].control, self.starts[k].state))
                if found[-1].cost <= _KEPT:
                    return found[-1]
        nearest = [self.starts[order[0]]]
        if found:
            nearest.append(self.outcome("nearest", min(found, key=lambda x: x.cost).policy))
        least = min((x.excess for x in nearest), key=lambda x: np.maximum(x / unit, 0.0).sum())
        broken = np.flatnonzero(least / unit > min(1e-3, (least / unit).max() / 2))
        least, limits = least * problem.limit_units, limits * problem.limit_units
        names = " and ".join(
            f"{problem.limit_labels[k]} by {least[k]:.4g} (it reaches {limits[k] + least[k]:.6g}, "
            f"against a limit of {limits[k]:.6g})" for k in broken
        )  # fmt: skip
        raise Exhausted(
            f"no policy was found that keeps every limit. The least violation passes {names}",
            "Try a larger limit"
            + (
                ", wider bounds on the levers, or a guess that keeps it." if problem.levers else "."
            ),
        )


def in_deeper_basins(problem: ControlProblem, found: Optimum, unit: float) -> Piecewise | None:
    """Return the NLP's policy with its controls moved into deeper basins of H, or None if none is.

    IPOPT stops at a local minimum in every cell. Pontryagin's principle asks for the least H, so a
    grid of each control's range is tried under the NLP's own states and costates. `unit` is a
    typical cost.
    """
    control, bounds = found.control.copy(), inset(*problem.bounds)
    low, high = made_finite(*bounds)
    margin = _CLEARLY * min(unit, abs(found.cost)) / problem.horizon
    for k in range(len(low))[-_MOST_CONTROLS:]:
        values = low[k] + (high[k] - low[k]) * _GRID
        trials = np.repeat(control[None], len(values), axis=0)
        trials[..., k] = values[:, None]
        (level, used), (height, capped) = (
            _hamiltonian(problem, found, w) for w in (control, trials)
        )
        is_allowed = (capped <= np.maximum(used, problem.cap_limits)).all(axis=-1)
        best = np.where(is_allowed & np.isfinite(height), height, np.inf).argmin(axis=0)
        is_between = (values[:, None] - values[best]) * (values[:, None] - control[:, k]) < 0
        is_beyond_a_hill = (is_between & (height > level)).any(axis=0)
        is_deeper = is_beyond_a_hill & (height[best, np.arange(len(best))] < level - margin)
        control[is_deeper, k] = values[best[is_deeper]]
    return None if (control == found.control).all() else Piecewise(found.mesh, control[:, None])


def _hamiltonian(problem: ControlProblem, found: Optimum, control: Array) -> tuple[Array, Array]:
    """Evaluate H and the caps' terms in the middle of each cell, for these controls."""
    t = found.mesh.start + found.mesh.width / 2
    terms = Terms(*problem.evaluated(t[:, None], found.states(t), control)[:-1])
    with np.errstate(all="ignore"):
        moves = (terms.flux * problem.state_weights * found.costates(t)).sum(axis=-1)
        return terms.running @ problem.cost_weights + moves, terms.capped
