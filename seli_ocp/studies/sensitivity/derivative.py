"""`Derivative`: how each quantity of an equilibrium changes with one parameter."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ...model.values import check_times
from ...numerics import Array
from ...results.names import NameChoice, names_first
from ...results.solution import Solution
from .mixed import ArcChange
from .pure import PureChange


@dataclass(frozen=True, eq=False, repr=False)
class Derivative:
    """The derivative of an equilibrium by one parameter.

    It has a `Solution`'s accessors, with the same shapes, and each returns that quantity's
    derivative. A time t < T is held fixed, while t = T moves with the horizon.

    Attributes
    ----------
    label : str
        The parameter's name, with its class if only one class's entry moves.
    level : float
        The parameter's value: its mean over time, and over the players concerned.
    error_estimate : float
        The estimated error, relative to the largest change that the parameter causes in a mean
        field, a distribution, a value, a control or a shadow price.
    """

    label: str
    level: float
    error_estimate: float
    _solution: Solution
    _change: PureChange | ArcChange
    _share: Array  # (classes,) the change in the shares

    def __repr__(self) -> str:
        return f"<Derivative by {self.label}: cost {self.cost:.8g}>"

    @property
    def class_costs(self) -> Array:
        """The derivative of each class's expected total cost, with shape (classes,)."""
        return self._change.class_costs.copy()

    @property
    def cost(self) -> float:
        """The derivative of the population's mean total cost."""
        eq = self._solution
        return float(eq.share @ self.class_costs + self._share @ eq.class_costs)

    @property
    def shadow_prices(self) -> dict[str, Array]:
        """For each budget by name, the derivative of each class's shadow price."""
        prices = self._change.price.T.copy()
        return dict(zip(self._solution.shadow_prices, prices, strict=True))

    @property
    def junctions(self) -> list[Array]:
        """For each class, how fast each of the solution's junctions moves."""
        return self._change.junctions(self._solution.junctions, self.label)

    def mean_field(self, name: NameChoice, t: ArrayLike) -> Array:
        """The derivative of a mean field.

        Parameters
        ----------
        name : str or sequence of str
            One of the solution's `mean_fields`, or a list of them.
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            The shape of `t`; for a list, (names,) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self._solution.places("mean field", name)
        return names_first(self._change.field(check_times(t, self._solution.horizon))[..., k], k)

    def control(self, name: NameChoice, t: ArrayLike) -> Array:
        """The derivative of a control, away from its jumps.

        The motion of a jump itself is in `junctions`.

        Parameters
        ----------
        name : str or sequence of str
            One of the solution's `controls`, or a list of them.
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self._solution.places("control", name)
        return names_first(self._change.control(*self._solution.times_and_classes(t), k), k)

    def distribution(self, state: NameChoice, t: ArrayLike) -> Array:
        """The derivative of the probability of being in a state.

        Parameters
        ----------
        state : str or sequence of str
            One of the solution's `states`, or a list of them.
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self._solution.places("state", state)
        return names_first(self._change.mass(*self._solution.times_and_classes(t), k), k)

    def value(self, state: NameChoice, t: ArrayLike) -> Array:
        """The derivative of the expected cost from a state onward.

        Parameters
        ----------
        state : str or sequence of str
            One of the solution's `states`, or a list of them.
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self._solution.places("state", state)
        return names_first(self._change.value(*self._solution.times_and_classes(t))[..., k], k)

    def output(self, name: NameChoice, t: ArrayLike) -> Array:
        """The derivative of one of the game's named expressions.

        Parameters
        ----------
        name : str or sequence of str
            One of the solution's `outputs`, or a list of them.
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self._solution.places("output", name)
        return names_first(self._change.output(*self._solution.times_and_classes(t), k), k)
