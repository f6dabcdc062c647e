"""Refuse a kink or a jump in a control, which neither the NLP nor Newton's method can follow.

`if_else`, `fmax` and `fabs` are allowed where they leave a term smooth between the bounds, as in
fmax(a − 0.5, 0)² or if_else(a > 0, a·log(a), 0). A few trials at build time catch most mistakes.
The certificate looks again along each result, and over the whole range of an unbounded control.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics import SUM_ROUNDING, TERM_ROUNDING, Array
from ..numerics.batch import Batch
from .calls import is_called_with, opened
from .controls import made_finite
from .formulas import Formulas, Points
from .graph import (
    ROUGH,
    Inputs,
    Used,
    changes,
    column,
    depend_on,
    nodes,
    scalars,
    switch,
    taken,
    varying_part,
)
from .interpolants import knot_arguments, piece_number
from .spec import Spec
from .system import System
from .trials import Trials, control_range

_CLASSES, _TRIALS = 32, 16  # how many to try when a game is built
_SHOWS = 1e-6  # a step in a term or its slope, as a part of their size nearby
# The same for a jump that the proof must respect. Far out, the term itself is large.
_FAINT = SUM_ROUNDING
_NEARBY = 0.1  # of the control's size, or of its range
_FAR = 10.0 ** np.arange(0, 17, 2)  # ranges by which to look beyond a bound, or its stand-in


class _Suspect(NamedTuple):
    """A term that switches between formulas along one control."""

    control: int
    # Its place among the rates, running costs, budgets and mean fields of the control's state.
    term: int
    is_averaged: bool  # a mean field's may bend, as no player optimises it, but it may not jump
    is_parabola: bool  # on each piece
    moves: bool  # whether a switch's place may change with time or the mean fields
    used: Used  # by the term, of t, the row, the mean fields and the controls
    switches: Batch  # a, what is used → the switches
    shape: Batch  # the same → the term and its slope


def check_smooth(spec: Spec, system: System, tried: Trials, for_a_planner: bool = False) -> None:
    if not (suspects := _suspects(system.equations.formulas)):
        return
    classes = np.unique(np.linspace(0, len(system.share) - 1, _CLASSES).astype(int))
    interior = np.flatnonzero(tried.is_interior)
    interior = interior[:: max(len(interior) // _TRIALS, 1)]
    class_index, at = (x.ravel() for x in np.meshgrid(classes, interior))
    lower, upper = ranges = np.array(control_range(system, class_index))
    trial = lower + (upper - lower) * tried.position[at]
    given = tried.t[at, None], system.table[class_index], tried.field[at], trial
    fields = list(spec.mean_fields)
    for suspect in suspects:
        suspect = suspect._replace(is_averaged=suspect.is_averaged and not for_a_planner)
        rows = suspect.used.pick(*given)
        if (place := _rough_place(suspect, rows, ranges[..., suspect.control], _SHOWS)) is None:
            continue
        name, control = list(spec.controls.items())[suspect.control]
        what = [
            *(f"the rate {control.state}→{target}" for target in spec.states),
            f"the running cost in {control.state}",
            *(f"the budget {budget} in {control.state}" for budget in spec.budgets),
            *(f"the mean field {fields[k]}" for k in system.equations.formulas.control_fields),
        ][suspect.term]
        fault = "a jump" if suspect.is_averaged else "a kink or a jump"
        raise InputError(
            f"{what} has {fault} in the control {name!r}, at "
            f"{round(place, 15) + 0.0:.4g}; smooth it, or use one control for each side. "
            "No term needs a guard at the control's bound, not even a·log(a)"
        )


def rough_places(
    system: System, class_index: Array, points: Points, control: Array
) -> dict[int, float]:
    """Map each control in which a term has a kink or a jump at these points to its place."""
    places = {}
    for suspect in _suspects(system.equations.formulas):
        if suspect.is_averaged:
            continue
        rows = suspect.used.pick(*points[:3], control)
        bounds = np.array([x[class_index, suspect.control] for x in (system.lower, system.upper)])
        ranges = near = np.array(made_finite(*bounds))
        # One that moves may be within the bounds only between these points.
        is_open = np.isinf(bounds) | suspect.moves
        if is_open.any():
            outward = np.diff(near, axis=0) * [[-1], [1]] * is_open
            ranges = np.hstack([near, *(near + x * outward for x in _FAR)])
            rows = np.tile(rows, (len(_FAR) + 1, 1))
        if (place := _rough_place(suspect, rows, ranges, _FAINT)) is not None:
            places[suspect.control] = place
    return places


@lru_cache(maxsize=16)
def _suspects(f: Formulas) -> list[_Suspect]:
    if f.operations.isdisjoint({*ROUGH, ca.OP_CALL}):
        return []
    inputs, along = Inputs([f.time, f.row, f.field, f.control]), ca.SX.sym("a")
    by_state = ca.vertcat(f.rates.T, f.running_cost.T, f.usage, f.control_quantity)
    optimised = by_state.size1() - len(f.control_fields)
    suspects = []
    for index, term in zip(by_state.row(), scalars(opened(by_state)), strict=True):
        switches = column(x for node in nodes([term]) for x in _switches(node))
        for k in inputs.used_by(switches).places[-1].tolist():
            own, found = ca.substitute([term, switches], [f.control[k]], [along])
            found = taken(found, np.flatnonzero(depend_on(found, along)).tolist())
            used = inputs.used_by(own)
            arguments = [along, used.symbols]
            shape = Batch(arguments, [column([varying_part(own, along), ca.jacobian(own, along)])])
            is_averaged = index >= optimised
            is_parabola = not (
                is_averaged
                or is_called_with(own, along)
                or ca.depends_on(ca.hessian(own, along)[0], along)
            )
            time, _, field, _ = inputs.used_by(found).places
            moves = bool(len(time) or len(field))
            compiled = Batch(arguments, [found]), shape
            suspects.append(_Suspect(k, index, is_averaged, is_parabola, moves, used, *compiled))
    return sorted(suspects, key=lambda suspect: suspect[:2])


def _switches(node: ca.SX) -> list[ca.SX]:
    """List what changes where a node may jump or bend. A spline of higher degree has no kinks."""
    found = [piece_number(x, axis) for x, axis in knot_arguments(node) if axis.degree <= 1]
    return found if (own := switch(node)) is None else [own]


def _rough_place(suspect: _Suspect, rows: Array, bounds: Array, least_jump: float) -> float | None:
    """A value of the control at which the term or its slope differs on the two sides."""
    inset = TERM_ROUNDING * np.maximum(np.abs(bounds), 1.0) * (bounds[1] > bounds[0])
    low, high = inside = bounds + [[1], [-1]] * inset
    if suspect.is_parabola:
        # The best response reads a parabola's slope at zero, so that must lie on the same piece.
        low, high = np.minimum(low, -TERM_ROUNDING), np.maximum(high, TERM_ROUNDING)
    if (found := changes(suspect.switches, rows, low, high)) is None:
        return float(low[0])
    row, left, right, _ = found

    def differ(one: Array, other: Array, row: Array, jump: float) -> Array:
        """Whether the term does, and whether its slope does, at two neighbouring controls."""
        reach = _NEARBY * np.fmin(np.maximum(np.abs(one), 1.0), high[row] - low[row])
        around = np.clip([one - reach, one + reach], low[row], high[row])
        (shape,) = suspect.shape(np.array([one, other, *around])[..., None], rows[row])
        with np.errstate(invalid="ignore"):
            return np.abs(shape[0] - shape[1]) > [jump, _SHOWS] * np.fmax.reduce(np.abs(shape))

    is_rough = differ(left, right, row, least_jump)
    places = right[is_rough[:, 0] if suspect.is_averaged else is_rough.any(axis=1)]
    # On a bound the slope may be anything, but the value must not jump, as a set-up cost does.
    every = np.tile(np.arange(len(rows)), 2)
    places = np.append(
        places, bounds.ravel()[differ(inside.ravel(), bounds.ravel(), every, _SHOWS)[:, 0]]
    )
    return float(places[0]) if len(places) else None
