"""Repeat rounds of work on each class, refining its mesh, until the class has settled."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from ..model.flow import MeanFieldFlow
from ..numerics import Array, interrupts
from ..numerics.mesh import Cuts
from ..numerics.piecewise import Piecewise
from .problem import Discretisation, Problem
from .response import Response

MOST_ROUNDS = 40  # as many as the lattice has levels

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Request:
    """This asks a method for the response to the mean fields and prices in `flow`."""

    problem: Problem
    setup: Discretisation
    flow: MeanFieldFlow
    tolerance: float  # the bound on each cell's error
    # Whether the control itself must be that accurate, or only its effect on u and m.
    with_control: bool = True
    # A caller that corrects for the policy residual can allow one above `tolerance`.
    policy_residual: float = 0.0

    @property
    def precision(self) -> float:
        """The accuracy in time to which junctions are located.

        A control may change 10⁴ times as fast as the time and be no jump, hence the factor.
        """
        return 1e-4 * self.tolerance * min(self.flow.system.horizon, 1.0)


@dataclass(frozen=True, eq=False)
class Guess:
    """This is the starting point of a response, for some or all of the classes."""

    value: Piecewise
    cuts: Cuts  # mesh points to include
    control: Piecewise | None = None  # on the mesh of `value`; None in a cold start
    # The sorted times of the gradual controls' junctions, which the cuts at kinks are to follow.
    skipped: Array = field(default_factory=lambda: np.empty(0))

    def take(self, cells: Array | slice) -> Guess:
        """Return the guess for only the classes that own these cells."""
        value = self.value.take(cells)
        cuts = self.cuts.take(np.isin(self.cuts.class_index, value.mesh.classes))
        return Guess(value, cuts, self.control and self.control.take(cells), self.skipped)


def in_blocks(
    task: Callable[[Guess], _Result], setup: Discretisation, guess: Guess
) -> Iterable[_Result]:
    """Run `task` on runs of classes, in worker processes if there are any."""
    blocks = setup.blocks(guess.value.mesh, guess.value.coefficients.shape[2])
    if len(blocks) == 1:
        return [task(guess)]
    return setup.map(partial(_in_time, task, setup), map(guess.take, blocks))


def _in_time(task: Callable[[Guess], _Result], setup: Discretisation, guess: Guess) -> _Result:
    with interrupts.until(setup.deadline):
        return task(guess)


def settle(
    one_round: Callable[[Guess], tuple[Response, Array]], request: Request, guess: Guess
) -> Response:
    """Repeat `one_round` on refined meshes until every class meets the tolerance.

    `one_round` returns a response, and whether each of its cells needs a further round. After
    `MOST_ROUNDS` the latest response stands, for the certificate to judge.
    """
    setup = request.setup
    settled: list[Response] = []
    for _ in range(MOST_ROUNDS):
        response, is_stale = one_round(guess)
        mesh = response.mesh
        excess = response.error(request.with_control) / request.tolerance
        excess *= setup.lattice.can_split(mesh)
        unsettled = is_stale | ((excess > 1) & (setup.edges is None))
        again = np.logical_or.reduceat(unsettled, mesh.first).repeat(mesh.counts)
        if not again.any():
            return Response.join([*settled, response])
        if not again.all():
            settled.append(response.take(~again))
            response, excess = response.take(again), excess[again]
        cuts = response.refined(setup.lattice, excess, request.flow.kinks)
        guess = Guess(
            response.value_curve, cuts, response.control_curve, response.skipped_junctions
        )
    return Response.join([*settled, response])
