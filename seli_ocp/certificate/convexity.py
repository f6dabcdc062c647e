"""Prove that H is convex in a group of controls, so that a stationary one is its global minimum.

H may be a sum of convex functions of one variable each, which interval arithmetic shows. Those
variables are the controls, affine combinations of them, or shares that sum to one.

Otherwise the rules of disciplined convex programming (Grant, Boyd and Ye, 2006) may show it, with
the signs of sub-expressions taken from interval arithmetic. They cover coupled controls, such as
those of a norm, a log-sum-exp or a Cobb–Douglas function, whose Hessian no box bounds well enough.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..model.controls import inset
from ..model.families import Family
from ..model.graph import column, nodes, operands, rebuilt, rewritten, scalars
from ..numerics import TERM_ROUNDING, Array
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure, Interval
from .bounding import split_point

_MOST_HALVINGS = 14  # of a variable's range: about ten take 60 decades to steps of a tenth
_IDENTITY_TRIALS = 8  # random points at which shares must sum to one
_NO = np.False_


class Convexity:
    """This proves convexity for a family of groups. Each proof is compiled when first needed."""

    def __init__(self, family: Family) -> None:
        self._height, self._control = family.terms, family.control
        self._inputs = [family.coefficients, family.control]

    def __call__(self, data: Array, best: Array, bounds: Interval, margin: Array) -> Array:
        """Tell for each row of coefficients `data` whether H has no other basin than `best`'s."""
        hull = data.min(axis=0), data.max(axis=0)
        box = bounds[0].min(axis=0), bounds[1].max(axis=0)
        if self._by_combinations.is_convex(hull, self._by_combinations.ranges(hull, box)):
            return np.ones(len(data), dtype=bool)
        if (shares := self._by_shares) and ((least := shares.ranges(hull, box)[0]) >= 0).all():
            # On the simplex of the shares, no vertex may lie downhill of `best`.
            share, slope = shares.slopes(data, best)
            gap = (share * slope).sum(axis=1) - slope.min(axis=1)
            simplex = inset(np.zeros_like(least), np.ones_like(least))
            if (gap <= margin).all() and shares.is_convex(hull, simplex):
                return np.ones(len(data), dtype=bool)
        return self._composition(data, bounds)

    @cached_property
    def _by_combinations(self) -> _Separable:
        """H as a function of a lone control, or of its affine combinations, as y − up + down."""
        height, control = self._height, self._control
        if control.numel() == 1:
            return _Separable(height, scalars(control), self._inputs)
        outermost = nodes([height], until=lambda node: ca.is_linear(node, control))
        parts = [x for x in outermost if ca.depends_on(x, control) and ca.is_linear(x, control)]
        return _Separable(height, parts, self._inputs)

    @cached_property
    def _by_shares(self) -> _Separable | None:
        """H as a function of shares wᵢ / Σw, or None if it also uses the controls otherwise."""
        height, by_denominator = ca.cse(self._height), defaultdict(list)
        for node in nodes([height]):
            if node.op() in (ca.OP_DIV, ca.OP_INV) and ca.depends_on(node, self._control):
                by_denominator[operands(node)[-1].element_hash()].append(node)
        for shares in by_denominator.values():
            lifted, _, parts = _lifted(height, shares)
            if not ca.depends_on(lifted, self._control) and _is_one(ca.sum1(parts)):
                return _Separable(height, shares, self._inputs)
        return None

    @cached_property
    def _composition(self) -> Composition:
        return Composition(self._height, self._control, self._inputs[0])


class _Separable:
    """This writes H as a function of some of its sub-expressions, which become its variables."""

    def __init__(self, height: ca.SX, parts: Sequence[ca.SX], inputs: list[ca.SX]) -> None:
        lifted, variables, meanings = _lifted(height, parts)
        hessian, slope = ca.hessian(lifted, variables)
        hessian = ca.sparsify(hessian)
        self._is_separable = hessian.nnz() == ca.diag(hessian).nnz()
        self._curvature = Enclosure([inputs[0], variables], ca.diag(hessian), "H")
        # From the coefficients and the controls: the variables' ranges; their values and slopes.
        self.ranges = Enclosure(inputs, meanings, "H")
        self.slopes = Batch(inputs, [meanings, ca.substitute(slope, variables, meanings)])

    def is_convex(self, coefficients: Interval, ranges: Interval) -> bool:
        """Tell whether H is a sum of convex functions of one variable, within these intervals."""
        if not (self._is_separable and np.isfinite(ranges).all()):
            return False
        low, high = (end[None] for end in ranges)
        for _ in range(_MOST_HALVINGS):
            least, most = self._curvature(coefficients, (low, high))
            if (most < 0).any():
                return False
            is_open = (least < 0).any(axis=1)
            if not is_open.any():
                return True
            low, high = low[is_open], high[is_open]
            middle: Array = split_point(low, high)
            low, high = np.vstack([low, middle]), np.vstack([middle, high])
        return False


def _lifted(height: ca.SX, parts: Sequence[ca.SX]) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Replace `parts` by symbols. Return the new H, the symbols in it, and what they stand for."""
    symbols = {part.element_hash(): ca.SX.sym("part") for part in parts}
    lifted = rewritten(height, lambda x, new: symbols.get(x.element_hash(), rebuilt(x, new)))
    used = [part for part in parts if ca.depends_on(lifted, symbols[part.element_hash()])]
    return lifted, column(symbols[part.element_hash()] for part in used), column(used)


def _is_one(total: ca.SX) -> bool:
    """Test an analytic identity at random points. If it holds there, it holds everywhere."""
    symbols = column(ca.symvar(total))
    trials = np.random.default_rng(0).uniform(0.1, 0.9, (symbols.numel(), _IDENTITY_TRIALS))
    totals = ca.Function("total", [symbols], [total])(trials).full()
    return bool(np.allclose(totals, 1, rtol=0, atol=TERM_ROUNDING))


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
    """The rules of composition, applied to each sub-expression of H in turn."""

    def __init__(self, height: ca.SX, control: ca.SX, coefficients: ca.SX) -> None:
        self._nodes = list(nodes([ca.cse(height)]))
        self._controls = {symbol.element_hash() for symbol in ca.vertsplit(control)}
        self._ranges = Enclosure([coefficients, control], column(self._nodes), "H")

    def __call__(self, coefficients: Array, bounds: Interval) -> Array:
        """Tell whether H is shown to be convex within the `bounds`, at each point."""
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
    """Tell whether |f| is convex."""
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
