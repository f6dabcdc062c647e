"""Find the times at which a game's terms jump, bend or change steeply, from their expressions."""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics import Array
from ..numerics.batch import Batch
from .formulas import Formulas, column
from .graph import SATURATING, SPAN, changes, nodes, switch, turning

_MOST = 2000
# A smooth step or pulse can be too short for any mesh to notice. So a `SATURATING` function's span
# gets mesh points if its argument moves this many times faster than one unit per horizon.
_STEEP = 1000.0


def find_breakpoints(formulas: Formulas, table: Array, horizon: float) -> Array:
    """The sorted breakpoints in (0, T) of all classes. Each is the first float of its new piece."""
    if (compiled := _switches(formulas)) is None:
        return np.empty(0)
    switches, speeds, used = compiled
    rows = np.unique(table * used, axis=0)
    found = changes(switches, rows, np.zeros(len(rows)), np.full(len(rows), horizon))
    if found is None:
        raise InputError(f"the game's terms jump at more than {_MOST} times, which is the limit")
    owner, _, after, changed = found
    (speed,) = speeds(after[:, None], rows[owner])
    times = np.unique(after[(changed & (np.abs(speed) * horizon > _STEEP)).any(axis=1)])
    times = times[(np.diff(times, prepend=0.0) > 1e-13 * horizon) & (times < horizon * (1 - 1e-13))]
    if len(times) > _MOST:
        raise InputError(f"the game's terms jump at {len(times)} times; the limit is {_MOST}")
    return times


@lru_cache(maxsize=16)
def _switches(f: Formulas) -> tuple[Batch, Batch, Array] | None:
    """t, row → the switches; t, row → how abrupt each one's change is; the columns they use."""
    parts = f.rates, f.running_cost, f.usage, f.quantity, f.parameters, f.outputs
    terms = column(ca.vec(part) for part in parts)
    if not ca.depends_on(terms, f.time):
        return None
    pairs = []
    for node in nodes(ca.vertsplit(ca.densify(terms))):
        if (found := switch(node)) is not None:
            pairs.append((found, ca.SX(np.inf)))
        elif node.op() in SATURATING:
            speed = ca.jacobian(node.dep(0), f.time)
            pairs += [(node.dep(0) < level, speed) for level in (-SPAN, SPAN)]
    unknowns = column([f.field, f.control, f.occupancy])
    pairs = [(x, speed) for x, speed in pairs if not ca.depends_on(x, unknowns)]
    pairs = [(x, speed) for x, speed in pairs if ca.depends_on(x, f.time)]
    if not pairs:
        return None
    pairs += [(turn, ca.SX(0)) for x, _ in pairs if not (turn := turning(x, f.time)).is_constant()]
    switches, speeds = (column(side) for side in zip(*pairs, strict=True))
    used = np.array(ca.which_depends(switches, f.row, 1, False))
    return Batch([f.time, f.row], [switches]), Batch([f.time, f.row], [speeds]), used
