"""Every way to spread the players of each class over the states, and the moves between those."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from ..errors import InputError, brief
from ..numerics import Array

MOST_VALUES = 200_000


def check_size(sizes: Array, states: int) -> int:
    """Return how many configurations there are, unless their values would exceed the limit."""
    each = [math.comb(size + states - 1, states - 1) for size in sizes.tolist()]
    digits = sum(map(math.log10, each)) + math.log10(len(sizes) * states)
    if digits > 15 or math.prod(each) * len(sizes) * states > MOST_VALUES:
        needed = (
            f"about 1e{digits:.0f}" if digits > 15 else f"{math.prod(each) * len(sizes) * states:,}"
        )
        advice = "Use fewer players, or simulate"
        if math.comb(states + 1, 2) * states > MOST_VALUES:
            advice = f"{states:,} states are too many even for two players, so simulate"
        raise InputError(
            f"the exact game with {brief(sizes)} players in its classes has {needed} values, one "
            f"for each class, state and set of counts; the limit is {MOST_VALUES:,}. {advice}"
        )
    return math.prod(each)


@dataclass(frozen=True, eq=False)
class Configurations:
    """The sets of counts of a few players, and the moves between them.

    Shapes use S configurations, C classes and n states.

    A seat is a configuration together with a class and a state that has a player in it. That
    player's value is the paper's u^{N,n,l}, with n the counts of the others.
    """

    counts: Array  # (S, C, n)
    index: Array  # (seats,) each seat's configuration
    class_index: Array  # (seats,)
    state: Array  # (seats,)
    after: Array  # (seats, n) the configuration once that player has moved to each state

    @classmethod
    def of(cls, sizes: Array, states: int) -> Configurations:
        total = check_size(sizes, states)
        spreads = [_spreads(size, states) for size in sizes.tolist()]
        counts = np.empty((total, len(sizes), states), dtype=np.int64)
        after = np.empty((*counts.shape, states), dtype=np.int64)
        every, stride = np.arange(total), 1
        for c, (own, moved) in enumerate(spreads):
            digit = every // stride % len(own)
            counts[:, c] = own[digit]
            after[:, c] = (every - digit * stride)[:, None, None] + stride * moved[digit]
            stride *= len(own)
        seats = np.nonzero(counts)
        return cls(counts, seats[0], seats[1], seats[2], after[seats])

    def probability(self, initial: Array) -> Array:
        """Return each configuration's probability, if players draw from `initial` (C, n)."""
        terms = xlogy(self.counts, initial) - gammaln(self.counts + 1)
        return np.exp(terms.sum(axis=(1, 2)) + gammaln(self.counts[0].sum(axis=1) + 1).sum())

    def table(self, by_seat: Array) -> Array:
        """Rearrange (seats, ...) as (S, C, n, ...), with zero where there is no player."""
        table = np.zeros(self.counts.shape + by_seat.shape[1:])
        table[self.index, self.class_index, self.state] = by_seat
        return table

    def options(self, table: Array) -> Array:
        """Look up what each seat's player would find in each state if others stay, (seats, n)."""
        return table[self.after, self.class_index[:, None], np.arange(self.counts.shape[2])]

    def mean(self, probability: Array, by_seat: Array) -> Array:
        """The expected sum over the players of each class, (C,)."""
        weight = probability[self.index] * self.counts[self.index, self.class_index, self.state]
        return np.bincount(self.class_index, weight * by_seat, minlength=self.counts.shape[1])


def _spreads(players: int, states: int) -> tuple[Array, Array]:
    """One class's counts (K, n), and the row that a move from i to j leads to, (K, n, n)."""
    slots = players + states - 1
    bars = np.array(list(itertools.combinations(range(slots), states - 1)), dtype=np.int64)
    counts = np.diff(bars, axis=1, prepend=-1, append=slots) - 1
    rows = {row.tobytes(): k for k, row in enumerate(counts)}
    unit = np.eye(states, dtype=np.int64)
    moved = np.zeros((len(counts), states, states), dtype=np.int64)
    for k, i in np.argwhere(counts):
        moved[k, i] = [rows[row.tobytes()] for row in counts[k] - unit[i] + unit]
    return counts, moved
