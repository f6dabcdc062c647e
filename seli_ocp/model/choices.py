"""Choices among discrete actions: controls that are probabilities, and sum to one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics import Array
from .calls import is_called_with, isolated
from .controls import FREE, LOWER, UPPER
from .graph import column
from .spec import Spec

# For each choice, the indices of its options among the controls.
Choices: TypeAlias = Sequence[list[int]]


def check_linear(spec: Spec) -> None:
    """Refuse a term that is not linear in a choice, as a player gets the options' average."""
    if not spec.choices:
        return
    terms = spec.running_terms()
    for name, item in spec.mean_fields.items():
        states = dict.fromkeys(spec.controls[choice.options[0]].state for choice in spec.choices)
        used = {x.element_hash() for x in ca.symvar(item.quantity)}
        terms += [
            (i, f"the mean field {name}", item.quantity)
            for i in states
            if spec.occupancy[i].element_hash() in used
        ]
    options: dict[str, list[str]] = defaultdict(list)
    controls = defaultdict(list)
    for choice in spec.choices:
        options[spec.controls[choice.options[0]].state] += choice.options
    for control in spec.controls.values():
        controls[control.state].append(control.symbol)
    for state, what, term in terms:
        for name in options[state]:
            symbol = spec.controls[name].symbol
            if is_called_with(term, symbol) or ca.depends_on(
                ca.jacobian(isolated(term, symbol), symbol), column(controls[state])
            ):
                raise InputError(
                    f"{what} must be linear in the probability {name}, and may not multiply it by "
                    "another control, as it is an average over the options. For any other cost, "
                    "declare controls with Model.control"
                )


def normalised(choices: Choices, control: Array) -> Array:
    """Scale each choice's weights in `control` (..., A) to sum to 1. All zeros become equal."""
    if not choices:
        return control
    control = np.array(control, dtype=float)
    for options in choices:
        weights = control[..., options]
        weights += ~weights.any(axis=-1, keepdims=True)
        control[..., options] = weights / weights.sum(axis=-1, keepdims=True)
    return control


def least_of_the_others(entries: ca.SX) -> ca.SX:
    """Return for each entry of a column the least of the other entries."""
    count = entries.numel()
    others = ([j for j in range(count) if j != i] for i in range(count))
    return ca.vertcat(*(ca.mmin(ca.densify(entries[rest])) for rest in others))


def one_option_each(choices: Choices, active_set: Array, regret: Array, rounding: Array) -> Array:
    """Mend an active set (..., A) in which a tie has left a choice with no option, or with two.

    `regret` is how much dearer each option is than the best other one. Of those within `rounding`
    of the best, the one in use stays; or else the first. A choice with a temperature has no regret.
    """
    active_set = active_set.copy()
    for options in choices:
        own, dearer = active_set[..., options], regret[..., options]
        rank = np.where(dearer <= rounding[..., options], 1.0 + (own == UPPER), -dearer)
        is_chosen = np.arange(len(options)) == rank.argmax(axis=-1)[..., None]
        is_tempered = (dearer < -1e299).all(axis=-1, keepdims=True)
        active_set[..., options] = np.where(is_tempered, FREE, np.where(is_chosen, UPPER, LOWER))
    return active_set


def references(choices: Choices, weight: Array) -> Array:
    """Return for each option the index of its choice's option of most `weight` (..., A).

    A control that is no option gets −1.
    """
    reference = np.full(weight.shape, -1)
    for options in choices:
        reference[..., options] = np.array(options)[weight[..., options].argmax(axis=-1)][..., None]
    return reference
