"""SELI with each kind of tweak: the two methods agree, and a budget's price is a derivative."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import seli_ocp as so

T = np.linspace(0, 0.9, 181)


def entropy(v):
    return v.alpha * ca.log(v.alpha) + (1 - v.alpha) * ca.log(1 - v.alpha)


def with_budget(game, limit=0.2):
    game = game.add_parameter("allowance", limit)
    return game.add_budget("inspecting", {"E": 1, "L": 1}, limit=lambda v: v.allowance)


TWEAKS = {
    "quartic": lambda g: g.add_running_cost("S", lambda v: 5000 * v.alpha**4),
    "entropy": lambda g: g.add_running_cost("S", entropy),
    "terminal": lambda g: g.add_terminal_cost("I", lambda v: 5 + 10 * v.theta),
    "pulse": lambda g: g.with_parameters(attack_rate=so.Steps([0.3, 0.5], [0.2, 0.8, 0.2])),
    "budget": with_budget,
}


@pytest.mark.parametrize("tweak", TWEAKS)
def test_direct_and_indirect_agree(tweak, paper):
    game = TWEAKS[tweak](so.seli())
    direct, indirect = (so.solve(game, method, tol=5e-9) for method in ("direct", "indirect"))
    assert np.abs(direct.control("alpha", T) - paper.control("alpha", T)).max() > 1e-3
    assert_allclose(direct.control("alpha", T), indirect.control("alpha", T), rtol=0, atol=1e-8)
    for name in game.mean_fields:
        assert_allclose(direct.mean_field(name, T), indirect.mean_field(name, T), rtol=0, atol=1e-8)
    for state in game.states:
        one, other = direct.distribution(state, T), indirect.distribution(state, T)
        assert_allclose(one, other, rtol=0, atol=1e-8)
        one, other = direct.value(state, T), indirect.value(state, T)
        assert (np.abs(one - other) <= 1e-8 * np.maximum(1, np.abs(other))).all()


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_a_shadow_price_is_what_more_budget_saves(method):
    fields, limit, step = (
        {"theta": lambda t: 0.02 * t, "eta": 0.6},
        np.array([0.2, 0.5, 0.15, 0.21]),
        1e-4,
    )
    less, at, more = (
        so.best_response(with_budget(so.seli(), limit + change), fields, method, tol=1e-9)
        for change in (-step, 0, step)
    )
    price = at.shadow_prices["inspecting"]
    assert_allclose(price, (less.class_costs - more.class_costs) / (2 * step), rtol=1e-5, atol=1e-5)
    used = simpson(at.distribution("E", T) + at.distribution("L", T), x=T)
    assert (price > 0).tolist() == [True, False, True, True]
    assert_allclose(used[price > 0], limit[price > 0], atol=1e-6)
    assert used[1] < limit[1]
