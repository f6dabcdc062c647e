"""`Model`: write a game line by line."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
from numpy.typing import ArrayLike

from ..errors import check_name
from . import edits
from .game import Game
from .spec import Draft
from .terms import Symbol, Term, as_type


class Model:
    r"""A game under construction. Declare symbols, write rates and costs with them, then `build`.

    Wherever a *term* is expected, give a number, a scalar CasADi expression in this model's
    symbols, or a function `lambda v: ...` that returns one. `v` has the time `v.t`, `v.horizon`,
    `v.occupancy(state)`, and each parameter, mean field, control and output by name. Terms are
    symbolic, so write `casadi.exp` and `casadi.if_else`, and not `math.exp` or a Python `if`.

    Parameters, mean fields, controls, outputs and budgets share one set of names. Each name is a
    Python identifier other than "t", "horizon", "share" and "occupancy".

    Parameters
    ----------
    states : sequence of str
        The states' names, which are distinct and not empty. They need not be identifiers.
    name : str, default "game"
        What summaries and plots call the game.

    Raises
    ------
    InputError
        If `states` is not a list of distinct strings, or `name` is no string.

    See Also
    --------
    Game : What `build` returns, with tweaks that change a game that exists.

    Notes
    -----
    A player in state i moves to j at the rate :math:`q_{ij}`, and pays :math:`c_i` per unit time
    and :math:`g_i` at the horizon T. With the discount ρ, each class's value function u and
    distribution m obey

    .. math::

        -\dot u_i = \min_a \Big[c_i + \sum_j q_{ij} (u_j - u_i)\Big] - \rho u_i,
        \quad u_i(T) = g_i,

        \dot m_i = \sum_j (m_j q_{ji} - m_i q_{ij}),

    where a are the controls of state i. Classes affect one another only through the mean fields.

    Examples
    --------
    An epidemic among two classes, in which a susceptible person chooses how careful to be:

    >>> m = so.Model(["S", "I", "R"], name="epidemic")
    >>> contacts = m.parameter("contacts", [4, 8], bounds=(0, None))
    >>> infected = m.mean_field("infected", m.occupancy("I"), weight=contacts)
    >>> caution = m.control("caution", state="S", bounds=(0, 1))
    >>> m.transition("S", "I", 0.5 * contacts * (1 - caution) * infected)
    >>> m.transition("I", "R", 1)
    >>> m.running_cost("S", caution**2)
    >>> m.running_cost("I", 3)
    >>> m.build(horizon=6, initial={"S": 0.99, "I": 0.01}, share=[0.3, 0.7])
    <Game 'epidemic': states S, I, R; classes 2; horizon 6>
    """

    def __init__(self, states: Sequence[str], *, name: str = "game") -> None:
        self._draft = Draft(edits.empty(states, name))

    def __copy__(self) -> Model:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _draft=Draft(self._draft.spec()))
        return twin

    @property
    def t(self) -> ca.SX:
        """The symbol for time, for use in terms. In a terminal cost it stands for the horizon."""
        return as_type(Symbol, self._draft.time)

    def occupancy(self, state: str) -> ca.SX:
        """The symbol for the fraction of a class that is in a state.

        Only mean fields and outputs may use it. For a rate or a cost that depends on the
        population, declare a `mean_field` of the occupancy and use that.

        Parameters
        ----------
        state : str
            One of the model's states.

        Returns
        -------
        casadi.SX
            The symbol.

        Raises
        ------
        InputError
            If the state is unknown.
        """
        return as_type(
            Symbol, self._draft.occupancy[check_name("state", state, self._draft.occupancy)]
        )

    def parameter(
        self, name: str, value: Any, *, bounds: tuple[float | None, float | None] = (None, None)
    ) -> ca.SX:
        """Declare a parameter, which tweaks, sweeps and sensitivities can later vary by name.

        Parameters
        ----------
        name : str
            A new name.
        value : float, bool, array_like, Steps or term
            A number, one number per class, steps in time, or a term in time and other parameters.
            A list sets the number of classes, so all lists must have one length. A parameter that
            is declared True or False stays a flag, and refuses other values.
        bounds : (float or None, float or None), default (None, None)
            The least and the greatest value allowed, now and in later tweaks. None is no bound.

        Returns
        -------
        casadi.SX
            The parameter's symbol.

        Raises
        ------
        InputError
            If the name is taken or is no identifier, or the value is not finite or out of bounds.

        Examples
        --------
        >>> m = so.Model(["S", "I"])
        >>> contacts = m.parameter("contacts", [4, 8], bounds=(0, None))
        >>> harm = m.parameter("harm", 0.75 * contacts)  # follows later changes of contacts
        >>> season = m.parameter("season", 1 + m.t / 10)
        """
        edits.add_parameter(self._draft, name, value, bounds)
        return as_type(Symbol, self._draft.parameters[name].symbol)

    def mean_field(self, name: str, quantity: Term, *, weight: Term = 1.0) -> ca.SX:
        r"""Declare an average over the whole population, which each player takes as given.

        With π each class's share, w its `weight` and f its `quantity`, the mean field is

        .. math:: \gamma = \frac{\sum_c \pi_c w_c f_c}{\sum_c \pi_c w_c}.

        Parameters
        ----------
        name : str
            A new name.
        quantity : term
            What to average. It is linear in the occupancies, and may use time and the parameters.
            To average a term in a state's controls, multiply it by that state's occupancy.
        weight : term, default 1
            Each class's weight, from parameters that are constant in time. Weights of 0 and 1
            average over a group of classes.

        Returns
        -------
        casadi.SX
            The mean field's symbol. Rates and costs may apply any function to it.

        Raises
        ------
        InputError
            If the name is taken or is no identifier, the quantity is not linear in the
            occupancies, or a control in it lacks its own state's occupancy as a factor.

        Examples
        --------
        >>> m = so.Model(["stocked", "sold_out"])
        >>> rivals = m.mean_field("rivals", m.occupancy("stocked"))
        >>> sell = m.control("sell", state="stocked", bounds=(0, 2))
        >>> sales = m.mean_field("sales", sell * m.occupancy("stocked"))
        """
        edits.add_mean_field(self._draft, name, quantity, weight)
        return as_type(Symbol, self._draft.mean_fields[name].symbol)

    def control(self, name: str, state: str, *, bounds: edits.Bounds = (None, None)) -> ca.SX:
        """Declare a number that a player chooses at every moment while in a state.

        A state may have several controls. Rates and costs must have a continuous slope in each.

        Parameters
        ----------
        name : str
            A new name.
        state : str
            The state whose rates, running cost and budgets may use the control.
        bounds : (term or None, term or None), default (None, None)
            The least and the greatest value, from parameters that are constant in time. None is
            no bound. For a bound that moves in time, let the control run from 0 to 1 and scale it
            inside the terms.

        Returns
        -------
        casadi.SX
            The control's symbol.

        Raises
        ------
        InputError
            If the name is taken or is no identifier, the state is unknown, or `bounds` is not a
            pair of such terms.
        """
        edits.add_control(self._draft, name, state, bounds)
        return as_type(Symbol, self._draft.controls[name].symbol)

    def choice(
        self, options: Sequence[str], state: str, temperature: Term = 0.0
    ) -> tuple[ca.SX, ...]:
        """Declare a choice among discrete actions, which a player makes while in a state.

        Parameters
        ----------
        options : sequence of str
            Two or more new names. Each becomes a control: the probability of that action.
        state : str
            The state in which the choice is made.
        temperature : term, default 0
            τ ≥ 0, from parameters that are constant in time. It adds the running cost τ·Σ p log p
            over the probabilities p. If τ > 0, the best response is therefore a softmax.

        Returns
        -------
        tuple of casadi.SX
            The probabilities, in the order of `options`. They sum to one. Rates and costs are
            expectations over the actions, so they must be linear in these.

        Raises
        ------
        InputError
            If options are too few, repeated or taken, or the temperature is negative.

        Examples
        --------
        >>> m = so.Model(["C", "L", "R"])
        >>> left, right = m.choice(["left", "right"], state="C", temperature=0.1)
        >>> m.transition("C", "L", left)
        >>> m.transition("C", "R", right)
        """
        edits.add_choice(self._draft, options, state, temperature)
        names = self._draft.choices[-1].options
        return tuple(as_type(Symbol, self._draft.controls[name].symbol) for name in names)

    def transition(self, source: str, target: str, rate: Term) -> None:
        """Add to the rate at which a player moves from one state to another.

        Parameters
        ----------
        source, target : str
            Two different states.
        rate : term
            May use time, the parameters, the mean fields, and the controls of `source`. The sum
            of a transition's rates must not be negative, whatever the distribution and controls.

        Raises
        ------
        InputError
            If a state is unknown, the two are the same, or the term uses a symbol that it may not.
        """
        edits.set_rate(self._draft, source, target, rate, add=True)

    def running_cost(self, state: str, cost: Term) -> None:
        """Add to the cost per unit time of being in a state, which is zero at first.

        Parameters
        ----------
        state : str
            The state in which the cost is paid.
        cost : term
            May use time, the parameters, the mean fields, and the controls of that state.
            A reward is a negative cost.

        Raises
        ------
        InputError
            If a state is unknown, or the term uses a symbol that it may not.
        """
        edits.set_running_cost(self._draft, state, cost, add=True)

    def terminal_cost(self, state: str, cost: Term) -> None:
        """Add to the cost of being in a state at the horizon, which is zero at first.

        Parameters
        ----------
        state : str
            The state in which the cost is paid.
        cost : term
            May use time, the parameters and the mean fields, all taken at the horizon.

        Raises
        ------
        InputError
            If a state is unknown, or the term uses a symbol that it may not.
        """
        edits.set_terminal_cost(self._draft, state, cost, add=True)

    def budget(self, name: str, usage: Mapping[str, Term], *, limit: Term) -> None:
        r"""Limit each player's expected total use of something.

        With b the `usage` and B the `limit`, each class's distribution m must satisfy

        .. math:: \int_0^T \sum_i m_i b_i \, dt \le B.

        The limit holds in expectation, and not on every path. The total is never discounted. A
        solution reports each class's multiplier in `shadow_prices[name]`.

        Parameters
        ----------
        name : str
            A new name.
        usage : dict of str to term
            The use per unit time in each state; states that are left out use nothing. A term may
            use time, the parameters, the mean fields, and the controls of its state.
        limit : term
            The greatest total, from parameters that are constant in time.

        Raises
        ------
        InputError
            If the name is taken or is no identifier, or a term uses a symbol that it may not.

        Examples
        --------
        >>> m = so.Model(["S", "I"])
        >>> caution = m.control("caution", state="S", bounds=(0, 1))
        >>> m.budget("patience", {"S": caution}, limit=0.25)
        """
        edits.add_budget(self._draft, name, usage, limit)

    def output(self, name: str, quantity: Term) -> ca.SX:
        """Name an expression, so that a solution reports it and later terms can use it.

        Parameters
        ----------
        name : str
            A new name, by which `Solution.output` finds the expression.
        quantity : term
            May use time, the parameters, the mean fields, any controls, and the occupancies.

        Returns
        -------
        casadi.SX
            The expression.

        Raises
        ------
        InputError
            If the name is taken or is no identifier, or a term uses a symbol that it may not.
        """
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
        """Check the model, and freeze it as a game.

        The model itself is unchanged, so it may be extended and built again.

        Parameters
        ----------
        horizon : float
            T > 0, the time at which the game ends.
        initial : str, dict or stationary result
            The state in which everyone starts, or each state's probability, as a number or one
            number per class. States that are left out get 0. A stationary result gives its own.
        share : array_like, optional
            Each class's part of the population. The shares sum to 1. Needed for two or more
            classes.
        label_by : str, optional
            A parameter whose values label the classes in plots and tables, as in "degree 10". By
            default the labels are "class 1", "class 2" and so on.
        discount : float, array_like or term, default 0
            The rate at which costs are discounted, as in `Game.with_discount`.

        Returns
        -------
        Game
            The game, for `solve` and the other solvers and studies.

        Raises
        ------
        InputError
            If lists differ in length, or the shares or initial probabilities do not sum to 1.
            Also if a rate is negative, a term is not finite, or a term has a kink or a jump in a
            control. Those checks try the extremes of the mean fields and controls, and a sample
            of points between them.
        """
        draft = Draft(self._draft.spec())
        edits.set_parameter(draft, "horizon", horizon)
        edits.set_initial(draft, initial)
        edits.set_parameter(draft, "share", share)
        edits.set_discount(draft, discount)
        if label_by is not None:
            draft.label_by = check_name("parameter", label_by, draft.parameters)
        return Game(draft.spec())
