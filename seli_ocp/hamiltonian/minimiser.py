"""The controls that minimise the Hamiltonian, by a rule chosen from its symbols."""

from __future__ import annotations

import math
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.choices import least_of_the_others
from ..model.control_groups import control_groups
from ..model.controls import inset
from ..model.equations import Equations
from ..model.formulas import Points
from ..model.system import System
from ..model.trials import control_range, trial_times, trials
from ..numerics import EPSILON, Array
from ..numerics.batch import Batch
from .convex import ConvexControls
from .search import Search
from .terms import terms_of

# Convexity is tried in so many classes, at so many evenly spaced controls, and at these offsets.
_CLASSES_TRIED, _EVEN, _SCALES = 4, 256, np.geomspace(1e-8, 1e8, 80)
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
        self._is_convex = _look_convex(system, self._rules)
        # No grid can cover an unbounded plane, so there a descent is the best that can be done.
        is_unbounded = np.isinf(system.lower.max(axis=0)) & np.isinf(system.upper.min(axis=0))
        self._is_local = [
            convex or (len(own) > 1 and bool(is_unbounded[own].all()))
            for convex, own in zip(self._is_convex, self.searched, strict=True)
        ]
        self.may_jump = not all(self._is_local)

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
        scalar = []
        for index, own in enumerate(self.searched):
            is_plain = not is_hinted[own].any()
            if len(own) == 1 and self._is_convex[index] and is_plain:
                scalar.append(index)
            elif near is not None or (self._is_local[index] and is_plain):
                start = None if near is None else near[..., own]
                table[..., own, :] = self._rules.search(index).descend(points, value, start)
            else:
                starts = None if hints is None or is_plain else hints[..., own]
                table[..., own, :] = self._rules.search(index).minimise(points, value, starts)
        if scalar:
            own = [self.searched[index][0] for index in scalar]
            table[..., own, :] = self._rules.convex(tuple(scalar))(points, value)
        return Choice(table[..., 0], table[..., 1:4], table[..., 4], table[..., 5], table[..., 6])


@lru_cache(maxsize=16)
def minimiser_of(system: System) -> Minimiser:
    return Minimiser(system)


class _Rules:
    """The compiled parts, which games that differ only in their numbers share."""

    def __init__(self, equations: Equations) -> None:
        f, self._equations = equations.formulas, equations
        self._inputs = [*equations.point, equations.value]
        rows = [ca.SX(1, 7) for _ in f.control_state]
        for group in control_groups(equations):
            if group.is_parabola:
                (k,), terms = group.controls, terms_of(equations, group)
                a = f.control[k]
                slope, size = ca.substitute([group.gradient, terms.size], [a], [ca.SX(0)])
                row = _parabola(group.hessian, slope, size, f.lower[k], f.upper[k])
                rows[k] = ca.horzcat(row, ca.substitute(terms.cross_curvature, a, row[0]))
        for options, temperature in zip(f.choices, ca.vertsplit(f.temperature), strict=False):
            for k, row in zip(options, _softmax(equations, options, temperature), strict=True):
                rows[k] = row
        self.closed_form = Batch(self._inputs, [ca.vertcat(ca.SX(0, 7), *rows)], matrices=[0])
        self.others = [group for group in control_groups(equations) if not group.is_parabola]
        self.search, self.convex = cache(self._search), cache(self._convex)

    def _search(self, index: int) -> Search:
        return Search(self._inputs, terms_of(self._equations, self.others[index]))

    def _convex(self, indices: tuple[int, ...]) -> ConvexControls:
        terms = [terms_of(self._equations, self.others[index]) for index in indices]
        return ConvexControls(self._inputs, terms)

    @cached_property
    def hessians(self) -> Batch:
        inputs = [*self._inputs, self._equations.formulas.control]
        return Batch(inputs, [group.hessian for group in self.others], range(len(self.others)))

    @cached_property
    def depend_on_value(self) -> list[bool]:
        return [ca.depends_on(group.hessian, self._equations.value) for group in self.others]


_rules_of = lru_cache(maxsize=16)(_Rules)


def _look_convex(system: System, rules: _Rules) -> list[bool]:
    """Whether no trial finds a negative curvature. One that depends on u can have either sign."""
    if not rules.others:
        return []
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
    points = system.points(classes, tried.t[at], tried.field[at], np.ones_like(system.limit))
    hessians = rules.hessians(*points, np.zeros(system.initial.shape[1]), control)
    spectra = [np.linalg.eigvalsh(np.nan_to_num(x, posinf=1e300, neginf=0.0)) for x in hessians]
    return [
        not is_signed and bool((spectrum[..., 0] >= -_FLAT * np.abs(spectrum[..., -1])).all())
        for spectrum, is_signed in zip(spectra, rules.depend_on_value, strict=True)
    ]


def _softmax(equations: Equations, options: list[int], temperature: ca.SX) -> list[ca.SX]:
    """The rows of a `Choice` for the options of one: the cheapest, or with a temperature all."""
    f, u = equations.formulas, equations.value
    p, state = f.control[options], f.control_state[options[0]]
    size = ca.fabs(ca.gradient(equations.cost[state], p))
    size += ca.fabs(ca.jacobian(equations.rate_matrix[state, :].T, p)).T @ ca.fabs(u)
    # At p = 1 the entropy adds the same to every option's slope, which leaves their order.
    terms = [ca.gradient(equations.hamiltonians[state], p), size]
    cost, size = (ca.densify(x) for x in ca.substitute(terms, [p], [ca.SX.ones(len(options))]))
    regret, is_pure = cost - least_of_the_others(cost), temperature == 0
    cheapest, is_taken = ca.SX(len(options), 1), ca.SX(0)
    for i in range(len(options)):
        cheapest[i] = ca.logic_and(regret[i] <= 0, ca.logic_not(is_taken))
        is_taken = is_taken + cheapest[i]
    weights = ca.exp((ca.mmin(cost) - cost) / temperature)
    least = float(inset(np.zeros(1), np.ones(1))[0][0])
    soft = ca.fmax(weights / ca.sum1(weights), least)
    pure = cheapest if equations.is_quadratic else ca.fmax(cheapest, least)
    columns = [
        ca.if_else(is_pure, pure, soft),
        ca.if_else(is_pure, regret, -1e300),
        ca.if_else(is_pure, -regret, -1e300),
        ca.SX(len(options), 1),
        16 * EPSILON * ca.repmat(ca.sum1(size), len(options)),
        ca.if_else(is_pure, 0, temperature / soft),
        ca.repmat(ca.sum1(ca.sum2(ca.fabs(ca.jacobian(cost, f.field)))), len(options)),
    ]
    return ca.vertsplit(ca.horzcat(*columns))


def _parabola(curvature: ca.SX, slope: ca.SX, size: ca.SX, lower: ca.SX, upper: ca.SX) -> ca.SX:
    """A row of a `Choice`, up to its curvature, for H = curvature·a²/2 + slope·a."""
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
        0,
        16 * EPSILON * size,
        curvature,
    )
