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
from ..numerics import Array
from ..numerics.batch import Batch
from .calls import is_called_with
from .extents import made_finite
from .formulas import Formulas, Points, column
from .graph import changes, has_any, may_switch, nodes, switch, varying_part
from .inlining import opened
from .interpolants import knot_arguments, piece_number
from .spec import Spec
from .system import System
from .trials import Trials, control_range

_INSET = 1e-14
_CLASSES, _TRIALS = 32, 16  # how many to try when a game is built
_SHOWS = 1e-6  # a step in a term or its slope, as a part of their size nearby
_FAINT = 1e-13  # the same for a jump that the proof must respect: far out, the term is large
_NEARBY = 0.1  # of the control's size, or of its range
_FAR = 10.0 ** np.arange(0, 17, 2)  # ranges by which to look beyond a bound, or its stand-in


class _Suspect(NamedTuple):
    """A term that switches between formulas along one control."""

    term: int  # its place among the rates, running costs and budgets of the control's state
    control: int
    is_parabola: bool  # on each piece
    moves: bool  # whether a switch's place may change with time or the mean fields
    switches: Batch  # a, (t, row, field, controls) → the switches
    shape: Batch  # the same → the term and its slope


def check_smooth(spec: Spec, system: System, tried: Trials) -> None:
    for suspect in _suspects(system.equations.formulas):
        classes = np.unique(np.linspace(0, len(system.share) - 1, _CLASSES).astype(int))
        interior = np.flatnonzero(tried.is_interior)
        interior = interior[:: max(len(interior) // _TRIALS, 1)]
        class_index, at = (x.ravel() for x in np.meshgrid(classes, interior))
        lower, upper = control_range(system, class_index)
        trial = lower + (upper - lower) * tried.position[at]
        rows = np.hstack([tried.t[at, None], system.table[class_index], tried.field[at], trial])
        name, control = list(spec.controls.items())[suspect.control]
        what = [
            *(f"the rate {control.state}→{target}" for target in spec.states),
            f"the running cost in {control.state}",
            *(f"the budget {budget} in {control.state}" for budget in spec.budgets),
        ][suspect.term]
        if (place := _rough_place(suspect, rows, np.array([lower, upper]), _SHOWS)) is not None:
            raise InputError(
                f"{what} has a kink or a jump in the control {name!r}, at "
                f"{round(place, 15) + 0.0:.4g}; smooth it, or use one control for each side. "
                "No term needs a guard at the control's bound, not even a·log(a)"
            )


def rough_places(
    system: System, class_index: Array, points: Points, control: Array
) -> dict[int, float]:
    """For each control in which a term is not smooth at these points, a value where it is not."""
    places = {}
    for suspect in _suspects(system.equations.formulas):
        rows = np.hstack([*points[:3], control])
        bounds = np.array([system.lower, system.upper])[:, class_index]
        ranges = near = np.array(made_finite(*bounds))
        # One that moves may be within the bounds only between these points.
        is_open = np.isinf(bounds) | suspect.moves
        if is_open[..., suspect.control].any():
            outward = np.diff(near, axis=0) * [[[-1]], [[1]]] * is_open
            ranges = np.hstack([near, *(near + x * outward for x in _FAR)])
            rows = np.tile(rows, (len(_FAR) + 1, 1))
        if (place := _rough_place(suspect, rows, ranges, _FAINT)) is not None:
            places[suspect.control] = place
    return places


@lru_cache(maxsize=16)
def _suspects(f: Formulas) -> list[_Suspect]:
    suspects = []
    for k, state in enumerate(f.control_state):
        a, along = f.control[k], ca.SX.sym("a")
        terms = ca.densify(column([f.rates[state, :].T, f.running_cost[state], f.usage[:, state]]))
        terms = opened(terms)
        if not (may_switch(terms) or has_any(terms, {ca.OP_CALL})):
            continue
        for index, term in enumerate(ca.vertsplit(ca.substitute(terms, a, along))):
            found = [x for node in nodes([term]) for x in _switches(node)]
            if found := [x for x in found if ca.depends_on(x, along)]:
                inputs = [along, column([f.time, f.row, f.field, f.control])]
                shape = Batch(
                    inputs, [column([varying_part(term, along), ca.jacobian(term, along)])]
                )
                switches = Batch(inputs, [column(found)])
                is_parabola = not is_called_with(term, along) and not ca.depends_on(
                    ca.hessian(term, along)[0], along
                )
                moves = ca.depends_on(column(found), column([f.time, f.field]))
                suspects.append(_Suspect(index, k, is_parabola, moves, switches, shape))
    return suspects


def _switches(node: ca.SX) -> list[ca.SX]:
    """What changes where a node may jump or bend. A spline of higher degree has no kinks."""
    found = [piece_number(x, axis) for x, axis in knot_arguments(node) if axis.degree <= 1]
    return found if (own := switch(node)) is None else [own]


def _rough_place(suspect: _Suspect, rows: Array, ranges: Array, least_jump: float) -> float | None:
    """A value of the control at which the term or its slope differs on the two sides."""
    bounds = ranges[..., suspect.control]
    inset = _INSET * np.maximum(np.abs(bounds), 1.0) * (bounds[1] > bounds[0])
    low, high = inside = bounds + [[1], [-1]] * inset
    if suspect.is_parabola:
        # The best response reads a parabola's slope at zero, so that must lie on the same piece.
        low, high = np.minimum(low, -_INSET), np.maximum(high, _INSET)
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

    places = right[differ(left, right, row, least_jump).any(axis=1)]
    # On a bound the slope may be anything, but the value must not jump, as a set-up cost does.
    every = np.tile(np.arange(len(rows)), 2)
    places = np.append(
        places, bounds.ravel()[differ(inside.ravel(), bounds.ravel(), every, _SHOWS)[:, 0]]
    )
    return float(places[0]) if len(places) else None
