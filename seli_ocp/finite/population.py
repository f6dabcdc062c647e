"""Whole players in place of shares, and the mean fields that they make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..errors import InputError, brief, check_count
from ..model.game import Game
from ..model.inlining import inlined
from ..model.system import System
from ..numerics import Array
from ..numerics.intervals import Enclosure, Interval

# How many players there are in all, or in each class.
Players: TypeAlias = int | Sequence[int] | Array

MOST_PLAYERS = 10**9


@dataclass(frozen=True, eq=False)
class Population:
    """Shapes use C classes, n states and F mean fields.

    A mean field is a sum over players divided by the sum of their weights, so Θ_N is divided by
    the finite population's own mean degree. A player sees the mean fields of the *others*. Sums
    stay undivided until they are used, which keeps them exact when the weights are whole numbers.
    """

    system: System
    size: Array  # (C,) the players in each class
    weight: Array  # (C, F) one player's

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
        return self.system.equations.quantity_is_constant

    def parts(self, class_index: Array, t: Array) -> Array:
        """What a player in each state adds to each sum, (..., n, F)."""
        if self.is_steady:
            return self._steady_parts[class_index]
        return self._parts(class_index, t)

    def _parts(self, class_index: Array, t: Array) -> Array:
        (quantity,) = self.system.equations.quantity(t[..., None], self.system.table[class_index])
        return np.swapaxes(self.weight[class_index][..., None] * quantity, -1, -2)

    @cached_property
    def _steady_parts(self) -> Array:
        return np.ascontiguousarray(self._parts(np.arange(len(self.size)), np.zeros(())))

    def part_range(self, start: Array, end: Array) -> Interval:
        """Bounds on `parts` over each of R spans of time, (R, C, n, F)."""
        shape = (len(start), *self._steady_parts.shape)
        if self.is_steady:
            parts = np.broadcast_to(self._steady_parts, shape)
            return parts, parts
        table = self.system.table
        low, high = self._quantity((start[:, None, None], end[:, None, None]), (table, table))
        return low.reshape(shape) * self.weight[:, None], high.reshape(shape) * self.weight[:, None]

    @cached_property
    def _quantity(self) -> Enclosure:
        f = self.system.equations.formulas
        return Enclosure([f.time, f.row], inlined(f.quantity[:]), "a mean field")

    def seen_range(self, parts: Interval) -> Interval:
        """The least and the most that a player of each class can see, (R, C, F)."""
        low, high = (
            ((self.size @ part)[:, None] - part * (self.size > 0)[:, None]) / self.others
            for part in (parts[0].min(axis=2), parts[1].max(axis=2))
        )
        return low, high

    def sums(self, counts: Array, t: Array) -> Array:
        """From counts (..., C, n) at times (...), shape (..., F)."""
        parts = self.parts(np.arange(len(self.size)), t[..., None])
        return weighted(counts, parts)

    def fields(self, counts: Array, t: Array) -> Array:
        """The mean fields of everyone, (..., F)."""
        return self.sums(counts, t) / self.whole

    def seen(self, sums: Array, class_index: Array, state: Array, t: Array) -> Array:
        """The mean fields that each of P players sees, given everyone's sums (P, F)."""
        if self.is_steady:
            own = self._steady_parts[class_index, state]
        else:
            own = self._parts(class_index, t)[np.arange(len(class_index)), state]
        return (sums - own) / self.others[class_index]


def weighted(counts: Array, parts: Array) -> Array:
    """Σ counts·parts over classes and states, from shapes (..., C, n) and (..., C, n, F)."""
    groups = counts.shape[-2] * counts.shape[-1]
    flat = counts.reshape(*counts.shape[:-2], groups).astype(float)
    matrix = parts.reshape(*parts.shape[:-3], groups, parts.shape[-1])
    return flat @ matrix if matrix.ndim == 2 else (flat[..., None, :] @ matrix)[..., 0, :]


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
