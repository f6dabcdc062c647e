"""The finite game's HJ equations over the counts, and its master equation.

A player in state i, among others with counts n, has the value u(n, i), and

    −du/dt = H_i(u(n, ·), mean fields of n) + Σ over others' moves of rate·(u(n′, i) − u(n, i))

Each of the others moves at the rates that its own control and its own view give it. H
includes −ρ·u for a discount ρ, so u is a current value.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

from ..errors import ConvergenceError, InputError
from ..model.controls import inset
from ..model.formulas import Points
from ..model.game import Game
from ..numerics import Array
from ..numerics.sparse import row_of
from ..response.indirect.minimiser import minimiser_of
from .configurations import Configurations
from .population import Population
from .strategy import Strategy, control_field_names, inside
from .views import RATE_SLACK

# In one stretch of time: a cap on the work, and on the numbers that its dense output keeps.
_MOST_EVALUATIONS, _MOST_KEPT = 20_000, 100_000_000


class Master:
    """The unknowns have shape (rows, seats).

    Without a strategy there is one row, the equilibrium's values. With one there are two: the value
    of following it as everyone else does, and that of the best deviation. That one is left out
    if there are `steering_fields`.
    """

    def __init__(self, game: Game, population: Population, strategy: Strategy | None) -> None:
        self.game, self.population, self.strategy = game, population, strategy
        self.space = space = Configurations.of(population.size, len(game.states))
        self._seats = np.arange(len(space.index))
        self._present = space.counts[space.index, space.class_index, space.state]
        self._row_starts = space.index.searchsorted(np.arange(len(space.counts) + 1))
        self._interior = inset(
            game.system.lower[space.class_index], game.system.upper[space.class_index]
        )
        self._discount = game.system.discount[space.class_index]
        # Mean fields of controls that some rate reads. Through them a deviating player's control
        # would move the others, so its best one would not be the minimum of its own Hamiltonian.
        is_read = population.views.in_rates[game.system.equations.formulas.control_fields]
        self.steering_fields = list(compress(control_field_names(game), is_read))
        self._rows = 1 if strategy is None or self.steering_fields else 2
        self._steady_seen = self._seen(np.zeros(())) if population.is_steady else None

    def terminal(self) -> Array:
        cost = self.game.system.equations.terminal(*self._points(self.game.horizon))[0]
        return np.tile(cost[self._seats, self.space.state], (self._rows, 1))

    def controls(self, t: float, values: Array) -> Array:
        """Return the controls of the player in each seat, (seats, A)."""
        points = self._points(t)
        if self.strategy is None:
            return self._best(points, self.space.table(values[0]))
        if self.strategy.value is None:
            every = np.arange(self.game.classes)
            return self.strategy.control(every, np.array(t), points.field)[self.space.class_index]
        return self.strategy.control(self.space.class_index, np.array(t), points.field)

    def backward(self, t: float, values: Array) -> Array:
        space, points = self.space, self._points(t)
        rates, cost = self._terms(points, self.controls(t, values))
        generator, slopes = self._generator(rates), []
        for row, value in enumerate(values):
            table = space.table(value)
            own_rates, own_cost = (
                self._terms(points, self._best(points, table)) if row else (rates, cost)
            )
            everyone = (generator @ table.reshape(len(table), -1)).reshape(table.shape)
            # `everyone` counts this player among the others, so its part is taken out again.
            itself = (
                rates * table[space.after, space.class_index[:, None], space.state[:, None]]
            ).sum(1)
            others = everyone[space.index, space.class_index, space.state] - itself
            slopes.append(own_cost + (own_rates * space.options(table)).sum(axis=1) + others)
        return self._discount * values - np.array(slopes)

    def forward(self, t: float, state: Array, values: Array) -> Array:
        """Return the slope of `state`: each configuration's probability, then each class's cost."""
        probability = state[: len(self.space.counts)]
        rates, cost = self._terms(self._points(t), self.controls(t, values))
        paying = self.space.mean(probability, cost) / np.maximum(self.population.size, 1)
        paying *= np.exp(-self.game.system.discount * t)
        return np.concatenate([self._generator(rates).T @ probability, paying])

    def _seen(self, t: Array) -> Array:
        space, population, views = self.space, self.population, self.population.views
        sums = population.sums(space.counts, t)
        own = views.of(sums, space.index, space.state)
        seen = population.seen(own, space.class_index, space.state, t)
        return views.among(
            sums[space.index] / population.others[space.class_index], seen, space.state
        )

    def _points(self, t: float) -> Points:
        seen = self._seen(np.array(t)) if self._steady_seen is None else self._steady_seen
        # Rounding must not take a mean field of zero below it.
        seen = np.where(np.abs(seen) < 1e-15, 0.0, seen)
        return self.game.system.points(self.space.class_index, np.array(t), seen)

    def _best(self, points: Points, table: Array) -> Array:
        return minimiser_of(self.game.system)(points, self.space.options(table)).control

    def _terms(self, points: Points, control: Array) -> tuple[Array, Array]:
        """Return each seat's row of the rate matrix (seats, n), and its running cost."""
        control = np.clip(control, *self._interior)
        generator, cost, _ = self.game.system.equations.generator(*points, control)
        rates, cost = row_of(generator, self.space.state), cost[self._seats, self.space.state]
        is_move = np.arange(rates.shape[1]) != self.space.state[:, None]
        is_bad = ~np.isfinite(cost + rates.sum(axis=1)) | ((rates < -RATE_SLACK) & is_move).any(
            axis=1
        )
        if is_bad.any():
            k = is_bad.argmax()
            raise InputError(
                f"in {self.game.states[self.space.state[k]]} a rate is negative, or a rate or the "
                f"cost is not finite, at t = {points.t.item():.4g} with the mean fields at "
                f"{points.field[k].tolist()}, which the finite game can reach"
            )
        return rates, cost

    def _generator(self, rates: Array) -> csr_array:
        """The rate matrix of the counts, (S, S)."""
        entries = (self._present[:, None] * rates).ravel(), self.space.after.ravel()
        size = len(self.space.counts)
        return csr_array((*entries, self._row_starts * rates.shape[1]), shape=(size, size))


def integrate(
    slope: Callable[[float, Array], Array], start: float, end: float, first: Array, tol: float
) -> tuple[Array, Callable[[float], Array]]:
    """Integrate over a stretch in which no term jumps; give the last value and the whole curve."""
    earliest, latest = map(float, inside(*np.sort([start, end])))
    allowed, used = min(_MOST_EVALUATIONS, _MOST_KEPT // first.size), 0

    def flat(t: float, y: Array) -> Array:
        nonlocal used
        if (used := used + 1) > allowed:
            raise ConvergenceError(
                f"the exact game's equations are too stiff or too rough near t = {t:.4g} for "
                f"{allowed:,} evaluations. Use fewer players, more times or a larger tol. If a "
                "bang-bang control chatters there, add a small quadratic cost to it."
            )
        return slope(min(max(t, earliest), latest), y.reshape(first.shape)).ravel()

    # Each seat's control has kinks of its own, and across those the low order is the more reliable.
    method = "RK23" if tol > 1e-9 else "RK45"
    result: Any = solve_ivp(
        flat, (start, end), first.ravel(), method, rtol=tol, atol=tol, dense_output=True
    )
    if not result.success:
        raise ConvergenceError(
            f"the exact game stopped at t = {result.t[-1]:.4g}: {result.message}"
        )
    return result.y[:, -1].reshape(first.shape).copy(), lambda t: result.sol(t).reshape(first.shape)
