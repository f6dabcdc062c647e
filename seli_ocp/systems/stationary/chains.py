"""Solve each class's Markov chain at constant mean fields: its values and its distribution.

The generator Q leaves open the scale of the masses and the origin of the values. A `Normalisation`
fixes both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...model.closed_sets import ClosedSets
from ...model.system import System
from ...numerics import Array, memory
from ...numerics.failures import Breakdown
from .linear import Factors, assembled, diagonal, entries, scaled_rows
from .terms import Point, Terms

_MOST_IMPROVEMENTS = 100  # and one for each state, as news may travel by one state in each
_CLOSE = 1e-9  # a change in the values, relative to their size. The next one would be its square
_NOISY = 1e-5  # below this, a change that does not shrink is rounding


class Normalisation(NamedTuple):
    """K sets of states that have a total mass each, and G sets that have a gain each."""

    mass_anchor: Array  # (K,) the state whose balance gives way to its set's total
    absorption: csr_array  # (N, K) the probability of ending in each set
    weight: Array  # (K,) the totals
    value_anchor: Array  # (G,) the state whose relative value stays as it is
    gain_share: csr_array  # (N, G) each state's gain, from those of the sets


def by_class(mass: Array) -> Normalisation:
    """Give each class one total and one gain, which suffices with a discount and a finite step."""
    classes, n = mass.shape
    anchor, every = n * np.arange(classes) + mass.argmax(axis=1), np.arange(mass.size)
    own = entries(every, every // n, (mass.size, classes))
    return Normalisation(anchor, own, np.ones(classes), anchor, own)


def without_totals(norm: Normalisation) -> Normalisation:
    """Drop the totals, for a short step, which conserves mass by itself.

    Far from rest an anchor may be a state that players are leaving, and its row is then needed as
    a pivot: a total in its place would fill in the factors.
    """
    none = norm.mass_anchor[:0]
    absorption = entries(none, none, (norm.absorption.shape[0], 0))
    return norm._replace(mass_anchor=none, absorption=absorption, weight=np.empty(0))


def by_closed_set(sets: ClosedSets, generator: csr_array, mass: Array) -> Normalisation:
    """Give each closed set its own total, and its own gain if its class has no discount.

    Where the initial distribution does not decide the totals, they stay as they are.
    """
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
    """Return (N, K) the probability of ending in each closed set, from each state."""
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
    """Replace each anchor's row, in the matrix of the masses' balances, by its set's total."""
    size, count = norm.absorption.shape
    if not count:
        return balance
    placed = entries(norm.mass_anchor, np.arange(count), (size, count))
    return scaled_rows(balanced_rows(norm), balance) + placed @ norm.absorption.T


def balanced_rows(norm: Normalisation) -> Array:
    """Return (N,) ones, with zeros for the anchors."""
    is_kept = np.ones(norm.absorption.shape[0])
    is_kept[norm.mass_anchor] = 0.0
    return is_kept


def after_a_wait(generator: csr_array, mass: Array, wait: float) -> Array:
    """Return the distribution after an exponential time with this mean, at constant rates."""
    matrix = diagonal(np.ones(mass.size)) - wait * generator.T
    later = np.maximum(Factors(matrix).solve(mass.ravel()), 0.0).reshape(mass.shape)
    return later / later.sum(axis=1, keepdims=True)


def full_values(
    system: System, generator: csr_array, norm: Normalisation, value: Array, gain: Array
) -> Array:
    """Return the discounted values or, with no discount, those with mean zero in each set."""
    discount = system.discount[:, None]
    discounted = value + gain / np.where(discount > 0, discount, 1.0)
    if discount.all():
        return discounted
    unit_totals = np.zeros(value.size)
    unit_totals[norm.mass_anchor] = 1.0
    within = Factors(with_totals(-generator.T, norm)).solve(unit_totals)
    mean = norm.absorption @ (norm.absorption.T @ (within * value.ravel()))
    return np.where(discount > 0, discounted, value - mean.reshape(value.shape))


def value_rows(
    generator: csr_array, discount: Array, norm: Normalisation
) -> tuple[csr_array, csr_array]:
    """Differentiate g − H, (N, N), and the anchors' conditions, (G, N), by the values."""
    size, count = norm.gain_share.shape
    decay = diagonal(discount.repeat(size // len(discount)))
    return decay - generator, entries(np.arange(count), norm.value_anchor, (count, size), -1.0)


def evaluated(terms: Terms, point: Point) -> Point:
    """Give a point the values of its own controls, at a slight discount if it has none."""
    generator, cost, _ = terms.generator(point)
    norm = by_class(terms.system.initial)
    discount = terms.system.discount + terms.scales.slight_discount
    by_value, anchors = value_rows(generator, discount, norm)
    matrix = assembled([[by_value, norm.gain_share], [anchors, None]])
    value, gain = np.split(Factors(matrix).solve(np.append(cost, np.zeros(len(cost)))), [cost.size])
    return point._replace(
        value=value.reshape(cost.shape), gain=np.broadcast_to(gain[:, None], cost.shape)
    )


def finite_control(control: Array) -> Array:
    """Return a best response, or raise `Breakdown` if it is infinite."""
    if not np.isfinite(control).all():
        raise Breakdown("the Hamiltonian has no minimum, as some control can grow without bound")
    return control


def responded(terms: Terms, point: Point) -> Point:
    """Give a point the optimal values and controls for its mean fields, starting from its values.

    This is policy iteration (Howard, Dynamic Programming and Markov Processes, 1960).
    """
    last = np.inf
    for _ in range(_MOST_IMPROVEMENTS + point.value.shape[1]):
        before, control = point.value, finite_control(terms.choice(point).control)
        point = evaluated(terms, point._replace(control=control))
        size = np.ptp(point.value, axis=1) + np.finfo(float).tiny
        change = (np.ptp(point.value - before, axis=1) / size).max()
        if change <= _CLOSE or last <= change <= _NOISY or not point.control.size:
            return point
        last = change
    raise Breakdown("the best policy against an iterate's mean fields could not be found")
