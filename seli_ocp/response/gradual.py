"""Let the junctions of smoothly clipped controls lie inside cells, and measure the error.

A grid has about as many junctions as states, each in one control. A mesh through all of them would
make the cost quadratic in the states, and most are too slight to need a point.

A control is *gradual* if H is a parabola in it that opens upward, and the rates are linear in it.
It is then a smooth function, the parabola's vertex, clipped to its bounds. So its polynomial holds
that function, and clipping gives the kinks exactly. What the nodes miss of them still reaches u
and m. That error is computed, and a cell in which it is too large is cut at its junctions.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from ..model.controls import well_inside
from ..model.equations import Equations, control_groups
from ..model.graph import nonzeros
from ..model.system import System
from ..numerics import Array
from ..numerics.clipping import Clipped
from ..numerics.piecewise import Piecewise
from ..numerics.propagator import Propagator
from ..numerics.sparse import Matrices, times
from .policy import Gradual, Policy
from .response import Response
from .rounds import Request

_WHERE = np.array([0.0, 0.5, 1.0])  # the fractions of each cell at which H is examined
# A vertex further than this many times the control's range, or 1, from that range: the control is
# all but bang-bang. Its polynomial would lose as many digits, and its junctions matter in any case.
_FARTHEST = 1e3
_SLIGHT = 1e-2  # an excursion across a bound by this fraction of the tolerance is ignored
# With controls in more states than this, skipping junctions saves more than measuring them costs.
MOST_CONTROLLED_STATES = 24


def has_many_controls(equations: Equations) -> bool:
    """Say whether so many states have controls that they are best treated in bulk."""
    return len(set(equations.formulas.control_state)) > MOST_CONTROLLED_STATES


@lru_cache(maxsize=16)
def may_be_gradual(equations: Equations) -> Array:
    """Tell which controls the game's symbolic form allows to be gradual, (A,)."""
    f = equations.formulas
    found = np.zeros(len(f.control_state), dtype=bool)
    found[[group.controls[0] for group in control_groups(equations) if group.is_parabola]] = True
    if found.any():
        moves = ca.vertcat(nonzeros(equations.rate_matrix), nonzeros(f.usage))
        found &= ~np.array(ca.which_depends(moves, f.control, 2, False), dtype=bool)
    if f.control_fields:  # a mean field of a control would inherit its kinks
        found &= ~np.array(ca.which_depends(nonzeros(f.control_quantity), f.control, 1, False))
    return found


def gradual_controls(request: Request, value: Piecewise) -> Array | None:
    """Tell which controls are gradual along `value`, (A,); None if no junction may be skipped."""
    flow, system, class_index = request.flow, request.flow.system, value.mesh.class_index[:, None]
    if not (request.setup.skips_junctions and may_be_gradual(system.equations).any()):
        return None
    lower, upper = system.lower[class_index], system.upper[class_index]
    points, control = flow.points(class_index, value.mesh.times(_WHERE)), well_inside(lower, upper)
    slope, curvature = system.equations.control_slopes(*points, value.across(_WHERE), control)
    with np.errstate(all="ignore"):
        vertex = control - slope / curvature
        inside = np.clip(vertex, lower, upper)
        size = np.where(upper - lower < np.inf, upper - lower, np.abs(inside).max(initial=1.0))
        is_near = np.abs(vertex - inside) <= _FARTHEST * size
    return may_be_gradual(system.equations) & ((curvature > 0) & is_near).all(axis=(0, 1))


def abrupt_controls(is_gradual: Array | None) -> Array | slice:
    """Return an index of the controls that are not gradual, whose junctions are mesh points."""
    return slice(None) if is_gradual is None else ~is_gradual


def needs_junctions(request: Request, is_gradual: Array | None) -> bool:
    """Tell whether a search for junctions could find any that the mesh must go through."""
    has_some = is_gradual is None or not is_gradual.all() or request.flow.system.has_thresholds
    return has_some and request.setup.edges is None


def crossings_of(system: System, response: Response, slack: Array) -> Clipped:
    """Clip the gradual controls' polynomials to their bounds, to find where they cross those."""
    class_index, is_gradual = response.mesh.class_index, response.is_gradual
    lower = np.where(is_gradual, system.lower[class_index], -np.inf)
    upper = np.where(is_gradual, system.upper[class_index], np.inf)
    return Clipped(response.control_curve, lower, upper, slack)


def with_gradual(
    system: System, response: Response, gradual: Gradual, blur: Array, tolerance: float
) -> tuple[Response, Clipped]:
    """Add the gradual controls and their junctions to a response; also return them clipped."""
    cells = len(response.mesh)
    r = replace(
        response,
        is_gradual=np.tile(gradual.is_gradual, (cells, 1)),
        beyond=gradual.beyond,
        junctions=np.empty(cells, object),
    )
    size = min(np.abs(r.control).max(initial=0.0), 1.0)
    clipped = crossings_of(system, r, np.maximum(_SLIGHT * tolerance * size, blur))
    owner, instants = clipped.junctions
    for cell, own in enumerate(np.split(instants, owner.searchsorted(np.arange(1, cells)))):
        r.junctions[cell] = own
    return r, clipped


def kink_errors(
    system: System,
    policy: Policy,
    response: Response,
    clipped: Clipped,
    terms: tuple[Matrices, Array, Array],
    propagator: Propagator,
    mass_weight: Array | float,
) -> Array:
    """Estimate each cell's error in u, m and the budgets from kinks between nodes, (cells,).

    The quadrature's defect goes through the cell's own equations, in which a stiff rate damps it
    and neighbouring controls cancel. An arc between two nodes counts too, though no polynomial
    would show it. `terms` are the generator, the cost and the budgets' usage at the nodes.
    """
    r, (defect, of_square) = response, clipped.defects(response.scheme)
    if not defect.any():
        return np.zeros(len(r.mesh))
    corrected = system.equations.generator(*policy.points, policy.control + defect)
    generator, cost, usage = (new - old for new, old in zip(corrected, terms, strict=True))
    if policy.gradual is None or policy.gradual.curvature is None:
        height = cost + times(generator, r.value)
    else:  # H is its least over all controls, which is smooth, plus what the bound costs
        height, state = np.zeros_like(cost), list(system.equations.formulas.control_state)
        np.add.at(
            height.T, state, np.where(of_square != 0, policy.gradual.curvature * of_square / 2, 0).T
        )
    value, mass = (
        np.abs(propagator.within_cells(source[..., None], is_backward)).max(axis=(1, 3))
        for source, is_backward in ((height, True), (times(generator.mT, r.mass), False))
    )
    value /= np.maximum(np.abs(r.value).min(axis=1), r.value_unit[:, None])
    spent = np.abs(r.mesh.width[:, None] * (r.scheme.weights @ times(usage, r.mass)))
    total = np.add.reduceat(np.abs(r.spent), r.mesh.first).repeat(r.mesh.counts, axis=0)
    spent /= np.maximum(np.maximum(total, np.abs(system.limit[r.mesh.class_index])), 1e-300)
    return np.hstack([value, mass * mass_weight, spent]).max(axis=1)
