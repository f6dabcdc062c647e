"""Measure a result against reference curves, between the nodes as well as on them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..numerics import EPSILON, Array
from ..numerics.mesh import Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import lobatto_points, quadrature
from ..response.accuracy import steepest
from ..response.newton import Step
from ..response.problem import Market, Problem
from .curves import Curves, Names

_BLOCK = 2048


def largest_error(problem: Problem, curves: Curves, exact: Step, names: Names) -> tuple[float, str]:
    """The largest distance from `curves` to `exact`, and a phrase that says where it is."""
    found = [(0.0, "")]

    def note(
        errors: Array, kind: str, labels: tuple[str, ...], t: Array, owner: Array | None
    ) -> None:
        errors = np.nan_to_num(errors, nan=np.inf)
        if errors.size and (largest := float(errors.max())) > found[-1][0]:
            cell, _, component = np.unravel_index(errors.argmax(), errors.shape)
            large = errors[..., component] >= largest / 30
            whose = ""
            if owner is not None:
                large &= owner == owner[cell]
                number, label = f"class {owner[cell, 0] + 1}", names.classes[owner[cell, 0]]
                whose = f" of {number}" if label == number else f" of {number} ({label})"
            span = f"t from {t[large].min():.4g} to {t[large].max():.4g}"
            found.append((largest, f"{kind} {labels[component]}{whose}, {span}"))

    for mesh, fractions in overlay(curves.field, exact.market.field):
        t = mesh.times(fractions)
        errors = np.abs(curves.field(t) - exact.market.field(t))[..., : len(names.mean_fields)]
        note(errors, "the mean field", names.mean_fields, t, None)
    for mesh, fractions in overlay(curves.value, exact.value):
        t, owner = mesh.times(fractions), mesh.owner[:, None]
        errors = np.abs(curves.mass(t, owner) - exact.mass(t, owner))
        note(errors, "the probability of", names.states, t, owner)
        value = exact.value(t, owner)
        errors = np.abs(curves.value(t, owner) - value) / np.maximum(np.abs(value), 1.0)
        note(errors, "the value in", names.states, t, owner)
        control = problem.system.clip(curves.control(t, owner), owner)
        if problem.policy is None:
            errors = _control_distance(exact.market, exact.value, value, control, t, owner)[0]
        else:
            errors = np.abs(control - problem.system.clip(problem.policy(t, owner), owner))
        note(errors, "the control", names.controls, t, owner)
    price = exact.market.price
    errors = np.abs(curves.price - price) / np.maximum(price, 1.0)
    whole, owner = np.array([[0.0, problem.system.horizon]]), np.arange(len(price))[:, None]
    note(errors[:, None].repeat(2, 1), "the shadow price", names.budgets, whole + 0 * owner, owner)
    return found[-1]


def deviation(market: Market, curves: Curves, value: Piecewise) -> tuple[float, float]:
    """The exploitability and the control gap, given the best response's value function.

    A player's gain is the integral of the Hamiltonian's excess over its minimum, weighted by where
    the player is. Subtracting two costs would lose it in their rounding.
    """
    system = market.system
    gain, gap = (market.price * system.limit).sum(axis=1), 0.0
    for mesh, fractions in overlay(curves.value, value):
        t, owner = mesh.times(fractions), mesh.owner[:, None]
        points, u, control = (
            market.points(owner, t),
            value(t, owner),
            system.clip(curves.control(t, owner), owner),
        )
        distance, best = _control_distance(market, value, u, control, t, owner)
        gap = max(gap, distance.max(initial=0.0))
        own, least = (system.equations.hamiltonian(*points, u, a)[0] for a in (control, best))
        excess = np.where(np.isfinite(best).all(axis=-1, keepdims=True), own - least, 0.0)
        if market.price.any():
            usage = system.equations.generator(*points, control)[2]
            excess -= (points.price[..., None, :] @ usage)[..., 0, :]
        total = mesh.width * ((curves.mass(t, owner) * excess).sum(axis=-1) @ quadrature(fractions))
        gain[mesh.classes] += np.add.reduceat(total, mesh.first)
    return max(float(gain.max()), 0.0), float(gap)


def overlay(one: Piecewise, other: Piecewise, density: int = 1) -> Iterator[tuple[Mesh, Array]]:
    """Blocks of the cells on which both curves are smooth, and where to sample those."""
    mesh = Mesh.cut(Cuts.join([one.mesh.cuts, other.mesh.cuts]), one.mesh.horizon)
    fractions = lobatto_points(density * max(one.size, other.size))
    return ((mesh.take(block), fractions) for block in mesh.blocks(_BLOCK))


def _control_distance(
    market: Market, value: Piecewise, u: Array, control: Array, t: Array, owner: Array
) -> tuple[Array, Array]:
    """The distance from `control` to the best response, and that response. `u` is `value` at `t`.

    Where the best response jumps, or is as steep as makes no difference, the distance is the time
    by which `control` is early or late. Where the player is indifferent it is zero.
    """
    minimiser, horizon = market.system.equations.minimiser, market.system.horizon
    choice = minimiser(market.points(owner, t), u)
    distance = np.abs(control - choice.control)
    is_flat = (np.abs(choice.switch[..., :2]) <= 30 * choice.noise[..., None]).all(axis=-1)
    distance[is_flat] = 0.0

    shortest = 8 * EPSILON * horizon
    steep = steepest(horizon, np.abs(control).max(axis=(0, 1)))
    where = np.nonzero((distance > steep * shortest) & np.isfinite(distance))
    times, classes = t[where[:2]][:, None], owner[where[0]]
    own, best, component = control[where], choice.control[where], where[2]

    def is_reached(index: Array, shift: Array) -> Array:
        """Whether the best response takes the result's value within `shift` of its time."""
        near = np.clip(times[index] + shift[:, None] * [-1, 1], 0.0, horizon)
        controls = minimiser(market.points(classes[index], near), value(near, classes[index]))
        seen = controls.control[np.arange(len(index)), :, component[index]]
        towards = (seen - best[index, None]) / (own - best)[index, None]
        return (towards >= 1 - 1e-6).any(axis=1)

    longest = distance[where] / steep[component]
    if len(longest) and len(index := np.flatnonzero(is_reached(np.arange(len(longest)), longest))):
        low, high = np.full(len(index), shortest), longest[index]
        for _ in range(7):
            middle = np.sqrt(low * high)
            reached = is_reached(index, middle)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        distance[tuple(axis[index] for axis in where)] = high
    return distance, choice.control
