"""From a value function to a mesh that follows its junctions, and a control on that mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..model.formulas import Points
from ..model.minimiser import FREE, LOWER, PINNED, UPPER, Choice
from ..numerics import Array
from ..numerics.lattice import following
from ..numerics.mesh import FIXED, JUNCTION, KINK, RESOLUTION, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from .junctions import find_junctions, settled_sign
from .problem import Breakdown, Discretisation, Market, Problem


@dataclass(frozen=True, eq=False)
class Plan:
    """Shapes use d nodes in a cell, n states and A controls."""

    mesh: Mesh
    points: Points  # (cells, d, ·)
    value: Array | None  # (cells, d, n) the value function that the plan was made from, if any
    control: Array  # (cells, d, A)
    regime: Array  # (cells, d, A)
    blur: Array  # (cells, A) how far rounding alone can move the control
    terminal: Array  # (classes, n)
    gain: Array  # (cells,) how much the controls magnify an error in the mean fields


def make_plan(
    problem: Problem,
    setup: Discretisation,
    market: Market,
    value: Piecewise,
    cuts: Cuts,
    tolerance: float,
) -> Plan:
    """Plan for the classes of `value`, on a mesh that has at least `cuts`."""
    system, classes = problem.system, value.mesh.classes
    has_thresholds = system.equations.thresholds is not None
    precision = 1e-4 * tolerance * min(system.horizon, 1.0)  # of the junctions
    if setup.edges is not None:
        parts = [Cuts.of(classes[:, None], setup.edges[:-1], FIXED)]
    else:
        # Giving every class every kink saves a search, but makes the cost quadratic.
        is_cheap = len(system.share) * len(market.kinks) <= 200
        parts = [following(cuts, market.kinks, classes, is_cheap), problem.fixed_cuts(classes)]
        if problem.policy is None or has_thresholds:
            parts.append(find_junctions(market, value, precision, problem.policy))
    mesh = Mesh.cut(Cuts.join(parts), system.horizon)
    setup.check_limits(mesh.counts.max())
    owner, t = mesh.owner[:, None], mesh.times(setup.scheme.nodes)
    if has_thresholds:
        # A node on a junction must see its own cell's side of a step.
        inset = np.minimum(3 * (precision + RESOLUTION * system.horizon), mesh.width / 4)
        t = np.minimum(t, (mesh.end - inset)[:, None])
    points = market.points(owner, t)
    terminal = market.terminal(classes)[0]
    if problem.policy is not None:
        control = system.clip(problem.policy(t, owner), owner)
        regime = np.full(control.shape, PINNED, dtype=np.int8)
        blur, gain = np.zeros_like(control[:, 0]), np.zeros(len(mesh))
        return Plan(mesh, points, None, control, regime, blur, terminal, gain)

    minimiser, u = system.equations.minimiser, value(t, owner)
    choice = minimiser(points, u)
    if setup.edges is not None:
        by_node = Choice(*(part.reshape(t.size, 1, *part.shape[2:]) for part in choice))
        regime = _regime(mesh.owner.repeat(t.shape[1]), by_node).reshape(choice.control.shape)
    else:
        regime = _regime(mesh.owner, choice).repeat(t.shape[1], axis=1)
        mesh = _relabelled(mesh, regime[:, 0], keep=bool(minimiser.searches) or has_thresholds)
        if minimiser.searches and setup.scheme.nodes[-1] == 1:
            # On a junction two basins tie, so the last node takes the one just before it.
            early = mesh.times(np.array([1 - 1e-4]))
            near = minimiser(market.points(owner, early), value(early, owner)).control
            at_end = market.points(owner, t[:, -1:])
            choice.control[:, -1:] = minimiser(at_end, u[:, -1:], near).control
    # Hold a control on its bound for the whole cell, also at a node that lies on a junction. A
    # search knows better: it stops just short of a bound at which H is undefined.
    bound = np.where(regime == LOWER, system.lower[owner], system.upper[owner])
    control = np.where((regime == FREE) | minimiser.is_searched, choice.control, bound)
    if not np.isfinite(control).all():
        cell, node, _ = np.argwhere(~np.isfinite(control))[0]
        raise Breakdown(
            f"the Hamiltonian of class {mesh.owner[cell] + 1} has no minimum at t = "
            f"{t[cell, node]:.4g}; bound the control, or give it a convex cost"
        )
    compliance = (regime == FREE) / np.maximum(choice.curvature, 1e-100)
    blur = (choice.noise * compliance).max(axis=1) / 4
    gain = (np.fmin(choice.pull, 1e100) * compliance).max(axis=(1, 2), initial=0.0)
    return Plan(mesh, points, u, control, regime, blur, terminal, gain)


def _regime(owner: Array, choice: Choice) -> Array:
    """One regime for each row of a `Choice` of shape (rows, nodes, A); shape (rows, 1, A)."""
    rows, nodes, controls = choice.control.shape
    switch = (choice.switch[..., :2] / nodes).sum(axis=1).reshape(rows, -1)
    noise = (choice.noise.sum(axis=1) / nodes).repeat(2, axis=-1)
    sign = settled_sign(owner, switch, noise).reshape(rows, controls, 2)
    is_flat = ~(choice.curvature > 0).any(axis=1) & (sign[..., 0] == 0)
    regime = np.where((sign[..., 0] > 0) | is_flat, LOWER, np.where(sign[..., 1] > 0, UPPER, FREE))
    return regime[:, None].astype(np.int8)


def _relabelled(mesh: Mesh, regime: Array, keep: bool) -> Mesh:
    """Mark as junctions the boundaries at which the regime does change.

    That can be the neighbour of a root, when the cell between them is too short to classify. With
    `keep`, roots stay marked in any case: neither a jump between two minima nor
    a threshold changes a regime.
    """
    changes = np.append(False, (regime[1:] != regime[:-1]).any(axis=1)) & (mesh.origin != FIXED)
    others = mesh.origin if keep else np.where(mesh.origin == JUNCTION, KINK, mesh.origin)
    return replace(mesh, origin=np.where(changes, JUNCTION, others))
