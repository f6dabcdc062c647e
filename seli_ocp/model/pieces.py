"""How each sub-expression depends on time between two breakpoints."""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca

from ..errors import InputError
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure
from .graph import Inputs, column, nodes, operands, rebuilt, scalars, switch
from .interpolants import Callee, axes_of

# The nodes of one cell determine a polynomial of this degree, so it can hide nothing from them.
PLAIN_DEGREE = 5
# Sums and products of fewer curved functions than this are hardly sharper than the sharpest one.
# More can be, as a Fourier series shows.
MANY = 8

_FLAT = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN}
_LINEAR = {
    *(ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_IF_ELSE_ZERO),
    *(ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_COPYSIGN, ca.OP_FMOD, ca.OP_REMAINDER),
}
_LOGICAL = {ca.OP_NOT, ca.OP_AND, ca.OP_OR}


class Trait(NamedTuple):
    """What a sub-expression is, as a function of time."""

    has_time: bool
    has_unknown: bool  # a mean field, a control or an occupancy
    is_rough: bool  # whether it is made of pieces
    degree: float  # as a polynomial on each piece; infinite if it is none
    opaque: str  # the name of a function of time in it that cannot be looked into, if any


class Traits:
    """The `Trait` of every sub-expression of some terms. `nodes` has those with t in them."""

    def __init__(self, terms: list[ca.SX], time: ca.SX, unknowns: ca.SX) -> None:
        self.time, self.terms = time, terms
        self._known = {time.element_hash(): Trait(True, False, False, 1, "")}
        for x in scalars(unknowns):
            self._known[x.element_hash()] = Trait(False, True, False, 0, "")
        self.nodes: list[ca.SX] = []
        for node in nodes(terms):
            if (key := node.element_hash()) not in self._known:
                self._known[key] = _trait(node, [self[x] for x in operands(node)])
                if self._known[key].has_time:
                    self.nodes.append(node)

    def __getitem__(self, node: ca.SX) -> Trait:
        return self._known[node.element_hash()]

    def get(self, node: ca.SX) -> Trait | None:
        """Return a node's trait, or None for an expression that is not part of the terms."""
        return self._known.get(node.element_hash())


def combines(node: ca.SX) -> bool:
    """Whether a node only adds, multiplies, compares or chooses between its operands."""
    return node.op() in _FLAT | _LINEAR | _LOGICAL | {ca.OP_MUL}


def _trait(node: ca.SX, parts: list[Trait]) -> Trait:
    has_unknown = any(x.has_unknown for x in parts)
    if not any(x.has_time for x in parts):
        return Trait(False, has_unknown, False, 0, "")
    opaque = max(x.opaque for x in parts)
    is_rough = any(x.is_rough for x in parts) or node.is_output() or switch(node) is not None
    degrees, operation = [x.degree for x in parts], node.op()
    if node.is_output():
        axes = axes_of(node)
        degree = sum(axis.degree * n for axis, n in zip(axes, degrees, strict=False) if axis.degree)
        if not axes or not len(axes[0].knots) or any(x.has_time for x in parts[len(axes) :]):
            opaque, degree = Callee.of(node).function.name(), math.inf
    elif operation in _FLAT | _LOGICAL or not any(degrees):
        degree = 0
    elif operation in _LINEAR or (operation == ca.OP_DIV and not degrees[1]):
        degree = max(degrees)
    elif operation in (ca.OP_MUL, ca.OP_SQ):
        degree = degrees[0] + degrees[-1]
    else:
        degree = math.inf
    return Trait(True, has_unknown, is_rough, degree, opaque)


class Smooth:
    """A function of time, by the one smooth formula that it follows on a piece.

    The formula's `constants` say which branch holds and what an interpolant's coefficients are. So
    its size does not grow with the number of knots, and its bounds do not see the next piece.
    `values` and `bounds` take t and the constants to the function and its derivative of `order`.
    """

    def __init__(self, function: ca.SX, traits: Traits, row: Inputs, order: int) -> None:
        t = traits.time
        self._traits = traits
        self._symbols: list[ca.SX] = []
        self._meanings: list[ca.SX] = []
        formula = derivative = self._formula(function)
        for _ in range(order):
            derivative = ca.jacobian(derivative, t)
        inputs, both = [t, column(self._symbols)], column([formula, derivative])
        self._used = row.used_by(meanings := column(self._meanings))
        self._constants = Batch([t, self._used.symbols], [meanings])
        self.values = Batch(inputs, [both])
        try:
            self.bounds = Enclosure(inputs, both, "a term")
        except InputError:
            raise InputError(
                "a term applies an operation to t whose range cannot be bounded, so a short pulse "
                "in it could be missed; write it with CasADi's arithmetic and elementary functions"
            ) from None

    def constants(self, t: Array, rows: Array) -> Array:
        """Return the constants of the pieces around times `t`, in classes with these `rows`."""
        return self._constants(t[:, None], self._used.pick(rows))[0]

    def _held(self, meaning: ca.SX) -> ca.SX:
        """A symbol for the value that `meaning` has at one time in the piece."""
        if meaning.is_constant():
            return meaning
        self._symbols.append(ca.SX.sym("held"))
        self._meanings.append(meaning)
        return self._symbols[-1]

    def _formula(self, function: ca.SX) -> ca.SX:
        t = self._traits.time
        new: dict[int, ca.SX] = {}

        def is_simple(node: ca.SX) -> bool:
            trait = self._traits.get(node)
            return trait is not None and (trait.degree == 0 or trait.degree == trait.is_rough == 1)

        for node in nodes([function], until=is_simple):
            if not is_simple(node):
                formula = self._branch(node, [new[x.element_hash()] for x in operands(node)])
            elif self._traits[node].degree == 0:
                formula = self._held(node)
            else:
                slope = self._held(ca.densify(ca.jacobian(node, t)))
                formula = self._held(node) + slope * (t - self._held(t))
            new[node.element_hash()] = formula
        return new[function.element_hash()]

    def _branch(self, node: ca.SX, parts: list[ca.SX]) -> ca.SX:
        operation = node.op()
        if node.is_output():
            return self._polynomial(node, parts)
        if (found := switch(node)) is None:
            return rebuilt(node, parts)
        held = self._held(found)
        if operation in (ca.OP_FMIN, ca.OP_FMAX):
            chosen, other = parts if operation == ca.OP_FMIN else parts[::-1]
            return ca.if_else(held, chosen, other)
        if operation in (ca.OP_FMOD, ca.OP_REMAINDER):
            return parts[0] - held * parts[1]
        return (1 - 2 * held) * (parts[0] if operation == ca.OP_FABS else ca.fabs(parts[0]))

    def _polynomial(self, node: ca.SX, parts: list[ca.SX]) -> ca.SX:
        """An interpolant's Taylor series in the arguments that move, which is exact on a piece."""
        given, axes = operands(node), axes_of(node)
        x = [ca.SX.sym("x") for _ in axes]
        series = [(rebuilt(node, x + given[len(x) :]), ca.SX(1))]  # each factor, and its monomial
        for k, axis in enumerate(axes):
            if self._traits[given[k]].degree:
                offset, latest = parts[k] - self._held(given[k]), series
                for power in range(1, axis.degree + 1):
                    latest = [(ca.jacobian(c, x[k]) / power, m * offset) for c, m in latest]
                    series = series + latest
        factors = ca.substitute(column(c for c, _ in series), column(x), column(given[: len(x)]))
        held = column(map(self._held, scalars(ca.densify(factors))))
        return ca.dot(held, column(monomial for _, monomial in series))
