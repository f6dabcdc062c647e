"""Rewrite a Hamiltonian in other variables, in which its shape is easier to establish."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.graph import column, nodes, operands

_IDENTITY_TRIALS = 8  # random points at which a sum must equal its denominator


class Lifted(NamedTuple):
    """`expression`, in which the `symbols` stand for the `parts`."""

    expression: ca.SX
    symbols: ca.SX
    parts: ca.SX


def lift(expression: ca.SX, is_part: Callable[[ca.SX], bool]) -> Lifted:
    """Replace the outermost sub-expressions for which `is_part` holds by new symbols."""
    rebuilt: dict[int, ca.SX] = {}
    pairs: list[tuple[ca.SX, ca.SX]] = []
    for node in nodes([expression]):
        if node.is_constant():
            new = node
        elif is_part(node):
            pairs.append((new := ca.SX.sym(f"part{len(pairs)}"), node))
        elif node.is_symbolic() or node.is_output():
            new = node
        else:
            arguments = [rebuilt[each.element_hash()] for each in operands(node)]
            new = (ca.SX.unary if len(arguments) == 1 else ca.SX.binary)(node.op(), *arguments)
        rebuilt[node.element_hash()] = new
    result = rebuilt[expression.element_hash()]
    used = {symbol.element_hash() for symbol in ca.symvar(result)}
    pairs = [pair for pair in pairs if pair[0].element_hash() in used]
    return Lifted(result, column(x for x, _ in pairs), column(x for _, x in pairs))


def by_combinations(height: ca.SX, control: ca.SX) -> Lifted:
    """In terms of the affine combinations of controls that it uses, such as y − up + down."""
    return lift(height, lambda node: ca.depends_on(node, control) and ca.is_linear(node, control))


def by_shares(height: ca.SX, control: ca.SX) -> Lifted | None:
    """In terms of shares wᵢ / Σw, as of a softmax, if it uses the controls in no other way."""
    height, by_denominator = ca.cse(height), defaultdict(list)
    for node in nodes([height]):
        if node.op() in (ca.OP_DIV, ca.OP_INV) and ca.depends_on(node, control):
            by_denominator[operands(node)[-1].element_hash()].append(node)
    for shares in by_denominator.values():
        lifted = lift(height, partial(_is_among, {share.element_hash() for share in shares}))
        if not ca.depends_on(lifted.expression, control) and _is_one(ca.sum1(lifted.parts)):
            return lifted
    return None


def _is_among(keys: set[int], node: ca.SX) -> bool:
    return node.element_hash() in keys


def _is_one(total: ca.SX) -> bool:
    """An analytic identity that holds at random points holds everywhere."""
    symbols = column(ca.symvar(total))
    trials = np.random.default_rng(0).uniform(0.1, 0.9, (symbols.numel(), _IDENTITY_TRIALS))
    return bool(np.allclose(ca.Function("total", [symbols], [total])(trials).full(), 1, 0, 1e-14))
