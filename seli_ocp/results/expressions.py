"""Evaluate some outputs or parameters of a game with many states, at the cost of those alone.

The compiled equations take every mean field, control and occupancy, and give every output. An
output such as one state's density needs one of those thousands of curves.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ..model.formulas import Formulas
from ..model.graph import column, scalars
from ..model.system import System
from ..numerics import Array
from ..numerics.batch import Batch
from .curves import Curves

_ARGUMENTS = ("time", "row", "field", "price", "control", "occupancy")  # attributes of `Formulas`
_FLOATS_AT_ONCE = 1 << 22  # of arguments and results, which bounds the memory in use


class _Catalogue(NamedTuple):
    """Indexing a CasADi column takes time in proportion to its length, so lists are kept."""

    expressions: dict[str, list[ca.SX]]  # "outputs" and "parameters"
    symbols: dict[int, tuple[str, int]]  # by its hash, each symbol's argument and its place there


_catalogues: WeakKeyDictionary[Formulas, _Catalogue] = WeakKeyDictionary()


def _catalogue(formulas: Formulas) -> _Catalogue:
    if formulas not in _catalogues:
        _catalogues[formulas] = _Catalogue(
            {key: scalars(ca.densify(getattr(formulas, key))) for key in ("outputs", "parameters")},
            {
                symbol.element_hash(): (argument, place)
                for argument in _ARGUMENTS
                for place, symbol in enumerate(scalars(getattr(formulas, argument)))
            },
        )
    return _catalogues[formulas]


class Expressions:
    """The "outputs" or "parameters" at `places`, (k,), as a function of time along `curves`."""

    def __init__(self, system: System, curves: Curves, kind: str, places: Array) -> None:
        catalogue = _catalogue(system.equations.formulas)
        chosen = column(catalogue.expressions[kind][place] for place in places)
        symbols: dict[str, list[ca.SX]] = {argument: [] for argument in _ARGUMENTS}
        used: dict[str, list[int]] = {argument: [] for argument in _ARGUMENTS}
        for symbol in ca.symvar(chosen):
            argument, place = catalogue.symbols[symbol.element_hash()]
            symbols[argument].append(symbol)
            used[argument].append(place)
        self._used = {argument: np.array(own, dtype=int) for argument, own in used.items()}
        self._function = Batch([column(own) for own in symbols.values()], [chosen])
        self._system, self._count = system, len(places)
        self._price = curves.price[:, self._used["price"]]
        self._row = system.table[:, self._used["row"]]
        self._field = curves.field.components(self._used["field"])
        self._mass = curves.mass.components(self._used["occupancy"])
        # The controls that these expressions use, before clipping, and their bounds (C, used).
        self.control = curves.control.components(self._used["control"])
        self.bounds = system.lower[:, self._used["control"]], system.upper[:, self._used["control"]]

    def __call__(self, t: Array, class_index: Array) -> Array:
        """Values for these classes at times `t`, which broadcast together; shape (..., k)."""
        t, class_index = np.broadcast_arrays(t, class_index)
        shape, t, class_index = t.shape, t.ravel(), class_index.ravel()
        values = np.empty((len(t), self._count))
        step = 1 + _FLOATS_AT_ONCE // (1 + self._count + sum(map(len, self._used.values())))
        for first in range(0, len(t) if self._count else 0, step):
            block = slice(first, first + step)
            (values[block],) = self._function(*self._arguments(t[block], class_index[block]))
        return values.reshape(*shape, self._count)

    def _arguments(self, t: Array, class_index: Array) -> list[Array]:
        field_range = (end[..., self._used["field"]] for end in self._system.field_range(t))
        lower, upper = (bound[class_index] for bound in self.bounds)
        return [
            t[:, None][:, self._used["time"]],
            self._row[class_index],
            np.clip(self._field(t), *field_range),
            self._price[class_index],
            np.clip(self.control(t, class_index), lower, upper),
            self._mass(t, class_index),
        ]
