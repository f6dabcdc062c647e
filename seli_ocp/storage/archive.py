"""Result files. docs/results.md defines the format; every later release must read version 1."""

from __future__ import annotations

import json
import math
import os
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, brief, naming
from ..files import atomic_write
from ..numerics import Array
from ..numerics.mesh import FIXED, JUNCTION, Mesh
from ..numerics.piecewise import Piecewise
from ..solution.certificate import Certificate
from ..solution.curves import Curves, Names
from ..solution.result import Iteration, Result, Span
from .npz import Arrays, check_size, open_arrays
from .tabulate import stored_curves

FORMAT = "seli-ocp result"
VERSION = 1

_NAME_LISTS = ("classes", "states", "controls", "mean_fields", "outputs", "budgets")
_FIGURES = ("error_estimate", "exploitability", "control_gap")
_MOST_TERMS = 64


def save(solution: Result, path: str | os.PathLike[str]) -> None:
    _check_path(path)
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
    }
    if "separate_outputs" in stored:
        by_name["separate_output"] = stored["separate_outputs"]
    for name, curve in by_name.items():
        counts[f"{name}_counts"] = curve.mesh.counts
        numbers[f"{name}_starts"] = curve.mesh.start
        numbers[f"{name}_coefficients"] = curve.coefficients
    arrays: dict[str, Any] = {"header": np.array(json.dumps(_header(solution)).encode())}
    arrays |= {name: np.asarray(values, dtype="<f8") for name, values in numbers.items()}
    arrays |= {name: np.asarray(values, dtype="<i8") for name, values in counts.items()}
    with naming(f"cannot write {path}"):
        # A file that could not be loaded is not written. The 128 is an array's own header.
        check_size(sum(values.nbytes + 128 for values in arrays.values()))
    with atomic_write(path) as stream:
        np.savez_compressed(stream, **arrays)


def read(path: str | os.PathLike[str]) -> Result:
    _check_path(path)
    with naming(f"cannot load {path}"), open_arrays(path) as arrays:
        return _read_version_1(arrays, _read_header(arrays))


def _check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path must be a file's name, got {brief(path)}")


def _header(solution: Result) -> dict[str, Any]:
    figures = {key: float(getattr(solution.certificate, key)) for key in _FIGURES}
    return {
        "format": FORMAT,
        "version": VERSION,
        "package_version": solution.package_version,
        "game": solution.names.game,
        "method": solution.method,
        "horizon": solution.horizon,
        "tol": solution.tol,
        "seconds": solution.seconds,
        **{key: value if math.isfinite(value) else None for key, value in figures.items()},
        "ipopt_iterations": solution.ipopt_iterations,
        "restarts": solution.restarts,
        "mixed": [[c, *span] for c, spans in enumerate(solution.mixed) for span in spans],
        "worst": solution.certificate.worst,
        **{key: getattr(solution.names, key) for key in _NAME_LISTS},
        "parameters": solution.parameters,
    }


@dataclass(frozen=True)
class _Header:
    entries: dict[str, Any]

    def text(self, key: str) -> str:
        self._require(isinstance(self.entries.get(key), str), key, "text")
        return self.entries[key]

    def number(self, key: str) -> float:
        value: Any = self.entries.get(key)
        is_valid = type(value) in (int, float) and 0 <= value <= sys.float_info.max
        self._require(is_valid, key, "a finite number, not below 0")
        return float(value)

    def count(self, key: str) -> int:
        """Counts are optional, as the first release wrote none."""
        value: Any = self.entries.get(key, 0)
        self._require(type(value) is int and value >= 0, key, "a whole number, not below 0")
        return value

    def figure(self, key: str) -> float:
        """JSON has no infinity, so a figure that could not be measured is null."""
        return math.inf if self.entries.get(key, 0) is None else self.number(key)

    def names(self, key: str) -> tuple[str, ...]:
        names: Any = self.entries.get(key)
        is_list = isinstance(names, list) and all(isinstance(name, str) for name in names)
        self._require(is_list, key, "a list of names")
        self._require(key == "classes" or len(set(names)) == len(names), key, "distinct")
        self._require(bool(names) or key not in ("classes", "states"), key, "at least one name")
        return tuple(names)

    def spans(self, key: str, names: Names, horizon: float) -> list[list[Span]]:
        """Optional, as the first release solved no mixed equilibria."""
        rows: Any = self.entries.get(key, [])
        what = "a list of [class, control, start, end], within the horizon"
        self._require(isinstance(rows, list), key, what)
        spans: list[list[Span]] = [[] for _ in names.classes]
        controls = set(names.controls)
        for row in rows:
            self._require(isinstance(row, list) and len(row) == 4, key, what)
            class_index, control, start, end = row
            is_valid = type(class_index) is int and 0 <= class_index < len(spans)
            is_valid = is_valid and {type(start), type(end)} <= {int, float}
            is_valid = is_valid and isinstance(control, str) and control in controls
            is_valid = is_valid and 0 <= start < end <= horizon
            self._require(is_valid, key, what)
            spans[class_index].append(Span(control, float(start), float(end)))
        return spans

    def _require(self, holds: bool, key: str, what: str) -> None:
        if not holds:
            raise InputError(
                f"{key} in its header must be {what}, got {brief(self.entries.get(key))}"
            )


def _read_header(arrays: Arrays) -> _Header:
    try:
        entries = json.loads(arrays.read("header", "S").item()) if "header" in arrays else None
    except (ValueError, RecursionError) as reason:
        raise InputError(f"it is damaged, or is not a seli-ocp result: {reason}") from None
    if not isinstance(entries, dict) or entries.get("format") != FORMAT:
        raise InputError("it is not a seli-ocp result, which comes from Solution.save")
    version = entries.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"its format version must be a whole number, got {brief(version)}")
    if version > VERSION:
        raise InputError(
            f"it has format version {brief(version)}, from seli-ocp "
            f"{brief(entries.get('package_version'))}, and this release reads up to version "
            f"{VERSION}; upgrade seli-ocp"
        )
    return _Header(entries)


def _read_version_1(arrays: Arrays, header: _Header) -> Result:
    names = Names(game=header.text("game"), **{key: header.names(key) for key in _NAME_LISTS})
    parameters, horizon = header.names("parameters"), header.number("horizon")
    classes = len(names.classes)
    junctions = _junctions(arrays, classes, horizon)
    mass, value, control, outputs, parameter_curve = (
        _curve(arrays, name, len(components), horizon, junctions)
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
    price = _finite(arrays, "shadow_prices", classes, len(names.budgets))
    share = _finite(arrays, "share", classes)
    if share.min() < 0 or share.max() > 1 or abs(share.sum() - 1) > 1e-9:
        raise InputError(f"share must be probabilities that sum to 1, got {brief(share)}")
    return Result(
        game=None,
        method=header.text("method"),
        tol=header.number("tol"),
        certificate=Certificate(
            worst=header.text("worst"), **{key: header.figure(key) for key in _FIGURES}
        ),
        history=_history(arrays),
        seconds=header.number("seconds"),
        share=share,
        class_costs=_finite(arrays, "class_costs", classes),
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
    )


def _curve(
    arrays: Arrays, name: str, components: int, horizon: float, junctions: list[Array]
) -> Piecewise:
    class_index, start = _times_by_class(arrays, f"{name}_counts", f"{name}_starts", len(junctions))
    if np.count_nonzero(start == 0) != len(junctions) or start.max() >= horizon:
        raise InputError(f"{name}_starts must begin at 0 in each class and stay below the horizon")
    key = f"{name}_coefficients"
    coefficients = arrays.read(key, "f", len(start), None, components)
    if not 1 <= coefficients.shape[1] <= _MOST_TERMS:
        raise InputError(f"{key} must have 1 to {_MOST_TERMS} terms, not {coefficients.shape[1]}")
    may_be_undefined = name in ("output", "separate_output", "parameter")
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
    counts, times = arrays.read(counts_key, "i", classes), _finite(arrays, times_key, None)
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


def _finite(arrays: Arrays, key: str, *shape: int | None) -> Array:
    values = arrays.read(key, "f", *shape)
    if not np.isfinite(values).all():
        raise InputError(f"{key} must be finite")
    return values
