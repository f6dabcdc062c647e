"""The [classes] and [network] tables of a scenario."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, brief, check_name, naming
from ..model.values import numbers
from .classes import Base, Classes, example_of
from .degrees import poisson_degrees, power_law_degrees
from .expressions import Expression
from .network import read_network
from .options import check_unused
from .settings import constant, subtable, term
from .table import read_classes

_DISTRIBUTIONS: dict[str, Callable[..., Classes]] = {
    "poisson": poisson_degrees,
    "power_law": power_law_degrees,
}
_SOURCES = dict.fromkeys(_DISTRIBUTIONS.values(), "a distribution")
_SOURCES |= {read_classes: "a table of classes", read_network: "a network"}


def read_population(
    document: Mapping[str, Any], folder: Path, base: Base, given: Mapping[str, Any]
) -> Classes | None:
    """The classes that a scenario names, if any. Its files are found from `folder`.

    The `given` arguments of the reader win over the scenario's keys.
    """
    if "classes" in document and "network" in document:
        raise InputError("give [classes] or [network], not both")
    key = "classes" if "classes" in document else "network"
    if key not in document:
        check_unused(given, "a scenario that names no file of classes")
        return None
    if key == "classes" and isinstance(document[key], list):
        check_unused(given, "classes that are written in the scenario")
        with naming("[[classes]]"):
            return _inline(_by_column(document[key]), base)
    table = {"file": document[key]} if isinstance(document[key], str) else subtable(document, key)
    with naming(f"[{key}]"):
        if key == "classes" and "file" not in table:
            check_unused(given, "classes that are written in the scenario")
            return _inline(table, base)
        for name in ("file", "types"):
            if isinstance(table.get(name), str):
                # A backslash is a separator everywhere, so that a file moves between systems.
                table[name] = folder / os.path.expanduser(table[name].replace("\\", "/"))
        if key == "classes":
            return call_reader(read_classes, table, given, game=base)
        if "distribution" not in table:
            return call_reader(read_network, table, given)
        name = check_name("distribution", table.pop("distribution"), _DISTRIBUTIONS)
        return call_reader(_DISTRIBUTIONS[name], table, given)


def call_reader(
    reader: Callable[..., Classes], table: Mapping[str, Any], given: Mapping[str, Any], **fixed: Any
) -> Classes:
    """Call a reader with a table's keys, and then those `given`. Its file is the key "file"."""
    arguments = {
        "file" if name in ("path", "source") else name: item
        for name, item in inspect.signature(reader).parameters.items()
        if name not in fixed
    }
    for key in table:
        check_name("key", key, [*arguments, *(["distribution"] if reader is read_network else [])])
    check_unused([name for name in given if name not in arguments], _SOURCES[reader])
    values = {**table, **given}
    for key, item in arguments.items():
        if item.default is item.empty and key not in values:
            raise InputError(f"the key {key!r} is needed")
    return reader(**{arguments[key].name: value for key, value in values.items()}, **fixed)


def _by_column(rows: list[Any]) -> dict[str, Any]:
    if not rows or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"expected one table for each class, got {brief(rows)}")
    for index, row in enumerate(rows):
        if odd := row.keys() ^ rows[0].keys():
            raise InputError(f"only one of classes 1 and {index + 1} has the key {min(odd)!r}")
    return {key: [row[key] for row in rows] for key in rows[0]}


def _inline(table: dict[str, Any], base: Base) -> Classes:
    known = ["file", "name", "count", *example_of(base).parameters]
    for key in table:
        check_name("key", key, known)
    if ("share" in table) == ("count" in table):
        raise InputError("give either share or count, with one value for each class")
    names = table.pop("name", None)
    if names is not None and not isinstance(names, list):
        raise InputError(f"name must be a list with one name for each class, got {brief(names)}")
    columns = {}
    for key, value in table.items():
        with naming(key):
            if isinstance(term(value), Expression | dict):
                raise InputError("expressions and steps belong under [parameters]")
            given = constant(value)
        columns[key] = numbers(key, given, (0 if key == "count" else -math.inf, math.inf))
    if "count" in columns:
        if not (count := columns.pop("count")).any():
            raise InputError("every count is zero")
        columns["share"] = count / count.sum()
    columns["share"] = columns["share"].reshape(-1)
    return Classes(parameters=columns, names=None if names is None else tuple(names), _base=base)


def population_notes(population: Classes, base: Base, values: Collection[str]) -> Iterator[str]:
    for name in population.parameters:
        if name in values:
            yield f"the parameter {name} was set, which overrides the classes' own {name}"
    example = example_of(base)
    if "degree" in population.parameters and "degree" not in example.parameters:
        yield f"the game {example.name!r} has no degree: it acts only where an expression uses it"
