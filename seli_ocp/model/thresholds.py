"""Where a game's terms jump or bend as a mean field or a control passes some level."""

from __future__ import annotations

import math
from itertools import compress

import casadi as ca

from .formulas import Formulas
from .graph import column, depend_on, nodes, scalars
from .inlining import opened
from .interpolants import knot_arguments

_COMPARING = (ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX)
_AT_ZERO = (ca.OP_FABS, ca.OP_SIGN)
_ROUNDING = (ca.OP_FLOOR, ca.OP_CEIL)
_ALL = {*_COMPARING, *_AT_ZERO, *_ROUNDING, ca.OP_COPYSIGN, ca.OP_FMOD}


def find_thresholds(f: Formulas) -> ca.SX:
    """Functions that change sign at each such level. Those of time alone are breakpoints."""
    if f.operations.isdisjoint({*_ALL, ca.OP_CALL}):
        return column([])
    levels: list[ca.SX] = []
    for node in nodes(scalars(opened(f.running_terms))):
        for x, axis in knot_arguments(node):
            if ca.depends_on(x, f.field):
                levels += [x - knot for knot in axis.knots.tolist()]
        if (operation := node.op()) not in _ALL:
            continue
        x = node.dep(0)
        if operation in _COMPARING:
            levels.append(x - node.dep(1))
        elif operation in _AT_ZERO:
            levels.append(x)
        elif operation == ca.OP_COPYSIGN:
            levels.append(node.dep(1))
        else:
            levels.append(ca.sin(math.pi * (x if operation in _ROUNDING else x / node.dep(1))))
    return column(compress(levels, depend_on(column(levels), column([f.field, f.control]))))
