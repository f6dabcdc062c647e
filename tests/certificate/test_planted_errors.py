"""An error of 1e-6 in any stage that produces a number keeps a result from being certified."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from many_states import beach_bar

import seli_ocp as so
from seli_ocp.model import conditions, control_problem
from seli_ocp.model.formulas import Formulas
from seli_ocp.response import outcome
from seli_ocp.response.direct import lagrangian
from seli_ocp.response.indirect import minimiser
from seli_ocp.solvers.planner import results
from seli_ocp.systems.reduced.fields import Averaging
from seli_ocp.systems.stationary import system

pytestmark = pytest.mark.usefixtures("compiled_afresh")

ERROR, TOL = 1e-6, 1e-8
OFF = 1 + ERROR
CACHES = minimiser.minimiser_of, minimiser._rules_of, lagrangian.lagrangian_of


def market(curvature=1.0):
    """Firms enter a market and dislike crowds. With no curvature they mix."""
    m = so.Model(["out", "in"])
    subsidy = m.parameter("subsidy", 0.0)
    inside = m.mean_field("inside", m.occupancy("in"))
    enter = m.control("enter", "out", bounds=(0, 2 if curvature else 1))
    m.transition("out", "in", (2 - curvature) * enter + subsidy)
    m.transition("in", "out", 0.5)
    m.running_cost("out", 1 + (1 - curvature) * 0.4 * enter + curvature * enter**2 / 2)
    m.running_cost("in", (2 - 1.5 * curvature) * inside)
    if curvature:
        m.terminal_cost("out", 0.5)
    return m.build(1 if curvature else 4, "out")


def with_a_lever():
    options = {"levers": {"subsidy": (0, 1)}, "running_cost": lambda v: v.subsidy**2}
    return so.solve_planner(market(), TOL, **options)


KINDS = {
    "direct": lambda: so.solve(market(), "direct", TOL, max_iterations=20),
    "indirect": lambda: so.solve(market(), "indirect", TOL, max_iterations=20),
    "sweep": lambda: so.solve(market(), "sweep", TOL, max_iterations=30),
    "mixed": lambda: so.solve(market(0), "indirect", TOL, max_iterations=60),
    "evaluate": lambda: so.evaluate(market(), {"enter": 0.7}, TOL),
    "response": lambda: so.best_response(market(), {"inside": 0.3}, "indirect", TOL),
    "direct response": lambda: so.best_response(market(), {"inside": 0.3}, "direct", TOL),
    "stationary": lambda: so.solve_stationary(market(), TOL),
    "plan": lambda: so.solve_planner(market(), TOL),
    "lever": with_a_lever,
    "many states": lambda: so.solve(beach_bar(150), "indirect", TOL, max_iterations=30),
}


def wrap(patch, owner, name, change):
    """Pass whatever `owner.name` returns through `change`."""
    true = getattr(owner, name)
    patch.setattr(owner, name, lambda *given, **options: change(true(*given, **options)))


def compiled(term):
    def plant(patch):
        wrap(patch, Formulas, "of", lambda f: replace(f, **{term: OFF * getattr(f, term)}))

    return plant


def linear_solve(direction):
    def plant(patch):
        def spoiled(solver):
            true = getattr(solver, direction)
            setattr(solver, direction, lambda *given: [OFF * x for x in true(*given)])
            return solver

        wrap(patch, outcome, "Propagator", spoiled)

    return plant


def averaging(factor):
    return lambda patch: wrap(patch, Averaging, "__call__", lambda fields: factor * fields)


def formula(patch):
    true = minimiser._parabola
    patch.setattr(minimiser, "_parabola", lambda bend, slope, *x: true(bend, slope + ERROR, *x))


def nlp(patch):
    wrap(patch, lagrangian, "player_terms", lambda terms: (terms[0], OFF * terms[1]))


def arcs(flux_factor=1.0, slope=0.0):
    """The search for arcs and the check of a mixed result both take Newton's step on these."""

    def plant(patch):
        true = conditions.Conditions.__init__

        def planted(self, equations, hamiltonians, flux):
            tilt = slope * equations.formulas.owners @ equations.formulas.control
            true(self, equations, hamiltonians + tilt, flux_factor * flux)

        patch.setattr(conditions.Conditions, "__init__", planted)

    return plant


def planners_terms(patch):
    """The phases and the check of a plan both take their equations from here."""
    true = control_problem.ControlProblem.open_terms.func

    def planted(problem):
        field, made, terms = true(problem)
        return field, made, terms._replace(flux=OFF * terms.flux)

    patch.setattr(control_problem.ControlProblem, "open_terms", property(cache(planted)))


def planners_costs(patch):
    wrap(patch, results, "_costs", lambda costs: OFF * costs)


def stationary_solve(patch):
    wrap(patch, system, "Profile", lambda found: found._replace(control=found.control + ERROR))


BY_THE_LOOP = "direct", "indirect", "mixed", "evaluate", "response", "plan"
STAGES = {
    "compiled rates": (compiled("rates"), [kind for kind in KINDS if kind != "many states"]),
    "compiled costs": (compiled("running_cost"), ["indirect", "evaluate", "stationary", "plan"]),
    "compiled terminal costs": (compiled("terminal_cost"), ["indirect", "plan"]),
    "compiled mean fields": (compiled("quantity"), ["indirect", "stationary", "plan"]),
    "forward solve": (linear_solve("forward"), [*BY_THE_LOOP, "many states"]),
    "backward solve": (linear_solve("backward"), BY_THE_LOOP[1:]),
    "averaging": (averaging(OFF), ["direct", "indirect", "evaluate", "plan"]),
    "averaging, grossly": (averaging(0.999), ["indirect"]),
    "minimiser": (formula, ["indirect", "response", "stationary"]),
    "NLP": (nlp, ["direct", "direct response"]),
    "arcs, flux": (arcs(flux_factor=OFF), ["mixed"]),
    "arcs, switching function": (arcs(slope=ERROR), ["mixed"]),
    "planner's terms": (planners_terms, ["lever"]),
    "planner's costs": (planners_costs, ["lever"]),
    "stationary solve": (stationary_solve, ["stationary"]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_without_an_error_each_kind_is_certified(kind):
    result = KINDS[kind]()
    assert result.converged and any(result.mixed) == (kind == "mixed")


@pytest.mark.parametrize(
    ("stage", "kind"), [(stage, kind) for stage, (_, kinds) in STAGES.items() for kind in kinds]
)
def test_no_planted_error_is_certified(stage, kind, monkeypatch):
    STAGES[stage][0](monkeypatch)
    with pytest.raises(so.ConvergenceError) as caught:
        KINDS[kind]()
    assert TOL < caught.value.best.certificate.error_estimate < np.inf


def test_a_small_error_that_the_audit_finds_is_not_blamed_on_rounding(monkeypatch):
    wrap(monkeypatch, Formulas, "of", lambda f: replace(f, rates=(1 + ERROR / 2) * f.rates))
    with pytest.raises(so.ConvergenceError, match=r"disagree, by .* in the audit of") as caught:
        KINDS["mixed"]()
    assert TOL < caught.value.best.certificate.error_estimate < 1e-7
    assert "double precision" not in str(caught.value)


def test_a_planner_avoids_an_error_in_the_minimiser(monkeypatch):
    """The loop's plan is refused, and the phases, which use no formula, then find the right one."""
    right, t = KINDS["plan"](), np.linspace(0, 1, 11)
    for memory in CACHES:
        memory.cache_clear()
    formula(monkeypatch)
    assert KINDS["plan"]().control("enter", t) == pytest.approx(right.control("enter", t), abs=TOL)
