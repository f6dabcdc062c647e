"""Matrix Market files, which SciPy parses."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from inspect import signature
from itertools import chain

import scipy.io
from scipy import sparse

from ..errors import InputError, brief, check_name
from ..files import refusing
from . import limits
from .grid import content
from .links import Links, from_matrix
from .source import Source

_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
# As whole numbers SciPy would read 0.5 as 0, so they are all given to it as real.
_FIELDS = dict.fromkeys(("real", "double", "integer", "unsigned-integer"), "real")
_FIELDS |= {"pattern": "pattern", "complex": "complex"}
# SciPy 1.18 warns unless it is asked for an array, and the oldest that we allow cannot be asked.
_AS_ARRAY = {"spmatrix": False} if "spmatrix" in signature(scipy.io.mmread).parameters else {}
_VALUE = r"-?\d++(?:\.\d++)?+(?:[eE][-+]?\d++)?+"
_PLAIN = {
    "coordinate": re.compile(rf"(?: *+\d++[ \t]++\d++(?:[ \t]++{_VALUE})*+ *+\n)*+", re.ASCII),
    "array": re.compile(rf"(?: *+{_VALUE}(?:[ \t]++{_VALUE})?+ *+\n)*+", re.ASCII),
}


def read_matrix_market(source: Source, bipartite: bool = False) -> Links:
    """Each entry that is not zero is a link. A matrix that is not square is bipartite."""
    blocks = source.blocks()
    banner, *lines = next(blocks, "").lstrip().split("\n")
    words = banner.lower().split()
    if len(words) != 5 or words[1] != "matrix":
        raise InputError(
            "the first line must be like '%%MatrixMarket matrix coordinate real general', "
            f"got {banner[:80]!r}"
        )
    layout = check_name("Matrix Market layout", words[2], _PLAIN)
    field = _FIELDS[check_name("Matrix Market field", words[3], _FIELDS)]
    symmetry = check_name("Matrix Market symmetry", words[4], _SYMMETRIES)
    while not (lines := content(lines)) and (block := next(blocks, "")):
        lines = block.split("\n")
    sizes, is_sparse = "".join(lines[:1]).split(), layout == "coordinate"
    if len(sizes) != 2 + is_sparse or not all(re.fullmatch("[0-9]{1,18}", x) for x in sizes):
        raise InputError(
            f"the size line must hold {2 + is_sparse} whole numbers, got {brief(sizes)}"
        )
    rows, columns, *declared = map(int, sizes)
    if symmetry != "general" and (bipartite or rows != columns):
        raise InputError(f"a {symmetry} matrix must be square, and cannot be read as bipartite")
    limits.check_limit("nodes", max(rows, columns), limits.MATRIX_NODES)
    side = rows - (symmetry == "skew-symmetric")
    stored = rows * columns if symmetry == "general" else side * (side + 1) // 2
    count = declared[0] if is_sparse else stored
    limits.check_limit("entries", count, limits.LINES)

    # SciPy would add the mirror image of each entry, which is not a link of the file's own.
    kind = f"{layout} {field} {'general' if is_sparse else symmetry}"
    top = f"%%MatrixMarket matrix {kind}\n{' '.join(sizes)}\n"
    body = _entries(chain(["\n".join([*lines[1:], ""])], blocks), layout)
    text = b"".join(block.encode() for block in chain([top], body))
    if (found := text.count(b"\n") - 2) != count:
        raise InputError(f"the size line calls for {count:,} entries, but {found:,} follow")
    place = "not valid Matrix Market, whose rows and columns count from 1; comments aside, {}"
    with refusing(place):
        matrix = sparse.coo_array(
            scipy.io.mmread(io.BytesIO(text), **_AS_ARRAY) if count else (rows, columns)
        )
    if not is_sparse and symmetry != "general":
        matrix = sparse.tril(matrix)
    names = range(1, rows + 1), range(1, columns + 1)
    return from_matrix(matrix, names, bipartite, symmetry == "general")


def _entries(blocks: Iterable[str], layout: str) -> Iterator[str]:
    """Spell the entries plainly, because SciPy reads 0,5 as 0 and may crash on 1D0."""
    for block in blocks:
        if _PLAIN[layout].fullmatch(block):
            yield block
            continue
        for line in content(block.split("\n")):
            words = line.partition("%")[0].split()
            with refusing("among the entries, {}"):
                entry = " ".join(f"{float(word):.17g}" for word in words).replace("inf", "2") + "\n"
            if not _PLAIN[layout].fullmatch(entry):
                raise InputError(f"{brief(line)} is not an entry of a matrix in {layout} form")
            yield entry
