"""Run every cell of the table in docs/combinations.md, each on a tiny game."""

import re
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from matplotlib.text import Text

import seli_ocp as so

TOL, STEP = 1e-4, 0.02
close = partial(pytest.approx, abs=5 * TOL)


def market(states=2, effort=1.0, counts_entrants=False):
    """Players pay `rent` outside, and for crowding inside. Further states lie on the way out."""
    names = ["out", "in", *(f"leaving_{k}" for k in range(states - 2))]
    m = so.Model(names)
    enter = m.control("enter", "out", bounds=(0, 1))
    inside = m.mean_field("inside", m.occupancy("in"))
    m.transition("out", "in", m.parameter("speed", 2.0) * enter)
    for source, target in zip(names[1:], [*names[2:], "out"], strict=True):
        m.transition(source, target, 0.5)
    m.running_cost("out", m.parameter("rent", 1.0) + (effort * enter / 2 + 0.1) * enter)
    m.running_cost("in", 3 * inside)
    if counts_entrants:
        m.running_cost("out", enter * m.mean_field("entrants", enter * m.occupancy("out")) / 4)
    return m.build(1.0, "out")


class Case(NamedTuple):
    """A result, with the call that gave it: `solver(game, **options)`."""

    result: object
    solver: object
    game: so.Game
    options: dict


@cache
def case(kind):
    game, solver, options = market(), so.solve, {"method": "indirect"}
    if kind == "Mixed":
        game = market(effort=0.0)
    elif kind == "Budget":
        game = game.add_budget("tries", {"out": lambda v: v.enter}, limit=0.05)
    elif kind == "Discount":
        game = game.with_discount(0.5)
    elif kind == "Controls":
        game = market(counts_entrants=True)
    elif kind == "Many states":
        game = market(states=25)
    elif kind == "Stationary":
        solver, options = so.solve_stationary, {}
    elif kind == "Plan":
        totals = {"effort": (lambda v: v.speed**2, 0.5)}
        solver, options = so.solve_planner, {"levers": {"speed": (0.5, 2)}, "totals": totals}
    elif kind == "Policy":
        solver, options = so.evaluate, {"policy": {"enter": 0.5}}
    result = solver(game, tol=TOL, **options)
    assert (kind == "Mixed") == any(getattr(result, "mixed", ()))
    assert all(price > 0 for price in result.shadow_prices.values())
    return Case(result, solver, game, options)


@cache
def equilibrium(kind):
    """The equilibrium over time of the result's game, solved without the result's help."""
    result, solver, *_ = case(kind)
    return result if solver is so.solve else so.solve(result.game, "indirect", TOL)


@cache
def followed(kind):
    result = case(kind).result
    return so.evaluate(result.game, result, TOL)


@cache
def swept(kind):
    _, solver, game, options = case(kind)
    grid = {"rent": [1 - STEP, 1 + STEP]}
    return so.sweep(game, grid, solver=solver, tol=TOL / 10, workers=1, **options)["cost"]


def inside(result):
    return result.mean_field("inside", *([1.0] if isinstance(result, so.Solution) else []))


def solves(method, kind, game, result):
    options = {"damping": 0.5, "max_iterations": 30} if method == "sweep" else {}
    found = so.solve(game, method, TOL, guess=result, **options)
    assert inside(found) == close(inside(equilibrium(kind)))


def solves_stationary(kind, game, result):
    rest = so.solve_stationary(game, TOL, guess=result)
    entering = 2 * rest.control("enter") * rest.distribution("out")
    assert entering == close(0.5 * inside(rest)) and inside(rest) > 0.01


def plans(kind, game, result):
    least = so.solve_planner(game, TOL, guess=result).cost
    assert 0.9 * equilibrium(kind).cost < least < equilibrium(kind).cost + TOL


def starts_from(kind, game, result):
    assert game.with_initial(result).initial["in"] == close(inside(result))


def evaluates(kind, game, result):
    if kind == "Stationary":
        assert inside(so.evaluate(game.with_initial(result), result, TOL)) == close(inside(result))
    else:
        assert followed(kind).cost == close(result.cost)


def responds(kind, game, result):
    reply = so.best_response(game, result, "indirect", TOL)
    if kind == "Stationary":  # far from the horizon, the stationary control is best
        reply = so.best_response(game.with_parameters(horizon=20), result, "indirect", TOL)
        assert reply.control("enter", 0.0) == close(result.control("enter"))
    elif kind in ("Plan", "Policy"):
        assert reply.cost < result.cost - 10 * TOL
    else:
        assert reply.cost == close(result.cost)


def verifies(kind, game, result):
    assert (so.verify(game, result).error_estimate <= TOL) == (kind != "Policy")


def differentiates(kind, game, result):
    slope = so.sensitivities(result, "rent", tol=1e-3)["rent"].cost
    assert slope == pytest.approx(np.diff(swept(kind))[0] / (2 * STEP), rel=2e-3)


def sweeps(kind, game, result):
    assert swept(kind).mean() == close(result.cost) and np.diff(swept(kind)) > STEP


def searches(kind, game, result):
    """Crowding makes the equilibrium unique."""
    (found,) = so.find_equilibria(game, starts=1, tol=TOL, stationary=kind == "Stationary")
    assert inside(found) == close(inside(result if kind == "Stationary" else equilibrium(kind)))


def compares(kind, game, result):
    trials = so.compare(game, ["indirect"], TOL, guess=result).trials
    assert trials["indirect"].solution.cost == close(equilibrium(kind).cost)


def replans(kind, game, result):
    mission = so.replan(game, 2, method="indirect", tol=TOL, guess=result)
    assert mission.windows[1].mean_field("inside", 0.0) == close(inside(equilibrium(kind)))


def simulates(kind, game, result):
    cost = so.simulate(game, result, 500, replications=8, times=2).cost
    assert abs(cost.mean - followed(kind).cost) < 5 * cost.error < 0.1


def plays_exactly(kind, game, result):
    """Two players know where the other is, which is worth something to each."""
    exact = so.finite.solve_exact(game, 2, tol=1e-2, times=2)
    assert 0.6 < exact.cost / equilibrium(kind).cost < 1


def follows_exactly(kind, game, result):
    """Rates ignore the crowd and costs are linear in it, so two pay what a continuum does."""
    exact = so.finite.solve_exact(game, 2, policy=result, tol=1e-3, times=2)
    assert exact.cost == pytest.approx(followed(kind).cost, abs=2e-3)


def is_stored(kind, game, result):
    result.save("run.npz")
    loaded = so.load("run.npz")
    assert (loaded.cost, inside(loaded)) == (result.cost, inside(result))


def is_drawn(kind, game, result):
    assert any("enter" in text.get_text() for text in result.plot().findobj(Text))


CHECKS = {
    **{
        f'`solve(game, "{x}", guess=result)`': partial(solves, x)
        for x in ("direct", "indirect", "sweep")
    },
    "`solve_stationary(game, guess=result)`": solves_stationary,
    "`solve_planner(game, guess=result)`": plans,
    "`game.with_initial(result)`": starts_from,
    "`evaluate(game, result)`": evaluates,
    "`best_response(game, result)`": responds,
    "`verify(game, result)`": verifies,
    "`sensitivities(result)`": differentiates,
    "`sweep(game, grid, solver=...)`": sweeps,
    "`find_equilibria(game)`": searches,
    "`compare(game, guess=result)`": compares,
    "`replan(game, 2, guess=result)`": replans,
    "`simulate(game, result, players)`": simulates,
    "`finite.solve_exact(game, players)`": plays_exactly,
    "`finite.solve_exact(game, players, policy=result)`": follows_exactly,
    "`result.save(path)`, `load(path)`": is_stored,
    "`result.plot()`": is_drawn,
}


def tables():
    page = (Path(__file__).parent.parent / "docs" / "combinations.md").read_text(encoding="utf-8")
    for block in re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE):
        header, _, *rows = (
            [x.strip() for x in line.split("|")[1:-1]] for line in block.splitlines()
        )
        yield header, rows


((_, *KINDS), CALLS), (_, REASONS) = tables()
CELLS = [
    pytest.param(kind, row[0], row[column], id=f"{kind}-{row[0].strip('`')}")
    for column, kind in enumerate(KINDS, 1)
    for row in CALLS
]


def test_every_check_and_every_reason_is_in_the_table():
    assert [row[0] for row in CALLS] == list(CHECKS)
    assert {mark for row in CALLS for mark in row[1:]} == {"✓", *(row[0] for row in REASONS)}


@pytest.mark.parametrize(("kind", "call", "mark"), CELLS)
def test_cell(kind, call, mark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = case(kind).result
    check = partial(CHECKS[call], kind, result.game, result)
    if mark == "✓":
        check()
    else:
        ((_, _, error, words),) = (row for row in REASONS if row[0] == mark)
        with pytest.raises(getattr(so, error.strip("`")), match=words):
            check()
