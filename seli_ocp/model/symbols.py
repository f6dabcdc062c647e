"""The symbols that users write with: CasADi's own, but with clear errors for Python's traps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from ..errors import InputError, brief, check_name
from .graph import scalars
from .spec import Draft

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


def is_plain_scalar(value: Any) -> bool:
    return isinstance(value, ca.SX) and value.is_scalar(True)


def as_type(kind: type[ca.SX], scalar: ca.SX) -> ca.SX:
    """The same as `kind(scalar)`, in a tenth of the time that CasADi takes to pick an overload."""
    (copy,) = scalars(scalar)
    copy.__class__ = kind
    return copy


def _keeping_type(name: str, operation: int | None, is_swapped: bool) -> Callable[..., Any]:
    """An operator. Between scalars it makes the node itself, which again saves the overloads."""
    general = getattr(ca.SX, name)

    def method(self: Symbol, *others: Any) -> Any:
        if operation is not None and len(others) == 1 and self.is_scalar(True):
            other = ca.SX(others[0]) if isinstance(others[0], float) else others[0]
            other = ca.SX(float(other)) if type(other) is int and abs(other) < 2**53 else other
            if is_plain_scalar(other):
                node = ca.SX.binary(operation, *((other, self) if is_swapped else (self, other)))
                node.__class__ = type(self)
                return node
        result = general(self, *others)
        return type(self)(result) if isinstance(result, ca.SX) else result

    return method


_ARITHMETIC = {"add": ca.OP_ADD, "sub": ca.OP_SUB, "mul": ca.OP_MUL, "truediv": ca.OP_DIV}
for _name in (*_ARITHMETIC, "pow"):
    for _method, _is_swapped in ((f"__{_name}__", False), (f"__r{_name}__", True)):
        setattr(Symbol, _method, _keeping_type(_method, _ARITHMETIC.get(_name), _is_swapped))
for _method in ("__neg__", "__lt__", "__le__", "__gt__", "__ge__", "__eq__"):
    setattr(Symbol, _method, _keeping_type(_method, None, False))


class Symbols:
    """The `v` of `lambda v: ...`: t, parameters, mean fields, controls and outputs by name."""

    def __init__(self, draft: Draft) -> None:
        self.__draft = draft

    def occupancy(self, state: str) -> ca.SX:
        known = self.__draft.occupancy
        return as_type(_Strict, known[check_name("state", state, known)])

    def __getattr__(self, name: str) -> ca.SX:
        if name.startswith(("__", "_Symbols__")):
            raise AttributeError(name)
        if name not in self.__draft.named:
            check_name("name", name, self.__dir__())
        return as_type(_Strict, self.__draft.named[name])

    def __dir__(self) -> list[str]:
        return [*self.__draft.named, "occupancy"]
