"""Find the steps of a game's terms that lie within the error of the mean fields.

No derivative shows a step, so the check must look at its other side.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...model.formulas import Formulas
from ...model.graph import column, depend_on, nodes, scalars
from ...model.inlining import opened
from ...model.system import System
from ...numerics import EPSILON, Array
from ...numerics.batch import Batch
from ...numerics.sparse import triplets
from .conditions import State

_COMPARING = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}
_AT_ZERO = {ca.OP_SIGN, ca.OP_NOT, ca.OP_IF_ELSE_ZERO}
_STAIRS = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER}
_STEPPING = {*_COMPARING, *_AT_ZERO, *_STAIRS, ca.OP_COPYSIGN, ca.OP_ATAN2}
_ROUNDING = 8 * EPSILON  # of a mean field, in its own sum and in the term that compares it


class Threshold(NamedTuple):
    field: int  # the mean field that does most to cross it
    level: float  # that mean field's value there
    sides: Array  # (3, F) mean fields within the error: on it, and as far as can be to each side


def thresholds_within(system: System, state: State, error: Array) -> Iterator[Threshold]:
    """Those that the mean fields could be on either side of, given their `error` (F,)."""
    if (compiled := _compiled(system.equations.formulas)) is None:
        return
    error = error + _ROUNDING * np.abs(state.field)
    control = system.clip(state.control, np.arange(len(system.share)))
    gaps, by_field = compiled(np.zeros(1), system.table, state.field, control)
    row, place, slopes = triplets(by_field)
    reach = np.zeros_like(gaps)
    np.add.at(reach.T, row, np.nan_to_num(np.abs(slopes) * error[place]).T)
    seen = set()  # classes and terms often share one
    for class_index, k in np.argwhere((np.abs(gaps) <= reach) & (reach > 0)):
        slope = np.zeros(len(error))
        slope[place[row == k]] = slopes[class_index, row == k]
        across, part = np.sign(slope) * error, gaps[class_index, k] / reach[class_index, k]
        sides = state.field + np.outer([-part, -1.0, 1.0], across)
        sides = np.clip(sides, *system.field_range(np.zeros(())))
        if (key := sides.tobytes()) not in seen:
            seen.add(key)
            index = int(np.argmax(slope * across))
            yield Threshold(index, float(sides[0, index]), sides)


@lru_cache(maxsize=16)
def _compiled(f: Formulas) -> Batch | None:
    """t, row, mean fields, control → the gap to each step, and its slopes in the mean fields."""
    if f.operations.isdisjoint({*_STEPPING, ca.OP_CALL}):
        return None
    found = [_gap(x) for x in nodes(scalars(opened(f.running_terms))) if x.op() in _STEPPING]
    gaps = column(compress(found, depend_on(column(found), f.field)))
    if gaps.is_empty():
        return None
    outputs = [gaps, ca.sparsify(ca.jacobian(gaps, f.field))]
    return Batch([f.time, f.row, f.field, f.control], outputs, sparse=[1])


def _gap(node: ca.SX) -> ca.SX:
    """A function that is zero at the nearest step of this operation."""
    operation, x = node.op(), node.dep(0)
    if operation in _COMPARING:
        return x - node.dep(1)
    if operation == ca.OP_COPYSIGN:
        return node.dep(1)
    if operation not in _STAIRS:
        return x
    if operation in (ca.OP_FMOD, ca.OP_REMAINDER):
        x = x / node.dep(1) + (0.5 if operation == ca.OP_REMAINDER else 0.0)
    return x - ca.floor(x + 0.5)
