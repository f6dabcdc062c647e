"""Turn what a user wrote into a checked scalar expression, or say what is wrong with it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ..errors import InputError, brief
from .spec import CONTROL, MEAN_FIELD, OCCUPANCY, Draft
from .symbols import PYTHON_IF, PYTHON_MATH, Symbols, as_type, is_plain_scalar

# A number, a CasADi expression, or a function of the game's symbols that returns either.
Term: TypeAlias = float | ca.SX | Callable[[Any], Any]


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
        raise InputError(f"{what} contains NaN. {PYTHON_MATH}")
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
            raise InputError(f"{what}: {PYTHON_IF}") from error
        raise InputError(f"{what} raised {type(error).__name__}: {error}") from error


def _scalar(value: Any, what: str) -> ca.SX:
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real):
        try:
            return ca.SX(float(value))
        except OverflowError:
            raise InputError(f"{what} is too large for a float: {brief(value)}") from None
    if is_plain_scalar(value):
        return as_type(ca.SX, value)
    if isinstance(value, ca.SX | ca.DM) and value.is_scalar():
        return ca.densify(ca.SX(value))
    is_list = isinstance(value, list | tuple | np.ndarray)
    raise InputError(
        f"{what} must be one number or one scalar CasADi SX expression, got {brief(value)}"
        + ("; declare a parameter for a value that differs between classes" if is_list else "")
    )
