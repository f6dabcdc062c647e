"""Predict an equilibrium from its neighbours along one parameter, as a guess for the solver.

At a fixed time the curves are not smooth in the parameter, since a junction may pass that time.
So the junctions are extrapolated first, and each neighbour's time axis is bent to put its junctions
on the predicted ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..numerics import Array
from ..numerics.mesh import Mesh
from ..numerics.piecewise import Piecewise, interpolate
from ..results.curves import Curves
from ..results.solution import Solution

MOST_NEIGHBOURS = 6

# Bending time makes the curves change faster, which pays only from the second order on.
_FEWEST_TO_BEND = 3
_PROBES = np.linspace(0.0, 1.0, 5)[1:]


def predict(neighbours: Sequence[Solution], offsets: Sequence[float]) -> Solution:
    """Extrapolate the neighbours' curves. Nothing else in the returned solution means anything.

    `offsets` are the neighbours' parameter values less the wanted one, nearest first.
    """
    nearest = neighbours[0]
    knots = _knots(neighbours)
    weights = _weights(neighbours, np.array(offsets), knots)
    knots = knots[: len(weights)]
    target = knots[0] + weights @ (knots - knots[0])
    if len(weights) == 1:
        return nearest
    # A junction may be about to pass another, or to leave the horizon.
    in_order = (target[1:-1] > np.maximum.accumulate(target)[:-2]) & (target[1:-1] < target[-1])
    keep = np.concatenate([[True], in_order, [True]])
    knots, target = knots[:, keep], target[keep]
    sources = [solution.curves for solution in neighbours[: len(weights)]]

    def combined(name: str, mesh: Mesh) -> Piecewise:
        def values(t: Array) -> Array:
            samples = [
                getattr(curves, name)(np.interp(t, target, own), mesh.class_index[:, None])
                for curves, own in zip(sources, knots, strict=True)
            ]
            return np.tensordot(weights, samples, axes=1)

        return interpolate(mesh, getattr(sources[0], name).size, values)

    field_mesh, mesh = (
        _moved(c.mesh, knots[0], target) for c in (sources[0].field, sources[0].value)
    )
    price = np.tensordot(weights, [curves.price for curves in sources], axes=1)
    curves = Curves(
        price=np.maximum(price, 0.0),
        field=combined("field", field_mesh),
        mass=combined("mass", mesh),
        value=combined("value", mesh),
        control=combined("control", mesh),
    )
    return replace(nearest, curves=curves)


def stretched(plan: Solution, horizon: float) -> Solution:
    """Stretch the controls and levers of a plan that has no game over another horizon."""
    stored = {name: curve.stretched(horizon) for name, curve in plan.stored.items()}
    return replace(plan, curves=plan.curves.stretched(horizon), stored=stored)


def _knots(neighbours: Sequence[Solution]) -> Array:
    """Match times, in a row for each neighbour: 0, some junctions, and T.

    Fewer neighbours are used if that lets all the nearest one's junctions be among them.
    """
    if len(neighbours) < _FEWEST_TO_BEND:
        return np.array([[0.0, solution.horizon] for solution in neighbours])
    junctions = len(np.unique(np.concatenate(neighbours[0].junctions)))
    for count in range(len(neighbours), _FEWEST_TO_BEND - 1, -1):
        if (knots := _shared_knots(neighbours[:count])).shape[1] == junctions + 2:
            return knots
    return _shared_knots(neighbours)


def _shared_knots(neighbours: Sequence[Solution]) -> Array:
    """Match the junctions, except in a class that gains or loses one, and where two pass."""
    horizons = np.array([solution.horizon for solution in neighbours])
    tracks = [
        track
        for own in zip(*(solution.junctions for solution in neighbours), strict=True)
        if len(set(map(len, own))) == 1
        for track in np.transpose(own)
    ]
    kept = [0 * horizons]
    for track in sorted(tracks, key=lambda track: track[0]):
        if ((kept[-1] < track) & (track < horizons)).all():
            kept.append(track)
    return np.transpose([*kept, horizons])


def _weights(neighbours: Sequence[Solution], offsets: Array, knots: Array) -> Array:
    """Return Lagrange's weights, adding neighbours while each changes the prediction less."""
    samples = []
    for solution, own in zip(neighbours, knots, strict=False):
        t = own[:-1, None] + np.diff(own)[:, None] * _PROBES
        samples.append(np.append(solution.curves.field(t), own / own[-1]))
    best, last_change = np.ones(1), np.inf
    for count in range(2, len(samples) + 1):
        x = offsets[:count]
        weights = (x / (x - x[:, None] + np.diag(x))).prod(axis=1)
        change = np.abs((weights - np.append(best, 0.0)) @ samples[:count]).max()
        if not change < last_change:
            break
        best, last_change = weights, change
    return best


def _moved(mesh: Mesh, old: Array, new: Array) -> Mesh:
    """Points off the lattice follow the knots; the rest keep their fraction of the horizon."""
    stretched = mesh.start * (new[-1] / old[-1])
    time = np.where(mesh.origin < 0, np.interp(mesh.start, old, new), stretched)
    return Mesh.cut(mesh.cuts._replace(time=time), new[-1])
