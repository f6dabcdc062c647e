"""Measure a result against reference curves, between the nodes as well as on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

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
from ..response.indirect.minimiser import Choice, minimiser_of
from ..response.problem import Problem
from ..response.response import Response
from ..results.curves import Curves
from ..results.names import Names
from ..systems.reduced.fixed_point import Step

_BLOCK, _ENTRIES = 2048, 1 << 17  # cells at a time; and fewer if their samples are more numbers
_REACHED = 1e-6  # the best response has taken a value if it is this part of the distance short
_SHORTEST = 8 * EPSILON  # a time below this fraction of the horizon cannot be told from zero
# Jumps are timed for so many pairs of a point and a control at once. With many controls there are
# fewer, since looking at one control evaluates them all.
_PAIRS, _PAIRS_TIMES_CONTROLS = 256, 1 << 15
_BISECTIONS, _LADDER = 7, 24  # place a time within a factor of 1.2, or of about 3
_JUMP = 1e-3  # a control that changes by more than this fraction of its size jumps
_AROUND = 1e-5  # a switching function is sampled this fraction of the horizon around its root
_SPAN_RATIO = 30  # a span is where the distance is within this factor of its largest


class Largest:
    """This keeps the largest of some distances, and a phrase that says where it is."""

    def __init__(self, classes: Sequence[str] = ()) -> None:
        self.distance, self.place, self._classes = 0.0, "", classes

    def keep(self, distance: float, place: str) -> None:
        """Keep this distance and its place, if it is the largest so far."""
        if distance > self.distance:
            self.distance, self.place = float(distance), place

    def note(
        self,
        errors: Array,
        kind: str,
        labels: Sequence[str],
        t: Array | None = None,
        class_index: Array | None = None,
    ) -> None:
        """Keep the largest of `errors` (..., labels), where NaN counts as infinite.

        Their times `t` and their classes broadcast against the leading axes.
        """
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        if not errors.size or (largest := errors.max()) <= self.distance:
            return
        *where, k = np.unravel_index(errors.argmax(), errors.shape)
        is_large, place = errors[..., k] >= largest / _SPAN_RATIO, f"{kind} {labels[int(k)]}"
        if class_index is not None:
            own = np.broadcast_to(class_index, is_large.shape)[*where]
            is_large &= class_index == own
            number, label = f"class {own + 1}", self._classes[own]
            place += f" of {number}" if label == number else f" of {number} ({label})"
        if t is not None:
            t, is_large = np.broadcast_arrays(t, is_large)
            place += f", t from {t[is_large].min():.4g} to {t[is_large].max():.4g}"
        self.keep(largest, place.lstrip())


def largest_error(
    problem: Problem, curves: Curves, exact: Step, names: Names, latest: float = 0.0
) -> Largest:
    """Find the largest distance from `curves` to `exact`. See `control_distance` for `latest`."""
    found = Largest(names.classes)
    note = found.note
    for mesh, fractions in overlay(curves.field, exact.flow.field):
        t = mesh.times(fractions)
        errors = np.abs(curves.field(t) - exact.flow.field(t))[..., : len(names.mean_fields)]
        errors = np.minimum(errors, _slivers(curves, exact, t))
        note(errors, "the mean field", names.mean_fields, t)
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
    note(errors, "the shadow price", names.budgets, class_index=np.arange(len(price)))
    return found


def _slivers(curves: Curves, exact: Step, t: Array) -> Array:
    """Return the time from the last jump before each `t` to the next, (..., 1).

    The jumps of both sets of mean fields count. A mean field that jumps early or late is wrong for
    that long, which is how `tol` measures it.
    """
    jumps = np.union1d(curves.field.mesh.times_of(JUNCTION), exact.flow.jumps)
    gaps = np.diff(jumps, prepend=-np.inf, append=np.inf)
    return gaps[jumps.searchsorted(t, "right"), None]


def best_at(
    problem: Problem, flow: MeanFieldFlow, value: Piecewise, class_index: Array, t: Array
) -> Choice:
    """Minimise H for these classes at the times `t`, given the mean fields and the values."""
    points, hints = flow.points(class_index, t), problem.hints_at(class_index, t)
    return minimiser_of(flow.system)(points, value(t, class_index), hints=hints)


def rounding_blur(best: Response, flow: MeanFieldFlow, problem: Problem, names: Names) -> Largest:
    """Estimate how far the rounding of a large cost that all states share moves a control.

    Solver and check round alike there, so no distance between them shows it.
    """
    found, mesh = Largest(names.classes), best.mesh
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
    choice = best_at(problem, flow, best.value_curve, class_index, t)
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
    `latest`. `u` is `value` at `t`. Only the largest distance is exact; the others may be too high.
    """
    minimiser, horizon = minimiser_of(flow.system), flow.system.horizon
    points = flow.points(class_index, t)
    hints = problem.hints_at(class_index, t)
    choice = minimiser(points, u, hints=hints)
    distance = np.abs(control - choice.control)
    if any(len(group) > 1 for group in minimiser.searched):
        # Coupled controls may have a whole line of minima, and the nearest of those counts.
        nearest = minimiser(points, u, control, hints).control
        equations, both = flow.system.equations, np.array([nearest, choice.control])
        (heights,) = equations.hamiltonian(*points, u, both)
        tied, least = heights[..., equations.formulas.control_state]
        rounding = choice.noise * np.abs(nearest) + 16 * EPSILON * np.abs(least)
        is_tied = tied - least <= 4 * rounding
        distance = np.where(is_tied, np.minimum(distance, np.abs(control - nearest)), distance)
    is_flat = (np.abs(choice.switch[..., :2]) <= 30 * choice.noise[..., None]).all(axis=-1)
    distance[is_flat] = 0.0

    steep = steepest(horizon, np.abs(control).max(axis=(0, 1)))
    if latest:
        size = np.maximum(np.abs(control), np.abs(choice.control)).max(axis=(0, 1))
        is_bang_bang = (choice.curvature <= 0).all(axis=(0, 1)) & (size > 0)
        steep = np.where(is_bang_bang, np.minimum(steep, size / latest), steep)
    is_apart = (distance > steep * _SHORTEST * horizon) & np.isfinite(distance)
    pairs, order = np.argwhere(is_apart), np.argsort(-distance[is_apart])
    together = min(_PAIRS, 1 + _PAIRS_TIMES_CONTROLS // max(control.shape[-1], 1))

    def shortfall(pairs: Array, index: Array, shift: Array) -> Array:
        """Measure how far the best response misses `control`, a time `shift` before or after."""
        cell, sample, k = where = tuple(pairs[index].T)
        near = np.clip(t[cell, sample, None] + shift[:, None] * [-1, 1], 0.0, horizon)
        best = best_at(problem, flow, value, class_index[cell], near).control
        seen = best[np.arange(len(k)), :, k]
        side = np.sign(control[where] - choice.control[where])
        return ((control[where][:, None] - seen) * side[:, None]).min(axis=1)

    largest = distance.max(where=~is_apart, initial=0.0)
    for first in range(0, len(order), together):
        own = pairs[order[first : first + together]]
        if (apart := distance[*own.T])[0] <= largest:
            break
        longest = apart / steep[own[:, 2]]
        distance[*own.T] = _delays(partial(shortfall, own), apart, _SHORTEST * horizon, longest)
        largest = max(largest, distance[*own.T].max())
    return distance, choice.control


def _delays(
    shortfall: Callable[[Array, Array], Array], apart: Array, shortest: float, longest: Array
) -> Array:
    """Replace each distance `apart` by the delay of a jump, if one up to `longest` explains it."""
    found = apart.copy()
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
