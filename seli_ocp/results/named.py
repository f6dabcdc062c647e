"""What results of every kind have: a certificate, and names for their parts."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from ..numerics import Array
from .certificate import Certificate
from .curves import Names
from .names import NameChoice, NameIndex


class Named:
    """Each kind declares these attributes as its own fields, and also has `parameters`."""

    tol: float
    certificate: Certificate
    share: Array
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
        """The index of a name among those of its `kind`, or an array of indices for a list.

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
