"""Evaluate the fixed-point equation z = Φ(z) at one iterate, and Newton's step for it.

z holds the mean fields at the nodes of their mesh, the times at which they jump, and the scaled
shadow prices. Classes meet only in z, so a product with Φ′ costs one linearised response, and GMRES
needs nothing else.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ...model.flow import MeanFieldFlow
from ...numerics import Array, interrupts, memory
from ...numerics.piecewise import Piecewise, field_nodes
from ...response.accuracy import typical_cost
from ...response.problem import Discretisation, Problem
from ...response.response import Response, curve
from .field_jumps import FieldJumps
from .fields import Averaging, average
from .tangent import Change, Tangent

_MOST_PRODUCTS = 400  # the most products with the Jacobian in one solve by GMRES
_FEWEST_KEPT = 10  # GMRES keeps at least this many vectors before it restarts for lack of memory
_MOST_GAIN = 300.0
_TIME_UNIT = 0.1  # a jump late by this fraction of the horizon counts as a field's whole range


class Step(NamedTuple):
    """This is the iterate after a step, with the response there predicted to first order."""

    flow: MeanFieldFlow
    value: Piecewise
    mass: Piecewise
    shift: Array  # the change in z
    overshoot: float  # how far the mean fields would have left their range, as a fraction of it
    unsolved: float  # the part of the residual that GMRES left, as a fraction


class FixedPoint:
    """The residual Φ(z) − z of a flow and the response to it, and the residual's linearisation.

    `scales` are the typical sizes of the shadow prices and of the budgets, each (C, B).
    """

    def __init__(
        self,
        problem: Problem,
        setup: Discretisation,
        flow: MeanFieldFlow,
        response: Response,
        tolerance: float,
        scales: tuple[Array, Array] | None = None,
        coarsen: bool = False,
    ) -> None:
        self.problem, self.setup, self.flow, self.response = problem, setup, flow, response
        system, mesh = problem.system, response.mesh
        self._size = setup.scheme.degree + 1
        # The mean fields must be as much finer than the rest as the controls magnify their errors.
        gain = response.gain.max() * system.field_unit().max(initial=0.0)
        gain = gain if system.equations.thresholds is None else _MOST_GAIN
        self.tolerance = max(tolerance / min(max(gain, 2.0), _MOST_GAIN), 4e-15)
        self.averaging: Averaging | None = None
        self.field_mesh = flow.field.mesh
        self._field = image = np.empty((0, self._size, system.weight.shape[1]))
        self.jumps, self.time_unit = FieldJumps.none(), _TIME_UNIT * system.horizon
        if problem.field is None:
            if (
                system.equations.formulas.control_fields
                and problem.policy is None
                and setup.edges is None
            ):
                self.jumps = FieldJumps.of(flow, response, self.tolerance)
            self.averaging, image = average(
                problem, setup, flow, response, self.jumps, self.tolerance, coarsen
            )
            self.field_mesh = self.averaging.target
            self._field = flow.field(self.averaging.times)
        # The three parts of z.
        self._late = slice(self._field.size, self._field.size + len(self.jumps.time))
        self._values, self._prices = slice(self._late.start), slice(self._late.stop, None)

        self._field_unit = system.field_unit(self._field)
        self.spent = np.add.reduceat(response.spent, mesh.first)
        self.scales = scales = scales or self._typical_sizes()
        overspent = (self.spent - system.limit) / scales[1]
        # Complementarity: a budget is either spent in full or has no price.
        self.binding = (overspent > -flow.price / scales[0]) & (problem.policy is None)
        slack = np.where(
            self.binding, overspent, -flow.price / scales[0] * (problem.policy is None)
        )
        late = (self.jumps.time - self.jumps.given) / self.time_unit
        self.residual = np.concatenate([(image - self._field).ravel(), late, slack.ravel()])
        # Correcting for the policy residual to first order is much cheaper than a further response.
        if response.has_stale_policy(tolerance).any():
            rest = self.tangent.forcing(*self.split(np.zeros((len(self.residual), 1))))
            self.residual += self.effect(self.tangent(self.tangent.catching_up(rest)))[:, 0]

    def _typical_sizes(self) -> tuple[Array, Array]:
        """Return the `scales`. At a typical price, a budget costs as much as everything else."""
        system, r, mesh = self.problem.system, self.response, self.response.mesh
        usage = np.maximum(np.abs(system.limit), np.abs(self.spent))
        if not usage.size:
            return usage, usage
        points = self.flow.points(mesh.class_index[:, None], mesh.times(r.scheme.nodes))
        usage = np.where(usage > 0, usage, 1.0)
        return typical_cost(system, mesh, points, r.control, r.value)[:, None] / usage, usage

    @property
    def slack(self) -> Array:
        """The residual's part for the prices, (C·B,): positive where a budget is overspent."""
        return self.residual[self._prices]

    @cached_property
    def norm(self) -> float:
        return self.length(self.residual)

    def length(self, z: Array) -> float:
        """Return the largest entry of a change in z, each measured in its own unit."""
        sizes = np.abs(z / self._units)
        if len(self.jumps.time) > 1:  # what lies between two jumps matters no more than it lasts
            gaps = np.diff(self.jumps.time, prepend=-np.inf, append=np.inf) / self.time_unit
            most = gaps[self.jumps.time.searchsorted(self.field_mesh.start, "right")]
            sizes[self._values] = np.minimum(sizes[self._values], most.repeat(self._field[0].size))
        return float(sizes.max(initial=0.0))

    def towards(self, field: Piecewise) -> Array:
        """Return the change in z that gives these mean fields, and a plain step in the prices."""
        values = field(self.field_mesh.times(field_nodes(self._size)[0]))
        return np.append(values - self._field, self.residual[self._late.start :])

    @cached_property
    def _units(self) -> Array:
        spans = np.broadcast_to(self._field_unit, self._field.shape)
        return np.append(spans, np.ones(len(self.jumps.time) + self.binding.size))

    @cached_property
    def size(self) -> float:
        """The residual's root mean square over time."""
        return self._root_mean_square(self.residual)

    def distance(self, other: FixedPoint, residual: Array) -> float:
        """Measure how far this residual is from `residual`, which is on `other`'s mesh."""
        field, *_ = other.split(residual[:, None])
        t = self.field_mesh.times(field_nodes(self._size)[0])[: len(self._field)]
        moved = Piecewise(other.field_mesh, field[..., 0])(t).ravel()
        late = np.zeros(len(self.jumps.time))
        if len(late) == len(other.jumps.time):
            late = residual[other._late]
        return self._root_mean_square(
            self.residual - np.concatenate([moved, late, residual[other._prices]])
        )

    def _root_mean_square(self, z: Array) -> float:
        z, count, mesh = z / self._units, self._field.size, self.field_mesh
        squares = (z[:count] ** 2).reshape(self._field.shape).sum(axis=(1, 2)) / self._size
        in_time = squares @ mesh.width[: len(squares)] / mesh.horizon
        return float(np.sqrt(in_time + np.max(z[count:] ** 2, initial=0.0)))

    @cached_property
    def tangent(self) -> Tangent:
        return Tangent(self.flow, self.response, self.field_mesh, self.jumps)

    def split(self, z: Array) -> tuple[Array, Array, Array]:
        """Split z into coefficients (intervals, size, F, R), times (J, R) and prices (C, B, R)."""
        count, columns = self._field.size, z.shape[1]
        shape = (len(self.field_mesh), self._size, self._field.shape[2], columns)
        if count:
            values = z[:count].reshape(*shape[:2], -1)
            field = (field_nodes(self._size)[1] @ values).reshape(shape)
        else:
            field = np.zeros(shape)
        price = z[self._prices].reshape(*self.binding.shape, columns) * self.scales[0][..., None]
        return field, z[self._late] * self.time_unit, price

    def effect(self, change: Change) -> Array:
        """Return what a change in the response does to the residual, with z held; (len(z), R)."""
        cells, d, n, columns = change.mass.shape
        spent = change.spent * (self.binding / self.scales[1])[..., None]
        parts = [change.delay / self.time_unit, spent.reshape(self.binding.size, columns)]
        if self.averaging is not None:
            stages, starts = change.mass.reshape(cells, d, -1), change.mass_start.reshape(cells, -1)
            mass = curve(self.response.mesh, self.setup.scheme.forward_curve, stages, starts)
            fields = self.averaging(
                mass.coefficients.reshape(cells, d + 1, n, columns), change.control_means
            )
            parts.insert(0, fields.reshape(self._field.size, columns))
        return np.concatenate(parts)

    def jacobian(self, z: Array) -> Array:
        """Multiply the residual's Jacobian by the columns of `z`."""
        own = np.concatenate([np.ones(self._late.stop), ~self.binding.ravel()])
        return self.effect(self.tangent(self.tangent.forcing(*self.split(z)))) - own[:, None] * z

    def solve(self, right: Array, damping: Array | float, accuracy: float) -> tuple[Array, float]:
        """Solve (damping − Jacobian)·x = right; return x and the relative residual left."""
        if not right.any():
            return np.zeros_like(right), 0.0
        latest = [np.zeros_like(right), np.zeros_like(right)]

        def product(x: Array) -> Array:
            interrupts.check()
            latest[:] = x.copy(), damping * x - self.jacobian(x[:, None])[:, 0]
            return latest[1].copy()

        operator = LinearOperator((len(right), len(right)), product, dtype=float)
        kept = max(memory.count_that_fits(len(right), _MOST_PRODUCTS), _FEWEST_KEPT)
        with np.errstate(all="ignore"):
            x, _ = gmres(
                operator, right, rtol=accuracy, restart=kept, maxiter=_MOST_PRODUCTS // kept
            )
            # GMRES's own running estimate is zero after a breakdown, so measure what is left.
            reached = latest[1] if np.array_equal(latest[0], x) else product(x)
            left = float(np.linalg.norm(right - reached) / np.linalg.norm(right))
        return (x, left) if np.isfinite(left) else (np.zeros_like(right), 1.0)

    def step(self, damping: Array | float, accuracy: float) -> Step:
        """Take an implicit Euler step of length 1/damping along dz/ds = Φ(z) − z.

        A damping of 0 gives Newton's step.
        """
        return self.move(*self.solve(self.residual, damping, accuracy))

    def move(self, shift: Array, unsolved: float = 0.0) -> Step:
        """Add `shift` to z, as far as the mean fields' range and the prices' sign allow."""
        shift = shift.copy()
        system, r, field = self.problem.system, self.response, self.flow.field
        count, overshoot = self._field.size, 0.0
        if count:
            nodes, to_coefficients, _ = field_nodes(self._size)
            least, greatest = system.field_range(self.field_mesh.times(nodes))
            wanted = self._field + shift[:count].reshape(self._field.shape)
            values = np.clip(wanted, least, greatest)
            overshoot = float(np.max(np.abs(wanted - values) / self._field_unit))
            shift[:count] = (values - self._field).ravel()
            field = Piecewise(self.field_mesh, to_coefficients @ values)
        if len(self.jumps.time):
            of_states = ~np.isin(np.arange(self._field.shape[2]), system.equations.control_fields)
            delay = shift[self._late] * self.time_unit
            field, time = self.jumps.moved(field, delay, self.problem.breakpoints, of_states)
            shift[self._late] = (time - self.jumps.given) / self.time_unit
        lowest = -(self.flow.price / self.scales[0]).ravel()
        shift[self._prices] = np.maximum(shift[self._prices], lowest)
        changes = self.split(shift[:, None])
        price = np.maximum(self.flow.price + changes[2][..., 0], 0.0)
        flow = MeanFieldFlow(system, field, price, r.junction_times)
        value, value_end, mass, mass_start, *_ = (
            part[..., 0] for part in self.tangent(self.tangent.forcing(*changes))
        )
        return Step(
            flow,
            curve(r.mesh, r.scheme.backward_curve, r.value + value, r.value_end + value_end),
            curve(r.mesh, r.scheme.forward_curve, r.mass + mass, r.mass_start + mass_start),
            shift,
            overshoot,
            unsolved,
        )
