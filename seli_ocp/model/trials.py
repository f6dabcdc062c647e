"""Where to try a game's terms: at the extremes of all that can happen, and in between."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..numerics.sparse import Matrices
from .choices import normalised
from .controls import made_finite
from .system import System

_INTERIOR = 16
_DIRECTIONS = 8
_EFFORT = 2**14  # trials times classes, unless trying each time and each setting once takes more
_FEW_STATES = 8  # a class with more counts for several


class Trials(NamedTuple):
    t: Array  # (K,)
    field: Array  # (K, F)
    position: Array  # (K, A) each control as a fraction of its range
    is_interior: Array  # (K,) false where the mean fields and the controls are at extremes


def trial_times(system: System) -> Array:
    """Return the times at which to try the terms: only 0, if nothing varies in time."""
    is_steady = system.equations.quantity_is_constant and not system.equations.varies_in_time
    return np.zeros(1) if is_steady else system.scan_times


def trials(system: System, times: Array) -> Trials:
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(_DIRECTIONS, system.weight.shape[1]))
    distinct = times[:1] if system.equations.quantity_is_constant else times
    directions, settings = np.vstack([directions, -directions]), _settings(system)
    extremes = np.array(
        [
            np.vstack([_extremes(_parts(system, t, a), directions) for a in settings])
            for t in distinct
        ]
    )
    if len(distinct) == 1:
        extremes = np.array(list({tuple(field) for field in extremes[0].tolist()}))[None]
    vertices, controls = extremes.shape[1], system.lower.shape[1]
    repeats = 2 if controls <= 1 else 8
    corners = rng.integers(2, size=(vertices * repeats, controls)).astype(float)
    corners[0::repeats], corners[1::repeats] = 0.0, 1.0
    position = np.vstack([corners, rng.uniform(0.01, 0.99, (_INTERIOR, controls))])
    blends = [np.eye(vertices).repeat(repeats, axis=0), rng.dirichlet(np.ones(vertices), _INTERIOR)]
    field = np.vstack(blends) @ extremes
    classes, n = system.initial.shape
    if n > len(directions):  # a blend of so few extremes would leave some states empty
        masses = rng.dirichlet(np.ones(n), _INTERIOR).T
        field[:, len(corners) :] = [
            (_parts(system, t, settings[-1]) @ masses).sum(axis=0).T for t in distinct
        ]
    field = np.broadcast_to(field, (len(times), *field.shape[1:]))
    # Pair times with settings diagonally, so that stopping early still covers both evenly.
    enough = max(_EFFORT // (classes * max(n // _FEW_STATES, 1)), len(times), len(position))
    lap, when = np.divmod(np.arange(min(enough, len(times) * len(position))), len(times))
    setting = (lap + when) % len(position)
    return Trials(times[when], field[when, setting], position[setting], setting >= len(corners))


def control_range(system: System, class_index: Array) -> tuple[Array, Array]:
    """The controls' bounds in the classes `class_index`, made finite."""
    return made_finite(system.lower[class_index], system.upper[class_index])


def _settings(system: System) -> list[Array]:
    """List extreme and middle controls (C, A), which span the mean fields of controls."""
    if not system.equations.formulas.control_fields:
        return [system.lower]
    lower, upper = made_finite(system.lower, system.upper)
    settings = [lower, upper]
    for place in range(max(map(len, system.choices), default=0)):
        settings.append(pure := lower.copy())
        pure[:, [options[place % len(options)] for options in system.choices]] = 1.0
    return [normalised(system.choices, a) for a in (*settings, (lower + upper) / 2)]


def _extremes(parts: Matrices, directions: Array) -> Array:
    """The mean fields when each class sits in the state that pushes furthest in each direction."""
    spread = (parts.max(axis=-1) - parts.min(axis=-1)).sum(axis=0)
    push = parts.mT @ (directions / np.where(spread > 0, spread, 1.0)).T
    masses = np.arange(push.shape[1])[:, None] == push.argmax(axis=1, keepdims=True)
    return (parts @ masses.astype(float)).sum(axis=0).T


def _parts(system: System, t: float, control: Array) -> Matrices:
    classes = np.arange(len(system.share))
    return system.contributions(classes, np.full(len(classes), t), control)
