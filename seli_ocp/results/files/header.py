"""What all result files share: a JSON header with the format, the names and the certificate."""

from __future__ import annotations

import json
import math
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, brief, naming
from ...files import atomic_write
from ...numerics import Array
from ..certificate import Certificate
from ..curves import Names
from ..result import Result, Span
from ..stationary import StationaryResult
from .npz import Arrays, check_size

FORMAT, STATIONARY_FORMAT = "seli-ocp result", "seli-ocp stationary result"
VERSION = 1

_NAME_LISTS = ("classes", "states", "controls", "mean_fields", "outputs", "budgets")
_FIGURES = ("error_estimate", "exploitability", "control_gap")


def check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path must be a file's name, got {brief(path)}")


def common_entries(kind: str, result: Result | StationaryResult) -> dict[str, Any]:
    figures = {key: float(getattr(result.certificate, key)) for key in _FIGURES}
    return {
        "format": kind,
        "version": VERSION,
        "package_version": result.package_version,
        "game": result.names.game,
        "tol": result.tol,
        "seconds": result.seconds,
        **{key: value if math.isfinite(value) else None for key, value in figures.items()},
        "worst": result.certificate.worst,
        **{key: getattr(result.names, key) for key in _NAME_LISTS},
        "parameters": result.parameters,
    }


def members(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    return {"header": np.array(json.dumps(header).encode()), **arrays}


def write(
    path: str | os.PathLike[str], header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    whole = members(header, arrays)
    with naming(f"cannot write {path}"):
        # A file that could not be loaded is not written. The 128 is an array's own header.
        check_size(sum(values.nbytes + 128 for values in whole.values()))
    with atomic_write(path) as stream:
        np.savez_compressed(stream, **whole)


@dataclass(frozen=True)
class Header:
    entries: dict[str, Any]

    def text(self, key: str) -> str:
        self.require(isinstance(self.entries.get(key), str), key, "text")
        return self.entries[key]

    def number(self, key: str) -> float:
        value: Any = self.entries.get(key)
        self.require(_is_amount(value), key, "a finite number, not below 0")
        return float(value)

    def count(self, key: str) -> int:
        """Counts are optional, as the first release wrote none."""
        value: Any = self.entries.get(key, 0)
        self.require(type(value) is int and value >= 0, key, "a whole number, not below 0")
        return value

    def rates(self, key: str, classes: int) -> Array | None:
        """Optional, as the first release wrote none."""
        if key not in self.entries:
            return None
        rates = self.entries[key]
        is_valid = isinstance(rates, list) and len(rates) == classes
        is_valid = is_valid and all(map(_is_amount, rates))
        self.require(is_valid, key, "a list with a finite number, not below 0, for each class")
        return np.array(rates, dtype=float)

    def figure(self, key: str) -> float:
        """JSON has no infinity, so a figure that could not be measured is null."""
        return math.inf if self.entries.get(key, 0) is None else self.number(key)

    def names(self, key: str) -> tuple[str, ...]:
        names: Any = self.entries.get(key)
        is_list = isinstance(names, list) and all(isinstance(name, str) for name in names)
        self.require(is_list, key, "a list of names")
        self.require(key == "classes" or len(set(names)) == len(names), key, "distinct")
        self.require(bool(names) or key not in ("classes", "states"), key, "at least one name")
        return tuple(names)

    def all_names(self) -> Names:
        return Names(game=self.text("game"), **{key: self.names(key) for key in _NAME_LISTS})

    def certificate(self) -> Certificate:
        return Certificate(worst=self.text("worst"), **{key: self.figure(key) for key in _FIGURES})

    def spans(self, key: str, names: Names, horizon: float) -> list[list[Span]]:
        """Optional, as the first release solved no mixed equilibria."""
        rows: Any = self.entries.get(key, [])
        what = "a list of [class, control, start, end], within the horizon"
        self.require(isinstance(rows, list), key, what)
        spans: list[list[Span]] = [[] for _ in names.classes]
        controls = set(names.controls)
        for row in rows:
            self.require(isinstance(row, list) and len(row) == 4, key, what)
            class_index, control, start, end = row
            is_valid = type(class_index) is int and 0 <= class_index < len(spans)
            is_valid = is_valid and {type(start), type(end)} <= {int, float}
            is_valid = is_valid and isinstance(control, str) and control in controls
            is_valid = is_valid and 0 <= start < end <= horizon
            self.require(is_valid, key, what)
            spans[class_index].append(Span(control, float(start), float(end)))
        return spans

    def require(self, holds: bool, key: str, what: str) -> None:
        if not holds:
            raise InputError(
                f"{key} in its header must be {what}, got {brief(self.entries.get(key))}"
            )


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


def read_share(arrays: Arrays, classes: int) -> Array:
    share = arrays.finite("share", classes)
    if share.min() < 0 or share.max() > 1 or abs(share.sum() - 1) > 1e-9:
        raise InputError(f"share must be probabilities that sum to 1, got {brief(share)}")
    return share
