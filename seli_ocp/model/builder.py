"""`Model`: write a game line by line."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
from numpy.typing import ArrayLike

from ..errors import check_name
from . import edits
from .draft import Draft
from .game import Game
from .symbols import Symbol, as_type
from .terms import Term


class Model:
    """A game under construction. Declare symbols, write rates and costs with them, then `build`.

    Wherever a term is expected, give a number, a CasADi expression, or `lambda v: ...`, where `v`
    has t, the parameters, mean fields, controls and outputs as attributes.
    """

    def __init__(self, states: Sequence[str], *, name: str = "game") -> None:
        self._draft = Draft(edits.empty(states, name))

    def __copy__(self) -> Model:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _draft=Draft(self._draft.spec()))
        return twin

    @property
    def t(self) -> ca.SX:
        """Time."""
        return as_type(Symbol, self._draft.time)

    def occupancy(self, state: str) -> ca.SX:
        """The fraction of a class that is in `state`, for use in mean fields and outputs."""
        return as_type(
            Symbol, self._draft.occupancy[check_name("state", state, self._draft.occupancy)]
        )

    def parameter(
        self, name: str, value: Any, *, bounds: tuple[float | None, float | None] = (None, None)
    ) -> ca.SX:
        """Declare a parameter. Values outside `bounds` are refused, now and later.

        `value` is a number, one number per class, `Steps`, or a term in t and other parameters.
        """
        edits.add_parameter(self._draft, name, value, bounds)
        return as_type(Symbol, self._draft.parameters[name].symbol)

    def mean_field(self, name: str, quantity: Term, *, weight: Term = 1.0) -> ca.SX:
        """Declare Σ π·weight·quantity / Σ π·weight over classes with shares π.

        `quantity` is linear in the occupancies, and each state's occupancy may be multiplied by
        any term in that state's controls. `weight` depends on constant parameters only.
        """
        edits.add_mean_field(self._draft, name, quantity, weight)
        return as_type(Symbol, self._draft.mean_fields[name].symbol)

    def control(self, name: str, state: str, *, bounds: edits.Bounds = (None, None)) -> ca.SX:
        """Declare a number that a player sets while in `state`. A bound of None is no bound."""
        edits.add_control(self._draft, name, state, bounds)
        return as_type(Symbol, self._draft.controls[name].symbol)

    def choice(
        self, options: Sequence[str], state: str, temperature: Term = 0.0
    ) -> tuple[ca.SX, ...]:
        """Declare a choice among discrete actions, which a player makes while in `state`.

        Parameters
        ----------
        options : sequence of str
            Two or more names. Each becomes a control: the probability of that action.
        state : str
            Where the choice is made.
        temperature : float or term in constant parameters
            A temperature τ > 0 adds the cost τ·Σ p log p, which makes the best response a softmax.

        Returns
        -------
        tuple of casadi.SX
            The probabilities, which sum to one. Rates and costs are expectations over the actions,
            so they must be linear in these.

        Raises
        ------
        InputError
            If options are too few or repeated, or the temperature is negative.
        """
        edits.add_choice(self._draft, options, state, temperature)
        names = self._draft.choices[-1].options
        return tuple(as_type(Symbol, self._draft.controls[name].symbol) for name in names)

    def transition(self, source: str, target: str, rate: Term) -> None:
        """Add `rate` to the rate at which a player moves from `source` to `target`."""
        edits.set_rate(self._draft, source, target, rate, add=True)

    def running_cost(self, state: str, cost: Term) -> None:
        """Add to the cost per unit time of being in `state`."""
        edits.set_running_cost(self._draft, state, cost, add=True)

    def terminal_cost(self, state: str, cost: Term) -> None:
        """Add to the cost of being in `state` at the horizon."""
        edits.set_terminal_cost(self._draft, state, cost, add=True)

    def budget(self, name: str, usage: Mapping[str, Term], *, limit: Term) -> None:
        """Keep a player's expected total of `usage` (per state, per unit time) within `limit`."""
        edits.add_budget(self._draft, name, usage, limit)

    def output(self, name: str, quantity: Term) -> ca.SX:
        """Name an expression, so that a solution reports it and later terms can use it."""
        edits.add_output(self._draft, name, quantity)
        return as_type(Symbol, self._draft.outputs[name])

    def build(
        self,
        horizon: float,
        initial: edits.Initial,
        *,
        share: Any = None,
        label_by: str | None = None,
        discount: Term | ArrayLike = 0.0,
    ) -> Game:
        """Check the model and freeze it.

        `initial` is the state in which everyone starts, or the probability of each state. `share`
        is each class's part of the population, and may be left out when there is one class.
        `label_by` names a parameter whose values label the classes in plots and tables.
        `discount` is as for `Game.with_discount`.
        """
        draft = Draft(self._draft.spec())
        edits.set_parameter(draft, "horizon", horizon)
        edits.set_initial(draft, initial)
        edits.set_parameter(draft, "share", share)
        edits.set_discount(draft, discount)
        if label_by is not None:
            draft.label_by = check_name("parameter", label_by, draft.parameters)
        return Game(draft.spec())
