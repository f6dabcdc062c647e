"""`Classes`: a population, and how it becomes a game."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, brief, check_name
from ..games import seli
from ..model.game import Game
from ..model.values import numbers
from ..numerics import Array
from ..text import html_table, shortened

# A game to change, or a function such as `seli` that makes one from keyword parameters.
Base: TypeAlias = Game | Callable[..., Game]

_ROWS_SHOWN = 12  # in a notebook, as many as the command prints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classes:
    """Classes of players from a table, a network or a degree distribution.

    `read_classes`, `poisson_degrees` and `power_law_degrees` return it. ``len(classes)`` is the
    number of classes, ``print(classes)`` shows the notes, and a notebook shows a table.

    Attributes
    ----------
    parameters : mapping of str to ndarray
        Each parameter's value in each class. "share" is always among them.
    names : tuple of str or None
        A label for each class, or None to leave the labels to the game.
    types : tuple of str or None
        Each class's type of node, or None if the classes are not split by type.
    notes : tuple of str
        What was read, and all that was dropped or assumed, in sentences to show a user.
    """

    parameters: Mapping[str, Array]
    names: tuple[str, ...] | None = None
    types: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    _base: Base = field(default=seli)

    def __len__(self) -> int:
        return len(self.parameters["share"])

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} classes with {', '.join(self.parameters)}>"

    def __str__(self) -> str:
        return "\n".join(self.notes) or repr(self)

    def _repr_html_(self) -> str:
        columns = [np.broadcast_to(values, len(self)) for values in self.parameters.values()]
        rows: list[list[Any]] = [
            [shortened(self.names[i]) if self.names else i, *(column[i] for column in columns)]
            for i in range(min(len(self), _ROWS_SHOWN))
        ]
        if len(self) > _ROWS_SHOWN:
            rows.append([f"{len(self) - _ROWS_SHOWN:,} more", *"…" * len(columns)])
        title = f"{len(self):,} {'class' if len(self) == 1 else 'classes'}"
        return html_table(title, ["class", *self.parameters], rows, notes=self.notes)

    def game(self, base: Base | None = None, /, **parameters: Any) -> Game:
        """Make the game that these classes play.

        Parameters
        ----------
        base : Game or callable, optional
            A game, or a function such as `so.seli` that makes one from keyword arguments. By
            default it is SELI, or the game that a table was read for. If the classes have degrees
            and the game has no parameter `degree`, it gains one.
        **parameters
            Values as for `Game.with_parameters`, which win over the classes' own. A dict gives
            values by type of node or, where there are no types, by class name; the classes that it
            leaves out keep their value.

        Returns
        -------
        Game
            The game, with one class for each of these.

        Raises
        ------
        InputError
            If a parameter, a type or a class is unknown, or a value is not valid. Also if `base`
            has a list of discounts without one for each of these classes; a discount that is a
            parameter can be a column of the table instead.

        Examples
        --------
        >>> roles = {"hub": "gateway", "a": "sensor", "b": "sensor"}
        >>> network = so.io.read_network([("hub", "a"), ("hub", "b")], types=roles)
        >>> game = network.game(delay={"gateway": 0.5})
        >>> game.class_names, game.parameter("delay").tolist()
        (('gateway, degree 2', 'sensor, degree 1'), [0.5, 0.3])
        """
        return build_game(self._base if base is None else base, self, parameters)


def example_of(base: Base) -> Game:
    """`base` with its own defaults."""
    game = base() if callable(base) else base
    if not isinstance(game, Game):
        raise InputError(f"expected a game, or a function such as so.seli; got {brief(base)}")
    return game


def build_game(
    base: Base,
    classes: Classes | None,
    parameters: Mapping[str, Any],
    new: Mapping[str, Any] | None = None,
) -> Game:
    """`base`, played by `classes`, with `parameters` set and the `new` ones declared."""
    example, new = example_of(base), dict(new or {})
    own = {} if classes is None else dict(classes.parameters)
    if "degree" in own and "degree" not in example.parameters:
        new.setdefault("degree", own["degree"])
    values = new | own | dict(parameters)
    key = example.spec.label_by
    if own and key is not None and key not in values and example.classes > 1:
        raise InputError(f"the classes need a {key}, which the game {example.name!r} tells apart")
    if classes is not None and isinstance(base, Game):
        _check_discount(base, len(classes))

    by_label = {name: v for name, v in values.items() if isinstance(v, Mapping)}
    values = {name: v for name, v in values.items() if name not in by_label}
    earlier = {name: v for name, v in (new | own).items() if not isinstance(v, Mapping)}
    values |= {name: earlier[name] for name in by_label if name in earlier}
    # A formula may use a new parameter, so it has to wait until that is declared.
    late = {n: v for n, v in values.items() if n in new or (new and callable(v))}
    early = {name: value for name, value in values.items() if name not in late}
    if callable(base):
        game = base(**early)
    else:
        game = (base.with_class_names(None) if own else base).with_parameters(**early)
    for name, value in new.items():
        game = game.add_parameter(name, value if isinstance(value, bool | int | float) else 0.0)
    if late:
        game = game.with_parameters(**late)
    if classes is not None and classes.names is not None:
        game = game.with_class_names(classes.names)
    if by_label:
        types = None if classes is None else classes.types
        spread = {
            name: _spread(game, types, name, given, has_value=name in values or name not in new)
            for name, given in by_label.items()
        }
        game = game.with_parameters(**spread)
    return game


def _check_discount(game: Game, classes: int) -> None:
    """A parameter's list can be replaced along with the classes, but the discount's cannot."""
    rates = game.spec.discount
    if isinstance(rates, np.ndarray) and rates.ndim and len(rates) != classes:
        raise InputError(
            f"the game has a discount for each of {len(rates)} classes, but there are now "
            f"{classes}; give it one discount first, or make the discount a parameter"
        )


def _spread(
    game: Game, types: Sequence[str] | None, name: str, given: Mapping[Any, Any], has_value: bool
) -> Array:
    """One value per class from values by type or class name. The rest keep what they have."""
    labels = game.class_names if types is None else types
    kind = "class" if types is None else "node type"
    values = game.parameter(name).copy()
    unset = np.ones(game.classes, bool)
    for label, value in given.items():
        chosen = np.array(labels) == check_name(kind, str(label), dict.fromkeys(labels))
        if (number := numbers(f"{name} of {label!r}", value)).ndim:
            raise InputError(f"{name} of {label!r} must be one number, got {brief(value)}")
        values[chosen], unset[chosen] = number, False
    if unset.any() and not has_value:
        raise InputError(f"{name} has no value for the {kind} {labels[int(unset.argmax())]!r}")
    if unset.any() and game.varies_in_time(name):
        raise InputError(f"{name} varies in time, so it needs a value for every {kind} or for none")
    return values
