"""Replace calls of CasADi functions by the operations that they stand for."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import casadi as ca

from .calls import plain_calls
from .graph import call_arguments, has_any, operands, rebuilt, rewritten, stacked
from .interpolants import (
    Callee,
    as_tensor_product,
    axes_of,
    from_labelled_bytes,
    labelled_bytes,
    written_out,
)

# CasADi itself inlines a user's function unless this field, a boolean, is set.
_NEVER_INLINE = b"::never_inlineb"


def inlined(expression: ca.SX) -> ca.SX:
    """The same values, with users' functions and interpolants written in plain operations.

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


def _replace_calls(expression: ca.SX, is_wanted: Callable[[ca.SX], bool]) -> ca.SX:
    """`is_wanted` says which interpolants to write out."""
    if not has_any(expression, {ca.OP_CALL}):
        return expression
    results: dict[int, ca.SX] = {}  # of each call, which may have several

    def replacement(node: ca.SX, parts: list[ca.SX]) -> ca.SX:
        if not node.is_output():
            return rebuilt(node, parts)
        if (call := node.dep(0).element_hash()) not in results:
            results[call] = _expanded(node, parts, is_wanted)
        return results[call][node.which_output()]

    return rewritten(plain_calls(expression), replacement)


def _expanded(node: ca.SX, parts: list[ca.SX], is_wanted: Callable[[ca.SX], bool]) -> ca.SX:
    """All the results of the call that `node` is one of, given its new operands."""
    callee = Callee.of(node)
    arguments = call_arguments(callee.function, parts)
    if axes := axes_of(node):
        plain = None
        if is_wanted(node) and len(axes) == 1:
            plain = written_out(callee.function, arguments)
        elif is_wanted(node):
            plain = as_tensor_product(callee.function, axes, arguments)
        if plain is not None:
            return ca.densify(plain)
    elif (body := _body(callee)) is not None:
        return _replace_calls(stacked(body.call(arguments)), is_wanted)
    return stacked(callee.function.call(arguments, False, True))


@lru_cache(maxsize=64)
def _body(callee: Callee) -> ca.Function | None:
    """A copy of a user's function that CasADi will inline; None if there can be none."""
    if callee.function.class_name() not in ("SXFunction", "MXFunction"):
        return None
    try:
        fields = labelled_bytes(callee.function)
        body = from_labelled_bytes(fields.replace(_NEVER_INLINE + b"\1", _NEVER_INLINE + b"\0"))
        body.call(body.sx_in(), True, False)
    except RuntimeError:  # it has an operation that SX lacks, such as a linear solve
        return None
    return body
