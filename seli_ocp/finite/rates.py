"""A game's transition rates, state by state: their values at points and their bounds on boxes."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..model.game import Game
from ..model.inlining import inlined
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure, Interval

# Covers the rounding of the bounds themselves.
_SLACK = 1e-9


class Rates:
    """Shapes use C classes, n states, A controls and F mean fields."""

    def __init__(self, game: Game) -> None:
        self.game = game
        f = game.system.equations.formulas
        inputs = [f.time, f.row, f.field, f.control]
        rows = [f.rates[i, :].T for i in range(len(game.states))]
        self._values = [Batch(inputs, [row]) for row in rows]
        self._bounds = [
            Enclosure(inputs, inlined(row), f"a rate out of {state}")
            for row, state in zip(rows, game.states, strict=True)
        ]

    def bounds(self, t: Interval, field: Interval, control: Interval) -> Interval:
        """Shape (R, C, n, n), from times (R,), fields by state (R, C, n, F), controls (R, C, A)."""
        table = self.game.system.table
        times = t[0][:, None, None], t[1][:, None, None]
        rows = [
            bound(times, (table, table), (field[0][:, :, i], field[1][:, :, i]), control)
            for i, bound in enumerate(self._bounds)
        ]
        low, high = (np.stack(ends, axis=2) for ends in zip(*rows, strict=True))
        # A rate that is surely negative is still tried, so that it is reported.
        return low * (1 - _SLACK), np.abs(high) * (1 + _SLACK)

    def at(
        self,
        class_index: Array,
        source: Array,
        target: Array,
        t: Array,
        field: Array,
        control: Array,
    ) -> Array:
        """The rates of P moves, each with its own class, time, mean fields and controls."""
        table, rates = self.game.system.table, np.empty(len(t))
        for state, values in enumerate(self._values):
            if len(own := np.flatnonzero(source == state)):
                (row,) = values(t[own, None], table[class_index[own]], field[own], control[own])
                rates[own] = row[np.arange(len(own)), target[own]]
        if not (is_valid := np.isfinite(rates) & (rates > -_SLACK)).all():
            k = np.argmin(is_valid)
            raise self.refusal(
                f"is {rates[k]:g}", class_index[k], source[k], target[k], t[k], field[k]
            )
        return rates

    def refusal(
        self, problem: str, class_index: int, source: int, target: int, t: float, field: Array
    ) -> InputError:
        """The error for a rate that no Markov chain can have."""
        states = self.game.states
        seen = (f", {name} = {x:.4g}" for name, x in zip(self.game.mean_fields, field, strict=True))
        return InputError(
            f"the rate {states[source]}→{states[target]} {problem} in class {class_index + 1} at "
            f"t = {t:.4g}{''.join(seen)}, which the finite game can reach"
        )
