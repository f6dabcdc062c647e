"""A term that steps as a mean field passes a threshold has no slope, and yet a planner can move it.

The optimality conditions do not see that, so an optimum that crosses such a step is refused.
"""

from __future__ import annotations

import numpy as np

from ...model.flow import MeanFieldFlow
from ...numerics import Array
from ...numerics.failures import Exhausted
from ...numerics.roots import sign_changes
from ...numerics.sparse import row_sizes
from ...response.policy import threshold_levels
from ...results.solution import Solution

_BESIDE = 1e-9  # of the horizon: where the terms are read, on both sides of a threshold
_STEP = 1e-5  # of the terms' sizes. Over that time, no term that only bends changes as much


def check_no_step_is_crossed(result: Solution) -> None:
    if result.game is None or result.game.system.equations.thresholds is None:
        return
    system, curves = result.game.system, result.curves
    flow = MeanFieldFlow(system, curves.field, 0 * curves.price)

    def levels(class_index: Array, t: Array) -> tuple[Array, Array]:
        control = result.controls_at(t, class_index)
        return threshold_levels(system, class_index, flow.points(class_index, t), control)

    class_index, t, _ = sign_changes(levels, curves.value.mesh, curves.value.size + 1, 0.0)
    beside = np.clip(t + _BESIDE * result.horizon * np.array([[-1], [1]]), 0, result.horizon)
    points = flow.points(class_index, beside)._replace(t=t[:, None])
    control = system.inside(result.controls_at(t, class_index), class_index)
    generator, cost, usage = system.equations.generator(*points, control)
    steps = (
        row_sizes(generator[1] - generator[0]),
        cost[1] - cost[0],
        row_sizes(usage[1] - usage[0]),
    )
    sizes = row_sizes(generator[0]), np.abs(cost[0]), row_sizes(usage[0])
    for step, size in zip(steps, sizes, strict=True):
        is_step = np.abs(step) > _STEP * np.maximum(size.max(initial=0.0), 1e-3)
        for time in t[is_step.any(axis=-1)]:
            raise Exhausted(
                f"at t = {time:.4g} a mean field passes a threshold at which a term has a step, "
                "and no derivative shows what a planner gains by moving that",
                "Smooth the step, or write it with fmax and fmin.",
            )
