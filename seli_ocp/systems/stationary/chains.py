"""What fixes the scale of the masses and the origin of the values, which Q leaves open."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...model.closed_sets import ClosedSets
from ...model.system import System
from ...numerics import Array, memory
from .linear import Factors, diagonal, entries, scaled_rows


class Normalisation(NamedTuple):
    """For K sets of states with a total mass each, and G with a gain each."""

    mass_anchor: Array  # (K,) the state whose balance gives way to its set's total
    absorption: csr_array  # (N, K) the probability of ending in each set
    weight: Array  # (K,) the totals
    value_anchor: Array  # (G,) the state whose relative value stays as it is
    gain_share: csr_array  # (N, G) each state's gain, from those of the sets


def by_class(mass: Array) -> Normalisation:
    """One total and one gain for each class. That suffices with a discount and a finite step."""
    classes, n = mass.shape
    anchor, every = n * np.arange(classes) + mass.argmax(axis=1), np.arange(mass.size)
    own = entries(every, every // n, (mass.size, classes))
    return Normalisation(anchor, own, np.ones(classes), anchor, own)


def without_totals(norm: Normalisation) -> Normalisation:
    """For a short step, which conserves mass by itself.

    Far from rest an anchor may be a state that players are leaving, and its row is then needed as
    a pivot: a total in its place would fill in the factors.
    """
    none = norm.mass_anchor[:0]
    absorption = entries(none, none, (norm.absorption.shape[0], 0))
    return norm._replace(mass_anchor=none, absorption=absorption, weight=np.empty(0))


def by_closed_set(sets: ClosedSets, generator: csr_array, mass: Array) -> Normalisation:
    """Where the initial distribution does not decide the sets' weights, they stay as they are."""
    system, n, whole = sets.system, mass.shape[1], by_class(mass)
    absorption = _absorption(sets, generator)
    start = np.where(sets.depends_on_path.any(axis=1, keepdims=True), mass, system.initial)
    has_own_gain = (system.discount == 0)[sets.anchor // n]
    is_discounted = system.discount > 0
    every = np.arange(np.count_nonzero(has_own_gain) + np.count_nonzero(is_discounted))
    own, shared = np.split(every, [np.count_nonzero(has_own_gain)])
    gain_share = absorption @ entries(
        np.flatnonzero(has_own_gain), own, (len(sets.anchor), len(every))
    ) + whole.gain_share @ entries(np.flatnonzero(is_discounted), shared, (len(mass), len(every)))
    value_anchor = np.append(sets.anchor[has_own_gain], whole.value_anchor[is_discounted])
    weight = absorption.T @ start.ravel()
    return Normalisation(sets.anchor, absorption, weight, value_anchor, gain_share)


def _absorption(sets: ClosedSets, generator: csr_array) -> csr_array:
    size, n = sets.system.initial.size, sets.system.initial.shape[1]
    decided, forks = np.flatnonzero(sets.destination >= 0), np.flatnonzero(sets.destination < 0)
    shape = size, len(sets.anchor)
    certain = entries(decided, sets.destination[decided], shape)
    if not len(forks):
        return certain
    # Classes do not mix, so the first sets of all share a column, and the second ones, and so on.
    first = np.searchsorted(sets.anchor, np.arange(size) // n * n)
    rank = np.arange(shape[1]) - first[sets.anchor]
    memory.require(4 * len(forks) * (rank.max() + 1), "the chances of ending in each closed set")
    by_rank = entries(np.arange(shape[1]), rank, (shape[1], rank.max() + 1))
    leaving = generator[forks]
    chances = Factors(-leaving[:, forks]).solve((leaving @ certain @ by_rank).toarray())
    row, column = np.nonzero(chances)
    return certain + entries(forks[row], first[forks[row]] + column, shape, chances[row, column])


def with_totals(balance: csr_array, norm: Normalisation) -> csr_array:
    """The matrix of the masses' balances, with each anchor's row replaced by its set's total."""
    size, count = norm.absorption.shape
    if not count:
        return balance
    placed = entries(norm.mass_anchor, np.arange(count), (size, count))
    return scaled_rows(balanced_rows(norm), balance) + placed @ norm.absorption.T


def balanced_rows(norm: Normalisation) -> Array:
    """(N,) Ones, with zeros for the anchors."""
    is_kept = np.ones(norm.absorption.shape[0])
    is_kept[norm.mass_anchor] = 0.0
    return is_kept


def after_a_wait(generator: csr_array, mass: Array, wait: float) -> Array:
    """The distribution after an exponential time with this mean, under a constant generator."""
    matrix = diagonal(np.ones(mass.size)) - wait * generator.T
    later = np.maximum(Factors(matrix).solve(mass.ravel()), 0.0).reshape(mass.shape)
    return later / later.sum(axis=1, keepdims=True)


def full_values(
    system: System, generator: csr_array, norm: Normalisation, value: Array, gain: Array
) -> Array:
    """Discounted values; or, with no discount, the bias: its mean is zero in each closed set."""
    discount = system.discount[:, None]
    discounted = value + gain / np.where(discount > 0, discount, 1.0)
    if discount.all():
        return discounted
    unit_totals = np.zeros(value.size)
    unit_totals[norm.mass_anchor] = 1.0
    within = Factors(with_totals(-generator.T, norm)).solve(unit_totals)
    mean = norm.absorption @ (norm.absorption.T @ (within * value.ravel()))
    return np.where(discount > 0, discounted, value - mean.reshape(value.shape))
