"""The few mean fields, controls and states that concern a player in each state.

With many states, evaluating the whole game for each player would be quadratic. So each state's
terms are written in its own view, and states whose terms differ only in numbers share a function.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from ..errors import InputError
from ..model.calls import inlined
from ..model.equations import Equations
from ..model.families import Family, families
from ..model.formulas import Formulas
from ..model.game import Game
from ..model.graph import Entries, column, nonzeros, scalars
from ..numerics import Array, memory
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure, Interval

_FLOATS_IN_A_TERM = 40  # a Python object that holds one symbolic expression
# By how much rounding may take a rate below zero, or past a bound that was found for it.
RATE_SLACK = 1e-9


class Views:
    """Three tables of indices, each with a sorted row for each of n states.

    A row has all that its state needs, and is filled up with others. With few states it has all.
    """

    def __init__(self, formulas: Formulas) -> None:
        f = self.formulas = formulas
        n, source = f.occupancy.numel(), f.rates.row()
        terms = column([nonzeros(f.rates), ca.densify(f.running_cost), ca.densify(f.terminal_cost)])
        owner = np.concatenate([source, np.arange(n), np.arange(n)]).astype(int)
        by_field, by_control = (
            _entries(ca.jacobian_sparsity(terms, x)) for x in (f.field, f.control)
        )
        adds_to, adder = _entries(f.quantity.sparsity())
        added = _entries(ca.jacobian_sparsity(nonzeros(f.quantity), f.control))
        states = np.append(owner[by_field[0]], adder)
        # (n, K) Those that the state's terms read, and those that a player in it adds to.
        self.fields = self._table(states, np.append(by_field[1], adds_to), f.field.numel())
        # (n, ·) Those in the state's terms, and in what a player in it adds to the mean fields.
        states = np.append(owner[by_control[0]], adder[added[0]])
        self.controls = self._table(states, np.append(by_control[1], added[1]), f.control.numel())
        self.targets = self._table(*_entries(f.rates.sparsity()), n, least=1)  # (n, W)
        self.width = sum(x.shape[1] for x in (self.fields, self.controls, self.targets))
        self.has_all_fields = self.fields.shape[1] == f.field.numel()
        self.in_rates = np.isin(np.arange(f.field.numel()), by_field[1][by_field[0] < len(source)])

    def _table(self, states: Array, indices: Array, count: int, least: int = 0) -> Array:
        n = self.formulas.occupancy.numel()
        if not self.formulas.is_sparse:
            return np.tile(np.arange(count), (n, 1))
        needed: list[set[int]] = [set() for _ in range(n)]
        for state, index in zip(states.tolist(), indices.tolist(), strict=True):
            needed[state].add(index)
        width = max(least, *map(len, needed))
        memory.require(
            _FLOATS_IN_A_TERM * n * width,
            f"a finite game of {n:,} states, one with {width:,} mean fields or transitions,",
            "use fewer states",
        )
        rows = [[*own, *(k for k in range(width) if k not in own)][:width] for own in needed]
        return np.sort(np.array(rows, dtype=int), axis=1)

    def of_each(self, fields: Array) -> Array:
        """Pick each state's view of `fields` (..., F). The result broadcasts to (..., n, K)."""
        return fields[..., None, :] if self.has_all_fields else fields[..., self.fields]

    def of(self, fields: Array, row: Array, state: Array) -> Array:
        """Pick what each of P players sees of its `row` of `fields` (·, F), shape (P, K)."""
        return fields[row] if self.has_all_fields else fields[row[:, None], self.fields[state]]

    def among(self, rest: Array, seen: Array, state: Array) -> Array:
        """Return all the mean fields (P, F): those `seen` (P, K), and otherwise `rest`."""
        if self.has_all_fields:
            return seen
        whole = np.array(np.broadcast_to(rest, (len(seen), rest.shape[-1])))
        np.put_along_axis(whole, self.fields[state], seen, axis=1)
        return whole

    def summed(self, counts: Array, parts: Array) -> Array:
        """Σ counts·parts for each mean field, from shapes (..., C, n) and (..., C, n, K)."""
        if self.has_all_fields:
            groups = counts.shape[-2] * counts.shape[-1]
            flat = counts.reshape(*counts.shape[:-2], groups).astype(float)
            matrix = parts.reshape(*parts.shape[:-3], groups, parts.shape[-1])
            return flat @ matrix if matrix.ndim == 2 else (flat[..., None, :] @ matrix)[..., 0, :]
        return self.by_field(np.add, np.einsum("...cn,...cnk->...nk", counts, parts))

    def by_field(self, combine: np.ufunc, parts: Array) -> Array:
        """Combine what all states add to each mean field, from (..., n, K) to (..., F).

        A state that does not have a mean field in its view counts as zero.
        """
        order, first, counts = self._sorted
        flat = parts.reshape(*parts.shape[:-2], self.fields.size)[..., order]
        result = np.zeros((*flat.shape[:-1], len(counts)))
        result[..., counts > 0] = combine.reduceat(flat, first[counts > 0], axis=-1)
        return combine(result, 0.0, out=result, where=counts < len(self.fields))

    @cached_property
    def _sorted(self) -> tuple[Array, Array, Array]:
        counts = np.bincount(self.fields.ravel(), minlength=len(self.in_rates))
        return self.fields.ravel().argsort(kind="stable"), counts.cumsum() - counts, counts

    @cached_property
    def rates(self) -> StateTerms:
        """The rates from each state to its `targets`."""
        return StateTerms(self, self.formulas.rates, self.targets)

    @cached_property
    def running_cost(self) -> StateTerms:
        return StateTerms(self, self.formulas.running_cost, np.zeros((len(self.fields), 1), int))

    @cached_property
    def terminal_cost(self) -> StateTerms:
        return StateTerms(self, self.formulas.terminal_cost, np.zeros((len(self.fields), 1), int))

    @cached_property
    def quantity(self) -> StateTerms:
        """What a player adds to each of its `fields`."""
        return StateTerms(self, self.formulas.quantity.T, self.fields)


@lru_cache(maxsize=16)
def views_of(equations: Equations) -> Views:
    return Views(equations.formulas)


class StateTerms:
    """Some `columns` (n, k) of each state's row of a `matrix`.

    They are functions of t, a class's row of numbers, and the mean fields and controls in view.
    """

    def __init__(self, views: Views, matrix: ca.SX, columns: Array) -> None:
        f, (n, self._width) = views.formulas, columns.shape
        tables = views.fields, views.controls
        entries, symbols = Entries(matrix), (scalars(f.field), scalars(f.control))
        own = [
            [
                f.time,
                f.row,
                *(column(x[k] for k in ks[i]) for x, ks in zip(symbols, tables, strict=True)),
            ]
            for i in range(n)
        ]
        terms = [entries([state], wanted).T for state, wanted in enumerate(columns.tolist())]
        alike = families(list(zip(map(column, own), terms, strict=True)), may_merge=True)
        self._groups = [_Group(own[family.members[0]], family) for family in alike]
        self._group, self._place = np.empty((2, n), dtype=int)
        for index, group in enumerate(self._groups):
            self._group[group.states], self._place[group.states] = index, range(len(group.states))
        # A few states' costs are evaluated sooner all together than player by player.
        is_small = not f.is_sparse and self._width == 1
        self._all = Batch([f.time, f.row, f.field, f.control], [matrix]) if is_small else None

    def at(self, state: Array, t: Array, row: Array, field: Array, control: Array) -> Array:
        """Evaluate the terms (P, k) of P players, each with its own state and arguments."""
        if self._all is not None:
            return self._all(t[:, None], row, field, control)[0][np.arange(len(t)), state, None]
        found, of_player = np.empty((len(state), self._width)), self._group[state]
        for index, group in enumerate(self._groups):
            if len(own := np.flatnonzero(of_player == index)):
                given = (x.take(own, axis=0) for x in (t[:, None], row, field, control))
                (found[own],) = group.values(*given, group.numbers[self._place[state[own]]])
        return found

    def bounds(
        self, what: Sequence[str], t: Interval, table: Array, field: Interval, control: Interval
    ) -> Interval:
        """Bound the terms (R, C, n, k), for times (R,), and fields and controls (R, C, n, ·).

        `what` names each state's terms, in case they cannot be bounded.
        """
        low, high = np.empty((2, len(t[0]), len(table), len(self._group), self._width))
        times, rows = (t[0][:, None, None, None], t[1][:, None, None, None]), table[:, None]
        for group in self._groups:
            first, last = group.states[[0, -1]].tolist()
            own = slice(first, last + 1) if last - first < len(group.states) else group.states
            low[:, :, own], high[:, :, own] = group.enclosure(what[first])(
                times,
                (rows, rows),
                *((x[0][:, :, own], x[1][:, :, own]) for x in (field, control)),
                (group.numbers, group.numbers),
            )
        return low, high


class Rates:
    """Evaluates and bounds a game's rates, and refuses one that no Markov chain can have.

    Shapes use C classes and n states. The mean fields, the controls and the W targets are those
    in a state's view, and a `slot` is a place among those targets.
    """

    def __init__(self, game: Game) -> None:
        self.game, self.views = game, views_of(game.system.equations)
        self._names = [f"a rate out of {state}" for state in game.states]

    def bounds(self, t: Interval, field: Interval, control: Interval) -> Interval:
        """Bound the rates (R, C, n, W) for times (R,), fields (R, C, n, K), controls (R, C, A)."""
        own = control[0][..., self.views.controls], control[1][..., self.views.controls]
        low, high = self.views.rates.bounds(self._names, t, self.game.system.table, field, own)
        # A rate that is surely negative is still tried, so that it is reported.
        return low * (1 - RATE_SLACK), np.abs(high) * (1 + RATE_SLACK)

    def at(
        self, class_index: Array, source: Array, slot: Array, t: Array, field: Array, control: Array
    ) -> Array:
        """Return the rates of P moves, each with its own class, time, mean fields and controls."""
        rows = self.views.rates.at(source, t, self.game.system.table[class_index], field, control)
        rates = rows[np.arange(len(t)), slot]
        if not (is_valid := np.isfinite(rates) & (rates > -RATE_SLACK)).all():
            k = np.argmin(is_valid)
            raise self.refusal(
                f"is {rates[k]:g}", class_index[k], source[k], slot[k], t[k], field[k]
            )
        return rates

    def refusal(
        self, problem: str, class_index: int, source: int, slot: int, t: float, field: Array
    ) -> InputError:
        """Make the error for a rate that no Markov chain can have."""
        states, target = self.game.states, self.views.targets[source, slot]
        names = (self.game.mean_fields[k] for k in self.views.fields[source])
        seen = (f", {name} = {x:.4g}" for name, x in zip(names, field, strict=True))
        return InputError(
            f"the rate {states[source]}→{states[target]} {problem} in class {class_index + 1} at "
            f"t = {t:.4g}{''.join(seen)}, which the finite game can reach"
        )


class _Group:
    """States with the same operations. The `numbers` in which they differ are a further input."""

    def __init__(self, inputs: list[ca.SX], family: Family) -> None:
        self.states, self.numbers = np.array(family.members), ca.evalf(family.parts).full()
        self._inputs, self._terms = [*inputs, family.coefficients], family.terms
        self.values = Batch(self._inputs, [self._terms])
        self._enclosure: Enclosure | None = None

    def enclosure(self, what: str) -> Enclosure:
        self._enclosure = self._enclosure or Enclosure(self._inputs, inlined(self._terms), what)
        return self._enclosure


def _entries(pattern: ca.Sparsity) -> tuple[Array, Array]:
    rows, columns = pattern.get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)
