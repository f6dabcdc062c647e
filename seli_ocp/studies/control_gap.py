"""Compare a solution's controls with the best response that the HJ equations give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import ConvergenceError, InputError
from ..model.flow import MeanFieldFlow
from ..numerics import Array
from ..response.indirect.minimiser import minimiser_of
from ..results.solution import Solution
from ..solvers.api import best_response


@dataclass(frozen=True, eq=False)
class ControlGap:
    """A solution, and the HJ equations' best response to its mean fields."""

    solution: Solution
    response: Solution

    @classmethod
    def of(cls, solution: Solution, max_seconds: float | None = None) -> ControlGap:
        """Compute the best response, if possible ten times more accurately than the solution."""
        if solution.game is None:
            raise InputError(
                "this solution has no game, as it was loaded from a file or joined from several; "
                'pass response=best_response(game, solution, "indirect")'
            )
        tol = min(max(solution.certificate.error_estimate / 10, 1e-12), 1e-6)
        try:
            found = best_response(solution.game, solution, "indirect", tol, max_seconds=max_seconds)
        except ConvergenceError as error:
            if error.best is None or error.best.certificate.error_estimate > solution.tol:
                raise
            found = error.best
        return cls(solution, found)

    def gap_at(self, t: Array, class_index: Array, places: int | Array) -> Array:
        """Return the distance between the two for the controls at `places`, which come last."""
        own = self.solution.controls_at(t, class_index, places)
        return np.abs(own - self.best_at(t, class_index, places))

    def best_at(self, t: Array, class_index: Array, places: int | Array) -> Array:
        """Evaluate the response's controls. They are NaN where players are indifferent."""
        response = self.response
        if not any(response.mixed):
            return response.controls_at(t, class_index, places)
        control = response.controls_at(t, class_index)
        if response.game is not None:
            # Such a response is the equilibrium's own control, which would show no gap at all.
            system, curves = response.game.system, response.curves
            points = MeanFieldFlow(system, curves.field, curves.price).points(class_index, t)
            control = minimiser_of(system)(points, curves.value(t, class_index)).control
        for own, spans in enumerate(response.mixed):
            for name, start, end in spans:
                is_inside = (class_index == own) & (start <= t) & (t <= end)
                control[..., response.places("control", name)][is_inside] = np.nan
        return control[..., places]
