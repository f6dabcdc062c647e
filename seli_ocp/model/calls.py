"""Keep calls of CasADi functions out of derivatives that do not concern them.

CasADi differentiates a call even by a symbol that is not among its arguments: the derivative of
m·f(t) by m comes out as f(t) + m·f′(t)·0, with the last two factors in one call. A term that is
linear in m, or quadratic in a control, then no longer looks it. So a call is replaced by its Taylor
series about its own argument, with coefficients that differentiation takes for constants. The
values are the same, and an interpolant still costs one look-up however many knots it has.
"""

from __future__ import annotations

import casadi as ca

from ..errors import InputError
from .graph import column, has_any, nodes, operands, rebuilt, rewritten, scalars

# Scaling by this power of two makes a whole number of any float above 1e-44, exactly.
_SCALE = 2.0**200
# An infinite slope is cut to this, as it multiplies a zero.
_STEEPEST = 1e200


def isolated(expression: ca.SX, unknowns: ca.SX) -> ca.SX:
    """The same values and first derivatives; and second ones too, for calls of the `unknowns`."""
    if not has_any(expression, {ca.OP_CALL}):
        return expression

    def replacement(node: ca.SX, parts: list[ca.SX]) -> ca.SX:
        if not node.is_output():
            return rebuilt(node, parts)
        given = operands(node)
        moving = [k for k, part in enumerate(given) if not part.is_constant()]
        x = ca.SX.sym("x", len(moving))
        symbolic = dict(zip(moving, scalars(x), strict=True))
        call = rebuilt(node, [symbolic.get(k, part) for k, part in enumerate(given)])
        at = column(given[k] for k in moving)
        offset = column(parts[k] for k in moving) - _held(at)

        def factor(derivative: ca.SX) -> ca.SX:
            value = ca.substitute(derivative, x, at)
            return _held(ca.fmin(ca.fmax(value, -_STEEPEST), _STEEPEST))

        try:
            series = _held(node) + factor(ca.jacobian(call, x)) @ offset
            if ca.depends_on(node, unknowns):
                series += offset.T @ factor(ca.hessian(call, x)[0]) @ offset / 2
        except RuntimeError as error:
            raise InputError(
                f"a term calls the function {node.dep(0).which_function().name()!r}, which CasADi "
                "cannot differentiate; write it with SX operations, or tabulate it with "
                "ca.interpolant"
            ) from error
        return series

    return rewritten(expression, replacement)


def is_called_with(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether any call in the expression depends on the symbols."""
    return has_any(expression, {ca.OP_CALL}) and any(
        node.is_output() and ca.depends_on(node, symbols) for node in nodes(scalars(expression))
    )


def _held(x: ca.SX) -> ca.SX:
    """x, with a derivative of zero."""
    return ca.floor(x * _SCALE) / _SCALE


def plain_calls(expression: ca.SX) -> ca.SX:
    """Undo `isolated`. Once nothing is held, each offset is x − x and its series cancels."""

    def replacement(node: ca.SX, parts: list[ca.SX]) -> ca.SX:
        if node.op() == ca.OP_SUB and ca.is_equal(parts[0], parts[1]):
            return ca.SX(0)
        is_scaled = node.op() == ca.OP_DIV and parts[1].is_constant() and float(parts[1]) == _SCALE
        if not (is_scaled and parts[0].op() == ca.OP_FLOOR and parts[0].dep(0).op() == ca.OP_MUL):
            return rebuilt(node, parts)
        one, other = operands(parts[0].dep(0))
        return other if one.is_constant() else one

    return rewritten(expression, replacement)
