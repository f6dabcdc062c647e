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
from .draft import Draft
from .equations import Equations
from .spec import Spec
from .system import System
from .terms import Term
from .values import Steps, check_times


class Game:
    """A mean-field game, from `Model.build` or a function such as `seli`.

    Every tweak returns a new game. A term is a number or `lambda v: ...`, where `v` has t, the
    parameters, mean fields, controls and outputs as attributes.
    """

    def __init__(self, spec: Spec, equations: Equations | None = None) -> None:
        # The inner interface, for the package's other layers.
        self.spec: Spec
        self.system: System
        vars(self).update(spec=spec, system=System.of(spec, equations))
        check_values(spec, self.system)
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
        return self.spec.name

    @property
    def states(self) -> tuple[str, ...]:
        return self.spec.states

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(self.spec.controls)

    @property
    def mean_fields(self) -> tuple[str, ...]:
        return tuple(self.spec.mean_fields)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self.spec.outputs)

    @property
    def budgets(self) -> tuple[str, ...]:
        return tuple(self.spec.budgets)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, "horizon" and "share" among them. `parameter` gives values."""
        return tuple(self.spec.parameters)

    @property
    def classes(self) -> int:
        """How many classes there are."""
        return len(self.system.share)

    @property
    def horizon(self) -> float:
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
        """The probability of starting in each state, shape (classes,)."""
        return dict(zip(self.states, self.system.initial.T.copy(), strict=True))

    @cached_property
    def class_names(self) -> tuple[str, ...]:
        """A label for each class."""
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
        """A parameter's value in each class, shape (classes,) + shape of `t`."""
        column = check_index("parameter", name, self.parameters)
        times = check_times(t, self.horizon)
        (values,) = self.system.equations.parameter_values(
            times.reshape(1, -1, 1), self.system.table[:, None]
        )
        return values[..., column].reshape(self.classes, *times.shape)

    def varies_in_time(self, name: str) -> bool:
        formulas = self.system.equations.formulas
        return ca.depends_on(formulas.parameters[self.parameters.index(name)], formulas.time)

    def with_parameters(self, /, **values: Any) -> Game:
        """Set parameters: a number, one per class, `Steps`, or a term in t and other parameters."""
        return self.changed(values, None)

    def changed(self, values: Mapping[str, Any], initial: edits.Initial | None) -> Game:
        """Both at once, since either may change the number of classes."""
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
        return Game(spec, self.system.equations if only_numbers else None)

    def add_parameter(
        self, name: str, value: Any, *, bounds: tuple[float | None, float | None] = (None, None)
    ) -> Game:
        """Declare a parameter for later tweaks to use."""
        return Game(self._edited(edits.add_parameter, name, value, bounds))

    def add_running_cost(self, state: str, cost: Term) -> Game:
        """Add to the cost per unit time of being in `state`."""
        return Game(self._edited(edits.set_running_cost, state, cost, add=True))

    def with_running_cost(self, state: str, cost: Term) -> Game:
        """Replace the cost per unit time of being in `state`."""
        return Game(self._edited(edits.set_running_cost, state, cost, add=False))

    def add_terminal_cost(self, state: str, cost: Term) -> Game:
        """Add to the cost of being in `state` at the horizon."""
        return Game(self._edited(edits.set_terminal_cost, state, cost, add=True))

    def with_terminal_cost(self, state: str, cost: Term) -> Game:
        """Replace the cost of being in `state` at the horizon."""
        return Game(self._edited(edits.set_terminal_cost, state, cost, add=False))

    def add_rate(self, source: str, target: str, rate: Term) -> Game:
        """Add to the rate from `source` to `target`, which may be a new transition."""
        return Game(self._edited(edits.set_rate, source, target, rate, add=True))

    def with_rate(self, source: str, target: str, rate: Term) -> Game:
        """Replace the rate from `source` to `target`."""
        return Game(self._edited(edits.set_rate, source, target, rate, add=False))

    def add_budget(self, name: str, usage: Mapping[str, Term], *, limit: Term) -> Game:
        """Keep a player's expected total of `usage` (per state, per unit time) within `limit`."""
        return Game(self._edited(edits.add_budget, name, usage, limit))

    def add_output(self, name: str, quantity: Term) -> Game:
        """Name an expression, so that a solution reports it and later terms can use it."""
        return Game(self._edited(edits.add_output, name, quantity))

    def with_bounds(self, control: str, bounds: edits.Bounds) -> Game:
        """Replace a control's (lower, upper) bounds. A bound of None is no bound."""
        return Game(self._edited(edits.set_bounds, control, bounds))

    def with_discount(self, discount: Term | ArrayLike) -> Game:
        """Weigh a cost at time t by exp(−discount·t), and the terminal cost as one at the horizon.

        Values are then in current terms: u(t) is the cost from t onward, discounted to t. A budget
        still limits the plain total of its usage.

        Parameters
        ----------
        discount : float, array_like or term in constant parameters
            A rate per unit time, or one for each class. Zero is no discount. To sweep over it or
            differentiate by it, declare a parameter and give `lambda v: v.name`.

        Returns
        -------
        Game

        Raises
        ------
        InputError
            If it is negative, is not finite, or varies in time.
        """
        return Game(self._edited(edits.set_discount, discount))

    def with_initial(self, initial: edits.Initial) -> Game:
        """Start everyone in one state, or with each state's probability (one, or one per class)."""
        return Game(self._edited(edits.set_initial, initial), self.system.equations)

    def with_class_names(self, names: Sequence[str] | None) -> Game:
        """Label the classes in plots and tables."""
        return Game(self._edited(edits.set_class_names, names), self.system.equations)

    def _edited(self, edit: Callable[..., None], *arguments: Any, **options: Any) -> Spec:
        draft = Draft(self.spec)
        edit(draft, *arguments, **options)
        return draft.spec()
