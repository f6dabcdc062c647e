"""Matrix Market files as adjacency matrices.

SciPy's `mmread` reads "0,5" or "0.5" in an integer matrix as 0 and allocates whatever the size line
declares, so the entries go through the stricter `loadtxt` instead.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from ..errors import InputError, brief, check_name
from ..numerics import Array
from . import limits
from .links import Links, two_sided
from .source import Source

_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_VALUE_COLUMNS = {"pattern": 0, "integer": 1, "real": 1, "double": 1, "complex": 2}


def read_matrix(source: Source, bipartite: bool) -> Links:
    """Each entry that is not zero is a link. A matrix that is not square is bipartite."""
    lines = (line for block in source.blocks() for line in block.split("\n") if line.strip())
    words = next(lines).lower().split()
    if len(words) != 5 or words[1] != "matrix":
        raise InputError(
            "the first line must be like '%%MatrixMarket matrix coordinate real general', "
            f"got {' '.join(words)[:80]!r}"
        )
    layout = check_name("Matrix Market layout", words[2], ("coordinate", "array"))
    width = _VALUE_COLUMNS[check_name("Matrix Market field", words[3], _VALUE_COLUMNS)]
    symmetry = check_name("Matrix Market symmetry", words[4], _SYMMETRIES)
    rows, columns, *declared = _sizes(lines, 3 if layout == "coordinate" else 2)
    is_two_sided = bipartite or rows != columns
    limits.check_limit("nodes", rows + columns * is_two_sided, limits.MATRIX_NODES)
    if is_two_sided and symmetry != "general":
        raise InputError(f"a {symmetry} matrix must be square, and cannot be read as bipartite")

    if layout == "coordinate":
        entries = _entries(lines, declared[0], 2 + width)
        ends, values = _positions(entries[:, :2], rows, columns), entries[:, 2:]
    else:
        below = int(symmetry == "skew-symmetric")
        count = (
            rows * columns if symmetry == "general" else (rows - below) * (rows + 1 - below) // 2
        )
        values = _entries(lines, count, max(width, 1))
        # Entries run down the columns; of a symmetric matrix only the lower triangle is stored.
        if symmetry == "general":
            column, row = np.divmod(np.arange(count), max(rows, 1))
        else:
            column, row = np.triu_indices(rows, below)
        ends = np.column_stack([row, column]).astype(np.int32)

    notes = []
    if values.size:
        is_link = values.any(axis=1)
        if layout == "coordinate" and not is_link.all():
            notes.append(f"dropped the entries that are zero: {np.count_nonzero(~is_link):,}")
        if (values[is_link] != 1).any():
            notes.append("ignored the weights")
        ends = ends[is_link]
    if is_two_sided:
        return two_sided(range(1, rows + 1), range(1, columns + 1), ends, notes)
    return Links(range(1, rows + 1), ends, symmetry == "general", notes)


def _sizes(lines: Iterator[str], count: int) -> list[int]:
    words = next((line for line in lines if not line.lstrip().startswith("%")), "").split()
    if len(words) != count or not all(word.isdecimal() and len(word) < 19 for word in words):
        raise InputError(f"the size line must hold {count} whole numbers, got {brief(words)}")
    return [int(word) for word in words]


def _entries(lines: Iterator[str], count: int, width: int) -> Array:
    limits.check_limit("entries", count, limits.LINES)
    try:
        with warnings.catch_warnings(action="ignore"):  # it warns of a file with no entries
            entries = np.loadtxt(lines, comments="%", ndmin=2)
    except ValueError as error:
        raise InputError(f"among the entries, {str(error).split(';')[0][:200]}") from None
    if len(entries) != count:
        raise InputError(f"the size line calls for {count:,} entries, but {len(entries):,} follow")
    if count and entries.shape[1] < width:
        raise InputError(f"each entry needs {width} numbers, got {entries.shape[1]}")
    return entries if count else np.empty((0, width))


def _positions(indices: Array, rows: int, columns: int) -> Array:
    is_valid = (indices >= 1) & (indices <= [rows, columns]) & (indices == np.floor(indices))
    if not is_valid.all():
        bad = int(np.argmin(is_valid.all(axis=1)))
        raise InputError(
            f"entry {bad + 1} is at ({indices[bad, 0]:.15g}, {indices[bad, 1]:.15g}), outside the "
            f"{rows} × {columns} matrix, whose rows and columns count from 1"
        )
    return indices.astype(np.int32) - 1
