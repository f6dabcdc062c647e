"""Read a formula from text. Python's parser finds its shape; nothing in it is ever executed."""

from __future__ import annotations

import ast
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import casadi as ca

from ..errors import InputError, brief, check_name, naming
from . import limits

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda x: x,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: ca.logic_and,
    ast.Or: ca.logic_or,
    ast.Not: ca.logic_not,
}
_OF_ONE = {
    "abs": ca.fabs,
    **{
        name: getattr(ca, name)
        for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh", "floor", "ceil")
    },
}
_OF_MANY = {"min": ca.fmin, "max": ca.fmax}
_CONSTANTS = {"pi": math.pi}
# Python's ^ binds more loosely than +, so it must become ** before the text is parsed.
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*"})


@dataclass(frozen=True)
class Expression:
    """A checked formula. Like `lambda v: ...`, it serves wherever a game takes a term."""

    text: str
    tree: ast.expr = field(compare=False)

    def __repr__(self) -> str:
        return repr(self.text)

    @property
    def names(self) -> set[str]:
        """Those that the formula uses, of functions too."""
        return {node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name)}

    def __call__(self, v: Any) -> ca.SX:
        named = {name: getattr(v, name) for name in dir(v)}
        known = _CONSTANTS | {name: x for name, x in named.items() if isinstance(x, ca.SX)}
        return _build(
            self.tree,
            lambda name: ca.SX(known[check_name("name", name, known)]),
            lambda state: ca.SX(v.occupancy(state)),
        )


def parse_expression(text: str) -> float | Expression:
    """The formula in `text`, or its value if it names nothing."""
    limits.check_limit("characters in an expression", len(text), limits.EXPRESSION_LENGTH)
    with naming(f"in the expression {brief(text)}"):
        tree = _parse(" ".join(text.translate(_SPELLINGS).split()))
        stand_ins: dict[str, ca.SX] = {}

        def stand_in(name: str) -> ca.SX:
            return stand_ins.setdefault(name, ca.SX.sym(name))

        value = _build(tree, stand_in, stand_in)
    return Expression(text, tree) if stand_ins else float(value)


def _parse(text: str) -> ast.expr:
    if "#" in text:
        raise InputError("'#' is not allowed")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except SyntaxError as error:
        if "nested" in error.msg:
            raise _too_deep() from None
        where = f" at character {error.offset}" if error.offset else ""
        raise InputError(f"{error.msg.split('. ')[0]}{where}") from None
    except (RecursionError, MemoryError):
        # Python's parser reports its own full stack as a lack of memory; only long text fills it.
        if len(text) <= limits.EXPRESSION_DEPTH:
            raise
        raise _too_deep() from None
    except ValueError as error:
        raise InputError(str(error)) from None


def _too_deep() -> InputError:
    return InputError(f"operations nest deeper than the limit of {limits.EXPRESSION_DEPTH}")


def _build(
    root: ast.expr, symbol: Callable[[str], ca.SX], occupancy: Callable[[str], ca.SX]
) -> ca.SX:
    def visit(node: ast.expr, depth: int) -> ca.SX:
        if depth > limits.EXPRESSION_DEPTH:
            raise _too_deep()
        if isinstance(node, ast.Name):
            return symbol(node.id)
        if (state := _occupied_state(node)) is not None:
            return occupancy(state)
        function, operands = _operation(node)
        # Every number is a double from the start, so 9**9**9 overflows at once.
        value = ca.SX(function(*(visit(operand, depth + 1) for operand in operands)))
        if value.is_constant() and not math.isfinite(float(value)):
            raise InputError(f"{brief(ast.unparse(node))} is not a finite number")
        return value

    return visit(root, 0)


def _occupied_state(node: ast.expr) -> str | None:
    """The state, if `node` is occupancy('STATE')."""
    match node:
        case ast.Call(ast.Name("occupancy"), [ast.Constant(value=str() as state)], []):
            return state
        case ast.Call(ast.Name("occupancy")):
            raise InputError("occupancy takes one state's name in quotes, as in occupancy('I')")
    return None


def _operation(node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
    """The whitelist: what an allowed node does, and to which operands."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return lambda: float(number) if number < 1e308 else math.inf, []
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [operand]
        case ast.BoolOp(op, values):
            return lambda *x: reduce(_OPERATORS[type(op)], x), values
        case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
            return lambda *x: _chain(ops, x), [left, *rest]
        case ast.IfExp(test, body, orelse):
            return ca.if_else, [test, body, orelse]
        case ast.Call(ast.Name(name), arguments, []):
            return _function(name, len(arguments)), arguments
    parts = sum(1 for _ in ast.walk(node))
    what = brief(ast.unparse(node)) if parts < limits.EXPRESSION_DEPTH else "a part of it"
    raise InputError(
        f"{what} is not allowed; use numbers, names, + - * / **, comparisons, `a if test else b` "
        f"and the functions {', '.join(_OF_ONE | _OF_MANY)}"
    )


def _chain(ops: list[ast.cmpop], values: tuple[ca.SX, ...]) -> ca.SX:
    links = zip(ops, values, values[1:], strict=False)
    return reduce(ca.logic_and, (_OPERATORS[type(op)](a, b) for op, a, b in links))


def _function(name: str, count: int) -> Callable[..., Any]:
    known: Mapping[str, Any] = _OF_ONE | _OF_MANY
    function = known[check_name("function", name, known)]
    if name in _OF_MANY:
        if count < 2:
            raise InputError(f"{name} takes two or more arguments, got {count}")
        return lambda *x: reduce(function, x)
    if count != 1:
        raise InputError(f"{name} takes one argument, got {count}")
    return function
