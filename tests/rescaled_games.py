"""Small games in which the units of time, cost, the control and a budget can be changed."""

from typing import NamedTuple

import casadi as ca

import seli_ocp as so


class Units(NamedTuple):
    """By how much each kind of number is multiplied."""

    time: float = 1.0
    cost: float = 1.0
    control: float = 1.0
    budget: float = 1.0


class Writer:
    """Writes a game in its natural units, and builds it in others."""

    def __init__(self, states, units):
        self.model, self.units = so.Model(states), units
        self.t = self.model.t / units.time

    def share_in(self, state):
        return self.model.mean_field(f"in_{state}", self.model.occupancy(state))

    def control(self, name, state, lower, upper):
        bounds = [None if x is None else x * self.units.control for x in (lower, upper)]
        return self.model.control(name, state, bounds=tuple(bounds)) / self.units.control

    def rate(self, source, target, rate):
        self.model.transition(source, target, rate / self.units.time)

    def cost(self, state, cost):
        self.model.running_cost(state, cost * self.units.cost / self.units.time)

    def budget(self, state, usage, limit):
        usage = {state: usage * self.units.budget / self.units.time}
        self.model.budget("budget", usage, limit=limit * self.units.budget)

    def build(self, horizon, initial):
        return self.model.build(horizon * self.units.time, initial)


def distancing(units):
    w = Writer(["S", "I", "R"], units)
    a = w.control("a", "S", 0, 0.3)
    w.rate("S", "I", 3 * (1 - a) * w.share_in("I"))
    w.rate("I", "R", 1)
    w.cost("S", a**2 + 0.1 * a)
    w.cost("I", 4)
    return w.build(6, {"S": 0.98, "I": 0.02})


def vaccination(units):
    w = Writer(["S", "I", "R"], units)
    a = w.control("a", "S", 0, 2)
    w.rate("S", "I", 9 * w.share_in("I"))
    w.rate("I", "R", 3)
    w.rate("S", "R", a)
    w.cost("S", 0.6 * a)
    w.cost("I", 4)
    return w.build(1, {"S": 0.85, "I": 0.1, "R": 0.05})


def effort_on_a_budget(units):
    w = Writer(["waiting", "done"], units)
    a = w.control("a", "waiting", 0, None)
    w.rate("waiting", "done", a)
    w.cost("waiting", 1 + 0.1 * a**2 / 2)
    w.budget("waiting", a**2 / 2, 0.3)
    return w.build(3, "waiting")


def congestion_with_entropy(units):
    w = Writer(["A", "B"], units)
    for state, other, name, toll in (("A", "B", "a", ca.sin(2 * w.t)), ("B", "A", "b", 0)):
        a = w.control(name, state, 0, None)
        w.rate(state, other, a)
        w.cost(state, a * ca.log(a) - a + 1 + 2 * w.share_in(state) + toll)
    return w.build(3, "A")


def s_shaped_spending(units):
    w = Writer(["ill", "well"], units)
    a = w.control("a", "ill", 0, None)
    w.rate("ill", "well", 0.1 + a**2 / (1 + a**2))
    w.rate("well", "ill", 0.2 * w.share_in("ill"))
    w.cost("ill", 1 + a)
    return w.build(10, "ill")


GAMES = [distancing, vaccination, effort_on_a_budget, congestion_with_entropy, s_shaped_spending]
