"""The direct method and the HJ formula share no logic, so an error in either is exposed."""

import inspect

import casadi as ca
import numpy as np
import pytest
from references import game_of, reference_error

import seli_ocp as so
from seli_ocp.model import conditions
from seli_ocp.model.controls import LOWER
from seli_ocp.numerics import ipopt
from seli_ocp.response.direct import lagrangian, starts
from seli_ocp.response.indirect import convex, descent, minimiser

pytestmark = pytest.mark.usefixtures("compiled_afresh")

# From SciPy at rtol 1e-11, as in test_gallery.py.
SWITCH, VACCINATION_COST = 0.0246514, 0.68229678
# Iterations in which the entry game is solved and refuted. More only try other strategies in vain.
ENOUGH = 25


@pytest.fixture
def no_formula(monkeypatch):
    """The best-response formula and the search raise, except inside the certificate."""

    def guard(owner, name):
        original = getattr(owner, name)

        def guarded(*arguments, **options):
            frame = inspect.currentframe()
            while frame and frame.f_code.co_name not in ("certify", "certify_mixed"):
                frame = frame.f_back
            assert frame, "the formula was consulted outside the certificate"
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, guarded)

    for owner in (minimiser.Minimiser, convex.ConvexControls, descent.Descent):
        guard(owner, "__init__")
        guard(owner, "__call__")


def test_the_guard_stops_the_indirect_method(no_formula):
    with pytest.raises(AssertionError, match="outside the certificate"):
        so.solve(so.seli(), "indirect")


@pytest.mark.parametrize("case", ["paper", "heavy_attack", "alpha_penalty"])
def test_reference_cases_without_the_formula(no_formula, case):
    eq = so.solve(game_of(case), "direct", 1e-10)
    assert reference_error(eq, case) <= 1e-10 and eq.restarts == 0


def test_the_gallery_without_the_formula(no_formula):
    eq = so.solve(so.games.vaccination(), tol=1e-10)
    assert eq.junctions[0] == pytest.approx([SWITCH], abs=1e-7)
    assert eq.cost == pytest.approx(VACCINATION_COST, abs=1e-8)
    assert so.solve(so.games.botnet()).cost == pytest.approx(2.436334, abs=1e-6)
    eq = so.solve(so.games.two_state(), tol=1e-10)
    assert eq.mean_field("mean", 1) == pytest.approx(0.7570684647, abs=2e-10)


@pytest.mark.parametrize(
    ("game", "options"),
    [
        (so.seli(), {"mesh": 6, "degree": 3}),
        (so.seli(), {"guess": {"alpha": 1.0}}),
        (so.games.vaccination(initial={"S": 0.9999, "I": 0.0001}), {}),
        (so.seli(degree=20).add_running_cost("S", lambda v: v.alpha * ca.log(v.alpha)), {}),
        (so.seli(degree=20).add_budget("haste", {"S": lambda v: v.alpha}, limit=1e-3), {}),
    ],
    ids=["fixed mesh", "guess", "tiny seed", "entropy", "budget"],
)
def test_no_other_path_consults_the_formula(no_formula, game, options):
    assert so.solve(game, **options).converged == ("mesh" not in options)


@pytest.mark.parametrize("name", ["seli", "vaccination", "botnet", "two_state", "entry"])
def test_without_ipopts_iterations_there_is_no_answer(name, monkeypatch):
    monkeypatch.setitem(ipopt._OPTIONS, "ipopt.max_iter", 0)
    with pytest.raises(so.ConvergenceError, match="IPOPT failed") as caught:
        so.solve(so.games.GALLERY[name]())
    assert caught.value.best is None


def test_an_active_set_with_wrong_signs_never_counts(monkeypatch):
    """Held at α = 0 throughout, the NLP solves at once; only its multipliers can object."""
    monkeypatch.setattr(starts, "by_cell", lambda *given: np.full(given[-1].lower.shape, LOWER))
    with pytest.raises(so.ConvergenceError, match="multipliers settle on no active set"):
        so.best_response(so.seli(degree=20), {"theta": 0.005, "eta": 0.55})


def shifted_switching_function(parabola):
    return lambda curvature, slope, *rest: parabola(curvature, slope + 0.05, *rest)


def wrong_clip(parabola):
    return lambda curvature, slope, size, low, high: parabola(
        curvature, slope, size, low + 0.01, high
    )


def distorted_vertex(parabola):
    return lambda curvature, *rest: parabola(1.001 * curvature + 1e-3, *rest)


def refuted(game, tol):
    with pytest.raises(so.ConvergenceError, match="HJ equations disagree") as caught:
        so.solve(game, "direct", tol)
    message, best = str(caught.value), caught.value.best
    assert "double precision" not in message and not best.converged
    return message, best


@pytest.mark.parametrize("error", [shifted_switching_function, wrong_clip, distorted_vertex])
class TestErrorsInTheFormula:
    def test_seli(self, error, monkeypatch):
        monkeypatch.setattr(minimiser, "_parabola", error(minimiser._parabola))
        message, best = refuted(so.seli(), 1e-10)
        assert reference_error(best, "paper") <= 1e-10 and best.certificate.control_gap > 1e-5
        assert "the control alpha of class" in message and "t from" in message

    def test_bang_bang(self, error, monkeypatch):
        monkeypatch.setattr(minimiser, "_parabola", error(minimiser._parabola))
        message, best = refuted(so.games.vaccination(), 1e-9)
        assert best.junctions[0] == pytest.approx([SWITCH], abs=1e-7)
        assert best.cost == pytest.approx(VACCINATION_COST, abs=1e-8)
        assert best.certificate.control_gap > 1e-3
        assert "the control vaccination of class 1, t from" in message


def dearer_control(flux, cost, f):
    return flux, cost + 1e-3 * f.occupancy[0] * f.control[0]


def faster_moves(flux, cost, f):
    return 1.0001 * flux, cost


@pytest.mark.parametrize("error", [dearer_control, faster_moves])
@pytest.mark.parametrize("game", [so.seli(), so.games.vaccination()], ids=lambda game: game.name)
def test_errors_in_the_nlp_are_exposed(game, error, monkeypatch):
    true = lagrangian.player_terms
    monkeypatch.setattr(lagrangian, "player_terms", lambda e: error(*true(e), e.formulas))
    message, best = refuted(game, 1e-9)
    assert f"the control {game.controls[0]} of class" in message
    exact, t = so.solve(game, "indirect", 1e-10), np.linspace(0, game.horizon, 50)
    wrong_by = np.abs(best.distribution("S", t) - exact.distribution("S", t)).max()
    assert 1e-9 < wrong_by <= best.certificate.error_estimate


@pytest.mark.parametrize("error", [shifted_switching_function, wrong_clip, distorted_vertex])
@pytest.mark.parametrize("game", [so.seli(), so.games.vaccination()], ids=lambda game: game.name)
def test_the_indirect_method_cannot_certify_an_error_in_its_formula(game, error, monkeypatch):
    monkeypatch.setattr(minimiser, "_parabola", error(minimiser._parabola))
    with pytest.raises(so.ConvergenceError) as caught:
        so.solve(game, "indirect")
    assert caught.value.best.certificate.error_estimate > 1e-5


# From the closed form of the entry game, and from SciPy for the SIS game.
MIXED_COSTS = {"entry": 3.978176000393, "distancing": 25.5758224526}


@pytest.mark.parametrize("name", MIXED_COSTS)
def test_mixed_equilibria_without_the_formula_or_the_hj_conditions(no_formula, name, monkeypatch):
    monkeypatch.setattr("seli_ocp.response.method.hj_conditions", None)
    eq = so.solve(so.games.GALLERY[name](), "direct", 1e-9)
    assert eq.cost == pytest.approx(MIXED_COSTS[name], rel=1e-9) and eq.ipopt_iterations


def test_an_error_in_the_formula_refutes_a_mixed_result_and_leaves_it_right(monkeypatch):
    monkeypatch.setattr(minimiser, "_parabola", shifted_switching_function(minimiser._parabola))
    with pytest.raises(so.ConvergenceError, match="HJ equations disagree") as caught:
        so.solve(so.games.entry(), "direct", max_iterations=ENOUGH)
    assert caught.value.best.cost == pytest.approx(MIXED_COSTS["entry"], abs=1e-8)


@pytest.mark.parametrize("error", [dearer_control, faster_moves])
def test_errors_in_the_nlp_are_exposed_on_an_arc(error, monkeypatch):
    true = lagrangian.player_terms
    monkeypatch.setattr(lagrangian, "player_terms", lambda e: error(*true(e), e.formulas))
    with pytest.raises(so.ConvergenceError, match="HJ equations disagree"):
        so.solve(so.games.entry(), "direct", 1e-6, max_iterations=ENOUGH)


@pytest.mark.parametrize("error", [dearer_control, faster_moves])
def test_an_error_in_what_the_search_and_the_check_share_is_exposed(error, monkeypatch):
    """Both take Newton's step on these conditions. The check's own integration does not."""
    true = conditions.Conditions.__init__

    def planted(self, equations, hamiltonians, flux):
        flux, extra = error(flux, 0, equations.formulas)
        more = ca.gradient(ca.SX(extra), equations.formulas.occupancy)
        true(self, equations, hamiltonians + more, flux)

    monkeypatch.setattr(conditions.Conditions, "__init__", planted)
    with pytest.raises(so.ConvergenceError, match="HJ equations disagree"):
        so.solve(so.games.entry(), "indirect", max_iterations=ENOUGH)
