"""Define what a planner's result holds besides its curves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from ..model.terms import Term
from ..model.values import Steps, check_times
from ..numerics import Array
from ..numerics.piecewise import Piecewise

# A planner's caps or totals as a user gives them: by name, a term and its limit.
Limits: TypeAlias = Mapping[str, tuple[Term, float]]


@dataclass(frozen=True, eq=False)
class Constraint:
    """A planner's cap or total, as found in a solution's `caps` and `totals`.

    Attributes
    ----------
    limit : float
        The limit, as it was given.
    shadow_price : float
        What one more unit of `limit` would save. It is zero unless the constraint binds.
    binding : list of (float, float)
        The start and the end of each span in which it binds. They are equal where a cap is only
        touched; and for a total that is used up, both are the horizon.
    """

    limit: float
    shadow_price: float
    binding: list[tuple[float, float]]
    curve: Piecewise = field(repr=False)  # of one component

    def level(self, t: ArrayLike) -> Array:
        """A cap's term at the times `t`, or how much of a total has been used by then.

        Parameters
        ----------
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            The shape of `t`.

        Raises
        ------
        InputError
            If a time is outside the horizon.
        """
        return self.curve(check_times(t, self.curve.mesh.horizon))[..., 0]


class LocalOptimum(NamedTuple):
    """One of the local optima that a planner's search has found.

    Attributes
    ----------
    cost : float
        Its cost, to three or four digits. That of the optimum which was returned is certified.
    starts : tuple of str
        The names of the starts from which the search came to it.
    policy : dict
        Each control and lever by name, as `Steps` on the search's intervals. It is empty if the
        search's NLP did not find this optimum, and in a result that was loaded from a file.
    """

    cost: float
    starts: tuple[str, ...]
    policy: Mapping[str, Steps]

    def __repr__(self) -> str:
        return f"<local optimum of cost {self.cost:.6g}, from {', '.join(self.starts)}>"
