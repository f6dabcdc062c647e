"""The bookkeeping of one solve: its limits, its history, and the `Solution` at its end."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import ConvergenceError
from ..model.game import Game
from ..model.minimiser import FREE
from ..numerics import Array
from ..numerics.mesh import FIXED, JUNCTION, RESOLUTION, Cuts, Mesh
from ..response.cells import Response
from ..response.junctions import find_junctions
from ..response.problem import Breakdown, Discretisation, Exhausted, Market, Problem
from ..solution.certificate import Certificate, certify
from ..solution.curves import Curves, Names
from ..solution.result import Iteration, Solution
from .options import MAX_ITERATIONS


@dataclass
class Run:
    game: Game
    problem: Problem
    setup: Discretisation
    method: str
    tol: float
    max_iterations: int = MAX_ITERATIONS
    progress: Callable[[Iteration], None] | None = None
    # The shadow prices that a player who deviates from a fixed policy would face.
    rival_price: Callable[[Market], Array] | None = None
    history: list[Iteration] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)

    def record(self, residual: float, response: Response) -> None:
        seconds = time.perf_counter() - self.started
        intervals = int(response.mesh.counts.max())
        self.history.append(Iteration(len(self.history) + 1, residual, intervals, seconds))
        if self.progress is not None:
            self.progress(self.history[-1])

    def check_limits(self) -> None:
        if len(self.history) >= self.max_iterations:
            raise Exhausted(f"max_iterations={self.max_iterations} was reached")
        self.setup.check_limits(0)

    def solution(self, market: Market, response: Response, floor: float | None) -> Solution:
        """Certify an iterate that was computed to the local tolerance `floor`, and give it names.

        One that reached no floor is checked only to the accuracy that its residual deserves, and
        gets a little extra time for that.
        """
        limits = self.setup
        if floor is None:
            floor = max(self.tol, min([1e-3, *(step.residual for step in self.history)])) / 8
            now = time.perf_counter()
            grace = now + 1 + (now - self.started) / 4
            limits = replace(limits, deadline=max(limits.deadline, grace))
        system, names = self.problem.system, Names.of(self.game)
        curves = Curves(
            market.price,
            market.field,
            response.mass_curve,
            response.value_curve,
            response.control_curve,
        )
        rival = self.rival_price(market) if self.rival_price else None
        try:
            certificate = certify(
                self.problem, curves, max(floor / 2, 1e-14), names, limits=limits, rival_price=rival
            )
        except (Breakdown, Exhausted) as reason:
            certificate = Certificate(math.inf, math.inf, math.inf, f"not checked, as {reason}")
        first = response.mesh.first
        start = curves.value.take(first).across(np.zeros(1))[:, 0]
        charged = (market.price * np.add.reduceat(response.spent, first)).sum(axis=1)
        unlimited = np.full(len(names.mean_fields), np.inf)
        is_constant = system.equations.quantity_is_constant
        return Solution(
            game=self.game,
            method=self.method,
            tol=self.tol,
            certificate=certificate,
            history=tuple(self.history),
            seconds=time.perf_counter() - self.started,
            share=system.share.copy(),
            class_costs=(system.initial * start).sum(axis=1) - charged,
            junctions=self._junctions(market, response),
            _names=names,
            _curves=curves,
            _bounds=(system.lower, system.upper),
            _field_range=system.field_range(np.zeros(()))
            if is_constant
            else (-unlimited, unlimited),
        )

    def _junctions(self, market: Market, response: Response) -> list[Array]:
        if self.setup.edges is None or self.problem.policy is not None:
            return _regime_changes(market, response, self.tol)
        roots = find_junctions(market, response.value_curve, 0.0)
        mesh = Mesh.cut(
            Cuts.join([roots, response.mesh.take(response.mesh.first).cuts]), self.game.horizon
        )
        return [times[1:] for times in np.split(mesh.start, mesh.first[1:])]

    def failure(self, reason: Exception, best: Solution | None) -> ConvergenceError:
        message = f"the {self.method} method did not reach tol={self.tol:g}: {reason}."
        if best is not None and math.isfinite(estimate := best.certificate.error_estimate):
            message += (
                f" The best iterate's error is about {estimate:.1e}, in {best.certificate.worst}."
            )
        advice = getattr(reason, "advice", "") or self._advice(best)
        return ConvergenceError(f"{message} {advice}", best)

    def _advice(self, best: Solution | None) -> str:
        if self.method == "sweep":
            return "Try damping=0.5, or method='indirect'."
        if best is not None and (estimate := best.certificate.error_estimate) < 1e-2:
            looser = 10.0 ** math.ceil(math.log10(estimate))
            return f"Try tol={looser:g}, or a higher limit if one was reached."
        advice = "Try a higher limit if one was reached, or guess= the solution of a nearby game."
        if self.game.budgets:
            advice += " Check also that each budget can be kept, and spent exactly at some price."
        return advice


def _regime_changes(market: Market, response: Response, tol: float) -> list[Array]:
    """The cell boundaries across which a control changes its regime, or jumps."""
    mesh, system = response.mesh, market.system
    bounds = system.lower[mesh.owner, None], system.upper[mesh.owner, None]
    # A search that stops just short of a bound has not met it.
    on_bound = ((response.control == bounds[0]) | (response.control == bounds[1])).any(axis=1)
    regime = np.where(on_bound, response.regime[:, 0], FREE)
    sides = response.control_curve.ends()
    changes = (regime[1:] != regime[:-1]).any(axis=1)
    gaps = np.abs(sides[1:, 0] - sides[:-1, 1]).max(axis=1, initial=0.0)
    changes |= (gaps > min(100 * tol, 1e-3)) & np.isin(mesh.origin[1:], (JUNCTION, FIXED))
    cells = np.flatnonzero(changes & (mesh.start[1:] > 0)) + 1
    # A jump may be spread over a few cells that last an instant.
    is_repeat = np.abs(np.diff(mesh.start[cells], prepend=-1.0)) < 16 * RESOLUTION * mesh.horizon
    cells = cells[~(is_repeat & (np.diff(mesh.owner[cells], prepend=-1) == 0))]
    return np.split(mesh.start[cells], cells.searchsorted(mesh.first[1:]))
