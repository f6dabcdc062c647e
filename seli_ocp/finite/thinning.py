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
from .strategy import Strategy
from .views import RATE_SLACK, Rates, Views


class Window(NamedTuple):
    """A stretch of time in R replications. A state's view has K of F mean fields, and W targets."""

    counts: Array  # (R, C, n) at the start
    start: Array  # (R,)
    length: Array  # (R,)
    margin: Array  # (R, F) how far each sum may move
    parts: Interval  # (R, C, n, K) as in `Population.part_range`
    seen: Interval  # (R, C, n, K) what a player sees while the sums keep within the margin
    rates: Interval  # (R, C, n, W)


class Candidates(NamedTuple):
    """The moves that may happen, sorted by replication and then by time."""

    run: Array
    time: Array
    class_index: Array
    origin: Array  # the player's state at the start of the window
    previous: Array  # the same player's last candidate, or −1
    mark: Array  # uniform below the rate at which the candidate was drawn


class Moves(NamedTuple):
    """The accepted moves, sorted by replication and then by time."""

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
    classes, n, width = window.rates[1].shape[1:]
    base, views = (run * classes + class_index) * n, population.views
    later = np.flatnonzero(drawn.previous >= 0)
    source = drawn.origin.copy()
    slot, level, is_sure, is_open = _slots(window, base + source, drawn.mark)
    target = np.where(is_sure, views.targets.take(source * width + slot), source)
    seen = np.full((len(run), views.fields.shape[1]), np.nan)
    is_stale = np.ones(len(run), dtype=bool)
    while True:
        # First let each player's own moves follow one another.
        while len(redo := later[source[later] != target[drawn.previous[later]]]):
            source[redo] = state = target[drawn.previous[redo]]
            slots = _slots(window, base[redo] + state, drawn.mark[redo])
            slot[redo], level[redo], is_sure[redo], is_open[redo] = slots
            target[redo] = np.where(is_sure[redo], views.targets[state, slot[redo]], state)
            is_stale[redo] = True
        moved = np.flatnonzero(source != target)
        moves = Moves(run[moved], time[moved], class_index[moved], source[moved], target[moved])
        shifts = [
            _ledger(views, x, moves) for x in window.parts[: 1 if population.is_steady else 2]
        ]
        stop = np.full(len(window.start), np.inf)
        for left in (each.beyond(window.margin) for each in shifts):
            np.minimum.at(stop, moves.run[left], moves.time[left])
        ask = np.flatnonzero(is_open & (time <= stop[run]))
        upto = moved.searchsorted(ask)
        sums = _sums(window, moves, shifts[0], population, run[ask], time[ask], upto, source[ask])
        field = population.seen(sums, class_index[ask], source[ask], time[ask])
        box = (end.reshape(window.counts.size, -1)[base[ask] + source[ask]] for end in window.seen)
        field = np.clip(field, *box)  # only rounding can take it outside
        is_new = is_stale[ask] | (field != seen[ask]).any(axis=1)
        ask, field = ask[is_new], field[is_new]
        seen[ask], is_stale[ask], state = field, False, source[ask]
        control = strategy.in_view(class_index[ask], state, time[ask], field)
        rate = rates.at(class_index[ask], state, slot[ask], time[ask], field, control)
        bound = window.rates[1].take((base[ask] + state) * width + slot[ask])
        if (rate > bound + RATE_SLACK).any():
            raise AssertionError("a rate exceeded its bound, which is a bug in seli_ocp")
        verdict = np.where(level[ask] < rate, views.targets[state, slot[ask]], state)
        if (verdict == target[ask]).all():
            return Moves(*(column[moves.time <= stop[moves.run]] for column in moves)), stop
        target[ask] = verdict


def _slots(window: Window, group: Array, mark: Array) -> tuple[Array, Array, Array, Array]:
    """Lay the bounds on a state's rates end to end, and see where each mark falls.

    Returns the slot, the mark's level within that slot's bound, and whether the candidate is
    surely accepted or still open. One that is neither fell beyond the last bound.
    """
    low, high = window.rates
    width = high.shape[-1]
    ends = high.cumsum(axis=-1).reshape(-1, width)
    passed = np.zeros(len(group), dtype=np.intp)
    for column in ends.T:
        passed += mark >= column[group]
    slot = np.minimum(passed, width - 1)
    place = group * width + slot
    level = np.maximum(mark - (ends.take(place) - high.take(place)), 0.0)
    is_sure = (passed < width) & (level < low.take(place))
    return slot, level, is_sure, (passed < width) & ~is_sure


def _sums(
    window: Window,
    moves: Moves,
    shifts: _ByMove | _ByField,
    population: Population,
    run: Array,
    t: Array,
    upto: Array,
    state: Array,
) -> Array:
    """Everyone's sums in the view of P players at times `t`, before the moves numbered `upto`."""
    views = population.views
    if population.is_steady:
        first = population.sums(window.counts, window.start)
        return views.of(first, run, state) + shifts.before(run, upto, state)
    sums = np.zeros((len(run), window.margin.shape[1]))
    for class_index in np.flatnonzero(population.size)[:, None]:
        steps = np.zeros((len(moves.run), window.counts.shape[2]))
        own = np.flatnonzero(moves.class_index == class_index)
        steps[own, moves.source[own]], steps[own, moves.target[own]] = -1.0, 1.0
        counts = window.counts[run, class_index] + _ByMove(moves.run, steps).before(run, upto, run)
        sums += views.summed(counts[:, None], population.parts(class_index, t)[:, None])
    return views.of(sums, np.arange(len(run)), state)


def _ledger(views: Views, parts: Array, moves: Moves) -> _ByMove | _ByField:
    """Record how far the moves shift the sums behind the mean fields.

    `parts` (R, C, n, K) is what a player adds to each of the sums in its view.
    """
    run, _, class_index, source, target = moves
    lost, gained = parts[run, class_index, source], parts[run, class_index, target]
    if views.has_all_fields:
        return _ByMove(run, gained - lost)
    return _ByField(views, moves, np.hstack([-lost, gained]))


class _ByMove:
    """Keeps every sum after every move. `owner` is the replication of each of the `steps`."""

    def __init__(self, owner: Array, steps: Array) -> None:
        self._owner, self._total = owner, np.zeros((len(steps) + 1, steps.shape[1]))
        np.cumsum(steps, axis=0, out=self._total[1:])

    def beyond(self, margin: Array) -> Array:
        """Find the moves that leave some sum shifted by more than `margin` (R, F)."""
        owner = self._owner
        shift = self.before(owner, np.arange(1, len(owner) + 1), owner)
        return np.flatnonzero((np.abs(shift) > margin[owner]).any(axis=1))

    def before(self, run: Array, upto: Array, state: Array) -> Array:
        """Return the shifts (P, K) that P players see, just before the moves numbered `upto`."""
        first = self._owner.searchsorted(np.arange(run.max(initial=0) + 1))
        return self._total.take(upto, axis=0) - self._total.take(first[run], axis=0)


class _ByField:
    """Answers like `_ByMove`, but keeps for each sum only the moves that concern it."""

    def __init__(self, views: Views, moves: Moves, steps: Array) -> None:
        self._fields, self._count, self._pages = views.fields, len(views.in_rates), len(steps) + 1
        fields = np.hstack([views.fields[moves.source], views.fields[moves.target]])
        keys = self._key(moves.run, fields, np.arange(len(steps)))[steps != 0]
        keys, entry = np.unique(keys, return_inverse=True)
        self._keys, account = keys, keys // self._pages
        total = np.bincount(entry, steps[steps != 0]).astype(float)
        # Summing by doubling keeps each account free of the others' rounding.
        reach = 1
        while (is_same := account[reach:] == account[:-reach]).any():
            total[reach:] += np.where(is_same, total[:-reach], 0.0)
            reach *= 2
        self._account, self._total = np.append(-1, account), np.append(0.0, total)

    def _key(self, run: Array, fields: Array, move: Array) -> Array:
        return (run[:, None] * self._count + fields) * self._pages + move[:, None]

    def beyond(self, margin: Array) -> Array:
        return self._keys[np.abs(self._total[1:]) > margin.take(self._account[1:])] % self._pages

    def before(self, run: Array, upto: Array, state: Array) -> Array:
        keys = self._key(run, self._fields[state], upto)
        last = self._keys.searchsorted(keys)
        return np.where(self._account[last] == keys // self._pages, self._total[last], 0.0)
