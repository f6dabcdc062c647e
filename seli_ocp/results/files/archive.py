"""Result files. docs/results.md defines the format; every later release must read version 1."""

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
from ..result import Result
from . import plan_file as planning
from .header import (
    FORMAT,
    Header,
    check_path,
    common_entries,
    members,
    read_header,
    read_share,
    write,
)
from .npz import Arrays
from .tabulate import discount_curve, known_discount, stored_curves

_MOST_TERMS = 64
_MAY_BE_UNDEFINED = ("output", "separate_output", "parameter", "cap", "total")


def save(solution: Result, path: str | os.PathLike[str]) -> None:
    check_path(path)
    curves, stored = solution.curves, stored_curves(solution)
    numbers = {
        "share": solution.share,
        "class_costs": solution.class_costs,
        "shadow_prices": curves.price,
        "control_bounds": np.stack(solution.control_bounds),
        "mean_field_bounds": np.stack(solution.field_bounds),
        "history": np.reshape(solution.history, (-1, 4)),
        "junction_times": np.concatenate(solution.junctions),
    }
    counts: dict[str, Any] = {"junction_counts": [len(times) for times in solution.junctions]}
    by_name = {
        "mean_field": curves.field,
        "distribution": curves.mass,
        "value": curves.value,
        "control": curves.control,
        "output": stored["outputs"],
        "parameter": stored["parameters"],
        **planning.level_curves(solution),
    }
    if "separate_outputs" in stored:
        by_name["separate_output"] = stored["separate_outputs"]
    for name, curve in by_name.items():
        counts[f"{name}_counts"] = curve.mesh.counts
        numbers[f"{name}_starts"] = curve.mesh.start
        numbers[f"{name}_coefficients"] = curve.coefficients
    arrays = {name: np.asarray(values, dtype="<f8") for name, values in numbers.items()}
    arrays |= {name: np.asarray(values, dtype="<i8") for name, values in counts.items()}
    header = _header(solution)
    if not solution.converged:
        with naming(f"cannot write {path}, as this unconverged result could not be loaded again"):
            _check_readable(header, arrays)
    write(path, header, arrays)


def _check_readable(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Nothing vouches for the numbers of a result that has not converged."""
    stream = io.BytesIO()
    np.savez(stream, **members(header, arrays))
    with zipfile.ZipFile(stream) as archive:
        read(Arrays(archive), read_header(Arrays(archive)))


def _header(solution: Result) -> dict[str, Any]:
    discount = known_discount(solution)
    return {
        **common_entries(FORMAT, solution),
        "method": solution.method,
        "horizon": solution.horizon,
        "ipopt_iterations": solution.ipopt_iterations,
        "restarts": solution.restarts,
        "mixed": [[c, *span] for c, spans in enumerate(solution.mixed) for span in spans],
        **({} if discount is None else {"discount": discount.tolist()}),
        **planning.header_entries(solution),
    }


def read(arrays: Arrays, header: Header) -> Result:
    names = header.all_names()
    parameters, horizon = header.names("parameters"), header.number("horizon")
    classes = len(names.classes)
    junctions = _junctions(arrays, classes, horizon)
    certificate = header.certificate()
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
    planned = planning.read(
        header, lambda name, count: _curve(arrays, name, 1, horizon, [np.empty(0)] * count)
    )
    price = arrays.finite("shadow_prices", classes, len(names.budgets))
    return Result(
        game=None,
        method=header.text("method"),
        tol=header.number("tol"),
        certificate=certificate,
        history=_history(arrays),
        seconds=header.number("seconds"),
        share=read_share(arrays, classes),
        class_costs=arrays.finite("class_costs", classes),
        junctions=junctions,
        mixed=header.spans("mixed", names, horizon),
        package_version=header.text("package_version"),
        ipopt_iterations=header.count("ipopt_iterations"),
        restarts=header.count("restarts"),
        names=names,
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
    """Each time's class, and the times."""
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
