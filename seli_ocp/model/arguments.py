"""Write the nonlinear parts of a game's terms as functions of one argument at a time.

In 1/(1 + (10⁵·(t − 1.3·γ))⁸) that argument is t − 1.3·γ: the innermost expression through which
everything that moves enters. A function with several, such as 1/(1 + γ·(t − a)⁸), is taken along
each of them with the rest held, and along the expression that joins them.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import casadi as ca

from ..numerics.batch import Batch
from .calls import opened
from .formulas import Formulas
from .graph import column, has_any, nodes, one_of_each_shape, operands, rebuilt, scalars, switch
from .pieces import MANY, PLAIN_DEGREE

_SUMS = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)
# Of a linear argument, these are steep only at the end of their domain, and that shows from afar.
_LONG_TAILED = (ca.OP_LOG, ca.OP_LOG1P, ca.OP_SQRT)


class Held(NamedTuple):
    """A moving expression that is taken for a constant along some argument."""

    symbol: ca.SX
    meaning: ca.SX
    is_added: bool
    is_divisor: bool


class Section(NamedTuple):
    """Terms as functions of `position`, where the `argument` is `start` + `span`·`position`."""

    argument: ca.SX
    terms: list[ca.SX]
    position: ca.SX
    start: ca.SX
    span: ca.SX
    held: list[Held]
    lines: list[ca.SX]  # the operands of nonlinear functions that are linear in the argument


class Lines(NamedTuple):
    """Describes the powers and quotients of expressions linear in t, mean fields and controls."""

    exponents: Batch  # row → each power's
    divisors: Batch  # row → each divisor at zero, and its slopes


class _Motion(NamedTuple):
    """How a sub-expression depends on t, the mean fields and the controls."""

    argument: ca.SX  # the innermost expression of which alone it is a function
    arguments: frozenset[int]  # the keys of that one and of all those inside it
    degree: float  # as a polynomial; infinite if it is none
    has_unknown: bool


_Survey: TypeAlias = tuple[list[ca.SX], dict[int, _Motion], dict[int, ca.SX], list[ca.SX]]


def sections(f: Formulas) -> list[Section]:
    """Make a section along each argument of a function of the unknowns that may be sharp."""
    terms, moving, arguments, sharp = _survey(f)
    wanted = frozenset().union(*(moving[node.element_hash()].arguments for node in sharp))
    along: dict[int, list[ca.SX]] = {key: [] for key in wanted}
    for term in terms:
        if (motion := moving.get(term.element_hash())) is not None:
            for key in motion.arguments & wanted:
                along[key].append(term)
    along[f.time.element_hash()] = sharp  # the functions of t alone have breakpoints already
    return [_section(x, along[key], moving) for key, x in arguments.items() if key in wanted]


@lru_cache(maxsize=16)
def functions_of_lines(f: Formulas) -> Lines | None:
    """Describe the sharp functions if all are like (1 − θ)^k or c/(y − a); else return None."""
    _, moving, _, sharp = _survey(f)
    exponents, divisors = [], []
    for node in sharp:
        given = operands(node)
        degrees = [x.degree if x else 0 for x in (moving.get(y.element_hash()) for y in given)]
        if node.op() in (ca.OP_POW, ca.OP_CONSTPOW) and degrees == [1, 0]:
            exponents.append(given[1])
        elif (node.op(), degrees) in ((ca.OP_INV, [1]), (ca.OP_DIV, [0, 1])):
            divisors.append(given[-1])
        else:
            return None
    lines, x = column(divisors), column([f.time, f.field, f.control])
    if has_any(lines, {ca.OP_CALL}):
        return None
    parts = [ca.substitute(lines, x, ca.SX.zeros(x.numel())), ca.jacobian(lines, x)]
    return Lines(Batch([f.row], [column(exponents)]), Batch([f.row], parts, sparse=[1]))


@lru_cache(maxsize=16)
def _survey(f: Formulas) -> _Survey:
    """Return the terms, how their parts move, the arguments, and the nodes that may be sharp."""
    whole = opened(f.running_terms) if ca.OP_CALL in f.operations else f.running_terms
    symbols = column([f.time, f.field, f.control])
    # Most states' terms are alike, and often none is sharp, which a few of them then show.
    sample = _survey_of(
        whole[one_of_each_shape(whole, [f.time, f.field, f.control])], f.time, symbols
    )
    return _survey_of(whole, f.time, symbols) if sample[-1] else sample


def _survey_of(whole: ca.SX, time: ca.SX, symbols: ca.SX) -> _Survey:
    terms = scalars(ca.cse(whole))
    moving = {
        (key := x.element_hash()): _Motion(x, frozenset([key]), 1, key != time.element_hash())
        for x in scalars(symbols)
    }
    arguments: dict[int, ca.SX] = {}
    sharp = []
    for node in nodes(terms):
        given = [moving.get(x.element_hash()) for x in operands(node)]
        if not (parts := [part for part in given if part is not None]):
            continue
        key, degree = node.element_hash(), _degree(node, [x.degree if x else 0 for x in given])
        is_joint = len({part.argument.element_hash() for part in parts}) > 1
        inside = frozenset([key] if is_joint else []).union(*(part.arguments for part in parts))
        has_unknown = any(part.has_unknown for part in parts)
        moving[key] = _Motion(node if is_joint else parts[0].argument, inside, degree, has_unknown)
        if not _is_linear(node, moving):
            arguments |= {part.argument.element_hash(): part.argument for part in parts}
            if has_unknown and _may_be_sharp(node, degree, parts):
                sharp.append(node)
    return terms, moving, arguments, sharp


def _degree(node: ca.SX, degrees: list[float]) -> float:
    if node.op() in _SUMS or (node.op() == ca.OP_DIV and not degrees[1]):
        return max(degrees)
    return degrees[0] + degrees[-1] if node.op() in (ca.OP_MUL, ca.OP_SQ) else math.inf


def _is_linear(node: ca.SX, moving: dict[int, _Motion]) -> bool:
    """Whether a node only adds its moving operands, or scales one."""
    return _degree(node, [x.element_hash() in moving for x in operands(node)]) <= 1


def _may_be_sharp(node: ca.SX, degree: float, parts: list[_Motion]) -> bool:
    if node.op() in (ca.OP_MUL, ca.OP_SQ, ca.OP_IF_ELSE_ZERO):
        return PLAIN_DEGREE < degree < math.inf
    is_plain = switch(node) is not None or node.op() in _LONG_TAILED
    return not is_plain or any(part.degree > 1 for part in parts)


def _section(argument: ca.SX, terms: list[ca.SX], moving: dict[int, _Motion]) -> Section:
    position, start, span = (ca.SX.sym(name) for name in ("position", "start", "span"))
    own = argument.element_hash()
    new, straight = {own: start + span * position}, {own}
    held: list[Held] = []
    lines: list[ca.SX] = []
    bent: list[ca.SX] = []

    def is_leaf(node: ca.SX) -> bool:
        key = node.element_hash()
        return key == own or key not in moving or own not in moving[key].arguments

    for node in nodes(terms, until=is_leaf):
        parts = operands(node)
        keys = [x.element_hash() for x in parts]
        if is_leaf(node) or not (along := [key for key in keys if key in new]):
            continue
        others = [k for k, key in enumerate(keys) if key in moving and key not in new]
        if not _is_linear(node, moving):
            lines += [new[key] for key in along if key in straight]
        elif straight.issuperset(along):
            if others:  # this sum is an argument of its own
                continue
            straight.add(node.element_hash())
        for k in others:
            is_divisor = node.op() == ca.OP_DIV and k == 1
            held.append(Held(ca.SX.sym("held"), parts[k], node.op() in _SUMS, is_divisor))
            parts[k] = held[-1].symbol
        new[node.element_hash()] = rebuilt(
            node, [new.get(key, part) for key, part in zip(keys, parts, strict=True)]
        )
        if not _is_linear(node, moving):
            bent.append(new[node.element_hash()])
    # Sums of a few functions show nothing new, and without them most states' sections are alike.
    kept = bent if len(bent) < MANY else list(new.values())
    used = {symbol.element_hash() for symbol in ca.symvar(column(kept))}
    held = [x for x in held if x.symbol.element_hash() in used]
    return Section(argument, kept, position, start, span, held, lines)
