"""Each way to add to or change a definition, shared by `Model` and by a game's tweaks.

An edit checks everything first, so one that is refused leaves the draft as it was.
"""

from __future__ import annotations

import keyword
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Protocol, TypeAlias, runtime_checkable

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, brief, check_name, check_positive
from ..numerics import Array
from .calls import is_called_with, isolated, slopes_of
from .graph import column, nodes, switch
from .spec import (
    CONTROL,
    MEAN_FIELD,
    OCCUPANCY,
    PARAMETER,
    TIME,
    Budget,
    Choice,
    Control,
    Draft,
    MeanField,
    Parameter,
    Spec,
)
from .terms import Term, expression
from .values import Steps, numbers

Bounds: TypeAlias = tuple[Term | None, Term | None]


@runtime_checkable
class AtRest(Protocol):
    """A stationary result, whose distribution a game can start from."""

    def as_initial(self) -> Mapping[str, Any]: ...


# The state in which everyone starts, the probability of each state, or a stationary result.
Initial: TypeAlias = str | Mapping[str, Any] | AtRest

_RUNNING = (TIME, PARAMETER, MEAN_FIELD, CONTROL)


def empty(states: Sequence[str], name: str) -> Spec:
    if isinstance(states, str) or not isinstance(states, Sequence) or not states:
        raise InputError(f"states must be a list of names, got {brief(states)}")
    if not all(isinstance(s, str) and s for s in states) or len(set(states)) < len(states):
        raise InputError(f"states must be distinct, non-empty strings, got {brief(states)}")
    if not isinstance(name, str):
        raise InputError(f"a game's name must be a string, got {brief(name)}")
    return Spec(
        name=name,
        states=tuple(states),
        time=ca.SX.sym("t"),
        occupancy={state: ca.SX.sym(f"m_{state}") for state in states},
        parameters={
            "horizon": Parameter(ca.SX.sym("horizon"), np.array(1.0), (0.0, math.inf)),
            "share": Parameter(ca.SX.sym("share"), None, (0.0, 1.0)),
        },
    )


def add_parameter(
    draft: Draft, name: str, value: Any, bounds: tuple[float | None, float | None]
) -> None:
    _check_new(draft, name)
    lower, upper = _pair(f"the bounds of {name}", bounds)
    if not (isinstance(lower, Real) and isinstance(upper, Real) and float(lower) <= float(upper)):
        raise InputError(f"the bounds of {name} must be numbers in order, got {brief(bounds)}")
    is_flag = isinstance(value, bool | np.bool_)
    blank = Parameter(ca.SX(0), None, (float(lower), float(upper)), is_flag)
    value = _parameter_value(draft, name, value, blank)
    draft.parameters[name] = replace(blank, symbol=draft.declare(PARAMETER, name), value=value)


def set_parameter(draft: Draft, name: str, value: Any) -> None:
    parameter = draft.parameters[check_name("parameter", name, draft.parameters)]
    value = _parameter_value(draft, name, value, parameter)
    draft.parameters[name] = replace(parameter, value=value)


def add_control(draft: Draft, name: str, state: str, bounds: Bounds) -> None:
    _check_new(draft, name)
    check_name("state", state, draft.occupancy)
    lower, upper = _bounds(draft, name, bounds)
    draft.controls[name] = Control(draft.declare(CONTROL, name), state, lower, upper)


def add_choice(draft: Draft, options: Sequence[str], state: str, temperature: Term) -> None:
    if isinstance(options, np.ndarray):
        options = options.tolist()
    if isinstance(options, str) or not isinstance(options, Sequence) or len(options) < 2:
        raise InputError(f"a choice needs a list of two or more options, got {brief(options)}")
    if repeated := [name for k, name in enumerate(options) if name in options[:k]]:
        raise InputError(f"a choice's options must differ, but {brief(repeated[0])} is repeated")
    what = f"the temperature of the choice {brief(list(options))}"
    term = expression(draft, temperature, what, (PARAMETER,))
    if term.is_constant() and not 0 <= float(term) < math.inf:
        raise InputError(f"{what} must be finite and not negative, got {float(term):g}")
    for name in options:
        _check_new(draft, name)
    for name in options:
        add_control(draft, name, state, (0, 1))
    draft.choices.append(Choice(tuple(options), term))


def set_bounds(draft: Draft, name: str, bounds: Bounds) -> None:
    control = draft.controls[check_name("control", name, draft.controls)]
    if any(name in choice.options for choice in draft.choices):
        raise InputError(f"{name} is the probability of an option, so its bounds are 0 and 1")
    lower, upper = _bounds(draft, name, bounds)
    draft.controls[name] = replace(control, lower=lower, upper=upper)


def add_mean_field(draft: Draft, name: str, quantity: Term, weight: Term) -> None:
    _check_new(draft, name)
    what = f"the mean field {name}"
    quantity = expression(draft, quantity, what, (TIME, PARAMETER, OCCUPANCY, CONTROL))
    if not _is_linear_in_occupancies(draft, quantity):
        raise InputError(
            f"{what} must be linear in the occupancies, as it is an average over players; "
            "apply other functions to the mean field itself"
        )
    _check_own_states(draft, quantity, what)
    weight = expression(draft, weight, f"the weight of {name}", (PARAMETER,))
    draft.mean_fields[name] = MeanField(draft.declare(MEAN_FIELD, name), quantity, weight)


def set_rate(draft: Draft, source: str, target: str, rate: Term, *, add: bool) -> None:
    key = check_name("state", source, draft.occupancy), check_name("state", target, draft.occupancy)
    if source == target:
        raise InputError(f"a transition needs two different states, got {source!r} twice")
    term = expression(draft, rate, f"the rate {source}→{target}", _RUNNING, source)
    _merge(draft.rates, key, term, add)


def set_running_cost(draft: Draft, state: str, cost: Term, *, add: bool) -> None:
    check_name("state", state, draft.occupancy)
    term = expression(draft, cost, f"the running cost in {state}", _RUNNING, state)
    _merge(draft.running_costs, state, term, add)


def set_terminal_cost(draft: Draft, state: str, cost: Term, *, add: bool) -> None:
    check_name("state", state, draft.occupancy)
    term = expression(draft, cost, f"the terminal cost in {state}", (TIME, PARAMETER, MEAN_FIELD))
    _merge(draft.terminal_costs, state, term, add)


def add_output(draft: Draft, name: str, quantity: Term) -> None:
    _check_new(draft, name)
    term = expression(draft, quantity, f"the output {name}", (*_RUNNING, OCCUPANCY))
    draft.outputs[name] = draft.named[name] = term


def add_budget(draft: Draft, name: str, usage: Mapping[str, Term], limit: Term) -> None:
    _check_new(draft, name)
    if not isinstance(usage, Mapping) or not usage:
        raise InputError(
            f"the budget {name} needs its use per unit time by state, such as {{'S': 1}}, "
            f"got {brief(usage)}"
        )
    terms = {
        check_name("state", state, draft.occupancy): expression(
            draft, term, f"the budget {name} in {state}", _RUNNING, state
        )
        for state, term in usage.items()
    }
    most = expression(draft, limit, f"the limit of {name}", (PARAMETER,))
    draft.budgets[name] = Budget(terms, most)


def set_discount(draft: Draft, discount: Term | ArrayLike) -> None:
    if callable(discount) or isinstance(discount, ca.SX):
        discount = expression(draft, discount, "the discount", (PARAMETER,))
        if not discount.is_constant():
            draft.discount = discount
            return
        discount = float(discount)
    if isinstance(discount, Steps | bool | None):
        raise InputError(
            "discount must be a number, one number per class, or a term in constant parameters; "
            f"got {brief(discount)}"
        )
    rates = numbers("discount", discount, (0.0, math.inf))
    draft.discount = rates if rates.ndim or rates > 0 else None


def set_initial(draft: Draft, initial: Initial) -> None:
    if isinstance(initial, str):
        initial = {initial: 1.0}
    elif isinstance(initial, AtRest):
        initial = initial.as_initial()
    if not isinstance(initial, Mapping):
        hint = "; only a stationary result has one distribution" * hasattr(initial, "curves")
        raise InputError(f"initial must map states to probabilities, got {brief(initial)}{hint}")
    draft.initial = {
        check_name("state", state, draft.occupancy): numbers(f"initial[{state!r}]", mass, (0, 1))
        for state, mass in initial.items()
    }


def set_class_names(draft: Draft, names: Sequence[str] | None) -> None:
    if names is None:
        draft.class_names = None
        return
    labels = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else ()
    if not labels or not all(isinstance(label, str) for label in labels):
        raise InputError(f"class names must be a list of strings, got {brief(names)}")
    draft.class_names = tuple(map(str, labels))


def _parameter_value(draft: Draft, name: str, value: Any, parameter: Parameter) -> Any:
    if name == "horizon":
        return np.array(check_positive(name, value))
    if name == "share":
        return None if value is None else numbers(name, value, parameter.bounds)
    if isinstance(value, Steps):
        for level in value.values:
            _checked(name, level, parameter)
        return value
    if callable(value) or isinstance(value, ca.SX):
        return expression(draft, value, f"the parameter {name}", (TIME, PARAMETER))
    return _checked(name, value, parameter)


def _bounds(draft: Draft, name: str, bounds: Bounds) -> list[ca.SX]:
    what = f"the bounds of {name}"
    return [expression(draft, bound, what, (PARAMETER,)) for bound in _pair(what, bounds)]


def _is_linear_in_occupancies(draft: Draft, quantity: ca.SX) -> bool:
    parts = list(nodes([quantity]))
    own = [x for x in parts if x.is_symbolic() and draft.kinds[x.element_hash()][0] == OCCUPANCY]
    if not own or quantity.is_symbolic():
        return True
    occupancy = own[0] if len(own) == 1 else column(own)
    if any(node.is_output() for node in parts):
        if is_called_with(quantity, occupancy):
            return False
        quantity = isolated(quantity, occupancy)
    switches = (found for node in parts if (found := switch(node)) is not None)
    return ca.is_linear(quantity, occupancy) and not any(
        ca.depends_on(x, occupancy) for x in switches
    )


def _check_own_states(draft: Draft, quantity: ca.SX, what: str) -> None:
    """Refuse an average of a control over players who are not in that control's state."""
    symbols = [(*draft.kinds[x.element_hash()], x) for x in ca.symvar(quantity)]
    controls, states = (
        {name: x for kind, name, x in symbols if kind == wanted} for wanted in (CONTROL, OCCUPANCY)
    )
    if not controls or len(draft.occupancy) == 1:
        return
    occupancy = column(states.values())
    slopes = ca.densify(slopes_of(quantity, occupancy).T) if states else occupancy
    parts = column([slopes, ca.substitute(quantity, occupancy, ca.SX.zeros(len(states)))])
    names, places = list(controls), [*states, None]
    uses = ca.jacobian_sparsity(parts, column(controls.values()))
    for place, k in zip(*uses.get_triplet(), strict=True):
        if places[place] != (own := draft.controls[names[k]].state):
            raise InputError(
                f"{what} uses the control {names[k]!r} outside its state {own!r}; "
                f"multiply each term in it by occupancy({own!r})"
            )


def _checked(name: str, value: Any, parameter: Parameter) -> Array:
    array = numbers(name, value, parameter.bounds)
    if parameter.is_flag and not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must be True or False, got {brief(value)}")
    return array


def _merge(terms: dict[Any, ca.SX], key: Any, term: ca.SX, add: bool) -> None:
    terms[key] = terms[key] + term if add and key in terms else term


def _pair(what: str, bounds: Any) -> tuple[Any, Any]:
    if isinstance(bounds, np.ndarray):
        bounds = bounds.tolist()
    if not isinstance(bounds, Sequence) or isinstance(bounds, str) or len(bounds) != 2:
        raise InputError(f"{what} must be a pair (lower, upper), got {brief(bounds)}")
    lower, upper = bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _check_new(draft: Draft, name: Any) -> None:
    if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
        raise InputError(f"a name must be a Python identifier and no keyword, got {brief(name)}")
    if name in ("t", "horizon", "share", "occupancy"):
        raise InputError(f"the name {name!r} is taken: every game has it, as v.{name} in a term")
    if name in draft.named or name in draft.budgets:
        raise InputError(f"the name {name!r} is already in use")
