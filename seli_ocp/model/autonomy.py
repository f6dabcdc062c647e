"""Refuse a game that has no stationary form, as something in it varies in time."""

from __future__ import annotations

from itertools import compress

import casadi as ca

from ..errors import InputError, listing
from .game import Game
from .graph import column, depend_on


def check_autonomous(game: Game) -> None:
    """Raise if a term or a budget's price varies in time. Terminal costs play no part at rest."""
    spec, f = game.spec, game.system.equations.formulas
    if game.budgets and game.system.discount.any():
        raise InputError(
            f"the budget {game.budgets[0]} has no stationary price in a game with a discount, as "
            "players then spend early and the price keeps rising; set the discount to 0, or "
            "charge the usage as a running cost"
        )
    varying = list(compress(game.parameters, depend_on(f.parameters, f.time)))
    clocks = column([spec.time, *(spec.parameters[name].symbol for name in varying)])
    terms = {
        **{f"the rate {i}→{j}": rate for (i, j), rate in spec.rates.items()},
        **{f"the running cost in {i}": cost for i, cost in spec.running_costs.items()},
        **{
            f"the budget {name} in {i}": usage
            for name, budget in spec.budgets.items()
            for i, usage in budget.usage.items()
        },
        **{f"the mean field {name}": item.quantity for name, item in spec.mean_fields.items()},
        **{f"the output {name}": output for name, output in spec.outputs.items()},
    }
    needed = "a stationary equilibrium needs terms that are constant"
    for what in compress(terms, depend_on(column(terms.values()), clocks)):
        used = [x for x in varying if ca.depends_on(terms[what], spec.parameters[x].symbol)]
        through = f", through the parameter {listing(used)}" if used else ""
        raise InputError(f"{what} varies in time{through}; {needed}")
    if varying:
        raise InputError(f"the parameter {varying[0]} varies in time; {needed}")
