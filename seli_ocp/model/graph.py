"""Take CasADi expressions apart: walk their graphs, and find where they are not smooth."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array, interrupts
from ..numerics.batch import Batch

# The scan that starts a search has up to _FINEST cells a row, and fewer when there are many rows.
_FINEST, _COARSEST, _IN_ALL = 1024, 32, 2**18
_MOST = 20_000

KINKS = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}  # the rest of `ROUGH` are steps
ROUGH = {
    *(ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS),
    *(ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_EQ, ca.OP_NE),
}


class Used(NamedTuple):
    """The symbols of several columns that an expression uses, in order."""

    symbols: ca.SX
    places: list[Array]  # in each column

    def pick(self, *arrays: Array) -> Array:
        """Take these symbols' values, (..., len(symbols)), from an array for each column."""
        parts = [array[..., own] for array, own in zip(arrays, self.places, strict=True)]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in parts], axis=-1)


class Entries:
    """Takes small parts of a large matrix. CasADi's own indexing reads all of it each time."""

    def __init__(self, matrix: ca.SX) -> None:
        places = zip(*matrix.sparsity().get_triplet(), strict=True)
        self._entries, self._zero = dict(zip(places, scalars(matrix), strict=True)), ca.SX(0)

    def __call__(self, rows: Sequence[int], columns: Sequence[int] = (0,)) -> ca.SX:
        """Return the entries in these rows and columns, as a dense matrix."""
        found = [self._entries.get((i, j), self._zero) for j in columns for i in rows]
        stack = found[0] if len(found) == 1 else column(found)
        return stack if len(columns) == 1 else ca.reshape(stack, len(rows), len(columns))


def column(items: Iterable[ca.SX]) -> ca.SX:
    """Stack expressions; unlike `vertcat`, give an SX column also when there are none."""
    return ca.vertcat(ca.SX(0, 1), *items)


def scalars(matrix: ca.SX) -> list[ca.SX]:
    """List the entries that are not structural zeros, column by column."""
    entries: Any = matrix.nonzeros()  # each is an SX, whatever CasADi's stubs say
    return list(entries)


def nonzeros(matrix: ca.SX) -> ca.SX:
    """Stack the entries that are not structural zeros in one column."""
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def taken(entries: ca.SX, index: Sequence[int]) -> ca.SX:
    """Take some entries of a column. Unlike `entries[index]`, this always gives a dense column."""
    return (
        ca.reshape(ca.densify(entries)[list(index)], len(index), 1) if len(index) else ca.SX(0, 1)
    )


def by_row(entries: ca.SX, like: ca.SX) -> ca.SX:
    """Make a matrix with the pattern of `like`, whose row i holds `entries[i]` throughout."""
    return ca.SX(like.sparsity(), taken(entries, like.row()))


def depend_on(entries: ca.SX, symbols: ca.SX) -> Array:
    """Tell for each entry of a column whether it depends on any of the symbols."""
    if entries.is_empty() or symbols.is_empty():
        return np.zeros(entries.numel(), dtype=bool)
    return np.array(ca.which_depends(ca.densify(entries), symbols, 1, True), dtype=bool)


def operands(node: ca.SX) -> list[ca.SX]:
    """List what a node is computed from. For the result of a call, that is the call's arguments."""
    count = node.n_dep()
    if count == 2:  # most nodes; a call's result has one
        return [node.dep(0), node.dep(1)]
    if count and node.is_output():
        node = node.dep(0)
        count = node.n_dep()
    return [node.dep(index) for index in range(count)]


def nodes(roots: Iterable[ca.SX], until: Callable[[ca.SX], bool] | None = None) -> Iterator[ca.SX]:
    """Yield every distinct sub-expression of some scalar expressions, each after its operands.

    The walk does not go below a node for which `until` holds.
    """
    return (step.node for step in walk(roots, until))


class Visit(NamedTuple):
    """A node with its operands, and the hashes of both. Each is a slow call into CasADi."""

    node: ca.SX
    key: int
    operands: list[ca.SX]
    keys: list[int]


def walk(roots: Iterable[ca.SX], until: Callable[[ca.SX], bool] | None = None) -> Iterator[Visit]:
    """Visit the same nodes as `nodes`, and yield each with its operands and their hashes."""
    interrupts.check()  # with many states, one walk after another takes seconds
    seen = set()
    stack: list[Visit | tuple[ca.SX, int]] = [(x, x.element_hash()) for x in roots]
    stack.reverse()
    while stack:
        if isinstance(top := stack.pop(), Visit):
            yield top
        elif top[1] not in seen:
            node, key = top
            seen.add(key)
            parts = operands(node) if until is None or not until(node) else []
            keys = [part.element_hash() for part in parts]
            stack.append(Visit(node, key, parts, keys))
            stack.extend(zip(parts[::-1], keys[::-1], strict=True))


def rewritten(expression: ca.SX, replacement: Callable[[ca.SX, list[ca.SX]], ca.SX]) -> ca.SX:
    """Replace every node, given what its operands have been replaced by."""
    new: dict[int, ca.SX] = {}
    for node in nodes(scalars(expression)):
        new[node.element_hash()] = replacement(
            node, [new[x.element_hash()] for x in operands(node)]
        )
    entries = [new[x.element_hash()] for x in scalars(expression)]
    return ca.SX(expression.sparsity(), ca.densify(ca.vertcat(ca.SX(0, 1), *entries)))


def varying_part(expression: ca.SX, symbols: ca.SX) -> ca.SX:
    """Drop from a scalar expression the summands that lack `symbols`, and their rounding."""
    varying = {symbol.element_hash(): symbol for symbol in scalars(symbols)}
    zero, expression = ca.SX(0), ca.densify(expression)
    for node, key, given, keys in walk([expression]):
        if not any(depends := [x in varying for x in keys]):
            continue
        parts, operation = [varying.get(x, zero) for x in keys], node.op()
        if operation in (ca.OP_MUL, ca.OP_DIV) and not depends[1]:
            parts[1] = given[1]
        elif operation == ca.OP_MUL and not depends[0]:
            parts[0] = given[0]
        elif operation not in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE):
            parts = given
        is_same = parts is given or [x.element_hash() for x in parts] == keys
        varying[key] = node if is_same else _applied(operation, parts)
    return varying.get(expression.element_hash(), zero)


def rebuilt(node: ca.SX, parts: list[ca.SX]) -> ca.SX:
    """Apply the operation of `node` to other operands."""
    if all(ca.is_equal(x, y) for x, y in zip(parts, operands(node), strict=True)):
        return node
    if node.is_output():
        function = node.dep(0).which_function()
        return stacked(function.call(call_arguments(function, parts), False, True))[
            node.which_output()
        ]
    return _applied(node.op(), parts)


def _applied(operation: int, parts: list[ca.SX]) -> ca.SX:
    return ca.SX.binary(operation, *parts) if len(parts) == 2 else ca.SX.unary(operation, *parts)


def call_arguments(function: ca.Function, parts: list[ca.SX]) -> list[ca.SX]:
    """Arrange the operands of a call as the matrices that its function takes."""
    ends = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))])
    return [
        ca.SX(function.sparsity_in(k), ca.vertcat(ca.SX(0, 1), *parts[ends[k] : ends[k + 1]]))
        for k in range(function.n_in())
    ]


def stacked(results: list[ca.SX]) -> ca.SX:
    """Stack the results of a call, in the order in which `which_output` counts them."""
    return ca.vertcat(*[x for result in results for x in scalars(result)])


def may_switch(terms: ca.SX) -> bool:
    """Tell whether any node has a `switch`. This is much faster than asking each node."""
    return has_any(terms, ROUGH)


def has_any(terms: ca.SX, operations: set[int]) -> bool:
    return not operations.isdisjoint(operations_in(terms))


def operations_in(terms: ca.SX) -> set[int]:
    graph = ca.Function("terms", [], [terms], {"allow_free": True})
    return set(map(graph.instruction_id, range(graph.n_instructions())))


def one_of_each_shape(terms: ca.SX, symbols: Sequence[ca.SX]) -> list[int]:
    """Pick one entry of a column for each shape of expression in it, and return their indices.

    Two have one shape if they differ only in their numbers and in their symbols, as long as those
    in the same place are from the same column of `symbols`, or from none. Reading CasADi's list
    of instructions is ten times as fast as walking the nodes.
    """
    graph = ca.Function("terms", list(symbols), [terms], {"allow_free": True})
    shapes: dict[tuple[int, ...], int] = {}
    holds: dict[int, int] = {}  # for each of CasADi's registers, the shape of its value
    first: dict[int, int] = {}
    for k in range(graph.n_instructions()):
        operation, target = graph.instruction_id(k), graph.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            first.setdefault(holds[graph.instruction_input(k)[0]], target[1])
        elif operation == ca.OP_CALL:
            return list(range(terms.numel()))
        elif operation in (ca.OP_CONST, ca.OP_PARAMETER):
            holds[target[0]] = -1
        elif operation == ca.OP_INPUT:
            holds[target[0]] = -2 - graph.instruction_input(k)[0]
        else:
            key = (operation, *[holds[source] for source in graph.instruction_input(k)])
            holds[target[0]] = shapes.setdefault(key, len(shapes))
    return sorted(first.values())


def switch(node: ca.SX) -> ca.SX | None:
    """Return a piecewise constant expression that changes where `node` jumps or bends, or None."""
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


def changes(
    switches: Batch, rows: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array, Array] | None:
    """Find where `switches(x, row)` change as x goes from `lower` to `upper`, in each of `rows`.

    Gives each change's row, the floats just before and after it, and which switches changed; or
    None if there are far too many. A cell is halved for as long as any switch differs across it.
    """
    cells = min(max(_IN_ALL // len(rows), _COARSEST), _FINEST)
    grid = np.linspace(lower, upper, cells + 1, axis=1)
    return changes_among(switches, rows, np.arange(len(rows)).repeat(cells + 1), grid.ravel())


def changes_among(
    switches: Batch, rows: Array, owner: Array, x: Array, most: int = _MOST
) -> tuple[Array, Array, Array, Array] | None:
    """Do as `changes` does, from given points `x` of the rows `owner`, sorted by row and by x."""

    def at(x: Array, row: Array) -> Array:
        return np.nan_to_num(switches(x[..., None], row)[0])

    values = at(x, rows[owner])
    cell = np.flatnonzero((values[1:] != values[:-1]).any(axis=1) & (owner[1:] == owner[:-1]))
    owner, left, right = owner[cell], x[cell], x[cell + 1]
    before, after = values[cell], values[cell + 1]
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
        if len(owner) > most + 8 * len(rows):
            return None
    return owner, left, right, before != after


class Inputs:
    """Narrows columns of many symbols down to the few that one term uses.

    A function of all of them, for each of n states, would cost n² to compile and to call.
    """

    def __init__(self, columns: Sequence[ca.SX]) -> None:
        self.columns = list(columns)
        self._symbols = [scalars(symbols) for symbols in columns]
        self._places = {
            symbol.element_hash(): (which, place)
            for which, symbols in enumerate(self._symbols)
            for place, symbol in enumerate(symbols)
        }

    def used_by(self, expression: ca.SX) -> Used:
        """Find which of the columns' symbols `expression` uses. Any others are passed over."""
        keys = (symbol.element_hash() for symbol in ca.symvar(expression))
        found = sorted(self._places[key] for key in keys if key in self._places)
        places = [
            np.array([place for own, place in found if own == which], dtype=int)
            for which in range(len(self._symbols))
        ]
        return Used(column(self._symbols[which][place] for which, place in found), places)
