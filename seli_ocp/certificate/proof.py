"""That no control of one group is deeper than a stationary one: by convexity, or by bounds."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.control_groups import ControlGroup
from ..model.controls import inset
from ..model.equations import Equations
from ..model.formulas import column
from ..model.graph import nodes
from ..model.inlining import inlined
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.intervals import Interval
from .bounding import BranchAndBound
from .composition import Composition
from .convexity import SeparableConvexity
from .lifting import Lifted, by_combinations, by_shares, without_data

# Between two sampled times, the data and the best control are only interpolated. So a control must
# be deeper by this many margins, 10⁻⁴ of the terms of H, for that time to be worth a sample.
_BETWEEN_MARGINS = 1e8
_BETWEEN_BOXES = 400  # for each pair of times, on average


class Proved(NamedTuple):
    witness: Array  # (P, k) a deeper control, or NaN
    is_open: Array  # (P,) whether neither a bound nor a witness was found
    suspect: Array  # (P,) how far towards the next point a deeper basin may pass by, or NaN


class GroupProof:
    """That no control of one group is deeper. Its parts are compiled when first needed."""

    def __init__(self, equations: Equations, inputs: list[ca.SX], group: ControlGroup) -> None:
        self.group, self._inputs = group, inputs
        self._control = equations.formulas.control[group.controls]
        self._hamiltonian = equations.hamiltonians[group.state]

    def __call__(
        self, given: list[Array], best: Array, bounds: Interval, margin: Array, has_next: Array
    ) -> Proved:
        """`has_next` marks the points that the next one follows closely in time."""
        count = len(best)
        found = Proved(np.full(best.shape, np.nan), np.zeros(count, bool), np.full(count, np.nan))
        if self._is_opaque:
            return found._replace(is_open=~found.is_open)
        (coefficients,) = self._coefficients(*given)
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
        is_moving = (coefficients != np.roll(coefficients, -1, axis=0)).any(axis=1)
        pairs = np.flatnonzero(has_next & is_moving & (rest | np.roll(rest, -1)))
        if len(pairs) and np.isnan(found.witness).all():
            ends = np.hstack([x[rows] for rows in (pairs, pairs + 1) for x in (coefficients, best)])
            start, low, high = (
                np.column_stack([x[pairs], np.full(len(pairs), part)])
                for x, part in ((best, 0.0), (bounds[0], 0.0), (bounds[1], 1.0))
            )
            allowed = _BETWEEN_MARGINS * np.maximum(margin[pairs], margin[pairs + 1])
            passing = self._between(ends, start, (low, high), allowed, _BETWEEN_BOXES)
            found.suspect[pairs] = passing.witness[:, -1]
        return found

    @cached_property
    def _between(self) -> BranchAndBound:
        """H less the best control's, over the controls and the way to the next point."""
        (height, coefficients, _), k = self._lifted, self._control.numel()
        size, part = coefficients.numel() + k, ca.SX.sym("part")
        first, last = ca.SX.sym("first", size), ca.SX.sym("last", size)
        data, best = ca.vertsplit(first + part * (last - first), [0, size - k, size])
        there = ca.substitute(height, coefficients, data)
        excess = there - ca.substitute(there, self._control, best)
        return BranchAndBound(excess, column([self._control, part]), column([first, last]))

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
    def _coefficients(self) -> Batch:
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
        return BranchAndBound(self._lifted.expression, self._control, self._lifted.symbols)


def _has_calls(lifted: Lifted) -> bool:
    return any(node.is_output() for node in nodes([lifted.expression]))
