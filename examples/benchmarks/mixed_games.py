"""Random games of crowd-averse players with linear costs, for the mixed campaign and the tests.

`draw(seed)` gives a game's numbers, and `mixed_game(seed)` the game. Players sit at one of 2 to 5
sites, and pay a rent and a crowding cost there. Chance moves them round a ring. The families:

- moves: along some edges they may also move on purpose, at a cost that is linear in the rate.
- choices: at each site they choose between staying and one or two destinations, each with a fee.
- epidemic: the sites are stages of a disease, and players choose whether to keep their distance.

Classes differ in their rents, aversion, fees, speed and start. In a third of the games the rents,
or the contacts, follow a season or take a step.
"""

from types import SimpleNamespace

import casadi as ca
import numpy as np
from general_games import log_uniform

import seli_ocp as so

FAMILIES = ("moves", "choices", "moves", "choices", "epidemic")


def draw(seed: int) -> SimpleNamespace:
    """Arrays have a first axis for the sites or the edges, and a last one for the classes."""
    rng = np.random.default_rng([2028, seed])
    p = SimpleNamespace(seed=seed, family=FAMILIES[seed % len(FAMILIES)])
    n, count = p.states, p.classes = int(rng.integers(2, 6)), int(rng.integers(1, 4))
    p.horizon = float(log_uniform(rng, 2, 50))
    p.share = rng.dirichlet(np.full(count, 3.0))
    p.initial = rng.dirichlet(np.ones(n), count).T
    p.chance = rng.uniform(0.05, 0.5, n)  # the rate to the next site
    p.rent = rng.uniform(0, 1, (n, 1)) + rng.uniform(0, 0.3, (n, count))
    p.aversion = log_uniform(rng, 1, 5) * rng.uniform(0.7, 1.3, (n, count))
    p.power = int(rng.choice([1, 1, 2]))
    if p.family == "epidemic":
        p.edges, p.contacts = [(0, 1)], rng.uniform(0.6, 2, count)
        p.fee, p.speed = rng.uniform(0.1, 0.6, (1, count)), rng.uniform(0.6, 1, (1, count))
    else:
        others = [rng.permutation(np.delete(np.arange(n), i)) for i in range(n)]
        p.edges = [(i, int(j)) for i in range(n) for j in others[i][: rng.integers(1, 3)]]
        p.fee = rng.uniform(0.02, 0.4, (len(p.edges), 1)) * rng.uniform(0.7, 1.3, count)
        p.speed = rng.uniform(0.5, 3, (len(p.edges), 1)) * rng.uniform(0.7, 1.3, count)
    p.forcing = rng.choice(["none"] * 4 + ["season", "step"])
    p.amplitude, p.period = rng.uniform(0.1, 0.5), p.horizon / rng.uniform(0.5, 3)
    p.step = rng.uniform(0.2, 0.8) * p.horizon
    return p


def describe(p: SimpleNamespace) -> str:
    return (
        f"seed {p.seed}, {p.family} (forcing: {p.forcing}), {p.states} states, "
        f"{p.classes} classes, T = {p.horizon:.3g}"
    )


def mixed_game(seed: int) -> so.Game:
    p = draw(seed)
    sites = [f"x{i}" for i in range(p.states)]
    m = so.Model(sites, name=p.family)
    forcing = {
        "none": 1,
        "season": 1 + p.amplitude * ca.sin(2 * np.pi * m.t / p.period),
        "step": ca.if_else(m.t < p.step, 1, 1 + p.amplitude),
    }[p.forcing]
    fees = [m.parameter(f"fee{k}", fee) for k, fee in enumerate(p.fee)]
    speeds = [m.parameter(f"speed{k}", speed) for k, speed in enumerate(p.speed)]
    if p.family == "epidemic":
        ill = m.mean_field("crowd1", m.occupancy("x1"))
        away, _ = m.choice(["move0", "stay0"], "x0")
        contacts = forcing * m.parameter("contacts", p.contacts)
        m.transition("x0", "x1", contacts * (1 - speeds[0] * away) * ill)
        m.running_cost("x0", fees[0] * away)
        m.running_cost("x1", m.parameter("harm", 0.5 + p.rent[1]))
    for i, site in enumerate(sites):
        if i or p.family != "epidemic":
            m.transition(site, sites[(i + 1) % p.states], p.chance[i])
        if p.family == "epidemic":
            continue
        crowd = m.mean_field(f"crowd{i}", m.occupancy(site))
        rent = m.parameter(f"rent{i}", p.rent[i]) * (1 if i % 2 else forcing)
        m.running_cost(site, rent + m.parameter(f"aversion{i}", p.aversion[i]) * crowd**p.power)
        own = [k for k, (source, _) in enumerate(p.edges) if source == i]
        if p.family == "choices":
            moves = m.choice([*(f"move{k}" for k in own), f"stay{i}"], site)
        else:
            moves = [m.control(f"move{k}", site, bounds=(0, 1)) for k in own]
        for k, move in zip(own, moves, strict=False):
            m.transition(site, sites[p.edges[k][1]], speeds[k] * move)
            m.running_cost(site, fees[k] * move)
    return m.build(p.horizon, dict(zip(sites, p.initial, strict=True)), share=p.share)
