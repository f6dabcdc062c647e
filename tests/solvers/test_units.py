"""A change of units changes neither whether a game solves nor its answer."""

from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from rescaled_games import GAMES, Units

import seli_ocp as so

FACTORS = st.floats(-6, 6).map(lambda exponent: 10.0**exponent)


@cache
def in_natural_units(make):
    return so.solve(make(Units()), "indirect", 1e-11)


@pytest.mark.parametrize("method", ["direct", "indirect"])
@pytest.mark.parametrize("make", GAMES)
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@given(st.builds(Units, FACTORS, FACTORS, FACTORS, FACTORS))
@example(Units(1e-6, 1e6, 1e-6, 1e6))
@example(Units(1e6, 1e-6, 1e6, 1e-6))
def test_rescaling(make, method, units):
    """`tol` is absolute for a control and for the time of a jump, so large ones get 12 digits."""
    has_jump = make.__name__ in ("vaccination", "s_shaped_spending")
    tol = max(1e-8, 1e-12 * units.control, 1e-11 * units.time * has_jump)
    eq, exact = so.solve(make(units), method, tol), in_natural_units(make)
    t, close = np.linspace(0, exact.horizon, 97)[1:-1], {"rtol": 0, "atol": 10 * tol}
    assert_allclose(eq.control("a", t * units.time) / units.control, exact.control("a", t), **close)
    for state in eq.states:
        assert_allclose(
            eq.distribution(state, t * units.time), exact.distribution(state, t), **close
        )
        assert_allclose(
            eq.value(state, t * units.time) / units.cost, exact.value(state, t), **close
        )
    assert_allclose(eq.junctions[0] / units.time, exact.junctions[0], rtol=0, atol=1e3 * tol)
    for name, price in exact.shadow_prices.items():
        assert_allclose(eq.shadow_prices[name] * units.budget / units.cost, price, **close)
