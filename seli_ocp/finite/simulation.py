"""`simulate`: exact sample paths of a game with finitely many players."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import check_count
from ..model.game import Game
from ..numerics import Array, memory
from ..results.names import NameChoice, NameIndex, names_first
from ..solvers.options import check_game
from ..solvers.progress import Progress, Report, in_percent
from ..solvers.user_curves import Given
from .chain import Chain, floats_of_a_run
from .deviation import Epsilon, bracket, sample_times, time_grid
from .estimate import Estimate
from .population import Players, Population
from .record import Replications, check_room, recording_times
from .strategy import Strategy

# Replications run together in groups of about this many players, which bounds the memory in use.
_GROUP = 1_000_000
_MOST_FLOATS = 100_000_000  # in a group, which is smaller if each player sees many mean fields
_POINTS, _ENTRIES = 100_000, 2_400_000  # evaluated at once; and those times the states


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Replications):
    """What `simulate` returns: independent runs of a finite population, with their costs.

    Each quantity is an `Estimate`, whose mean has the shape that a `Solution` would give. Classes
    come first and times last, and a list of names adds an axis before those. A class that has no
    player has NaN for its distribution and its cost.

    Attributes
    ----------
    game : Game
        The game that was played.
    times : ndarray
        The recorded times, in increasing order.
    seed : int
        The seed of the random numbers.
    """

    _strategy: Strategy
    _costs: Array  # (replications, C) each class's total
    _fields: Array  # (replications, times, F) for `epsilon`, on a grid of its own

    @property
    def cost(self) -> Estimate:
        """The total cost per player, discounted to time 0, as an `Estimate` of a number."""
        return Estimate(self._costs.sum(axis=1) / self.players)

    @property
    def class_costs(self) -> Estimate:
        """The total cost per player of each class, as an `Estimate` of shape (classes,)."""
        return Estimate(self._per_player(self._costs))

    def control(self, name: NameChoice, t: ArrayLike | None = None) -> Estimate:
        """Each class's control, at the mean fields of all the players.

        It differs between replications only if the players use feedback.

        Parameters
        ----------
        name : str or sequence of str
            A control's name, or a list of them.
        t : float or array_like, optional
            Times that are among `times`. By default all of those.

        Returns
        -------
        Estimate
            Of shape (classes,) + shape of `t`, after an axis for a list of names.

        Raises
        ------
        InputError
            If a name is unknown, or a time was not recorded.
        """
        k = NameIndex("control", self.game.controls).find(name)
        return self._each_run(t, k, lambda time, field, control, mass: control[..., k])

    def output(self, name: NameChoice, t: ArrayLike | None = None) -> Estimate:
        """One of the game's named expressions, at the mean fields of all the players.

        Parameters
        ----------
        name : str or sequence of str
            An output's name, or a list of them.
        t : float or array_like, optional
            Times that are among `times`. By default all of those.

        Returns
        -------
        Estimate
            Of shape (classes,) + shape of `t`, after an axis for a list of names.

        Raises
        ------
        InputError
            If a name is unknown, or a time was not recorded.
        """
        k, system = NameIndex("output", self.game.outputs).find(name), self.game.system

        def output(time: Array, field: Array, control: Array, mass: Array) -> Array:
            points = system.points(np.arange(self.game.classes), time, field, self._strategy.price)
            return system.equations.outputs(*points, control, mass)[0][..., k]

        return self._each_run(t, k, output)

    def epsilon(self, *, progress: Progress | None = None) -> Epsilon:
        """Estimate bounds on ε, the most that one player gains by deviating from the policy.

        The deviating player sees each replication's mean fields, but the others do not see that
        player. This leaves out an effect of order 1 / players, which `finite.solve_exact`
        includes for small games. The work grows with the classes times the replications.

        Parameters
        ----------
        progress : bool or callable, optional
            True shows a bar. A function is called with `(done, total)`, in percent.

        Returns
        -------
        Epsilon
            A lower and an upper bound for each class, with their errors.

        Raises
        ------
        InputError
            If there are fewer than 4 replications, the work would not fit in memory, or the
            deviating player's cost is not finite.

        Examples
        --------
        Players who never flip leave a good deal to be gained:

        >>> runs = so.simulate(so.games.two_state(), {"up": 0, "down": 0}, 100, replications=8)
        >>> gain = runs.epsilon()
        >>> bool(0.01 < gain.lower[0] < 0.1)
        True
        """
        with in_percent(progress, "Deviating") as report:
            return bracket(self._strategy, self._fields, report)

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
    """Simulate a finite number of players who follow a policy.

    There is no time step, so the only error is that of sampling. Each player draws its first
    state from the initial distribution. Its rates and costs then use the mean fields of the
    *other* players, while the reported mean fields are those of all players.

    Parameters
    ----------
    game : Game
        The game to play.
    policy : Solution or dict
        What the players do. A dict gives each control as for `evaluate`, such as `{"alpha": 1.0}`.
    players : int or sequence of int
        A total from 2 to 10⁹, which is divided among the classes by their shares and rounded by
        largest remainder; or the number of players in each class.
    replications : int, default 100
        The number of independent runs.
    seed : int, default 0
        The same seed and arguments give the same result.
    feedback : bool, default False
        If False, players follow the policy's control whatever happens. If True, each responds best
        to the mean fields that it sees, using the solution's value function. That needs a
        `Solution` as the policy, and a game with no mean field of controls.
    times : int or array_like, default 101
        When to record: a number of evenly spaced times from 0 to the horizon, or the times
        themselves. The record may take up to 1 GB.
    progress : bool or callable, optional
        True shows a bar. A function is called with `(done, total)`, which count the work in
        percent.

    Returns
    -------
    Simulation
        The mean fields, distributions, controls, outputs and costs of every replication.

    Raises
    ------
    InputError
        If an argument is invalid, or the simulation would not fit in memory. Also if a rate or a
        cost is not finite at counts that the players reach, or a rate cannot be bounded.

    See Also
    --------
    seli_ocp.finite.solve_exact : The equilibrium of a few players, without sampling.
    seli_ocp.plotting.plot_simulation : Draws a simulation beside its mean-field limit.

    Notes
    -----
    The method is thinning. Candidate moves are drawn at an upper bound on each rate, and each is
    accepted with probability rate / bound. Interval arithmetic on the game's expressions gives
    the bounds.

    Examples
    --------
    >>> runs = so.simulate(so.seli(), {"alpha": 1.0}, 1000, replications=10)
    >>> runs.class_sizes
    array([400, 300, 200, 100])
    >>> theta = runs.mean_field("theta", 0.9)
    >>> print(f"{theta.mean:.1f}")
    0.9
    >>> theta.samples.shape
    (10,)
    """
    population = Population.of(check_game(game), players)
    times = recording_times(times, game.horizon)
    seed = check_count("seed", seed, 0)
    with in_percent(progress, "Simulating") as report:  # fitting a policy may take a while too
        strategy = Strategy.of(game, policy, feedback)
        return _simulated(population, strategy, times, replications, seed, report)


def _simulated(
    population: Population,
    strategy: Strategy,
    times: Array,
    replications: int,
    seed: int,
    report: Report,
) -> Simulation:
    """Run the replications, in groups that fit in memory."""
    game = strategy.game
    population, rng = population.following(strategy), np.random.default_rng(seed)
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
        seed=seed,
        _population=population,
        _counts=counts,
        _strategy=strategy,
        _costs=costs,
        _fields=fields,
    )
