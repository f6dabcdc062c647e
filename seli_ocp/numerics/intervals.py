"""Bound CasADi expressions over a box, by interval arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from scipy import special

from ..errors import InputError
from . import Array, interrupts

Interval: TypeAlias = tuple[Array, Array]  # the least and the greatest value


class Enclosure:
    """This bounds a column of expressions by replaying its operations on intervals.

    Messages call the expressions `what`. Each argument is an interval of shape (..., len(symbol));
    the result has shape (..., rows). Where an expression may be undefined or unbounded, its bounds
    are infinite.
    """

    def __init__(self, inputs: Sequence[ca.SX], output: ca.SX, what: str) -> None:
        graph = ca.Function("enclosure", list(inputs), [ca.cse(ca.densify(output))])
        self._rows = output.numel()
        self._steps: list[tuple[int, Any, Any]] = []
        for k in range(graph.n_instructions()):
            operation = graph.instruction_id(k)
            if operation not in (ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, *_RULES):
                raise InputError(
                    f"{what} calls a function, such as an interpolant of several arguments, whose "
                    "range cannot be bounded for an exact simulation; write it with SX operations "
                    "or interpolants of one argument"
                )
            is_constant = operation == ca.OP_CONST
            operands = graph.instruction_constant(k) if is_constant else graph.instruction_input(k)
            self._steps.append((operation, operands, graph.instruction_output(k)))

    def __call__(self, *arguments: Interval) -> Interval:
        shape = np.broadcast_shapes(*(end.shape[:-1] for pair in arguments for end in pair))
        lower, upper = np.empty((2, *shape, self._rows))
        work: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for operation, operands, place in self._steps:
                if operation == ca.OP_CONST:
                    work[place[0]] = np.float64(operands), np.float64(operands)
                elif operation == ca.OP_INPUT:
                    work[place[0]] = tuple(end[..., operands[1]] for end in arguments[operands[0]])
                elif operation == ca.OP_OUTPUT:
                    lower[..., place[1]], upper[..., place[1]] = work[operands[0]]
                else:
                    interrupts.check()
                    low, high = _RULES[operation](*(work[k] for k in operands))
                    # These two turn NaN into no bound at all.
                    work[place[0]] = np.fmax(low, -np.inf), np.fmin(high, np.inf)
        return lower, upper


def _rising(function: Any, least: float = -np.inf, most: float = np.inf) -> Callable[..., Interval]:
    """Return the interval rule for a nondecreasing function defined from `least` to `most`."""
    return lambda x: (function(np.clip(x[0], least, most)), function(np.clip(x[1], least, most)))


def _hull(a: Array, b: Array, c: Array, d: Array) -> Interval:
    return np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))


def _either(condition: Array, x: Any, y: Any) -> Interval:
    return np.where(condition, x[0], y[0]), np.where(condition, x[1], y[1])


def _negative(x: Interval) -> Interval:
    return -x[1], -x[0]


def _magnitude(x: Interval) -> Interval:
    return np.maximum(np.maximum(x[0], -x[1]), 0.0), np.maximum(-x[0], x[1])


def _product(x: Interval, y: Interval) -> Interval:
    low, high = _hull(x[0] * y[0], x[0] * y[1], x[1] * y[0], x[1] * y[1])
    # Only zero times an unbounded factor leaves no corner defined.
    return _either(np.isnan(low), (0.0, 0.0), (low, high))


def _quotient(x: Any, y: Interval) -> Interval:
    corners = _hull(x[0] / y[0], x[0] / y[1], x[1] / y[0], x[1] / y[1])
    return _either((y[0] <= 0) & (y[1] >= 0), (-np.inf, np.inf), corners)


def _power(x: Interval, y: Interval) -> Interval:
    # A negative base has a power only for a whole exponent, where the sign may be either.
    is_signed = (x[0] < 0) & (np.floor(y[1]) >= y[0])
    base = _either(is_signed, _magnitude(x), (np.maximum(x[0], 0.0), np.maximum(x[1], 0.0)))
    low, high = _hull(base[0] ** y[0], base[0] ** y[1], base[1] ** y[0], base[1] ** y[1])
    is_even = (y[0] == y[1]) & (y[0] % 2 == 0)
    return np.where(is_signed & ~is_even, -high, low), high


def _cosine(x: Interval) -> Interval:
    def meets(phase: float) -> Array:
        return np.floor((x[1] - phase) / (2 * np.pi)) >= (x[0] - phase) / (2 * np.pi)

    ends = np.cos(x[0]), np.cos(x[1])
    return np.where(meets(np.pi), -1.0, np.fmin(*ends)), np.where(meets(0.0), 1.0, np.fmax(*ends))


def _tangent(x: Interval) -> Interval:
    one_branch = np.floor(x[0] / np.pi + 0.5) == np.floor(x[1] / np.pi + 0.5)
    return _either(one_branch, (np.tan(x[0]), np.tan(x[1])), (-np.inf, np.inf))


def _remainder(whole: Any, reach: float) -> Callable[..., Interval]:
    """Return the interval rule for x − whole(x / y)·y, which is within reach·|y| of zero."""

    def rule(x: Interval, y: Interval) -> Interval:
        low, high = _product(_rising(whole)(_quotient(x, y)), y)
        most = reach * _magnitude(y)[1]
        return np.fmax(x[0] - high, -most), np.fmin(x[1] - low, most)

    return rule


def _angle(y: Interval, x: Interval) -> Interval:
    corners = _hull(*(np.arctan2(b, a) for b in y for a in x))
    return _either((x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0), (-np.pi, np.pi), corners)


def _erfinv(x: Array) -> Array:
    """Evaluate CasADi's inverse error function, which differs from SciPy's in the sixth digit."""
    return ca.erfinv(ca.DM(np.ravel(x))).full().reshape(np.shape(x))


def _flag(surely: Array, possibly: Array) -> Interval:
    return 1.0 * surely, 1.0 * possibly


def _truth(x: Interval) -> Interval:
    return _flag((x[0] > 0) | (x[1] < 0), (x[0] != 0) | (x[1] != 0))


def _not(x: Interval) -> Interval:
    surely, possibly = _truth(x)
    return 1 - possibly, 1 - surely


def _difference(x: Interval, y: Interval) -> Interval:
    return x[0] - y[1], x[1] - y[0]


def _each(function: Any, x: Interval, y: Interval) -> Interval:
    """Apply to two intervals a function that increases with both of its arguments."""
    return function(x[0], y[0]), function(x[1], y[1])


_RULES: dict[int, Callable[..., Interval]] = {
    ca.OP_ADD: lambda x, y: _each(np.add, x, y),
    ca.OP_SUB: _difference,
    ca.OP_MUL: _product,
    ca.OP_DIV: _quotient,
    ca.OP_NEG: _negative,
    ca.OP_INV: lambda x: _quotient((1.0, 1.0), x),
    ca.OP_TWICE: lambda x: (2 * x[0], 2 * x[1]),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_FABS: _magnitude,
    ca.OP_SQ: lambda x: _rising(np.square)(_magnitude(x)),
    ca.OP_COSH: lambda x: _rising(np.cosh)(_magnitude(x)),
    ca.OP_HYPOT: lambda x, y: _each(np.hypot, _magnitude(x), _magnitude(y)),
    ca.OP_FMIN: lambda x, y: _each(np.minimum, x, y),
    ca.OP_FMAX: lambda x, y: _each(np.maximum, x, y),
    ca.OP_SQRT: _rising(np.sqrt, 0.0),
    ca.OP_EXP: _rising(np.exp),
    ca.OP_EXPM1: _rising(np.expm1),
    ca.OP_LOG: _rising(np.log, 0.0),
    ca.OP_LOG1P: _rising(np.log1p, -1.0),
    ca.OP_SINH: _rising(np.sinh),
    ca.OP_TANH: _rising(np.tanh),
    ca.OP_ASINH: _rising(np.arcsinh),
    ca.OP_ACOSH: _rising(np.arccosh, 1.0),
    ca.OP_ATANH: _rising(np.arctanh, -1.0, 1.0),
    ca.OP_ERF: _rising(special.erf),
    ca.OP_ERFINV: _rising(_erfinv, -1.0, 1.0),
    ca.OP_COS: _cosine,
    ca.OP_SIN: lambda x: _cosine((x[0] - np.pi / 2, x[1] - np.pi / 2)),
    ca.OP_TAN: _tangent,
    ca.OP_ASIN: _rising(np.arcsin, -1.0, 1.0),
    ca.OP_ACOS: lambda x: _rising(np.arccos, -1.0, 1.0)(x)[::-1],
    ca.OP_ATAN: _rising(np.arctan),
    ca.OP_ATAN2: _angle,
    ca.OP_FLOOR: _rising(np.floor),
    ca.OP_CEIL: _rising(np.ceil),
    ca.OP_SIGN: _rising(np.sign),
    ca.OP_COPYSIGN: lambda x, y: _product(
        _magnitude(x), (np.where(y[0] > 0, 1.0, -1.0), np.where(y[1] < 0, -1.0, 1.0))
    ),
    ca.OP_FMOD: _remainder(np.trunc, 1.0),
    ca.OP_REMAINDER: _remainder(np.rint, 0.5),
    ca.OP_LT: lambda x, y: _flag(x[1] < y[0], x[0] < y[1]),
    ca.OP_LE: lambda x, y: _flag(x[1] <= y[0], x[0] <= y[1]),
    ca.OP_NE: lambda x, y: _truth(_difference(x, y)),
    ca.OP_EQ: lambda x, y: _not(_difference(x, y)),
    ca.OP_NOT: _not,
    ca.OP_AND: lambda x, y: _each(np.minimum, _truth(x), _truth(y)),
    ca.OP_OR: lambda x, y: _each(np.maximum, _truth(x), _truth(y)),
    ca.OP_IF_ELSE_ZERO: lambda condition, x: _product(_truth(condition), x),
}
