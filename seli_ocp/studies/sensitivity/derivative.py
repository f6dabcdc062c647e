"""`Derivative`: how each quantity of a result changes with one parameter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ...errors import InputError, check_name
from ...model.values import check_times
from ...numerics import Array
from ...results.names import NameChoice, names_first
from ...results.solution import Solution
from ...systems.multiphase.derivatives import ArcChange
from .finite_differences import Differences
from .pure import PureChange

# For each accessor, the kind of name that it takes, and the method of a change that serves it.
_ACCESSORS = {
    "mean_field": ("mean field", "field"),
    "control": ("control", "control"),
    "distribution": ("state", "mass"),
    "value": ("state", "value"),
    "output": ("output", "output"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Derivative:
    """The derivative of a result by one parameter.

    It has the result's accessors, with the same shapes, and each returns that quantity's
    derivative. A time t < T is held fixed, while t = T moves with the horizon. An accessor raises
    `InputError` if a name is unknown, a time is outside the horizon, or the result does not
    determine the quantity; and `ConvergenceError` if differences miss `tol` at that very time.

    Attributes
    ----------
    label : str
        The parameter's name, with its class if only one class's entry moves.
    level : float
        The parameter's value: its mean over time, and over the players concerned.
    error_estimate : float
        The estimated error, relative to the largest change that the parameter causes in a mean
        field, a distribution, a value, a control, a lever or a shadow price.
    """

    label: str
    level: float
    error_estimate: float
    _solution: Any  # timed or stationary
    _change: PureChange | ArcChange | Differences
    _share: Array  # (classes,) the change in the shares

    def __repr__(self) -> str:
        return f"<Derivative by {self.label}: cost {self.cost:.8g}>"

    @property
    def class_costs(self) -> Array:
        """The derivative of each class's cost, with shape (classes,)."""
        return self._change.class_costs.copy()

    @property
    def cost(self) -> float:
        """The derivative of the result's `cost`."""
        if isinstance(self._change, Differences):
            return self._change.cost
        eq = self._solution
        return float(eq.share @ self.class_costs + self._share @ eq.class_costs)

    @property
    def shadow_prices(self) -> dict[str, Array]:
        """The derivatives of the shadow prices of budgets, caps and totals, by name."""
        if isinstance(self._change, Differences):
            return self._change.shadow_prices
        prices = self._change.price.T.copy()
        return dict(zip(self._solution.shadow_prices, prices, strict=True))

    @property
    def junctions(self) -> list[Array]:
        """For each class, how fast each of the solution's junctions moves."""
        if not isinstance(self._solution, Solution):
            raise InputError("a stationary result has no junctions")
        return self._change.junctions(self._solution.junctions, self.label)

    def mean_field(self, name: NameChoice, t: ArrayLike | None = None) -> Array:
        """The derivative of a mean field.

        Parameters
        ----------
        name : str or sequence of str
            One of the solution's `mean_fields`, or a list of them.
        t : float or array_like, optional
            Times in [0, T]. A stationary result takes none.

        Returns
        -------
        numpy.ndarray
            The shape of `t`; for a list, (names,) + shape of `t`.
        """
        return self._read("mean_field", name, t)

    def control(self, name: NameChoice, t: ArrayLike | None = None) -> Array:
        """The derivative of a control, away from its jumps.

        The motion of a jump itself is in `junctions`.

        Parameters
        ----------
        name : str or sequence of str
            One of the solution's `controls`, or a list of them.
        t : float or array_like, optional
            Times in [0, T]. A stationary result takes none.

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.
        """
        return self._read("control", name, t)

    def distribution(self, state: NameChoice, t: ArrayLike | None = None) -> Array:
        """The derivative of the probability of being in a state.

        Parameters
        ----------
        state : str or sequence of str
            One of the solution's `states`, or a list of them.
        t : float or array_like, optional
            Times in [0, T]. A stationary result takes none.

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.
        """
        return self._read("distribution", state, t)

    def value(self, state: NameChoice, t: ArrayLike | None = None) -> Array:
        """The derivative of the expected cost from a state onward.

        Parameters
        ----------
        state : str or sequence of str
            One of the solution's `states`, or a list of them.
        t : float or array_like, optional
            Times in [0, T]. A stationary result takes none.

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.
        """
        return self._read("value", state, t)

    def output(self, name: NameChoice, t: ArrayLike | None = None) -> Array:
        """The derivative of one of the game's named expressions.

        Parameters
        ----------
        name : str or sequence of str
            One of the solution's `outputs`, or a list of them.
        t : float or array_like, optional
            Times in [0, T]. A stationary result takes none.

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.
        """
        return self._read("output", name, t)

    def parameter(self, name: str, t: ArrayLike) -> Array:
        """The derivative of a planner's lever.

        Parameters
        ----------
        name : str
            One of the plan's `levers`.
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`.
        """
        return self._read(
            "parameter", check_name("lever", name, getattr(self._solution, "levers", ())), t
        )

    def _read(self, accessor: str, name: NameChoice, t: ArrayLike | None) -> Array:
        result, change = self._solution, self._change
        if (t is None) == isinstance(result, Solution):
            raise InputError("give the times t" if t is None else "a stationary result takes no t")
        if isinstance(change, Differences):
            return change.curve(
                accessor, name, None if t is None else check_times(t, result.horizon)
            )
        kind, method = _ACCESSORS[accessor]
        k, (times, classes) = result.places(kind, name), result.times_and_classes(t)
        if accessor == "mean_field":
            return names_first(change.field(times)[..., k], k)
        return names_first(getattr(change, method)(times, classes, k), k)
