"""Read and write the file of a `Solution`.

docs/results.md defines the format. Every later release must read version 1.
"""

from __future__ import annotations

import io
import os
import zipfile
from typing import Any

import numpy as np

from ...errors import InputError, naming
from ...numerics import Array
from ...numerics.history import Iteration
from ...numerics.mesh import FIXED, JUNCTION, Mesh
from ...numerics.piecewise import Piecewise
from ..curves import Curves
from ..tabulate import discount_curve, known_discount
from . import plan_file
from .header import (
    FORMAT,
    Fields,
    Header,
    common_arrays,
    common_entries,
    common_fields,
    members,
    read_header,
    write_file,
)
from .npz import Arrays

_MOST_TERMS = 64
_MAY_BE_UNDEFINED = ("output", "separate_output", "parameter", "cap", "total")


def write(path: str | os.PathLike[str], fields: Fields) -> None:
    """Write the fields of a `Solution` that has stored curves in place of its game."""
    curves, stored = fields["curves"], fields["stored"]
    numbers = {
        "shadow_prices": curves.price,
        "control_bounds": np.stack(fields["control_bounds"]),
        "mean_field_bounds": np.stack(fields["field_bounds"]),
        "history": np.reshape(fields["history"], (-1, 4)),
        "junction_times": np.concatenate(fields["junctions"]),
    }
    counts: dict[str, Any] = {"junction_counts": [len(times) for times in fields["junctions"]]}
    by_name = {
        "mean_field": curves.field,
        "distribution": curves.mass,
        "value": curves.value,
        "control": curves.control,
        "output": stored["outputs"],
        "parameter": stored["parameters"],
        **plan_file.level_curves(fields),
    }
    if "separate_outputs" in stored:
        by_name["separate_output"] = stored["separate_outputs"]
    for name, curve in by_name.items():
        counts[f"{name}_counts"] = curve.mesh.counts
        numbers[f"{name}_starts"] = curve.mesh.start
        numbers[f"{name}_coefficients"] = curve.coefficients
    arrays = common_arrays(fields, numbers)
    arrays |= {name: np.asarray(values, dtype="<i8") for name, values in counts.items()}
    header = _header(fields)
    if not fields["certificate"].error_estimate <= fields["tol"]:
        with naming(f"cannot write {path}, as this unconverged result could not be loaded again"):
            _check_readable(header, arrays)
    write_file(path, header, arrays)


def _check_readable(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Raise `InputError` if a file of this header and these arrays could not be read back."""
    stream = io.BytesIO()
    np.savez(stream, **members(header, arrays))
    with zipfile.ZipFile(stream) as archive:
        read(Arrays(archive), read_header(Arrays(archive)))


def _header(fields: Fields) -> dict[str, Any]:
    discount = known_discount(fields["stored"])
    return {
        **common_entries(FORMAT, fields, fields["stored_parameters"]),
        "method": fields["method"],
        "horizon": fields["curves"].value.mesh.horizon,
        "ipopt_iterations": fields["ipopt_iterations"],
        "restarts": fields["restarts"],
        "mixed": [[c, *span] for c, spans in enumerate(fields["mixed"]) for span in spans],
        **({} if discount is None else {"discount": discount.tolist()}),
        **plan_file.header_entries(fields),
    }


def read(arrays: Arrays, header: Header) -> dict[str, Any]:
    """Read and check a file, and return the fields of its `Solution`."""
    common = common_fields(arrays, header)
    names, certificate = common["names"], common["certificate"]
    parameters, horizon = header.names("parameters"), header.number("horizon")
    classes = len(names.classes)
    junctions = _junctions(arrays, classes, horizon)
    # A planner's policy that was never refined, and so never checked, has no values.
    lacks_values = header.text("method") == "planner" and np.isinf(certificate.error_estimate)
    mass, value, control, outputs, parameter_curve = (
        _curve(arrays, name, len(components), horizon, junctions, lacks_values and name == "value")
        for name, components in {
            "distribution": names.states,
            "value": names.states,
            "control": names.controls,
            "output": names.outputs,
            "parameter": parameters,
        }.items()
    )
    if not all(np.array_equal(mass.mesh.start, other.mesh.start) for other in (value, control)):
        raise InputError("the distribution, value and control curves must have the same intervals")
    field = _curve(arrays, "mean_field", len(names.mean_fields), horizon, [np.empty(0)])
    stored = {"outputs": outputs, "parameters": parameter_curve}
    if names.outputs and "separate_output_counts" in arrays:
        # The shape is checked first, so that a damaged header cannot ask for a vast list.
        tracks = len(arrays.read("separate_output_counts", "i", classes * len(names.outputs)))
        no_junctions = [np.empty(0)] * tracks
        stored["separate_outputs"] = _curve(arrays, "separate_output", 1, horizon, no_junctions)
    if (discount := header.rates("discount", classes)) is not None:
        stored["discount"] = discount_curve(discount, horizon)
    planned = plan_file.read(
        header, lambda name, count: _curve(arrays, name, 1, horizon, [np.empty(0)] * count)
    )
    price = arrays.finite("shadow_prices", classes, len(names.budgets))
    return dict(
        **common,
        method=header.text("method"),
        history=_history(arrays),
        junctions=junctions,
        mixed=header.spans("mixed", names, horizon),
        ipopt_iterations=header.count("ipopt_iterations"),
        restarts=header.count("restarts"),
        curves=Curves(price=price, field=field, mass=mass, value=value, control=control),
        control_bounds=_bounds(arrays, "control_bounds", classes, len(names.controls)),
        field_bounds=_bounds(arrays, "mean_field_bounds", len(names.mean_fields)),
        stored=stored,
        stored_parameters=parameters,
        **planned,
    )


def _curve(
    arrays: Arrays,
    name: str,
    components: int,
    horizon: float,
    junctions: list[Array],
    may_be_unknown: bool = False,
) -> Piecewise:
    class_index, start = _times_by_class(arrays, f"{name}_counts", f"{name}_starts", len(junctions))
    if np.count_nonzero(start == 0) != len(junctions) or start.max() >= horizon:
        raise InputError(f"{name}_starts must begin at 0 in each class and stay below the horizon")
    key = f"{name}_coefficients"
    coefficients = arrays.read(key, "f", len(start), None, components)
    if not 1 <= coefficients.shape[1] <= _MOST_TERMS:
        raise InputError(f"{key} must have 1 to {_MOST_TERMS} terms, not {coefficients.shape[1]}")
    may_be_undefined = may_be_unknown or name in _MAY_BE_UNDEFINED
    if (np.isinf(coefficients) if may_be_undefined else ~np.isfinite(coefficients)).any():
        raise InputError(f"{key} must be finite")
    end = np.roll(np.where(start == 0, horizon, start), -1)
    marks = np.concatenate([c + 1j * times for c, times in enumerate(junctions)])
    origin = np.where(np.isin(class_index + 1j * start, marks) & (start > 0), JUNCTION, FIXED)
    return Piecewise(Mesh(class_index, start, end, origin), coefficients)


def _junctions(arrays: Arrays, classes: int, horizon: float) -> list[Array]:
    class_index, times = _times_by_class(arrays, "junction_counts", "junction_times", classes)
    if (times > horizon).any():
        raise InputError(f"junction_times must not pass the horizon, got {times.max()}")
    return np.split(times, class_index.searchsorted(np.arange(1, classes)))


def _times_by_class(
    arrays: Arrays, counts_key: str, times_key: str, classes: int
) -> tuple[Array, Array]:
    """Read times that are stored class after class. Return each time's class, and the times."""
    counts, times = arrays.read(counts_key, "i", classes), arrays.finite(times_key, None)
    if counts.min() < 0 or sum(counts.tolist()) != len(times):
        raise InputError(f"{counts_key} must add up to the {len(times)} entries of {times_key}")
    class_index = np.repeat(np.arange(classes), counts)
    if (times < 0).any() or ((np.diff(times) <= 0) & (np.diff(class_index) == 0)).any():
        raise InputError(f"{times_key} must increase within each class, and not be negative")
    return class_index, times


def _history(arrays: Arrays) -> tuple[Iteration, ...]:
    rows = arrays.read("history", "f", None, 4)
    if not np.isfinite(rows[:, [0, 2, 3]]).all():  # a step that diverged has no finite residual
        raise InputError("the counts and times in history must be finite")
    return tuple(
        Iteration(int(k), residual, int(n), time) for k, residual, n, time in rows.tolist()
    )


def _bounds(arrays: Arrays, key: str, *shape: int) -> tuple[Array, Array]:
    lower, upper = arrays.read(key, "f", 2, *shape)
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise InputError(f"{key} must be lower and upper bounds, in that order")
    return lower, upper
