"""The games, sweeps and programs behind tests/data/released, written with public names only.

Commit 88ea47d ran these to write that folder, so they stand for a user's scripts: do not adapt
them to a later release.
"""

import casadi as ca
import numpy as np

import seli_ocp as so

FRACTIONS = np.array([0, 0.137, 0.48, 0.861, 1])  # of the horizon, away from any jump


def rationed():
    """An epidemic with a budget that binds, a parameter in steps, and two that are formulas."""
    m = so.Model(["S", "I", "R"], name="rationed")
    contacts = m.parameter("contacts", [4, 8], bounds=(0, None))
    harm = m.parameter("harm", 0.75 * contacts)
    spread = m.parameter("spread", so.Steps([0.7], [0.5, 0.25]))
    recovery = m.parameter("recovery", 1 + 0.25 * ca.sin(m.t))
    allowance = m.parameter("allowance", 0.25)
    infected = m.mean_field("infected", m.occupancy("I"), weight=contacts)
    caution = m.control("caution", state="S", bounds=(0, 1))
    force = m.output("force", spread * contacts * (1 - caution) * infected)
    m.transition("S", "I", rate=force)
    m.transition("I", "R", rate=recovery)
    m.running_cost("S", 2 * caution**2)
    m.running_cost("I", harm)
    m.terminal_cost("I", 1)
    m.budget("care", {"S": caution}, limit=allowance)
    return m.build(horizon=2, initial={"S": 0.9, "I": 0.1}, share=[0.25, 0.75], label_by="contacts")


def curves(result, like):
    """Every curve of a solution or a derivative, under the names of the solution `like`."""
    t = like.horizon * FRACTIONS
    names = {
        "mean_field": like.mean_fields,
        "control": like.controls,
        "distribution": like.states,
        "value": like.states,
        "output": like.outputs,
    }
    return {
        f"{kind}[{name}]": getattr(result, kind)(name, t) for kind in names for name in names[kind]
    }


def numbers(result, like=None):
    """What does not depend on how a solution, or a derivative of `like`, was computed."""
    return {
        "cost": result.cost,
        "class_costs": result.class_costs,
        "junctions": dict(enumerate(result.junctions)),
        "shadow_prices": dict(result.shadow_prices),
        **curves(result, result if like is None else like),
    }


def outcome(solution):
    return {"converged": solution.converged, "tol": solution.tol, **numbers(solution)}


def contents(solution):
    """Every documented member of a loaded solution."""
    attributes = (
        *("game", "horizon", "classes", "share", "class_names"),
        *("states", "controls", "mean_fields", "outputs", "parameters"),
        *("method", "seconds", "iterations", "intervals", "package_version"),
    )
    figures = ("error_estimate", "exploitability", "control_gap", "worst")
    t = solution.horizon * FRACTIONS
    return {
        **outcome(solution),
        **{name: getattr(solution, name) for name in attributes},
        **{f"parameter[{name}]": solution.parameter(name, t) for name in solution.parameters},
        "certificate": {name: getattr(solution.certificate, name) for name in figures},
        "history": [[s.number, s.residual, s.intervals, s.seconds] for s in solution.history],
    }


def plain(value):
    """`value` as JSON holds it."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


# Each sweep's folder holds a part of its grid.


def sweep_seli(out, **options):
    grid = {"attack_rate": [0.1, 0.2], "delay[3]": [0.3, 0.5]}
    options |= {"method": "indirect", "tol": 1e-6, "report": ["qoi[3]", "distribution[I]"]}
    return so.sweep(so.seli(), grid, keep=True, out=out, workers=1, **options)


def sweep_rationed(out, contacts=(7, 8, 9)):
    grid = {"contacts[1]": contacts}
    options = {"tol": 1e-6, "report": ["caution", "cost[0]"], "max_iterations": 100}
    return so.sweep(rationed(), grid, keep=True, out=out, workers=1, **options)


def sweep_command(values="0.3,0.4,0.5"):
    """The arguments of `seli-ocp`, in a copy of the folder."""
    study = ["sweep", "attack.toml", "--vary", f"recovery_rate={values}", "--report", "qoi"]
    return [*study, "--keep", "--workers", "1", "--out", "sweep_command", "--json", "--quiet"]


def solve_direct():
    return outcome(so.solve(so.seli()))


def solve_indirect():
    return outcome(so.solve(so.games.vaccination(), "indirect", 1e-8))


def solve_sweep():
    return outcome(so.solve(so.seli(), method="sweep", tol=1e-6))


def solve_budget():
    return outcome(so.solve(rationed(), method="indirect"))


def guess():
    game = so.games.two_state(horizon=2)  # it has three equilibria, and the guess chooses
    low = so.solve(game, "indirect", guess={"mean": -0.8})
    longer = so.solve(game.with_parameters(horizon=2.2), guess=low)
    high = so.solve(game, "indirect", guess={"up": 1.0, "down": 0.0})
    return {"mean fields": outcome(low), "solution": outcome(longer), "controls": outcome(high)}


def fixed_mesh():
    game = so.games.two_state()
    runs = {
        "count": so.solve(game, scheme="gauss", degree=2, mesh=8),
        "edges": so.solve(game, "indirect", degree=3, mesh=[0, 0.3, 0.6, 0.8, 0.9, 1]),
    }
    return {name: {"intervals": run.intervals, **outcome(run)} for name, run in runs.items()}


def evaluate():
    ramp = so.evaluate(so.seli(), {"alpha": lambda t: t / 9})
    return {"exploitability": ramp.certificate.exploitability, **outcome(ramp)}


def best_response():
    return outcome(so.best_response(so.seli(), {"theta": lambda t: t / 100, "eta": 0.6}))


def solve_planner():
    return outcome(so.solve_planner(so.games.vaccination()))


def sensitivities():
    eq = so.solve(so.seli(), method="indirect")
    by = so.sensitivities(eq, ["attack_rate", "delay[3]", "horizon"])
    return {
        name: {"label": each.label, "level": each.level, **numbers(each, by.solution)}
        for name, each in by.items()
    }


def replan():
    mission = so.replan(so.seli(), [{}, {"attack_rate": 0.5}], method="indirect")
    costs = [window.cost for window in mission.windows]
    return {"starts": mission.starts, "window costs": costs, **outcome(mission)}


def find_equilibria():
    found = so.find_equilibria(so.games.two_state(horizon=2), starts=5)
    return {
        "found": dict(enumerate(map(outcome, found))),
        "each was hit": [hits > 0 for hits in found.hits],
        "uncertified": len(found.uncertified),
    }


def compare():
    result = so.compare(so.games.two_state(), tol=1e-6)
    gaps = ("mean_field", "distribution", "value", "cost", "control", "junction")
    return {
        "tol": result.tol,
        "costate_gap": result.costate_gap,
        "trials": {
            method: {
                "status": trial.status,
                "failure": trial.failure,
                "timed": trial.seconds > 0,
                "method": trial.solution.method,
                "cost": trial.solution.cost,
            }
            for method, trial in result.trials.items()
        },
        "differences": {
            f"{first}, {second}": {name: getattr(difference, name) for name in gaps}
            for (first, second), difference in result.differences.items()
        },
    }


def history():
    seen = []
    eq = so.solve(so.games.two_state(), "indirect", progress=seen.append)
    number, residual, intervals, seconds = last = eq.history[-1]
    by_name = (last.number, last.residual, last.intervals, last.seconds)
    return {
        "fields in order": (number, residual, intervals, seconds) == by_name,
        "first number": eq.history[0].number,
        "last number is the count": number == eq.iterations,
        "progress saw each": [tuple(step) for step in seen] == [tuple(s) for s in eq.history],
        "residual": residual,
    }


# Each program, and how far two correct runs of it may differ: five times its `tol`, or on a fixed
# mesh about the error of that mesh.
PROGRAMS = {
    solve_direct: 5e-8,
    solve_indirect: 5e-8,
    solve_sweep: 5e-6,
    solve_budget: 5e-8,
    guess: 5e-8,
    fixed_mesh: 1e-3,
    evaluate: 5e-8,
    best_response: 5e-8,
    solve_planner: 5e-8,
    sensitivities: 5e-7,
    replan: 5e-8,
    find_equilibria: 5e-8,
    compare: 5e-6,
    history: 5e-8,
}
