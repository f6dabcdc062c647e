"""`simulate`: exact sample paths of a game with finitely many players."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import check_count
from ..model.game import Game
from ..numerics import Array, memory
from ..solution.names import NameChoice, NameIndex, names_first
from ..solvers.given import Given
from ..solvers.options import check_game
from .chain import Chain, floats_of_a_run
from .deviation import Epsilon, bracket, sample_times, time_grid
from .estimate import Estimate
from .population import Players, Population
from .progress import Progress, reporter, with_bar
from .record import Replications, check_room, recording_times
from .strategy import Strategy

# Replications run together in groups of about this many players, which bounds the memory in use.
_GROUP = 1_000_000
_MOST_FLOATS = 100_000_000  # in a group, which is smaller if each player sees many mean fields
_POINTS, _ENTRIES = 100_000, 2_400_000  # evaluated at once; and those times the states


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Replications):
    """The result of `simulate`."""

    _strategy: Strategy
    _costs: Array  # (replications, C) each class's total
    _fields: Array  # (replications, times, F) for `epsilon`, on a grid of its own

    @property
    def cost(self) -> Estimate:
        """The total cost that the players paid, discounted to time 0, on average over them."""
        return Estimate(self._costs.sum(axis=1) / self.players)

    @property
    def class_costs(self) -> Estimate:
        """The same within each class."""
        return Estimate(self._per_player(self._costs))

    def control(self, name: NameChoice, t: ArrayLike | None = None) -> Estimate:
        """Each class's control, at the mean fields of all the players."""
        k = NameIndex("control", self.game.controls).find(name)
        return self._each_run(t, k, lambda time, field, control, mass: control[..., k])

    def output(self, name: NameChoice, t: ArrayLike | None = None) -> Estimate:
        """One of the game's named expressions, at the mean fields of all the players."""
        k, system = NameIndex("output", self.game.outputs).find(name), self.game.system

        def output(time: Array, field: Array, control: Array, mass: Array) -> Array:
            points = system.points(np.arange(self.game.classes), time, field, self._strategy.price)
            return system.equations.outputs(*points, control, mass)[0][..., k]

        return self._each_run(t, k, output)

    @with_bar("Deviating")
    def epsilon(self, *, progress: Progress | None = None) -> Epsilon:
        """Bounds on what one deviating player could gain, with their errors.

        They are for a player whose own moves do not change what the others do, which leaves out an
        effect of order 1 / players. `solve_exact` includes it, for small games.
        """
        return bracket(self._strategy, self._fields, reporter(progress))

    def _each_run(
        self, t: ArrayLike | None, places: int | Array, quantity: Callable[..., Array]
    ) -> Estimate:
        index, class_index = self._index(t), np.arange(self.game.classes)
        time, samples = self.times[index][..., None], []
        points = min(_POINTS, _ENTRIES // len(self.game.states))
        group = max(points // max(index.size * len(class_index), 1), 1)
        for first in range(0, self.replications, group):
            counts = self._counts[first : first + group, index]
            field = self._population.fields(counts, self.times[index])[..., None, :]
            mass = self._per_player(counts.swapaxes(-1, -2)).swapaxes(-1, -2)
            values = quantity(time, field, self._strategy.control(class_index, time, field), mass)
            samples.append(np.broadcast_to(values, counts.shape[:-1] + np.shape(places)))
        by_name = names_first(np.concatenate(samples), places, start=1)
        return Estimate(np.moveaxis(by_name, -1, 1 + np.ndim(places)))


@with_bar("Simulating")
def simulate(
    game: Game,
    policy: Given,
    players: Players,
    *,
    replications: int = 100,
    seed: int = 0,
    feedback: bool = False,
    times: ArrayLike = 101,
    progress: Progress | None = None,
) -> Simulation:
    """Simulate `players` who follow `policy` and see one another, with no error but sampling's.

    policy: a solution, or each control as for `evaluate`.
    players: a total, which the shares are rounded to, or one number per class.
    feedback: instead of following the solution's control, each player responds best to the mean
        fields that it sees, by the solution's value function. Mean fields of controls rule it out.
    times: when to record; a number of evenly spaced times from 0 to T, or the times themselves.
    progress: called with (done, total), which count the work in percent.
    """
    population = Population.of(check_game(game), players)
    times = recording_times(times, game.horizon)
    rng, report = np.random.default_rng(check_count("seed", seed, 0)), reporter(progress)
    strategy = Strategy.of(game, policy, feedback)
    population = population.following(strategy)
    for_epsilon = sample_times(time_grid(strategy))
    runs = check_room(game, replications, len(times), for_epsilon.nbytes * len(game.mean_fields))
    every, shape = np.union1d(times, for_epsilon), game.system.initial.shape
    each = floats_of_a_run(population, len(every))
    group = _GROUP // max(population.size.sum(), len(every) * shape[0] * shape[1] // 10)
    group = max(min(group, _MOST_FLOATS // each), 1)
    kept = len(times) * shape[0] * shape[1] / 2 + len(for_epsilon) * len(game.mean_fields)
    memory.require(
        runs * kept + min(group, runs) * each,
        f"simulating (replications: {runs:,}; classes: {shape[0]:,}; states: {shape[1]:,})",
        "use fewer replications, times, classes or states",
    )

    chain = Chain(population, strategy)
    counts = np.empty((runs, len(times), *shape), dtype=np.int32)
    costs = np.empty((runs, game.classes))
    fields = np.empty((runs, len(for_epsilon), len(game.mean_fields)))

    def advance(first: int, size: int) -> tuple[Array, Array]:
        return chain.run(size, every, rng, lambda part: report((first + size * part) / runs))

    for first in range(0, runs, group):
        own = slice(first, first + group)
        recorded, costs[own] = advance(first, min(group, runs - first))
        counts[own] = recorded[:, every.searchsorted(times)]
        fields[own] = population.fields(recorded[:, every.searchsorted(for_epsilon)], for_epsilon)
    return Simulation(
        game=game,
        times=times,
        seed=int(seed),
        _population=population,
        _counts=counts,
        _strategy=strategy,
        _costs=costs,
        _fields=fields,
    )
