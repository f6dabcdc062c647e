"""Linearise a mixed equilibrium with polynomials of ever higher degree, to measure the error."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...model.conditions import hj_conditions
from ...model.derivatives import Directions
from ...model.system import System
from ...numerics import Array
from ...numerics.refinement import Lattice
from ...numerics.schemes import scheme
from ...response.problem import Discretisation
from ...results.solution import Solution
from ...systems.multiphase.derivatives import ArcChange, arc_change, left_open
from ...systems.multiphase.game import arcs_of
from ...systems.multiphase.iterate import by_class
from ...systems.multiphase.solve import solve_on_arcs
from ...systems.multiphase.system import Multiphase
from .accuracy import DIVERGING, LEAST_CHANGE

_DEGREES = 9, 11, 13
_SAMPLES = np.array([0.0, 0.35, 0.7, 1.0])


def mixes(solution: Solution) -> bool:
    """Tell whether some control lies inside its bounds while players are indifferent."""
    lower, upper = solution.control_bounds
    for c, spans in enumerate(solution.mixed):
        for name, start, end in spans:
            k, control = solution.controls.index(name), solution.control(name, (start + end) / 2)
            if min(control[c] - lower[c, k], upper[c, k] - control[c]) > solution.tol:
                return True
    return False


def arc_changes(
    solution: Solution, system: System, directions: Directions, tol: float
) -> Iterator[tuple[dict[int, ArcChange], Array, dict[int, str]]]:
    """Yield the changes, their distance (R,) from those of the degree before, and the refusals."""
    own, conditions = solution.curves, hj_conditions(system.equations)
    curves, previous = (own.value, own.mass, own.control), None
    for degree in _DEGREES:
        # No node may lie on a breakpoint, which a parameter may move.
        setup = Discretisation(scheme("galerkin", degree), Lattice(system.horizon))
        arcs = arcs_of(conditions, system, setup.scheme, curves, own.price)
        solved = solve_on_arcs(arcs, setup, min(tol / 1e3, 1e-10))
        newton, changes, refused = Multiphase(solved), {}, {}
        is_open = left_open(newton)
        for index in range(len(directions)):
            found = arc_change(newton, directions.take(slice(index, index + 1)), is_open)
            if isinstance(found, str):
                refused[index] = found
            else:
                changes[index] = found
        errors = np.zeros(len(directions))
        if previous is not None:
            for index, change in changes.items():
                errors[index] = _distance(change, previous[index]) if index in previous else np.inf
            reason = "it would open or close an arc, and differently for the two signs"
            refused |= dict.fromkeys(np.flatnonzero(errors > DIVERGING).tolist(), reason)
            yield changes, errors, refused
        previous = changes


def _distance(one: ArcChange, other: ArcChange) -> float:
    """Measure how far apart two changes are, relative to the largest change."""
    arcs, mesh = one.arcs, one.curves[0].mesh
    # The two put a junction at slightly different times, so keep off the edges.
    where = mesh.times(1e-3 + 0.998 * _SAMPLES), mesh.class_index[:, None]
    value = np.maximum(arcs.scales.value, 1.0)[mesh.class_index]
    weights = 1 / value, 1.0, by_class(arcs.importance(1e-10))
    sizes, gaps = [LEAST_CHANGE / one.size], [0.0]
    for mine, theirs, weight, is_open in zip(
        one.curves, other.curves, weights, one.is_open, strict=True
    ):
        counted = (weight * ~is_open * (mesh.width > 1e-7 * mesh.horizon)[:, None])[:, None]
        sizes.append(np.abs(mine(*where) * counted).max(initial=0.0))
        gaps.append(np.abs((mine(*where) - theirs(*where)) * counted).max(initial=0.0))
    return float(max(gaps) / max(sizes))
