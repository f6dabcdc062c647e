"""One window of time for many replications at once, by thinning.

The rates are bounded for as long as the mean fields stay in a box. Candidate moves are drawn at
those bounds, and each is accepted with probability rate / bound. The window ends early with the
first move that leaves the box. That is a stopping time, so dropping the later candidates is free
of bias.

Whether a candidate is accepted depends on earlier ones only. Deciding all at once from a guess at
the others, and repeating until nothing changes, therefore gives exactly what deciding them one by
one would. It takes a few passes, as one player hardly moves the mean fields.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..numerics.intervals import Interval
from .population import Population
from .rates import Rates
from .strategy import Strategy


class Window(NamedTuple):
    """For R replications, C classes, n states and F mean fields."""

    counts: Array  # (R, C, n) at the start
    start: Array  # (R,)
    length: Array  # (R,)
    margin: Array  # (R, F) how far each sum may move
    parts: Interval  # (R, C, n, F) as in `Population.part_range`
    seen: Interval  # (R, C, n, F) what a player sees while the sums keep within the margin
    rates: Interval  # (R, C, n, n)


class Candidates(NamedTuple):
    """Sorted by replication and then by time."""

    run: Array
    time: Array
    class_index: Array
    origin: Array  # the player's state at the start of the window
    previous: Array  # the same player's last candidate, or −1
    mark: Array  # uniform below the rate at which the candidate was drawn


class Moves(NamedTuple):
    """What happened, in the order of `Candidates`."""

    run: Array
    time: Array
    class_index: Array
    source: Array
    target: Array


def draw(window: Window, rng: np.random.Generator) -> Candidates:
    """A player's first candidate comes at the bound of its state, later ones at that of any state.

    So the candidates do not depend on which of them are accepted, and idle players cost nothing.
    """
    exits = window.rates[1].sum(axis=-1)
    chance = -np.expm1(-exits * window.length[:, None, None])
    group = np.repeat(np.arange(exits.size), rng.binomial(window.counts, chance).ravel())
    rate = exits.take(group)
    delay = -np.log1p(-rng.random(len(group)) * chance.take(group)) / rate
    columns = [(group, delay, rate, np.full(len(group), -1))]
    fastest = np.broadcast_to(exits.max(axis=-1, keepdims=True), exits.shape).ravel()
    drawn = 0
    while len(group):
        rate = fastest[group]
        delay = delay + rng.standard_exponential(len(group)) / rate
        again = np.flatnonzero(delay < window.length[group // exits[0].size])
        columns.append((group[again], delay[again], rate[again], drawn + again))
        drawn += len(group)
        group, delay = columns[-1][:2]
    group, delay, rate, previous = map(np.concatenate, zip(*columns, strict=True))
    run = group // exits[0].size
    order = np.argsort(2 * run + delay / window.length[run])
    place = np.full(len(order) + 1, -1)
    place[order] = np.arange(len(order))
    run, class_index, origin = np.unravel_index(group[order], exits.shape)
    mark = rate[order] * rng.random(len(order))
    return Candidates(
        run, window.start[run] + delay[order], class_index, origin, place[previous[order]], mark
    )


def decide(
    window: Window, drawn: Candidates, population: Population, strategy: Strategy, rates: Rates
) -> tuple[Moves, Array]:
    """The accepted moves, and for each replication when it left the box, or infinity."""
    run, time, class_index = drawn.run, drawn.time, drawn.class_index
    classes, n = window.counts.shape[1:]
    base = (run * classes + class_index) * n
    later = np.flatnonzero(drawn.previous >= 0)
    source = drawn.origin.copy()
    proposed, level, is_sure, is_open = _slots(window, base + source, drawn.mark)
    target = np.where(is_sure, proposed, source)
    seen = np.full((len(run), window.margin.shape[1]), np.nan)
    is_stale = np.ones(len(run), dtype=bool)
    while True:
        # First let each player's own moves follow one another.
        while len(redo := later[source[later] != target[drawn.previous[later]]]):
            source[redo] = target[drawn.previous[redo]]
            slots = _slots(window, base[redo] + source[redo], drawn.mark[redo])
            proposed[redo], level[redo], is_sure[redo], is_open[redo] = slots
            target[redo] = np.where(is_sure[redo], proposed[redo], source[redo])
            is_stale[redo] = True
        moved = np.flatnonzero(source != target)
        moves = Moves(run[moved], time[moved], class_index[moved], source[moved], target[moved])
        stop = _exit_times(window, moves, population.is_steady)
        ask = np.flatnonzero(is_open & (time <= stop[run]))
        sums = _sums(window, moves, population, run[ask], time[ask], moved.searchsorted(ask))
        field = population.seen(sums, class_index[ask], source[ask], time[ask])
        box = (end.reshape(window.counts.size, -1)[base[ask] + source[ask]] for end in window.seen)
        field = np.clip(field, *box)  # only rounding can take it outside
        is_new = is_stale[ask] | (field != seen[ask]).any(axis=1)
        ask, field = ask[is_new], field[is_new]
        seen[ask], is_stale[ask] = field, False
        control = strategy.control(class_index[ask], time[ask], field)
        rate = rates.at(class_index[ask], source[ask], proposed[ask], time[ask], field, control)
        bound = window.rates[1].take((base[ask] + source[ask]) * n + proposed[ask])
        if (rate > bound + 1e-9).any():
            raise AssertionError("a rate exceeded its bound, which is a bug in seli_ocp")
        verdict = np.where(level[ask] < rate, proposed[ask], source[ask])
        if (verdict == target[ask]).all():
            return Moves(*(column[moves.time <= stop[moves.run]] for column in moves)), stop
        target[ask] = verdict


def _slots(window: Window, group: Array, mark: Array) -> tuple[Array, Array, Array, Array]:
    """Lay the bounds on a state's rates end to end, and see where each mark falls.

    Returns the target, the mark's level within that target's bound, and whether the candidate is
    surely accepted or still open. One that is neither fell beyond the last bound.
    """
    low, high = window.rates
    n = high.shape[-1]
    ends = high.cumsum(axis=-1).reshape(-1, n)
    passed = np.zeros(len(group), dtype=np.intp)
    for column in ends.T:
        passed += mark >= column[group]
    target = np.minimum(passed, n - 1)
    slot = group * n + target
    level = np.maximum(mark - (ends.take(slot) - high.take(slot)), 0.0)
    is_sure = (passed < n) & (level < low.take(slot))
    return target, level, is_sure, (passed < n) & ~is_sure


def _running(steps: Array, moves: Moves, run: Array, upto: Array) -> Array:
    """Add up the steps of replications `run` over the moves before number `upto`."""
    total = np.zeros((len(steps) + 1, steps.shape[1]))
    np.cumsum(steps, axis=0, out=total[1:])
    first = moves.run.searchsorted(np.arange(run.max(initial=0) + 1))
    return total.take(upto, axis=0) - total.take(first[run], axis=0)


def _steps(parts: Array, moves: Moves) -> Array:
    run, _, class_index, source, target = moves
    return parts[run, class_index, target] - parts[run, class_index, source]


def _exit_times(window: Window, moves: Moves, is_steady: bool) -> Array:
    stop = np.full(len(window.start), np.inf)
    through = np.arange(1, len(moves.run) + 1)
    for parts in window.parts[: 1 if is_steady else 2]:
        shift = _running(_steps(parts, moves), moves, moves.run, through)
        left = np.flatnonzero((np.abs(shift) > window.margin[moves.run]).any(axis=1))
        np.minimum.at(stop, moves.run[left], moves.time[left])
    return stop


def _sums(
    window: Window, moves: Moves, population: Population, run: Array, t: Array, upto: Array
) -> Array:
    """Everyone's sums in replications `run` at times `t`, just before the moves numbered `upto`."""
    if population.is_steady:
        shift = _running(_steps(window.parts[0], moves), moves, run, upto)
        return population.sums(window.counts, window.start)[run] + shift
    unit = np.eye(window.counts.shape[2])
    sums = np.zeros((len(run), window.margin.shape[1]))
    for class_index in np.flatnonzero(population.size)[:, None]:
        steps = (unit[moves.target] - unit[moves.source]) * (moves.class_index == class_index)[
            :, None
        ]
        counts = window.counts[run, class_index] + _running(steps, moves, run, upto)
        sums += np.einsum("pn,pnf->pf", counts, population.parts(class_index, t))
    return sums
