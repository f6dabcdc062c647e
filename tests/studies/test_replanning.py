import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.plotting import style

FAST = {"method": "indirect", "tol": 1e-9}


@pytest.fixture(scope="module")
def mission():
    return so.replan(so.seli(), [{}, {"attack_rate": 0.6, "horizon": 0.5}, {}], **FAST)


def test_each_window_is_the_solve_from_the_last_ones_end(mission, paper):
    initial = {state: paper.distribution(state, 0.9) for state in paper.states}
    second = so.solve(so.seli(attack_rate=0.6, horizon=0.5).with_initial(initial), **FAST)
    t = np.linspace(1e-9, 0.499, 23)
    for start, window in ((0.0, paper), (0.9, second)):
        for accessor, name in [
            ("mean_field", "theta"),
            ("control", "alpha"),
            ("distribution", "I"),
            ("value", "S"),
            ("output", "qoi"),
        ]:
            expected = getattr(window, accessor)(name, t)
            assert getattr(mission, accessor)(name, start + t) == pytest.approx(
                expected, 1e-7, 1e-7
            )
    assert mission.starts == pytest.approx([0, 0.9, 1.4])
    assert mission.horizon == pytest.approx(1.9)
    assert mission.parameter("attack_rate", [0.8, 1.0, 1.8])[0] == pytest.approx([0.2, 0.6, 0.6])
    assert mission.cost == pytest.approx(paper.cost + second.cost + mission.windows[2].cost)
    assert mission.junctions[3][:2] == pytest.approx([paper.junctions[3][0], 0.9])


def test_the_certificate_is_the_worst_windows(mission):
    errors = [window.certificate.error_estimate for window in mission.windows]
    assert mission.converged and mission.certificate.error_estimate == max(errors)
    assert mission.certificate.worst.startswith(f"window {np.argmax(errors) + 1}")
    assert mission.iterations == sum(window.iterations for window in mission.windows)


def test_it_plots_and_saves(mission, tmp_path):
    _, axes = style.panels(2)
    so.plotting.plot_control(mission, ax=axes[0])
    so.plotting.plot_output(mission, "qoi", ax=axes[1])
    assert [ax.lines[0].get_xdata()[-1] for ax in axes] == pytest.approx([1.9, 1.9])
    mission.save(tmp_path / "mission.npz")
    assert so.load(tmp_path / "mission.npz").output("qoi", 1.7) == pytest.approx(
        mission.output("qoi", 1.7)
    )


@pytest.mark.parametrize(
    ("rate", "restart_clock", "exposure"),
    [
        (lambda v: v.t, False, 4.5),
        (lambda v: v.t, True, 1.5),
        (so.Steps([0.5, 1.25], [0, 1, 0.2]), False, 0.75 + 0.35),
        (so.Steps([0.5, 1.25], [0, 1, 0.2]), True, 1.5),
    ],
)
def test_the_clock_against_a_closed_form(rate, restart_clock, exposure):
    model = so.Model(["alive", "dead"])
    model.mean_field("living", model.occupancy("alive"))
    model.transition("alive", "dead", model.parameter("rate", rate))
    result = so.replan(model.build(1.0, "alive"), 3, restart_clock=restart_clock, **FAST)
    assert result.mean_field("living", 3.0) == pytest.approx(np.exp(-exposure), abs=3e-9)


def test_a_failure_names_its_window_and_keeps_the_earlier_ones():
    windows = [{"reward": 0}, {"reward": 1}]
    with pytest.raises(so.ConvergenceError, match="in window 2") as caught:
        so.replan(so.games.two_state(), windows, max_iterations=3, **FAST)
    assert [window.converged for window in caught.value.best.windows] == [True, False]
    assert not caught.value.best.converged


@pytest.mark.parametrize(
    ("windows", "message"),
    [
        (0, "windows"),
        ([], "windows"),
        ({"attack_rate": 0.3}, "list of dicts"),
        ([{}, 3], "window 2"),
        ([{}, {}, {"attack_rate": 2}], "window 3: attack_rate"),
        ([{}, {"share": [0.25] * 4}], "shares"),
    ],
)
def test_mistakes_are_found_before_any_solve(windows, message):
    with pytest.raises(so.InputError, match=message):
        so.replan(so.seli(), windows, progress=lambda *_: pytest.fail("a window was solved"))
