"""Hand one class's scaled NLP to IPOPT, and read the result in the game's own units."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...model.choices import normalised
from ...model.flow import MeanFieldFlow
from ...numerics import Array, memory
from ...numerics.schemes import Scheme
from ...numerics.stages import layout_of
from ...numerics.transcription import Blocks, Instance, Iterate, Transcription
from .lagrangian import Lagrangian, lagrangian_of, moved
from .scaling import Scaled

# With many states, MUMPS must pair each constraint with a variable before it orders them, or most
# pivots are delayed and it takes ten times as long. On a grid, nested dissection halves that again.
_ON_A_CHAIN = {"mumps_permuting_scaling": 7}
_ON_A_GRID = _ON_A_CHAIN | {"mumps_pivot_order": 5}
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
# What IPOPT takes for each interval and pair of nodes, fitted to its peak on rings and grids.
_FLOATS_BY_STATE, _FLOATS_BY_FILL = 80, 30


class Optimum(NamedTuple):
    """This is IPOPT's last iterate, in the game's own units, on K intervals of d nodes."""

    control: Array  # (K, d, A)
    value: Array  # (K, d, n)
    value_end: Array  # (K, n)
    slope: Array  # (K, d, A) the bounds' multipliers per unit of mass: positive on a lower bound
    is_held: Array  # (K, d, A)


def solve_nlp(
    flow: MeanFieldFlow,
    scheme: Scheme,
    nlp: Scaled,
    moves: tuple[Array, Array],
    least_mass: float,
    clearance: Array,
    options: dict[str, Any],
) -> tuple[Optimum, str | None, int]:
    """Return IPOPT's last iterate, its status if it has failed, and its iteration count.

    `moves` bound the controls' changes from the start. Intervals of zero width pad the mesh to one
    of a few sizes, so that NLPs are shared.
    """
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
    cached = _many_small_ones
    if (equations := flow.system.equations).formulas.is_sparse:
        options = options | (_ON_A_CHAIN if layout_of(equations.pattern).is_banded else _ON_A_GRID)
        cached = _the_last_ones
    transcription = cached(lagrangian, scheme, len(cells))
    found, status, iterations = transcription.solve(instance, start, options)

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
    return end, None if status in _SOLVED else status, iterations


def _transcription(lagrangian: Lagrangian, scheme: Scheme, intervals: int) -> Transcription:
    if (equations := lagrangian.equations).formulas.is_sparse:
        n, fill = equations.pattern.shape[0], layout_of(equations.pattern).fill
        memory.require(
            intervals * scheme.degree**2 * (_FLOATS_BY_STATE * n + _FLOATS_BY_FILL * fill),
            f"the NLP for {n:,} states on {intervals} intervals of degree {scheme.degree}",
            "use method='indirect', which takes about a tenth of that",
        )
    return Transcription(lagrangian.node, scheme, intervals)


# An NLP holds on to its last factors, which with many states are most of the memory in use.
_many_small_ones, _the_last_ones = (lru_cache(maxsize=most)(_transcription) for most in (32, 2))


def _padded(intervals: int) -> int:
    """Round a number of intervals up to one of 4, 6, 8, 12, 16, 24, ..."""
    step = 1 << max((intervals - 1).bit_length() - 2, 1)
    return max(-(-intervals // step) * step, 4)
