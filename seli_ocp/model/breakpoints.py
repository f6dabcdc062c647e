"""Find the times at which a game's terms jump or have a kink, from the expressions themselves."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics import Array
from ..numerics.batch import Batch
from .formulas import Formulas, column
from .terms import nodes

_SCAN = 4096
_MOST = 2000


def time_switches(formulas: Formulas) -> ca.SX:
    """Functions of t and the parameters that are constant except where a term is not smooth."""
    f = formulas
    terms = column(ca.vec(x) for x in (f.rates, f.running_cost, f.usage, f.quantity, f.parameters))
    if not ca.depends_on(terms, f.time):
        return column([])
    unknowns = column([f.field, f.control])
    # One root, so that a node shared by several terms is visited once.
    found = (_switch(node) for node in nodes(ca.sumsqr(ca.densify(terms))))
    return column(
        switch
        for switch in found
        if switch is not None
        and ca.depends_on(switch, f.time)
        and not ca.depends_on(switch, unknowns)
    )


def _switch(node: ca.SX) -> ca.SX | None:
    operation = node.op()
    if operation in (ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL):
        return node
    if operation in (ca.OP_FMIN, ca.OP_FMAX):
        return node.dep(0) < node.dep(1)
    if operation in (ca.OP_FABS, ca.OP_SIGN):
        return node.dep(0) < 0
    if operation == ca.OP_COPYSIGN:
        return node.dep(1) < 0
    if operation in (ca.OP_FMOD, ca.OP_REMAINDER):
        return ca.floor((node.dep(0) - node) / node.dep(1) + 0.5)
    return None


def find_breakpoints(formulas: Formulas, table: Array, horizon: float) -> Array:
    """Scan each switch over [0, T] and bisect every change down to neighbouring floats."""
    switches = time_switches(formulas)
    if switches.is_empty():
        return np.empty(0)
    evaluate = Batch([formulas.time, formulas.row], [switches])
    used = [ca.depends_on(switches, symbol) for symbol in ca.vertsplit(formulas.row)]
    grid = np.linspace(0.0, horizon, _SCAN + 1)
    found = []
    for row in np.unique(table * used, axis=0):
        (values,) = evaluate(grid[:, None], row)
        cell, which = np.nonzero(values[1:] != values[:-1])
        left, right = grid[cell], grid[cell + 1]
        for _ in range(64):
            middle = (left + right) / 2
            now = evaluate(middle[:, None], row)[0][np.arange(len(cell)), which]
            same = now == values[cell, which]
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        found.append(right)
    times = np.unique(np.concatenate(found))
    times = times[(np.diff(times, prepend=0.0) > 1e-13 * horizon) & (times < horizon * (1 - 1e-13))]
    if len(times) > _MOST:
        raise InputError(f"the game's terms jump at {len(times)} times; the limit is {_MOST}")
    return times
