"""Evaluate CasADi expressions at many points in a few calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import casadi as ca
import numpy as np

from . import Array

# One mapped function of fixed width serves every batch size, as building a map costs about as much
# as running it.
_WIDTH = 64


class Batch:
    """A function of column symbols, applied to arrays with one point per row.

    Arguments have shape (..., len(symbol)) and broadcast against one another. A column output comes
    back as (..., rows); an output listed in `matrices` as (..., rows, columns).
    """

    def __init__(
        self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX], matrices: Sequence[int] = ()
    ) -> None:
        packed = ca.densify(ca.vertcat(*[ca.vec(ca.SX(output).T) for output in outputs]))
        self._mapped = ca.Function("batch", [ca.vertcat(*inputs)], [ca.cse(packed)]).map(_WIDTH)
        self._inputs = _slices([symbol.numel() for symbol in inputs])
        self._outputs = _slices([output.numel() for output in outputs])
        self._shapes = [
            output.shape if index in matrices else (output.numel(),)
            for index, output in enumerate(outputs)
        ]

    def __call__(self, *arguments: Array) -> list[Array]:
        shape = np.broadcast(*[a[..., :0] for a in arguments]).shape[:-1]
        count = int(np.prod(shape))
        padded = -(-count // _WIDTH) * _WIDTH
        rows = np.empty((padded, self._inputs[-1].stop))
        rows[count:] = 0.0
        view = rows[:count].reshape(*shape, rows.shape[1])
        for columns, argument in zip(self._inputs, arguments, strict=True):
            view[..., columns] = argument
        results = np.empty((padded, self._outputs[-1].stop))
        if results.size:
            buffer, run = cast(Any, self._mapped.buffer())  # CasADi's stubs are wrong here
            for start in range(0, padded, _WIDTH):
                buffer.set_arg(0, rows[start : start + _WIDTH].data)
                buffer.set_res(0, results[start : start + _WIDTH].data)
                run()
        return [
            results[:count, columns].reshape(shape + tail)
            for columns, tail in zip(self._outputs, self._shapes, strict=True)
        ]


def _slices(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
