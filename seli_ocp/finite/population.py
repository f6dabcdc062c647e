"""Whole players in place of shares, and the mean fields that they make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from ..errors import InputError, brief, check_count
from ..model.controls import inset
from ..model.game import Game
from ..model.system import System
from ..numerics import SUM_ROUNDING, Array
from ..numerics.intervals import Interval
from ..numerics.sparse import Sparse, entries_at
from .strategy import Strategy
from .views import Views, views_of

# How many players there are in all, or in each class.
Players: TypeAlias = int | Sequence[int] | Array

MOST_PLAYERS = 10**9


@dataclass(frozen=True, eq=False)
class Population:
    """The players of each class, and the mean fields that they make.

    Shapes use C classes, n states and F mean fields, of which K are in a state's view.

    A mean field is a sum over players divided by the sum of their weights, so Θ_N is divided by
    the finite population's own mean degree. A player sees the mean fields of the *others*. Sums
    stay undivided until they are used, which keeps them exact when the weights are whole numbers.

    What a player adds to a mean field of controls depends on what it does. All keep to one plan, so
    that too is a function of the class, the state and the time.
    """

    system: System
    size: Array  # (C,) the players in each class
    weight: Array  # (C, F) one player's
    plan: Strategy | None = None  # only in a game with mean fields of controls

    @classmethod
    def of(cls, game: Game, players: Players) -> Population:
        system = game.system
        population = cls(
            system, _sizes(system.share, players), system.equations.constants(system.table)[3]
        )
        for name, weight in zip(game.mean_fields, population.weight.T, strict=True):
            if population.size[weight > 0].sum() < 2:
                raise InputError(
                    f"{name} needs two players of positive weight, so that each sees another; "
                    f"the classes have {brief(population.size)} players"
                )
        return population

    def following(self, strategy: Strategy) -> Population:
        """Let the players add the strategy's controls to any mean fields of controls."""
        has_control_fields = bool(self.system.equations.formulas.control_fields)
        return replace(self, plan=strategy) if has_control_fields else self

    @cached_property
    def views(self) -> Views:
        return views_of(self.system.equations)

    @cached_property
    def whole(self) -> Array:
        """The weight of everyone, (F,)."""
        return self.size @ self.weight

    @cached_property
    def others(self) -> Array:
        """The weight of everyone but one player of each class, (C, F)."""
        return self.whole - self.weight * (self.size > 0)[:, None]

    @property
    def is_steady(self) -> bool:
        """Whether the mean fields change only when a player moves."""
        return self.system.equations.quantity_is_constant and self.plan is None

    def parts(self, class_index: Array, t: Array) -> Array:
        """Return what a player in each state adds to the sums in its view, (..., n, K)."""
        if self.is_steady:
            return self._steady_parts[class_index]
        return self._parts(class_index, t)

    def _parts(self, class_index: Array, t: Array) -> Array:
        system = self.system
        point = t[..., None], system.table[class_index]
        if system.equations.formulas.control_fields:
            assert self.plan is not None
            control = self.plan.planned(class_index, t)
            quantity = system.on_bounds(system.equations.quantity, point, control, class_index)
        else:
            (quantity,) = system.equations.state_quantity(*point)
        fields, weight = self.views.fields, self.views.of_each(self.weight[class_index])
        if not isinstance(quantity, Sparse):
            return weight * quantity.mT
        found = entries_at(quantity, fields.ravel(), np.arange(len(fields)).repeat(fields.shape[1]))
        return weight * found.reshape(*found.shape[:-1], *fields.shape)

    @cached_property
    def _steady_parts(self) -> Array:
        return np.ascontiguousarray(self._parts(np.arange(len(self.size)), np.zeros(())))

    def part_range(self, t: Interval, control: Interval) -> Interval:
        """Bound `parts` (R, C, n, K) over R spans of time, given bounds on controls (R, C, A)."""
        shape = (len(t[0]), *self._steady_parts.shape)
        if self.is_steady:
            parts = np.broadcast_to(self._steady_parts, shape)
            return parts, parts
        views, names = self.views, ["a mean field"] * shape[2]
        unused = np.zeros((1, 1, *views.fields.shape))
        least, most = (end[..., views.controls] for end in control)
        bounds = partial(views.quantity.bounds, names, t, self.system.table, (unused, unused))
        # A term such as a·log(a) is undefined on the bound itself.
        inside = bounds((np.clip(least, *self._interior), np.clip(most, *self._interior)))
        low, high = np.where(np.isfinite(exact := bounds((least, most))), exact, inside)
        return low * views.of_each(self.weight), high * views.of_each(self.weight)

    def inside(self, control: Array, class_index: Array, state: Array) -> Array:
        """The controls in the view of P players, just inside their bounds."""
        return np.clip(control, *(end[class_index, state] for end in self._interior))

    @cached_property
    def _interior(self) -> Interval:
        """The bounds of the controls in view, moved just inside, (C, n, ·)."""
        own = self.views.controls
        return inset(self.system.lower[:, own], self.system.upper[:, own])

    def seen_range(self, extremes: Interval) -> Interval:
        """Bound what a player of each class sees, (R, C, F), given bounds on what each adds."""
        low, high = (
            ((self.size @ part)[:, None] - part * (self.size > 0)[:, None]) / self.others
            for part in extremes
        )
        return low, high

    def sums(self, counts: Array, t: Array) -> Array:
        """Return the sums (..., F) behind the mean fields of counts (..., C, n) at times (...)."""
        return self.views.summed(counts, self.parts(np.arange(len(self.size)), t[..., None]))

    def fields(self, counts: Array, t: Array) -> Array:
        """The mean fields of everyone, (..., F)."""
        return self.sums(counts, t) / self.whole

    def seen(self, sums: Array, class_index: Array, state: Array, t: Array) -> Array:
        """The mean fields that each of P players sees (P, K), given everyone's sums in its view."""
        views = self.views
        if self.is_steady:
            rest = sums - self._steady_parts[class_index, state]
        else:
            row, t = self.system.table[class_index], np.broadcast_to(t, state.shape)
            control = np.zeros((len(state), views.controls.shape[1]))
            if self.plan is not None:
                control = self.plan.in_view(class_index, state, t, sums)
            own = views.quantity.at(state, t, row, sums, control)
            if not np.isfinite(own).all():
                inside = self.inside(control, class_index, state)
                own = np.where(
                    np.isfinite(own), own, views.quantity.at(state, t, row, sums, inside)
                )
            own *= views.of(self.weight, class_index, state)
            # The only player who adds to a sum must see zero, and no negative rounding error.
            rest = np.where(np.abs(sums - own) <= SUM_ROUNDING * np.abs(own), 0.0, sums - own)
        return rest / views.of(self.others, class_index, state)


def _sizes(share: Array, players: Players) -> Array:
    """Round the shares to whole players by largest remainder, unless the sizes are given."""
    if isinstance(players, list | tuple) or np.ndim(players) > 0:
        given = np.asarray(players, dtype=object)
        if given.shape != share.shape:
            raise InputError(
                f"players must be a total, or one number for each of {len(share)} classes; "
                f"got {brief(players)}"
            )
        sizes = np.array([check_count("players", size, 0, MOST_PLAYERS) for size in given])
        check_count("the total of players", int(sizes.sum()), 2, MOST_PLAYERS)
        return sizes
    total = check_count("players", players, 2, MOST_PLAYERS)
    sizes = np.floor(share * total).astype(np.int64)
    sizes[np.argsort(sizes - share * total, kind="stable")[: total - sizes.sum()]] += 1
    return sizes
