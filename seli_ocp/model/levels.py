"""Find the narrow features of terms in the mean fields and the controls, as levels of arguments.

When a pulse in t − 1.3·γ happens is not known in advance, but at which values of t − 1.3·γ is. So
each function is searched along its argument as it would be along time. What would be breakpoints
are levels, and the times at which the argument passes them become mesh points.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.mesh import RESOLUTION
from ..numerics.sparse import Sparse
from .arguments import Section, functions_of_lines, sections
from .breakpoints import curved_functions, switch_changes, switch_groups
from .extents import Box, Extent, Extents
from .formulas import Formulas
from .graph import Inputs, column, has_any
from .pieces import Traits
from .pulses import COARSEST, Needs, hidden_needs, mesh_points

# Every level is evaluated at every sample of a search for junctions, so memory sets this limit.
_MOST = 2000
# Samples can miss both of two switches that are closer than this fraction of the argument's range.
_CLOSE = 1 / 16
# A divisor that falls to this fraction of its typical value is only guarded from zero.
_GUARD = 1e-5
# A power of a linear argument has no feature inside its range, and up to this exponent its layer at
# an end is too wide to miss. Skipping the search saves a fifth of a small solve.
_GENTLE = 100.0
_WHOLE = np.array([0.0, 1.0])


class Levels(NamedTuple):
    """K values of the arguments, for each class."""

    argument: Array  # (K,) which of `arguments_of` each belongs to
    value: Array  # (C, K), infinite where a class has fewer than others


def find_levels(f: Formulas, table: Array, box: Callable[[], Box]) -> Levels:
    which, values = [np.empty(0, dtype=int)], [np.empty((len(table), 0))]
    for index, search in enumerate([] if _is_gentle(f, table, box) else _searches(f)):
        try:
            values.append(search.levels(table, box()))
        except InputError as error:
            raise InputError(
                f"a term changes too abruptly or too often with {search.section.argument}, or "
                "cancels too closely, to rule out a narrow pulse; widen or simplify it, or write "
                "its edges as comparisons"
            ) from error
        which.append(np.full(values[-1].shape[1], index))
    return Levels(np.concatenate(which), np.hstack(values))


def _is_gentle(f: Formulas, table: Array, box: Callable[[], Box]) -> bool:
    """Whether there are only low powers of lines, and quotients by lines that stay clear of zero.

    Such a quotient is monotone, and its long tail shows from afar where it is steep.
    """
    if (lines := functions_of_lines(f)) is None:
        return False
    (exponents,) = lines.exponents(table)
    if not ((exponents >= 0) & (exponents <= _GENTLE)).all():
        return False
    offset, slopes = lines.divisors(table)
    if not offset.size:
        return True
    with np.errstate(invalid="ignore"):
        ends = [slopes.values * end[:, slopes.pattern.columns] for end in box()[:2]]
        least, greatest = (
            offset + Sparse(slopes.pattern, extreme(*ends)).sum(axis=-1)
            for extreme in (np.minimum, np.maximum)
        )
    return bool(((least > 0) | (greatest < 0)).all())


@lru_cache(maxsize=16)
def arguments_of(f: Formulas) -> Batch:
    """t, row, field, control → each argument."""
    x = column(search.section.argument for search in _searches(f))
    return Batch([f.time, f.row, f.field, f.control], [x])


@lru_cache(maxsize=16)
def _searches(f: Formulas) -> list[_Search]:
    if not (found := sections(f)):
        return []
    inputs = Inputs([f.row, column([f.time, f.field, f.control])])
    shapes: dict[str, _Shape] = {}
    searches = []
    for section in found:
        is_time, own = ca.is_equal(section.argument, f.time), inputs.used_by(column(section.terms))
        symbols = [own.symbols, section.position, section.start, section.span]
        symbols += [x.symbol for x in section.held]
        form = ca.Function("section", [column(symbols)], [column(section.terms + section.lines)])
        # A call may not be serialisable, so a section with one is searched by itself.
        has_call = ca.OP_CALL in f.operations and has_any(column(section.terms), {ca.OP_CALL})
        key = str(len(shapes)) if has_call else f"{is_time}{form.serialize()}"
        if key not in shapes:
            shapes[key] = _Shape(section, own.symbols, is_time)
        if shapes[key].curved or shapes[key].has_windows:
            searches.append(_Search(inputs, section, own.places[0], shapes[key]))
    return searches


class _Search:
    """Searches along one argument, in rows of a class's `columns`, start, span and held values."""

    def __init__(self, inputs: Inputs, section: Section, columns: Array, shape: _Shape) -> None:
        self.section, self._columns, self._shape = section, columns, shape
        is_used = shape.used[len(columns) + 2 :]
        meanings = [
            x.meaning if used else ca.SX(0) for x, used in zip(section.held, is_used, strict=True)
        ]
        self._extents = Extents(inputs, column([section.argument, *meanings]))

    def levels(self, table: Array, box: Box) -> Array:
        """Find the argument's levels in each class, (C, K), padded with infinity."""
        rows = self._rows(table[:, self._columns], self._extents(table, box))
        start, span = rows[0, :, len(self._columns) :].T[:2]
        return np.nan_to_num(
            start[:, None] + span[:, None] * self._shape.positions(rows), nan=np.inf
        )

    def _rows(self, table: Array, extent: Extent) -> Array:
        """Make rows (2, C, ·) whose held values are first typical, and then the sharpest."""
        low, high, typical, is_open_below, is_open_above = (x[:, :1] for x in extent)
        # Where the argument has no bound, go well past every point that a function is centred on.
        (zeros,) = self._shape.zeros(table, np.array([0.0, 1.0, 0.0]))
        beyond = np.hstack(
            [low, high, typical + 2 * (np.nan_to_num(zeros, posinf=0, neginf=0) - typical)]
        )
        low = np.where(is_open_below, beyond.min(axis=1, keepdims=True), low)
        span = np.where(is_open_above, beyond.max(axis=1, keepdims=True), high) - low

        least, greatest, typical = (x[:, 1:] for x in extent[:3])
        smallest = np.clip(0.0, least, greatest)
        is_apart = np.abs(smallest) > _GUARD * np.abs(typical)
        sharpest = np.where(greatest > -least, greatest, least)
        for k, held in enumerate(self.section.held):
            if held.is_added:
                sharpest[:, k] = smallest[:, k]
            elif held.is_divisor:
                sharpest[:, k] = np.where(is_apart[:, k], smallest[:, k], typical[:, k])
        return np.array([np.hstack([table, low, span, x]) for x in (typical, sharpest)])


class _Shape:
    """The functions along an argument, which all sections of one form share."""

    def __init__(self, s: Section, parameters: ca.SX, is_time: bool) -> None:
        held = column(x.symbol for x in s.held)
        row = column([parameters, s.start, s.span, held])
        traits = Traits(s.terms, s.position, column([]))
        self.curved = [
            watched
            for watched in curved_functions(traits, row)
            if not is_time or watched.used[parameters.numel() + 2 :].any()
        ]
        self._switches = switch_groups(traits, row)
        # A switch that is linear in its argument changes sign once, so samples cannot miss it.
        self.has_windows = not is_time and any(x.levels or x.is_nested for x in self._switches)
        self.used = np.repeat([False, True, False], [parameters.numel(), 2, held.numel()])
        for used in [x.used for x in self.curved] + [x.used for x in self._switches]:
            self.used |= used
        lines = column(s.lines)
        zeros = s.position - lines / ca.jacobian(lines, s.position)
        self.zeros = Batch([parameters, column([s.start, s.span, s.position])], [zeros])
        self._last: tuple[Array, Array] = np.empty(0), np.empty(0)

    def positions(self, rows: Array) -> Array:
        """Place the levels in [0, 1] for rows (2, C, ·). The result is (C, K), padded with NaN.

        State after state has the same rows, so the last answer is kept.
        """
        if not np.array_equal(rows[..., self.used], (last := self._last)[0]):
            self._last = last = rows[..., self.used], self._positions(rows)
        return last[1]

    def _positions(self, rows: Array) -> Array:
        classes, rows = rows.shape[1], rows.reshape(-1, rows.shape[-1])
        _, first, group = np.unique(
            rows[:, self.used], axis=0, return_index=True, return_inverse=True
        )
        needs, windows = self._features(rows[first])
        if not (needs or windows):
            return np.empty((classes, 0))
        pairs, pair = np.unique(group.reshape(2, -1), axis=1, return_inverse=True)
        found = [
            np.union1d(
                mesh_points([x for k in set(own) for x in needs.get(k, [])], _WHOLE, _MOST),
                [x for k in own for x in windows.get(k, [])],
            )
            for own in pairs.T.tolist()
        ]
        if (count := max(map(len, found))) > _MOST:
            raise InputError(f"it needs more than {_MOST} levels")
        padded = np.array([np.pad(x, (0, count - len(x)), constant_values=np.nan) for x in found])
        return padded[pair.ravel()]

    def _features(self, rows: Array) -> tuple[dict[int, list[Needs]], dict[int, list[float]]]:
        """Find, by row, the mesh widths that pulses need and a point in each narrow window."""
        needs: dict[int, list[Needs]] = {}
        windows: dict[int, list[float]] = {}
        coarsest = edges = np.linspace(0.0, 1.0, COARSEST + 1)
        if self.has_windows or any(watched.is_rough for watched in self.curved):
            for switches in self._switches:
                owner, x = switch_changes(switches, rows, 1.0)
                edges = np.union1d(edges, x)
                owner, x = (part[np.lexsort((x, owner))] for part in (owner, x))
                is_close = (np.diff(owner) == 0) & (np.diff(x) < _CLOSE) & (np.diff(x) > RESOLUTION)
                for k in np.flatnonzero(is_close & self.has_windows):
                    windows.setdefault(int(owner[k]), []).append((x[k] + x[k + 1]) / 2)
        for function, _, is_rough in self.curved:
            for row, need in hidden_needs(function, rows, edges if is_rough else coarsest):
                needs.setdefault(row, []).append(need)
        return needs, windows
