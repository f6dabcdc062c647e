"""The symbols that users write with: CasADi's own, but with clear errors for Python's traps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from ..errors import InputError, brief, check_name
from .spec import Spec

PYTHON_IF = (
    "a Python `if`, `and`, `or`, `min` or `max` cannot decide on a symbol; use casadi.if_else, "
    "casadi.logic_and, casadi.logic_or, casadi.fmin or casadi.fmax"
)
PYTHON_MATH = (
    "math.exp, math.log, float and the like turn a symbol into NaN; use casadi.exp, casadi.log "
    "and so on"
)


class Symbol(ca.SX):
    """An SX that stays a `Symbol` through arithmetic and comparisons."""

    __hash__ = ca.SX.__hash__

    def __bool__(self) -> bool:
        if self.is_constant():
            return bool(ca.SX(self))
        raise InputError(f"in the condition {brief(str(self))}, {PYTHON_IF}")


class _Strict(Symbol):
    """Inside a function the term's name is known, so NaN can be stopped before `max` hides it."""

    def __float__(self) -> float:
        if self.is_constant():
            return float(ca.SX(self))
        raise InputError(PYTHON_MATH)


def _keeping_type(operator: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Symbol, *other: Any) -> Any:
        result = operator(self, *other)
        return type(self)(result) if isinstance(result, ca.SX) else result

    return method


_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow")
for _name in (*_ARITHMETIC, *(f"r{x}" for x in _ARITHMETIC), "neg", "lt", "le", "gt", "ge", "eq"):
    setattr(Symbol, f"__{_name}__", _keeping_type(getattr(ca.SX, f"__{_name}__")))


class Symbols:
    """The `v` of `lambda v: ...`: t, parameters, mean fields, controls and outputs by name."""

    def __init__(self, spec: Spec) -> None:
        def occupancy(state: str) -> ca.SX:
            return _Strict(spec.occupancy[check_name("state", state, spec.states)])

        self.__dict__.update({name: _Strict(symbol) for name, symbol in spec.symbols().items()})
        self.__dict__["occupancy"] = occupancy

    def __getattr__(self, name: str) -> ca.SX:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.__dict__[check_name("name", name, self.__dict__)]
