"""The direct method: each class's control and value function come from its NLP."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.minimiser import FREE
from ..model.search import inset
from ..model.system import System
from ..numerics import Array
from ..numerics.propagator import Propagator
from ..numerics.schemes import Scheme
from ..response.plan import Plan
from ..response.problem import Breakdown
from .nlp import Transcription, transcription

_SOLVED = ("Solve_Succeeded", "Search_Direction_Becomes_Too_Small")


@dataclass(frozen=True, eq=False)
class _Instance:
    """One class's numbers for a `Transcription`, padded with intervals of zero width."""

    nlp: Transcription
    parameters: Array
    mass: Array  # (K, d, n) with the next three, the warm start
    mass_end: Array  # (K, n)
    control: Array  # (K, d, A)
    multipliers: Array

    def solve(self, lower: Array, upper: Array, *, interior: bool) -> tuple[Array, Array, bool]:
        """With these bounds on the controls; returns them, the multipliers, and success."""

        def variables(mass: Array | float, control: Array, end: Array | float) -> Array:
            nodes = np.concatenate([np.full(self.mass.shape, mass), control], axis=-1)
            return np.append(nodes, np.full(self.mass_end.shape, end))

        z, multipliers, status = (self.nlp.interior if interior else self.nlp.active_set)(
            x0=variables(self.mass, self.control, self.mass_end),
            lbx=variables(-np.inf, lower, -np.inf),
            ubx=variables(np.inf, upper, np.inf),
            lam_g0=self.multipliers,
            p=self.parameters,
        )
        nodes = z[: -self.mass_end.size].reshape(*self.mass.shape[:2], -1)
        control = nodes[..., self.mass.shape[2] :]
        # Beside a logarithm's pole, rounding keeps IPOPT from its tolerance while nothing moves.
        is_still = status == "Maximum_Iterations_Exceeded" and not interior
        is_still &= np.abs(control - self.control).max(initial=0.0) < 1e-6
        return control, multipliers, status in _SOLVED or is_still


def solve_nlps(system: System, scheme: Scheme, plan: Plan) -> tuple[Array, Array, Array]:
    """An `Optimiser`. The plan gives the mesh, the active set and the warm start."""
    mesh, equations = plan.mesh, system.equations
    generator, cost, _ = equations.generator(*plan.points, plan.control)
    propagator = Propagator(mesh, scheme, generator)
    source = 1.0 / system.horizon
    # Start each state at the level at which its inflow and outflow balance, so that no layer forms.
    start = source / (source - np.einsum("cii->ci", generator[mesh.first, 0]))
    mass, mass_start = (
        x[..., 0] for x in propagator.forward(start[..., None], np.full((*cost.shape, 1), source))
    )
    mass_end = scheme.carry * mass_start + scheme.outflow @ mass
    value, value_end = (
        x[..., 0] for x in propagator.backward(plan.terminal[..., None], cost[..., None])
    )
    control = plan.control.copy()
    weight = mesh.width[:, None, None] * scheme.weights[:, None]
    data = np.concatenate(
        [
            np.broadcast_to(x, (*cost.shape[:2], x.shape[-1]))
            for x in (*plan.points, weight, np.full(2, source))
        ],
        axis=-1,
    )
    stiffness = (weight * np.abs(generator).max(axis=-1)).max(axis=(1, 2))
    for k, (first, count) in enumerate(zip(mesh.first.tolist(), mesh.counts.tolist(), strict=True)):
        own = slice(first, first + count)
        cells = first + np.minimum(np.arange(_padded(count)), count - 1)
        scale = 1.0 / (np.abs(value[own]).max(initial=1.0) * max(1.0, stiffness[own].max()))
        numbers, stages, at_nodes = data[cells], mass[cells], value[cells]
        numbers[count:, :, -3], numbers[..., -1] = 0.0, scale
        stages[count:], at_nodes[count:] = mass_end[cells[-1]], plan.terminal[k]
        instance = _Instance(
            transcription(equations, scheme, len(cells)),
            np.concatenate([numbers.ravel(), start[k], scale * plan.terminal[k]]),
            stages,
            mass_end[cells],
            control[cells],
            scale * np.append(at_nodes, value_end[cells]),
        )
        solved = _best_response(system, mesh.classes[k], instance, plan.regime[cells], count)
        if solved is None:
            # A plan that is still far off cannot be the last, so its own values may stand in.
            change = np.abs(value - plan.value)[own].max() / np.abs(value[own]).max(initial=1.0)
            if change > 0.01:
                continue
            raise Breakdown(f"IPOPT failed on the NLP of class {mesh.classes[k] + 1}")
        found, multipliers = solved
        control[own] = found[:count]
        value[own] = multipliers[: stages.size].reshape(stages.shape)[:count] / scale
        value_end[own] = multipliers[stages.size :].reshape(len(cells), -1)[:count] / scale
    return control, value, value_end


def _best_response(
    system: System, owner: int, instance: _Instance, regime: Array, count: int
) -> tuple[Array, Array] | None:
    lower, upper = system.lower[owner], system.upper[owner]
    if system.equations.minimiser.searches:
        lower, upper = inset(lower, upper)
    is_real = np.arange(len(regime))[:, None, None] < count
    held, is_free = instance.control, (regime == FREE) & is_real
    for _ in range(3):
        bounds = np.where(is_free, -np.inf, held), np.where(is_free, np.inf, held)
        control, multipliers, solved = instance.solve(*bounds, interior=False)
        if not solved:
            break
        clipped = np.clip(control, lower, upper)
        strays = np.abs(control - clipped) > 0.1 * np.minimum(upper - lower, 1.0)
        if not strays.any():
            return control, multipliers
        held, is_free = np.where(strays, clipped, held), is_free & ~strays
    bounds = np.where(is_real, lower, held), np.where(is_real, upper, held)
    control, multipliers, solved = instance.solve(*bounds, interior=True)
    return (control, multipliers) if solved else None


def _padded(intervals: int) -> int:
    """Round up to one of a few sizes (4, 6, 8, 12, 16, 24, ...), so that classes share an NLP."""
    step = 1 << max((intervals - 1).bit_length() - 2, 1)
    return max(-(-intervals // step) * step, 4)
