"""A candidate for the planner's optimum: states, costates, controls and multipliers, by phase."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....certificate.costates import Candidate
from ....model.control_problem import ControlProblem
from ....model.controls import FREE, inset
from ....numerics import Array
from ....numerics.mesh import FIXED, JUNCTION, KINK, Mesh
from ....numerics.piecewise import Piecewise
from ....numerics.polynomials import fitting, gauss_points, truncation_error
from ....numerics.schemes import Scheme
from ....response.response import curve
from ....systems.multiphase.schedule import Schedule
from .conditions import Conditions, Inputs

# A state with less mass than this counts in proportion: rounding hides what its controls do.
_ALL_BUT_EMPTY = 1e-5


class Unknowns(NamedTuple):
    """For S phases, and K cells of d nodes. Each has an equation, so residuals look the same."""

    anchor: Array  # (K, 2N) the state and the costate at each cell's start
    stages: Array  # (K, d, 2N)
    algebraic: Array  # (K, d, M + J) the controls, and the multipliers ν
    time: Array  # (S + 1,) at which each phase starts, and then the horizon
    impulse: Array  # (S + 1, J·Q) the multipliers π at those times

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def like(self, flat: Array) -> Unknowns:
        ends = np.cumsum([part.size for part in self])
        parts = zip(np.split(flat, ends[:-1]), self, strict=True)
        return Unknowns(*(new.reshape(old.shape) for new, old in parts))


class Regimes(NamedTuple):
    """The columns of a schedule's regimes. Shapes have any leading axes."""

    control: Array  # (M,) FREE, LOWER or UPPER
    binds: Array  # (J,) 1 while a cap binds
    touches: Array  # (J,) changes between 0 and 1 wherever a cap binds for an instant

    @classmethod
    def of(cls, problem: ControlProblem, table: Array) -> Regimes:
        """Views of a table (..., 1, M + 2J)."""
        ends = np.cumsum([problem.bounds.shape[1], len(problem.cap_limits)])
        return cls(*np.split(table[..., 0, :], ends, axis=-1))


@dataclass(frozen=True, eq=False)
class Extremal:
    conditions: Conditions
    scheme: Scheme
    schedule: Schedule
    binds_finally: Array  # (J + N,) the caps that bind only at the horizon, and the final limits
    start: Array  # (K,) of each cell; the phases' starts are among them
    z: Unknowns

    @classmethod
    def sampled(
        cls,
        like: Extremal,
        start: Array,
        curves: tuple[Callable[[Array], Array], Callable[[Array], Array]],
        impulse: Array,
    ) -> Extremal:
        """With the schedule of `like`, from functions for the stages and the algebraic unknowns."""
        blank = replace(like, start=start)
        t, regimes = blank.mesh.times(np.append(0.0, like.scheme.nodes)), blank.regimes
        stages, algebraic = curves[0](t), curves[1](t[:, 1:])
        control, multiplier = np.split(algebraic, [regimes.control.shape[1]], axis=-1)
        lower, upper = inset(*like.problem.bounds)
        control = np.choose(
            regimes.control[:, None], [np.clip(control, lower, upper), lower, upper]
        )
        algebraic = np.concatenate([control, multiplier * regimes.binds[:, None]], axis=-1)
        time = np.append(like.schedule.start, like.problem.horizon)
        return replace(blank, z=Unknowns(stages[:, 0], stages[:, 1:], algebraic, time, impulse))

    def on(self, start: Array, scheme: Scheme | None = None) -> Extremal:
        """The same curves on other cells."""
        like = replace(self, scheme=scheme or self.scheme)
        return Extremal.sampled(like, start, self.curves, self.z.impulse)

    def moved(self, step: Unknowns, length: float = 1.0) -> Extremal:
        """Cells keep their proportions within each phase."""
        z = self.z.like(self.z.flat() + length * step.flat())
        start = np.interp(self.start, self.z.time, z.time)
        start[self.first] = z.time[:-1]
        return replace(self, z=z, start=start, schedule=replace(self.schedule, start=z.time[:-1]))

    @property
    def problem(self) -> ControlProblem:
        return self.conditions.problem

    @cached_property
    def phase(self) -> Array:
        """Of each cell."""
        return self.schedule.phase_at(self.start)

    @cached_property
    def first(self) -> Array:
        """Each phase's first cell."""
        return self.start.searchsorted(self.schedule.start)

    @cached_property
    def mesh(self) -> Mesh:
        origin, end = (
            np.full(len(self.start), KINK),
            np.append(self.start[1:], self.problem.horizon),
        )
        origin[self.first] = np.where(self.schedule.is_fixed, FIXED, JUNCTION)
        return Mesh(np.zeros(len(origin), dtype=int), self.start, end, origin)

    @cached_property
    def regimes(self) -> Regimes:
        """In each cell."""
        return Regimes.of(self.problem, self.schedule.regime[self.phase])

    @cached_property
    def is_singular(self) -> Array:
        """(K, M) Whether a control is free, though neither H nor a cap fixes it."""
        is_held = (self.regimes.binds @ self.conditions.is_held_by) > 0
        return (self.regimes.control == FREE) & self.conditions.is_linear & ~is_held

    @cached_property
    def curves(self) -> tuple[Piecewise, Piecewise]:
        """Of the stages, and of the algebraic unknowns."""
        z, scheme = self.z, self.scheme
        return (
            curve(self.mesh, scheme.forward_curve, z.stages, z.anchor),
            curve(self.mesh, scheme.node_curve, z.algebraic, z.algebraic[:, 0]),
        )

    def across(self, fractions: Array) -> Inputs:
        """At these fractions of every cell, with no impulses."""
        stages, algebraic = (own.across(fractions) for own in self.curves)
        state, costate = np.split(stages, 2, axis=-1)
        control, multiplier = np.split(algebraic, [self.problem.bounds.shape[1]], axis=-1)
        t, impulse = (
            self.mesh.times(fractions),
            np.zeros((*state.shape[:2], self.z.impulse.shape[1])),
        )
        width = self.mesh.width[:, None] + 0 * t
        return Inputs(t[..., None], width[..., None], state, costate, control, multiplier, impulse)

    @cached_property
    def spans(self) -> Array:
        """Of each control: its range, or else its size; (M,)."""
        span = np.diff(self.problem.bounds, axis=0)[0]
        size = np.abs(self.z.algebraic[..., : len(span)]).max(axis=(0, 1))
        return np.where(np.isfinite(span) & (span > 0), span, np.where(size > 0, size, 1.0))

    @cached_property
    def importance(self) -> Array:
        """How much an error in each control counts, (K, M)."""
        mass = self.problem.occupied(self.z.stages[..., : len(self.problem.initial)])
        return np.minimum(mass.min(axis=1) / _ALL_BUT_EMPTY, 1.0)

    @cached_property
    def units(self) -> Unknowns:
        """In which errors and steps count. Those of the controls and the times are absolute."""
        problem, z, count = self.problem, self.z, len(self.spans)
        size = np.abs(z.stages).max(axis=1, keepdims=True)
        state, costate = np.split(size, 2, axis=-1)
        state = np.where(problem.is_mass, 1.0, np.maximum(state.max(axis=0), 1e-300))
        # A price on a total rises with the discount, so costates count against those so far.
        so_far = np.maximum.accumulate((costate * state).max(axis=-1, keepdims=True))
        cost = np.maximum(
            so_far, (costate * state)[..., problem.is_mass].max(initial=self.conditions.unit)
        )
        stages = np.concatenate([state + 0 * cost, cost / state], axis=-1)
        multiplier = np.abs(z.algebraic[..., count:]).max(axis=(0, 1))
        control = np.minimum(self.spans, 1.0) / np.maximum(self.importance, 1e-30)[:, None]
        multiplier = np.where(multiplier > 0, multiplier, 1.0) + 0 * cost
        impulse = np.maximum(np.abs(z.impulse), np.abs(z.impulse).max(axis=0) + cost.min())
        algebraic = np.concatenate([control, multiplier], axis=-1)
        parts = stages[:, 0], stages, algebraic, min(problem.horizon, 1.0), impulse
        return Unknowns(*(unit + np.zeros_like(x) for unit, x in zip(parts, z, strict=True)))

    @cached_property
    def errors(self) -> Array:
        """An estimate of each cell's, (K,)."""
        stages, algebraic = self.curves
        # Where H does not fix a control, that control is a derivative, and has a larger error.
        is_rough = np.asarray(self.is_singular.any(axis=1) | self.regimes.binds.any(axis=1))
        return np.hstack([
            truncation_error(stages.coefficients) / self.units.anchor,
            truncation_error(algebraic.coefficients, is_rough) / self.units.algebraic[:, 0],
        ]).max(axis=1)  # fmt: skip

    @cached_property
    def candidate(self) -> Candidate:
        """As the certificate takes it, with each cap itself in H and not its derivative.

        With ν_q = ν and ν_{i−1} = ρν_i − dν_i/dt, the cap's multiplier has the density ν_0 and an
        atom wherever ν_1 jumps; and the costate gains Σ ν_i·∂g⁽ⁱ⁻¹⁾/∂x.
        """
        conditions, count, mesh = self.conditions, len(self.spans), self.mesh
        nodes = gauss_points(self.scheme.degree + 1)
        at, own = (
            self.across(nodes),
            self.curves[1].components(count + np.arange(len(conditions.order))),
        )
        chain = [own]  # ν_q, ν_{q−1}, ...
        for _ in range(conditions.depth):
            slope = np.pad(chain[-1].derivative().coefficients, [(0, 0), (0, 1), (0, 0)])
            chain.append(Piecewise(mesh, self.problem.discount * chain[-1].coefficients - slope))
        density, atoms = (
            np.zeros_like(own.coefficients),
            np.zeros((len(mesh) + 1, len(conditions.order))),
        )
        added = np.zeros((*at.t.shape[:2], len(conditions.order), conditions.depth))
        for j, order in enumerate(conditions.order.tolist()):
            density[..., j] = chain[order].coefficients[..., j]
            for i in range(order):
                added[..., j, i] = chain[order - i - 1].across(nodes)[..., j]
            if order:
                ends = chain[order - 1].ends()[..., j]
                atoms[1:, j] = ends[:, 1] - np.append(ends[1:, 0], 0.0)
        atoms[np.append(self.first, len(mesh))] += self.z.impulse[:, :: conditions.depth]
        flat = added.reshape(*added.shape[:2], math.prod(added.shape[2:]))
        costate = at.costate + conditions(at._replace(impulse=flat)).jump
        return Candidate(
            state=self.curves[0].components(np.arange(len(self.problem.initial))),
            costate=Piecewise(mesh, fitting(nodes) @ costate),
            control=self.curves[1].components(np.arange(count)),
            density=Piecewise(mesh, density),
            atoms=atoms,
        )
