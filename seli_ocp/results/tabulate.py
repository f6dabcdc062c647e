"""Turn a game's outputs and parameters into polynomials, which a file can hold without the game.

All outputs share one mesh. With many states, each of thousands of outputs may have kinks at times
of its own, and a mesh with all of those would make the file quadratic in the states. So the shared
curve is NaN where only a few outputs need shorter cells, and "separate_outputs" holds each of those
on a mesh of its own. That curve has one component, and output k of class c is its class c·K + k.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..model.game import Game
from ..numerics import SUM_ROUNDING, Array
from ..numerics.clipping import Clipped
from ..numerics.mesh import FIXED, RESOLUTION, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import basis, fitting, lobatto_points
from .curves import Curves
from .expressions import Expressions

_Function: TypeAlias = Callable[[Array, Array], Array]  # of times and classes
_Expressions: TypeAlias = Callable[[str, Array], Expressions]  # from their kind and places

_TERMS = 15
_CELLS_AT_ONCE = 256
# A class that needs this many of its cells halved at once is following noise, as beside a pole.
_MOST_HALVED = 4096
# With many states, a shared cell is halved only for more than this part of the outputs.
_QUORUM = 1 / 8


def game_curves(
    game: Game, curves: Curves, expressions: _Expressions, tol: float
) -> dict[str, Piecewise]:
    """Tabulate a game's discount, and its parameters and outputs along a solution's `curves`."""
    system, horizon = game.system, curves.value.mesh.horizon
    classes = np.arange(game.classes)[:, None]
    cuts = [Cuts.of(classes, np.append(0.0, system.breakpoints), FIXED)]
    tolerance = fitting_tolerance(tol)
    parameters = expressions("parameters", np.arange(len(game.parameters)))
    every_output = expressions("outputs", np.arange(len(game.outputs)))
    common = {
        "parameters": fit(parameters, Mesh.cut(cuts[0], horizon), tolerance),
        "discount": discount_curve(game.discount, horizon),
    }
    if game.outputs:
        cuts += [curves.value.mesh.cuts, Cuts.of(classes, curves.field.mesh.start, 0)]
    mesh = Mesh.cut(Cuts.join(cuts), horizon)
    if not (game.outputs and system.equations.formulas.is_sparse):
        return {"outputs": fit(every_output, mesh, tolerance), **common}
    outputs = fit(every_output, mesh, tolerance, aim=tolerance, quorum=_QUORUM)
    is_missing: Any = np.isnan(outputs.coefficients[:, 0]).any(axis=0)
    separate = _separate_outputs(expressions, is_missing, mesh, tolerance)
    return {"outputs": outputs, "separate_outputs": separate, **common}


def no_curves(classes: int, horizon: float) -> dict[str, Piecewise]:
    """Return the stored curves of a game that has no outputs and no parameters."""
    mesh = Mesh.common(np.array([0.0, horizon]), classes)
    return dict.fromkeys(("outputs", "parameters"), Piecewise(mesh, np.empty((classes, 1, 0))))


def fitting_tolerance(tol: float) -> float:
    """Return the accuracy to which curves are tabulated for a solution of tolerance `tol`."""
    return max(min(tol, 1e-6) / 100, 10 * SUM_ROUNDING)


def discount_curve(rates: Array, horizon: float) -> Piecewise:
    """Make each class's rate a constant curve, which is kept and joined like the others."""
    return Piecewise(Mesh.common(np.array([0.0, horizon]), len(rates)), rates.reshape(-1, 1, 1))


def known_discount(stored: Mapping[str, Piecewise]) -> Array | None:
    """Return each class's rate, or None if it was not kept or re-planned windows differ in it."""
    if (curve := stored.get("discount")) is None:
        return None
    rates = curve.coefficients[:, 0, 0]
    first = rates[curve.mesh.first]
    return first if np.array_equal(rates, first[curve.mesh.class_index]) else None


def _separate_outputs(
    expressions: _Expressions, is_wanted: Array, mesh: Mesh, tolerance: float
) -> Piecewise:
    """Fit each output that `is_wanted` (K,) on its own refinement of `mesh`. The rest are NaN."""
    whole = Mesh.common(np.array([0.0, mesh.horizon]), len(mesh.first))
    parts = [Piecewise(whole, np.full((len(whole), _TERMS, 1), np.nan))] * len(is_wanted)
    for k in np.flatnonzero(is_wanted):
        output = expressions("outputs", np.array([k]))
        own = Mesh.cut(Cuts.join([mesh.cuts, _kinks(output, tolerance)]), mesh.horizon)
        parts[k] = fit(output, own, tolerance, aim=tolerance)
    return as_classes(parts)


def as_classes(curves: Sequence[Piecewise]) -> Piecewise:
    """Join K curves that need not share a mesh. Class c of curve k becomes class c·K + k."""
    size, cells = max(x.size for x in curves), Mesh.join([x.mesh for x in curves])
    places = np.arange(len(curves)).repeat([len(x.mesh) for x in curves])
    tracks = replace(cells, class_index=cells.class_index * len(curves) + places)
    coefficients = [np.pad(x.coefficients, [(0, 0), (0, size - x.size), (0, 0)]) for x in curves]
    order = np.argsort(tracks.class_index, kind="stable")
    return Piecewise(tracks, np.concatenate(coefficients)).take(order)


def _kinks(output: Expressions, tolerance: float) -> Cuts:
    """Find when a control that `output` uses meets a bound. Bisection would take 20 halvings."""
    class_index = output.control.mesh.class_index
    lower, upper = (bound[class_index] for bound in output.bounds)
    if not lower.size:
        return Cuts.of(class_index[:0], np.empty(0), FIXED)
    cells, times = Clipped(output.control, lower, upper, np.full_like(lower, tolerance)).junctions
    return Cuts.of(class_index[cells], times, FIXED)


def fit(
    function: _Function,
    mesh: Mesh,
    tolerance: float,
    *,
    aim: float = SUM_ROUNDING,
    quorum: float = 0.0,
) -> Piecewise:
    """Fit polynomials to a function (t, class_index) → (..., k), halving cells as needed.

    A cell is done when a check between its nodes passes. `tolerance` is relative to max(1,
    |value|). A component is NaN on a cell where it is not finite or cannot be fitted. Constants are
    kept exactly. The first halvings try for the smaller error `aim`. A cell is halved only if more
    than the fraction `quorum` of its components fail.
    """
    parts = [
        part
        for block in mesh.blocks(_CELLS_AT_ONCE)
        for part in _refine(function, mesh.take(block), tolerance, aim, quorum)
    ]
    cells = Mesh.join([part.mesh for part in parts])
    coefficients = np.concatenate([part.coefficients for part in parts])
    if not coefficients[:, 1:].any():
        coefficients = coefficients[:, :1]
    return Piecewise(cells, coefficients).take(np.lexsort((cells.start, cells.class_index)))


def _refine(
    function: _Function,
    mesh: Mesh,
    tolerance: float,
    aim: float,
    quorum: float,
) -> Iterator[Piecewise]:
    """Yield the cells that are done at each depth of halving."""
    points = lobatto_points(2 * _TERMS - 1)  # the nodes, and a point between each two
    to_coefficients, between = fitting(points[::2]), basis(points[1::2], _TERMS)
    shortest, wanted = 4 * RESOLUTION * mesh.horizon, aim
    while len(mesh):
        values = function(mesh.times(points), mesh.class_index[:, None])
        finite = np.isfinite(values)
        values = np.where(finite, values, 0.0)
        first = values[:, :1]
        coefficients = to_coefficients @ (values[:, ::2] - first)
        coefficients[:, :1] += first
        error = np.abs(between @ coefficients - values[:, 1::2]).max(axis=1)
        # Half the allowance is for what lies between the points checked.
        is_good = finite.all(axis=1) & (2 * error <= wanted * np.abs(values).max(axis=1, initial=1))
        is_instant = (mesh.width <= shortest)[:, None]
        is_jump = ~is_good & is_instant & finite.all(axis=1)
        failures = (~is_good & ~is_instant & finite.any(axis=1)).sum(axis=1)
        halve = failures > quorum * is_good.shape[1]
        halve &= np.bincount(mesh.class_index, halve)[mesh.class_index] < _MOST_HALVED
        held = first * (np.arange(_TERMS) == 0)[:, None]
        otherwise = np.where(is_jump[:, None], held, np.nan)
        yield Piecewise(mesh, np.where(is_good[:, None], coefficients, otherwise)).take(~halve)
        mesh = _halves(mesh.take(halve))
        # Aim for rounding level, but do not chase a small kink or noise far below the tolerance.
        wanted = min(8 * wanted, tolerance)


def _halves(mesh: Mesh) -> Mesh:
    middle = (mesh.start + mesh.end) / 2
    left = Mesh(mesh.class_index, mesh.start, middle, mesh.origin)
    return Mesh.join([left, Mesh(mesh.class_index, middle, mesh.end, mesh.origin)])
