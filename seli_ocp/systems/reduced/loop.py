"""Step until the residual is within the inner tolerance, or has stopped falling."""

from __future__ import annotations

import numpy as np

from ...numerics.history import History
from ...numerics.mesh import JUNCTION
from .fixed_point import FixedPoint
from .iteration import FixedPointIteration

_PATIENCE = 12  # steps in a row that make no progress
# A start that was predicted along a path converges at once, or the path is lost.
_PREDICTED_PATIENCE, _PREDICTED_GROWTH = 4, 10.0
_MIXING_PATIENCE = 5
_PROGRESS = 3.0  # the factor by which the residual must fall to count as progress
_FEW_JUNCTIONS = 10  # a step with more than these and twice those it had uses up more patience
_FEW_STATES = 4  # as in the games on which that was tuned
_FAR = 2e-2  # above this residual, or with prices to bracket, the loop is thrice as patient
_ROUNDING = 1e-11  # a residual below this that stays put for three steps is all rounding


def converge(
    iteration: FixedPointIteration,
    inner_tolerance: float,
    history: History | None,
    is_predicted: bool = False,
    may_mix: bool = False,
) -> bool:
    """Whether it converged, or else stalled. A start that `is_predicted` is soon given up.

    So is a game that `may_mix`: if it does, no number of steps would help.
    """
    patience = _PREDICTED_PATIENCE if is_predicted else _PATIENCE
    idle, mark = 0.0, iteration.point
    while True:
        point = iteration.point
        is_small = point.norm <= point.tolerance or (idle >= 3 and mark.norm < _ROUNDING)
        if is_small and iteration.is_polished and iteration.tolerance <= inner_tolerance:
            return True
        is_far = iteration.nearest.norm >= _FAR or len(point.slack) > 0
        if idle >= (_MIXING_PATIENCE if may_mix else patience * (3 if is_far else 1)):
            return False
        if history is not None:
            history.check_limit()
        trial = iteration.advance(inner_tolerance)
        if history is not None:
            history.note(trial.norm, trial.response.intervals)
        if (
            is_predicted
            and trial.norm > _PREDICTED_GROWTH * iteration.nearest.norm + inner_tolerance
        ):
            return False
        if trial.norm < mark.norm / _PROGRESS:
            idle, mark = 0.0, trial
        else:
            idle += max(_junctions(trial) / (2 * _junctions(mark) + _FEW_JUNCTIONS), 1.0) ** 2


def _junctions(point: FixedPoint) -> float:
    """The most in any class. Ever more of them, with no progress, show a control that chatters.

    A grid has some in every state, so with many states they count by each few of those.
    """
    mesh = point.response.mesh
    count = np.add.reduceat(mesh.origin == JUNCTION, mesh.first, dtype=int).max()
    is_sparse = point.problem.system.equations.formulas.is_sparse
    return float(count / (point.response.value.shape[-1] / _FEW_STATES if is_sparse else 1))
