"""Evaluate CasADi expressions at many points in a few calls.

CasADi interprets its instructions once for every point. Running each instruction once over all
points, as a NumPy operation, is several times faster and needs no compiler. At few points, or with
the very many instructions of a game with many states, CasADi's way is the faster.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import casadi as ca
import numpy as np

from . import Array, interrupts, memory
from .sparse import Pattern, Sparse

_BLOCK = 4096  # points whose intermediate results fit in the cache together
# A NumPy call costs as much as CasADi takes for one instruction at this many points.
_MANY_POINTS = 300
_TOO_LONG = 10_000  # instructions, beyond which NumPy's intermediate results would leave the cache
_MOST_TO_SIMPLIFY = 300  # outputs. Beyond them, finding common parts takes longer than it saves
# CasADi evaluates this many points in one call. Each size is prepared once, and a last call is
# filled up. Preparing takes as long as evaluating, so only a function of few instructions gains.
_CALL_SIZES, _FEW_INSTRUCTIONS = (1, 4, 16, 64), 2000


def _if_else_zero(condition: Array, value: Array, out: Array) -> None:
    out[...] = np.where(condition, value, 0.0)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_IF_ELSE_ZERO: _if_else_zero,
    ca.OP_TWICE: lambda x, out: np.add(x, x, out),
    ca.OP_ADD: np.add, ca.OP_SUB: np.subtract, ca.OP_MUL: np.multiply, ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative, ca.OP_INV: np.reciprocal, ca.OP_SQ: np.square, ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power, ca.OP_CONSTPOW: np.power, ca.OP_EXP: np.exp, ca.OP_LOG: np.log,
    ca.OP_EXPM1: np.expm1, ca.OP_LOG1P: np.log1p, ca.OP_SIN: np.sin, ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh, ca.OP_FABS: np.abs, ca.OP_SIGN: np.sign, ca.OP_FLOOR: np.floor,
    ca.OP_FMIN: np.fmin, ca.OP_FMAX: np.fmax, ca.OP_LT: np.less, ca.OP_LE: np.less_equal,
    ca.OP_EQ: np.equal, ca.OP_NE: np.not_equal, ca.OP_NOT: np.logical_not,
    ca.OP_AND: np.logical_and, ca.OP_OR: np.logical_or,
}  # fmt: skip


class Batch:
    """A function of column symbols, applied to arrays with one point per row.

    Arguments have shape (..., len(symbol)) and broadcast against one another. A column output comes
    back as (..., rows); an output listed in `matrices` as (..., rows, columns); and one
    listed in `sparse` as a `Sparse` of that shape.
    """

    def __init__(
        self,
        inputs: Sequence[ca.SX],
        outputs: Sequence[ca.SX],
        matrices: Sequence[int] = (),
        sparse: Sequence[int] = (),
    ) -> None:
        self._shapes: list[Pattern | tuple[int, ...]] = []
        columns = []
        for index, output in enumerate(map(ca.SX, outputs)):
            if index in sparse:
                by_rows = output.T
                starts, places = map(np.array, by_rows.sparsity().get_ccs())
                self._shapes.append(Pattern(output.shape, starts, places.astype(int)))
                columns.append(ca.sparsity_cast(by_rows, ca.Sparsity.dense(by_rows.nnz(), 1)))
            else:
                memory.require(output.numel(), "an array with an entry for each pair of states")
                self._shapes.append(output.shape if index in matrices else (output.numel(),))
                flat = output if output.is_column() else ca.vec(output.T)
                columns.append(flat if flat.is_dense() else ca.densify(flat))
        self._inputs = _slices([symbol.numel() for symbol in inputs])
        self._outputs = _slices([column.numel() for column in columns])
        is_short = self._outputs[-1].stop <= _MOST_TO_SIMPLIFY
        packed, found = ([ca.vertcat(*x) if len(x) > 1 else x[0]] for x in (inputs, columns))
        self._function = ca.Function("batch", packed, found, {"cse": is_short})
        self._sizes = _CALL_SIZES[
            : 1 if self._function.n_instructions() > _FEW_INSTRUCTIONS else None
        ]
        self._buffers: dict[int, Any] = {}  # by the number of points in a call

    def __call__(self, *arguments: Array) -> list[Any]:
        shape = np.broadcast(*[a[..., :0] for a in arguments]).shape[:-1]
        count = math.prod(shape)
        memory.require(count * self._outputs[-1].stop, "evaluating the game's terms")
        if count < _MANY_POINTS or self._vectorised is None:
            results = self._point_by_point(arguments, shape)
        else:
            results = self._all_at_once(self._vectorised, arguments, shape)
        return [
            Sparse(tail, result.reshape(*shape, len(tail.columns)))
            if isinstance(tail, Pattern)
            else result.reshape(shape + tail)
            for result, tail in zip(results, self._shapes, strict=True)
        ]

    def pattern(self, index: int) -> Pattern:
        """Return the pattern of the sparse output with this index."""
        return cast(Pattern, self._shapes[index])

    @cached_property
    def _vectorised(self) -> Callable[[Array, Array], None] | None:
        if self._function.n_instructions() > _TOO_LONG:
            return None
        return _vectorised(self._function)

    def _all_at_once(
        self,
        evaluate: Callable[[Array, Array], None],
        arguments: Sequence[Array],
        shape: tuple[int, ...],
    ) -> list[Array]:
        count = math.prod(shape)
        packed = np.empty((self._inputs[-1].stop, count))
        by_point = packed.reshape(len(packed), *shape).transpose(*range(1, len(shape) + 1), 0)
        for rows, argument in zip(self._inputs, arguments, strict=True):
            by_point[..., rows] = argument
        results = np.empty((self._outputs[-1].stop, count))
        with np.errstate(all="ignore"):
            for first in range(0, count if len(results) else 0, _BLOCK):
                interrupts.check()
                evaluate(packed[:, first : first + _BLOCK], results[:, first : first + _BLOCK])
        return [results[rows].T.copy() for rows in self._outputs]

    def _point_by_point(self, arguments: Sequence[Array], shape: tuple[int, ...]) -> list[Array]:
        count = math.prod(shape)
        size = next((size for size in self._sizes if size >= count), self._sizes[-1])
        padded = size * math.ceil(count / size)
        packed, results = (np.empty((padded, x[-1].stop)) for x in (self._inputs, self._outputs))
        by_point = packed[:count].reshape(*shape, packed.shape[1])
        for columns, argument in zip(self._inputs, arguments, strict=True):
            by_point[..., columns] = argument
        packed[count:] = packed[:1]
        # The buffer is taken out while in use, so that no two threads share it.
        buffer, run = self._buffers.pop(size, None) or cast(Any, self._function.map(size)).buffer()
        for first in range(0, count if results.size else 0, size):
            interrupts.check()
            if packed.size:
                buffer.set_arg(0, packed[first : first + size].data)
            buffer.set_res(0, results[first : first + size].data)
            run()
        self._buffers[size] = buffer, run
        return [np.ascontiguousarray(results[:count, columns]) for columns in self._outputs]


def _vectorised(function: ca.Function) -> Callable[[Array, Array], None] | None:
    """Translate a function into NumPy calls on rows of points, or None if NumPy lacks one."""
    inputs, registers = function.nnz_in(), function.sz_w()
    first_output = inputs + registers
    constants: list[Array] = []
    first_constant = first_output + function.nnz_out()
    holds: dict[int, int] = {}  # for each of CasADi's registers, the slot that has its value
    steps: list[tuple[Callable[..., Any], int, int | None, int]] = []
    for k in range(function.n_instructions()):
        operation, target = function.instruction_id(k), function.instruction_output(k)
        if operation == ca.OP_CONST:
            holds[target[0]] = first_constant + len(constants)
            constants.append(np.array(function.instruction_constant(k)))
            continue
        sources = function.instruction_input(k)
        if operation == ca.OP_INPUT:
            holds[target[0]] = sources[1]
        elif operation == ca.OP_OUTPUT:
            place = first_output + target[1]
            steps.append((np.positive, holds[sources[0]], None, place))
        elif operation in _OPERATIONS:
            second = holds[sources[1]] if len(sources) > 1 else None
            steps.append((_OPERATIONS[operation], holds[sources[0]], second, inputs + target[0]))
            holds[target[0]] = inputs + target[0]
        else:
            return None

    def evaluate(packed: Array, results: Array) -> None:
        slots = [*packed, *np.empty((registers, packed.shape[1])), *results, *constants]
        for apply, one, other, out in steps:
            if other is None:
                apply(slots[one], slots[out])
            else:
                apply(slots[one], slots[other], slots[out])

    return evaluate


def _slices(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
