"""Every class's best stationary policy against constant mean fields.

This is policy iteration (Howard, Dynamic Programming and Markov Processes, 1960).
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...numerics import Array
from ...numerics.failures import Breakdown
from .chains import Normalisation
from .linear import Factors, assembled, diagonal, entries
from .terms import Point, Terms

_MOST_IMPROVEMENTS = 100  # and one for each state, as news may travel by one state in each
_CLOSE = 1e-9  # a change in the values, relative to their size. The next one would be its square
_NOISY = 1e-5  # below this, a change that does not shrink is rounding


def value_rows(
    generator: csr_array, discount: Array, norm: Normalisation
) -> tuple[csr_array, csr_array]:
    """The derivatives by the values of g − H, (N, N), and of the anchors' conditions, (G, N)."""
    size, count = norm.gain_share.shape
    decay = diagonal(discount.repeat(size // len(discount)))
    return decay - generator, entries(np.arange(count), norm.value_anchor, (count, size), -1.0)


def evaluated(terms: Terms, point: Point, impatience: Array) -> Point:
    """With the values of its own controls. `impatience` (C,) is added to the discounts."""
    generator, cost, _ = terms.generator(point)
    norm = terms.initial_normalisation
    by_value, anchors = value_rows(generator, terms.system.discount + impatience, norm)
    matrix = assembled([[by_value, norm.gain_share], [anchors, None]])
    value, gain = np.split(Factors(matrix).solve(np.append(cost, np.zeros(len(cost)))), [cost.size])
    return point._replace(
        value=value.reshape(cost.shape), gain=np.broadcast_to(gain[:, None], cost.shape)
    )


def best_control(terms: Terms, point: Point) -> Array:
    control = terms.choice(point).control
    if not np.isfinite(control).all():
        raise Breakdown("the Hamiltonian has no minimum, as some control can grow without bound")
    return control


def responded(terms: Terms, point: Point, impatience: Array) -> Point:
    """With the optimal values and controls for its mean fields, found from its own values."""
    last = np.inf
    for _ in range(_MOST_IMPROVEMENTS + point.value.shape[1]):
        before = point.value
        point = evaluated(terms, point._replace(control=best_control(terms, point)), impatience)
        size = np.ptp(point.value, axis=1) + np.finfo(float).tiny
        change = (np.ptp(point.value - before, axis=1) / size).max()
        if change <= _CLOSE or last <= change <= _NOISY or not point.control.size:
            return point
        last = change
    raise Breakdown("the best policy against an iterate's mean fields could not be found")
