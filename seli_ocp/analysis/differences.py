"""How far apart two solutions of one game are, between their nodes as well as on them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..certificate.distance import overlay
from ..numerics import Array
from ..numerics.piecewise import Piecewise
from ..response.accuracy import steepest
from ..storage.solution import Solution

_JUMP = 1e-3  # a smaller step in a control is an error like any other


class Difference(NamedTuple):
    """The largest differences at any time in any class, measured as `tol` measures errors."""

    mean_field: float
    distribution: float
    value: float  # relative to max(1, |u|)
    control: float  # apart from the time between one solution's jump and the other's
    junction: float  # from a junction to the other solution's nearest; inf if its class has none
    cost: float  # of a class, relative to max(1, |cost|)


def difference(one: Solution, other: Solution) -> Difference:
    junctions = zip(one.junctions, other.junctions, strict=True)
    return Difference(
        mean_field=field_difference(one, other),
        distribution=_largest(one.curves.mass, other.curves.mass),
        value=value_difference(one, other),
        control=_control_difference(one, other),
        junction=max(max(_farthest(a, b), _farthest(b, a)) for a, b in junctions),
        cost=float(_relative(one.class_costs, other.class_costs).max()),
    )


def field_difference(one: Solution, other: Solution) -> float:
    return _largest(one.curves.field, other.curves.field)


def value_difference(one: Solution, other: Solution) -> float:
    a, b = one.curves.value, other.curves.value
    return max(float(_relative(a(*at), b(*at)).max()) for at in _samples(a, b))


def _largest(a: Piecewise, b: Piecewise) -> float:
    return max(float(np.abs(a(*at) - b(*at)).max(initial=0.0)) for at in _samples(a, b))


def _relative(a: Array, b: Array) -> Array:
    return np.abs(a - b) / np.maximum(np.maximum(np.abs(a), np.abs(b)), 1.0)


def _samples(a: Piecewise, b: Piecewise) -> Iterator[tuple[Array, Array]]:
    """Blocks of times and classes, dense in every cell on which both curves are polynomials."""
    return ((mesh.times(at), mesh.class_index[:, None]) for mesh, at in overlay(a, b, density=3))


def _farthest(times: Array, others: Array) -> float:
    """`others` are sorted."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    after = padded.searchsorted(times)
    return float(np.minimum(padded[after] - times, times - padded[after - 1]).max(initial=0.0))


def _control_difference(one: Solution, other: Solution) -> float:
    curves = one.curves.control, other.curves.control
    jumps = _jumps(one), _jumps(other)
    spans = {k: _disputed(jumps[0][k], jumps[1][k]) for k in jumps[0].keys() & jumps[1].keys()}
    slopes, largest = [curve.derivative() for curve in curves], 0.0
    for t, class_index in _samples(*curves):
        gap = np.abs(one.controls_at(t, class_index) - other.controls_at(t, class_index))
        # A control as steep as a jump is early or late, rather than too high or too low.
        slope = np.minimum(*(np.abs(each(t, class_index)) for each in slopes))
        gap /= np.where(slope > steepest(one.horizon), slope, 1.0)
        for k, (begins, ends) in spans.items():
            where = class_index + 1j * t  # NumPy orders these by class, and then by time
            gap[begins.searchsorted(where, "right") > ends.searchsorted(where), k] = 0.0
        largest = max(largest, float(gap.max(initial=0.0)))
    return largest


def _disputed(one: list[Array], other: list[Array]) -> tuple[Array, Array]:
    """The spans between a control's matching jumps, as class + time·i: their starts and ends."""
    spans = [np.empty((2, 0))]
    for class_index, (a, b) in enumerate(zip(one, other, strict=True)):
        if len(a) == len(b):
            spans.append(class_index + 1j * np.sort([a, b], axis=0))
    begins, ends = np.concatenate(spans, axis=1)
    return begins, ends


def _jumps(solution: Solution) -> dict[int, list[Array]]:
    """For each control that jumps, the junctions at which it does so in each class."""
    curve, mesh = solution.curves.control, solution.curves.control.mesh
    sides = np.clip(curve.ends(), *(x[mesh.class_index, None] for x in solution.control_bounds))
    is_jump, found = np.abs(sides[1:, 0] - sides[:-1, 1]) > _JUMP, {}
    for k in np.flatnonzero(is_jump.any(axis=0)).tolist():
        cells = np.flatnonzero(is_jump[:, k]) + 1
        steps = np.split(mesh.start[cells], cells.searchsorted(mesh.first[1:]))
        found[k] = [np.intersect1d(*pair) for pair in zip(steps, solution.junctions, strict=True)]
    return found
