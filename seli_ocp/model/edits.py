"""Each way to add to or change a definition, shared by `Model` and by a game's tweaks."""

from __future__ import annotations

import keyword
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ..errors import InputError, brief, check_name, check_positive
from ..numerics import Array
from .calls import is_called_with, isolated
from .graph import nodes, switch
from .spec import Budget, Choice, Control, MeanField, Parameter, Spec
from .terms import CONTROL, MEAN_FIELD, OCCUPANCY, PARAMETER, TIME, Term, expression
from .values import Steps, numbers

Bounds: TypeAlias = tuple[Term | None, Term | None]
# The state in which everyone starts, or the probability of each state.
Initial: TypeAlias = str | Mapping[str, Any]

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
    spec: Spec, name: str, value: Any, bounds: tuple[float | None, float | None]
) -> Spec:
    _check_new(spec, name)
    lower, upper = _pair(f"the bounds of {name}", bounds)
    if not (isinstance(lower, Real) and isinstance(upper, Real) and float(lower) <= float(upper)):
        raise InputError(f"the bounds of {name} must be numbers in order, got {brief(bounds)}")
    is_flag = isinstance(value, bool | np.bool_)
    blank = Parameter(ca.SX.sym(name), None, (float(lower), float(upper)), is_flag)
    return set_parameter(replace(spec, parameters={**spec.parameters, name: blank}), name, value)


def set_parameter(spec: Spec, name: str, value: Any) -> Spec:
    parameter = spec.parameters[check_name("parameter", name, spec.parameters)]
    if name == "horizon":
        value = np.array(check_positive(name, value))
    elif name == "share":
        value = None if value is None else numbers(name, value, parameter.bounds)
    elif isinstance(value, Steps):
        for level in value.values:
            _checked(name, level, parameter)
    elif callable(value) or isinstance(value, ca.SX):
        value = expression(spec, value, f"the parameter {name}", (TIME, PARAMETER))
    else:
        value = _checked(name, value, parameter)
    return replace(spec, parameters={**spec.parameters, name: replace(parameter, value=value)})


def add_control(spec: Spec, name: str, state: str, bounds: Bounds) -> Spec:
    _check_new(spec, name)
    blank = Control(ca.SX.sym(name), check_name("state", state, spec.states), ca.SX(0), ca.SX(0))
    return set_bounds(replace(spec, controls={**spec.controls, name: blank}), name, bounds)


def add_choice(spec: Spec, options: Sequence[str], state: str, temperature: Term) -> Spec:
    if isinstance(options, np.ndarray):
        options = options.tolist()
    if isinstance(options, str) or not isinstance(options, Sequence) or len(options) < 2:
        raise InputError(f"a choice needs a list of two or more options, got {brief(options)}")
    if repeated := [name for k, name in enumerate(options) if name in options[:k]]:
        raise InputError(f"a choice's options must differ, but {brief(repeated[0])} is repeated")
    what = f"the temperature of the choice {brief(list(options))}"
    term = expression(spec, temperature, what, (PARAMETER,))
    if term.is_constant() and not 0 <= float(term) < math.inf:
        raise InputError(f"{what} must be finite and not negative, got {float(term):g}")
    for name in options:
        spec = add_control(spec, name, state, (0, 1))
    return replace(spec, choices=(*spec.choices, Choice(tuple(options), term)))


def set_bounds(spec: Spec, name: str, bounds: Bounds) -> Spec:
    control = spec.controls[check_name("control", name, spec.controls)]
    if any(name in choice.options for choice in spec.choices):
        raise InputError(f"{name} is the probability of an option, so its bounds are 0 and 1")
    what = f"the bounds of {name}"
    lower, upper = (expression(spec, bound, what, (PARAMETER,)) for bound in _pair(what, bounds))
    changed = replace(control, lower=lower, upper=upper)
    return replace(spec, controls={**spec.controls, name: changed})


def add_mean_field(spec: Spec, name: str, quantity: Term, weight: Term) -> Spec:
    _check_new(spec, name)
    what = f"the mean field {name}"
    quantity = expression(spec, quantity, what, (TIME, PARAMETER, OCCUPANCY))
    occupancy = ca.vertcat(*spec.occupancy.values())
    switches = (found for node in nodes([quantity]) if (found := switch(node)) is not None)
    is_linear = ca.is_linear(isolated(quantity, occupancy), occupancy)
    is_linear = is_linear and not is_called_with(quantity, occupancy)
    if not is_linear or any(ca.depends_on(x, occupancy) for x in switches):
        raise InputError(
            f"{what} must be linear in the occupancies, as it is an average over players; "
            "apply other functions to the mean field itself"
        )
    weight = expression(spec, weight, f"the weight of {name}", (PARAMETER,))
    field = MeanField(ca.SX.sym(name), quantity, weight)
    return replace(spec, mean_fields={**spec.mean_fields, name: field})


def set_rate(spec: Spec, source: str, target: str, rate: Term, *, add: bool) -> Spec:
    key = check_name("state", source, spec.states), check_name("state", target, spec.states)
    if source == target:
        raise InputError(f"a transition needs two different states, got {source!r} twice")
    term = expression(spec, rate, f"the rate {source}→{target}", _RUNNING, source)
    return replace(spec, rates=_merged(spec.rates, key, term, add))


def set_running_cost(spec: Spec, state: str, cost: Term, *, add: bool) -> Spec:
    check_name("state", state, spec.states)
    term = expression(spec, cost, f"the running cost in {state}", _RUNNING, state)
    return replace(spec, running_costs=_merged(spec.running_costs, state, term, add))


def set_terminal_cost(spec: Spec, state: str, cost: Term, *, add: bool) -> Spec:
    check_name("state", state, spec.states)
    term = expression(spec, cost, f"the terminal cost in {state}", (TIME, PARAMETER, MEAN_FIELD))
    return replace(spec, terminal_costs=_merged(spec.terminal_costs, state, term, add))


def add_output(spec: Spec, name: str, quantity: Term) -> Spec:
    _check_new(spec, name)
    term = expression(spec, quantity, f"the output {name}", (*_RUNNING, OCCUPANCY))
    return replace(spec, outputs={**spec.outputs, name: term})


def add_budget(spec: Spec, name: str, usage: Mapping[str, Term], limit: Term) -> Spec:
    _check_new(spec, name)
    if not isinstance(usage, Mapping) or not usage:
        raise InputError(
            f"the budget {name} needs its use per unit time by state, such as {{'S': 1}}, "
            f"got {brief(usage)}"
        )
    terms = {
        check_name("state", state, spec.states): expression(
            spec, term, f"the budget {name} in {state}", _RUNNING, state
        )
        for state, term in usage.items()
    }
    budget = Budget(terms, expression(spec, limit, f"the limit of {name}", (PARAMETER,)))
    return replace(spec, budgets={**spec.budgets, name: budget})


def set_initial(spec: Spec, initial: Initial) -> Spec:
    if isinstance(initial, str):
        initial = {initial: 1.0}
    if not isinstance(initial, Mapping):
        raise InputError(f"initial must map states to probabilities, got {brief(initial)}")
    masses = {
        check_name("state", state, spec.states): numbers(f"initial[{state!r}]", mass, (0, 1))
        for state, mass in initial.items()
    }
    return replace(spec, initial=masses)


def set_class_names(spec: Spec, names: Sequence[str] | None) -> Spec:
    if names is None:
        return replace(spec, class_names=None)
    labels = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else ()
    if not labels or not all(isinstance(label, str) for label in labels):
        raise InputError(f"class names must be a list of strings, got {brief(names)}")
    return replace(spec, class_names=tuple(map(str, labels)))


def _checked(name: str, value: Any, parameter: Parameter) -> Array:
    array = numbers(name, value, parameter.bounds)
    if parameter.is_flag and not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must be True or False, got {brief(value)}")
    return array


def _merged(terms: Mapping[Any, ca.SX], key: Any, term: ca.SX, add: bool) -> dict[Any, ca.SX]:
    return {**terms, key: terms[key] + term if add and key in terms else term}


def _pair(what: str, bounds: Any) -> tuple[Any, Any]:
    if isinstance(bounds, np.ndarray):
        bounds = bounds.tolist()
    if not isinstance(bounds, Sequence) or isinstance(bounds, str) or len(bounds) != 2:
        raise InputError(f"{what} must be a pair (lower, upper), got {brief(bounds)}")
    lower, upper = bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _check_new(spec: Spec, name: Any) -> None:
    if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
        raise InputError(f"a name must be a Python identifier and no keyword, got {brief(name)}")
    if name in ("t", "horizon", "share", "occupancy"):
        raise InputError(f"the name {name!r} is taken: every game has it, as v.{name} in a term")
    if name in spec.symbols() or name in spec.budgets:
        raise InputError(f"the name {name!r} is already in use")
