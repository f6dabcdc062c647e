"""A game as the numerical layers see it: compiled equations and a table of numbers."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ..errors import InputError, brief
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.sparse import Matrices, entries
from .breakpoints import find_breakpoints
from .choices import Choices
from .controls import inset, well_inside
from .equations import Equations
from .extents import Box, control_field_range
from .formulas import Formulas, Points
from .levels import Levels, arguments_of, find_levels
from .spec import Spec
from .values import Steps

# How far from 1 a sum of probabilities may be. What is left is divided out.
SUM_TOLERANCE = 1e-9
# A fraction of a range. It is no round number, at which a term would be apt to vanish.
_TYPICAL = 0.381966
# At how many times, besides one between any two breakpoints, to look at the terms.
_SCAN_TIMES = 101
_SPAN_TIMES = 16  # of those at once, for memory
# The loop's constants were tuned on games with few states. Beyond this many, units shrink with 1/n.
_UNIT_STATES = 24
_MARGIN = 0.1  # of the range that a mean field has reached: it is searched so much further
_DISCOUNT_SPACING = 1.4  # a discount factor is the harder to follow the later, but also the smaller


@dataclass(frozen=True, eq=False)
class System:
    """A game's compiled equations together with each class's numbers.

    Shapes use C classes, n states, A controls, F mean fields and B budgets.
    """

    equations: Equations
    horizon: float
    table: Array  # (C, columns) as described in `Formulas`
    share: Array  # (C,)
    initial: Array  # (C, n)
    lower: Array  # (C, A)
    upper: Array  # (C, A)
    limit: Array  # (C, B)
    weight: Array  # (C, F) each class's part in each mean field; columns sum to 1
    # (2, F) The least and the greatest that a result's mean fields were, if there is one yet.
    reached: Array | None = None

    @classmethod
    def of(cls, spec: Spec, equations: Equations | None = None) -> System:
        """Build a system. `equations`, if given, must be of a game that differs only in numbers."""
        columns = _columns(spec)
        classes = _count_classes(spec, columns)
        share = np.broadcast_to(columns[1][1], classes)
        if abs(share.sum() - 1) > SUM_TOLERANCE:
            raise InputError(f"share must sum to 1, got {brief(share)} with sum {share.sum():.12g}")
        initial = _stack([spec.initial.get(state, 0.0) for state in spec.states], classes)
        totals = initial.sum(axis=1, keepdims=True)
        if np.abs(totals - 1).max() > SUM_TOLERANCE:
            worst = totals[np.argmax(np.abs(totals - 1)), 0]
            raise InputError(f"the initial probabilities must sum to 1, got a sum of {worst:.12g}")
        table = _stack([values for _, values in columns], classes)
        equations = equations or Equations.of(Formulas.of(spec))
        lower, upper, limit, weight = equations.constants(table)
        weight = weight * share[:, None]
        is_valid = (np.isfinite(weight) & (weight >= 0)).all(axis=0) & (weight > 0).any(axis=0)
        for name, part, is_fine in zip(spec.mean_fields, weight.T, is_valid, strict=True):
            if not is_fine:
                raise InputError(
                    f"the weight of {name} ({spec.mean_fields[name].weight}) must be non-negative, "
                    f"and positive for some players; times the shares it is {brief(part)}"
                )
        return cls(
            equations=equations,
            horizon=float(table[0, 0]),
            table=table,
            share=share / share.sum(),
            initial=initial / totals,
            lower=lower,
            upper=upper,
            limit=limit,
            weight=weight / weight.sum(axis=0),
        )

    def with_table(self, table: Array) -> System:
        """Change the game's numbers without a check, so they may lie just outside their bounds."""
        lower, upper, limit, weight = self.equations.constants(table)
        share = table[:, 1] / table[:, 1].sum()
        weight = weight * share[:, None]
        return replace(
            self, horizon=float(table[0, 0]), table=table, share=share, lower=lower, upper=upper,
            limit=limit, weight=weight / weight.sum(axis=0),
        )  # fmt: skip

    @property
    def choices(self) -> Choices:
        return self.equations.formulas.choices

    @cached_property
    def temperature(self) -> Array:
        """The temperature of each choice in each class, (C, choices)."""
        return self.equations.temperature(self.table)[0]

    @cached_property
    def discount(self) -> Array:
        """The discount of each class, (C,)."""
        return self.equations.discount(self.table)[0][:, 0]

    @cached_property
    def discount_times(self) -> Array:
        """Points between which a polynomial of modest degree follows every discount factor."""
        if not (e_foldings := self.discount.max() * self.horizon) > 1:
            return np.empty(0)
        count = math.ceil(math.log(e_foldings, _DISCOUNT_SPACING))
        return self.horizon / _DISCOUNT_SPACING ** np.arange(count, 0, -1)

    @cached_property
    def breakpoints(self) -> Array:
        """The times inside (0, T) at which some term jumps, bends or needs a mesh point."""
        return find_breakpoints(self.equations.formulas, self.table, self.horizon, self._typical)

    @cached_property
    def levels(self) -> Levels:
        """Where the terms have narrow smooth features in the mean fields and the controls."""
        return find_levels(self.equations.formulas, self.table, lambda: self._box)

    @property
    def has_thresholds(self) -> bool:
        return self.equations.thresholds is not None or len(self.levels.argument) > 0

    def thresholds(self, class_index: Array, points: Points, control: Array) -> Array:
        """Functions that change sign where a term jumps, bends or needs a mesh point, (..., k)."""
        found = [np.empty((*control.shape[:-1], 0))]
        if self.equations.thresholds is not None:
            found.append(self.equations.thresholds(*points, control)[0])
        if len(self.levels.argument):
            (x,) = arguments_of(self.equations.formulas)(*points[:3], control)
            found.append(x[..., self.levels.argument] - self.levels.value[class_index])
        return np.concatenate(found, axis=-1)

    @cached_property
    def scan_times(self) -> Array:
        """Enough times to see every piece between breakpoints, however short it is."""
        edges = np.concatenate([[0.0], self.breakpoints, [self.horizon]])
        return np.union1d(np.linspace(0.0, self.horizon, _SCAN_TIMES), (edges[1:] + edges[:-1]) / 2)

    @property
    def _range_times(self) -> Array:
        return np.zeros(1) if self.equations.quantity_is_constant else self.scan_times

    @cached_property
    def _box(self) -> Box:
        least, greatest = map(np.atleast_2d, self.field_range(self._range_times))
        if self.reached is not None:  # the controls' bounds may say little about their mean fields
            rows = self.equations.formulas.control_fields
            margin = _MARGIN * np.ptp(self.reached, axis=0) * [[-1], [1]]
            wide = np.clip(self.reached + margin, least.min(axis=0), greatest.max(axis=0))
            least, greatest = least.copy(), greatest.copy()
            least[:, rows], greatest[:, rows] = wide[:, rows]
        ends = [
            np.hstack([np.tile(np.append(t, field), (len(control), 1)), control])
            for t, field, control in (
                (0.0, least.min(axis=0), self.lower),
                (self.horizon, greatest.max(axis=0), self.upper),
            )
        ]
        typical = np.insert(self._typical(), 0, _TYPICAL * self.horizon, axis=1)
        return Box(ends[0], ends[1], typical[:, : ends[0].shape[1]])

    def _typical(self) -> Array:
        """Pick mean fields, controls and occupancies that could occur, (C, F + A + n)."""
        with np.errstate(invalid="ignore"):
            least, greatest = self.field_range(np.array(_TYPICAL * self.horizon))
            field, control = (
                np.where(np.isfinite(b - a), a + _TYPICAL * (b - a), np.clip(_TYPICAL, a, b))
                for a, b in ((least, greatest), (self.lower, self.upper))
            )
        occupancy = np.full_like(self.initial, 1 / self.initial.shape[1])
        return np.hstack([np.tile(field, (len(control), 1)), control, occupancy])

    def points(
        self, class_index: Array, t: Array, field: Array, price: Array | None = None
    ) -> Points:
        """Gather the equations' arguments for these classes at times `t`, given the mean fields.

        `class_index` broadcasts against `t`; `field` has one more axis; `price` is (C, B), or zero.
        """
        price = np.zeros_like(self.limit) if price is None else price
        return Points(t[..., None], self.table[class_index], field, price[class_index])

    def clip(self, control: Array, class_index: Array) -> Array:
        """Keep controls within their bounds; just inside, if a term may be undefined on them."""
        bounds = self.lower[class_index], self.upper[class_index]
        return np.clip(control, *(bounds if self.equations.is_quadratic else inset(*bounds)))

    def contributions(self, class_index: Array, t: Array, control: Array) -> Matrices:
        """Return what a class's unit mass in each state adds to each mean field, (..., F, n)."""
        if not self.equations.formulas.control_fields:
            return self.state_contributions(class_index, t)
        control = np.clip(control, self.lower[class_index], self.upper[class_index])
        given = t[..., None], self.table[class_index]
        quantity = self.on_bounds(self.equations.quantity, given, control, class_index)
        return self.weight[class_index][..., None] * quantity

    def on_bounds(
        self, function: Batch, given: Sequence[Array], control: Array, class_index: Array
    ) -> Matrices:
        """Call `function(*given, control)`, with controls that stand for a bound exactly on it.

        A term such as (1 − a)^¼ shows the least difference. One that is undefined there, such as
        a·log(a), is taken just inside.
        """
        lower, upper = self.lower[class_index], self.upper[class_index]
        low, high = inset(lower, upper)
        exact = np.where((control >= lower) & (control <= low), lower, control)
        (found,) = function(*given, np.where((control <= upper) & (control >= high), upper, exact))
        if (is_undefined := ~np.isfinite(entries(found))).any():
            (inside,) = function(*given, np.clip(control, low, high))
            entries(found)[is_undefined] = entries(inside)[is_undefined]
        return found

    def state_contributions(self, class_index: Array, t: Array) -> Matrices:
        """Return `contributions` to the mean fields of states, and zeros for those of controls."""
        if self.equations.quantity_is_constant:
            return self._constant_contributions[class_index]
        (quantity,) = self.equations.state_quantity(t[..., None], self.table[class_index])
        return self.weight[class_index][..., None] * quantity

    def mean_fields(self, t: Array, mass: Array, control: Array) -> Array:
        """Return the mean fields of masses (..., C, n) and controls (..., C, A) at times (...)."""
        parts = self.contributions(np.arange(len(self.share)), t[..., None], control)
        return (parts @ mass[..., None]).sum(axis=-3)[..., 0]

    def inside(self, control: Array, class_index: Array) -> Array:
        """Move controls just inside their bounds, where a term such as a·log(a) is defined."""
        return np.clip(control, *inset(self.lower[class_index], self.upper[class_index]))

    @cached_property
    def _constant_contributions(self) -> Matrices:
        return self.weight[..., None] * self.equations.state_quantity(np.zeros(1), self.table)[0]

    def field_range(self, t: Array) -> tuple[Array, Array]:
        """The least and greatest values of the mean fields; they broadcast to (..., F)."""
        return self._constant_range if self.equations.quantity_is_constant else self._range(t)

    @cached_property
    def field_span(self) -> Array:
        """The width of each mean field's range, (F,).

        A control may have no bounds, or loose ones. So only its values near zero count here.
        """
        span = np.zeros(self.weight.shape[1])
        times = self._range_times
        middle = well_inside(self.lower, self.upper)
        moderate = np.clip([middle - 1, middle + 1], self.lower, self.upper)
        for part in np.array_split(times, math.ceil(len(times) / _SPAN_TIMES)):
            least, greatest = map(np.atleast_2d, self._range(part, moderate))
            span = np.maximum(span, (greatest - least).max(axis=0))
        return np.where(np.isfinite(span) & (span > 0), span, 1.0)

    @property
    def mass_unit(self) -> float:
        """The least size against which a state's mass is measured.

        Over many states each mass is small, and terms use it as a density, n·m or log m. An error
        that is small beside 1 then says nothing about the values and the controls.
        """
        return min(_UNIT_STATES / self.initial.shape[1], 1.0)

    def field_unit(self, *fields: Array) -> Array:
        """(F,) The unit in which iterations measure each mean field, given some values (..., F).

        With few states that is its span. A field of a few among many has a unit as `mass_unit`, and
        a field of controls has one that grows with it.
        """
        rows = self.equations.formulas.control_fields
        if self.mass_unit == 1 and not rows:
            return self.field_span
        (unit, level), most = self._field_unit, self.field_span.copy()
        most[rows] = np.inf
        for values in fields:
            change = np.abs(values - level).max(axis=tuple(range(values.ndim - 1)), initial=0.0)
            unit = np.fmax(unit, change)
        return np.minimum(unit, most)

    @cached_property
    def _field_unit(self) -> tuple[Array, Array]:
        """The least `field_unit`, and each mean field when all states have the same mass."""
        t, n = np.array(_TYPICAL * self.horizon), self.initial.shape[1]
        least, greatest = self.field_range(t)
        even = np.full_like(self.initial, 1 / n)
        level = self.mean_fields(t, even, well_inside(self.lower, self.upper))
        room = _UNIT_STATES * np.minimum(level - least, greatest - level)
        unit = np.where(room > 0, np.maximum(room, self.mass_unit * self.field_span), np.inf)
        return np.minimum(unit, self.field_span), level

    @cached_property
    def _constant_range(self) -> tuple[Array, Array]:
        return self._range(np.zeros(()))

    def _range(self, t: Array, controls: Array | None = None) -> tuple[Array, Array]:
        parts = self.state_contributions(np.arange(len(self.share)), t[..., None])
        least, greatest = parts.min(axis=-1).sum(axis=-2), parts.max(axis=-1).sum(axis=-2)
        if rows := self.equations.formulas.control_fields:
            f, weight = self.equations.formulas, self.weight[:, rows]
            lower, upper = (self.lower, self.upper) if controls is None else controls
            ends = control_field_range(f, t, self.table, lower, upper)
            least[..., rows], greatest[..., rows] = (
                (weight * np.where(weight > 0, end, 0.0)).sum(axis=-2) for end in ends
            )
        ordinary = least.shape[-1] - self.equations.externalities
        least[..., ordinary:], greatest[..., ordinary:] = -np.inf, np.inf
        return least, greatest


def _columns(spec: Spec) -> list[tuple[str, Array]]:
    """The table's columns in the order of `Formulas.row`, with the parameter each belongs to."""
    columns, steps = [], []
    for name, item in spec.parameters.items():
        if isinstance(item.value, Steps):
            steps += [(name, np.array(x)) for x in (*item.value.times, *item.value.values)]
        if item.value is None:
            columns.append((name, np.array(1.0)))
        else:
            is_formula = isinstance(item.value, Steps | ca.SX)
            columns.append((name, np.array(0.0) if is_formula else item.value))
    discount = [("discount", spec.discount)] if isinstance(spec.discount, np.ndarray) else []
    return columns + steps + discount


def _count_classes(spec: Spec, columns: list[tuple[str, Array]]) -> int:
    named = columns + [(f"initial[{state!r}]", mass) for state, mass in spec.initial.items()]
    lists = [(name, values) for name, values in named if values.ndim]
    if not lists:
        return 1
    # The odd one out is the likely mistake.
    classes = Counter(len(values) for _, values in lists).most_common(1)[0][0]
    first = next(name for name, values in lists if len(values) == classes)
    for name, values in lists:
        if len(values) != classes:
            raise InputError(
                f"{name} has {len(values)} values, {brief(values)}, but {first} has {classes}; "
                "give one value, or one for each class"
            )
    if classes > 1 and spec.parameters["share"].value is None:
        raise InputError(f"share is needed, since {first} has values for {classes} classes")
    return classes


def _stack(columns: list[Array | float], classes: int) -> Array:
    table = np.empty((classes, len(columns)))
    for index, values in enumerate(columns):
        table[:, index] = values
    return table
