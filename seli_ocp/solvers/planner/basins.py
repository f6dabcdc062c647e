"""Move the NLP's controls into deeper basins of H, which a descent cannot reach.

IPOPT stops at a local minimum in every cell. Pontryagin's principle asks for the least H, so a grid
of each control's range is tried under the NLP's own states and costates.
"""

from __future__ import annotations

import numpy as np

from ...model.control_problem import ControlProblem, Terms
from ...model.controls import inset, made_finite
from ...numerics import Array
from ...numerics.piecewise import Piecewise
from .nlp import Optimum

_EVEN = np.linspace(0, 1, 257)  # parts of a control's range
_NEAR_A_BOUND = np.geomspace(1e-6, 1, 61)  # likewise, as a generous bound hides the useful values
_GRID = np.unique(np.concatenate([_EVEN, _NEAR_A_BOUND, 1 - _NEAR_A_BOUND]))
_MOST_CONTROLS = 16  # the last ones, and so the levers; each takes an evaluation of the whole grid
_CLEARLY = 1e-4  # of a typical cost per unit time: a smaller gain may be the NLP's own error


def in_deeper_basins(problem: ControlProblem, found: Optimum, unit: float) -> Piecewise | None:
    """A policy to descend from, or None if there is no deeper basin. `unit` is a typical cost."""
    control, bounds = found.control.copy(), inset(*problem.bounds)
    low, high = made_finite(*bounds)
    margin = _CLEARLY * min(unit, abs(found.cost)) / problem.horizon
    for k in range(len(low))[-_MOST_CONTROLS:]:
        values = low[k] + (high[k] - low[k]) * _GRID
        trials = np.repeat(control[None], len(values), axis=0)
        trials[..., k] = values[:, None]
        (level, used), (height, capped) = (_height(problem, found, w) for w in (control, trials))
        is_allowed = (capped <= np.maximum(used, problem.cap_limits)).all(axis=-1)
        best = np.where(is_allowed & np.isfinite(height), height, np.inf).argmin(axis=0)
        is_between = (values[:, None] - values[best]) * (values[:, None] - control[:, k]) < 0
        is_beyond_a_hill = (is_between & (height > level)).any(axis=0)
        is_deeper = is_beyond_a_hill & (height[best, np.arange(len(best))] < level - margin)
        control[is_deeper, k] = values[best[is_deeper]]
    return None if (control == found.control).all() else Piecewise(found.mesh, control[:, None])


def _height(problem: ControlProblem, found: Optimum, control: Array) -> tuple[Array, Array]:
    """H, and the caps' terms, in the middle of each cell."""
    t = found.mesh.start + found.mesh.width / 2
    terms = Terms(*problem.evaluated(t[:, None], found.states(t), control)[:-1])
    with np.errstate(all="ignore"):
        moves = (terms.flux * problem.state_weights * found.costates(t)).sum(axis=-1)
        return terms.running @ problem.cost_weights + moves, terms.capped
