"""Hold the values, distributions and controls of all classes, on one mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...model.choices import normalised
from ...model.conditions import Inputs, Terms
from ...numerics import Array
from ...numerics.mesh import KINK, Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.polynomials import basis
from ...numerics.schemes import Scheme
from ...response.response import curve
from .problem import BoundaryValueProblem

Posed = TypeVar("Posed", bound=BoundaryValueProblem)


class Unknowns(NamedTuple):
    """The unknowns on K cells of d nodes. Each has an equation, so steps have this form too."""

    start: Array  # (K,) of each cell
    mass_start: Array  # (K, C, n)
    mass: Array  # (K, d, C, n)
    field: Array  # (K, d, F)
    drift: Array  # (K, d, F)
    control: Array  # (K, d, C, A)
    value: Array  # (K, d, C, n)
    value_end: Array  # (K, C, n)
    impulse: Array  # (K, C, I) at each cell's end
    price: Array  # (C, B)

    def flat(self) -> Array:
        """Return one vector, which goes cell by cell and ends with the prices."""
        by_cell = [part.reshape(len(part), math.prod(part.shape[1:])) for part in self[:-1]]
        return np.append(np.hstack(by_cell), self.price)

    def like(self, vector: Array) -> Unknowns:
        """Undo `flat`, for a vector of these shapes."""
        sizes, rest = [math.prod(part.shape[1:]) for part in self[:-1]], -self.price.size or None
        table = vector[:rest].reshape(len(self.start), -1)
        parts = [*np.split(table, np.cumsum(sizes)[:-1], axis=1), vector[table.size :]]
        return Unknowns(*(x.reshape(own.shape) for x, own in zip(parts, self, strict=True)))

    def delay(self, fractions: Array, stretch: float = 0.0) -> Array:
        """Return how far this step moves some points of each class's cells, (C·K, fractions, 1).

        The horizon moves by `stretch`.
        """
        shift = np.tile([self.start, np.append(self.start[1:], stretch)], len(self.price))
        return (shift[0, :, None] + np.diff(shift, axis=0).T * fractions)[..., None]


@dataclass(frozen=True, eq=False)
class Iterate(Generic[Posed]):
    """Values of the unknowns, with the curves and the terms that follow from them."""

    problem: Posed
    scheme: Scheme
    z: Unknowns

    @classmethod
    def sampled(
        cls,
        problem: Posed,
        scheme: Scheme,
        start: Array,
        curves: Sequence[Callable[[Array, Array], Array]],
        price: Array,
    ) -> Iterate[Posed]:
        """Sample curves of the value, the mass and the control, on cells with these starts."""
        mesh, classes = _mesh(start, problem.horizon), np.arange(problem.classes)
        t = mesh.times(np.concatenate([[0.0], scheme.nodes, [1.0]]))
        value, mass, control = (each(t[..., None], classes) for each in curves)
        control = normalised(problem.choices, problem.clip(control[:, 1:-1]))
        field = problem.mean_fields(t[:, 1:-1], value[:, 1:-1], mass[:, 1:-1], control, price)
        z = Unknowns(
            start=start,
            mass_start=mass[:, 0],
            mass=mass[:, 1:-1],
            field=field,
            drift=np.zeros_like(field),
            control=control,
            value=value[:, 1:-1],
            value_end=value[:, -1],
            impulse=np.zeros(
                (len(start), problem.classes, problem.caps.count * problem.caps.depth)
            ),
            price=price,
        )
        return cls(problem, scheme, z)

    def on(self, start: Array, scheme: Scheme | None = None) -> Iterate[Posed]:
        """Return the same curves on other cells, without impulses."""
        return self.sampled(self.problem, scheme or self.scheme, start, self.curves, self.z.price)

    def moved(self, step: Unknowns, length: float = 1.0) -> Iterate[Posed]:
        return replace(
            self, z=Unknowns(*(x + length * dx for x, dx in zip(self.z, step, strict=True)))
        )

    def changed(self, **unknowns: Array) -> Iterate[Posed]:
        return replace(self, z=self.z._replace(**unknowns))

    def with_own_fields(self) -> Iterate[Posed]:
        """Return the iterate with the mean fields that its other unknowns give."""
        z = self.z
        field = self.problem.mean_fields(self.times, z.value, z.mass, z.control, z.price)
        return self.changed(field=field)

    @cached_property
    def mesh(self) -> Mesh:
        return _mesh(self.z.start, self.problem.horizon)

    @cached_property
    def class_mesh(self) -> Mesh:
        """The cells of `mesh`, repeated for each class."""
        count, mesh = self.problem.classes, self.mesh
        columns = (np.tile(x, count) for x in (mesh.start, mesh.end, mesh.origin))
        return Mesh(np.arange(count).repeat(len(mesh)), *columns)

    @cached_property
    def times(self) -> Array:
        """The times of the nodes, (K, d)."""
        return self.mesh.times(self.scheme.nodes)

    @cached_property
    def curves(self) -> tuple[Piecewise, Piecewise, Piecewise]:
        """The value, the mass and the control, as piecewise polynomials."""
        z, scheme, mesh = self.z, self.scheme, self.class_mesh
        control = by_class(z.control)
        return (
            curve(mesh, scheme.backward_curve, by_class(z.value), by_class(z.value_end)),
            curve(mesh, scheme.forward_curve, by_class(z.mass), by_class(z.mass_start)),
            curve(mesh, scheme.node_curve, control, control[:, 0]),
        )

    def at(self, t: Array) -> list[Array]:
        """Return the value, the mass and the control at any times, each (..., C, ·)."""
        return [each(t[..., None], np.arange(self.problem.classes)) for each in self.curves]

    @cached_property
    def differentiation(self) -> Array:
        """The matrices from values at a cell's nodes to their slopes there, (K, d, d)."""
        slopes = np.polynomial.chebyshev.chebder(self.scheme.node_curve, scl=2)
        return basis(self.scheme.nodes, len(slopes)) @ slopes / self.mesh.width[:, None, None]

    @cached_property
    def inputs(self) -> Inputs:
        """The inputs at the nodes, which broadcast to (K, d, C, ·)."""
        z, t = self.z, self.times
        field = self.problem.in_range(z.field, t)
        quadrature = self.mesh.width[:, None] * self.scheme.weights
        shared = (x[:, :, None] for x in (t[..., None], quadrature[..., None], field, z.drift))
        rate = z.control[..., :0]
        if self.problem.has_control_fields:
            rate = np.einsum("kij,kjca->kica", self.differentiation, z.control - z.control[:, :1])
        return Inputs._make([*shared, z.price, z.value, z.mass, z.control, rate])

    @cached_property
    def terms(self) -> Terms:
        """The terms at the nodes, each (K, d, C, ·)."""
        return Terms(*self.problem.at_nodes.values(*self.problem.node_data, *self.inputs))

    @property
    def spent(self) -> Array:
        """What each class spends of each budget, (C, B)."""
        return self.terms.spending.sum(axis=(0, 1))

    def terms_at(self, t: Array, control: Array | None = None) -> Terms:
        """Evaluate the terms at any times, where only `switch` and `hamiltonian` mean anything.

        A `control` (..., C, A) replaces the iterate's own in H, and not in the mean fields.
        """
        problem, (value, mass, own) = self.problem, self.at(t)
        own, t = problem.clip(own), t[..., None, None]
        field = problem.mean_fields(t[..., 0, 0], value, mass, own, self.z.price)[..., None, :]
        rate = 0 * own[..., : self.inputs.control_rate.shape[-1]]
        control = own if control is None else control
        inputs = Inputs(t, 0 * t, field, 0 * field, self.z.price, value, mass, control, rate)
        return Terms(*problem.at_nodes.values(*problem.node_data, *inputs))


def by_class(array: Array) -> Array:
    """Rearrange (K, ..., C, k) to have one row for each cell of each class, (C·K, ..., k)."""
    moved = np.moveaxis(array, -2, 0)
    return moved.reshape(moved.shape[0] * moved.shape[1], *moved.shape[2:])


def by_cell(array: Array, classes: int) -> Array:
    """Undo `by_class`."""
    return np.moveaxis(array.reshape(classes, len(array) // classes, *array.shape[1:]), 0, -2)


def _mesh(start: Array, horizon: float) -> Mesh:
    count = len(start)
    return Mesh(np.zeros(count, int), start, np.append(start[1:], horizon), np.full(count, KINK))
