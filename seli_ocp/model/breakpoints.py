"""Find where a game's terms jump, bend or change steeply, from their expressions.

A breakpoint is such a time. A threshold is such a level of a mean field or of a control.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics import SUM_ROUNDING, Array
from ..numerics.batch import Batch
from .calls import opened
from .formulas import Formulas
from .graph import (
    ROUGH,
    Inputs,
    changes_among,
    column,
    depend_on,
    nodes,
    nonzeros,
    operands,
    scalars,
    switch,
)
from .interpolants import knot_arguments, piece_number
from .pieces import MANY, PLAIN_DEGREE, Smooth, Traits, combines
from .pulses import COARSEST, find_needs, mesh_points
from .subdivision import monotonic_cuts

# Every class has a cell for each breakpoint. This many is 27 years of daily data.
_MOST = 10_000
# Changes of switches, counting those of each class apart, at which a scan gives up.
_MOST_FOUND = 10 * _MOST
# Times closer than this fraction of the horizon are one breakpoint.
_GAP = SUM_ROUNDING
# These jump at many values of their argument.
_STAIRS = (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER)
# The operations that give thresholds. A test of equality holds at a single level only.
_SWITCHING = ROUGH - {ca.OP_EQ, ca.OP_NE, ca.OP_REMAINDER}


class _Watched(NamedTuple):
    """A function of time to search."""

    function: Smooth
    used: Array  # which columns of a row it depends on
    is_rough: bool


class _Level(NamedTuple):
    """A curved function of time, of which a switch is a step function."""

    function: Smooth
    is_rough: bool
    has_many_steps: bool  # or else one, at zero


class _Switches(NamedTuple):
    """Piecewise constant functions that change where a term jumps or bends."""

    values: Batch  # t, row → each switch
    used: Array
    levels: list[_Level]
    is_nested: bool  # whether one switch is inside another


def find_breakpoints(
    formulas: Formulas, table: Array, horizon: float, typical: Callable[[], Array]
) -> Array:
    """Find the sorted breakpoints in (0, T) of all classes. A jump's is the first float after it.

    A function of t together with mean fields, controls or occupancies is searched at `typical()`
    values of those, (C, F + A + n).
    """
    groups, curved = _compiled(formulas)
    times = [switch_changes(group, _rows(table, group.used), horizon)[1] for group in groups]
    jumps = _distinct(np.concatenate([np.empty(0), *times]), horizon)
    if not curved:
        return jumps
    if any(watched.used[table.shape[1] :].any() for watched in curved):
        table = np.hstack([table, typical()])
    table = np.pad(table, [(0, 0), (0, len(curved[0].used) - table.shape[1])])
    coarsest = np.linspace(0.0, horizon, COARSEST + 1)
    needs = []
    for function, used, is_rough in curved:
        edges = np.union1d(coarsest, jumps) if is_rough else coarsest
        needs += find_needs(function, _rows(table, used), edges)
    points = mesh_points(needs, np.concatenate([[0.0], jumps, [horizon]]), _MOST)
    # A point too close to a jump must not take its place.
    beside = np.append(jumps, np.inf)[jumps.searchsorted(points)] - points <= _GAP * horizon
    return _distinct(np.append(jumps, points[~beside]), horizon)


def _rows(table: Array, used: Array) -> Array:
    """Keep one row for each group of classes that agree in the `used` columns."""
    if len(table) == 1 or not used.any():
        return table[:1]
    return table[np.unique(table[:, used], axis=0, return_index=True)[1]]


def _distinct(times: Array, horizon: float) -> Array:
    times = np.unique(times)
    times = times[(np.diff(times, prepend=0.0) > _GAP * horizon) & (times < horizon * (1 - _GAP))]
    if len(times) > _MOST:
        raise _too_many()
    return times


def _too_many() -> InputError:
    return InputError(
        f"the game's terms jump, bend or change steeply at more than {_MOST} times over all "
        "classes, which is the limit; use coarser data or a shorter horizon, or let classes share "
        "their times"
    )


def switch_changes(switches: _Switches, rows: Array, horizon: float) -> tuple[Array, Array]:
    """Find when the switches change, and return the row and the time of each change.

    Scan again until no new times appear, as the switches may be nested in one another.
    """
    index = np.arange(len(rows))
    # NumPy orders complex numbers by real and then by imaginary part: here by row, then by time.
    scan = (index[:, None] + 1j * np.array([0.0, horizon])).ravel()
    times = np.empty(0)
    while True:
        edges = np.concatenate([[0.0], times, [horizon]])
        for level, is_rough, has_many_steps in switches.levels:
            if is_rough or not len(times):
                pieces = edges if is_rough else edges[[0, -1]]
                owner, t = monotonic_cuts(level, rows, pieces, everywhere=has_many_steps)
                scan = np.append(scan, owner + 1j * t)
        scan = np.unique(scan)
        found = changes_among(switches.values, rows, scan.real.astype(int), scan.imag, _MOST_FOUND)
        if found is None:
            raise _too_many()
        owner, before, after, _ = found
        known, times = len(times), _distinct(after, horizon)
        if len(times) <= known or not switches.is_nested:
            return owner, after
        scan = np.concatenate([scan, owner + 1j * before, owner + 1j * after])


@lru_cache(maxsize=16)
def _compiled(f: Formulas) -> tuple[list[_Switches], list[_Watched]]:
    """Compile a game's switches, and the functions that must be searched for pulses."""
    solved = column([f.running_terms, nonzeros(f.quantity)])
    terms = ca.densify(column([solved, f.parameters, f.outputs]))
    if not ca.depends_on(terms, f.time):
        return [], []
    unknowns = column([f.field, f.control, f.occupancy])
    traits = Traits(scalars(opened(terms)), f.time, unknowns)
    if name := max(traits[term].opaque for term in traits.terms[: solved.numel()]):
        raise InputError(
            f"a term passes t to the function {name!r}, which cannot be looked into, so a short "
            "pulse in it could be missed; write it with CasADi's SX operations, or tabulate it "
            "with ca.interpolant"
        )
    return switch_groups(traits, f.row), curved_functions(traits, column([f.row, unknowns]))


def curved_functions(traits: Traits, row: ca.SX) -> list[_Watched]:
    """Compile the functions that must be searched for pulses."""
    inputs = Inputs([row])
    return [
        _Watched(Smooth(x, traits, inputs, 2), _used(x, inputs), traits[node].is_rough)
        for x, node in _curved(traits)
    ]


def _used(expression: ca.SX, row: Inputs) -> Array:
    used = np.zeros(row.columns[0].numel(), dtype=bool)
    used[row.used_by(expression).places[0]] = True
    return used


def _curved(traits: Traits) -> list[tuple[ca.SX, ca.SX]]:
    """List each function at which a pulse can arise, with its node.

    Searching these one by one, and not only whole terms, is what finds a small pulse on a large
    trend, or in the difference of two functions.
    """
    found: dict[int, tuple[ca.SX, ca.SX]] = {}
    blends: dict[int, ca.SX] = {}
    count: dict[int, int] = {}  # of curved functions in each node, up to MANY
    for node in traits.nodes:
        trait, parts, key = traits[node], operands(node), node.element_hash()
        if trait.degree <= PLAIN_DEGREE or trait.opaque:
            continue
        count[key] = min(sum(count.get(x.element_hash(), 0) for x in parts), MANY)
        is_scaled = node.op() == ca.OP_DIV and traits[parts[1]].degree == 0
        if combines(node) or is_scaled:
            count[key] += node.op() == ca.OP_MUL and all(traits[x].degree for x in parts)
            if count[key] >= MANY and not trait.is_rough:
                # Of a chain of sums or products, the whole is enough.
                blends[key] = node
                for part in parts:
                    blends.pop(part.element_hash(), None)
            continue
        count[key] = 1
        # A quotient is a product with a reciprocal, whose bounds are tighter.
        found[key] = (1 / parts[1] if node.op() == ca.OP_DIV else node, node)
    return [*found.values(), *((node, node) for node in blends.values())]


def switch_groups(traits: Traits, row: ca.SX) -> list[_Switches]:
    """Compile the switches in groups, so that those which all classes share are scanned once."""
    found: dict[int, tuple[ca.SX, list[ca.SX], list[_Level]]] = {}
    inputs = Inputs([row])
    for node in traits.nodes:
        if not traits[node].opaque and (own := _switches_of(node, traits, inputs))[0]:
            found[node.element_hash()] = node, *own
    if not found:
        return []
    specific = {
        key: node for key, (node, values, _) in found.items() if len(ca.symvar(column(values))) > 1
    }
    nested = [key for x in nodes(specific.values()) if (key := x.element_hash()) in found]
    groups = []
    for keys in ([key for key in found if key not in specific], nested):
        if keys:
            values = column(x for key in keys for x in found[key][1])
            levels = [level for key in keys for level in found[key][2]]
            is_nested = any(traits[x].is_rough for key in keys for x in operands(found[key][0]))
            compiled = Batch([traits.time, row], [values])
            groups.append(_Switches(compiled, _used(values, inputs), levels, is_nested))
    return groups


def _switches_of(node: ca.SX, traits: Traits, row: Inputs) -> tuple[list[ca.SX], list[_Level]]:
    """Return a node's own switches that depend on time alone, and their levels."""
    values, levels = [], []

    def add(value: ca.SX, level: ca.SX, parts: list[ca.SX], is_straight: bool) -> None:
        values.append(value)
        if not is_straight:
            is_rough = any(traits[x].is_rough for x in parts)
            has_many_steps = node.is_output() or node.op() in _STAIRS
            levels.append(_Level(Smooth(level, traits, row, 1), is_rough, has_many_steps))

    for x, axis in knot_arguments(node):
        if traits[x].has_time and not traits[x].has_unknown:
            add(piece_number(x, axis), x, [x], traits[x].degree <= 1)
    if (value := switch(node)) is not None:
        level, parts = _level(node)
        if not any(traits[x].has_unknown for x in parts):
            degrees = [traits[x].degree for x in parts]
            is_quotient = node.op() in _STAIRS and any(degrees[1:])
            add(value, level, parts, max(degrees) <= 1 and not is_quotient)
    return values, levels


def _level(node: ca.SX) -> tuple[ca.SX, list[ca.SX]]:
    """Return the function of which a node's switch is a step function, and the operands in it."""
    parts = [node.dep(1)] if node.op() == ca.OP_COPYSIGN else operands(node)
    if len(parts) == 1:
        return parts[0], parts
    return parts[0] / parts[1] if node.op() in _STAIRS else parts[0] - parts[1], parts


def find_thresholds(f: Formulas) -> ca.SX:
    """Return functions that change sign where a term jumps or bends with a mean field or control.

    Those of time alone are left out, as they give breakpoints.
    """
    if f.operations.isdisjoint({*_SWITCHING, ca.OP_CALL}):
        return column([])
    levels: list[ca.SX] = []
    for node in nodes(scalars(opened(f.running_terms))):
        for x, axis in knot_arguments(node):
            if ca.depends_on(x, f.field):
                levels += [x - knot for knot in axis.knots.tolist()]
        if node.op() in _SWITCHING:
            level, _ = _level(node)
            levels.append(ca.sin(math.pi * level) if node.op() in _STAIRS else level)
    return column(compress(levels, depend_on(column(levels), column([f.field, f.control]))))
