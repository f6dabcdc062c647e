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
from ..numerics.piecewise import Piecewise
from ..response.fields import interpolate
from ..solution.curves import Curves
from ..solution.result import Solution

MOST_NEIGHBOURS = 6

# Bending time makes the curves change faster, which pays only from the second order on.
_FEWEST_TO_BEND = 3
_PROBES = np.linspace(0.0, 1.0, 5)[1:]


def predict(neighbours: Sequence[Solution], offsets: Sequence[float]) -> Solution:
    """`offsets` are the neighbours' parameter values less the wanted one, nearest first.

    Only the curves of what is returned mean anything.
    """
    nearest = neighbours[0]
    knots = _matching_knots(neighbours)
    if len(knots) < _FEWEST_TO_BEND:
        knots = np.array([[0.0, solution.horizon] for solution in neighbours])
    weights = _weights(neighbours, np.array(offsets), knots)
    knots = knots[: len(weights)]
    target = knots[0] + weights @ (knots - knots[0])
    if len(weights) == 1 or (np.diff(target) <= 0).any():
        return nearest
    sources = [solution._curves for solution in neighbours[: len(weights)]]

    def combined(name: str, mesh: Mesh) -> Piecewise:
        def values(t: Array) -> Array:
            samples = [
                getattr(curves, name)(np.interp(t, target, own), mesh.owner[:, None])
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
    return replace(nearest, _curves=curves)


def _matching_knots(neighbours: Sequence[Solution]) -> Array:
    """0, the junctions and T, a row for each neighbour until one has them in another order."""
    rows, patterns = [], []
    for solution in neighbours:
        times, pattern = np.unique(
            np.concatenate([[0.0, solution.horizon], *solution.junctions]), return_inverse=True
        )
        patterns.append(([len(own) for own in solution.junctions], pattern.tolist()))
        if patterns[-1] != patterns[0]:
            break
        rows.append(times)
    return np.array(rows)


def _weights(neighbours: Sequence[Solution], offsets: Array, knots: Array) -> Array:
    """Lagrange's, taking one more neighbour for as long as that changes less and less."""
    samples = []
    for solution, own in zip(neighbours, knots, strict=False):
        t = own[:-1, None] + np.diff(own)[:, None] * _PROBES
        samples.append(np.append(solution._curves.field(t), own / own[-1]))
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
