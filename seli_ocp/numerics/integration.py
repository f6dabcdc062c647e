"""Integrate a CasADi expression with SciPy, piece by piece."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, cast

import casadi as ca
import numpy as np
from scipy.integrate import OdeSolution, solve_ivp

from . import EPSILON, Array, interrupts
from .failures import Breakdown


class AtOnePoint:
    """This evaluates one CasADi expression at one point, with a tenth of the usual overhead."""

    def __init__(self, inputs: list[ca.SX], output: ca.SX) -> None:
        self._function = ca.Function("at_one_point", [ca.vertcat(*inputs)], [output])
        self._arguments, self._result = np.zeros(self._function.nnz_in()), np.zeros(output.nnz())
        self._buffer, self._run = cast(Any, self._function.buffer())
        self._buffer.set_arg(0, self._arguments.data)
        if len(self._result):
            self._buffer.set_res(0, self._result.data)

    def __call__(self, *arguments: Any) -> Array:
        """Evaluate the expression, and return its stored (structurally nonzero) entries."""
        np.concatenate(arguments, axis=None, out=self._arguments)
        self._run()
        return self._result.copy()


def integrated(
    rate: Callable[[float, Array], Array], span: tuple[float, float], start: Array, **options: Any
) -> OdeSolution:
    """Integrate dy/dt = rate(t, y) from `start` over a `span`, forward or backward.

    `rate` is evaluated only just inside the span's ends, as it may jump there. `options` are those
    of `solve_ivp`. Raises `Breakdown` if the integration fails.
    """
    first, last = min(span) * (1 + 2 * EPSILON), max(span) * (1 - 2 * EPSILON)

    def checked(t: float, y: Array) -> Array:
        interrupts.check()
        if not np.isfinite(slope := rate(min(max(t, first), last), y)).all():
            raise Breakdown(f"a rate or a cost is not finite at t = {t:.4g}")
        return slope

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # it also reports that as a failure
        path = solve_ivp(checked, span, start, dense_output=True, **options)
    if not path.success:
        raise Breakdown(f"the equations cannot be integrated beyond t = {path.t[-1]:.4g}")
    return path.sol
