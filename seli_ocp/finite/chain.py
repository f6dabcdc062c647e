"""Run the players' Markov chain from 0 to T, window by window, and keep its counts and costs."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..numerics import Array
from ..numerics.intervals import Interval
from ..solvers.progress import Report
from .population import Population
from .strategy import Strategy, inside
from .thinning import Moves, Window, decide, draw
from .views import Rates

_MOST_CANDIDATES = 100_000  # in one window of one replication
_PATIENCE = 300  # windows in a row that may get nowhere
_FEW_FIELDS = 24  # up to this many, a box seldom ends a window that a few players' moves would not
# Floats in use, fitted to the peaks of games with 4 to 1,000 states. They are for a state at a
# recorded time; for an entry of a state's view; and for a candidate, and each entry of its view.
_FOR_A_COUNT, _FOR_A_BOUND, _FOR_A_CANDIDATE, _FOR_AN_ENTRY = 2, 8, 20, 4
_FOR_ALL_CANDIDATES = 1 << 24  # a window is shortened to keep within this, so it needs no estimate


def floats_of_a_run(population: Population, times: int) -> int:
    """Estimate how many floats `Chain.run` holds for each replication."""
    views = population.views
    summing = 0 if views.has_all_fields else views.fields.shape[1]
    of_a_state = (_FOR_A_COUNT + summing) * times + _FOR_A_BOUND * views.width
    return population.system.initial.size * of_a_state


class Chain:
    """Simulates the players. The sizes of windows and boxes affect only the speed of that."""

    def __init__(self, population: Population, strategy: Strategy) -> None:
        self.population, self.strategy, self.rates = population, strategy, Rates(strategy.game)
        # The more players, the less noise there is to hide that of sampling their costs.
        edges = self._edges = strategy.edges(int(np.clip(population.size.sum() ** 0.5, 10, 32)))
        parts = population.part_range(inside(edges[:-1], edges[1:]), strategy.planned_range(edges))
        if not np.isfinite(parts).all():
            raise InputError("what a player adds to a mean field must stay bounded over time")
        # The least and the most that a player adds in any state, (spans, C, F).
        least, most = map(population.views.by_field, (np.minimum, np.maximum), parts)
        self._seen = population.seen_range((least, most))
        self._controls = strategy.control_range(edges, self._seen)
        reach = (most - least).max(axis=0)  # (C, F)
        self._jump = reach[population.size > 0].max(axis=0)
        self._stride = population.size @ reach / 32 + 4 * self._jump
        # Any one of F sums ends a window, and the largest of F random shifts grows with log F. A
        # mean field that no rate reads needs no box: the controls' bounds hold for all its values.
        in_rates = population.views.in_rates
        is_many = len(in_rates) > _FEW_FIELDS
        self._is_boxed = in_rates | (not is_many)
        self._room = 2 + np.log(max(in_rates.sum(), 1)) * is_many
        # If what players add to the mean fields varies in time, a candidate sums over all states.
        system = population.system
        entries = population.views.width + system.table.shape[1]
        entries += 0 if population.is_steady else parts[0][0, 0].size + system.initial.shape[1]
        entries += 0 if population.plan is None else system.lower.shape[1]
        self._most_candidates = _FOR_ALL_CANDIDATES / (_FOR_A_CANDIDATE + _FOR_AN_ENTRY * entries)

    def run(
        self, runs: int, times: Array, rng: np.random.Generator, report: Report
    ) -> tuple[Array, Array]:
        """Simulate the counts (runs, len(times), C, n), and each class's total cost (runs, C)."""
        population, edges = self.population, self._edges
        horizon, initial = edges[-1], population.system.initial
        counts = rng.multinomial(population.size, initial, (runs, len(initial)))
        changes = np.zeros((runs, len(times) + 1, *initial.shape), dtype=np.int32)
        changes[:, 0] = counts
        costs = np.zeros(counts.shape[:2])
        now, longest, trust = np.zeros(runs), np.full(runs, horizon), np.ones(runs)
        speed, stalls = np.zeros((runs, len(self._jump))), np.zeros(runs, dtype=int)
        while len(live := np.flatnonzero(now < horizon)):
            start = now[live]
            span = edges.searchsorted(start, side="right") - 1
            haste = (speed[live] / (self._stride + 1e-300)).max(axis=1, initial=1 / horizon)
            planned = np.minimum(np.minimum(longest[live], 1 / haste), edges[span + 1] - start)
            margin = self._room * (speed[live] * planned[:, None] + self._jump) * trust[live, None]
            margin = np.where(self._is_boxed, margin, np.inf)
            window, wanted = self._window(counts[live], start, span, planned, margin)
            drawn = draw(window, rng)
            moves, stop = decide(window, drawn, population, self.strategy, self.rates)

            is_full = window.length == edges[span + 1] - start
            end = np.minimum(stop, np.where(is_full, edges[span + 1], start + window.length))
            _tally(changes, live[moves.run], times.searchsorted(moves.time), moves)
            spent, after = self._running_costs(window, moves, end, rng)
            costs[live] += spent
            shift = np.abs(population.sums(after - window.counts, start))
            counts[live], now[live] = after, end

            speed[live] = (
                speed[live] + shift / np.maximum(end - start, 1e-6 * horizon)[:, None]
            ) / 2
            is_cut = window.length < planned
            longest[live] = np.where(
                is_cut, 2 * np.maximum(window.length, planned / 8), 2 * longest[live]
            )
            longest[live] = np.clip(longest[live], 1e-15 * horizon, horizon)
            # Few accepted candidates mean loose bounds, which a smaller box may tighten.
            tried, accepted = (np.bincount(x.run, minlength=len(live)) for x in (drawn, moves))
            is_idle = is_cut & np.isinf(stop) & (20 * accepted <= tried)
            trust[live] = np.where(is_idle, trust[live] / 4, np.minimum(4 * trust[live] + 1e-3, 1))
            stalls[live] = np.where(is_cut & (end - start < 1e-9 * horizon), stalls[live] + 1, 0)
            if stalls.max() > _PATIENCE:
                raise self._too_fast(window, wanted, int(stalls[live].argmax()))
            report(now.mean() / horizon)
        costs += self._costs(counts, np.full(runs, horizon), is_final=True)
        return changes.cumsum(axis=1, dtype=np.int32)[:, :-1], costs

    def _window(
        self, counts: Array, start: Array, span: Array, length: Array, margin: Array
    ) -> tuple[Window, Array]:
        """Bound the rates and shorten the window to suit them. Also give the unclipped bounds."""
        population, views = self.population, self.population.views
        times = inside(start, np.minimum(start + length, self._edges[span + 1]))
        controls = self._controls[0][span], self._controls[1][span]
        parts = population.part_range(times, controls)
        least, most = (views.of_each(end[span]) for end in self._seen)
        low, high = (
            views.of_each(views.summed(counts, part) + sign * margin)[:, None] - part
            for part, sign in zip(parts, (-1, 1), strict=True)
        )
        others = views.of_each(population.others)
        seen: Interval = np.clip(low / others, least, most), np.clip(high / others, least, most)
        slow, wanted = self.rates.bounds(times, seen, controls)
        wanted[:, population.size == 0] = 0.0
        is_bounded = wanted.max(axis=(1, 2, 3)) < 1e100
        fast = np.where(is_bounded[:, None, None, None], wanted, 0.0)
        exits = fast.sum(axis=-1)
        load = (counts * exits).sum(axis=2)
        total = load.sum(axis=1) + 1e-300
        # A player with one candidate should expect about one more at the most.
        repeats = (load * exits.max(axis=2)).sum(axis=1) / np.maximum(total, 1 / self._edges[-1])
        allowed = min(_MOST_CANDIDATES, self._most_candidates / len(start))
        length = np.minimum(length, 1 / np.maximum(repeats, total / allowed + 1e-300))
        return Window(counts, start, length * is_bounded, margin, parts, seen, (slow, fast)), wanted

    def _too_fast(self, window: Window, bounds: Array, run: int) -> InputError:
        class_index, source, slot = map(
            int, np.unravel_index(bounds[run].argmax(), bounds.shape[1:])
        )
        problem = f"is too fast to simulate (up to {bounds[run].max():.3g})"
        field = window.seen[0][run, class_index, source]
        return self.rates.refusal(problem, class_index, source, slot, window.start[run], field)

    def _running_costs(
        self, window: Window, moves: Moves, end: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return each class's cost over the window, and the counts at its end.

        The cost is sampled at a random time and its mirror image. That has no bias, is exact for a
        cost that changes steadily, and spares an evaluation for every class at every move.
        """
        offset = rng.random(len(end)) / 2
        length = end - window.start
        t = window.start[:, None] + length[:, None] * np.stack([offset, 1 - offset], axis=1)
        changes = np.zeros((len(end), 3, *window.counts.shape[1:]), dtype=np.int64)
        changes[:, 0] = window.counts
        slot = (moves.time > t[moves.run, 0]).astype(int) + (moves.time > t[moves.run, 1])
        _tally(changes, moves.run, slot, moves)
        counts = changes.cumsum(axis=1)
        costs = self._costs(counts[:, :2].reshape(-1, *counts.shape[2:]), t.ravel())
        return costs.reshape(len(end), 2, -1).mean(axis=1) * length[:, None], counts[:, 2]

    def _costs(self, counts: Array, t: Array, is_final: bool = False) -> Array:
        """Return the cost (P, C) of counts (P, C, n), per unit time or else at the horizon.

        It is discounted to time 0.
        """
        population, system = self.population, self.population.system
        point, class_index, state = np.nonzero(counts)
        views = population.views
        sums = views.of(population.sums(counts, t), point, state)
        field = population.seen(sums, class_index, state, t[point])
        if is_final:
            terms, control = views.terminal_cost, np.zeros((len(state), views.controls.shape[1]))
        else:
            terms = views.running_cost
            control = self.strategy.in_view(class_index, state, t[point], field)
            control = population.inside(control, class_index, state)
        cost = terms.at(state, t[point], system.table[class_index], field, control)[:, 0]
        if not np.isfinite(cost).all():
            k = np.argmin(np.isfinite(cost))
            raise InputError(
                f"the cost in {self.strategy.game.states[state[k]]} is {cost[k]} at "
                f"t = {t[point[k]]:.4g} with the mean fields at {field[k].tolist()}, "
                "which the finite game can reach"
            )
        paid = np.zeros(counts.shape)
        paid[point, class_index, state] = cost
        return (paid * counts).sum(axis=2) * np.exp(-system.discount * t[:, None])


def _tally(changes: Array, run: Array, slot: Array, moves: Moves) -> None:
    """Enter the moves in `changes`, shape (runs, slots, C, n)."""
    group = np.ravel_multi_index((run, slot, moves.class_index, 0), changes.shape)
    one = changes.dtype.type(1)
    np.add.at(changes.reshape(-1), group + moves.target, one)
    np.subtract.at(changes.reshape(-1), group + moves.source, one)
