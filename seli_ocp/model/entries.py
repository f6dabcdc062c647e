"""Take many small parts of a large matrix of expressions, each in time of its own size."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from .graph import column, scalars


class Entries:
    """CasADi's own indexing reads the whole matrix each time."""

    def __init__(self, matrix: ca.SX) -> None:
        places = zip(*matrix.sparsity().get_triplet(), strict=True)
        self._entries, self._zero = dict(zip(places, scalars(matrix), strict=True)), ca.SX(0)

    def __call__(self, rows: Sequence[int], columns: Sequence[int] = (0,)) -> ca.SX:
        """A dense matrix."""
        found = [self._entries.get((i, j), self._zero) for j in columns for i in rows]
        stack = found[0] if len(found) == 1 else column(found)
        return stack if len(columns) == 1 else ca.reshape(stack, len(rows), len(columns))
