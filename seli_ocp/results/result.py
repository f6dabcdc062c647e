"""`Result`: what a solution over time and a stationary one have in common."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..model.game import Game
from ..numerics import Array
from ..text import html_table, shortened
from ..version import __version__
from .certificate import Certificate
from .names import NameChoice, NameIndex, Names

# A row of the table that a notebook shows: a label and a value.
Row: TypeAlias = tuple[str, Any]

MOST_SHOWN_FIELDS = 4  # with this many mean fields, a notebook's table still fits a laptop's screen
_LONGEST_NOTE = 240  # letters, or about two lines


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The base of `Solution` and `StationarySolution`. Each of those adds `parameters`."""

    game: Game | None  # None if the result was loaded from a file
    tol: float
    certificate: Certificate
    seconds: float
    share: Array  # (classes,)
    class_costs: Array  # (classes,)
    package_version: str = __version__  # of the release that computed it
    names: Names

    @property
    def converged(self) -> bool:
        """Whether `certificate.error_estimate` is within `tol`."""
        return self.certificate.error_estimate <= self.tol

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.share)

    @property
    def class_names(self) -> tuple[str, ...]:
        """The classes' names, in the order of every array's axis of classes."""
        return self.names.classes

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names, which `distribution` and `value` take."""
        return self.names.states

    @property
    def controls(self) -> tuple[str, ...]:
        """The controls' names, which `control` takes."""
        return self.names.controls

    @property
    def mean_fields(self) -> tuple[str, ...]:
        """The mean fields' names, which `mean_field` takes."""
        return self.names.mean_fields

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the game's named expressions, which `output` takes."""
        return self.names.outputs

    def places(self, kind: str, names: NameChoice) -> Any:
        """Return the index of a name among those of its `kind`, or an array for a list of names.

        :meta private:
        """
        return self._indices[kind].find(names)

    @cached_property
    def _indices(self) -> dict[str, NameIndex]:
        known = {
            "mean field": self.mean_fields,
            "control": self.controls,
            "state": self.states,
            "output": self.outputs,
            "parameter": self.parameters,  # type: ignore[attr-defined]
        }
        return {kind: NameIndex(kind, names) for kind, names in known.items()}

    def _class_columns(self, class_index: Array) -> dict[str, Array]:
        """Return the first two columns of an exported table, in the shape of `class_index`."""
        names = np.array([self.class_names[c] for c in class_index.flat], dtype=object)
        return {"class": class_index, "class name": names.reshape(class_index.shape)}

    def _quantity_columns(self, *quantities: Array) -> dict[str, Array]:
        """Name the columns of the mean fields, controls, masses, values and outputs, in that order.

        The components of each quantity are on its last axis. A state may have any name, but the
        other names are identifiers, so the brackets prevent a clash.
        """
        masses, values = ([f"{x}[{s}]" for s in self.states] for x in ("distribution", "value"))
        groups = self.mean_fields, self.controls, masses, values, self.outputs
        return {
            name: quantity[..., k]
            for names, quantity in zip(groups, quantities, strict=True)
            for k, name in enumerate(names)
        }

    def _size_rows(self, mixed: Sequence[Sequence[Any]]) -> list[Row]:
        """Count the classes, the states, and the classes whose entry of `mixed` is not empty."""
        rows = [("classes", f"{self.classes:,}"), ("states", f"{len(self.states):,}")]
        count = sum(map(bool, mixed))
        return [*rows, ("classes that mix", f"{count:,}")] if count else rows

    def _html_table(self, kind: str, rows: Iterable[Row], hidden: Mapping[str, int]) -> str:
        """Make a notebook's table of the certificate and `rows`.

        `hidden` counts, by noun, what `rows` leave out so that the table stays small.
        """
        figures = [
            (
                "status",
                f"{'converged' if self.converged else 'NOT CONVERGED'} to tol = {self.tol:g}",
            ),
            ("error estimate", f"{self.certificate.error_estimate:.1e}"),
            ("exploitability", f"{self.certificate.exploitability:.1e}"),
            ("control gap", f"{self.certificate.control_gap:.1e}"),
        ]
        hidden = {"mean fields": len(self.mean_fields) - MOST_SHOWN_FIELDS, **hidden}
        notes = [f"Not shown: {n:,} of the {noun}." for noun, n in hidden.items() if n > 0]
        if not self.converged and self.certificate.worst:
            notes.insert(0, f"Largest error: {shortened(self.certificate.worst, _LONGEST_NOTE)}")
        title = f"{kind} of {shortened(self.names.game)}"
        return html_table(title, (), [*figures, *rows], notes=notes)
