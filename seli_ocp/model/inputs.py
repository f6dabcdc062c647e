"""Narrow a game's many symbols down to the few that one term uses.

A function of all of them, for each of n states, would cost n² to compile and to call.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array
from .graph import column, scalars


class Used(NamedTuple):
    """Some of the symbols of several columns, in order."""

    symbols: ca.SX
    places: list[Array]  # in each column

    def pick(self, *arrays: Array) -> Array:
        """Their values (..., len(symbols)), from an array for each column."""
        parts = [array[..., own] for array, own in zip(arrays, self.places, strict=True)]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in parts], axis=-1)


class Inputs:
    def __init__(self, columns: Sequence[ca.SX]) -> None:
        self.columns = list(columns)
        self._symbols = [scalars(symbols) for symbols in columns]
        self._places = {
            symbol.element_hash(): (which, place)
            for which, symbols in enumerate(self._symbols)
            for place, symbol in enumerate(symbols)
        }

    def used_by(self, expression: ca.SX) -> Used:
        """Any other symbols in the expression are passed over."""
        keys = (symbol.element_hash() for symbol in ca.symvar(expression))
        found = sorted(self._places[key] for key in keys if key in self._places)
        places = [
            np.array([place for own, place in found if own == which], dtype=int)
            for which in range(len(self._symbols))
        ]
        return Used(column(self._symbols[which][place] for which, place in found), places)
