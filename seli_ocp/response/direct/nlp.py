"""Hand one class's scaled NLP to IPOPT: with its bounds, or on a fixed active set."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...model.choices import normalised
from ...model.flow import MeanFieldFlow
from ...numerics import Array
from ...numerics.schemes import Scheme
from ...numerics.stages import layout_of
from ...numerics.transcription import Blocks, Instance, Iterate
from .lagrangian import lagrangian_of, moved, transcription_of
from .limits import NO_WALL
from .scaling import Scaled

# In turn. The adaptive barrier is the quicker, and the monotone one is surer where H is not convex.
BOUNDED = [
    {"tol": 1e-9, "acceptable_iter": 0, "max_iter": most, "mu_strategy": strategy}
    for most, strategy in ((60, "adaptive"), (200, "monotone"), (200, "adaptive"))
]
# Newton's method squares the error, so three iterates in a row within `acceptable_tol` have reached
# the rounding. That ends a solve which cannot reach its `tol`.
ACTIVE_SET = {
    "max_iter": 15,
    "warm_start_init_point": "yes",
    "acceptable_tol": 1e-7,
    "acceptable_iter": 3,
    "diverging_iterates_tol": 1e3,  # a free control has made a rate negative, and the mass explodes
    # Collocation may undershoot to a negative mass at some node. That turns the sign of its
    # curvature, but changes neither Newton's step nor the solution.
    "neg_curv_test_tol": 1e-12,
}
# With many states, MUMPS must pair each constraint with a variable before it orders them, or most
# pivots are delayed and it takes ten times as long. On a grid, nested dissection halves that again.
_ON_A_CHAIN = {"mumps_permuting_scaling": 7}
_ON_A_GRID = _ON_A_CHAIN | {"mumps_pivot_order": 5}
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
# The bounded NLP stays this part of the start's clearance off a wall, where slopes are infinite.
_OFF_THE_WALL = 1e-5


class Optimum(NamedTuple):
    """Where IPOPT ended, in the game's own units, on K intervals of d nodes."""

    control: Array  # (K, d, A)
    value: Array  # (K, d, n)
    value_end: Array  # (K, n)
    slope: Array  # (K, d, A) the bounds' multipliers per unit of mass: positive on a lower bound
    is_held: Array  # (K, d, A)


class Attempt(NamedTuple):
    end: Optimum
    failure: str | None
    iterations: int


def solve_bounded(
    flow: MeanFieldFlow, scheme: Scheme, nlp: Scaled, options: dict[str, Any]
) -> Attempt:
    """IPOPT finds the active set itself. The mass is kept positive, or it would maximise H."""
    low, high, low_wall, high_wall = nlp.limits
    margin = _OFF_THE_WALL * np.abs(nlp.limits.clearance(nlp.control)).max(axis=(0, 1))
    lower = np.where(np.isfinite(low_wall), np.minimum(low + margin, high), low)
    upper = np.where(np.isfinite(high_wall), np.maximum(high - margin, lower), high)
    moves = lower - nlp.control, upper - nlp.control
    return _solve(flow, scheme, nlp, moves, 0.0, np.full(nlp.control.shape, NO_WALL), options)


def solve_on_active_set(
    flow: MeanFieldFlow, scheme: Scheme, nlp: Scaled, is_held: Array, tol: float
) -> Attempt:
    """Controls are held at their start, or free of both bounds.

    So no barrier is left, which would keep a control about √μ from its bound at a junction.
    """
    reach, clearance = np.where(is_held, 0.0, np.inf), nlp.limits.clearance(nlp.control)
    return _solve(flow, scheme, nlp, (-reach, reach), -np.inf, clearance, ACTIVE_SET | {"tol": tol})


def _solve(
    flow: MeanFieldFlow,
    scheme: Scheme,
    nlp: Scaled,
    moves: tuple[Array, Array],
    least_mass: float,
    clearance: Array,
    options: dict[str, Any],
) -> Attempt:
    """Intervals of zero width pad the mesh to one of a few sizes, so that NLPs are shared."""
    lagrangian = lagrangian_of(flow.system.equations)
    count, (_, d, n) = len(nlp.mesh), nlp.mass.shape
    cells = np.minimum(np.arange(_padded(count)), count - 1)
    is_real = (np.arange(len(cells)) < count)[:, None, None]
    terminal, scale = flow.terminal(nlp.mesh.classes)[0][0], nlp.cost_scale[cells]
    growth = scale / np.append(scale[1:], scale[-1])
    reached = (scheme.carry * nlp.mass_start + scheme.outflow @ nlp.mass)[cells]
    ends = np.vstack([nlp.mass_start[1:], np.abs(reached[count - 1 :])])
    mass = np.where(is_real, nlp.mass[cells], ends[:, None])
    reached[count:] = ends[count:]
    weight, scale = (nlp.mesh.width[cells, None] * scheme.weights)[..., None], scale[:, None, None]
    unit = scale / (weight * mass[..., lagrangian.control_state] * nlp.size[cells])

    def variables(states: Array | float, moves: Array | float, at_ends: Array | float) -> Blocks:
        steps = np.where(is_real, moves / unit, 0.0)
        return Blocks(np.dstack([np.full(mass.shape, states), steps]), np.full(ends.shape, at_ends))

    data = [*(part[cells] for part in nlp.points), weight * is_real, 1 / scale]
    data += [nlp.control[cells], unit, clearance[cells]]
    instance = Instance(
        data=np.dstack([np.broadcast_to(x, (len(cells), d, x.shape[2])) for x in data]),
        initial=nlp.mass_start[0],
        terminal=terminal / scale[-1, 0],
        growth=growth,
        source=Blocks(nlp.source[cells] * is_real, reached - growth[:, None] * ends),
        lower=variables(least_mass, moves[0][cells], -np.inf),
        upper=variables(np.inf, moves[1][cells], np.inf),
    )
    value = np.where(is_real, nlp.value[cells], terminal)
    costates = Blocks(value / scale, nlp.value_end[cells] / scale[:, 0])
    start = Iterate(variables(mass, 0.0, ends), costates, variables(0.0, 0.0, 0.0))
    if (equations := flow.system.equations).formulas.is_sparse:
        options = options | (_ON_A_CHAIN if layout_of(equations.pattern).is_banded else _ON_A_GRID)
    found, status, iterations = transcription_of(lagrangian, scheme, len(cells)).solve(
        instance, start, options
    )

    found_mass, steps = np.split(found.variables.nodes[:count], [n], axis=-1)
    is_held = moves[0] == moves[1]
    with np.errstate(all="ignore"):
        kept = (found_mass / nlp.mass)[..., lagrangian.control_state]
        weights = moved(nlp.control, steps * unit[:count], clearance)
        end = Optimum(
            control=normalised(flow.system.choices, weights),
            value=(found.costates.nodes * scale)[:count],
            value_end=(found.costates.ends * scale[:, 0])[:count],
            slope=-found.bound_multipliers.nodes[:count, :, n:] * nlp.size / kept,
            is_held=is_held,
        )
    return Attempt(end, None if status in _SOLVED else status, iterations)


def _padded(intervals: int) -> int:
    """Round up to one of 4, 6, 8, 12, 16, 24, ..."""
    step = 1 << max((intervals - 1).bit_length() - 2, 1)
    return max(-(-intervals // step) * step, 4)
