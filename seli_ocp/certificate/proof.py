"""That no control of one group is deeper than a stationary one: by convexity, or by bounds."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.calls import inlined, is_called_with
from ..model.controls import inset
from ..model.equations import ControlGroup, Equations
from ..model.families import Family
from ..model.graph import Entries, nodes, varying_part
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.intervals import Interval
from .bounding import BranchAndBound, across_kinks
from .composition import Composition
from .convexity import SeparableConvexity
from .lifting import Lifted, by_combinations, by_shares
from .passing import PassingBasins


class Proved(NamedTuple):
    witness: Array  # (P, k) a deeper control, or NaN
    is_open: Array  # (P,) whether neither a bound nor a witness was found
    is_convex: Array  # (P,) whether that was shown, which leaves no room for another basin


def heights_of(equations: Equations, groups: list[ControlGroup]) -> Iterator[tuple[ca.SX, ca.SX]]:
    """Each group's controls, and the part of H that they affect, with calls of them written out."""
    controls, hamiltonians = Entries(equations.formulas.control), Entries(equations.hamiltonians)
    has_calls = ca.OP_CALL in equations.formulas.operations
    for group in groups:
        control = controls(group.controls)
        height = ca.densify(varying_part(hamiltonians([group.state]), control))
        is_called = has_calls and is_called_with(height, control)
        yield control, ca.densify(inlined(height)) if is_called else height


class GroupProof:
    """That no control of a group is deeper, for a family of G groups of k controls.

    Its parts are compiled when first needed.
    """

    def __init__(
        self, inputs: list[ca.SX], family: Family, groups: list[ControlGroup], is_rough: bool
    ) -> None:
        """Where H `is_rough`, with a kink or a jump, its derivatives cannot show it convex."""
        self._inputs, self._is_rough, self._control = inputs, is_rough, family.control
        self._lifted = Lifted(family.terms, family.coefficients, family.parts)
        self.controls = np.array([groups[k].controls for k in family.members])  # (G, k)
        self.states = np.array([groups[k].state for k in family.members])

    def __call__(self, coefficients: Array, best: Array, bounds: Interval, margin: Array) -> Proved:
        """Each row is one of the groups at one point."""
        count = len(best)
        found = Proved(np.full(best.shape, np.nan), np.zeros(count, bool), np.ones(count, bool))
        if self._is_opaque:
            return found._replace(is_open=~found.is_open)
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
    def _is_opaque(self) -> bool:
        """Whether the controls pass through a function whose inside cannot be seen."""
        return any(node.is_output() for node in nodes([self._lifted.expression]))

    @cached_property
    def coefficients(self) -> Batch:
        """*points, u, control → the parts of H without each group's controls, (G, K)."""
        return Batch(self._inputs, [self._lifted.parts], matrices=[0])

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
