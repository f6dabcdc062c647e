"""Evaluate some of a game's outputs or parameters along a solution, at the cost of those alone.

The compiled equations take every mean field, control and occupancy, and give every output. An
output such as one state's density needs one of what may be thousands of curves.
"""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

from ..model.formulas import Formulas
from ..model.graph import Inputs, Used, column, scalars
from ..model.system import System
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.intervals import Interval
from .curves import Curves

_FLOATS_AT_ONCE = 1 << 22  # of arguments and results, which bounds the memory in use


@lru_cache(maxsize=16)
def _catalogue(f: Formulas, kind: str) -> tuple[list[ca.SX], Inputs]:
    """List the expressions once, as indexing a CasADi column takes time of its whole length."""
    symbols = f.time, f.row, f.field, f.price, f.control, f.occupancy
    return scalars(ca.densify(getattr(f, kind))), Inputs(symbols)


@lru_cache(maxsize=64)
def _compiled(f: Formulas, kind: str, places: tuple[int, ...]) -> tuple[Used, Batch]:
    expressions, inputs = _catalogue(f, kind)
    chosen = column(expressions[place] for place in places)
    used = inputs.used_by(chosen)
    return used, Batch([used.symbols], [chosen])


class Expressions:
    """The "outputs" or "parameters" at `places`, as a function of time along `curves`.

    The controls are clipped to `bounds`, each of shape (C, A).
    """

    def __init__(
        self, system: System, curves: Curves, bounds: Interval, kind: str, places: int | Array
    ) -> None:
        chosen = tuple(np.ravel(places).tolist())
        used, self._function = _compiled(system.equations.formulas, kind, chosen)
        self._time, row, self._fields, price, control, state = used.places
        self._system, self._shape = system, np.shape(places)
        self._step = 1 + _FLOATS_AT_ONCE // (1 + len(chosen) + used.symbols.numel())
        self._row, self._price = system.table[:, row], curves.price[:, price]
        self._field, self._mass = (
            curves.field.components(self._fields),
            curves.mass.components(state),
        )
        # The controls that these expressions use, before clipping, and their bounds (C, used).
        self.control = curves.control.components(control)
        self.bounds = bounds[0][:, control], bounds[1][:, control]

    def __call__(self, t: Array, class_index: Array) -> Array:
        """Evaluate the expressions at times and classes that broadcast; `places` come last."""
        t, class_index = np.broadcast_arrays(t, class_index)
        shape, t, class_index = t.shape, t.ravel(), class_index.ravel()
        values = np.empty((len(t), np.prod(self._shape, dtype=int)))
        for first in range(0, len(t) if values.size else 0, self._step):
            block = slice(first, first + self._step)
            (values[block],) = self._function(self._arguments(t[block], class_index[block]))
        return values.reshape(shape + self._shape)

    def _arguments(self, t: Array, class_index: Array) -> Array:
        """Gather the arguments. A curve that is not used is not evaluated, as that takes time."""
        parts = [t[:, None][:, self._time], self._row[class_index]]
        if len(self._fields):
            field_range = (end[..., self._fields] for end in self._system.field_range(t))
            parts.append(np.clip(self._field(t), *field_range))
        parts.append(self._price[class_index])
        if self.control.coefficients.size:
            lower, upper = (bound[class_index] for bound in self.bounds)
            parts.append(np.clip(self.control(t, class_index), lower, upper))
        if self._mass.coefficients.size:
            parts.append(self._mass(t, class_index))
        return np.hstack(parts)
