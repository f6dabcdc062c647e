"""Prove a Hamiltonian convex from how it is put together.

These are the rules of disciplined convex programming (Grant, Boyd and Ye, 2006), with the signs of
sub-expressions taken from interval arithmetic. They cover coupled controls, such as those of a
norm, a log-sum-exp or a Cobb–Douglas function, whose Hessian no box could bound well enough.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..model.graph import column, nodes, operands
from ..numerics import Array
from ..numerics.intervals import Enclosure, Interval

_NO = np.False_


class _Shape(NamedTuple):
    """What is known of a sub-expression f, at each point. The defaults claim nothing."""

    is_convex: Any = _NO
    is_concave: Any = _NO
    has_convex_log: Any = _NO  # f ≥ 0 is a sum of exponentials of convex functions
    has_convex_root: Any = _NO  # f is a sum of squares, so √f is a norm
    degree: Any = np.inf  # f is a product of powers of concave functions ≥ 0; their sum


class _Known(NamedTuple):
    node: ca.SX
    shape: _Shape
    low: Array
    high: Array
    is_constant: bool  # in the controls


class Composition:
    def __init__(self, height: ca.SX, control: ca.SX, coefficients: ca.SX) -> None:
        self._nodes = list(nodes([ca.cse(height)]))
        self._controls = {symbol.element_hash() for symbol in ca.vertsplit(control)}
        self._ranges = Enclosure([coefficients, control], column(self._nodes), "H")

    def __call__(self, coefficients: Array, bounds: Interval) -> Array:
        """Whether H is shown to be convex within the `bounds`, at each point."""
        lows, highs = self._ranges((coefficients, coefficients), bounds)
        known: dict[int, _Known] = {}
        for node, low, high in zip(self._nodes, lows.T, highs.T, strict=True):
            parts = [known[x.element_hash()] for x in operands(node)]
            is_control = node.element_hash() in self._controls
            is_constant = not is_control and all(part.is_constant for part in parts)
            if is_constant:
                shape = _Shape(~_NO, ~_NO, low >= 0, low >= 0, np.where(low >= 0, 0.0, np.inf))
            else:
                shape = _Shape(~_NO, ~_NO) if is_control else _combined(node.op(), *parts)
                degree = np.minimum(
                    shape.degree, np.where(shape.is_concave & (low >= 0), 1, np.inf)
                )
                shape = shape._replace(is_concave=shape.is_concave | (degree <= 1), degree=degree)
            known[node.element_hash()] = last = _Known(node, shape, low, high, is_constant)
        return np.broadcast_to(last.shape.is_convex, len(coefficients))


def _combined(operation: int, x: _Known, y: _Known | None = None) -> _Shape:
    a = x.shape
    if y is None:
        return _of_one(operation, x)
    b = y.shape
    if operation == ca.OP_ADD:
        return _Shape(*(one & other for one, other in zip(a[:4], b[:4], strict=True)))
    if operation == ca.OP_SUB:
        return _Shape(a.is_convex & b.is_concave, a.is_concave & b.is_convex)
    if operation == ca.OP_FMAX:
        return _Shape(is_convex=a.is_convex & b.is_convex)
    if operation == ca.OP_FMIN:
        return _Shape(is_concave=a.is_concave & b.is_concave)
    if operation in (ca.OP_POW, ca.OP_CONSTPOW) and y.is_constant:
        return _power(x, y.low)
    if operation in (ca.OP_MUL, ca.OP_DIV) and y.is_constant:
        return _scaled(a, y.low)
    if operation == ca.OP_DIV and x.is_constant:
        return _scaled(_power(y, -1.0), x.low)
    if operation != ca.OP_MUL:
        return _Shape()
    if x.is_constant:
        return _scaled(b, x.low)
    for one, other in ((x, y), (y, x)):
        is_affine = one.shape.is_convex & one.shape.is_concave
        if other.node.op() == ca.OP_LOG and ca.is_equal(other.node.dep(0), one.node):
            return _Shape(is_convex=is_affine & (one.low >= 0))
    return _Shape(degree=a.degree + b.degree)


def _of_one(operation: int, x: _Known) -> _Shape:
    a = x.shape
    if operation in (ca.OP_NEG, ca.OP_TWICE):
        return _scaled(a, np.float64(-1 if operation == ca.OP_NEG else 2))
    if operation in (ca.OP_SQ, ca.OP_SQRT, ca.OP_INV):
        return _power(x, {ca.OP_SQ: 2.0, ca.OP_SQRT: 0.5, ca.OP_INV: -1.0}[operation])
    if operation in (ca.OP_FABS, ca.OP_COSH):
        return _Shape(is_convex=_has_convex_size(x))
    if operation in (ca.OP_EXP, ca.OP_EXPM1):
        return _Shape(is_convex=a.is_convex, has_convex_log=a.is_convex & (operation == ca.OP_EXP))
    if operation in (ca.OP_LOG, ca.OP_LOG1P):
        return _Shape(a.has_convex_log, a.is_concave)
    return _Shape()


def _has_convex_size(x: _Known) -> Any:
    """Whether |f| is convex."""
    a = x.shape
    return (a.is_convex & (a.is_concave | (x.low >= 0))) | (a.is_concave & (x.high <= 0))


def _power(x: _Known, exponent: Any) -> _Shape:
    a = x.shape
    size = _has_convex_size(x) & ((x.low >= 0) | (exponent % 2 == 0))
    is_convex = (size & (exponent >= 1)) | (a.has_convex_root & (exponent >= 0.5))
    is_convex |= a.is_concave & (x.low > 0) & (exponent <= 0)
    degree = np.where(exponent > 0, a.degree * np.maximum(exponent, 1e-300), np.inf)
    return _Shape(is_convex, has_convex_root=size & (exponent >= 2), degree=degree)


def _scaled(a: _Shape, factor: Array | np.float64) -> _Shape:
    plus, minus = factor >= 0, factor <= 0
    return _Shape(
        (plus & a.is_convex) | (minus & a.is_concave) | (plus & minus),
        (plus & a.is_concave) | (minus & a.is_convex) | (plus & minus),
        plus & a.has_convex_log,
        plus & a.has_convex_root,
        np.where(plus, a.degree, np.inf),
    )
