"""Read and write the JSON header of every result file: the format, names and certificate."""

from __future__ import annotations

import json
import math
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ...errors import InputError, brief, naming
from ...files import atomic_write, check_path
from ...model.system import SUM_TOLERANCE
from ...numerics import Array
from ..certificate import Certificate
from ..curves import Span
from ..names import Names
from .npz import Arrays, check_size

FORMAT, STATIONARY_FORMAT = "seli-ocp result", "seli-ocp stationary result"
VERSION = 1

_NAME_LISTS = ("classes", "states", "controls", "mean_fields", "outputs", "budgets")
_FIGURES = ("error_estimate", "exploitability", "control_gap")

# The fields of a result by name, as its constructor takes them.
Fields: TypeAlias = Mapping[str, Any]


def common_entries(kind: str, fields: Fields, parameters: tuple[str, ...]) -> dict[str, Any]:
    """Return the entries that the header of every result has. `kind` names the format."""
    certificate, names = fields["certificate"], fields["names"]
    figures = {key: float(getattr(certificate, key)) for key in _FIGURES}
    return {
        "format": kind,
        "version": VERSION,
        "game": names.game,
        **{key: fields[key] for key in ("package_version", "tol", "seconds")},
        **{key: value if math.isfinite(value) else None for key, value in figures.items()},
        "worst": certificate.worst,
        **{key: getattr(names, key) for key in _NAME_LISTS},
        "parameters": parameters,
    }


def common_arrays(fields: Fields, numbers: Mapping[str, Any]) -> dict[str, Array]:
    """Return the arrays that every result has, and further `numbers`, as the floats of a file."""
    numbers = {"share": fields["share"], "class_costs": fields["class_costs"], **numbers}
    return {name: np.asarray(values, dtype="<f8") for name, values in numbers.items()}


def common_fields(arrays: Arrays, header: Header) -> dict[str, Any]:
    """Read and check the fields that every result has."""
    names = Names(game=header.text("game"), **{key: header.names(key) for key in _NAME_LISTS})
    figures = {key: header.figure(key) for key in _FIGURES}
    if not are_distributions(share := arrays.finite("share", len(names.classes))):
        raise InputError(f"share must be probabilities that sum to 1, got {brief(share)}")
    return {
        "game": None,
        "tol": header.number("tol"),
        "certificate": Certificate(worst=header.text("worst"), **figures),
        "seconds": header.number("seconds"),
        "share": share,
        "class_costs": arrays.finite("class_costs", len(names.classes)),
        "package_version": header.text("package_version"),
        "names": names,
    }


def are_distributions(values: Array) -> bool:
    """Tell whether `values` are probabilities that sum to 1 along the last axis."""
    is_bounded = values.min() >= 0 and values.max() <= 1
    return bool(is_bounded and np.abs(values.sum(axis=-1) - 1).max() <= SUM_TOLERANCE)


def members(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Return the members of the .npz file: the header as JSON, and the arrays."""
    return {"header": np.array(json.dumps(header).encode()), **arrays}


def write_file(
    path: str | os.PathLike[str], header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    """Write a result's file atomically."""
    check_path(path)
    whole = members(header, arrays)
    with naming(f"cannot write {path}"):
        # A file that could not be loaded is not written. The 128 is an array's own header.
        check_size(sum(values.nbytes + 128 for values in whole.values()))
    with atomic_write(path) as stream:
        np.savez_compressed(stream, **whole)


@dataclass(frozen=True)
class Header:
    """The entries of a file's JSON header. Each method reads one, and checks its type."""

    entries: dict[str, Any]

    def text(self, key: str) -> str:
        self.require(isinstance(self.entries.get(key), str), key, "text")
        return self.entries[key]

    def number(self, key: str) -> float:
        value: Any = self.entries.get(key)
        self.require(_is_amount(value), key, "a finite number, not below 0")
        return float(value)

    def count(self, key: str) -> int:
        """Read a whole number, or 0 if it is missing, as it is in the first release's files."""
        value: Any = self.entries.get(key, 0)
        self.require(type(value) is int and value >= 0, key, "a whole number, not below 0")
        return value

    def rates(self, key: str, classes: int) -> Array | None:
        """Read a rate for each class, or None if they are missing, as in the first release."""
        if key not in self.entries:
            return None
        what = "a list with a finite number, not below 0, for each class"
        return np.array(self.items(key, _is_amount, what, classes), dtype=float)

    def figure(self, key: str) -> float:
        """Read a figure of the certificate. JSON has no infinity, so null stands for it."""
        return math.inf if self.entries.get(key, 0) is None else self.number(key)

    def items(
        self, key: str, is_valid: Callable[[Any], bool], what: str, length: int | None = None
    ) -> list[Any]:
        """Read a list in which every item `is_valid`. A message says that it must be `what`."""
        items: Any = self.entries.get(key)
        is_list = isinstance(items, list) and length in (None, len(items))
        self.require(is_list and all(map(is_valid, items)), key, what)
        return items

    def texts(self, key: str) -> tuple[str, ...]:
        return tuple(self.items(key, lambda name: isinstance(name, str), "a list of names"))

    def names(self, key: str) -> tuple[str, ...]:
        names = self.texts(key)
        self.require(key == "classes" or len(set(names)) == len(names), key, "distinct")
        self.require(bool(names) or key not in ("classes", "states"), key, "at least one name")
        return names

    def spans(self, key: str, names: Names, horizon: float) -> list[list[Span]]:
        """Read each class's spans of indifference. The first release's files have none."""
        what = "a list of [class, control, start, end], within the horizon"
        rows = self.items(key, lambda x: type(x) is list, what) if key in self.entries else []
        spans: list[list[Span]] = [[] for _ in names.classes]
        controls = set(names.controls)
        for row in rows:
            self.require(is_span(row[2:], horizon) and row[2] < row[3], key, what)
            class_index, control, start, end = row
            is_valid = type(class_index) is int and 0 <= class_index < len(spans)
            self.require(is_valid and isinstance(control, str) and control in controls, key, what)
            spans[class_index].append(Span(control, float(start), float(end)))
        return spans

    def require(self, holds: bool, key: str, what: str) -> None:
        if not holds:
            raise InputError(
                f"{key} in its header must be {what}, got {brief(self.entries.get(key))}"
            )


def is_span(span: Any, horizon: float) -> bool:
    """Tell whether an entry is [start, end], in order and within the horizon."""
    is_pair = isinstance(span, list) and len(span) == 2 and all(map(_is_amount, span))
    return is_pair and span[0] <= span[1] <= horizon


def _is_amount(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value <= sys.float_info.max


def read_header(arrays: Arrays) -> Header:
    try:
        entries = json.loads(arrays.read("header", "S").item()) if "header" in arrays else None
    except (ValueError, RecursionError) as reason:
        raise InputError(f"it is damaged, or is not a seli-ocp result: {reason}") from None
    if not isinstance(entries, dict) or entries.get("format") not in (FORMAT, STATIONARY_FORMAT):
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
    return Header(entries)
