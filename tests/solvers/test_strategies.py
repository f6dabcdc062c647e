"""Which strategy solves a timed game depends on the game, and not on storage or on the limits."""

import time

import pytest
from general_games import general_game
from mixed import left_or_right
from mixed_games import mixed_game

import seli_ocp as so
from seli_ocp.model import formulas
from seli_ocp.numerics import interrupts
from seli_ocp.solvers import driver, strategies
from seli_ocp.systems.multiphase.search import MixedSearch


@pytest.fixture
def tried(monkeypatch):
    """The names of the strategies that took steps, in order."""
    names = []

    def drive(given, history, *limits):
        def watched(strategy):
            def results():
                before = len(history.steps)
                try:
                    yield from strategy.results()
                finally:
                    names.extend([strategy.name] if len(history.steps) > before else [])

            return strategy._replace(results=results)

        return driver.drive([*map(watched, given)], history, *limits)

    monkeypatch.setattr(strategies, "drive", drive)
    return names


def with_spare_states(size):
    """Left or right, with states that nobody visits."""
    m = so.Model(["C", "L", "R"] + [f"spare{i}" for i in range(size - 3)])
    left, right = m.choice(["left", "right"], state="C")
    m.transition("C", "L", left)
    m.transition("C", "R", right)
    m.running_cost("L", m.mean_field("in_left", m.occupancy("L")))
    m.running_cost("R", 2 * m.mean_field("in_right", m.occupancy("R")))
    return m.build(5, "C")


@pytest.mark.parametrize("method", ["direct", "indirect"])
@pytest.mark.parametrize("size", [24, 25, 200])
def test_states_that_nobody_visits_change_nothing(size, method, tried):
    """At 200 states the search for arcs comes last, and the others must leave it its share."""
    assert so.solve(with_spare_states(size), method).cost == pytest.approx(2.342302129356, abs=1e-8)
    assert tried[-1] == "the interior-point path"
    assert ("continuation in the horizon" in tried) == (size == 200)


@pytest.mark.parametrize(
    ("make", "last"),
    [
        (lambda: general_game(0), "Newton's method"),
        (left_or_right, "the interior-point path"),
        (lambda: general_game(1414), "continuation in the horizon"),
    ],
    ids=["pure", "mixed", "stalling"],
)
def test_sparse_storage_changes_neither_the_strategies_nor_the_answer(
    make, last, tried, monkeypatch
):
    dense = so.solve(make(), "indirect", 1e-5)
    first, tried[:] = tried.copy(), []
    monkeypatch.setattr(formulas, "MOST_DENSE_STATES", 0)
    sparse = so.solve(make(), "indirect", 1e-5)
    assert sparse.game.system.equations.formulas.is_sparse
    assert tried == first and first[-1] == last
    assert sparse.cost == pytest.approx(dense.cost, rel=2e-5)


@pytest.mark.parametrize("make", [so.seli, left_or_right], ids=["pure", "mixed"])
def test_limits_that_just_suffice_are_not_divided(make, monkeypatch):
    """The clock counts its own readings."""
    readings = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(readings)))
    free = so.solve(make(), "indirect", max_seconds=1e8)
    needed = next(readings)
    tight = so.solve(make(), "indirect", max_iterations=free.iterations, max_seconds=needed)
    assert tight.cost == free.cost


def test_a_smoothing_cost_leads_to_a_game_that_stalls(tried, monkeypatch):
    """Continuation in the horizon finds the same cost."""
    for other in ("marching", "horizon"):
        monkeypatch.setattr(strategies._Search, other, lambda _: [])
    assert so.solve(general_game(58), "indirect").cost == pytest.approx(0.31339955, abs=2e-8)
    assert tried[-1] == "continuation in a smoothing cost"


def test_forward_marching_mends_a_stall(tried, monkeypatch):
    monkeypatch.setattr(strategies._Search, "horizon", lambda _: [])
    assert so.solve(general_game(58), "indirect").cost == pytest.approx(0.31339955, abs=2e-8)
    assert tried[-1] == "forward marching"


def test_a_search_for_arcs_that_finds_none_leaves_the_others_their_time(tried, monkeypatch):
    """Newton's method solves this game, but only after a pause. Each failure takes a second."""
    clock = [0.0]

    def endless(search, *_):
        search.history.note(1.0, 0)
        while True:
            clock[0] += 1
            interrupts.check()
            yield None

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(MixedSearch, "candidates", endless)
    assert so.solve(mixed_game(7), "indirect", 1e-6, max_seconds=100).converged
    assert tried[1:] == ["the interior-point path", "Newton's method, resumed"]
