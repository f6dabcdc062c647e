"""Bracket ε, the most that one player gains by deviating, from simulated mean fields.

The player is one who joins the population: it sees each replication's mean fields, and its own
moves do not change them. Along each replication, its HJ equation is solved backwards.

Above: no strategy beats the best response *in hindsight*, which knows the whole replication.
Below: one particular strategy that sees only the present. It responds best to a value function
that is linear in the mean fields, fitted to the hindsight values of the other half of the runs.

A strategy's loss against hindsight is integrated from the excess of its Hamiltonian, so that no two
large costs are subtracted.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..errors import InputError
from ..model.formulas import Points
from ..model.system import System
from ..numerics import SOLVE_ROUNDING, Array, memory
from ..numerics.sparse import Matrices, Sparse
from ..response.indirect.minimiser import minimiser_of
from ..solvers.progress import Report
from .estimate import Estimate
from .strategy import Strategy, thinned

_RUNS_PER_COEFFICIENT = 5
_FOR_A_TERM = 20  # floats for each rate, state and control of each player, with three strategies


@dataclass(frozen=True, eq=False)
class Epsilon:
    """What `Simulation.epsilon` returns: estimated bounds on a deviating player's gain.

    Every attribute has shape (classes,). Each error combines the standard error with the change
    on a time grid three times as coarse.

    Attributes
    ----------
    lower : ndarray
        The gain of one strategy, which sees only the present mean fields. The best deviation gains
        no less. It may be negative.
    lower_error : ndarray
        The estimated error of `lower`.
    upper : ndarray
        The gain of a player who knows the whole replication in advance. No deviation gains more.
    upper_error : ndarray
        The estimated error of `upper`.
    """

    lower: Array
    lower_error: Array
    upper: Array
    upper_error: Array


def time_grid(strategy: Strategy) -> Array:
    """Cut time into cells that come in threes, so that every third midpoint is a coarser grid's."""
    horizon, jumps = strategy.game.horizon, strategy.jumps
    # Deviating from a bang-bang control means moving its switch a little.
    near = horizon * 2.0 ** -np.arange(6, 15 if len(jumps) <= 8 else 9)
    graded = (jumps[:, None] + np.concatenate([-near, near])).ravel()
    # The solver's mesh is dense where the game is fast.
    edges = np.union1d(strategy.edges(24), thinned(strategy.curve.mesh.start))
    coarse = np.union1d(_divided(edges, 2), graded[(graded > 0) & (graded < horizon)])
    return _divided(coarse, 3)


def sample_times(grid: Array) -> Array:
    """List the times at which the mean fields are needed: each cell's middle, and the horizon."""
    return np.append((grid[1:] + grid[:-1]) / 2, grid[-1])


def bracket(strategy: Strategy, fields: Array, report: Report) -> Epsilon:
    """Bound ε from mean fields (replications, times, F) at the `sample_times` of `time_grid`."""
    if len(fields) < 4:
        raise InputError(f"epsilon needs at least 4 replications, got {len(fields)}")
    game, f = strategy.game, strategy.game.system.equations.formulas
    terms = f.rates.nnz() + len(game.states) + len(game.controls)
    memory.require(
        _FOR_A_TERM * len(fields) * game.classes * terms,
        f"epsilon for {len(fields):,} replications (classes: {game.classes:,}; "
        f"states: {len(game.states):,})",
        "simulate with fewer replications",
    )
    grid = time_grid(strategy)
    with np.errstate(invalid="ignore", over="ignore"):
        fine = _gains(strategy, grid, fields[:, :-1], fields[:, -1], lambda x: report(0.75 * x))
        coarse = _gains(
            strategy, grid[::3], fields[:, 1:-1:3], fields[:, -1], lambda x: report(0.75 + x / 4)
        )
    if not np.isfinite([fine, coarse]).all():
        raise InputError(
            "a deviating player's cost is not finite at some mean field that the simulation "
            "reached; check the costs, and bound the controls with game.with_bounds"
        )
    gain = Estimate(fine)
    error = np.hypot(gain.error, gain.mean - coarse.mean(axis=0))
    return Epsilon(gain.mean[0], error[0], gain.mean[1], error[1])


def _gains(strategy: Strategy, grid: Array, fields: Array, final: Array, report: Report) -> Array:
    """The gains below and above, (replications, 2, C), by the implicit midpoint rule.

    Within a cell all costs are discounted to its middle, which is exact however steep the discount.
    """
    system = strategy.game.system
    class_index, minimiser = np.arange(len(system.share)), minimiser_of(system)
    value = system.equations.terminal(*system.points(class_index, grid[-1:], final[:, None]))[0]
    losses = np.zeros((2, *value.shape))
    middle = value
    for cell in reversed(range(len(grid) - 1)):
        half, field = (grid[cell + 1] - grid[cell]) / 2, fields[:, cell]
        t = np.array([grid[cell] + half])
        points = system.points(class_index, t, field[:, None], strategy.price)
        decay = np.exp(-system.discount * half)[:, None]
        value, losses = decay * value, decay * losses
        best = minimiser(points, value).control
        for _ in range(2):  # policy iteration, which is Newton's method here
            generator, cost = _equations(system, points, best)
            middle = _implicit(generator, half, value + half * cost)
            best = minimiser(points, middle).control
        rivals = (
            strategy.control(class_index, t, field[:, None]),
            minimiser(points, _fit(field, middle)).control,
        )
        generator, cost = _equations(system, points, np.stack(np.broadcast_arrays(best, *rivals)))
        hamiltonian = cost + (generator @ middle[..., None])[..., 0]
        excess = hamiltonian[1:] - hamiltonian[0]
        losses = decay * (2 * _implicit(generator[1:], half, losses + half * excess) - losses)
        value = decay * (2 * middle - value)
        report(1 - cell / len(grid))
    followed, fitted = (losses * system.initial).sum(axis=-1)
    return np.stack([followed - fitted, followed], axis=1)


def _equations(system: System, points: Points, control: Array) -> list[Any]:
    control = system.inside(control, np.arange(len(system.share)))
    return system.equations.generator(*points, control)[:2]


def _implicit(generator: Matrices, step: float, right: Array) -> Array:
    if isinstance(generator, Sparse):
        if not np.isfinite(generator.values).all():
            return np.full_like(right, np.nan)
        blocks = sparse.csc_array(
            sparse.eye_array(right.size) - step * generator.along_the_diagonal
        )
        # The matrix is diagonally dominant, so its diagonal will do for the pivots.
        factors = splu(blocks, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1)
        return factors.solve(right.ravel()).reshape(right.shape)
    matrix = np.eye(right.shape[-1]) - step * generator
    return np.linalg.solve(matrix, right[..., None])[..., 0]


def _fit(field: Array, value: Array) -> Array:
    """Predict each run's values from its mean fields, by least squares over the other half."""
    flat = value.reshape(len(value), -1)
    fitted = np.empty_like(flat)
    for own, other in ((np.s_[::2], np.s_[1::2]), (np.s_[1::2], np.s_[::2])):
        centre, fitted[own] = field[other].mean(axis=0), flat[other].mean(axis=0)
        if len(flat[other]) >= _RUNS_PER_COEFFICIENT * (len(centre) + 1):
            # A field that is the same in every run varies by rounding only.
            varied = np.where(
                np.ptp(field[other], axis=0) > SOLVE_ROUNDING, field[other] - centre, 0.0
            )
            fitted[own] += (field[own] - centre) @ np.linalg.pinv(varied, 1e-6) @ flat[other]
    return fitted.reshape(value.shape)


def _divided(edges: Array, parts: int) -> Array:
    starts = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts
    return np.append(starts.ravel(), edges[-1])
