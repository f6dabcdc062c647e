"""A choice in the NLP. Its variables are weights, which the terms see divided by their sum."""

from __future__ import annotations

import numpy as np

from ...model.choices import normalised
from ...model.controls import FREE, inset
from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array
from .lagrangian import lagrangian_of


def likeliest(system: System, control: Array) -> Array:
    """Marks one option of each choice. Holding its weight fixes the scale of the others."""
    marks = np.zeros(control.shape, dtype=bool)
    for options in system.choices:
        marks[..., options] = np.arange(len(options)) == control[..., options].argmax(-1)[..., None]
    return marks


def corrected_options(
    system: System, points: Points, u: Array, control: Array, active_set: Array
) -> Array:
    """Newton's step on the Lagrangian in the logarithms of the free weights.

    Probabilities span many orders of magnitude, which steps in the weights would cross only slowly.
    """
    if not system.choices:
        return control
    s = lagrangian_of(system.equations).slopes(points, u, control, control, control)
    control = control.copy()
    with np.errstate(all="ignore"):
        for options in system.choices:
            own = control[..., options]
            logarithm = np.log(own) - s.slope[..., options] / (s.curvature[..., options] * own)
            weights = np.exp(logarithm - logarithm.max(axis=-1, keepdims=True))
            moved = normalised([list(range(len(options)))], weights)
            moved = np.maximum(moved, inset(np.zeros(1), np.ones(1))[0])
            control[..., options] = np.where(active_set[..., options] == FREE, moved, own)
    return control
