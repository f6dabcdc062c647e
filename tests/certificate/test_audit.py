"""The audit alone: it exposes each kind of defect, and never claims more than the true error."""

from dataclasses import replace

import numpy as np
import pytest
import released
from campaign import difference

import seli_ocp as so
from seli_ocp.certificate.audit.stationary import audit_stationary
from seli_ocp.certificate.audit.timed import audit

SIZE = 1e-6


def audited(game, result):
    check = audit if isinstance(result, so.Solution) else audit_stationary
    return check(game.spec, replace(result, certificate=so.Certificate(0.0, 0.0, 0.0)))


@pytest.fixture(scope="module")
def rationed():
    """It has classes, a budget that binds, steps in time, formulas and a terminal cost."""
    return so.solve(released.rationed().with_discount([0.0, 0.3]), "indirect", 1e-10)


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("mass", "the probability of S of class 2"),
        ("value", "the value in S of class 2"),
        ("control", "the control caution of class 2"),
        ("field", "the mean field infected"),
    ],
)
def test_one_spoiled_cell_gives_a_bound_below_its_error(rationed, name, place):
    curve = getattr(rationed.curves, name)
    coefficients = curve.coefficients.copy()
    coefficients[-3, 0, 0] += SIZE
    spoiled = replace(rationed.curves, **{name: replace(curve, coefficients=coefficients)})
    found = audited(rationed.game, replace(rationed, curves=spoiled))
    assert SIZE / 100 < found.error_estimate <= SIZE and place in found.worst


def test_a_wrong_price_is_exposed(rationed):
    spoiled = replace(rationed.curves, price=rationed.curves.price + SIZE)
    found = audited(rationed.game, replace(rationed, curves=spoiled))
    assert SIZE / 100 < found.error_estimate <= SIZE


@pytest.mark.parametrize("change", [SIZE, -SIZE], ids=["unspent", "overspent"])
def test_a_budget_that_is_missed_is_exposed(rationed, change):
    found = audited(rationed.game.with_parameters(allowance=0.25 + change), rationed)
    assert found.error_estimate > SIZE / 100 and "the budget care" in found.worst


@pytest.mark.parametrize(("intervals", "degree"), [(3, 2), (5, 4), (20, 3), (7, 8)])
def test_the_bound_is_below_the_true_error_of_a_coarse_result(paper, intervals, degree):
    coarse = so.solve(paper.game, "indirect", mesh=intervals, degree=degree)
    assert 0 < audited(paper.game, coarse).error_estimate <= difference(coarse, paper)


def one_control(cost, bounds):
    m = so.Model(["A", "B"])
    m.transition("A", "B", 1)
    m.transition("B", "A", 1)
    m.running_cost("A", cost(m.control("a", "A", bounds=bounds)))
    return m.build(1, "A")


@pytest.mark.parametrize("solve", [so.solve, so.solve_stationary])
def test_a_minimum_that_is_only_local_is_exposed(solve):
    """The concave cost rises from a = 0, and yet is lower at a = 1."""
    result = solve(one_control(lambda a: a - 2 * a**2, (0, 0.25)))
    found = audited(one_control(lambda a: a - 2 * a**2, (0, 1)), result)
    assert found.error_estimate > 1e-3 and "the minimum of H in A" in found.worst


def test_a_control_outside_its_bounds_is_exposed():
    result = so.solve(one_control(lambda a: -a, (0, 1)), "indirect")
    found = audited(one_control(lambda a: -a, (0, 1 - SIZE)), result)
    assert found.error_estimate == pytest.approx(SIZE) and "range of the control a" in found.worst


def test_a_control_on_a_large_bound_is_not_refused():
    result = so.solve(one_control(lambda a: -a / 1e9, (0, 1e9)), "indirect", 1e-4)
    assert audited(result.game, result).error_estimate < 1e-12


@pytest.mark.parametrize("name", ["mass", "value", "control", "field"])
@pytest.mark.parametrize("discount", [0.0, 0.5])
def test_a_spoiled_stationary_result_is_exposed(name, discount):
    rest = so.solve_stationary(so.games.herding().with_discount(discount))
    spoiled = getattr(rest.profile, name).copy()
    spoiled[..., 0] += SIZE
    found = audited(rest.game, replace(rest, profile=rest.profile._replace(**{name: spoiled})))
    assert SIZE / 100 < found.error_estimate <= SIZE


def test_wrong_probabilities_of_a_softmax_are_exposed():
    def game(temperature):
        m = so.Model(["C", "L", "R"])
        left, right = m.choice(["left", "right"], state="C", temperature=temperature)
        m.transition("C", "L", left)
        m.transition("C", "R", right)
        m.running_cost("L", 1)
        return m.build(1, "C")

    eq = so.solve(game(0.5), "indirect", 1e-10)
    coefficients = eq.curves.control.coefficients.copy()
    coefficients[:, 0] += np.array([SIZE, -SIZE])
    spoiled = replace(eq.curves, control=replace(eq.curves.control, coefficients=coefficients))
    found = audited(eq.game, replace(eq, curves=spoiled))
    assert SIZE / 100 < found.error_estimate <= SIZE and "the control" in found.worst
