"""Random games of nine families, for the general campaign and the tests.

`draw(seed)` gives a game's numbers, and `general_game(seed)` the game. There are three models:
players who move round a ring of sites, an epidemic, and a ladder of technologies. In each, `pace`
multiplies every rate and running cost, so that a short horizon still holds some action, and `scale`
multiplies every cost.

No game has crowd aversion acting on a control that jumps, which would call for mixed strategies.
The ladder's players gain from each other's progress. A vaccine of linear cost gives lasting
immunity, so the value of being susceptible crosses the vaccine's price once at most.
"""

from types import SimpleNamespace

import casadi as ca
import numpy as np

import seli_ocp as so

# Each family's variants, as (model, the cost of control, what varies in time).
FAMILIES = {
    "congestion": [("ring", "quadratic", None)],
    "herding": [("ring", "quadratic", None)],
    "distancing": [("epidemic", "distancing", None)],
    "vaccination": [("epidemic", "linear", None), ("epidemic", "quadratic", None)],
    "entropy": [("ring", "entropy", None)],
    "non-convex": [("ladder", shape, None) for shape in ("S-shaped", "concave", "double well")],
    "seasons": [("epidemic", "distancing", "seasons"), ("ring", "quadratic", "seasons")],
    "steps": [("epidemic", "distancing", "steps"), ("ring", "quadratic", "steps")],
    "data": [
        (model, shape, series)
        for model, shape in (("epidemic", "distancing"), ("ring", "quadratic"))
        for series in ("pw_lin", "linear", "bspline")
    ],
}


def draw(seed: int) -> SimpleNamespace:
    """The numbers of one game. Consecutive seeds go through the families, then their variants."""
    rng = np.random.default_rng([2027, seed])
    turn, index = divmod(seed, len(FAMILIES))
    family, variants = list(FAMILIES.items())[index]
    model, shape, forcing = variants[turn % len(variants)]
    p = SimpleNamespace(seed=seed, family=family, model=model, shape=shape, forcing=forcing)
    p.states = int(rng.integers(3 if family == "vaccination" else 2, 9))
    p.classes = int(rng.integers(1, 4))
    p.share = rng.dirichlet(np.full(p.classes, 3.0))
    p.horizon = log_uniform(rng, 0.1, 50)
    p.scale = log_uniform(rng, 1e-3, 1e4)
    p.pace = log_uniform(rng, 0.5, 2) * max(1, (10 / p.horizon) ** 0.5)
    {"ring": draw_ring, "epidemic": draw_epidemic, "ladder": draw_ladder}[model](rng, p)
    draw_forcing(rng, p)
    return p


def describe(p: SimpleNamespace) -> str:
    variant = ", ".join(filter(None, (p.model, p.shape, p.forcing)))
    knots = f", {len(p.times)} times" if len(p.times) else ""
    return (
        f"seed {p.seed}, {p.family} ({variant}{knots}), {p.states} states, {p.classes} classes, "
        f"T = {p.horizon:.3g}, scale {p.scale:.2g}"
    )


def general_game(seed: int) -> so.Game:
    p = draw(seed)
    states = [f"x{i}" for i in range(p.states)]
    m = so.Model(states, name=p.family)
    {"ring": write_ring, "epidemic": write_epidemic, "ladder": write_ladder}[p.model](m, states, p)
    initial = dict(zip(states, p.initial, strict=True))
    return m.build(horizon=p.horizon, initial=initial, share=p.share)


def log_uniform(rng, low: float, high: float, size: int | None = None):
    return low * (high / low) ** rng.random(size)


def draw_forcing(rng, p) -> None:
    """A positive factor near 1: a cosine, a few steps, or a noisy series of measurements."""
    p.times = np.empty(0)
    if p.forcing == "seasons":
        p.amplitude, p.phase = rng.uniform(0.1, 0.8), rng.uniform(0, 2 * np.pi)
        p.period = p.horizon / log_uniform(rng, 1, 10)
    elif p.forcing == "steps":
        p.times = np.sort(rng.uniform(0, p.horizon, rng.integers(1, 9)))
        p.levels = rng.uniform(0.3, 1.7, len(p.times) + 1)
    elif p.forcing:
        knots = int(rng.integers(10, 101))
        p.times = np.linspace(0, p.horizon, knots)
        if rng.random() < 0.5:
            p.times[1:-1] += rng.uniform(-0.3, 0.3, knots - 2) * p.times[1]
        trend = np.cumsum(rng.normal(0, 0.6 / knots**0.5, knots))
        p.levels = np.exp(trend - trend.mean() + rng.normal(0, 0.08, knots))


def write_forcing(m, p):
    if p.forcing is None:
        return 1
    if p.forcing == "seasons":
        value = 1 + p.amplitude * ca.cos(2 * np.pi * m.t / p.period + p.phase)
    elif p.forcing == "steps":
        value = so.Steps(p.times, p.levels)
    elif p.forcing == "pw_lin":
        value = ca.pw_lin(m.t, ca.DM(p.times), ca.DM(p.levels))
    else:
        value = ca.interpolant("series", p.forcing, [p.times], p.levels)(m.t)
    return m.parameter("forcing", value)


def draw_ring(rng, p) -> None:
    p.initial = rng.dirichlet(np.ones(p.states), p.classes).T
    if rng.random() < 0.25:  # each class starts at one site
        p.initial = np.eye(p.states)[:, rng.integers(p.states, size=p.classes)]
    p.directions = (1, -1) if p.states > 2 and rng.random() < 0.5 else (1,)
    p.effort = log_uniform(rng, 0.3, 3, p.classes)
    p.fastest = rng.uniform(0.5, 3) if rng.random() < 0.5 else None
    p.habit = rng.uniform(0.1, 1)
    p.drift = rng.uniform(0.02, 0.3) * (rng.random() < 0.7)
    p.rent = rng.uniform(0, 1, (p.states, p.classes))
    p.final = rng.uniform(0, 1, (p.states, p.classes)) * (rng.random() < 0.7)
    p.crowding = log_uniform(rng, 0.5, 5, p.classes)
    p.final_crowding = rng.uniform(0, 1) * (rng.random() < 0.5)
    p.power = int(rng.choice([1, 2, 4]))
    p.herding = p.family == "herding" or (p.family == "entropy" and rng.random() < 0.3)


def write_ring(m, states, p) -> None:
    """Players choose how fast to move to the next site. Forcing scales every other site's cost."""
    effort, crowding = m.parameter("effort", p.effort), m.parameter("crowding", p.crowding)
    forcing, unit = write_forcing(m, p), p.scale * p.pace
    for i, state in enumerate(states):
        crowd = m.mean_field(f"crowd{i}", m.occupancy(state))
        discomfort = 1 - crowd if p.herding else crowd**p.power
        cost = m.parameter(f"rent{i}", p.rent[i]) + crowding * discomfort
        m.running_cost(state, unit * cost * (1 if i % 2 else forcing))
        final = m.parameter(f"final{i}", p.final[i]) + p.final_crowding * discomfort
        m.terminal_cost(state, p.scale * final)
        for k, direction in enumerate(p.directions):
            a = m.control(f"move{k}_{i}", state=state, bounds=(0, p.fastest))
            m.transition(state, states[(i + direction) % p.states], p.pace * (a + p.drift))
            cost = a * ca.log(a / p.habit) - a + p.habit if p.shape == "entropy" else a**2 / 2
            m.running_cost(state, unit * effort * cost)


def draw_epidemic(rng, p) -> None:
    """SIS with two states, SIR with three; then a latent stage, and more infectious ones."""
    first = 1 if p.states < 4 else 2
    p.infectious = range(first, max(p.states - 1, 2))
    p.onward = np.full(p.states, float(len(p.infectious)))  # infectious for one unit in all
    p.onward[:first] = 0, *rng.uniform(1, 4, first - 1)
    if p.states > 2:
        wanes = p.shape != "linear" and rng.random() < 0.5
        p.onward[-1] = log_uniform(rng, 0.02, 0.5) * wanes
    p.contacts = rng.uniform(1.3, 4) * rng.uniform(0.6, 1.4, p.classes)
    p.harm = log_uniform(rng, 1, 20, p.classes)
    p.initial = np.zeros((p.states, p.classes))
    p.initial[first] = log_uniform(rng, 1e-3, 0.2, p.classes)
    p.initial[0] = 1 - p.initial[first]
    if p.shape == "distancing":
        p.effort = log_uniform(rng, 0.5, 5, p.classes)
        p.most = rng.uniform(0.5, 1) if rng.random() < 0.5 else 1.0
    else:
        p.effort = p.harm * log_uniform(rng, 0.05, 0.8, p.classes)
        p.most = log_uniform(rng, 0.1, 2)


def write_epidemic(m, states, p) -> None:
    """The susceptible give up contact, or get vaccinated. Forcing scales the transmission."""
    contacts, harm = m.parameter("contacts", p.contacts), m.parameter("harm", p.harm)
    effort, unit = m.parameter("effort", p.effort), p.scale * p.pace
    ill = sum(m.occupancy(states[i]) for i in p.infectious)
    risk = write_forcing(m, p) * contacts * m.mean_field("infected", ill, weight=contacts)
    a = m.control("care", state=states[0], bounds=(0, p.most))
    if p.shape == "distancing":
        m.transition(states[0], states[1], p.pace * risk * (1 - a))
    else:
        m.transition(states[0], states[1], p.pace * risk)
        m.transition(states[0], states[-1], p.pace * a)
    m.running_cost(states[0], unit * effort * (a if p.shape == "linear" else a**2 / 2))
    for i in np.flatnonzero(p.onward):
        m.transition(states[i], states[(i + 1) % p.states], p.pace * p.onward[i])
    for i in p.infectious:
        m.running_cost(states[i], unit * harm)


def draw_ladder(rng, p) -> None:
    p.initial = rng.dirichlet(0.5 ** np.arange(p.states) * 4, p.classes).T
    p.effort = log_uniform(rng, 0.3, 2, p.classes)
    p.loss = log_uniform(rng, 0.5, 3, p.classes)
    p.network, p.decay = rng.uniform(0.2, 2), rng.uniform(0.05, 0.5)
    p.final = rng.uniform(0, 0.5) * (rng.random() < 0.5)
    p.middle, p.width = rng.uniform(0.3, 0.6), rng.uniform(0.05, 0.15)
    p.economy, p.barrier = log_uniform(rng, 1, 10), log_uniform(rng, 1, 8)
    p.most = 1.5 if p.shape == "double well" else 1.0


def write_ladder(m, states, p) -> None:
    """Firms spend to climb a rung, and lagging costs more as the others advance."""
    effort, loss = m.parameter("effort", p.effort), m.parameter("loss", p.loss)
    top, unit = p.states - 1, p.scale * p.pace
    level = m.mean_field("level", sum(i / top * m.occupancy(s) for i, s in enumerate(states)))
    for i, state in enumerate(states[:-1]):
        a = m.control(f"spend{i}", state=state, bounds=(0, p.most))
        if p.shape == "S-shaped":
            cost, effect = a, 1 / (1 + ca.exp((p.middle - a) / p.width))
        elif p.shape == "concave":
            cost, effect = ca.log(1 + p.economy * a) / np.log(1 + p.economy), a
        else:
            cost, effect = a + p.barrier * a**2 * (1 - a) ** 2, a
        m.transition(state, states[i + 1], p.pace * effect)
        m.transition(states[i + 1], state, p.pace * p.decay)
        lag = loss * (top - i) / top**0.5
        m.running_cost(state, unit * (effort * cost + lag * (1 + p.network * level)))
        m.terminal_cost(state, p.scale * p.final * lag)
