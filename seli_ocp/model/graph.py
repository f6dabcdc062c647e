"""Walk the graph of a CasADi expression, and find where it is not smooth."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import casadi as ca
import numpy as np

from ..numerics import Array
from ..numerics.batch import Batch

# The scan that starts a search has up to _FINEST cells a row, and fewer when there are many rows.
_FINEST, _COARSEST, _IN_ALL = 1024, 32, 2**18
_MOST = 20_000

_ROUGH = {
    *(ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS),
    *(ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_EQ, ca.OP_NE),
}
# These do all their changing while the argument is within ±SPAN, which may be an instant.
SATURATING = (ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN)
SPAN = 36.0


def operands(node: ca.SX) -> list[ca.SX]:
    """What a node is computed from. For a result of a CasADi `Function`, that call's arguments."""
    if node.is_output():
        node = node.dep(0)
    return [node.dep(index) for index in range(node.n_dep())]


def nodes(roots: Iterable[ca.SX]) -> Iterator[ca.SX]:
    """Every distinct sub-expression of some scalar expressions, each after its operands."""
    seen = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif (key := node.element_hash()) not in seen:
            seen.add(key)
            stack.append((node, True))
            stack.extend((operand, False) for operand in reversed(operands(node)))


def may_switch(terms: ca.SX) -> bool:
    """Whether any node has a `switch`. This is much faster than asking each."""
    return has_any(terms, _ROUGH)


def has_any(terms: ca.SX, operations: set[int]) -> bool:
    graph = ca.Function("terms", ca.symvar(terms), [terms])
    return not operations.isdisjoint(map(graph.instruction_id, range(graph.n_instructions())))


def switch(node: ca.SX) -> ca.SX | None:
    """A piecewise constant expression that changes wherever `node` itself jumps or bends."""
    operation = node.op()
    if operation in (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FLOOR, ca.OP_CEIL):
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


def turning(switch: ca.SX, x: ca.SX) -> ca.SX:
    """A switch that changes between any two opposite changes of `switch` along `x`.

    Following it as well is what keeps `changes` from stepping over a short pulse.
    """
    sides = operands(switch)
    level = sides[0] - sides[1] if len(sides) == 2 else sides[0]
    return ca.densify(ca.jacobian(level, x)) < 0


def changes(
    switches: Batch, rows: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array, Array] | None:
    """Where `switches(x, row)` change as x goes from `lower` to `upper`, for each of the `rows`.

    Gives each change's row, the floats just before and after it, and which switches changed; or
    None if there are far too many. A cell is halved for as long as any switch differs across it.
    """

    def at(x: Array, row: Array) -> Array:
        return np.nan_to_num(switches(x[..., None], row)[0])

    cells = min(max(_IN_ALL // len(rows), _COARSEST), _FINEST)
    grid = np.linspace(lower, upper, cells + 1, axis=1)
    values = at(grid, rows[:, None])
    owner, cell = np.nonzero((values[:, 1:] != values[:, :-1]).any(axis=2))
    left, right = grid[owner, cell], grid[owner, cell + 1]
    before, after = values[owner, cell], values[owner, cell + 1]
    for _ in range(64):
        middle = (left + right) / 2
        if ((middle == left) | (middle == right)).all():
            break
        between = at(middle, rows[owner])
        halves = (
            (owner, owner),
            (left, middle),
            (middle, right),
            (before, between),
            (between, after),
        )
        owner, left, right, before, after = map(np.concatenate, halves)
        keep = (before != after).any(axis=1)
        owner, left, right, before, after = (x[keep] for x in (owner, left, right, before, after))
        if len(owner) > _MOST + 8 * len(rows):
            return None
    return owner, left, right, before != after
