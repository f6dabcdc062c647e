"""What every finite result has: its players, and the times at which it was recorded."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, brief, check_count
from ..model.game import Game
from ..model.values import check_times
from ..numerics import SOLVE_ROUNDING, Array
from ..results.names import NameChoice, NameIndex, names_first
from .estimate import Estimate
from .population import Population

_MOST_BYTES = 10**9


def recording_times(times: ArrayLike, horizon: float) -> Array:
    """A number of evenly spaced times from 0 to the horizon, or the times themselves."""
    if isinstance(times, int | np.integer):
        return np.linspace(0.0, horizon, check_count("the number of times", times, 2, 100_000))
    if not (chosen := np.unique(check_times(times, horizon))).size:
        raise InputError(f"times must not be empty, got {brief(times)}")
    return chosen


def check_room(game: Game, replications: int, times: int, extra_bytes: int = 0) -> int:
    """Return `replications` if that many fit in memory, each with its counts and `extra_bytes`."""
    each = 4 * times * game.classes * len(game.states) + extra_bytes
    if (size := check_count("replications", replications) * each) > _MOST_BYTES:
        raise InputError(
            f"{replications:,} replications of {game.classes:,} classes at {times:,} times would "
            f"take {size / 1e9:.3g} GB; the limit is {_MOST_BYTES / 1e9:g} GB. "
            "Use fewer replications or times"
        )
    return int(replications)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record:
    game: Game
    times: Array
    _population: Population

    @property
    def players(self) -> int:
        """How many players there are in all."""
        return int(self._population.size.sum())

    @property
    def class_sizes(self) -> Array:
        """How many players each class has, shape (classes,)."""
        return self._population.size.copy()

    def _index(self, t: ArrayLike | None) -> Array:
        """Find `t` among the recorded times. Interpolating would give no true sample."""
        if t is None:
            return np.arange(len(self.times))
        wanted, slack = check_times(t, self.game.horizon), SOLVE_ROUNDING * self.game.horizon
        index = np.minimum(self.times.searchsorted(wanted - slack), len(self.times) - 1)
        if (is_missing := np.abs(self.times[index] - wanted) > slack).any():
            raise InputError(
                f"t = {wanted[is_missing].flat[0]:g} is not among the recorded times "
                f"{brief(self.times)}; leave t out for all of those, or pass times= to choose them"
            )
        return index

    def _per_player(self, totals: Array) -> Array:
        """Divide the last axis by the class sizes. A class with no players gets NaN."""
        size = self._population.size
        return totals / np.where(size > 0, size, np.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replications(Record):
    """What `finite.simulate_graph` returns: independent runs of a finite population.

    Each quantity is an `Estimate`, whose mean has the shape that a `Solution` would give. Classes
    come first and times last, and a list of names adds an axis before those.

    Attributes
    ----------
    game : Game
        The game that was played.
    times : ndarray
        The recorded times, in increasing order.
    seed : int
        The seed of the random numbers.
    """

    seed: int
    _counts: Array  # (replications, times, C, n)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.game.name!r}: players {self.players}; "
            f"replications {self.replications}; seed {self.seed}>"
        )

    @property
    def replications(self) -> int:
        """How many independent runs there are."""
        return len(self._counts)

    def mean_field(self, name: NameChoice, t: ArrayLike | None = None) -> Estimate:
        """A mean field, as the weighted average over all the players that are present.

        Parameters
        ----------
        name : str or sequence of str
            A mean field's name, or a list of them.
        t : float or array_like, optional
            Times that are among `times`. By default all of those.

        Returns
        -------
        Estimate
            Of the shape of `t`, after an axis for a list of names.

        Raises
        ------
        InputError
            If a name is unknown, or a time was not recorded.
        """
        k, index = NameIndex("mean field", self.game.mean_fields).find(name), self._index(t)
        fields = self._population.fields(self._counts[:, index], self.times[index])[..., k]
        return Estimate(names_first(fields, k, start=1))

    def distribution(self, state: NameChoice, t: ArrayLike | None = None) -> Estimate:
        """The fraction of each class's players that is in a state.

        Parameters
        ----------
        state : str or sequence of str
            A state's name, or a list of them.
        t : float or array_like, optional
            Times that are among `times`. By default all of those.

        Returns
        -------
        Estimate
            Of shape (classes,) + shape of `t`, after an axis for a list of names. NaN for a class
            that has no player.

        Raises
        ------
        InputError
            If a name is unknown, or a time was not recorded.
        """
        k = NameIndex("state", self.game.states).find(state)
        counts = names_first(self._counts[..., k][:, self._index(t)], k, start=1)
        return Estimate(np.moveaxis(self._per_player(counts), -1, 1 + np.ndim(k)))
