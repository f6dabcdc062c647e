"""Measure a result against reference curves, between the nodes as well as on them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.flow import MeanFieldFlow
from ..model.formulas import Points
from ..model.system import System
from ..numerics import EPSILON, Array
from ..numerics.mesh import JUNCTION, KINK, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import lobatto_points
from ..numerics.sparse import entries, times
from ..response.accuracy import shared_cost, steepest
from ..response.indirect.minimiser import minimiser_of
from ..response.problem import Problem
from ..response.response import Response
from ..results.curves import Curves
from ..results.names import Names
from ..systems.reduced.fixed_point import Step

_BLOCK, _ENTRIES = 2048, 1 << 17  # cells at a time; and fewer if their samples are more numbers
_REACHED = 1e-6  # the best response has taken a value if it is this part of the distance short
_SLOW = 1e-2  # a best response that changes this much more slowly than a jump has none nearby
_SHORTEST = 8 * EPSILON  # of the horizon: a time that cannot be told from none
_PAIRS_TIMES_CONTROLS = 1 << 15  # at once; looking at one control evaluates them all
_BISECTIONS, _LADDER = 7, 24  # place a time within a factor of 1.2, or of about 3
_JUMP = 1e-3  # of a control's size
_AROUND = 1e-5  # of the horizon: where a switching function is read, on both sides of its root
_SPAN_RATIO = 30  # a span is where the distance is within this factor of its largest


class Largest:
    """The largest of some distances, and a phrase that says where it is."""

    def __init__(self, names: Names) -> None:
        self.distance, self.place, self._classes = 0.0, "", names.classes

    def note(
        self, errors: Array, kind: str, labels: tuple[str, ...], t: Array, class_index: Array | None
    ) -> None:
        """`errors` is (cells, samples, labels), at the times `t` of the classes (cells, 1)."""
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        if not errors.size or (largest := float(errors.max())) <= self.distance:
            return
        cell, _, component = np.unravel_index(errors.argmax(), errors.shape)
        large, whose = errors[..., component] >= largest / _SPAN_RATIO, ""
        if class_index is not None:
            large &= class_index == class_index[cell]
            number, label = f"class {class_index[cell, 0] + 1}", self._classes[class_index[cell, 0]]
            whose = f" of {number}" if label == number else f" of {number} ({label})"
        span = f"t from {t[large].min():.4g} to {t[large].max():.4g}"
        self.distance, self.place = largest, f"{kind} {labels[component]}{whose}, {span}"


def largest_error(
    problem: Problem, curves: Curves, exact: Step, names: Names, latest: float = 0.0
) -> Largest:
    """Find the largest distance from `curves` to `exact`. See `control_distance` for `latest`."""
    found = Largest(names)
    note = found.note
    for mesh, fractions in overlay(curves.field, exact.flow.field):
        t = mesh.times(fractions)
        errors = np.abs(curves.field(t) - exact.flow.field(t))[..., : len(names.mean_fields)]
        note(
            np.minimum(errors, _slivers(curves, exact, t)),
            "the mean field",
            names.mean_fields,
            t,
            None,
        )
    for mesh, fractions in overlay(curves.value, exact.value):
        t, class_index = mesh.times(fractions), mesh.class_index[:, None]
        errors = np.abs(curves.mass(t, class_index) - exact.mass(t, class_index))
        note(errors, "the probability of", names.states, t, class_index)
        value = exact.value(t, class_index)
        errors = np.abs(curves.value(t, class_index) - value) / np.maximum(np.abs(value), 1.0)
        note(errors, "the value in", names.states, t, class_index)
        control = problem.system.clip(curves.control(t, class_index), class_index)
        if problem.policy is None:
            errors = control_distance(
                problem, exact.flow, exact.value, value, control, t, class_index, latest
            )[0]
        else:
            errors = np.abs(
                control - problem.system.clip(problem.policy(t, class_index), class_index)
            )
        note(errors, "the control", names.controls, t, class_index)
    price = exact.flow.price
    errors = np.abs(curves.price - price) / np.maximum(price, 1.0)
    whole, class_index = np.array([[0.0, problem.system.horizon]]), np.arange(len(price))[:, None]
    note(
        errors[:, None].repeat(2, 1),
        "the shadow price",
        names.budgets,
        whole + 0 * class_index,
        class_index,
    )
    return found


def _slivers(curves: Curves, exact: Step, t: Array) -> Array:
    """Measure the span around each `t` in which neither set of mean fields jumps, (..., 1).

    A mean field that jumps early or late is wrong for that long, which is how `tol` measures it.
    """
    jumps = np.union1d(curves.field.mesh.times_of(JUNCTION), exact.flow.jumps)
    gaps = np.diff(jumps, prepend=-np.inf, append=np.inf)
    return gaps[jumps.searchsorted(t, "right"), None]


def rounding_blur(best: Response, flow: MeanFieldFlow, problem: Problem, names: Names) -> Largest:
    """Estimate how far the rounding of a large cost that all states share moves a control.

    Solver and check round alike there, so no distance between them shows it.
    """
    found, mesh = Largest(names), best.mesh
    if not (names.controls and shared_cost(best.value)):
        return found
    t, class_index = mesh.times(best.scheme.nodes), mesh.class_index[:, None]
    minimiser = minimiser_of(flow.system)
    choice = minimiser(flow.points(class_index, t), best.value, best.control)
    may_move = (choice.curvature > 0) & (choice.switch[..., :2].max(axis=-1) < choice.noise)
    # The part of the noise that is not from the differences between the values.
    own = minimiser(flow.points(class_index, t), best.value - best.value[..., :1], best.control)
    blur = (choice.noise - own.noise) / 16 / np.where(may_move, choice.curvature, np.inf)
    found.note(np.where(blur > _JUMP, blur, 0.0), "the control", names.controls, t, class_index)

    cells = np.flatnonzero(mesh.origin == JUNCTION)
    sides, size = best.control_ends(flow.system), np.abs(best.control).max(axis=(0, 1))
    is_jump = np.abs(sides[cells, 0] - sides[cells - 1, 1]) > _JUMP * size
    reach, class_index = _AROUND * mesh.horizon, mesh.class_index[cells, None]
    t = np.clip(mesh.start[cells, None] + reach * np.array([-1, 0, 1]), 0.0, mesh.horizon)
    points, u = flow.points(class_index, t), best.value_curve(t, class_index)
    choice = minimiser(points, u, hints=problem.hints_at(class_index, t))
    before, at, after = choice.switch.swapaxes(0, 1)
    with np.errstate(all="ignore"):
        blur = (np.abs(at) + choice.noise[:, 1, :, None] / 8) * 2 * reach / np.abs(after - before)
    is_lost = np.maximum(np.abs(before), np.abs(after)) < choice.noise[:, 1, :, None]
    is_lost[..., 2] = False  # a parabola has no second basin, and holds zero there
    blur = np.where((np.sign(before) * after < 0) | is_lost, np.fmin(blur, reach), np.inf).min(
        axis=-1
    )
    blur = np.where(is_jump & np.isfinite(blur), blur, 0.0)[:, None]
    found.note(blur, "the control", names.controls, t[:, 1:2], class_index)
    return found


def imbalance(system: System, points: Points, u: Array, control: Array, best: Array) -> Array:
    """Find the error in values and mean fields that would make `control` as good as `best`.

    It is in the measure of `tol`, and the same for all of a state's controls; (..., A).
    """
    equations, both = system.equations, np.array([control, best])
    generator, cost, _ = equations.generator(*points, both)
    ((own, least),) = equations.hamiltonian(*points, u, both)
    (by_field,) = equations.hamiltonian_by_field(*points, u, both)
    with np.errstate(all="ignore"):
        size = np.abs(cost) + times(abs(generator), np.abs(u))
        excess = np.maximum(own - least - 8 * EPSILON * size.sum(axis=0), 0.0)
        leverage = times(abs(generator[0] - generator[1]), np.maximum(np.abs(u), 1.0))
        pull = abs(by_field[0] - by_field[1])
        np.nan_to_num(entries(pull), copy=False)
        leverage += pull.sum(axis=-1)
        error = np.where(excess == 0, 0.0, excess / leverage)
    return error[..., list(equations.formulas.control_state)]


def overlay(
    one: Piecewise, other: Piecewise, density: int = 1, through: Array | None = None
) -> Iterator[tuple[Mesh, Array]]:
    """Yield blocks of cells on which both curves are smooth, and the fractions to sample."""
    cuts = [one.mesh.cuts, other.mesh.cuts]
    cuts += [] if through is None else [Cuts.of(one.mesh.classes[:, None], through, KINK)]
    mesh = Mesh.cut(Cuts.join(cuts), one.mesh.horizon)
    fractions = lobatto_points(density * max(one.size, other.size))
    cells = max(min(_BLOCK, _ENTRIES // (len(fractions) * max(one.coefficients.shape[2], 1))), 1)
    return ((mesh.take(slice(k, k + cells)), fractions) for k in range(0, len(mesh), cells))


def control_distance(
    problem: Problem,
    flow: MeanFieldFlow,
    value: Piecewise,
    u: Array,
    control: Array,
    t: Array,
    class_index: Array,
    latest: float = 0.0,
) -> tuple[Array, Array]:
    """Return the distance from `control` to the best response, and that response.

    Where the best response jumps, or is as steep as makes no difference, the distance is the time
    by which `control` is early or late. Where the player is indifferent it is zero. A jump is
    looked for within a moment of each time `t`, or for a bang-bang control within the time
    `latest`. `u` is `value` at `t`.
    """
    minimiser, horizon = minimiser_of(flow.system), flow.system.horizon
    points = flow.points(class_index, t)
    hints = problem.hints_at(class_index, t)
    choice = minimiser(points, u, hints=hints)
    distance = np.abs(control - choice.control)
    if any(len(group) > 1 for group in minimiser.searched):
        # Coupled controls may have a whole line of minima, and the nearest of those counts.
        nearest = minimiser(points, u, control, hints).control
        hamiltonian, states = (
            flow.system.equations.hamiltonian,
            flow.system.equations.formulas.control_state,
        )
        ((tied, least),) = hamiltonian(*points, u, np.array([nearest, choice.control]))
        rounding = choice.noise * np.abs(nearest) + 16 * EPSILON * np.abs(least)[..., states]
        is_tied = (tied - least)[..., states] <= 4 * rounding
        distance = np.where(is_tied, np.minimum(distance, np.abs(control - nearest)), distance)
    is_flat = (np.abs(choice.switch[..., :2]) <= 30 * choice.noise[..., None]).all(axis=-1)
    distance[is_flat] = 0.0

    steep = steepest(horizon, np.abs(control).max(axis=(0, 1)))
    if latest:
        size = np.maximum(np.abs(control), np.abs(choice.control)).max(axis=(0, 1))
        is_bang_bang = (choice.curvature <= 0).all(axis=(0, 1)) & (size > 0)
        steep = np.where(is_bang_bang, np.minimum(steep, size / latest), steep)
    is_apart = (distance > steep * _SHORTEST * horizon) & np.isfinite(distance)
    # One look at each point rules out most controls, where one for each would be quadratic in them.
    rows, window = np.nonzero(is_apart.any(axis=-1)), np.where(is_apart, distance / steep, 0.0)
    shift, whose = window[rows].max(axis=-1, initial=0.0)[:, None], class_index[rows[0]]
    if len(shift):
        near = np.clip(t[rows][:, None] + shift * [-1, 1], 0.0, horizon)
        seen = minimiser(
            flow.points(whose, near), value(near, whose), hints=problem.hints_at(whose, near)
        )
        with np.errstate(invalid="ignore"):
            change = np.abs(seen.control - choice.control[rows][:, None]).max(axis=1)
        is_apart[rows] &= ~(change < np.maximum(distance[rows] / 2, _SLOW * steep * shift))
    # Only the largest distance counts. So with many controls, the rest is left once it is smaller.
    pairs, together = (
        np.nonzero(is_apart),
        max(_PAIRS_TIMES_CONTROLS // max(control.shape[-1], 1), 1),
    )
    order = np.argsort(-distance[pairs])
    largest = distance.max(where=~is_apart, initial=0.0)
    for first in range(0, len(order), together):
        where = tuple(index[order[first : first + together]] for index in pairs)
        if len(order) > together and distance[where][0] <= largest:
            break
        given = t[where[:2]], class_index[where[0]], where[2], control[where], choice.control[where]
        distance[where] = _delays(problem, flow, value, _Gaps(*given), distance[where], steep)
        largest = max(largest, distance[where].max())
    return distance, choice.control


class _Gaps(NamedTuple):
    """Where one control each is apart from the best response."""

    t: Array  # (P,)
    class_index: Array  # (P, 1)
    component: Array  # (P,)
    own: Array
    best: Array


def _delays(
    problem: Problem, flow: MeanFieldFlow, value: Piecewise, gaps: _Gaps, apart: Array, steep: Array
) -> Array:
    """Replace each distance `apart` by the delay of a jump, where a nearby jump explains it."""
    minimiser, horizon = minimiser_of(flow.system), flow.system.horizon
    shortest = _SHORTEST * horizon
    t, classes, component, own, best = gaps

    def shortfall(index: Array, shift: Array) -> Array:
        """By how much the best response misses the result's value, `shift` before or after."""
        near = np.clip(t[index, None] + shift[:, None] * [-1, 1], 0.0, horizon)
        points, hints = flow.points(classes[index], near), problem.hints_at(classes[index], near)
        controls = minimiser(points, value(near, classes[index]), hints=hints).control
        seen = controls[np.arange(len(index)), :, component[index]]
        return ((own[index, None] - seen) * np.sign(own - best)[index, None]).min(axis=1)

    longest, found = apart / steep[component], apart.copy()
    missed = shortfall(np.arange(len(apart)), longest) / apart
    if len(index := np.flatnonzero(missed <= _REACHED)):
        low, high = np.full(len(index), shortest), longest[index]
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            is_reached = shortfall(index, middle) <= _REACHED * apart[index]
            low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
        found[index] = high
    # Beyond a jump the best response may move away from the result's value again.
    if len(index := np.flatnonzero((missed > _REACHED) & (missed < 0.5))):
        shifts = np.geomspace(shortest, longest[index], _LADDER)
        left = shortfall(np.tile(index, _LADDER), shifts.ravel()).reshape(shifts.shape)
        found[index] = np.minimum(np.maximum(shifts, left).min(axis=0), apart[index])
    return found
