"""Find a response by a sequence of NLPs, each meshed on the junctions of the one before."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.controls import FREE
from ...model.flow import MeanFieldFlow
from ...numerics import Array
from ...numerics.failures import Breakdown
from ...numerics.mesh import Cuts, Mesh
from ..gradual import gradual_controls
from ..outcome import outcome
from ..policy import Gradual, Policy
from ..response import Response
from ..rounds import Guess, Request, settle
from . import signs
from .active_set import Multipliers, by_node, multipliers_at
from .nlp import Optimum
from .scaling import Scaled, Start, scaled
from .solver import ClassSolver
from .starts import cold_start, fading, warm_start

_CYCLE = 8  # rounds in a row with wrong signs, after which the bounded NLP is solved afresh
_MOST_BOUNDED = 5  # solves of a class's bounded NLP in one response
_SECOND_COLD_CELLS = 32  # the fewest cells for a second try after a cold start has failed


class Rounds:
    def __init__(self, request: Request) -> None:
        self.solver, self._request = ClassSolver(request), request
        self._is_fixed = request.setup.edges is not None
        self._wrong_rounds: Counter[int] = Counter()  # by class, in a row
        self._bounded_solves: Counter[int] = Counter()

    def respond(self, guess: Guess) -> Response:
        """Find a response whose multipliers have the right signs, or raise `Breakdown`."""
        try:
            return self._settled(guess)
        except Breakdown as first:
            if guess.control is not None or self._is_fixed:
                raise
            # In a long cell, a fast control can empty the NLP's mass, which then has no minimum.
            mesh, lattice = guess.value.mesh, self._request.setup.lattice
            finer = lattice.fill(mesh, np.full(len(mesh), mesh.horizon / _SECOND_COLD_CELLS))
            try:
                return self._settled(replace(guess, cuts=Cuts.join([guess.cuts, finer])))
            except Breakdown:
                raise first from None

    def _settled(self, guess: Guess) -> Response:
        self._bounded_solves.clear()
        self._wrong_rounds.clear()
        response = settle(self._round, self._request, guess)
        if wrong := +self._wrong_rounds:
            raise _no_active_set(min(wrong))
        return response

    def _round(self, guess: Guess) -> tuple[Response, Array]:
        request, flow = self._request, self._request.flow
        is_gradual = gradual_controls(request, guess.value)
        if guess.control is None:
            start, active_set = cold_start(request, guess), None
        else:
            start, active_set = warm_start(request, guess, guess.control, is_gradual)
        nlps, mesh = scaled(flow, request.setup.scheme, start), start.mesh
        if active_set is None and is_gradual is not None and is_gradual.all():
            # The NLP is convex in each control, so the active set can be found without the barrier,
            # which takes hundreds of iterations on a stiff grid.
            active_set = np.full(start.control.shape, FREE, dtype=np.int8)
            nlps = scaled(flow, request.setup.scheme, self.solver.rescued(nlps, active_set), True)
        sets = (
            [None] * len(mesh.first) if active_set is None else np.split(active_set, mesh.first[1:])
        )
        solved = [self._solve(nlps.of_class(k), own, is_gradual) for k, own in enumerate(sets)]
        found = Optimum(*map(np.concatenate, zip(*(end for end, _ in solved), strict=True)))
        is_rough = np.repeat([only_starts for _, only_starts in solved], mesh.counts)

        inside = start.limits.clip(found.control)
        found = _without_noise(flow, start, found, inside)
        bounds = multipliers_at(
            flow.system, mesh.class_index[:, None], start.points, found.value, inside
        )
        if active_set is None or is_rough.any():
            seen = by_node(flow.system, mesh, bounds)
            active_set = (
                seen if active_set is None else np.where(is_rough[:, None, None], seen, active_set)
            )
        policy = Policy(
            mesh, start.points, found.control, active_set, *_sensitivity(bounds, active_set)
        )
        if is_gradual is not None:
            beyond = _beyond(bounds, active_set, is_gradual, inside - found.control)
            policy = replace(policy, gradual=Gradual(is_gradual, beyond, bounds.slopes.curvature))
        response = outcome(
            request.setup, flow, policy, request.tolerance, (found.value, found.value_end)
        )
        return response, self._check(response, found, bounds, is_rough)

    def _solve(
        self, nlp: Scaled, active_set: Array | None, is_gradual: Array | None
    ) -> tuple[Optimum, bool]:
        """Return one class's optimum, and whether it can only serve to start another round."""
        class_index = int(nlp.mesh.class_index[0])
        if active_set is not None and (self._wrong_rounds[class_index] + 1) % _CYCLE:
            found, was_changed = self.solver.on_active_set(nlp, active_set, is_gradual)
            if found is not None:
                return found, was_changed and not self._is_fixed
        self._bounded_solves[class_index] += 1
        if self._bounded_solves[class_index] > _MOST_BOUNDED:
            raise _no_active_set(class_index)
        return self.solver.bounded(nlp), True

    def _check(
        self, response: Response, found: Optimum, bounds: Multipliers, is_rough: Array
    ) -> Array:
        """Tell if each cell's class needs another NLP, and note errors that need finer cells."""
        request, mesh = self._request, response.mesh
        if self._is_fixed:
            # A jump between fixed nodes may leave one of them inside its bounds, on no active set.
            is_first = [self._bounded_solves[index] < 2 for index in mesh.class_index.tolist()]
            is_wrong = is_rough & is_first
        else:
            tolerance = max(request.tolerance, signs.LEAST_ERROR)
            is_wrong = _by_class(
                mesh, is_rough | (signs.between_nodes(request, response) > tolerance)
            )
            error = signs.at_nodes(request, response, found, bounds)
            error = np.maximum(
                error * (error > tolerance) * ~is_wrong, request.tolerance * fading(response)
            )
            response.errors[:, 0] = np.maximum(response.errors[:, 0], error)
        for index, wrong in zip(mesh.classes.tolist(), is_wrong[mesh.first].tolist(), strict=True):
            self._wrong_rounds[index] = self._wrong_rounds[index] + 1 if wrong else 0
        return is_wrong


def _without_noise(flow: MeanFieldFlow, start: Start, found: Optimum, control: Array) -> Optimum:
    """Zero the costates and multipliers of each class that has no costs at all.

    They are then only IPOPT's noise, whose changes of sign would be taken for junctions.
    """
    mesh = start.mesh
    pays = _by_class(mesh, start.value.any(axis=(1, 2)))
    if pays.all():
        return found
    _, cost, _ = flow.system.equations.generator(*start.points, control)
    pays |= _by_class(mesh, cost.any(axis=(1, 2)))
    pays |= flow.terminal(mesh.classes)[0].any(axis=1).repeat(mesh.counts)
    return found._replace(
        value=found.value * pays[:, None, None],
        value_end=found.value_end * pays[:, None],
        slope=found.slope * pays[:, None, None],
    )


def _sensitivity(bounds: Multipliers, active_set: Array) -> tuple[Array, Array]:
    """Return a `Policy`'s `blur` and `gain`: how far rounding and mean fields move its controls."""
    compliance = (active_set == FREE) / np.fmax(bounds.slopes.curvature, 1e-100)
    gain = np.fmin(bounds.slopes.cross_curvature, 1e100) * compliance
    return (bounds.rounding * compliance).max(axis=1) / 4, gain.max(axis=(1, 2), initial=0.0)


def _beyond(bounds: Multipliers, active_set: Array, is_gradual: Array, to_bounds: Array) -> Array:
    """Return how far each gradual control on a bound would pass it, were the bound removed.

    It would go as far as it takes the curvature to cancel the bound's multiplier.
    """
    slope, curvature = bounds.slopes[:2]
    is_held = is_gradual & (active_set != FREE) & (curvature > 0)
    return (
        np.divide(-slope, curvature, out=np.zeros_like(slope), where=is_held) + is_held * to_bounds
    )


def _by_class(mesh: Mesh, flags: Any) -> Array:
    return np.logical_or.reduceat(flags, mesh.first).repeat(mesh.counts)


def _no_active_set(class_index: int) -> Breakdown:
    return Breakdown(f"IPOPT's multipliers settle on no active set for class {class_index + 1}")
