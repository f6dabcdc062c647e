"""Algorithm 1 of Abuzainab and Saad (arXiv:1802.06887): the forward–backward sweep.

Integrate the population forward under the old control, integrate the HJ equations backward under
the resulting mean fields, take their best response as the new control, and stop when the control no
longer moves. Nothing accelerates or safeguards it, so it can cycle.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..certificate.check import Verdict
from ..model.flow import MeanFieldFlow
from ..numerics import EPSILON, Array
from ..numerics.mesh import JUNCTION, KINK, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import fitting, gauss_points
from ..response.indirect.method import Indirect
from ..response.method import FixedPolicy
from ..response.problem import Problem
from ..response.rounds import Guess, Request
from ..results.solution import Solution
from ..systems.reduced.controller import TIGHTEST
from ..systems.reduced.pseudo_transient import PseudoTransient
from ..systems.reduced.start import cold_start
from ..systems.reduced.system import ReducedSystem
from . import diagnosis, tolerances
from .driver import Strategy, better, drive
from .run import Run
from .tightening import Candidate, Tightening

_NORM_POINTS = 1001  # ‖α − α_old‖ is the largest difference on this many equally spaced times
_INSTANT = 1e-10  # of the horizon
_JUMP = 30.0  # times the inner tolerance: a smaller step in a mean field may be the mesh's error
_FALL = 0.99  # an error below this part of the least so far shows that the sweeps still gain


class Algorithm1(Indirect):
    """The backward sweep is the indirect response. This adds the control that it iterates on."""

    def __init__(self, policy: Piecewise, damping: float) -> None:
        self.policy, self._damping = policy, damping

    def change_to(self, new: Piecewise) -> float:
        """Measure ‖α − α_old‖, the change from the present control to `new`."""
        t, classes = np.linspace(0.0, new.mesh.horizon, _NORM_POINTS), new.mesh.classes[:, None]
        return float(np.abs(new(t, classes) - self.policy(t, classes)).max(initial=0.0))

    def update(self, new: Piecewise, tolerance: float) -> None:
        self.policy = _blend(new, self.policy, self._damping, tolerance) if self._damping else new

    def with_kinks(self, flow: MeanFieldFlow, tolerance: float) -> MeanFieldFlow:
        """The mean fields bend where the old control did, so the backward sweep's mesh should.

        Those of controls also jump where it did. The certificate measures such a jump in time.
        """
        mesh, system = flow.field.mesh, flow.system
        bends = np.isin(mesh.start, self.policy.mesh.times_of(JUNCTION))
        ends = flow.field.ends()[..., system.equations.formulas.control_fields]
        steps = np.append(0.0, np.abs(ends[1:, 0] - ends[:-1, 1]).max(axis=1, initial=0.0))
        jumps = (steps > _JUMP * tolerance) & ~np.isin(mesh.start, system.breakpoints)
        marked = replace(mesh, origin=np.select([jumps, bends], [JUNCTION, KINK], mesh.origin))
        return replace(flow, field=replace(flow.field, mesh=marked))


def _blend(new: Piecewise, old: Piecewise, damping: float, tolerance: float) -> Piecewise:
    """Return (1 − damping)·new + damping·old, with only the old breakpoints that still matter."""
    nodes, horizon = gauss_points(new.size), new.mesh.horizon

    def values(mesh: Mesh) -> Array:
        t, class_index = mesh.times(nodes), mesh.class_index[:, None]
        return (1 - damping) * new(t, class_index) + damping * old(t, class_index)

    both = Mesh.cut(Cuts.join([new.mesh.cuts, old.mesh.cuts]), horizon)
    coarse = Piecewise(new.mesh, fitting(nodes) @ values(new.mesh))
    error = np.abs(coarse(both.times(nodes), both.class_index[:, None]) - values(both))
    parent = new.mesh.locate(both.class_index, both.start + both.width / 2)[0]
    poor = parent[error.max(axis=(1, 2), initial=0.0) > tolerance]
    mesh = Mesh.cut(Cuts.join([new.mesh.cuts, both.cuts.take(np.isin(parent, poor))]), horizon)
    coefficients = fitting(nodes) @ values(mesh)
    # Jumps too close for a mesh to part leave a ramp in which the rounding of t itself would show.
    rounding = np.abs(coefficients[:, 1:]).max(axis=(1, 2), initial=0.0) * EPSILON * horizon
    coefficients[(mesh.width < _INSTANT * horizon) & (rounding > tolerance * mesh.width), 1:] = 0.0
    return Piecewise(mesh, coefficients)


def run_sweeps(run: Run, algorithm: Algorithm1, epsilon: float | None) -> Solution:
    """Stop at `epsilon` or on a fixed mesh, and otherwise once the certificate accepts."""
    sweeps = _Sweeps(run, algorithm, run.tol if epsilon is None else epsilon)
    is_final = epsilon is not None or run.setup.edges is not None
    strategy = Strategy("Algorithm 1", 1, sweeps.first_result if is_final else sweeps.results)
    report = drive([strategy], run.history, run.setup.deadline)
    best = report.best
    if best is not None and (is_final or best.converged):
        return best
    if sweeps.last is not None:
        best = better(best, sweeps.run.certified(*sweeps.last._replace(tolerance=None))[0])
    raise run.failure(report.limit or report.failures[strategy.name], best)


class _Sweeps(Tightening):
    """Sweep until the control changes by no more than `threshold`, which falls if need be."""

    def __init__(self, run: Run, algorithm: Algorithm1, threshold: float) -> None:
        super().__init__(run, tolerances.for_algorithm_1(min(run.tol, threshold)))
        self.algorithm, self.threshold = algorithm, threshold
        self.last: Candidate | None = None
        self._guess: Guess | None = None
        self._change = self._least_error = float("inf")

    def first_result(self) -> list[Solution]:
        return [next(self.results())]

    def converge(self) -> Candidate:
        run, algorithm, tolerance = self.run, self.algorithm, self.tolerance
        guess = self._guess = self._guess or cold_start(run.problem, run.setup).guess
        while True:
            run.history.check_limit()
            if last := self.last:
                algorithm.update(last.response.control_curve, tolerance)
                guess = replace(guess, value=last.response.value_curve)
            flow = forward(run, algorithm.policy, tolerance, last.flow if last else None)
            flow = algorithm.with_kinks(flow, tolerance)
            response = algorithm.respond(Request(run.problem, run.setup, flow, tolerance), guess)
            self.last = Candidate(flow, response, tolerance)
            self._change = algorithm.change_to(response.control_curve)
            run.history.note(self._change, response.intervals)
            if self._change <= max(self.threshold, tolerance):
                return self.last

    def amend(self, result: Solution, verdict: Verdict) -> bool:
        """Go on in any deeper basin that was found, and for as long as more sweeps may help."""
        run, error = self.run, result.certificate.error_estimate
        # A jump can move unseen between the times at which the change is measured.
        is_falling = error < _FALL * self._least_error
        self._least_error, self.threshold = min(error, self._least_error), self.threshold / 4
        if verdict.hints != run.problem.hints:
            self.run = replace(run, problem=replace(run.problem, hints=verdict.hints))
            return True
        if verdict.is_unproved:
            raise diagnosis.unproved(verdict)
        return self._change > self.tolerance or (is_falling and self.tolerance <= TIGHTEST)


def forward(
    run: Run, policy: Piecewise, tolerance: float, near: MeanFieldFlow | None = None
) -> MeanFieldFlow:
    """Return the mean fields of a population that follows `policy`."""
    problem = Problem(run.problem.system, policy)
    start = cold_start(problem, run.setup)
    start = replace(start, flow=near or start.flow)
    system = ReducedSystem.at(problem, run.setup, FixedPolicy(policy), start)
    return PseudoTransient(system).converge(tolerance).flow
