"""Write out the calls of CasADi functions in a term, or keep them out of its derivatives.

CasADi differentiates a call even by a symbol that is not among its arguments: the derivative of
m·f(t) by m comes out as f(t) + m·f′(t)·0, with the last two factors in one call. A term that is
linear in m, or quadratic in a control, then no longer looks it. So `isolated` replaces a call by
its Taylor series about its own argument, with coefficients that differentiation takes for
constants. The values are the same, and an interpolant still costs one look-up however many knots
it has.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics.intervals import Enclosure, Interval
from .graph import (
    call_arguments,
    column,
    has_any,
    nodes,
    operands,
    rebuilt,
    rewritten,
    scalars,
    stacked,
)
from .interpolants import (
    Callee,
    axes_of,
    from_labelled_bytes,
    labelled_bytes,
    written_out,
)

# Scaling by this power of two makes a whole number of any float above 1e-44, exactly.
_SCALE = 2.0**200
# An infinite slope is cut to this, as it multiplies a zero.
_STEEPEST = 1e200
# CasADi itself inlines a user's function unless this field, a boolean, is set.
_NEVER_INLINE = b"::never_inlineb"


def isolated(expression: ca.SX, unknowns: ca.SX) -> ca.SX:
    """Replace each call by a series that has the same value and first derivatives.

    For a call that depends on the `unknowns`, the second derivatives are the same too.
    """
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


def slopes_of(expression: ca.SX, symbols: ca.SX) -> ca.SX:
    """Return the Jacobian of an expression whose calls do not depend on the `symbols`."""
    slopes = ca.jacobian(isolated(expression, symbols), symbols)
    return _plain_calls(slopes) if has_any(slopes, {ca.OP_CALL}) else slopes


def _held(x: ca.SX) -> ca.SX:
    """Return an expression that equals x but has a derivative of zero."""
    return ca.floor(x * _SCALE) / _SCALE


def _plain_calls(expression: ca.SX) -> ca.SX:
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


def inlined(expression: ca.SX) -> ca.SX:
    """Write users' functions and interpolants in plain operations, which have the same values.

    What cannot be expanded stays a call: a very large interpolant of several arguments, a
    `Callback`, an integrator, or the derivative of an interpolant. So differentiate after inlining,
    not before. An interpolant takes a few operations for each knot.
    """
    return _replace_calls(expression, lambda node: True)


def opened(expression: ca.SX) -> ca.SX:
    """Like `inlined`, but an interpolant stays a call if its knots and its data are numbers."""

    def is_symbolic(node: ca.SX) -> bool:
        axes = axes_of(node)
        data = operands(node)[len(axes) :]
        return not (len(axes[0].knots) and all(x.is_constant() for x in data))

    return _replace_calls(expression, is_symbolic)


def enclosure(inputs: Sequence[ca.SX], output: ca.SX) -> Callable[..., Interval]:
    """Return an `Enclosure` of `output`, or infinite bounds if a call cannot be written out."""

    def unbounded(*arguments: Interval) -> Interval:
        shape = np.broadcast_shapes(*(end.shape[:-1] for pair in arguments for end in pair))
        high = np.full((*shape, output.numel()), np.inf)
        return -high, high

    try:
        return Enclosure(inputs, inlined(output), "a term")
    except InputError:
        return unbounded


def _replace_calls(expression: ca.SX, is_wanted: Callable[[ca.SX], bool]) -> ca.SX:
    """Write out users' functions, and the interpolants for which `is_wanted` holds."""
    if not has_any(expression, {ca.OP_CALL}):
        return expression
    results: dict[int, ca.SX] = {}  # of each call, which may have several

    def replacement(node: ca.SX, parts: list[ca.SX]) -> ca.SX:
        if not node.is_output():
            return rebuilt(node, parts)
        if (call := node.dep(0).element_hash()) not in results:
            results[call] = _expanded(node, parts, is_wanted)
        return results[call][node.which_output()]

    return rewritten(_plain_calls(expression), replacement)


def _expanded(node: ca.SX, parts: list[ca.SX], is_wanted: Callable[[ca.SX], bool]) -> ca.SX:
    """Return all the results of the call that `node` is one of, given its new operands."""
    callee = Callee.of(node)
    arguments = call_arguments(callee.function, parts)
    if axes := axes_of(node):
        if is_wanted(node) and (plain := written_out(callee.function, axes, arguments)) is not None:
            return ca.densify(plain)
    elif (body := _body(callee)) is not None:
        return _replace_calls(stacked(body.call(arguments)), is_wanted)
    return stacked(callee.function.call(arguments, False, True))


@lru_cache(maxsize=64)
def _body(callee: Callee) -> ca.Function | None:
    """Copy a user's function so that CasADi will inline it. Return None if it cannot."""
    if callee.function.class_name() not in ("SXFunction", "MXFunction"):
        return None
    try:
        fields = labelled_bytes(callee.function)
        body = from_labelled_bytes(fields.replace(_NEVER_INLINE + b"\1", _NEVER_INLINE + b"\0"))
        body.call(body.sx_in(), True, False)
    except RuntimeError:  # it has an operation that SX lacks, such as a linear solve
        return None
    return body
