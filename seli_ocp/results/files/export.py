"""A solution as a tidy table: a row for each class and time, a column for each quantity."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...files import write_csv
from ...model.values import check_times
from ...numerics import Array
from ..result import Result

_DEFAULT_TIMES = 201
_ROWS_AT_ONCE = 1 << 14
_NUMBERS_AT_ONCE = 1 << 20  # of a wide table; as Python floats, they take 32 bytes each


def to_csv(solution: Result, path: str | os.PathLike[str], t: ArrayLike | None) -> None:
    times = _times(solution, t)
    classes = np.arange(solution.classes)
    header = list(_columns(solution, classes[:1], times[:1]))
    rows_at_once = min(1 + _NUMBERS_AT_ONCE // len(header), _ROWS_AT_ONCE)
    step = max(rows_at_once // len(times), 1)

    def rows() -> Iterator[tuple[Any, ...]]:
        # Several classes at all times or, if the table is wide, one class at some of the times.
        for first, start in product(
            range(0, len(classes), step), range(0, len(times), rows_at_once)
        ):
            some_times = times[start : start + rows_at_once]
            block = _columns(solution, classes[first : first + step], some_times)
            yield from zip(*(column.tolist() for column in block.values()), strict=True)

    write_csv(path, header, rows())


def to_pandas(solution: Result, t: ArrayLike | None) -> Any:
    return data_frame(_columns(solution, np.arange(solution.classes), _times(solution, t)))


def data_frame(columns: Mapping[str, Array]) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas: pip install 'seli-ocp[pandas]'") from None
    return pandas.DataFrame(columns)


def quantities(solution: Result, t: Array, class_index: Array) -> dict[str, Array]:
    """Every function of time by its column's name, for classes `class_index` at times `t`.

    A state may have any name, but the rest are identifiers, so the brackets prevent a clash.
    """
    fields = solution.mean_field(solution.mean_fields, t)
    groups = [
        (solution.controls, solution.controls_at(t, class_index)),
        ([f"distribution[{s}]" for s in solution.states], solution.masses_at(t, class_index)),
        ([f"value[{s}]" for s in solution.states], solution.values_at(t, class_index)),
        (solution.outputs, solution.outputs_at(t, class_index)),
    ]
    return dict(zip(solution.mean_fields, fields, strict=True)) | {
        name: values[..., k] for names, values in groups for k, name in enumerate(names)
    }


def _columns(solution: Result, classes: Array, t: Array) -> dict[str, Array]:
    class_index = classes[:, None]
    names = np.array([solution.class_names[c] for c in classes], dtype=object)
    columns = {"class": class_index, "class name": names[:, None], "t": t}
    columns |= quantities(solution, t, class_index)
    if solution.parameters:
        values = np.moveaxis(solution.parameters_at(t, class_index), -1, 0)
        columns |= zip(solution.parameters, values, strict=True)
    for kind, constraints in (("cap", solution.caps), ("total", solution.totals)):
        columns |= {f"{kind}[{name}]": item.level(t) for name, item in constraints.items()}
    shape = len(classes), len(t)
    return {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}


def _times(solution: Result, t: ArrayLike | None) -> Array:
    if t is None:
        return np.linspace(0.0, solution.horizon, _DEFAULT_TIMES)
    times = np.atleast_1d(check_times(t, solution.horizon))
    if times.ndim > 1 or not times.size:
        raise InputError(f"t must be a time or a list of times, got shape {times.shape}")
    return times
