"""How far the moves within a window have shifted the sums behind the mean fields."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..numerics import Array
from .views import Views


class Moves(NamedTuple):
    """What happened, sorted by replication and then by time."""

    run: Array
    time: Array
    class_index: Array
    source: Array
    target: Array


class Ledger(ABC):
    @abstractmethod
    def beyond(self, margin: Array) -> Array:
        """The numbers of the moves that leave some sum shifted by more than `margin` (R, F)."""

    @abstractmethod
    def before(self, run: Array, upto: Array, state: Array) -> Array:
        """The shifts (P, K) that P players see, just before the moves numbered `upto`."""


def ledger(views: Views, parts: Array, moves: Moves) -> Ledger:
    """`parts` (R, C, n, K) is what a player adds to each of the sums in its view."""
    run, _, class_index, source, target = moves
    lost, gained = parts[run, class_index, source], parts[run, class_index, target]
    if views.has_all_fields:
        return _ByMove(run, gained - lost)
    return _ByField(views, moves, np.hstack([-lost, gained]))


def running(steps: Array, owner: Array, run: Array, upto: Array) -> Array:
    """Add up the steps of replications `run` before number `upto`; `owner` is each step's."""
    return _ByMove(owner, steps).before(run, upto, run)


class _ByMove(Ledger):
    """Every sum after every move."""

    def __init__(self, owner: Array, steps: Array) -> None:
        self._owner, self._total = owner, np.zeros((len(steps) + 1, steps.shape[1]))
        np.cumsum(steps, axis=0, out=self._total[1:])

    def beyond(self, margin: Array) -> Array:
        owner = self._owner
        shift = self.before(owner, np.arange(1, len(owner) + 1), owner)
        return np.flatnonzero((np.abs(shift) > margin[owner]).any(axis=1))

    def before(self, run: Array, upto: Array, state: Array) -> Array:
        first = self._owner.searchsorted(np.arange(run.max(initial=0) + 1))
        return self._total.take(upto, axis=0) - self._total.take(first[run], axis=0)


class _ByField(Ledger):
    """An account for each sum of each replication, with only the moves that concern it."""

    def __init__(self, views: Views, moves: Moves, steps: Array) -> None:
        self._fields, self._count, self._pages = views.fields, len(views.in_rates), len(steps) + 1
        fields = np.hstack([views.fields[moves.source], views.fields[moves.target]])
        keys = self._key(moves.run, fields, np.arange(len(steps)))[steps != 0]
        keys, entry = np.unique(keys, return_inverse=True)
        self._keys, account = keys, keys // self._pages
        total = np.bincount(entry, steps[steps != 0]).astype(float)
        # Summing by doubling keeps each account free of the others' rounding.
        reach = 1
        while (is_same := account[reach:] == account[:-reach]).any():
            total[reach:] += np.where(is_same, total[:-reach], 0.0)
            reach *= 2
        self._account, self._total = np.append(-1, account), np.append(0.0, total)

    def _key(self, run: Array, fields: Array, move: Array) -> Array:
        return (run[:, None] * self._count + fields) * self._pages + move[:, None]

    def beyond(self, margin: Array) -> Array:
        return self._keys[np.abs(self._total[1:]) > margin.take(self._account[1:])] % self._pages

    def before(self, run: Array, upto: Array, state: Array) -> Array:
        keys = self._key(run, self._fields[state], upto)
        last = self._keys.searchsorted(keys)
        return np.where(self._account[last] == keys // self._pages, self._total[last], 0.0)
