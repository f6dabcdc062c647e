"""A stationary equilibrium as named numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.game import Game
from ..numerics import Array
from ..version import __version__
from .certificate import Certificate
from .curves import Names
from .named import Named
from .names import NameChoice, names_first


class Profile(NamedTuple):
    """The unknowns of a stationary equilibrium."""

    field: Array  # (F,)
    control: Array  # (C, A)
    mass: Array  # (C, n)
    value: Array  # (C, n)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StationaryResult(Named):
    """All of a `StationarySolution` but its files."""

    game: Game | None  # None if the result was loaded from a file
    tol: float
    certificate: Certificate
    seconds: float
    share: Array  # (classes,)
    discount: Array  # (classes,)
    class_costs: Array  # (classes,) a player's mean running cost per unit time
    mixed: list[list[str]]  # per class, the controls about which its players are indifferent
    parameters: tuple[str, ...]
    package_version: str = __version__  # of the release that computed it
    # The rest is the inner interface, for the package's other layers.
    names: Names
    profile: Profile
    output_values: Array  # (classes, outputs)
    parameter_values: Array  # (classes, parameters)

    def __repr__(self) -> str:
        return (
            f"<Stationary equilibrium of {self.names.game!r}: classes {self.classes}; error "
            f"estimate {self.certificate.error_estimate:.1e}; cost {self.cost:.10g} per unit time>"
        )

    @property
    def cost(self) -> float:
        """The population's mean running cost per unit time."""
        return float(self.share @ self.class_costs)

    def mean_field(self, name: NameChoice) -> Array:
        """A mean field, which all classes share.

        Parameters
        ----------
        name : str or sequence of str
            One of `mean_fields`, or a list of them.

        Returns
        -------
        numpy.ndarray
            One number; for a list, shape (names,).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("mean field", name, self.profile.field)

    def control(self, name: NameChoice) -> Array:
        """What a player of each class chooses while in the control's state.

        Parameters
        ----------
        name : str or sequence of str
            One of `controls`, or a list of them.

        Returns
        -------
        numpy.ndarray
            Shape (classes,); for a list, (names, classes).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("control", name, self.profile.control)

    def distribution(self, state: NameChoice) -> Array:
        """The probability that a player of each class is in a state.

        Parameters
        ----------
        state : str or sequence of str
            One of `states`, or a list of them.

        Returns
        -------
        numpy.ndarray
            Shape (classes,); for a list, (names, classes).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("state", state, self.profile.mass)

    def value(self, state: NameChoice) -> Array:
        """A player's discounted cost from a state onward.

        With no discount only the differences between states matter, so the values are given with
        mean zero under the class's distribution.

        Parameters
        ----------
        state : str or sequence of str
            One of `states`, or a list of them.

        Returns
        -------
        numpy.ndarray
            Shape (classes,); for a list, (names, classes).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("state", state, self.profile.value)

    def output(self, name: NameChoice) -> Array:
        """One of the game's named expressions.

        Parameters
        ----------
        name : str or sequence of str
            One of `outputs`, or a list of them.

        Returns
        -------
        numpy.ndarray
            Shape (classes,); for a list, (names, classes).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("output", name, self.output_values)

    def parameter(self, name: NameChoice) -> Array:
        """The value that a parameter of the game had in each class.

        Parameters
        ----------
        name : str or sequence of str
            One of `parameters`, or a list of them.

        Returns
        -------
        numpy.ndarray
            Shape (classes,); for a list, (names, classes).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("parameter", name, self.parameter_values)

    def _picked(self, kind: str, names: NameChoice, values: Array) -> Array:
        places = self.places(kind, names)
        return names_first(np.take(values, places, axis=-1), places)


def refuse_stationary(name: str, result: object) -> None:
    """For an argument that needs functions of time."""
    if isinstance(result, StationaryResult):
        raise InputError(
            f"{name} must vary over time, as a Solution from solve does, but is a stationary "
            "equilibrium; use its own accessors, or plotting.plot_stationary"
        )
