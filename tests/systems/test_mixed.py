"""Mixed equilibria: known answers, the certificate, failures, and the studies on them."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from general_campaign import play
from mixed import left_or_right
from mixed_campaign import MIXED
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import seli_ocp as so
from seli_ocp.certificate.mixed import certify_mixed
from seli_ocp.cli import main
from seli_ocp.numerics import barrier
from seli_ocp.numerics.piecewise import Piecewise
from seli_ocp.response.problem import Problem
from seli_ocp.systems.multiphase import solve

both_methods = pytest.mark.parametrize("method", ["direct", "indirect"])


def close(found, known, tol=1e-9):
    assert_allclose(np.squeeze(found), known, rtol=0, atol=tol)


@pytest.fixture(scope="module")
def entry():
    return so.solve(so.games.entry(), "indirect", 1e-9)


def entry_arc(rate=2.0, leaving=0.5, outside=1.0, fee=0.4, crowding=2.0, horizon=4.0):
    """In closed form: the crowd on the arc, the control there, and the arc's ends."""
    gap = fee / rate
    crowd = (outside - leaving * gap) / crowding
    start = -np.log(1 - crowd * (rate + leaving) / rate) / (rate + leaving)

    def gap_with(left):
        fading = 1 - np.exp(-leaving * left)
        return (outside * fading - crowding * crowd * fading * (2 - fading) / 2) / leaving - gap

    return (
        crowd,
        leaving * crowd / (rate * (1 - crowd)),
        start,
        horizon - brentq(gap_with, 0, horizon, xtol=1e-15),
    )


@both_methods
def test_entry(method):
    """The numbers here and in the next two tests are from closed forms, or SciPy."""
    eq = so.solve(so.games.entry(), method, 1e-9)
    ((name, *ends),) = eq.mixed[0]
    close([ends, eq.junctions[0]], [[0.330671429274, 3.065709383793]] * 2)
    t = np.linspace(0.3306714293, 3.0657093837, 200)
    close(eq.control(name, t), 9 / 44)
    close(eq.control(name, [0.3306714292, 3.0657093839]), [1, 0])
    close(eq.value("out", t) - eq.value("in", t), 0.2)
    close([eq.cost, eq.mean_field("inside", 4)], [3.978176000393, 0.282055052823])


@both_methods
def test_distancing(method):
    eq = so.solve(so.games.distancing(), method, 1e-9)
    close(eq.junctions[0], [1.6080860394, 46.7815149569])
    close([eq.cost, *eq.control("distance", 25)], [25.5758224526, 0.4114126736])
    close(eq.mean_field("infected", [25, 50]), [0.3705098968, 0.5995220010])
    assert [span.control for span in eq.mixed[0]] == ["distance", "go_out"]


@both_methods
def test_left_or_right(method):
    eq = so.solve(left_or_right(), method, 1e-9)
    close(eq.control("left", np.linspace(0, 5, 200)), 2 / 3)
    close(eq.cost, 2.342302129356)
    assert eq.mixed == [[("left", 0, 5), ("right", 0, 5)]] and not len(eq.junctions[0])


@pytest.mark.parametrize("seed", range(6))
def test_entry_with_other_numbers(seed):
    numbers = np.array([2, 0.5, 1, 0.4, 2, 8]) * np.random.default_rng(seed).uniform(0.85, 1.2, 6)
    names = "entry_rate", "exit_rate", "outside_cost", "entry_cost", "crowding_cost", "horizon"
    game = so.games.entry(**dict(zip(names, numbers, strict=True)))
    eq = so.solve(game, ("direct", "indirect")[seed % 2], 1e-9)
    crowd, control, *ends = entry_arc(*numbers)
    close(eq.junctions[0], ends)
    close(
        [eq.mean_field("inside", np.mean(ends)), *eq.control("enter", np.mean(ends))],
        [crowd, control],
    )


@pytest.mark.parametrize("numbers", [{"fee": 1e-6}, {"crowding": 1e4}], ids=["last", "first"])
def test_a_bang_arc_that_is_too_short_for_smoothing_to_show(numbers):
    names = {"fee": "entry_cost", "crowding": "crowding_cost"}
    eq = so.solve(so.games.entry(**{names[key]: x for key, x in numbers.items()}), "indirect")
    close(eq.junctions[0], entry_arc(**numbers)[2:], 1e-8)


def test_a_start_just_above_the_arc():
    eq = so.solve(so.games.entry(initial={"out": 0.54999, "in": 0.45001}), "indirect")
    close(eq.junctions[0][0], 2 * np.log(0.45001 / 0.45), 1e-8)


@both_methods
def test_an_outbreak_from_a_tiny_seed(method):
    """The arc's ends here and in the next test are from shooting with SciPy."""
    eq = so.solve(so.games.distancing(horizon=80, initial={"S": 1 - 1e-6, "I": 1e-6}), method)
    close(eq.junctions[0], [26.8815, 76.7815], 1e-4)


@both_methods
def test_sir_with_linear_distancing(method):
    m = so.Model(["S", "I", "R"])
    away = m.control("away", "S", bounds=(0, 1))
    m.transition("S", "I", 3 * (1 - away) * m.mean_field("ill", m.occupancy("I")))
    m.transition("I", "R", 1)
    m.running_cost("S", 0.5 * away)
    m.running_cost("I", 5)
    eq = so.solve(m.build(20, {"S": 0.99, "I": 0.01}), method)
    close(eq.junctions[0], [1.986378, 6.767434], 1e-6)


@both_methods
def test_a_tiny_quadratic_cost_rounds_the_jumps(method):
    eq = so.solve(so.games.entry().add_running_cost("out", lambda v: 1e-4 * v.enter**2), method)
    assert eq.mixed == [[]]
    close([*eq.junctions[0], *eq.control("enter", 2.0)], [*entry_arc()[2:], 9 / 44], 1e-2)


@both_methods
def test_a_crowding_cost_that_varies_in_time(method):
    """On the arc, crowding·m = 0.9, and the control is what keeps it so."""
    game = so.games.entry(crowding_cost=lambda v: 2 + 0.2 * ca.sin(2 * v.t))
    eq = so.solve(game, method, 1e-9)
    t = np.linspace(*eq.junctions[0], 100)[1:-1]
    crowd = 0.9 / (2 + 0.2 * np.sin(2 * t))
    growth = -(crowd**2) / 0.9 * 0.4 * np.cos(2 * t)
    close(eq.control("enter", t), (growth + 0.5 * crowd) / (2 * (1 - crowd)))


@both_methods
def test_players_stop_entering_ahead_of_a_step(method):
    """The crowd must shrink from 0.45 to 0.36 by exits alone, and it starts halfway before."""
    eq = so.solve(so.games.entry(crowding_cost=so.Steps([2], [2, 2.5])), method, 1e-9)
    close(eq.junctions[0][1:3], 2 + np.log(1.25) * np.array([-1, 1]))


@pytest.mark.parametrize(("time", "cost", "unit"), [(1e3, 1e-4, 1e3), (1e-3, 1e5, 1e-3)])
def test_units_change_nothing(time, cost, unit):
    game = so.games.entry(
        horizon=4 * time,
        entry_rate=2 / time / unit,
        exit_rate=0.5 / time,
        outside_cost=cost / time,
        entry_cost=0.4 * cost / time / unit,
        crowding_cost=2 * cost / time,
    )
    eq = so.solve(game.with_bounds("enter", (0, unit)), "indirect")
    close(eq.junctions[0] / time, entry_arc()[2:], 1e-8)


@both_methods
def test_a_budget_raises_the_price_of_entry(method):
    game = so.games.entry().add_budget("tries", {"out": lambda v: v.enter}, limit=0.4)
    eq = so.solve(game, method)
    (price,) = eq.shadow_prices["tries"]
    assert price > 0.1
    close(eq.junctions[0], entry_arc(fee=0.4 + price)[2:], 1e-7)


@both_methods
def test_two_classes_that_are_indifferent_together_act_as_one(method):
    start = {"out": [1, 0.8], "in": [0, 0.2]}
    eq = so.solve(so.games.entry(initial=start, share=[0.3, 0.7]), method, 1e-9)
    one, t = (
        so.solve(so.games.entry(initial={"out": 0.86, "in": 0.14}), tol=1e-10),
        np.arange(9) / 2,
    )
    close(eq.mean_field("inside", t), one.mean_field("inside", t))
    close(eq.junctions, [one.junctions[0]] * 2)
    close(*eq.control("enter", 2.0), 0.05)


@both_methods
def test_opposite_moves_of_which_only_the_net_flow_matters(method):
    """All head for A until m_A = 0.7, where both sites cost the same."""
    m = so.Model(["A", "B"])
    for here, there, rent, crowding in (("A", "B", 0, 1), ("B", "A", 0.1, 2)):
        m.transition(here, there, m.control(f"leave_{here}", here, bounds=(0, 1)))
        m.running_cost(here, rent + crowding * m.mean_field(f"crowd_{here}", m.occupancy(here)))
    eq, t = so.solve(m.build(5, "B"), method, 1e-9), np.linspace(1.3, 5, 30)
    close(eq.junctions[0], -np.log(0.3))
    close([eq.control("leave_A", t), 1 - eq.control("leave_B", t)], 0.3)


@both_methods
def test_rock_paper_scissors_settles_on_thirds(method):
    eq = so.solve(so.games.rock_paper_scissors(), method)
    close([eq.distribution(hand, [1.0, 4.0]) for hand in eq.states], 1 / 3, 1e-8)
    close(eq.junctions[0][-1], np.log(0.6 * 3), 1e-8)


def test_a_state_that_all_but_empties_keeps_its_flow_right():
    eq, t = so.solve(left_or_right(horizon=50), "indirect", 1e-9), np.linspace(0, 50, 501)
    close(eq.distribution("L", t), 2 / 3 * (1 - np.exp(-t)))
    close(
        eq.control("left", t) * np.minimum(np.exp(-t) / 1e-3, 1),
        2 / 3 * np.minimum(np.exp(-t) / 1e-3, 1),
    )


@pytest.mark.parametrize("method", ["direct", "indirect"])
@pytest.mark.parametrize("seed", [2, 4, 5, 8, 10, 19, 33])
def test_a_slice_of_the_campaign(seed, method):
    assert play(seed, [method], MIXED)[method].recheck < MIXED.tol


def test_the_recheck_fails_a_policy_that_is_no_equilibrium():
    p, game = MIXED.draw(2), MIXED.game(2)
    errors = MIXED.recheck(p, so.evaluate(game, dict.fromkeys(game.controls, 0.3)), MIXED.tol)
    assert min(errors["value"], errors["excess"]) > 1e-3 > 1e-6 > errors["distribution"]


def test_a_schedule_that_lacks_an_arc_is_mended(entry):
    """The guess has one arc. Here the control would have to be negative in the middle of it."""
    game = so.games.entry(crowding_cost=lambda v: 2 + 0.35 * ca.sin(3 * v.t))
    warm, cold = so.solve(game, "indirect", guess=entry), so.solve(game, "indirect")
    assert warm.iterations == 1 and len(warm.mixed[0]) == 2
    close(warm.junctions[0], cold.junctions[0], 2e-8)


class TestTheCertificate:
    def verdict(self, eq, **changes):
        curves = replace(eq.curves, **changes)
        return certify_mixed(Problem(eq.game.system), curves, 1e-11, 1e-9, eq.names).certificate

    @pytest.mark.parametrize("size", [1e-2, 1e-7])
    @pytest.mark.parametrize("term", [0, 7], ids=["offset", "ripple"])
    def test_a_wrong_control_on_the_arc(self, entry, term, size):
        curve = entry.curves.control
        coefficients = curve.coefficients.copy()
        coefficients[curve.mesh.locate(0, np.array(2.0))[0], term] += size
        check = self.verdict(entry, control=Piecewise(curve.mesh, coefficients))
        assert size <= check.error_estimate <= 4 * size
        assert "the control enter" in check.worst

    def test_a_right_one(self, entry):
        assert self.verdict(entry).error_estimate < 1e-9

    def test_an_arc_that_is_missing(self, entry):
        """Against the same control, a cheaper entry after t = 3.5 is a profitable deviation."""
        game = so.games.entry(entry_cost=lambda v: 0.4 - 0.4 * (v.t > 3.5))
        check = self.verdict(replace(entry, game=game))
        assert check.error_estimate > 0.1 and check.exploitability > 1e-3

    def test_a_policy_is_exploitable_by_its_error_on_the_arc(self, entry):
        def policy(level):
            return {"enter": so.Steps(entry.junctions[0], [1, level, 0])}

        right, wrong = (so.evaluate(entry.game, policy(x)).certificate for x in (9 / 44, 0.21))
        assert max(right.exploitability, right.control_gap) < 1e-8
        assert wrong.exploitability > 1e-4 and wrong.control_gap > 0.1


def weak_crowding(start, terminal, crowding):
    """On the arc 0.4 are inside. It lasts to T just if being out then costs 0.2."""
    m = so.Model(["out", "in"])
    enter = m.control("enter", "out", bounds=(0, 1))
    m.transition("out", "in", 2 * enter)
    m.transition("in", "out", 0.5)
    m.running_cost("out", 0.4 * enter)
    m.running_cost("in", crowding * (m.mean_field("inside", m.occupancy("in")) - 0.4) - 0.1)
    m.terminal_cost("out", terminal)
    return m.build(3, {"out": 1 - start, "in": start})


def test_a_span_leaves_out_a_brief_arc_on_a_bound():
    eq = so.solve(weak_crowding(0.400001, 0.198, 0.01), "indirect", 1e-8)
    close(eq.mixed[0][0].start, 2 * np.log1p(1e-6 / 0.4), 1e-8)


def test_an_arc_lasts_to_the_horizon_only_if_players_are_tied_there():
    (span,) = so.solve(weak_crowding(0.1, 0.2, 1e-3), "indirect", 1e-6).mixed[0]
    assert span.end == 3
    with pytest.raises(so.ConvergenceError):  # entry stops 1e-4 before T, which the search misses
        so.solve(weak_crowding(0.1, 0.2 - 1e-12, 1e-3), "indirect", 1e-6)


def chattering():
    """Entry takes two steps, so the control is in σ's fourth derivative, as in Fuller's problem."""
    m = so.Model(["out", "waiting", "in"])
    enter = m.control("enter", "out", bounds=(0, 1))
    m.transition("out", "waiting", 2 * enter)
    m.transition("waiting", "in", 1)
    m.transition("in", "out", 0.5)
    m.running_cost("out", 1 + 0.1 * enter)
    m.running_cost("waiting", 1)
    m.running_cost("in", 4 * m.mean_field("inside", m.occupancy("in")))
    return m.build(8, "out")


def test_a_control_that_chatters_is_named_with_a_close_iterate():
    with pytest.raises(so.ConvergenceError, match=r"keeps enter of class 1.*chatters") as caught:
        so.solve(chattering(), "indirect", 1e-6)
    best = caught.value.best
    assert not best.converged and best.certificate.exploitability < 1e-7
    close(best.mean_field("inside", 4.0), (1 - 0.05 * 0.5 * 1) / 4, 1e-5)


def test_arcs_that_do_not_multiply_are_not_said_to_chatter(monkeypatch):
    monkeypatch.setattr(solve, "_MOST_CROSSINGS", 0)
    monkeypatch.setattr(barrier, "_LOWEST", 1e-9)
    with pytest.raises(so.ConvergenceError, match=r"from about t = 0\.330\d to 3\.06") as x:
        so.solve(so.games.entry(), "indirect")
    assert "chatters" not in str(x.value)


def test_a_saved_result_keeps_its_spans_and_serves_as_a_guess(entry, tmp_path):
    entry.save(tmp_path / "entry.npz")
    loaded = so.load(tmp_path / "entry.npz")
    assert loaded.mixed == entry.mixed
    eq = so.solve(so.games.entry(entry_cost=0.45), guess=loaded)
    assert eq.iterations == 1
    close(eq.junctions[0], entry_arc(fee=0.45)[2:], 1e-8)


@pytest.mark.parametrize(
    "spans", [3, [[0, "enter", 1]], [[1, "enter", 1, 2]], [[0, "go", 1, 2]], [[0, "enter", 1, 9]]]
)
def test_damaged_spans_are_refused(entry, spans, tmp_path):
    entry.save(tmp_path / "entry.npz")
    arrays = dict(np.load(tmp_path / "entry.npz"))
    header = json.loads(arrays["header"].item()) | {"mixed": spans}
    np.savez(tmp_path / "entry.npz", **arrays | {"header": np.array(json.dumps(header).encode())})
    with pytest.raises(so.InputError, match="mixed in its header must be"):
        so.load(tmp_path / "entry.npz")


def test_the_best_response_to_a_mixed_equilibrium(entry):
    close(so.best_response(entry.game, entry).control("enter", 2.0), 9 / 44)
    dearer = so.best_response(so.games.entry(entry_cost=0.5), entry)
    assert dearer.control("enter", 2.0) == 0 and dearer.mixed == [[]]


def test_compare_and_sweep():
    found = so.compare(so.games.entry(), ["direct", "indirect"])
    assert max(found.differences["direct", "indirect"]) < 2e-8 and found.costate_gap < 1e-8
    fees = np.linspace(0.2, 0.5, 4)
    swept = so.sweep(so.games.entry(), {"entry_cost": fees}, method="indirect", keep=True)
    close(
        [swept.solution(k).junctions[0] for k in range(4)],
        [entry_arc(fee=x)[2:] for x in fees],
        1e-8,
    )


@pytest.mark.parametrize("feedback", [False, True])
def test_simulated_players_mix_too(entry, feedback):
    runs = so.simulate(entry.game, entry, players=1000, replications=20, feedback=feedback)
    assert abs(runs.cost.mean - entry.cost) < 4 * runs.cost.error < 0.05
    close(runs.mean_field("inside").mean[50], 0.45, 0.02)


def test_derivatives_against_the_closed_form(entry):
    found, numbers = so.sensitivities(entry), np.array([2, 0.5, 1, 0.4, 2, 4])
    names = "entry_rate", "exit_rate", "outside_cost", "entry_cost", "crowding_cost", "horizon"
    for name, step in zip(names, 1e-5 * np.eye(6), strict=True):
        slopes = np.subtract(entry_arc(*numbers + step), entry_arc(*numbers - step)) / 2e-5
        by = found[name]
        close(
            [by.mean_field("inside", 2.0), *by.control("enter", 2.0), *by.junctions[0]],
            slopes,
            1e-7,
        )


def test_derivatives_by_a_step_a_bound_a_share_and_a_limit():
    def game(time=2.0, most=1.0, share=0.4, limit=0.9):
        made = so.games.entry(
            crowding_cost=so.Steps([time], [2, 2.5]),
            entry_cost=[0.3, 0.5],
            share=[share, 1 - share],
        )
        made = made.add_parameter("most", most).with_bounds("enter", (0, lambda v: v.most))
        made = made.add_parameter("limit", limit).add_output("spent", lambda v: v.enter * v.most)
        return made.add_budget("tries", {"out": lambda v: v.enter}, limit=lambda v: v.limit)

    eq = so.solve(game(), "indirect")
    found = so.sensitivities(eq, ["crowding_cost.time_0", "most", "share[0]", "limit"])
    for by, (name, level) in zip(
        found.values(), {"time": 2.0, "most": 1.0, "share": 0.4, "limit": 0.9}.items(), strict=True
    ):
        ends = [
            so.solve(game(**{name: level + x}), "indirect", 1e-9, guess=eq) for x in (1e-4, -1e-4)
        ]
        for read in (
            lambda x: x.cost,
            lambda x: np.concatenate(x.junctions),
            lambda x: x.shadow_prices["tries"],
            lambda x: x.output("spent", [0.1, 1.0]),
            lambda x: x.mean_field("inside", [1.0, 2.1, 4.0]),
        ):
            assert_allclose(read(by), np.subtract(*map(read, ends)) / 2e-4, rtol=1e-4, atol=1e-5)


def test_derivatives_that_do_not_exist_are_refused():
    twins = so.solve(so.games.entry(share=[0.3, 0.7]), "indirect")
    found = so.sensitivities(twins, by_class=True)
    assert "breaks a tie" in found.unavailable["entry_cost[0]"]
    close(found["entry_cost"].mean_field("inside", 2.0), -0.125, 1e-7)
    for read in (lambda x: x.control("enter", 2.0), lambda x: x.distribution("in", 2.0)):
        with pytest.raises(so.InputError, match="does not determine"):
            read(found["entry_cost"])
    with pytest.raises(so.InputError, match="no derivative by temperature"):
        so.sensitivities(so.solve(so.games.distancing(), "indirect"), "temperature")
    rent = left_or_right().add_parameter("rent", 0).add_running_cost("L", lambda v: v.rent)
    with pytest.raises(so.InputError, match="open or close an arc"):
        so.sensitivities(so.solve(rent, "indirect"), "rent")


def test_plots_shade_the_spans(entry):
    for plot in (
        so.plotting.plot_control,
        so.plotting.plot_mean_field,
        so.plotting.plot_control_gap,
    ):
        (patch,) = plot(entry).patches
        close([patch.get_x(), patch.get_x() + patch.get_width()], entry.junctions[0])
    assert not so.plotting.plot_control(so.solve(so.games.vaccination(), "indirect")).patches


def test_the_summary_names_the_spans(capsys):
    assert main(["solve", "--game", "entry"]) == 0
    assert "enter    0.330671  3.065709" in capsys.readouterr().out
    assert main(["solve", "--game", "entry", "--json"]) == 0
    ((span,),) = json.loads(capsys.readouterr().out)["by_class"]["mixed"]
    assert span == {
        "control": "enter",
        "start": pytest.approx(0.33067143),
        "end": pytest.approx(3.0657094),
    }
