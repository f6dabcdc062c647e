"""Turn what a user wrote into a checked scalar expression, or say what is wrong with it.

The symbols that users write with are CasADi's own, but with clear errors for Python's traps.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ..errors import InputError, brief, check_name
from .graph import scalars
from .spec import CONTROL, MEAN_FIELD, OCCUPANCY, Draft

# A number, a CasADi expression, or a function of the game's symbols that returns either.
Term: TypeAlias = float | ca.SX | Callable[[Any], Any]

_PYTHON_IF = (
    "a Python `if`, `and`, `or`, `min` or `max` cannot decide on a symbol; use casadi.if_else, "
    "casadi.logic_and, casadi.logic_or, casadi.fmin or casadi.fmax"
)
_PYTHON_MATH = (
    "math.exp, math.log, float and the like turn a symbol into NaN; use casadi.exp, casadi.log "
    "and so on"
)


class Symbol(ca.SX):
    """An SX that stays a `Symbol` through arithmetic and comparisons."""

    __hash__ = ca.SX.__hash__

    def __bool__(self) -> bool:
        if self.is_constant():
            return bool(ca.SX(self))
        raise InputError(f"in the condition {brief(str(self))}, {_PYTHON_IF}")


class _Strict(Symbol):
    """Inside a function the term's name is known, so NaN can be stopped before `max` hides it."""

    def __float__(self) -> float:
        if self.is_constant():
            return float(ca.SX(self))
        raise InputError(_PYTHON_MATH)


def _is_plain_scalar(value: Any) -> bool:
    return isinstance(value, ca.SX) and value.is_scalar(True)


def as_type(kind: type[ca.SX], scalar: ca.SX) -> ca.SX:
    """Return `kind(scalar)`, in a tenth of the time that CasADi takes to pick an overload."""
    (copy,) = scalars(scalar)
    copy.__class__ = kind
    return copy


def _keeping_type(name: str, operation: int | None, is_swapped: bool) -> Callable[..., Any]:
    """Wrap an operator to keep the type. For scalars it skips CasADi's slow overloads."""
    general = getattr(ca.SX, name)

    def method(self: Symbol, *others: Any) -> Any:
        if operation is not None and len(others) == 1 and self.is_scalar(True):
            other = ca.SX(others[0]) if isinstance(others[0], float) else others[0]
            other = ca.SX(float(other)) if type(other) is int and abs(other) < 2**53 else other
            if _is_plain_scalar(other):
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


def expression(
    draft: Draft, term: Term, what: str, allowed: Collection[str], state: str | None = None
) -> ca.SX:
    """Check one term, called `what` in messages.

    It may use the `allowed` kinds of symbol and, if it belongs to a `state`, that state's controls.
    """
    result = _scalar(_called(draft, term, what) if callable(term) else term, what)
    symbols, known = [] if result.is_constant() else ca.symvar(result), draft.kinds
    for symbol in symbols:
        if symbol.element_hash() not in known:
            raise InputError(
                f"{what} uses the symbol {symbol.name()!r}, which is from another model; "
                "use this model's own, for instance through `lambda v: ...`"
            )
        kind, name = known[symbol.element_hash()]
        if kind not in allowed:
            is_average = kind == OCCUPANCY and MEAN_FIELD in allowed
            hint = "; declare a mean field of it and use that" if is_average else ""
            raise InputError(f"{what} may not depend on the {kind} {name!r}{hint}")
        if kind == CONTROL and state not in (None, own := draft.controls[name].state):
            raise InputError(f"{what} uses the control {name!r} outside its state {own!r}")
    if _contains_nan(result):
        raise InputError(f"{what} contains NaN. {_PYTHON_MATH}")
    return result


def _contains_nan(term: ca.SX) -> bool:
    if term.is_constant() or term.is_symbolic():
        return term.is_constant() and math.isnan(float(term))
    graph = ca.Function("term", [], [term], {"allow_free": True})
    return any(
        graph.instruction_id(k) == ca.OP_CONST and math.isnan(graph.instruction_constant(k))
        for k in range(graph.n_instructions())
    )


def _called(draft: Draft, function: Callable[[Any], Any], what: str) -> Any:
    try:
        return function(Symbols(draft))
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    except Exception as error:
        if "truth value of a CasADi" in str(error):
            raise InputError(f"{what}: {_PYTHON_IF}") from error
        raise InputError(f"{what} raised {type(error).__name__}: {error}") from error


def _scalar(value: Any, what: str) -> ca.SX:
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real):
        try:
            return ca.SX(float(value))
        except OverflowError:
            raise InputError(f"{what} is too large for a float: {brief(value)}") from None
    if _is_plain_scalar(value):
        return as_type(ca.SX, value)
    if isinstance(value, ca.SX | ca.DM) and value.is_scalar():
        return ca.densify(ca.SX(value))
    is_list = isinstance(value, list | tuple | np.ndarray)
    raise InputError(
        f"{what} must be one number or one scalar CasADi SX expression, got {brief(value)}"
        + ("; declare a parameter for a value that differs between classes" if is_list else "")
    )
