"""A game's transition rates, state by state: their values at points and their bounds on boxes."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..model.game import Game
from ..numerics import Array
from ..numerics.intervals import Interval
from .views import views_of

# By how much rounding may take a rate below zero, or past a bound that was found for it.
RATE_SLACK = 1e-9


class Rates:
    """Shapes use C classes and n states. The mean fields, the controls and the W targets are those
    in a state's view, and a `slot` is a place among those targets."""

    def __init__(self, game: Game) -> None:
        self.game, self.views = game, views_of(game.system.equations)
        self._names = [f"a rate out of {state}" for state in game.states]

    def bounds(self, t: Interval, field: Interval, control: Interval) -> Interval:
        """Shape (R, C, n, W), from times (R,), fields (R, C, n, K) and all controls (R, C, A)."""
        own = control[0][..., self.views.controls], control[1][..., self.views.controls]
        low, high = self.views.rates.bounds(self._names, t, self.game.system.table, field, own)
        # A rate that is surely negative is still tried, so that it is reported.
        return low * (1 - RATE_SLACK), np.abs(high) * (1 + RATE_SLACK)

    def at(
        self, class_index: Array, source: Array, slot: Array, t: Array, field: Array, control: Array
    ) -> Array:
        """The rates of P moves, each with its own class, time, mean fields and controls."""
        rows = self.views.rates.at(source, t, self.game.system.table[class_index], field, control)
        rates = rows[np.arange(len(t)), slot]
        if not (is_valid := np.isfinite(rates) & (rates > -RATE_SLACK)).all():
            k = np.argmin(is_valid)
            raise self.refusal(
                f"is {rates[k]:g}", class_index[k], source[k], slot[k], t[k], field[k]
            )
        return rates

    def refusal(
        self, problem: str, class_index: int, source: int, slot: int, t: float, field: Array
    ) -> InputError:
        """The error for a rate that no Markov chain can have."""
        states, target = self.game.states, self.views.targets[source, slot]
        names = (self.game.mean_fields[k] for k in self.views.fields[source])
        seen = (f", {name} = {x:.4g}" for name, x in zip(names, field, strict=True))
        return InputError(
            f"the rate {states[source]}→{states[target]} {problem} in class {class_index + 1} at "
            f"t = {t:.4g}{''.join(seen)}, which the finite game can reach"
        )
