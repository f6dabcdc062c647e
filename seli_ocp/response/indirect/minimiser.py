"""Find the controls that minimise the Hamiltonian, by a rule that suits its symbolic form."""

from __future__ import annotations

import math
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...model.choices import least_of_the_others
from ...model.controls import inset
from ...model.equations import Equations, control_groups
from ...model.families import families
from ...model.formulas import Points
from ...model.graph import depend_on, nonzeros, scalars, taken
from ...model.system import System
from ...model.trials import control_range, trial_times, trials
from ...numerics import EPSILON, Array
from ...numerics.batch import Batch
from ...numerics.sparse import Matrices, entries_at
from ..gradual import has_many_controls
from .convex import ConvexControls
from .search import Search
from .terms import flattened, separate_terms, terms_of

# Convexity is tried in so many classes, at so many evenly spaced controls, and at these offsets.
_CLASSES_TRIED, _EVEN, _SCALES = 4, 256, np.geomspace(1e-8, 1e8, 80)
_TRIED_AT_ONCE = 2**20  # controls, which bounds the memory that many states take
_FLAT = 1e-12  # a curvature this small beside the largest is rounding


class Choice(NamedTuple):
    """The best response at some points, for A controls."""

    control: Array  # (..., A)
    # (..., A, 3) The switching functions. The first is positive while the control rests on its
    # lower bound, the second on its upper; the third changes sign when it jumps between two minima.
    switch: Array
    noise: Array  # (..., A) how large rounding alone can make a switching function
    curvature: Array  # (..., A) ∂²H/∂a²
    cross_curvature: Array  # (..., A) Σ |∂²H/∂a∂γ| over the mean fields γ


class Minimiser:
    """Minimise each state's Hamiltonian, one group of interacting controls at a time.

    A parabola gives the clipped vertex, or the better bound wherever its curvature is not positive:
    bang-bang control is that case throughout. A group that looks convex needs only a descent, and
    any other gets a search of its range. Neither is proof, which is left to the certificate. A
    choice among discrete actions gives the cheapest one, or the softmax.
    """

    def __init__(self, system: System) -> None:
        self._rules = _rules_of(system.equations)
        groups = self._rules.others
        self.searched = [group.controls for group in groups]
        self.is_searched = np.isin(
            np.arange(system.lower.shape[1]), [k for own in self.searched for k in own]
        )
        is_convex = _look_convex(system, self._rules)
        # No grid can cover an unbounded plane, so there a descent is the best that can be done.
        is_unbounded = np.isinf(system.lower.max(axis=0)) & np.isinf(system.upper.min(axis=0))
        # Both are (A,), and alike within a group.
        self._is_local, self._is_single = is_convex & self.is_searched, np.zeros_like(is_convex)
        for own in self.searched:
            if len(own) == 1:
                self._is_single[own] = True
            elif is_unbounded[own].all():
                self._is_local[own] = True
        self.may_jump = bool((self.is_searched & ~self._is_local).any())

    def __call__(
        self, points: Points, value: Array, near: Array | None = None, hints: Array | None = None
    ) -> Choice:
        """Minimise globally or, given controls `near`, within the basins that those lie in.

        `hints` (..., m, A) are controls in basins that a search could miss, or NaN.
        """
        (table,) = self._rules.closed_form(*points, value)
        is_hinted = np.zeros(table.shape[-2], dtype=bool)
        if hints is not None:
            is_hinted[:] = ~np.isnan(hints).reshape(-1, hints.shape[-1]).all(axis=0)
        is_root = self._is_single & self._is_local & ~is_hinted
        if is_root.any():
            roots = tuple(np.flatnonzero(is_root).tolist())
            table[..., is_root, :] = self._rules.convex(roots)(points, value)
        for search, controls in self._rules.searches if (self.is_searched & ~is_root).any() else []:
            is_due, has_hint = ~is_root[controls[:, 0]], np.asarray(is_hinted[controls].any(axis=1))
            descends = (self._is_local[controls[:, 0]] & ~has_hint) | (near is not None)
            data = search.coefficients(points, value) if is_due.any() else np.empty(0)
            if (own := is_due & descends).any():
                start = None if near is None else near[..., controls[own]]
                table[..., controls[own], :] = search.descend(data[..., own, :], start)
            if (own := is_due & ~descends).any():
                starts = None
                if hints is not None and has_hint[own].any():
                    starts = hints[..., controls[own]].swapaxes(-3, -2)
                table[..., controls[own], :] = search.minimise(data[..., own, :], starts)
        return Choice(table[..., 0], table[..., 1:4], table[..., 4], table[..., 5], table[..., 6])


@lru_cache(maxsize=16)
def minimiser_of(system: System) -> Minimiser:
    return Minimiser(system)


class _Rules:
    """This holds the compiled minimisers, which games that differ only in their numbers share."""

    def __init__(self, equations: Equations) -> None:
        f, self._equations = equations.formulas, equations
        self._inputs = [*equations.point, equations.value]
        self.others = [group for group in control_groups(equations) if not group.is_parabola]
        order = [group.controls[0] for group in control_groups(equations) if group.is_parabola]
        rows = [_parabolas(equations, order)] if order else []
        if f.choices:
            rows, order = rows + _softmaxes(equations), order + f.options
        searched = [k for group in self.others for k in group.controls]
        table = ca.densify(ca.vertcat(ca.SX(0, 7), *rows, ca.SX(len(searched), 7)))
        table = table[np.argsort(order + searched).tolist(), :] if f.control_state else table
        self.closed_form = Batch(self._inputs, [table], matrices=[0])
        self.convex = cache(partial(ConvexControls, equations))

    @cached_property
    def searches(self) -> list[tuple[Search, Array]]:
        """The search for each family of nonparabolic groups, with its controls (G, k)."""
        terms = list(map(flattened, terms_of(self._equations, self.others)))
        return [
            (
                Search(self._inputs, family),
                np.array([self.others[k].controls for k in family.members]),
            )
            for family in families(terms, may_merge=has_many_controls(self._equations))
        ]

    @cached_property
    def hessian(self) -> Batch:
        """The Hessian of H in all controls, as a function of (*points, u, control)."""
        inputs = [*self._inputs, self._equations.formulas.control]
        return Batch(inputs, [self._equations.hessian], sparse=[0])

    @cached_property
    def depends_on_value(self) -> Array:
        """Whether each control's row of the Hessian of H depends on the value function."""
        return depend_on(ca.sum2(ca.fabs(self._equations.hessian)), self._equations.value)


_rules_of = lru_cache(maxsize=16)(_Rules)


def _look_convex(system: System, rules: _Rules) -> Array:
    """Tell for each control whether H's curvature is free of u and negative at no trial point."""
    if not rules.others:
        return np.zeros(system.lower.shape[1], dtype=bool)
    tried, count = trials(system, trial_times(system)), len(system.share)
    classes = np.unique(np.linspace(0, count - 1, _CLASSES_TRIED).astype(int))[:, None]
    lower, upper = (bound[classes] for bound in (system.lower, system.upper))
    low, high = control_range(system, classes)
    # Evenly over the range, and at every scale on both sides of zero or of the nearest bound.
    even = low + (high - low) * (np.arange(_EVEN)[:, None] + 0.5) / _EVEN
    scaled = np.clip(0.0, lower, upper) + np.append(_SCALES, -_SCALES)[:, None]
    control = np.hstack([even, np.where((lower < scaled) & (scaled < upper), scaled, even[:, :1])])
    control = np.random.default_rng(0).permuted(control, axis=1)
    at = np.resize(np.flatnonzero(tried.is_interior), control.shape[1])
    is_convex, step = ~rules.depends_on_value, 1 + _TRIED_AT_ONCE // control[:, 0].size
    for first in range(0, len(at), step):
        some, price = at[first : first + step], np.ones_like(system.limit)
        points = system.points(classes, tried.t[some], tried.field[some], price)
        value = np.zeros(system.initial.shape[1])
        (hessian,) = rules.hessian(*points, value, control[:, first : first + step])
        is_convex = _still_convex(is_convex, hessian, rules)
    return is_convex


def _still_convex(is_convex: Array, hessian: Matrices, rules: _Rules) -> Array:
    is_convex = is_convex.copy()
    for size in {len(group.controls) for group in rules.others}:
        own = np.array([group.controls for group in rules.others if len(group.controls) == size])
        blocks = entries_at(hessian, own.repeat(size, axis=1).ravel(), np.tile(own, size).ravel())
        blocks = np.nan_to_num(blocks, posinf=1e300, neginf=0.0).reshape(-1, len(own), size, size)
        spectra = np.linalg.eigvalsh(blocks) if size > 1 else blocks[..., 0]
        is_bowl = (spectra[..., 0] >= -_FLAT * np.abs(spectra[..., -1])).all(axis=0)
        is_convex[own] = (is_convex[own].all(axis=1) & is_bowl)[:, None]
    return is_convex


def _softmaxes(equations: Equations) -> list[ca.SX]:
    """Return the rows of a `Choice` for each set of discrete options."""
    f, p = equations.formulas, equations.formulas.control
    rates = equations.rate_matrix
    size = ca.fabs(ca.gradient(ca.sum1(equations.cost), p))
    targets = taken(ca.fabs(equations.value), rates.sparsity().get_col())
    size += ca.fabs(ca.jacobian(nonzeros(rates), p)).T @ targets
    # At p = 1 the entropy adds the same to every option's slope, which leaves their order.
    terms = [taken(x, f.options) for x in (equations.slope, size)]
    cost, size = ca.substitute(terms, [p[f.options]], [ca.SX.ones(len(f.options))])
    cross = ca.sum2(ca.fabs(ca.jacobian(cost, f.field)))
    ends = np.cumsum([0, *map(len, f.choices)]).tolist()
    parts = (ca.vertsplit(ca.densify(x), ends) for x in (cost, size, cross))
    return [
        _softmax(cost, size, cross, temperature, equations.is_quadratic)
        for cost, size, cross, temperature in zip(*parts, scalars(f.temperature), strict=True)
    ]


def _softmax(
    cost: ca.SX, size: ca.SX, cross: ca.SX, temperature: ca.SX, may_be_zero: bool
) -> ca.SX:
    """Choose the cheapest of the options with these costs or, at a temperature, their softmax."""
    count = cost.numel()
    regret, is_pure = cost - least_of_the_others(cost), temperature == 0
    cheapest, is_taken = ca.SX(count, 1), ca.SX(0)
    for i in range(count):
        cheapest[i] = ca.logic_and(regret[i] <= 0, ca.logic_not(is_taken))
        is_taken = is_taken + cheapest[i]
    weights = ca.exp((ca.mmin(cost) - cost) / temperature)
    least = float(inset(np.zeros(1), np.ones(1))[0][0])
    soft = ca.fmax(weights / ca.sum1(weights), least)
    pure = cheapest if may_be_zero else ca.fmax(cheapest, least)
    return ca.horzcat(
        ca.if_else(is_pure, pure, soft),
        ca.if_else(is_pure, regret, -1e300),
        ca.if_else(is_pure, -regret, -1e300),
        ca.SX(count, 1),
        16 * EPSILON * ca.repmat(ca.sum1(size), count),
        ca.if_else(is_pure, 0, temperature / soft),
        ca.repmat(ca.sum1(cross), count),
    )


def _parabolas(equations: Equations, controls: list[int]) -> ca.SX:
    """Return the rows of a `Choice` for controls in each of which H is a parabola."""
    a, lower, upper, slope, curvature, size, cross = separate_terms(equations, controls)
    slope, size = ca.substitute([slope, size], [a], [ca.SX.zeros(len(controls))])
    rows = _parabola(curvature, slope, size, lower, upper)
    return ca.horzcat(rows, ca.substitute(cross, a, rows[:, 0]))


def _parabola(curvature: ca.SX, slope: ca.SX, size: ca.SX, lower: ca.SX, upper: ca.SX) -> ca.SX:
    """Return the first six columns of a `Choice`'s rows, for H = curvature·a²/2 + slope·a."""
    has_lower, has_upper = lower > -math.inf, upper < math.inf
    low, high = ca.if_else(has_lower, lower, 0), ca.if_else(has_upper, upper, 0)
    convex = curvature > 0
    # Without curvature the chord between the bounds decides, and its slope is that at the middle.
    chord = slope + curvature * (low + high) / 2
    at_lower = ca.if_else(convex, slope + curvature * low, chord)
    at_upper = ca.if_else(convex, -slope - curvature * high, -chord)
    vertex = ca.fmin(ca.fmax(-slope / curvature, lower), upper)
    resting = ca.if_else(has_lower, lower, ca.fmin(upper, 0))
    corner = ca.if_else(chord > 0, lower, ca.if_else(chord < 0, upper, resting))
    falls_forever = ca.logic_and(curvature < 0, ca.logic_not(ca.logic_and(has_lower, has_upper)))
    control = ca.if_else(convex, vertex, ca.if_else(falls_forever, math.inf, corner))
    return ca.horzcat(
        control,
        ca.if_else(has_lower, at_lower, -1e300),
        ca.if_else(has_upper, at_upper, -1e300),
        ca.SX(slope.numel(), 1),
        16 * EPSILON * size,
        curvature,
    )
