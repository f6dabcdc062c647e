"""Audit a stationary equilibrium, whose equations are algebraic."""

from __future__ import annotations

import numpy as np

from ...model.spec import Spec
from ...results.certificate import Certificate
from ...results.stationary import StationarySolution
from .evidence import (
    Evidence,
    better_controls,
    broken_limits,
    infeasibility,
    lost_probability,
    unbalanced_slopes,
)
from .terms import Measured, RawGame


@np.errstate(all="ignore")
def audit_stationary(spec: Spec, result: StationarySolution) -> Certificate:
    """Return the result's certificate, with its error raised to what the audit can show."""
    game, found, names = RawGame(spec, result.classes), Evidence(), result.names
    equations, classes, profile = game.equations, game.classes, result.profile
    mass, value, control, field = profile.mass, profile.value, profile.control, profile.field
    price = np.broadcast_to(profile.price, game.limit.shape)
    at = game.point(classes, np.zeros(len(classes)), price, mass, value, control, field)

    flux = equations.flux(at)
    found.note(np.abs(flux.value) / flux.leverage, "the flow into", names.states, classes)
    found.note(lost_probability(mass), "the total probability", class_index=classes)
    made, leverage = (game.share @ (game.reach * x) for x in equations.quantities(at))
    found.note(np.abs(made - field) / (1 + leverage), "the mean field", names.mean_fields)

    # With a discount, H = ρu. With none, H is the average cost ahead, which no move changes in the
    # mean; and the values have mean zero.
    height, leverage = equations.heights(at)
    rho, unit = game.discount[:, None], np.maximum(np.abs(value), 1.0)
    bound = np.abs(height - rho * value) / (leverage + rho * unit)
    if not rho.all():
        rate, source, target = equations.rates(at), equations.source, equations.target
        change, drift = height[:, target] - height[:, source], np.zeros((2, *mass.shape))
        sway = rate.value * (leverage[:, target] + leverage[:, source]) + rate.leverage * abs(
            change
        )
        np.add.at(drift.T, source, np.array([rate.value * change, sway]).T)
        mean = np.abs((mass * value).sum(axis=1)) / (np.abs(value) + mass * unit).sum(axis=1)
        bound = np.where(rho > 0, bound, np.fmax(np.abs(drift[0]) / drift[1], mean[:, None]))
    found.note(bound, "the value in", names.states, classes)

    bound = np.fmax(infeasibility(game, classes, control), unbalanced_slopes(game, classes, at))
    found.note(bound, "the control", names.controls, classes)
    found.note(better_controls(game, classes, at), "the minimum of H in", names.states, classes)

    accrued, leverage = equations.accruals(at)
    cost = result.class_costs[:, None]
    bound = np.abs(accrued[:, :1] - cost) / (leverage[:, :1] + np.maximum(np.abs(cost), 1.0))
    found.note(bound, "the cost", class_index=classes)
    limit = game.limit / np.reshape(np.asarray(spec.parameters["horizon"].value), (-1, 1))
    bound = broken_limits(Measured(accrued[:, 2:], leverage[:, 2:]), limit, price)
    found.note(bound, "the budget", names.budgets, classes)
    return found.added_to(result.certificate)
