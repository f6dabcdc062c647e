"""`solve_exact`: the game of a few players, with no sampling and no mean-field limit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ConvergenceError, InputError, check_positive
from ..model.game import Game
from ..numerics import SUM_ROUNDING, Array, memory
from ..results.names import NameChoice, NameIndex, names_first
from ..solvers.options import check_game
from ..solvers.progress import Progress, Report, in_percent
from ..solvers.user_curves import Given
from .configurations import check_size
from .master import Master, integrate
from .population import Players, Population
from .record import Record, recording_times
from .strategy import Strategy, control_field_names

_MOST_STORED = 50_000_000
# Floats for each value. Each has a row of moves to all n states, which is copied as it is built;
# and it is kept at every time by two integrations, and at a few dozen steps between two of those.
_FOR_A_STATE, _FOR_A_TIME, _FOR_THE_STEPS = 2, 2, 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExactSolution(Record):
    """What `finite.solve_exact` returns: the game of a few players, for every set of counts.

    A *configuration* says how many players of each class are in each state. `counts` lists all S
    of them, in the order that the other members use. Times come last in a result, and a list of
    names adds an axis at the front.

    Attributes
    ----------
    game : Game
        The game that was played.
    times : ndarray
        The recorded times, in increasing order.
    class_costs : ndarray
        The expected total cost of a player of each class, discounted to time 0, shape (classes,).
        NaN for a class that has no player.
    error_estimate : float
        The estimated error of each value u, relative to `max(1, |u|)`. It is at most `tol`.
    """

    error_estimate: float
    class_costs: Array  # (classes,) a player's expected total cost
    _epsilon: Array
    _master: Master
    _values: Array  # (times, rows, seats)
    _probability: Array  # (times, S)

    def __repr__(self) -> str:
        return (
            f"<ExactSolution of {self.game.name!r}: players {self.players}; "
            f"configurations {self._probability.shape[1]}; cost {self.cost:.8g}>"
        )

    @property
    def cost(self) -> float:
        """The expected total cost, on average over the players."""
        return float(np.nansum(self.class_costs * self._population.size) / self.players)

    @property
    def epsilon(self) -> Array:
        """The most that a player of each class gains by any deviation, shape (classes,).

        Raises
        ------
        InputError
            If a rate uses a mean field of controls, since a deviating player's control then
            changes how the others move.
        """
        if names := self._master.steering_fields:
            raise InputError(
                f"the exact epsilon is not available, as the mean field of controls {names[0]!r} "
                "lets one player's control change the others' rates; a simulation's epsilon() "
                "brackets the gain without that effect"
            )
        return self._epsilon

    @property
    def counts(self) -> Array:
        """How many players each configuration has in each class and state, (S, classes, states)."""
        return self._master.space.counts.copy()

    def probability(self, t: ArrayLike | None = None) -> Array:
        """The probability of each configuration.

        Parameters
        ----------
        t : float or array_like, optional
            Times that are among `times`. By default all of those.

        Returns
        -------
        ndarray, shape (S,) + shape of t
            The probabilities, which sum to 1 at each time.

        Raises
        ------
        InputError
            If a time was not recorded.
        """
        return self._probability.T[:, self._index(t)].copy()

    def mean_field(self, name: NameChoice, t: ArrayLike | None = None) -> Array:
        """The expected value of a mean field of all the players.

        Parameters
        ----------
        name : str or sequence of str
            A mean field's name, or a list of them.
        t : float or array_like, optional
            Times that are among `times`. By default all of those.

        Returns
        -------
        ndarray, shape of t
            The mean over the configurations, weighted by their probabilities.

        Raises
        ------
        InputError
            If a name is unknown, or a time was not recorded.
        """
        k, index = NameIndex("mean field", self.game.mean_fields).find(name), self._index(t)
        counts = np.tensordot(self._probability[index], self._master.space.counts, 1)
        return names_first(self._population.fields(counts, self.times[index])[..., k], k)

    def distribution(self, state: NameChoice, t: ArrayLike | None = None) -> Array:
        """A player's probability of being in a state.

        Parameters
        ----------
        state : str or sequence of str
            A state's name, or a list of them.
        t : float or array_like, optional
            Times that are among `times`. By default all of those.

        Returns
        -------
        ndarray, shape (classes,) + shape of t
            The probabilities. NaN for a class that has no player.

        Raises
        ------
        InputError
            If a name is unknown, or a time was not recorded.
        """
        k = NameIndex("state", self.game.states).find(state)
        counts = np.tensordot(self._probability[self._index(t)], self._master.space.counts, 1)
        return np.moveaxis(self._per_player(names_first(counts[..., k], k)), -1, np.ndim(k))

    def value(self, state: NameChoice, t: ArrayLike | None = None) -> Array:
        """The expected cost from `t` onward of a player in a state, discounted to `t`.

        Parameters
        ----------
        state : str or sequence of str
            A state's name, or a list of them.
        t : float or array_like, optional
            Times that are among `times`. By default all of those.

        Returns
        -------
        ndarray, shape (classes, S) + shape of t
            The value in each configuration, whose counts include this player. NaN where a
            configuration has no player of that class in the state.

        Raises
        ------
        InputError
            If a name is unknown, or a time was not recorded.
        """
        states = NameIndex("state", self.game.states).find(state)
        return self._by_configuration(states, t, lambda k: self._values[k, 0, :, None])

    def control(self, name: NameChoice, t: ArrayLike | None = None) -> Array:
        """What a player in the control's state chooses, in each configuration.

        Parameters
        ----------
        name : str or sequence of str
            A control's name, or a list of them.
        t : float or array_like, optional
            Times that are among `times`. By default all of those.

        Returns
        -------
        ndarray, shape (classes, S) + shape of t
            The control. NaN where a configuration has no player of that class in the state.

        Raises
        ------
        InputError
            If a name is unknown, or a time was not recorded.
        """
        a = NameIndex("control", self.game.controls).find(name)
        states = np.array(self.game.system.equations.formulas.control_state, dtype=int)[a]
        return self._by_configuration(
            states,
            t,
            lambda k: self._master.controls(self.times[k], self._values[k])[:, np.ravel(a)],
        )

    def _by_configuration(
        self, states: int | Array, t: ArrayLike | None, by_seat: Callable[[int], Array]
    ) -> Array:
        """Arrange what a player in each of K `states` has, as (K, classes, S) + the shape of `t`.

        `by_seat` takes the index of a recorded time to an array that broadcasts to (seats, K).
        """
        index, space = self._index(t), self._master.space
        which, seat = np.nonzero(np.ravel(states)[:, None] == space.state)
        result = np.full(
            (np.size(states), self.game.classes, len(space.counts), index.size), np.nan
        )
        for column, k in enumerate(index.ravel().tolist()):
            values = np.broadcast_to(by_seat(k), (len(space.state), len(result)))
            result[which, space.class_index[seat], space.index[seat], column] = values[seat, which]
        return result.reshape(np.shape(states) + result.shape[1:3] + index.shape)


def solve_exact(
    game: Game,
    players: Players,
    *,
    policy: Given | None = None,
    feedback: bool = False,
    tol: float = 1e-5,
    times: ArrayLike = 11,
    progress: Progress | None = None,
) -> ExactSolution:
    r"""Find the equilibrium of a few players, with no sampling and no mean-field limit.

    Each player's control depends on how many of the others are in each class and state. The HJ
    equations over those counts are integrated backward, and then the master equation for their
    probabilities forward. Given a `policy`, everyone follows that instead, and the result's
    `epsilon` is what the best deviation from it gains.

    Parameters
    ----------
    game : Game
        A game without budgets. One with a mean field of controls needs a `policy`.
    players : int or sequence of int
        A total of at least 2, which is divided among the classes as in `simulate`; or the number
        of players in each class. The total is the paper's N + 1.
    policy : Solution or dict, optional
        What the players do, as for `simulate`. By default they play the equilibrium.
    feedback : bool, default False
        Whether players who follow `policy` respond to the mean fields that they see, as for
        `simulate`.
    tol : float, default 1e-5
        The bound on the estimated error of each value u, relative to `max(1, |u|)`. It may be from
        1e-10 to 1e-2.
    times : int or array_like, default 11
        When to record: a number of evenly spaced times from 0 to the horizon, or the times
        themselves.
    progress : bool or callable, optional
        True shows a bar. A function is called with `(done, total)`, which count the work in
        percent.

    Returns
    -------
    ExactSolution
        The values, controls and probabilities for every configuration of the counts.

    Raises
    ------
    InputError
        If an argument is invalid, the game is not supported, or it is too large (see Notes).
    ConvergenceError
        If the estimated error exceeds `tol`, or a bang-bang control chatters.

    Notes
    -----
    With n states and C classes of :math:`N_c` players, there are

    .. math:: S = \prod_c \binom{N_c + n - 1}{n - 1}

    configurations. A game is refused before any work if C·n·S exceeds 200,000, or if it would
    not fit in memory. For SELI that allows 64 players in one class, or 8 in the paper's four.

    Examples
    --------
    >>> exact = so.finite.solve_exact(so.games.two_state(), 3, tol=1e-3)
    >>> exact.counts.shape  # 0 to 3 of the players are in "plus"
    (4, 1, 2)
    >>> exact.control("up", 0.5).shape
    (1, 4)
    >>> print(f"{exact.probability(1.0).sum():.3f}")
    1.000
    """
    population = Population.of(check_game(game), players)
    values = check_size(population.size, len(game.states)) * game.classes * len(game.states)
    times = recording_times(times, game.horizon)
    if not 1e-10 <= check_positive("tol", tol) <= 1e-2:
        raise InputError(f"tol must be from 1e-10 to 1e-2, got {tol}")
    if game.budgets:
        raise InputError(f"the exact game cannot price the budget {game.budgets[0]!r}; simulate it")
    if policy is None and feedback:
        raise InputError("feedback says how to follow a policy, but no policy was given")
    if policy is None and (names := control_field_names(game)):
        raise InputError(
            f"the exact equilibrium cannot have the mean field of controls {names[0]!r}, which "
            "makes a further game of every instant; simulate, or give solve_exact a policy"
        )
    strategy = None if policy is None else Strategy.of(game, policy, feedback)
    population = population if strategy is None else population.following(strategy)
    edges = np.concatenate([times, np.linspace(0.0, game.horizon, 11), game.system.breakpoints])
    edges = np.unique(edges if strategy is None else np.append(edges, strategy.jumps))
    if len(edges) * values > _MOST_STORED:
        raise InputError(
            f"{values:,} values at {len(edges):,} times exceed the limit of {_MOST_STORED:,}; "
            "use fewer times"
        )
    memory.require(
        values * (_FOR_A_STATE * len(game.states) + _FOR_A_TIME * len(edges) + _FOR_THE_STEPS),
        f"the exact game, with {values:,} values at {len(edges):,} times,",
        "use fewer players or times, or simulate",
    )

    with in_percent(progress, "Solving the exact game") as report:
        master, step = Master(game, population, strategy), tol / 30
        rough = _backward(master, edges, step, lambda part: report(0.2 * part))
        while True:
            step = max(step / 10, SUM_ROUNDING)
            stored = _backward(master, edges, step, lambda part: report(0.2 + 0.3 * part))
            if (error := _distance(rough, stored)) <= tol or step == SUM_ROUNDING:
                break
            rough = stored
        probability, paid = _forward(master, edges, stored, step, lambda x: report(0.5 + x / 2))

    # Each class's cost comes out twice, from the values and from the probabilities.
    size = np.where(population.size > 0, population.size, np.nan)
    expected = np.array([master.space.mean(probability[0], row) for row in stored[0]]) / size
    final = master.space.mean(probability[-1], stored[-1, 0]) / size
    paid += np.exp(-game.system.discount * game.horizon) * final
    error = max(error, _distance(paid, expected[0]))
    if not error <= tol:
        raise ConvergenceError(f"the exact game's error is about {error:.1e}; try a tol above that")
    kept = edges.searchsorted(times)
    return ExactSolution(
        game=game,
        times=times,
        error_estimate=error,
        class_costs=expected[0],
        _epsilon=np.maximum(expected[0] - expected[-1], 0.0),
        _population=population,
        _master=master,
        _values=stored[kept],
        _probability=np.maximum(probability[kept], 0.0),
    )


def _backward(master: Master, edges: Array, tol: float, report: Report) -> Array:
    values = [master.terminal()]
    if not np.isfinite(values).all():
        raise InputError("a terminal cost is not finite at counts that the finite game can reach")
    for k in reversed(range(len(edges) - 1)):
        values.append(integrate(master.backward, edges[k + 1], edges[k], values[-1], tol)[0])
        report(1 - edges[k] / edges[-1])
    return np.array(values[::-1])


def _forward(
    master: Master, edges: Array, stored: Array, tol: float, report: Report
) -> tuple[Array, Array]:
    """Return the probabilities at `edges`, and each class's running cost per player.

    The values between edges are computed again, one stretch at a time, rather than all kept.
    """

    def advance(k: int, state: Array) -> Array:
        if master.strategy is not None:  # it does not look at the values
            slope = partial(master.forward, values=stored[k])
            return integrate(slope, edges[k], edges[k + 1], state, tol)[0]
        curve = integrate(master.backward, edges[k + 1], edges[k], stored[k + 1], tol)[1]
        return integrate(
            lambda t, y: master.forward(t, y, curve(t)), edges[k], edges[k + 1], state, tol
        )[0]

    classes = master.game.classes
    states = [np.append(master.space.probability(master.game.system.initial), np.zeros(classes))]
    for k in range(len(edges) - 1):
        states.append(advance(k, states[-1]))
        report(edges[k + 1] / edges[-1])
    return np.array(states)[:, :-classes], states[-1][-classes:]


def _distance(x: Array, y: Array) -> float:
    return float(np.nanmax(np.abs(x - y) / np.maximum(np.abs(y), 1.0)))
