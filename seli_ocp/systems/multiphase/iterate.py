"""All classes' values, distributions and controls on one mesh."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.choices import normalised
from ...model.conditions import Inputs
from ...model.flow import MeanFieldFlow
from ...model.system import System
from ...numerics import Array
from ...numerics.mesh import KINK, Mesh
from ...numerics.piecewise import Piecewise, interpolate
from ...numerics.polynomials import basis
from ...numerics.schemes import Scheme
from ...numerics.sparse import times
from ...response.response import curve


class Unknowns(NamedTuple):
    """For K cells of d nodes and C classes. Each has an equation, so residuals look the same."""

    start: Array  # (K,) of each cell
    mass_start: Array  # (K, C, n)
    mass: Array  # (K, d, C, n)
    field: Array  # (K, d, F)
    drift: Array  # (K, d, F)
    control: Array  # (K, d, C, A)
    value: Array  # (K, d, C, n)
    value_end: Array  # (K, C, n)
    price: Array  # (C, B)

    def places(self) -> Unknowns:
        """Where each lies in one vector: cell by cell, and then the prices."""
        cells, sizes = len(self.start), [math.prod(part.shape[1:]) for part in self[:-1]]
        table = np.arange(cells * sum(sizes)).reshape(cells, -1)
        parts = [*np.split(table, np.cumsum(sizes)[:-1], axis=1), np.arange(self.price.size)]
        parts[-1] += table.size
        return Unknowns(*(x.reshape(own.shape) for x, own in zip(parts, self, strict=True)))

    def delay(self, fractions: Array, stretch: float = 0.0) -> Array:
        """Of a step: how far it moves these points of each class's cells, (C·K, fractions, 1).

        The horizon moves by `stretch`.
        """
        shift = np.tile([self.start, np.append(self.start[1:], stretch)], len(self.price))
        return (shift[0, :, None] + np.diff(shift, axis=0).T * fractions)[..., None]

    def flat(self) -> Array:
        by_cell = [part.reshape(len(part), math.prod(part.shape[1:])) for part in self[:-1]]
        return np.append(np.hstack(by_cell), self.price)


@dataclass(frozen=True, eq=False)
class Iterate:
    system: System
    scheme: Scheme
    z: Unknowns

    @classmethod
    def sampled(
        cls,
        system: System,
        scheme: Scheme,
        start: Array,
        curves: tuple[Piecewise, Piecewise, Piecewise],
        price: Array,
    ) -> Iterate:
        """From curves of the value, the mass and the control, on cells with these starts."""
        mesh, classes = _mesh(start, system.horizon), np.arange(len(system.share))
        t = mesh.times(np.concatenate([[0.0], scheme.nodes, [1.0]]))
        value, mass, control = (each(t[..., None], classes) for each in curves)
        control = normalised(system.choices, system.clip(control[:, 1:-1], classes))
        field = mean_fields(system, t[:, 1:-1], value[:, 1:-1], mass[:, 1:-1], control, price)
        z = Unknowns(
            start, mass[:, 0], mass[:, 1:-1], field, 0 * field, control, value[:, 1:-1],
            value[:, -1], price,
        )  # fmt: skip
        return cls(system, scheme, z)

    def on(self, start: Array, scheme: Scheme | None = None) -> Iterate:
        """The same curves on other cells."""
        return Iterate.sampled(self.system, scheme or self.scheme, start, self.curves, self.z.price)

    def moved(self, step: Unknowns, length: float = 1.0) -> Iterate:
        return replace(
            self, z=Unknowns(*(x + length * dx for x, dx in zip(self.z, step, strict=True)))
        )

    def with_control(self, control: Array) -> Iterate:
        return replace(self, z=self.z._replace(control=control))

    @cached_property
    def mesh(self) -> Mesh:
        return _mesh(self.z.start, self.system.horizon)

    @cached_property
    def class_mesh(self) -> Mesh:
        """`mesh`, once for each class."""
        count, mesh = len(self.system.share), self.mesh
        columns = (np.tile(x, count) for x in (mesh.start, mesh.end, mesh.origin))
        return Mesh(np.arange(count).repeat(len(mesh)), *columns)

    @cached_property
    def times(self) -> Array:
        """Of the nodes, (K, d)."""
        return self.mesh.times(self.scheme.nodes)

    @cached_property
    def curves(self) -> tuple[Piecewise, Piecewise, Piecewise]:
        """The value, the mass and the control."""
        z, scheme, mesh = self.z, self.scheme, self.class_mesh
        control = by_class(z.control)
        return (
            curve(mesh, scheme.backward_curve, by_class(z.value), by_class(z.value_end)),
            curve(mesh, scheme.forward_curve, by_class(z.mass), by_class(z.mass_start)),
            curve(mesh, scheme.node_curve, control, control[:, 0]),
        )

    @cached_property
    def flow(self) -> MeanFieldFlow:
        classes = np.arange(len(self.system.share))

        def field(t: Array) -> Array:
            value, mass, control = (each(t[..., None], classes) for each in self.curves)
            return mean_fields(self.system, t, value, mass, control, self.z.price)

        fitted = interpolate(self.mesh, self.scheme.degree + 1, field)
        return MeanFieldFlow(self.system, fitted, self.z.price)

    @cached_property
    def differentiation(self) -> Array:
        """From values at a cell's nodes to their polynomial's slopes there, (K, d, d)."""
        slopes = np.polynomial.chebyshev.chebder(self.scheme.node_curve, scl=2)
        return basis(self.scheme.nodes, len(slopes)) @ slopes / self.mesh.width[:, None, None]

    @cached_property
    def arguments(self) -> tuple[Array, ...]:
        """For the functions of `Conditions`; they broadcast to (K, d, C, ·)."""
        z, t = self.z, self.times
        # A polynomial overshoots a little, and a rate may be undefined out there.
        field = np.clip(z.field, *self.system.field_range(t))
        quadrature = self.mesh.width[:, None] * self.scheme.weights
        shared = (x[:, :, None] for x in (t[..., None], quadrature[..., None], field, z.drift))
        rate = z.control[..., :0]
        if self.system.equations.control_fields:
            rate = np.einsum("kij,kjca->kica", self.differentiation, z.control - z.control[:, :1])
        inputs = Inputs._make([*shared, z.price, z.value, z.mass, z.control, rate])
        return self.system.table, self.system.weight, *inputs


def by_class(array: Array) -> Array:
    """From (K, ..., C, k) to one row for each class's cell, (C·K, ..., k)."""
    moved = np.moveaxis(array, -2, 0)
    return moved.reshape(moved.shape[0] * moved.shape[1], *moved.shape[2:])


def by_cell(array: Array, classes: int) -> Array:
    """The inverse of `by_class`."""
    return np.moveaxis(array.reshape(classes, len(array) // classes, *array.shape[1:]), 0, -2)


def mean_fields(
    system: System, t: Array, value: Array, mass: Array, control: Array, price: Array
) -> Array:
    """From all classes' values, masses and controls, (..., C, ·), at the times `t`."""
    fields = system.mean_fields(t, mass, control)
    if count := system.equations.externalities:
        classes = np.arange(len(system.share))
        points = system.points(classes, t[..., None], fields[..., None, :], price)
        (added,) = system.equations.control_quantity(*points, value, control)
        fields[..., -count:] = system.share @ times(added, mass)[..., -count:]
    return fields


def _mesh(start: Array, horizon: float) -> Mesh:
    count = len(start)
    return Mesh(np.zeros(count, int), start, np.append(start[1:], horizon), np.full(count, KINK))
