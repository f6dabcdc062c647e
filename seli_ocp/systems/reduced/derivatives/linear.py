"""Differentiate the reduced system on one discretisation, by the implicit function theorem.

An equilibrium solves r(z, p) = 0, so dz/dp = −(∂r/∂z)⁻¹ ∂r/∂p. A parameter enters r through the
classes' responses, and directly through the mean fields' weights and the budgets' limits.

Changes are taken at fixed times. A longer horizon then adds H(T) to the terminal cost, and a term
that jumps later keeps the old H and the old flux in force for that much longer.
"""

from __future__ import annotations

import numpy as np

from ....model.derivatives import Directions
from ....numerics import Array
from ....numerics.mesh import FIXED
from ....numerics.piecewise import Piecewise
from ....numerics.sparse import row_sizes
from ....response.response import curve
from ..fixed_point import FixedPoint
from ..tangent import BLOCK, Change, Forcing, Tangent
from .variation import Trajectory, Variation

_ENTRIES = 1 << 21  # in one batch of linearised responses
_LARGEST_DENSE = 2000
# A dense Jacobian costs a column for each unknown. GMRES costs about this many for each direction.
_PRODUCTS = 40


def direct_effect(
    point: FixedPoint, directions: Directions
) -> tuple[Change, Array, Array, dict[int, str]]:
    """Differentiate by the parameters with z held. A term with no derivative counts as constant.

    Returns the change in the response; ∂r/∂p, (len(z), R); how fast the terms' jumps in time move,
    (cells, R); and the reason for each direction in which these are no true derivatives.
    """
    path = Trajectory(point.flow, point.response)
    speed, refused = _break_speeds(path, directions)
    with np.errstate(all="ignore"):
        forcing, overtime = _forcing(path, point.tangent, directions, speed)
        shortcuts = _shortcuts(point, path, directions)
    reason = "a term of the game has no finite derivative by it at this value"
    for part in (x for x in (*forcing, overtime, shortcuts) if x is not None):
        is_undefined = ~np.isfinite(part)
        refused |= dict.fromkeys(is_undefined.nonzero()[-1].tolist(), reason)
        part[is_undefined] = 0.0
    change = point.tangent(forcing)
    change = change._replace(spent=change.spent + overtime)
    return change, point.effect(change) + shortcuts, speed, refused


def vary(point: FixedPoint, directions: Directions) -> tuple[Variation, dict[int, str]]:
    """Return the solution's changes, and the reason for each direction in which it has none."""
    path = Trajectory(point.flow, point.response)
    mesh, scheme = point.response.mesh, point.response.scheme
    tangent = Tangent(point.flow, point.response, point.field_mesh, point.jumps, precise=True)
    point.tangent = tangent
    direct, right, speed, refused = direct_effect(point, directions)
    field, delay, price = point.split(_solve(point, right))
    total = Change(*map(np.add, direct, tangent(tangent.forcing(field, delay, price))))

    def flat(array: Array) -> Array:
        return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])

    value = curve(mesh, scheme.backward_curve, flat(total.value), flat(total.value_end))
    mass = curve(mesh, scheme.forward_curve, flat(total.mass), flat(total.mass_start))
    start = value.take(mesh.first).across(np.zeros(1)).reshape(total.mass_start[mesh.first].shape)
    charged = price * point.spent[..., None] + point.flow.price[..., None] * total.spent
    costs = (point.problem.system.initial[..., None] * start).sum(axis=1) - charged.sum(axis=1)
    fields = Piecewise(point.field_mesh, flat(field))
    is_own = ~np.isin(mesh.start[tangent.jumps], point.flow.jumps)
    jumps = tangent.jumps[is_own | np.isin(tangent.jumps, point.jumps.cells)]
    variation = Variation(
        path, directions, fields, value, mass, price, costs, speed, jumps, point.jumps, delay
    )
    return variation, refused


def refusals(is_refused: Array, reason: str) -> dict[int, str]:
    """Give the same reason for each direction that is marked in `is_refused`, (R,)."""
    return dict.fromkeys(np.flatnonzero(is_refused).tolist(), reason)


def _break_speeds(path: Trajectory, directions: Directions) -> tuple[Array, dict[int, str]]:
    """Return how fast the terms' jumps in time move, (cells, R), and any refusals."""
    mesh, system, partials = path.response.mesh, path.flow.system, path.partials
    speed = np.zeros((len(mesh), len(directions)))
    cells = np.flatnonzero((mesh.origin == FIXED) & (mesh.start > 0))
    if not (len(cells) and len(partials.is_step)):
        return speed, {}
    before, after = path.around(cells)
    first = 4 * system.lower.shape[1]
    jet = partials.edges(before)
    value, by_time = jet.value[:, first:], jet.by_time[:, first:]
    is_here = (np.abs(value) < 1e-12 * system.horizon * np.abs(by_time)) & ~partials.is_endogenous
    with np.errstate(all="ignore"):
        each = -directions.along(jet.by_row, before.class_index)[:, first:] / by_time[..., None]
    is_here, is_step = is_here[..., None], (is_here & partials.is_step)[..., None]
    # A kink that moves matters only to the time of a junction on it.
    each = np.ma.array(each, mask=np.broadcast_to(
        ~np.where(is_step.any(axis=1, keepdims=True), is_step, is_here), each.shape
    ))  # fmt: skip
    speed[cells] = each.max(axis=1).filled(0.0)
    parting = speed[cells] - each.min(axis=1).filled(0.0) > 1e-12 * np.abs(speed[cells])
    old, new = (
        system.state_contributions(side.class_index, side.points.t[:, 0])
        for side in (before, after)
    )
    is_redefined = row_sizes(new - old).max(axis=1, initial=0.0) > 1e-12
    at_redefinition = np.isin(mesh.start[cells], mesh.start[cells[is_redefined]])
    moved = (speed[cells[at_redefinition]] != 0).any(axis=0)
    return speed, {
        **refusals(parting.any(axis=0), "it pulls apart two jumps that happen at the same time"),
        **refusals(moved, "it moves a time at which the definition of a mean field jumps"),
    }


def _forcing(
    path: Trajectory, tangent: Tangent, directions: Directions, speed: Array
) -> tuple[Forcing, Array]:
    """Return the forcing with the mean fields held, and what is spent in added time."""
    dynamics, n = path.partials.dynamics, path.response.value.shape[2]
    blocks = map(path.nodes, path.response.mesh.blocks(BLOCK))
    inside = np.concatenate([directions.along(dynamics(x).by_row, x.class_index) for x in blocks])

    end = path.ends[1]
    ends, last = path.partials.ends(end), dynamics(end).value
    growth = last[:, :n] + path.rate(ends, end)[:, :n]
    terminal = directions.along(ends.by_row, end.class_index)[:, :n]
    terminal += np.where(directions.stretch, growth[..., None], 0.0)

    switch = np.empty(0)
    if len(tangent.jumps):
        before, after = path.around(tangent.jumps)
        after = after._replace(points=before.points)  # the mean fields may jump too
        by_row = dynamics(after).by_row - dynamics(before).by_row
        switch = directions.along(by_row, before.class_index)[:, :n]

    steps = np.zeros_like(inside[:, 0, : 2 * n + path.flow.price.shape[1]])
    if len(moving := np.flatnonzero(speed.any(axis=1))):
        before, after = path.around(moving)
        lag = dynamics(before).value - dynamics(after).value
        steps[moving] = lag[:, : steps.shape[1], None] * speed[moving, None]

    forcing = Forcing(
        inside[:, :, :n], inside[:, :, n:], terminal, np.zeros_like(terminal), switch, steps
    )
    return forcing, last[:, 2 * n : steps.shape[1], None] * directions.stretch


def _shortcuts(point: FixedPoint, path: Trajectory, directions: Directions) -> Array:
    """Return the change in the residual that acts through weights, shares and limits directly."""
    system, end = point.problem.system, path.ends[1]
    ends = directions.along(path.partials.ends(end).by_row, end.class_index)
    slack = -ends[:, end.mass.shape[1] :] * (point.binding / point.scales[1])[..., None]
    slack = slack.reshape(-1, len(directions))
    found = np.pad(slack, [(len(point.residual) - len(slack), 0), (0, 0)])
    if point.averaging is None or not path.partials.is_in_averages[directions.column].any():
        return found
    t, rows = point.averaging.times[..., None], []
    for times in np.array_split(t, min(len(t), 1 + t.size * len(end.class_index) // 4096)):
        mass = point.response.mass_curve(times, end.class_index)
        control = system.inside(
            point.response.control_curve(times, end.class_index), end.class_index
        )
        below, by_above, by_below = path.partials.averages(
            times[..., None], system.table, mass, control
        )
        above, weight = (directions.along(by, end.class_index) for by in (by_above, by_below))
        change = (above - point.flow.field(times)[..., None] * weight).sum(axis=2)
        change /= below.sum(axis=2)[..., None]
        rows.append(change.reshape(-1, change.shape[-1]))
    found[: sum(map(len, rows))] = np.concatenate(rows)
    return found


def _solve(point: FixedPoint, right: Array) -> Array:
    """Solve Jacobian·x = −right. The caller checks the accuracy, on another discretisation."""
    size, count = right.shape
    if size > min(_PRODUCTS * count, _LARGEST_DENSE):
        return np.column_stack([point.solve(column, 0.0, 1e-12)[0] for column in right.T])
    if not size:
        return right
    batches = min(size, 1 + size * point.response.value.size // _ENTRIES)
    parts = np.array_split(np.eye(size), batches, axis=1)
    return np.linalg.solve(np.hstack([point.jacobian(part) for part in parts]), -right)
