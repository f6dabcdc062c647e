"""Follow the equilibrium as the barrier falls, on a mesh that closes in on the junctions."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...model.choices import normalised
from ...model.conditions import Conditions
from ...model.controls import FREE, well_inside
from ...model.system import System
from ...numerics import Array
from ...numerics.failures import Stalled
from ...numerics.mesh import FIXED, Cuts, Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.schemes import scheme
from ...response.fixed_policy import FixedPolicy
from ...response.problem import Discretisation, Problem
from ..reduced.controller import LOOSEST
from ..reduced.fixed_point import FixedPoint
from ..reduced.pseudo_transient import PseudoTransient
from ..reduced.start import cold_start
from ..reduced.system import ReducedSystem
from .cells import state_error
from .interior import Interior, centred
from .iterate import Iterate, mean_fields
from .scales import Scales

_SCHEME = scheme("radau", 3)  # a higher degree would ring beside each jump
_HIGHEST, _FIRST, _LAST = 1e4, 1.0, 1e-12  # μ, relative to a class's costs per unit time
_FALL, _LEAST_FALL = 32.0, 1.3  # of μ from one game to the next; and when the path counts as lost
_FEWEST_CELLS, _MOST_FIRST_CELLS = 8, 64
_VARIATION = 0.3  # of a control over a cell, relative to its span
_ROUGHEST = 3e-3  # the tolerance of values and distributions, which otherwise is √μ
_FINE = 0.03  # of the game's time scale: even under a high barrier, a cell may be this short
# For one μ, the mesh is refined so often, or until no cell is this many times too wide.
_MOST_REFINEMENTS, _TOO_WIDE = 4, 3.0


def barrier_path(start: Interior, setup: Discretisation) -> Iterator[Interior]:
    """Ever less smoothed equilibria, for as long as they can be found."""
    while (point := centred(start)) is None and start.barrier < _HIGHEST:
        start = replace(start, barrier=_FALL * start.barrier, multiplier=_FALL * start.multiplier)
    fall = _FALL
    while point is not None and point.barrier > _LAST:
        trial: Interior | None = replace(point, barrier=point.barrier / fall)
        for count in range(_MOST_REFINEMENTS):
            if trial is None or (count and _excess(trial).max() < _TOO_WIDE**_SCHEME.degree):
                break
            trial = centred(_remeshed(trial, setup, coarsen=not count))
        if trial is not None:
            point, fall = trial, min(fall**2, _FALL)
            yield point
        elif (fall := math.sqrt(fall)) < _LEAST_FALL:
            return


def first_point(conditions: Conditions, near: FixedPoint, setup: Discretisation) -> Interior:
    """What happens if all keep to the middle of their bounds, as they do under a high barrier."""
    system, r = near.flow.system, near.response
    size = np.maximum.reduceat(np.abs(r.control).max(axis=1), r.mesh.first)
    is_bounded = np.isfinite(system.upper - system.lower)
    middle = well_inside(
        system.lower, system.upper, np.where(is_bounded, np.inf, size + (size == 0))
    )
    whole = Mesh.common(np.array([0.0, system.horizon]), len(middle))
    policy = Piecewise(whole, normalised(system.choices, middle)[:, None])
    problem = Problem(system, policy)
    start = cold_start(problem, setup, near.flow.field)
    reduced = ReducedSystem.at(problem, setup, FixedPolicy(policy), start)
    iteration = PseudoTransient(reduced, start.damping)
    with suppress(Stalled):
        iteration.converge(LOOSEST)
    r, even = iteration.nearest.response, np.arange(_MOST_FIRST_CELLS) / _MOST_FIRST_CELLS
    curves = r.value_curve, r.mass_curve, policy
    rough = Iterate.sampled(system, _SCHEME, even * system.horizon, curves, near.flow.price)
    scales = Scales.of(rough)

    count = np.clip(system.horizon / scales.time, _FEWEST_CELLS, _MOST_FIRST_CELLS)
    mesh = _through(system, setup.lattice.fill(whole.take(slice(1)), whole.width[:1] / count))
    usage = np.where(system.limit != 0, np.abs(system.limit), 1.0)
    price = np.maximum(near.flow.price, scales.cost * system.horizon / usage)
    iterate = Iterate.sampled(system, _SCHEME, mesh.start, curves, price)
    regime = np.full(iterate.z.control.shape, FREE)
    point = Interior(conditions, scales, iterate, mesh, _FIRST, regime, usage, regime, usage > 0)
    return replace(point, multiplier=point.push)


def _excess(point: Interior) -> Array:
    """For each cell, (its width over the width that it should have) to the scheme's degree."""
    iterate, scales = point.iterate, point.scales
    error = state_error(iterate, scales)

    def variation(array: Array) -> Array:
        """Over each cell's nodes and the nearest of its neighbours'."""
        before, after = np.vstack([array[:1, :1], array[:-1, -1:]]), array[1:, :1]
        padded = np.hstack([before, array, np.vstack([after, array[-1:, -1:]])])
        return np.ptp(padded, axis=1).max(axis=(1, 2))

    steepness = variation(iterate.z.control / scales.span) / _VARIATION
    steepness[variation(point.regime) > 0] = np.inf
    excess = np.maximum(error / min(math.sqrt(point.barrier), _ROUGHEST), steepness**_SCHEME.degree)
    shortest = min(point.resolution, _FINE * scales.time)
    return np.minimum(excess, (point.mesh.width / shortest) ** _SCHEME.degree)


def _remeshed(point: Interior, setup: Discretisation, coarsen: bool) -> Interior:
    """Controls and multipliers are interpolated linearly, which keeps them inside their bounds."""
    old, system = point.iterate, point.iterate.system
    cuts = setup.lattice.adapt(
        point.mesh, _excess(point), _SCHEME.degree, np.empty(0), coarsen=coarsen
    )
    mesh = _through(system, cuts)
    setup.check_size(len(mesh) - len(system.breakpoints))
    iterate = old.on(mesh.start)
    place = np.interp(iterate.times, old.times.ravel(), np.arange(old.times.size))
    left, right = np.floor(place).astype(int), np.ceil(place).astype(int)
    part = (place - left)[..., None, None]

    def between(array: Array) -> Array:
        nodes = array.reshape(old.times.size, *array.shape[2:])
        return (1 - part) * nodes[left] + part * nodes[right]

    z, control = iterate.z, between(old.z.control)
    field = mean_fields(system, iterate.times, z.value, z.mass, control, z.price)
    return replace(
        point,
        iterate=replace(iterate, z=z._replace(control=control, field=field)),
        mesh=mesh,
        multiplier=np.array([between(side) for side in point.multiplier]),
    )


def _through(system: System, cuts: Cuts) -> Mesh:
    fixed = Cuts.of(np.zeros(1, dtype=int), np.append(0.0, system.breakpoints), FIXED)
    return Mesh.cut(Cuts.join([cuts, fixed]), system.horizon)
