"""`Game`: a checked, immutable game, and the tweaks that make new games from it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
from numpy.typing import ArrayLike

from ..errors import InputError, brief, check_index, listing
from ..numerics import Array
from . import edits, printing
from .checks import check_values
from .equations import Equations
from .spec import Draft, Spec
from .system import System
from .terms import Term
from .values import Steps, check_times


class Game:
    """A checked, immutable mean-field game.

    A game comes from `Model.build` or from a function such as `seli`; do not call this class
    yourself. `print(game)` shows its equations as text, and a notebook shows them as LaTeX.

    The methods named `add_...` and `with_...` are *tweaks*. The first kind adds to what is there,
    and the second replaces it. Each checks its change and returns a new game. A new state, control
    or mean field needs a new `Model`.

    Where a tweak takes a *term*, give a number or a function `lambda v: ...` that returns a CasADi
    expression. `v` has the time `v.t`, `v.horizon`, `v.occupancy(state)`, and each parameter, mean
    field, control and output by name. The function is called once, with symbols, so write
    `casadi.exp` and `casadi.if_else`, and not `math.exp` or a Python `if`.

    See Also
    --------
    Model : Declares a game of your own.

    Examples
    --------
    >>> game = so.seli()
    >>> game
    <Game 'seli': states S, E, L, I; classes 4; horizon 0.9>
    >>> taxed = game.add_parameter("tax", 500).add_running_cost("S", lambda v: v.tax * v.alpha**2)
    >>> "tax" in taxed.parameters, "tax" in game.parameters
    (True, False)
    """

    def __init__(
        self, spec: Spec, equations: Equations | None = None, times: Array | None = None
    ) -> None:
        # The inner interface, for the package's other layers.
        self.spec: Spec
        self.system: System
        vars(self).update(spec=spec, system=System.of(spec, equations))
        check_values(spec, self.system, times)
        if spec.class_names is not None and len(spec.class_names) != self.classes:
            raise InputError(
                f"there are {self.classes} classes but {len(spec.class_names)} class names: "
                f"{brief(spec.class_names)}"
            )

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(
                f"cannot set {name!r}: games are immutable; with_parameters and the other tweaks "
                "return a new game"
            )
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return Game, (self.spec,)

    def __repr__(self) -> str:
        return (
            f"<Game {self.name!r}: states {listing(self.states)}; "
            f"classes {self.classes}; horizon {self.horizon:g}>"
        )

    def __str__(self) -> str:
        return printing.as_text(self.spec, self.classes)

    def _repr_latex_(self) -> str:
        return printing.as_latex(self.spec, self.classes)

    @property
    def name(self) -> str:
        """What summaries and plots call the game."""
        return self.spec.name

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names, as a tuple in the order of their declaration."""
        return self.spec.states

    @property
    def controls(self) -> tuple[str, ...]:
        """The controls' names, as a tuple. Each option of a choice is a control."""
        return tuple(self.spec.controls)

    @property
    def mean_fields(self) -> tuple[str, ...]:
        """The mean fields' names, as a tuple."""
        return tuple(self.spec.mean_fields)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names, as a tuple."""
        return tuple(self.spec.outputs)

    @property
    def budgets(self) -> tuple[str, ...]:
        """The budgets' names, as a tuple."""
        return tuple(self.spec.budgets)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, as a tuple that includes "horizon" and "share".

        The method `parameter` gives their values.
        """
        return tuple(self.spec.parameters)

    @property
    def classes(self) -> int:
        """How many classes there are."""
        return len(self.system.share)

    @property
    def horizon(self) -> float:
        """T, the time at which the game ends. It begins at 0."""
        return self.system.horizon

    @property
    def share(self) -> Array:
        """Each class's part of the population, shape (classes,)."""
        return self.system.share.copy()

    @property
    def discount(self) -> Array:
        """The rate at which each class discounts its costs, shape (classes,)."""
        return self.system.discount.copy()

    @property
    def initial(self) -> dict[str, Array]:
        """A dict from each state to the probability of starting there, shape (classes,)."""
        return dict(zip(self.states, self.system.initial.T.copy(), strict=True))

    @cached_property
    def class_names(self) -> tuple[str, ...]:
        """A label for each class, as a tuple.

        The labels are those given to `with_class_names`. Without those they show the parameter
        that `Model.build` was given as `label_by`, as in "degree 10", or else count from "class 1".
        """
        if self.spec.class_names is not None:
            return self.spec.class_names
        if (key := self.spec.label_by) is None:
            return tuple(f"class {index + 1}" for index in range(self.classes))
        labels = [f"{key} {value:g}" for value in self.parameter(key)]
        counts = Counter(labels)
        return tuple(
            label if counts[label] == 1 else f"{label} (class {index + 1})"
            for index, label in enumerate(labels)
        )

    def parameter(self, name: str, t: ArrayLike = 0.0) -> Array:
        """A parameter's value in each class.

        Parameters
        ----------
        name : str
            One of `parameters`.
        t : float or array_like, default 0
            Times from 0 to the horizon.

        Returns
        -------
        ndarray, shape (classes,) + shape of t
            The values. A flag is 0 or 1.

        Raises
        ------
        InputError
            If the name is unknown, or a time is out of range.

        Examples
        --------
        >>> so.seli().parameter("delay")
        array([0. , 0.4, 0.3, 0.3])
        >>> so.seli().parameter("delay", [0.0, 0.5, 0.9]).shape
        (4, 3)
        """
        column = check_index("parameter", name, self.parameters)
        times = check_times(t, self.horizon)
        (values,) = self.system.equations.parameter_values(
            times.reshape(1, -1, 1), self.system.table[:, None]
        )
        return values[..., column].reshape(self.classes, *times.shape)

    def varies_in_time(self, name: str) -> bool:
        """Whether a parameter's value depends on time.

        :meta private:
        """
        formulas = self.system.equations.formulas
        return ca.depends_on(formulas.parameters[self.parameters.index(name)], formulas.time)

    def with_parameters(self, /, **values: Any) -> Game:
        """Set parameters by name.

        Parameters
        ----------
        **values : float, array_like, Steps or term
            Each is a number, one number per class, steps in time, or a term in time and other
            parameters. `horizon` takes one number, and `share` one number per class. To change
            the number of classes, set in one call all the parameters whose length changes.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If a name is unknown, a value is out of its bounds, lists differ in length, or the new
            values make a rate or a cost invalid.

        Examples
        --------
        >>> game = so.seli().with_parameters(horizon=2, infection_cost=lambda v: 2 * v.degree)
        >>> game.parameter("infection_cost")
        array([ 2., 20., 30., 40.])
        """
        return self.changed(values, None)

    def changed(
        self, values: Mapping[str, Any], initial: edits.Initial | None, times: Array | None = None
    ) -> Game:
        """Set parameters and the start at once, since either may change the number of classes.

        The new game is checked at `times`, if they are given, as by `check_values`.

        :meta private:
        """
        if not values and initial is None:
            return self
        draft = Draft(self.spec)
        if initial is not None:
            edits.set_initial(draft, initial)
        for name, value in values.items():
            edits.set_parameter(draft, name, value)
        spec = draft.spec()
        both = (x.parameters[name].value for x in (spec, self.spec) for name in values)
        only_numbers = not any(isinstance(value, ca.SX | Steps) for value in both)
        return Game(spec, self.system.equations if only_numbers else None, times)

    def add_parameter(
        self, name: str, value: Any, *, bounds: tuple[float | None, float | None] = (None, None)
    ) -> Game:
        """Declare a parameter, for later tweaks, sweeps and sensitivities to use.

        Parameters
        ----------
        name : str
            A Python identifier that the game does not use yet.
        value : float, bool, array_like, Steps or term
            A number, one number per class, steps in time, or a term in time and other parameters.
            A parameter that is declared True or False stays a flag, and refuses other values.
        bounds : (float or None, float or None), default (None, None)
            The least and the greatest value allowed, now and in later tweaks. None is no bound.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If the name is taken or is no identifier, or the value is out of bounds or has the
            wrong length.

        Examples
        --------
        >>> game = so.seli().add_parameter("tax", [0, 100, 100, 500], bounds=(0, None))
        >>> game = game.add_running_cost("S", lambda v: v.tax * v.alpha**2)
        """
        return Game(self._edited(edits.add_parameter, name, value, bounds))

    def add_running_cost(self, state: str, cost: Term) -> Game:
        """Add to the cost per unit time of being in a state.

        Parameters
        ----------
        state : str
            The state in which the cost is paid.
        cost : term
            May use time, the parameters, the mean fields, and the controls of that state.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If the state is unknown, or the cost uses a symbol that it may not, is not finite, or
            has a kink or a jump in a control.

        Examples
        --------
        >>> careful = so.seli().add_running_cost("S", lambda v: 500 * v.alpha**2)
        """
        return Game(self._edited(edits.set_running_cost, state, cost, add=True))

    def with_running_cost(self, state: str, cost: Term) -> Game:
        """Replace the cost per unit time of being in a state.

        Parameters
        ----------
        state : str
            The state in which the cost is paid.
        cost : term
            May use time, the parameters, the mean fields, and the controls of that state.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If the state is unknown, or the cost uses a symbol that it may not, is not finite, or
            has a kink or a jump in a control.

        Examples
        --------
        >>> shamed = so.seli().with_running_cost("I", lambda v: v.infection_cost * (2 - v.theta))
        """
        return Game(self._edited(edits.set_running_cost, state, cost, add=False))

    def add_terminal_cost(self, state: str, cost: Term) -> Game:
        """Add to the cost of being in a state at the horizon.

        Parameters
        ----------
        state : str
            The state in which the cost is paid.
        cost : term
            May use time, the parameters and the mean fields, all taken at the horizon.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If the state is unknown, or the cost uses a symbol that it may not or is not finite.

        Examples
        --------
        >>> audited = so.seli().add_terminal_cost("I", 5)
        """
        return Game(self._edited(edits.set_terminal_cost, state, cost, add=True))

    def with_terminal_cost(self, state: str, cost: Term) -> Game:
        """Replace the cost of being in a state at the horizon.

        Parameters
        ----------
        state : str
            The state in which the cost is paid.
        cost : term
            May use time, the parameters and the mean fields, all taken at the horizon.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If the state is unknown, or the cost uses a symbol that it may not or is not finite.
        """
        return Game(self._edited(edits.set_terminal_cost, state, cost, add=False))

    def add_rate(self, source: str, target: str, rate: Term) -> Game:
        """Add to the rate of a transition, which may be a new one.

        Parameters
        ----------
        source, target : str
            Two different states.
        rate : term
            May use time, the parameters, the mean fields, and the controls of `source`. It may be
            negative, as long as the transition's whole rate never is.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If a state is unknown, or the rate uses a symbol that it may not, can be negative, is
            not finite, or has a kink or a jump in a control.

        Examples
        --------
        >>> fooled = so.seli().add_rate("L", "I", 0.01)
        """
        return Game(self._edited(edits.set_rate, source, target, rate, add=True))

    def with_rate(self, source: str, target: str, rate: Term) -> Game:
        """Replace the rate of a transition, which may be a new one.

        Parameters
        ----------
        source, target : str
            Two different states.
        rate : term
            May use time, the parameters, the mean fields, and the controls of `source`.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If a state is unknown, or the rate uses a symbol that it may not, can be negative, is
            not finite, or has a kink or a jump in a control.

        Examples
        --------
        >>> helped = so.seli().with_rate("I", "S", lambda v: v.recovery_rate + 0.5 * v.eta)
        """
        return Game(self._edited(edits.set_rate, source, target, rate, add=False))

    def add_budget(self, name: str, usage: Mapping[str, Term], *, limit: Term) -> Game:
        """Limit each player's expected total use of something, as `Model.budget` does.

        Parameters
        ----------
        name : str
            A Python identifier that the game does not use yet. A solution reports each class's
            multiplier in `shadow_prices[name]`.
        usage : dict of str to term
            The use per unit time in each state; states that are left out use nothing. A term may
            use time, the parameters, the mean fields, and the controls of its state.
        limit : term
            The greatest total over the horizon, from parameters that are constant in time.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If the name is taken or is no identifier, or a term uses a symbol that it may not.

        Examples
        --------
        Allow each node 0.2 units of time for inspecting:

        >>> so.seli().add_budget("inspecting", {"E": 1, "L": 1}, limit=0.2).budgets
        ('inspecting',)
        """
        return Game(self._edited(edits.add_budget, name, usage, limit))

    def add_output(self, name: str, quantity: Term) -> Game:
        """Name an expression, so that a solution reports it and later terms can use it.

        Parameters
        ----------
        name : str
            A Python identifier that the game does not use yet.
        quantity : term
            May use time, the parameters, the mean fields, any controls, and the occupancies.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If the name is taken or is no identifier, or a term uses a symbol that it may not.

        Examples
        --------
        >>> so.seli().add_output("shortfall", lambda v: v.target_qoi - v.qoi).outputs
        ('qoi', 'shortfall')
        """
        return Game(self._edited(edits.add_output, name, quantity))

    def with_bounds(self, control: str, bounds: edits.Bounds) -> Game:
        """Replace a control's bounds.

        Parameters
        ----------
        control : str
            One of `controls`.
        bounds : (term or None, term or None)
            The least and the greatest value, from parameters that are constant in time. None is
            no bound.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If the control is unknown or is an option of a choice, the bounds are out of order, or
            a rate or a cost is invalid somewhere between them.

        Examples
        --------
        >>> capped = so.seli().with_bounds("alpha", (0.01, lambda v: 1 - v.delay))
        """
        return Game(self._edited(edits.set_bounds, control, bounds))

    def with_discount(self, discount: Term | ArrayLike) -> Game:
        """Weigh a cost at time t by exp(−discount·t), and the terminal cost as one at the horizon.

        Values are then in current terms: u(t) is the cost from t onward, discounted to t. A budget
        still limits the plain total of its usage.

        Parameters
        ----------
        discount : float, array_like or term
            A rate per unit time, one rate per class, or a term in parameters that are constant in
            time. Zero is no discount. To sweep over the rate or differentiate by it, declare a
            parameter and give `lambda v: v.name`.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If the discount is negative, is not finite, or varies in time. Also if the game has a
            budget and the discount times the horizon exceeds 300, as its price would overflow.

        Examples
        --------
        >>> so.seli().with_discount(0.5).discount
        array([0.5, 0.5, 0.5, 0.5])
        """
        return Game(self._edited(edits.set_discount, discount))

    def with_initial(self, initial: edits.Initial) -> Game:
        """Replace the initial distribution.

        Parameters
        ----------
        initial : str, dict or stationary result
            The state in which everyone starts, or each state's probability, as a number or one
            number per class. States that are left out get 0. A stationary result gives its own.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If a state is unknown, or a class's probabilities are negative or do not sum to 1.

        Examples
        --------
        >>> outbreak = so.seli().with_initial({"S": [0.9, 1, 1, 1], "I": [0.1, 0, 0, 0]})
        >>> outbreak.initial["I"]
        array([0.1, 0. , 0. , 0. ])
        """
        return Game(self._edited(edits.set_initial, initial), self.system.equations)

    def with_class_names(self, names: Sequence[str] | None) -> Game:
        """Label the classes in plots and tables.

        Parameters
        ----------
        names : sequence of str or None
            One label for each class. None restores the default labels.

        Returns
        -------
        Game
            A new game.

        Raises
        ------
        InputError
            If there is not exactly one string for each class.

        Examples
        --------
        >>> so.seli().with_class_names(["sensor", "relay", "drone", "hub"]).class_names
        ('sensor', 'relay', 'drone', 'hub')
        """
        return Game(self._edited(edits.set_class_names, names), self.system.equations)

    def _edited(self, edit: Callable[..., None], *arguments: Any, **options: Any) -> Spec:
        draft = Draft(self.spec)
        edit(draft, *arguments, **options)
        return draft.spec()
