"""Write the conditions of a stationary equilibrium as one residual, with its Jacobian.

CasADi differentiates each class's conditions as they are written. The rows and the unknowns come in
the same order: for each class its values, controls, masses and shadow prices; all gains; and the
mean fields.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ...model.closed_sets import ClosedSets
from ...model.equations import Equations
from ...model.formulas import Points
from ...model.graph import column
from ...model.system import System
from ...numerics import SLOPE_ROUNDING, Array, interrupts, memory
from ...numerics.batch import Batch
from ...numerics.failures import Breakdown
from ...numerics.sparse import triplets

# This fraction of a slope's terms, over the control's range, is added to the curvature. That sets
# aside the directions in which there is a whole range of equilibria.
_SHIFT = 1e-10
# H may be flat in a control whose cross terms leave less than this fraction of its curvature.
_FLAT = 1e-6
_LONG_ROW = 50  # a row with more entries than this counts as long
_BACKWARD_ERROR = 1e-9  # of a solution, relative to the terms in its equations
_MOST_PASSES = 4
_FLOATS_PER_ENTRY = 30


class State(NamedTuple):
    """These are the unknowns of a stationary equilibrium.

    With a discount ρ, the values are `value` + `gain`/ρ, and the gain is fixed.
    """

    value: Array  # (C, n)
    control: Array  # (C, A)
    mass: Array  # (C, n)
    price: Array  # (C, B)
    gain: Array  # (C, n)
    field: Array  # (F,)

    def flat(self) -> Array:
        return np.concatenate([np.hstack(self[:4]).ravel(), self.gain.ravel(), self.field])

    def like(self, vector: Array) -> State:
        """Split a vector that is laid out as `flat` lays out this state."""
        (classes, n), count = self.value.shape, self.control.shape[1]
        ends = np.cumsum([n, count, n, self.price.shape[1], n])
        own, gain, field = np.split(vector, classes * ends[3:])
        value, control, mass, price = np.hsplit(own.reshape(classes, -1), ends[:3])
        return State(value, control, mass, price, gain.reshape(classes, n), field)


def points_at(system: System, field: Array, price: Array | None = None) -> Points:
    """Return the leading arguments of the game's equations, for each class."""
    classes = np.arange(len(system.share))
    return system.points(classes, np.zeros(len(classes)), np.tile(field, (len(classes), 1)), price)


@lru_cache(maxsize=16)
def _compiled(equations: Equations) -> Batch:
    """Compile a class's conditions, its part of the mean fields, and their Jacobians."""
    f, u = equations.formulas, equations.value
    slope = ca.gradient(ca.sum1(equations.hamiltonians), f.control)
    conditions = column([equations.hamiltonians, slope, equations.flux, f.usage @ f.occupancy])
    own, added = column([u, f.control, f.occupancy, f.price]), equations.added @ f.occupancy
    pairs = (conditions, own), (conditions, f.field), (added, own)
    outputs = [conditions, added, *(ca.sparsify(ca.jacobian(*pair)) for pair in pairs)]
    return Batch([*equations.point, u, f.control, f.occupancy], outputs, sparse=[2, 3, 4])


class Conditions:
    """This evaluates the conditions at one state, as a `residual` and its `jacobian`.

    The residual is zero at an equilibrium.
    """

    def __init__(self, system: System, state: State) -> None:
        self._system, self._state, self._x = system, state, state.flat()
        self.index = index = state.like(np.arange(len(self._x)))
        self.sets = ClosedSets.of(system, state.mass, state.control)
        raw, jacobian = self._as_written()
        rows = index.value.ravel()
        self.generator = jacobian[rows][:, rows] + sparse.diags_array(
            system.discount.repeat(state.value.shape[1])
        )
        self.sizes = self._sizes(jacobian)

        # Each row is a combination of those as written, or a linear condition that replaces it.
        terms = abs(jacobian) @ self.sizes
        self.hamiltonian_noise = SLOPE_ROUNDING * terms[index.value]  # (C, n)
        combination, held = self._active_set(raw, terms)
        replaced = held, self._slack_budgets(raw, terms), *self._normalisations()
        linear, wanted = (sum(parts[1:], parts[0]) for parts in zip(*replaced, strict=True))
        is_kept = np.asarray(abs(linear).sum(axis=1) == 0)
        combination = sparse.diags_array(is_kept.astype(float)) @ combination
        combination.eliminate_zeros()
        self.residual = combination @ raw + linear @ self._x - wanted
        self.jacobian = (combination @ jacobian + linear).tocsr()
        self._shifts[self._curved(jacobian)] = 0.0
        self.shift = combination @ sparse.diags_array(self._shifts)

    def inverse(self) -> Callable[[Array], Array]:
        """Invert the Jacobian J, leaving out the directions in which equilibria form a continuum.

        With S the shift, (J + S)⁻¹·S keeps just those, so taking it away twice removes them.
        """
        solver = _Solver(self.jacobian + self.shift)

        def solve(right: Array) -> Array:
            step = solver(right)
            for _ in range(2 * bool(self.shift.nnz)):
                step = step - solver(self.shift @ step)
            return step

        return solve

    def values_and_gains(self, right: Array) -> Array:
        """Solve the rows of the values and the gains alone, for a `right` side with all rows."""
        own = np.append(self.index.value, self.index.gain)
        return _Solver(self.jacobian[own][:, own])(right[own]).reshape(2, *self.index.value.shape)

    def _slack_budgets(self, raw: Array, terms: Array) -> tuple[sparse.csr_array, Array]:
        """Return the rows that set a budget's price to zero if its slack exceeds that price.

        Any other budget keeps its row, which makes it meet its limit.
        """
        rows, price = self.index.price, self._state.price
        self.overspending = raw[rows]  # (C, B) per unit time
        is_slack = price <= -self.overspending
        # A limit that is met on a control's bound is met at a whole range of prices.
        size = np.where(terms[rows] > 0, terms[rows], 1.0)
        self._shifts[rows] = -_SHIFT * size / np.maximum(price, 1.0)
        return _selection(rows[is_slack], rows[is_slack], len(raw)), np.zeros(len(raw))

    def _curved(self, jacobian: sparse.csr_array) -> Array:
        """Find the rows of the controls in which H is strictly convex, whatever the others do.

        Players cannot mix those. A direction in which they move freely is a multiple root, whose
        error must be measured, and no range of equilibria.
        """
        rows = self.index.control.ravel()
        hessian = jacobian[rows][:, rows]
        own = hessian.diagonal()
        return rows[2 * own - abs(hessian).sum(axis=1) > _FLAT * np.abs(own) + self._shifts[rows]]

    def _as_written(self) -> tuple[Array, sparse.csr_array]:
        """Evaluate H − g, ∂H/∂a, Qᵀm and usage − limit for each class, and Φ − γ."""
        system, state, index = self._system, self._state, self.index
        control = system.clip(state.control, np.arange(len(system.share)))
        arguments = *points_at(system, state.field, state.price), state.value, control, state.mass
        conditions, added, by_own, by_field, added_by = _compiled(system.equations)(*arguments)
        own, fields = np.hstack(index[:4]), np.tile(index.field, (len(control), 1))
        raw = np.zeros(len(self._x))
        raw[own], raw[index.field] = conditions, (system.weight * added).sum(axis=0) - state.field
        raw[index.value] -= state.gain
        raw[index.price] -= system.limit / system.horizon
        size = len(raw)
        jacobian = -_selection(index.value, index.gain, size)
        jacobian -= _selection(index.field, index.field, size)
        for rows, columns, matrices in (
            (own, own, by_own),
            (own, fields, by_field),
            (fields, own, system.weight[..., None] * added_by),
        ):
            row, place, values = triplets(matrices)
            jacobian += _selection(rows[:, row], columns[:, place], size, values)
        return raw, jacobian

    def _sizes(self, jacobian: sparse.csr_array) -> Array:
        """Return the magnitude against which each unknown is rounded."""
        state, sizes = self._state, np.abs(self._x)
        # Relative values may all be zero, but they inherit the rounding of the costs.
        costs = (abs(jacobian) @ sizes)[self.index.value].max(axis=1, keepdims=True)
        rates = -self.generator.diagonal().reshape(state.value.shape).min(axis=1, keepdims=True)
        rates += self._system.discount[:, None]
        sizes[self.index.value] += costs / np.where(rates > 0, rates, np.inf)
        return sizes

    def _active_set(
        self, raw: Array, terms: Array
    ) -> tuple[sparse.csr_array, tuple[sparse.csr_array, Array]]:
        """Identify the active set, and return the controls' rows.

        A free control's slope must be zero, an option's must equal that of its choice's likeliest
        option, and an active control stays on its bound. The first result combines the rows as
        written. The second is the matrix and the right side of the linear rows that replace some of
        those.
        """
        system, control, rows = self._system, self._state.control, self.index.control
        size, classes = len(raw), np.arange(len(control))
        low, high = system.clip(np.array([system.lower, system.upper]), classes)
        rival = np.full(rows.shape, -1)
        for options in system.choices:
            rival[:, options] = rows[:, options][classes, control[:, options].argmax(axis=1), None]
        is_option, is_likeliest = rival >= 0, rival == rows
        combination = sparse.eye_array(size) - _selection(rows[is_option], rival[is_option], size)
        slope = (combination @ raw)[rows]
        noise = SLOPE_ROUNDING * (terms[rows] + np.where(is_option, terms[rival], 0.0))
        is_held = ((control <= low) & (slope >= -noise)) | ((control >= high) & (slope <= noise))
        is_held &= ~is_likeliest

        # Whether rounding explains each control's slope, and whether it is optimal to first order.
        self.is_tied = np.abs(slope) <= noise
        self.is_stationary = self.is_tied | is_held
        for options in system.choices:
            self.is_stationary[:, options] = self.is_stationary[:, options].all(axis=1)[:, None]
            others = self.is_tied[:, options] & ~is_likeliest[:, options]
            self.is_tied[:, options] = (
                others | is_likeliest[:, options] & others.any(axis=1)[:, None]
            )
        self._shifts = np.zeros(size)
        reach = np.minimum(system.upper - system.lower, 1 + np.abs(control))
        self._shifts[rows] = _SHIFT * np.where(terms[rows] > 0, terms[rows], 1.0)
        self._shifts[rows] /= np.where(reach > 0, reach, 1.0)
        for options in system.choices:  # an option not to move has no terms, so it borrows a shift
            self._shifts[rows[:, options]] = self._shifts[rows[:, options]].min(axis=1)[:, None]

        wanted = np.zeros(size)
        wanted[rows[is_held]], wanted[rows[is_likeliest]] = control[is_held], 1.0
        linear = _selection(rows[is_held], rows[is_held], size)
        linear += _selection(rival[is_option], rows[is_option], size)
        return combination.tocsr(), (linear, wanted)

    def _normalisations(self) -> list[tuple[sparse.csr_array, Array]]:
        """Return the rows that give each closed set the mass flowing in, and the gains' rows."""
        sets, size = self.sets, len(self._x)
        value, mass, gain = (
            x.ravel() for x in (self.index.value, self.index.mass, self.index.gain)
        )
        decided, forks = sets.destination >= 0, np.flatnonzero(sets.destination < 0)
        anchor = sets.anchor[sets.destination]
        arriving = self._system.initial.ravel().copy()
        if len(forks):
            leaving = self.generator[forks]
            arriving += leaving.T @ _Solver(-leaving[:, forks].T)(arriving[forks])
        totals = np.bincount(mass[anchor[decided]], arriving[decided], size)
        masses = _selection(mass[anchor[decided]], mass[decided], size), totals

        # With a discount the gain is a constant. With none it is the same throughout a set, and a
        # martingale on the way there; the anchor's row holds its value where it is.
        is_fixed = self._system.discount.repeat(self._state.value.shape[1]) > 0
        is_anchor = ~is_fixed & decided & (anchor == np.arange(len(gain)))
        follows = ~is_fixed & decided & ~is_anchor
        on_the_way = (sparse.diags_array(1.0 * (~is_fixed & ~decided)) @ self.generator).tocoo()
        linear = _selection(gain[is_fixed | follows], gain[is_fixed | follows], size)
        linear -= _selection(gain[follows], gain[anchor[follows]], size)
        linear += _selection(gain[is_anchor], value[is_anchor], size)
        linear += _selection(gain[on_the_way.row], gain[on_the_way.col], size, on_the_way.data)
        wanted = np.zeros(size)
        wanted[gain[is_fixed]] = self._x[gain[is_fixed]]
        wanted[gain[is_anchor]] = self._x[value[is_anchor]]
        return [masses, (linear, wanted)]


def _selection(
    rows: Array, columns: Array, size: int, values: Array | float = 1.0
) -> sparse.csr_array:
    """Build a square matrix with `values` at these places, summed where a place repeats."""
    data = np.broadcast_to(np.asarray(values, dtype=float), rows.shape).ravel()
    return sparse.coo_array((data, (rows.ravel(), columns.ravel())), (size, size)).tocsr()


class _Solver:
    """This factorises a sparse matrix. Calling it solves a system, and checks the solution.

    It raises `Breakdown` if the solution cannot be trusted.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        interrupts.check()
        memory.require(_FLOATS_PER_ENTRY * matrix.nnz, "checking a stationary equilibrium")
        norms, lengths = abs(matrix).sum(axis=1), (matrix != 0).sum(axis=1)
        if not np.isfinite(norms).all():
            raise Breakdown("a term has no finite derivative there, like a square root at zero")
        if not norms.all():
            raise Breakdown("the equilibrium's equations are singular")
        self._norms, self._matrix = norms, sparse.diags_array(1 / norms) @ matrix
        # Long rows are made light, so that pivoting leaves them until last and they cause no fill.
        self._lightness = np.where(lengths > _LONG_ROW, 1e-5, 1.0)
        try:
            self._lu = linalg.splu((sparse.diags_array(self._lightness) @ self._matrix).tocsc())
        except RuntimeError:
            raise Breakdown("the equilibrium's equations are singular") from None

    def __call__(self, right: Array) -> Array:
        right = right / self._norms
        solution, left = np.zeros_like(right), right
        for _ in range(_MOST_PASSES):
            solution = solution + self._lu.solve(self._lightness * left)
            left = right - self._matrix @ solution
        if not np.abs(left).max() <= _BACKWARD_ERROR * np.abs(solution).max():
            raise Breakdown("the equilibrium's equations are too ill-conditioned to solve")
        return solution
