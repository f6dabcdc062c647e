"""Mean fields of controls: who may add what to them, and the values that they can take."""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics import Array
from ..numerics.intervals import Enclosure
from .calls import isolated, plain_calls
from .formulas import Formulas
from .graph import column, has_any, nonzeros
from .inlining import inlined
from .spec import CONTROL, OCCUPANCY, Draft


def check_own_states(draft: Draft, quantity: ca.SX, what: str) -> None:
    """A player can add to an average only what they do, which is in the state that they are in."""
    symbols = [(*draft.kinds[x.element_hash()], x) for x in ca.symvar(quantity)]
    controls, states = (
        {name: x for kind, name, x in symbols if kind == wanted} for wanted in (CONTROL, OCCUPANCY)
    )
    if not controls or len(draft.occupancy) == 1:
        return
    occupancy = column(states.values())
    slopes = ca.gradient(isolated(quantity, occupancy), occupancy) if states else occupancy
    slopes = plain_calls(slopes) if has_any(slopes, {ca.OP_CALL}) else slopes
    parts = column([slopes, ca.substitute(quantity, occupancy, ca.SX.zeros(len(states)))])
    names, places = list(controls), [*states, None]
    uses = ca.jacobian_sparsity(parts, column(controls.values()))
    for place, k in zip(*uses.get_triplet(), strict=True):
        if places[place] != (own := draft.controls[names[k]].state):
            raise InputError(
                f"{what} uses the control {names[k]!r} outside its state {own!r}; "
                f"multiply each term in it by occupancy({own!r})"
            )


def control_field_range(
    f: Formulas, t: Array, table: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Bounds on what one player of each class adds to the mean fields of controls, (..., C, X).

    They come from interval arithmetic, so they may be wider than the true range, or infinite.
    """
    enclosure, rows = _enclosure(f)
    shape = (*t.shape, len(table), len(rows))
    low, high = np.full(shape, -np.inf), np.full(shape, np.inf)
    if enclosure is not None:
        time = t[..., None, None]
        low, high = enclosure((time, time), (table, table), (lower, upper))
    first = np.flatnonzero(np.diff(rows, prepend=-1))
    # A state that has no entry adds zero.
    is_partial = np.diff(first, append=len(rows)) < f.occupancy.numel()
    low, high = np.minimum.reduceat(low, first, -1), np.maximum.reduceat(high, first, -1)
    return (
        np.where(is_partial, np.minimum(low, 0.0), low),
        np.where(is_partial, np.maximum(high, 0.0), high),
    )


@lru_cache(maxsize=16)
def _enclosure(f: Formulas) -> tuple[Enclosure | None, Array]:
    """Of the entries of `control_quantity`, row by row; and the row of each."""
    by_rows = f.control_quantity.T
    rows = np.array(by_rows.sparsity().get_col())
    try:
        entries = inlined(nonzeros(by_rows))
        return Enclosure([f.time, f.row, f.control], entries, "a mean field"), rows
    except InputError:  # a call that cannot be written out
        return None, rows
