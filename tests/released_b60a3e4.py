"""The games, sweeps and programs behind tests/data/released_b60a3e4, with public names only.

Commit b60a3e4 ran these to write that folder, so they stand for a user's scripts: do not adapt
them to a later release.
"""

import contextlib
import csv
import inspect
import io
import json
import re
import runpy
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import casadi as ca
import networkx as nx
import numpy as np
import released
from matplotlib.figure import Figure

import seli_ocp as so

DATA = Path(__file__).parent / "data" / "released_b60a3e4"


# Games


def roads(temperature=0.0):
    """A choice between two roads that crowd. With no temperature, players mix."""
    m = so.Model(["C", "L", "R"], name="roads")
    toll = m.parameter("toll", 2.0)
    left, right = m.choice(["left", "right"], state="C", temperature=temperature)
    m.transition("C", "L", left)
    m.transition("C", "R", right)
    m.running_cost("L", m.mean_field("crowd_left", m.occupancy("L")))
    m.running_cost("R", toll * m.mean_field("crowd_right", m.occupancy("R")))
    return m.build(horizon=2, initial="C", discount=0.2)


def market():
    """A mean field of a control, and two classes of which one discounts."""
    m = so.Model(["stocked", "sold_out"], name="market")
    effort = m.parameter("effort", [1, 1.5])
    sell = m.control("sell", state="stocked", bounds=(0, 2))
    sales = m.mean_field("sales", sell * m.occupancy("stocked"))
    price = m.output("price", 1 - sales)
    m.transition("stocked", "sold_out", sell)
    m.transition("sold_out", "stocked", 0.3)
    m.running_cost("stocked", 1 + effort * sell**2 - price * sell)
    return m.build(horizon=1, initial="stocked", share=[0.4, 0.6], discount=[0, 0.5])


def ring(n=26):
    """More than 24 states, and outputs of which one has a kink."""
    spots = [f"x{i}" for i in range(n)]
    m = so.Model(spots, name="ring")
    crowding = m.parameter("crowding", 0.5)
    for i, spot in enumerate(spots):
        density = m.mean_field(f"density{i}", m.occupancy(spot))
        speed = m.control(f"speed{i}", spot, bounds=(0, None))
        m.transition(spot, spots[(i + 1) % n], speed)
        m.running_cost(spot, (speed - 1) ** 2 + 0.3 * np.cos(2 * np.pi * i / n))
        m.running_cost(spot, crowding * density)
    m.output("ahead", m.occupancy("x1") + m.occupancy("x2"))
    m.output("excess", ca.fmax(m.occupancy("x0") - 0.4, 0))
    return m.build(horizon=0.5, initial={"x0": 0.5, "x13": 0.5})


def epidemic():
    m = so.Model(["S", "I", "R"], name="epidemic")
    lockdown = m.parameter("lockdown", 0, bounds=(0, 1))
    infected = m.mean_field("infected", m.occupancy("I"))
    m.transition("S", "I", 2 * (1 - lockdown) * infected)
    m.transition("I", "R", 1)
    m.running_cost("I", 0.1)
    return m.build(horizon=2, initial={"S": 0.92, "I": 0.08}, discount=0.1)


# What is read from a result

KINDS = {
    "mean_field": "mean_fields",
    "control": "controls",
    "distribution": "states",
    "value": "states",
    "output": "outputs",
    "parameter": "parameters",
}


def quantities(result, *t):
    """Every quantity, asked for by lists of names; `t` is left out for a stationary result."""
    names = {kind: list(getattr(result, plural)) for kind, plural in KINDS.items()}
    return {kind: getattr(result, kind)(each, *t) for kind, each in names.items() if each}


def limits(constraints, t):
    return {
        name: {
            "limit": each.limit,
            "shadow_price": each.shadow_price,
            "binding": each.binding,
            "level": each.level(t),
        }
        for name, each in constraints.items()
    }


def outcome(result):
    """What does not depend on how a result was computed."""
    names = ("converged", "cost", "class_costs", "share", "discount", "classes", "class_names")
    common = {name: getattr(result, name) for name in (*names, *dict.fromkeys(KINDS.values()))}
    if not isinstance(result, so.Solution):
        return {**common, "mixed": result.mixed, **quantities(result)}
    t = result.horizon * released.FRACTIONS
    return {
        **common,
        "horizon": result.horizon,
        "junctions": result.junctions,
        "mixed": [[(s.control, s.start, s.end) for s in spans] for spans in result.mixed],
        "shadow_prices": dict(result.shadow_prices),
        "levers": result.levers,
        "planner_cost": result.planner_cost,
        "constraints": [list(result.caps), list(result.totals)],
        "caps": limits(result.caps, t),
        "totals": limits(result.totals, t),
        **quantities(result, t),
    }


def contents(result):
    """Every documented member of a loaded result."""
    names = ["game", "tol", "seconds", "package_version"]
    figures = ("error_estimate", "exploitability", "control_gap", "worst")
    found = {"certificate": {name: getattr(result.certificate, name) for name in figures}}
    if isinstance(result, so.Solution):
        names += ["method", "iterations", "intervals", "ipopt_iterations", "restarts"]
        found["history"] = [[s.number, s.residual, s.intervals, s.seconds] for s in result.history]
        found["local_optima"] = [[o.cost, o.starts, len(o.policy)] for o in result.local_optima]
    return {**outcome(result), **found, **{name: getattr(result, name) for name in names}}


def exported(result, path):
    """The columns of `to_csv`, at one time."""
    result.to_csv(path, *([0.48 * result.horizon] if isinstance(result, so.Solution) else []))
    with open(path, encoding="utf-8", newline="") as stream:
        columns = {title: cells for title, *cells in zip(*csv.reader(stream), strict=True)}
    return {k: v if k == "class name" else list(map(float, v)) for k, v in columns.items()}


# Programs. The results that several of them use are solved once.


@cache
def entry():
    return so.solve(so.games.entry(), "indirect", 1e-7)


@cache
def selling():
    return so.solve(market(), tol=1e-7)


@cache
def many_states():
    return so.solve(ring(), "indirect", 1e-5)


@cache
def lockdown():
    return so.solve_planner(
        epidemic(),
        tol=1e-6,
        levers={"lockdown": (0, 0.8)},
        running_cost=lambda v: v.lockdown**2,
        caps={"beds": (lambda v: v.infected, 0.12)},
        totals={"days": (lambda v: v.lockdown, 1)},
    )


@cache
def herding():
    return so.solve_stationary(so.games.herding())


def mixed():
    eq = entry()
    control, start, end = eq.mixed[0][0]
    return {"span": [control, start, end], "on it": eq.control(control, 2.0), **outcome(eq)}


def choices():
    return {
        "mixed": outcome(so.solve(roads(), tol=1e-7)),
        "softmax": outcome(so.solve(roads(temperature=0.2), "indirect", 1e-7)),
        "even": so.evaluate(roads(), {"left": 0.5, "right": 0.5}, 1e-7).cost,
    }


def discounts():
    game = so.games.two_state().add_parameter("rho", 0.1).with_discount(lambda v: v.rho)
    eq = so.solve(game.with_parameters(rho=0.4), "indirect", 1e-7)
    return {"by class": so.seli().with_discount([0, 0, 0.5, 1]).discount, **outcome(eq)}


def mean_field_of_a_control():
    return outcome(selling())


def stationary():
    game = so.games.herding()
    nearby = so.solve_stationary(game.with_parameters(conformity=5), guess=herding())
    return {
        "discounted": outcome(herding()),
        "from a result": outcome(nearby),
        "from mean fields": so.solve_stationary(game, guess={"x": 0.1}).mean_field("x"),
        "average cost": outcome(so.solve_stationary(market().with_discount(0))),
        "mixed": outcome(so.solve_stationary(so.games.entry())),
    }


def planner():
    plan = lockdown()
    cost, starts, policy = plan.local_optima[0]
    return {
        "own optimum first": abs(cost - plan.cost) < 1e-3 * plan.cost and len(starts) > 0,
        "its policy": {name: isinstance(steps, so.Steps) for name, steps in policy.items()},
        "followed": so.evaluate(plan.game, plan, 1e-6).cost,
        **outcome(plan),
    }


def price_of_anarchy():
    return so.price_of_anarchy(selling())


def lists_of_names():
    eq = many_states()
    return {"grid": eq.value([["x0", "x1"], ["x2", "x3"]], 0.1), **outcome(eq)}


def progress():
    """How many arguments each callback gets, and what the documentation says of them."""
    game, calls = so.games.two_state(), {}

    def to(name):
        return lambda *arguments: calls.setdefault(name, []).append(arguments)

    eq = so.solve(game, "indirect", 1e-4, progress=to("solve"))
    so.solve_stationary(so.games.herding(), 1e-4, progress=to("stationary"))
    so.compare(game, ["indirect"], tol=1e-4, progress=to("compare"))
    so.replan(game, [{}, {}], method="indirect", tol=1e-4, progress=to("replan"))
    so.find_equilibria(game, starts=2, tol=1e-4, progress=to("find"))
    so.sweep(game, {"horizon": [0.5, 1]}, tol=1e-4, workers=1, progress=to("sweep"))
    so.simulate(game, eq, players=10, replications=4, progress=to("simulate"))
    so.finite.solve_exact(game, 2, tol=1e-4, progress=to("exact"))
    return {
        "arguments": {name: sorted({len(c) for c in each}) for name, each in calls.items()},
        "solve": calls["solve"][0][0].number,
        "stationary": [calls["stationary"][0][0], calls["stationary"][-1][1] <= 1e-4],
        "compare": [calls["compare"][0][0], calls["compare"][0][1].number],
        "replan": sorted({(window, step.number > 0) for window, step in calls["replan"]}),
        **{name: calls[name][-1] for name in ("find", "simulate", "exact")},
        "sweep": calls["sweep"],
    }


def plots():
    figures = {
        "mixed": entry().plot(baseline=so.load(DATA / "mixed.npz")),
        "plan": so.load(DATA / "plan.npz").plot(),
        "many states": so.load(DATA / "many_states.npz").plot(),
        "stationary": so.load(DATA / "stationary_discounted.npz").plot(),
    }
    return {
        name: isinstance(figure, Figure) and any(ax.has_data() for ax in figure.axes)
        for name, figure in figures.items()
    }


# Each program, and how far two correct runs of it may differ: five times its `tol`. A planner's
# gets more, since `tol` does not bound the prices of its limits.
PROGRAMS = {
    mixed: 5e-7,
    choices: 5e-7,
    discounts: 5e-7,
    mean_field_of_a_control: 5e-7,
    stationary: 5e-8,
    planner: 5e-5,
    price_of_anarchy: 5e-7,
    lists_of_names: 5e-5,
    progress: 0,
    plots: 0,
}


# Each sweep was interrupted after two of its three points.


def sweep(game, grid, report, out, progress):
    options = {"report": report, "keep": True, "workers": 1, "progress": progress}
    return so.sweep(game, grid, method="indirect", tol=1e-5, out=out, **options)


def sweep_market(out, progress=None):
    return sweep(market(), {"discount[1]": [0.25, 0.5, 1]}, ["price", "cost[1]"], out, progress)


def sweep_roads(out, progress=None):
    return sweep(roads(temperature=0.2), {"toll": [1.5, 2, 2.5]}, ["value[C]"], out, progress)


def sweep_ring(out, progress=None):
    return sweep(ring(), {"crowding": [0.25, 0.5, 1]}, ["ahead"], out, progress)


SWEEPS = (sweep_market, sweep_roads, sweep_ring)


# The command. These lines are run in a copy of the folder.

COMMANDS = {
    "plan": "plan capped.toml --json --quiet",
    "plan by flags": (
        "plan --game herding --set horizon=0.5 --set conformity=1 --discount 0.2 --tol 1e-6 "
        "--lever noise=0.1,2 --running-cost (noise-0.5)**2 --cap x<=0.95 --total sum=noise<=0.2 "
        "--no-equilibrium --json --quiet"
    ),
    "stationary": "solve --stationary --game herding --guess x=0.1 --tol 1e-6 --json --quiet",
    "discount": "solve patient.toml --set patience=2 --json --quiet",
    "sweep": (
        "sweep patient.toml --vary patience=1,2,4 --keep --workers 1 --out sweep_command "
        "--format svg --json --quiet"
    ),
}


def command(*arguments):
    """What `python -m seli_ocp` prints. It runs in this process, which saves importing again."""
    out = io.TextIOWrapper(io.BytesIO(), encoding="utf-8")
    with mock.patch.object(sys, "argv", ["seli-ocp", *arguments]), contextlib.redirect_stdout(out):
        try:
            runpy.run_module("seli_ocp", run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, f"{arguments} gave the status {stop.code}"
    out.seek(0)
    return out.read()


def report(name):
    return json.loads(command(*COMMANDS[name].split()))


def usage(name):
    """A subcommand's flags, each with its value's placeholder or None, and its other arguments."""
    with mock.patch.dict("os.environ", COLUMNS="10000", NO_COLOR="1"):
        line = command(name, "--help").partition("\n")[0].partition(f" {name} ")[2]
    flag = re.compile(r"(?<![\w-])(--?[a-z][\w-]*)(?: ((?:\[NAME=\])?[A-Z{][^\s\]]*))?")
    flags = {found[1]: found[2] for found in flag.finditer(line)}
    bare = re.sub(r"\[[^\]]*\]", "", line.replace("[NAME=]", ""))
    return {
        "flags": flags,
        "required": [found[1] for found in flag.finditer(bare)],
        "positional": re.findall(r"\[?[A-Z][\w.]*\]?", flag.sub("", line)),
    }


# The reference


def parameters(function):
    """Each parameter's name, kind and default, as text."""

    def default(value):
        if value is inspect.Parameter.empty:
            return ""
        return f" = {value.__name__ if inspect.isfunction(value) else repr(value)}"

    found = inspect.signature(function).parameters.values()
    return [f"{each.name}: {each.kind.name}{default(each.default)}" for each in found]


def defaults(name):
    """The names and numbers of a ready-made game, on a small grid if it has one."""
    game = so.games.GALLERY[name](**({"size": 4} if name in ("crowd", "households") else {}))
    names = ("horizon", "share", "discount", "states", "controls", "mean_fields")
    return {
        **{name: getattr(game, name) for name in names},
        "initial": game.initial,
        "parameters": {name: game.parameter(name) for name in game.parameters},
    }


def raised(call):
    try:
        call()
    except (so.InputError, so.ConvergenceError) as error:
        return error
    raise AssertionError("nothing was raised")


@cache
def instances():
    """One object of each class in the reference, got as a user gets it."""
    game, options = so.games.two_state(), {"method": "indirect", "tol": 1e-4}
    eq, plan = so.solve(game, **options), so.load(DATA / "plan.npz")
    simulation = so.simulate(game, eq, players=10, replications=4)
    comparison = so.compare(game, ["indirect", "sweep"], tol=1e-4)
    sensitivities = so.sensitivities(eq, ["horizon"], tol=1e-3)
    graph = nx.cycle_graph(4)
    network = so.io.read_network(graph)
    return {
        "Model": so.Model(["a", "b"]),
        "Game": game,
        "Steps": so.Steps([0.5], [1, 2]),
        "Solution": eq,
        "Certificate": eq.certificate,
        "InputError": raised(lambda: so.solve(game, tol=-1)),
        "ConvergenceError": raised(lambda: so.solve(game, "indirect", max_iterations=1)),
        "StationarySolution": herding(),
        "Iteration": eq.history[0],
        "Span": so.load(DATA / "mixed.npz").mixed[0][0],
        "Constraint": plan.caps["beds"],
        "LocalOptimum": plan.local_optima[0],
        "Comparison": comparison,
        "Trial": comparison.trials["indirect"],
        "Difference": next(iter(comparison.differences.values())),
        "Sweep": so.sweep(game, {"horizon": [1]}, workers=1, **options),
        "Sensitivities": sensitivities,
        "Derivative": sensitivities["horizon"],
        "Equilibria": so.find_equilibria(game, starts=1, tol=1e-4),
        "Replanned": so.replan(game, [{}, {}], **options),
        "Simulation": simulation,
        "Replications": so.finite.simulate_graph(
            network.game(), {"alpha": 1}, graph, replications=4
        ),
        "Estimate": simulation.cost,
        "Epsilon": simulation.epsilon(),
        "ExactSolution": so.finite.solve_exact(game, 2, tol=1e-4),
        "Convergence": so.finite.distribution_error(eq, [4, 8, 16], replications=4),
        "Classes": so.io.poisson_degrees(3, bins=2),
        "Network": network,
        "Scenario": so.io.read_scenario(DATA / "patient.toml"),
    }
