"""The sizes of a table's classes: counts, fractions or percentages, perhaps rounded."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np

from ..errors import InputError
from ..numerics import Array

# Shares that miss 1 by more than this are a mistake, however few digits they have.
_ROUNDING = Decimal("0.002")


def read_shares(sizes: Mapping[str, Sequence[Decimal]], notes: list[str]) -> Array:
    """Shares that sum to 1, from the columns "share" and "count" or from either one."""
    if not sizes:
        raise InputError("the table needs a column 'share' or 'count'")
    weights = sizes.get("count") or sizes["share"]
    if not (total := sum(weights)):
        raise InputError(f"every {'count' if 'count' in sizes else 'share'} is zero")
    shares = np.array([weight / total for weight in weights], dtype=float)
    if "share" not in sizes:
        return shares
    given = sizes["share"]
    if abs(sum(given, Decimal(-100))) <= (Decimal(50) if "count" in sizes else 100 * _ROUNDING):
        notes.append("read the shares as percentages")
        given = [share.scaleb(-2) for share in given]
    rounding = min(Decimal(5).scaleb(int(share.as_tuple().exponent) - 1) for share in given)
    if "count" in sizes:
        gaps = np.abs(shares - np.array(given, dtype=float))
        if gaps.max() > float(rounding) + 1e-9:
            worst = int(gaps.argmax())
            raise InputError(
                f"the columns share and count disagree: class {worst + 1} has the share "
                f"{given[worst]}, but {shares[worst]:.6g} of the count; keep one of them"
            )
    elif (gap := abs(sum(given, Decimal(-1)))) > 1e-9:
        if gap > min(_ROUNDING, rounding * len(given)):
            raise InputError(
                f"the column 'share' must sum to 1 or 100%, got {float(sum(given)):.10g}; "
                "call it 'count' to have it scaled"
            )
        notes.append(f"scaled the rounded shares, which sum to {float(sum(given)):.10g}")
    return shares
