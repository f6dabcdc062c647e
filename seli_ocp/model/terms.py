"""Turn what a user wrote into a checked scalar expression, or say what is wrong with it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeAlias

import casadi as ca

from ..errors import InputError, brief, check_name
from .spec import Spec

# A number, a CasADi expression, or a function of the game's symbols that returns either.
Term: TypeAlias = float | ca.SX | Callable[[Any], Any]

TIME, PARAMETER, MEAN_FIELD, CONTROL, OCCUPANCY = (
    "time",
    "parameter",
    "mean field",
    "control",
    "occupancy",
)

_ROUGH = {
    *(ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_SIGN),
    *(ca.OP_COPYSIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER),
}


class Symbols:
    """The `v` of `lambda v: ...`: t, parameters, mean fields, controls and outputs by name."""

    def __init__(self, spec: Spec) -> None:
        def occupancy(state: str) -> ca.SX:
            return spec.occupancy[check_name("state", state, spec.states)]

        self.__dict__.update({"occupancy": occupancy, **spec.symbols()})

    def __getattr__(self, name: str) -> ca.SX:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.__dict__[check_name("name", name, self.__dict__)]


def expression(
    spec: Spec, term: Term, what: str, allowed: Collection[str], state: str | None = None
) -> ca.SX:
    """Check one term, called `what` in messages.

    It may use the `allowed` kinds of symbol and, if it belongs to a `state`, that state's controls.
    """
    result = _scalar(_called(spec, term, what) if callable(term) else term, what)
    known = _kinds(spec)
    for symbol in ca.symvar(result):
        if symbol.element_hash() not in known:
            raise InputError(
                f"{what} uses the symbol {symbol.name()!r}, which is from another model; "
                "use this model's own, for instance through `lambda v: ...`"
            )
        kind, name = known[symbol.element_hash()]
        if kind not in allowed:
            raise InputError(f"{what} may not depend on the {kind} {name!r}")
        if kind == CONTROL and state not in (None, spec.controls[name].state):
            raise InputError(
                f"{what} uses the control {name!r} outside its state {spec.controls[name].state!r}"
            )
    _check_operations(spec, result, what, smooth=state is not None)
    return result


def _check_operations(spec: Spec, term: ca.SX, what: str, smooth: bool) -> None:
    graph = ca.Function("term", ca.symvar(term), [term])
    operations = [graph.instruction_id(k) for k in range(graph.n_instructions())]
    constants = (
        graph.instruction_constant(k) for k, op in enumerate(operations) if op == ca.OP_CONST
    )
    if any(math.isnan(constant) for constant in constants):
        raise InputError(
            f"{what} contains NaN. math.exp, math.log, float and the like turn a symbol into NaN; "
            "use casadi.exp, casadi.log and so on"
        )
    if smooth and _ROUGH.intersection(operations):
        for node in nodes(term):
            for name, control in spec.controls.items():
                if node.op() in _ROUGH and ca.depends_on(node, control.symbol):
                    raise InputError(
                        f"{what} has a kink or a jump in the control {name!r}, which the NLP "
                        "cannot follow; smooth it, or use one control for each side of the kink"
                    )


def nodes(root: ca.SX) -> Iterator[ca.SX]:
    """Every distinct sub-expression of a scalar expression."""
    seen, stack = set(), [root]
    while stack:
        node = stack.pop()
        if (key := node.element_hash()) not in seen:
            seen.add(key)
            yield node
            stack.extend(node.dep(index) for index in range(node.n_dep()))


def _called(spec: Spec, function: Callable[[Any], Any], what: str) -> Any:
    try:
        return function(Symbols(spec))
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    except Exception as error:
        if "truth value" in str(error):
            raise InputError(
                f"{what} uses a Python `if`, `and`, `or`, `min` or `max` on a symbol; use "
                "casadi.if_else, casadi.logic_and, casadi.logic_or, casadi.fmin or casadi.fmax"
            ) from error
        raise InputError(f"{what} raised {type(error).__name__}: {error}") from error


def _scalar(value: Any, what: str) -> ca.SX:
    if isinstance(value, numbers.Real):
        return ca.SX(float(value))
    if isinstance(value, ca.SX | ca.DM) and value.is_scalar():
        return ca.densify(ca.SX(value))
    raise InputError(
        f"{what} must be one number or one scalar CasADi SX expression, got {brief(value)}; "
        "declare a parameter for a value that differs between classes"
    )


def _kinds(spec: Spec) -> dict[int, tuple[str, str]]:
    named = [(TIME, "t", spec.time)]
    named += [(PARAMETER, name, item.symbol) for name, item in spec.parameters.items()]
    named += [(MEAN_FIELD, name, item.symbol) for name, item in spec.mean_fields.items()]
    named += [(CONTROL, name, item.symbol) for name, item in spec.controls.items()]
    named += [(OCCUPANCY, name, symbol) for name, symbol in spec.occupancy.items()]
    return {symbol.element_hash(): (kind, name) for kind, name, symbol in named}
