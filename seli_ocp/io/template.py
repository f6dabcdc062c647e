"""The commented scenario file that `seli-ocp init` writes."""

from __future__ import annotations

import numpy as np

from ..errors import check_name, listing
from ..games import GALLERY
from ..model.game import Game
from ..studies.settings import DISCOUNT
from .scenario import is_discounted_by_parameter

_TEXT = """\
## A scenario for `seli-ocp solve THIS_FILE`. As it stands it solves the game with its defaults.
## Remove the "# " before a line to use it, and before its [heading] too.

game = "{name}"  # one of: {gallery}

{discount}\
## Each parameter is a number, a list with one number per class, an expression in t and other
## parameters such as "2 * horizon", or steps: {{ times = [0.3, 0.5], values = [0.2, 0.8, 0.2] }}.
[parameters]
{parameters}

[solver]
method = "direct"  # or "indirect", which is the fastest, or "sweep"
tol = 1e-8
# max_seconds = 60
# workers = 2  # processes to share the classes among, or the points of a sweep

## For classes of your own, use one of the next four blocks. Paths are relative to this file.
## A table (CSV, TSV or xlsx) with a row per class, and parameters and share or count as columns:
# [classes]
# file = "classes.csv"

## The same, written here:
# [classes]
# name = ["sensor", "gateway"]
# count = [900, 100]
# {key} = {pair}

## One class per degree of a network (an edge list, a matrix, GML, GraphML, GEXF or Pajek):
# [network]
# file = "edges.csv"
# bins = 20  # optional: gather the degrees into this many classes

## One class per degree of a distribution ("power_law" takes exponent and max_degree):
# [network]
# distribution = "poisson"
# mean = 6

## Where the players start.
# [initial]
{initial}

{bounds}\
## [add.*] adds to a term of the game; [replace.*] takes its place. An expression may use t, the
## parameters, the mean fields ({fields}) and the controls of its state.
# [add.parameters]
# penalty = 5
# [add.running_cost]
# {state} = "penalty * {control}{power}"

# [add.terminal_cost]
# {other} = 1

# [add.rate]
# "{other} -> {state}" = "0.1 * t"

## A limit on a player's expected total of something: here, the time spent in {other}.
# [budgets.stay]
# usage = {{ {other} = 1 }}
# limit = "0.9 * horizon"

## For `seli-ocp plan THIS_FILE`; the other commands ignore it. A lever is a parameter that the
## planner sets for everyone over time, within bounds, and the running cost is the planner's own.
## A cap holds at every time, and a total limits its term's integral over time.
# [planner]
# running_cost = "({lever} - {usual})**2"
# [planner.levers]
# {lever} = {reach}
# [planner.caps]
# crowding = {{ term = "occupancy('{other}')", limit = 0.9 }}
# [planner.totals]
# effort = {{ term = "({lever} - {usual})**2", limit = 1 }}
"""
_DISCOUNT = """\
## Weigh a cost at time t by exp(-discount * t): a number, a list with one number per class, or an
## expression in constant parameters. This line must stay above the first [heading].
# discount = 0.05

"""
_BOUNDS = """\
## Limits on a control.
# [bounds]
# {} = [0, 0.8]

"""


def template(game: str = "seli") -> str:
    """A scenario for a game of the gallery, with each option as a comment."""
    example = GALLERY[check_name("game", game, GALLERY)]()
    spec = example.spec
    control = example.controls[0]
    state = spec.controls[control].state
    key = spec.label_by or example.parameters[2]
    typical = example.parameter(key).max()
    lever, usual, reach = _example_lever(example)
    return _TEXT.format(
        name=game,
        gallery=", ".join(GALLERY),
        discount="" if is_discounted_by_parameter(example) else _DISCOUNT,
        parameters="\n".join(_parameter_lines(example)),
        key=key,
        pair=_toml(np.array([typical / 2, typical])),
        initial="\n".join(f"# {name} = {_toml(mass[0])}" for name, mass in example.initial.items()),
        control=control,
        bounds="" if spec.choices else _BOUNDS.format(control),
        power="" if spec.choices else "**2",  # a choice's probabilities enter linearly
        fields=listing(example.mean_fields),
        state=state,
        lever=lever,
        usual=_toml(usual),
        reach=_toml(reach),
        other=next(name for name in reversed(example.states) if name != state),
    )


def _example_lever(game: Game) -> tuple[str, np.ndarray, np.ndarray]:
    """A parameter that is one number for all, at best a rate; its value; and bounds about that."""
    usual = {
        name: item.value
        for name, item in game.spec.parameters.items()
        if isinstance(item.value, np.ndarray) and not item.value.ndim and item.value > 0
    }
    candidates = [name for name in usual if name not in ("horizon", "share", DISCOUNT)]
    name = max(candidates, key=lambda name: (name == "recovery_rate", name.endswith("_rate")))
    return (
        name,
        usual[name],
        np.clip(usual[name] * np.array([0.5, 2]), *game.spec.parameters[name].bounds),
    )


def _parameter_lines(game: Game) -> list[str]:
    common: list[str] = []
    by_class: list[str] = []
    for name, item in game.spec.parameters.items():
        if item.is_flag:
            common.append(f"# {name} = {'true' if item.value else 'false'}")
        elif isinstance(item.value, np.ndarray):
            (by_class if item.value.ndim else common).append(f"# {name} = {_toml(item.value)}")
        elif item.value is not None:
            common.append(f'# {name} = "{item.value}"')
    if not by_class:
        return common
    remark = f"## Setting {game.spec.label_by} starts new classes, so set the lists together."
    return [*common, remark, *by_class]


def _toml(values: np.ndarray) -> str:
    return f"[{', '.join(map(_toml, values))}]" if values.ndim else f"{values:.15g}"
