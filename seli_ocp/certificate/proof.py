"""That no control of one group is deeper than a stationary one: by convexity, or by bounds."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.control_groups import ControlGroup
from ..model.controls import inset
from ..model.equations import Equations
from ..model.graph import nodes, varying_part
from ..model.inlining import inlined
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.intervals import Interval
from .bounding import BranchAndBound, across_kinks
from .composition import Composition
from .convexity import SeparableConvexity
from .lifting import Lifted, by_combinations, by_shares, without_data
from .passing import PassingBasins


class Proved(NamedTuple):
    witness: Array  # (P, k) a deeper control, or NaN
    is_open: Array  # (P,) whether neither a bound nor a witness was found
    is_convex: Array  # (P,) whether that was shown, which leaves no room for another basin


class GroupProof:
    """That no control of one group is deeper. Its parts are compiled when first needed."""

    def __init__(
        self, equations: Equations, inputs: list[ca.SX], group: ControlGroup, is_rough: bool
    ) -> None:
        """Where H `is_rough`, with a kink or a jump, its derivatives cannot show it convex."""
        self.group, self._inputs, self._is_rough = group, inputs, is_rough
        self._control = equations.formulas.control[group.controls]
        self._hamiltonian = varying_part(equations.hamiltonians[group.state], self._control)

    def __call__(self, given: list[Array], best: Array, bounds: Interval, margin: Array) -> Proved:
        count = len(best)
        found = Proved(np.full(best.shape, np.nan), np.zeros(count, bool), np.ones(count, bool))
        if self._is_opaque:
            return found._replace(is_open=~found.is_open)
        (coefficients,) = self.coefficients(*given)
        rest = np.ones(count, bool)
        if not self._is_rough:
            hull = coefficients.min(axis=0), coefficients.max(axis=0)
            box = bounds[0].min(axis=0), bounds[1].max(axis=0)
            if self._convexity.holds(hull, self._convexity.ranges(hull, box)):
                return found
            if self._is_least_on_the_simplex(coefficients, best, hull, box, margin):
                return found
            rest = ~self._composition(coefficients, bounds)
        if rest.any():
            own = bounds[0][rest], bounds[1][rest]
            found.witness[rest], _, found.is_open[rest] = self._bounding(
                coefficients[rest], best[rest], own, margin[rest]
            )
        return found._replace(is_convex=~rest)

    @cached_property
    def passing(self) -> PassingBasins:
        return PassingBasins(*self._to_bound)

    def _is_least_on_the_simplex(
        self, coefficients: Array, best: Array, hull: Interval, box: Interval, margin: Array
    ) -> bool:
        """For H that is convex in shares, which sum to one: no vertex lies downhill of `best`."""
        if self._shares is None:
            return False
        convexity, slopes = self._shares
        count = len(convexity.ranges(hull, box)[0])
        if (convexity.ranges(hull, box)[0] < 0).any():
            return False
        share, slope = slopes(coefficients, best)
        gap = (share * slope).sum(axis=1) - slope.min(axis=1)
        simplex = inset(np.zeros(count), np.ones(count))
        return bool((gap <= margin).all()) and convexity.holds(hull, simplex)

    @cached_property
    def _lifted(self) -> Lifted:
        height = ca.densify(self._hamiltonian)
        lifted = without_data(height, self._control)
        return without_data(inlined(height), self._control) if _has_calls(lifted) else lifted

    @cached_property
    def _is_opaque(self) -> bool:
        """Whether the controls pass through a function whose inside cannot be seen."""
        return _has_calls(self._lifted)

    @cached_property
    def coefficients(self) -> Batch:
        """*points, u, control → the parts of H that do not depend on the group's controls."""
        return Batch(self._inputs, [self._lifted.parts])

    @cached_property
    def _convexity(self) -> SeparableConvexity:
        height, coefficients, _ = self._lifted
        if self._control.numel() == 1:
            lifted = Lifted(height, self._control, self._control)
        else:
            lifted = by_combinations(height, self._control)
        return SeparableConvexity(lifted, self._control, coefficients)

    @cached_property
    def _shares(self) -> tuple[SeparableConvexity, Batch] | None:
        height, coefficients, _ = self._lifted
        if (lifted := by_shares(height, self._control)) is None:
            return None
        slope = ca.gradient(lifted.expression, lifted.symbols)
        outputs = [lifted.parts, ca.substitute(slope, lifted.symbols, lifted.parts)]
        slopes = Batch([coefficients, self._control], outputs)
        return SeparableConvexity(lifted, self._control, coefficients), slopes

    @cached_property
    def _composition(self) -> Composition:
        return Composition(self._lifted.expression, self._control, self._lifted.symbols)

    @cached_property
    def _bounding(self) -> BranchAndBound:
        return BranchAndBound(*self._to_bound)

    @property
    def _to_bound(self) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        height, coefficients, _ = self._lifted
        doubt = across_kinks(height, self._control) if self._is_rough else ca.SX(0)
        return height, self._control, coefficients, doubt


def _has_calls(lifted: Lifted) -> bool:
    return any(node.is_output() for node in nodes([lifted.expression]))
