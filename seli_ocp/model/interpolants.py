"""Read the knots of a CasADi interpolant, and write it as the piecewise polynomial that it is.

CasADi has no accessor for the knots. Its serialiser, in debug mode, writes each field's name before
its value, so they are read from there.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..numerics import SOLVE_ROUNDING, Array
from ..numerics.polynomials import gauss_points, lobatto_points
from .graph import operands

_LETTER = ord("a")  # the serialiser writes a byte as two letters from here on, low half first

_MOST_TERMS = 20_000  # beyond this, bounding the sum would take minutes


class Axis(NamedTuple):
    """Along this argument, an interpolant is a polynomial between neighbouring knots."""

    knots: Array  # distinct and rising; empty if the grid is itself an argument
    degree: int


def axes_of(node: ca.SX) -> list[Axis]:
    """Return an axis for each leading operand of an interpolant's result; none for other nodes."""
    return _axes(Callee.of(node)) if node.is_output() else []


class Callee:
    """A CasADi `Function` as a key of a cache; `==` does not compare functions themselves."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function

    @classmethod
    def of(cls, result: ca.SX) -> Callee:
        return cls(result.dep(0).which_function())

    def __hash__(self) -> int:
        return hash(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callee) and hash(self) == hash(other)


def labelled_bytes(function: ca.Function) -> bytes:
    """Serialise a function so that each of its fields follows the field's name."""
    serialiser = ca.StringSerializer({"debug": True})
    serialiser.pack(function)
    halves = np.frombuffer(serialiser.encode().encode(), np.uint8) - np.uint8(_LETTER)
    return (halves[0::2] | halves[1::2] << 4).astype(np.uint8).tobytes()


def from_labelled_bytes(fields: bytes) -> ca.Function:
    """Make a function again from the result of `labelled_bytes`."""
    whole = np.frombuffer(fields, np.uint8)
    letters = (np.column_stack([whole & 15, whole >> 4]) + _LETTER).astype(np.uint8)
    return ca.StringDeserializer(letters.tobytes().decode()).unpack()


@lru_cache(maxsize=64)
def _axes(callee: Callee) -> list[Axis]:
    function = callee.function
    if not (_is_interpolant(function) or _is_derivative(function)):
        return []
    fields = labelled_bytes(function)
    if b"BSplineCommon::knots" not in fields:
        knots, ends = _vector(fields, "Interpolant::grid"), _vector(fields, "Interpolant::offset")
        degrees = np.ones(len(ends) - 1, dtype=int)
    else:
        knots, ends, degrees = (
            _vector(fields, f"BSplineCommon::{name}") for name in ("knots", "offset", "degree")
        )
    grids = np.split(knots, ends[1:-1])
    axes = [Axis(np.unique(grid), int(n)) for grid, n in zip(grids, degrees, strict=True)]
    return axes * function.size2_in(0)  # with `batch_x`, a column for each point


def _is_derivative(function: ca.Function) -> bool:
    """Tell whether a function is a derivative of an interpolant, and so has its knots.

    The function that one is derived from is serialised before any expression graph of its own.
    """
    if not function.name().startswith(("fwd", "adj", "jac")):
        return False
    try:
        return b"Interpolant::grid" in labelled_bytes(function).partition(b"XFunction::in")[0]
    except RuntimeError:  # it cannot be serialised
        return False


def _is_interpolant(function: ca.Function) -> bool:
    """Tell whether a function is a `ca.interpolant`, or just one `ca.bspline` of its argument."""
    if function.class_name() in ("LinearInterpolant", "BSplineInterpolant"):
        return True
    if not function.is_a("MXFunction"):
        return False
    steps = [function.instruction_id(k) for k in range(function.n_instructions())]
    return steps == [ca.OP_INPUT, ca.OP_BSPLINE, ca.OP_OUTPUT] and function.n_in() == 1


def _vector(fields: bytes, name: str) -> Array:
    """Read a serialised vector: "VJ", its length, and each entry after a letter for its type."""
    label = name.encode() + b"VJ"
    start = fields.index(label) + len(label)
    count = int(np.frombuffer(fields, np.int64, 1, start)[0])
    kind = np.float64 if fields[start + 8 : start + 9] == b"d" else np.int64
    entry = np.dtype([("type", "S1"), ("value", kind)])
    return np.frombuffer(fields, entry, count, start + 8)["value"]


def piece_number(x: ca.SX, axis: Axis) -> ca.SX:
    """Return an integer that changes exactly where x passes a knot. It costs two look-ups."""
    count = np.arange(len(axis.knots), dtype=float)
    position = ca.interpolant("position", "linear", [axis.knots], count)
    knot = ca.interpolant("knot", "linear", [count], axis.knots)
    nearest = ca.floor(ca.fmin(ca.fmax(position(x), 0), count[-1]) + 0.5)
    # A spline still has its value at the last knot, and is zero only beyond it.
    return nearest - ca.if_else(nearest < count[-1], x < knot(nearest), x <= knot(nearest))


def written_out(function: ca.Function, axes: list[Axis], arguments: list[ca.SX]) -> ca.SX | None:
    """Write a call of an interpolant in plain operations, or return None if that cannot be done.

    With one argument, each piece adds what it rises between its first knot and x. Unlike a choice
    between pieces, that sum has interval bounds that stay tight across a knot.
    """
    if not _is_interpolant(function):  # it is the derivative of one
        return None
    if len(axes) > 1:
        return _as_tensor_product(function, axes, arguments)
    x, (knots, degree) = arguments[0], axes[0]
    is_linear = function.class_name() == "LinearInterpolant"
    edges = ca.SX(knots) if len(knots) else arguments[1]
    data = arguments[1 if len(knots) else 2 :]
    if is_linear:
        given = data or [ca.SX(ca.DM(_vector(labelled_bytes(function), "Interpolant::values")))]
        values = ca.reshape(given[0], -1, edges.numel()).T
        powers = [values[:-1, :], ca.diff(values, 1, 0)]
    else:
        powers = _powers(function, axes[0], data)
    count, results = powers[0].shape
    width = ca.diff(edges)
    lowest, highest = ca.vertcat(-np.inf, edges[1:-1]), ca.vertcat(edges[1:-1], np.inf)
    if count == 1:
        lowest, highest = ca.SX(-np.inf), ca.SX(np.inf)
    fraction = (ca.fmin(ca.fmax(x, lowest), highest) - edges[:-1]) / width
    rise = ca.SX.zeros(count, results)
    for power in powers[:0:-1]:
        rise = (rise + power) * ca.repmat(fraction, 1, results)
    total = (powers[0][0, :] + ca.sum1(rise)).T
    if is_linear:
        return total
    if count > 1 and (degree == 0 or not data):
        jumps = powers[0][1:, :] - sum(powers[1:], powers[0])[:-1, :]
        if not data:
            size = np.abs(ca.DM(ca.vertcat(*powers)).full()).max()
            jumps = ca.SX(ca.sparsify(ca.DM(jumps), SOLVE_ROUNDING * size))
        total += jumps.T @ (edges[1:-1] <= x)
    return ca.if_else(ca.logic_and(knots[0] <= x, x <= knots[-1]), total, 0)


def _powers(function: ca.Function, axis: Axis, data: list[ca.SX]) -> list[ca.SX]:
    """Return the coefficients (pieces, results) of each power of the fraction through a piece."""
    fractions = gauss_points(axis.degree + 1)
    x = ca.DM((axis.knots[:-1, None] + np.diff(axis.knots)[:, None] * fractions).ravel()).T
    fit = np.linalg.inv(np.vander(fractions, increasing=True))

    def fitted(*given: Array) -> Array:
        values = function.call([x, *map(ca.DM, given)])[0].full()
        return np.einsum("kj,rpj->kpr", fit, values.reshape(len(values), -1, len(fractions)))

    if not data:
        return [ca.SX(ca.DM(power)) for power in fitted()]
    # A spline is linear in its data.
    units = np.stack([fitted(unit) for unit in np.eye(data[0].numel())], axis=-1)
    return [
        ca.horzcat(*[ca.DM(part) @ data[0] for part in power.swapaxes(0, 1)]) for power in units
    ]


def knot_arguments(node: ca.SX) -> list[tuple[ca.SX, Axis]]:
    """Pair each argument of an interpolant with its axis. Any other node has none."""
    axes = axes_of(node)
    return list(zip(operands(node), axes, strict=False)) if axes else []


def _as_tensor_product(
    function: ca.Function, axes: list[Axis], arguments: list[ca.SX]
) -> ca.SX | None:
    """Write an interpolant of several arguments in plain operations, as a tensor product.

    Along one axis, a continuous piecewise polynomial is a constant plus powers of how far the
    argument has come through each piece. Products of those functions span the interpolant. The
    result is None unless it is continuous and small, with numbers for its knots and data.
    """
    is_linear = function.class_name() == "LinearInterpolant"
    sizes = [1 + (len(knots) - 1) * degree for knots, degree in axes]
    is_plain = (is_linear or function.class_name() == "BSplineInterpolant") and len(arguments) == 1
    if not is_plain or min(sizes) < 2 or math.prod(sizes) > _MOST_TERMS:
        return None
    samples, x = [_samples(axis) for axis in axes], ca.vertsplit(arguments[0])
    grid = np.reshape(np.meshgrid(*samples, indexing="ij"), (len(axes), -1))
    factors = function.call([ca.DM(grid)])[0].full().T.reshape(*sizes, -1)
    for k, (axis, own) in enumerate(zip(axes, samples, strict=True)):
        matrix = ca.DM(ca.horzcat(*[_basis(ca.SX(point), axis, is_linear) for point in own])).full()
        factors = np.moveaxis(np.tensordot(np.linalg.inv(matrix.T), factors, (1, k)), 0, k)
    total = ca.SX(ca.DM(factors.ravel()))
    for argument, axis, size in zip(x, axes, sizes, strict=True):
        total = ca.reshape(total, -1, size) @ _basis(argument, axis, is_linear)
        if not is_linear:  # a spline is zero beyond its knots
            total *= ca.logic_and(axis.knots[0] <= argument, argument <= axis.knots[-1])
    return total


def _samples(axis: Axis) -> Array:
    fractions = lobatto_points(axis.degree + 1)[1:]
    inner = axis.knots[:-1, None] * (1 - fractions) + axis.knots[1:, None] * fractions
    return np.append(axis.knots[0], inner)


def _basis(x: ca.SX, axis: Axis, extrapolates: bool) -> ca.SX:
    lowest, highest = axis.knots[:-1].copy(), axis.knots[1:].copy()
    if extrapolates:
        lowest[0], highest[-1] = -np.inf, np.inf
    fraction = (
        ca.fmin(ca.fmax(x, ca.DM(lowest)), ca.DM(highest)) - ca.DM(axis.knots[:-1])
    ) / ca.DM(np.diff(axis.knots))
    return ca.vertcat(1, *[fraction**power for power in range(1, axis.degree + 1)])
