"""Evaluate CasADi expressions at many points in a few calls.

CasADi interprets its instructions once for every point. Running each instruction once over all
points, as a NumPy operation, is several times faster and needs no compiler.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from . import Array, interrupts

_BLOCK = 4096  # points whose intermediate results fit in the cache together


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
    back as (..., rows); an output listed in `matrices` as (..., rows, columns).
    """

    def __init__(
        self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX], matrices: Sequence[int] = ()
    ) -> None:
        packed = ca.densify(ca.vertcat(*[ca.vec(ca.SX(output).T) for output in outputs]))
        function = ca.Function("batch", [ca.vertcat(*inputs)], [ca.cse(packed)])
        self._evaluate = _vectorised(function) or _interpreted(function)
        self._inputs = _slices([symbol.numel() for symbol in inputs])
        self._outputs = _slices([output.numel() for output in outputs])
        self._shapes = [
            output.shape if index in matrices else (output.numel(),)
            for index, output in enumerate(outputs)
        ]

    def __call__(self, *arguments: Array) -> list[Array]:
        shape = np.broadcast(*[a[..., :0] for a in arguments]).shape[:-1]
        count = math.prod(shape)
        given = np.empty((self._inputs[-1].stop, count))
        by_point = given.reshape(len(given), *shape).transpose(*range(1, len(shape) + 1), 0)
        for rows, argument in zip(self._inputs, arguments, strict=True):
            by_point[..., rows] = argument
        results = np.empty((self._outputs[-1].stop, count))
        with np.errstate(all="ignore"):
            for first in range(0, count if len(results) else 0, _BLOCK):
                interrupts.check()
                self._evaluate(given[:, first : first + _BLOCK], results[:, first : first + _BLOCK])
        return [
            results[rows].T.copy().reshape(shape + tail)
            for rows, tail in zip(self._outputs, self._shapes, strict=True)
        ]


def _vectorised(function: ca.Function) -> Callable[[Array, Array], None] | None:
    """The function over rows of points; None if it has an operation that NumPy does not."""
    inputs, registers = function.nnz_in(0), function.sz_w()
    first_output = inputs + registers
    constants: list[Array] = []
    first_constant = first_output + function.nnz_out(0)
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
            steps.append((np.positive, holds[sources[0]], None, first_output + target[1]))
        elif operation in _OPERATIONS:
            second = holds[sources[1]] if len(sources) > 1 else None
            steps.append((_OPERATIONS[operation], holds[sources[0]], second, inputs + target[0]))
            holds[target[0]] = inputs + target[0]
        else:
            return None

    def evaluate(given: Array, results: Array) -> None:
        slots = [*given, *np.empty((registers, given.shape[1])), *results, *constants]
        for apply, one, other, out in steps:
            if other is None:
                apply(slots[one], slots[out])
            else:
                apply(slots[one], slots[other], slots[out])

    return evaluate


def _interpreted(function: ca.Function) -> Callable[[Array, Array], None]:
    def evaluate(given: Array, results: Array) -> None:
        points, values = given.T.copy(), np.empty(results.shape[::-1])
        mapped: Any = function.map(len(points))  # CasADi's stubs are wrong about buffers
        buffer, run = mapped.buffer()
        buffer.set_arg(0, points.data)
        buffer.set_res(0, values.data)
        run()
        results[...] = values.T

    return evaluate


def _slices(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
