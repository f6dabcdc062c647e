"""`solve --stationary`: find the long run, and report it."""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING, Any

from ..errors import ConvergenceError, InputError, listing
from . import output, plot, scenario, summary, terminal
from .terminal import say

if TYPE_CHECKING:
    from ..io.scenario import Scenario
    from ..results.stationary import StationarySolution

_OPTIONS = ("tol", "max_seconds")  # the rest are about time steps and methods
_MOST_MIXED = 12  # classes whose indifference is listed


def run(args: argparse.Namespace) -> int:
    from ..model.checks import check_autonomous
    from ..solvers.stationary import solve_stationary

    _check_flags(args)
    given = scenario.read(args)
    check_autonomous(given.game.spec, given.game.system)
    options = _options(args, given)
    folder = output.prepare_folder(args.out)
    with terminal.progress("Solving", quiet=args.quiet) as progress:
        progress.update("the stationary equilibrium")
        try:
            rest, failure = solve_stationary(given.game, **options), None
        except ConvergenceError as error:
            rest, failure = error.best, error
        record = _record(given, rest, failure)
        if folder is not None:
            output.save_result(folder, "run", rest, record, progress)
            if rest is not None:
                record["files"] += plot.write(folder, args.format, progress, rest, None)
                output.write_json(folder / "summary.json", record)

    show = None if rest is None else partial(_show, rest)
    return output.conclude(args, record, show, failure)


def _check_flags(args: argparse.Namespace) -> None:
    for name in (*args.solver_options, "baseline"):
        if name not in _OPTIONS and getattr(args, name) not in (None, [], ["none"]):
            raise InputError(
                f"--{name.replace('_', '-')} is for a solve over a horizon, so does not go with "
                "--stationary, whose solver takes only --tol and --max-seconds"
            )


def _options(args: argparse.Namespace, given: Scenario) -> dict[str, Any]:
    """Take the options that apply. A scenario file serves timed solves too, so note the rest."""
    from ..solvers.stationary_guess import read_guess

    options = {key: value for key, value in given.options.items() if key in (*_OPTIONS, "guess")}
    if unused := [key for key in given.options if key not in options]:
        terminal.note(f"seli-ocp: --stationary does not use the scenario's {listing(unused)}")
    if args.guess:
        from ..model.values import numbers

        settings = scenario.settings(args.guess)
        options["guess"] = {name: numbers(name, value) for name, value in settings.items()}
        read_guess(given.game, options["guess"])  # a bad one is refused before --out is made
    return options


def _record(
    given: Scenario, rest: StationarySolution | None, failure: Exception | None
) -> dict[str, Any]:
    """Return the object of --json. It has the same keys when a failed solve left no result."""
    names = given.game.mean_fields
    fields = [None] * len(names) if rest is None else rest.profile.field
    return summary.common_record(given, rest, failure) | {
        "stationary": True,
        "mean_fields": dict(zip(names, fields, strict=True)),
        "shadow_prices": dict.fromkeys(given.game.budgets) if rest is None else rest.shadow_prices,
        "by_class": None if rest is None else _by_class(rest),
    }


def _by_class(rest: StationarySolution) -> dict[str, Any]:
    known = {
        "control": rest.controls,
        "distribution": rest.states,
        "value": rest.states,
        "output": rest.outputs,
    }
    return {
        "name": rest.class_names,
        "share": rest.share,
        "discount": rest.discount,
        "cost": rest.class_costs,
        "mixed": rest.mixed,
        **{
            kind: dict(zip(names, getattr(rest, kind)(names), strict=True))
            for kind, names in known.items()
        },
    }


def _show(rest: StationarySolution) -> None:
    from ..results.names import alone

    say(f"{rest.names.game}: {summary.count_classes(rest)}, stationary")
    outcome = "Converged" if rest.converged else "NOT CONVERGED. This is the best result"
    say(f"{outcome} ({rest.seconds:.2f} s)")
    summary.show_certificate(rest, "in any class")
    fields = alone(rest.mean_fields)
    terminal.table(
        ["", "equilibrium" if rest.converged else "best result"],
        zip(
            [*fields, "cost per unit time"],
            summary.headline(rest, rest.mean_field(fields)),
            strict=True,
        ),
    )
    summary.show_families(rest, "")

    data = _by_class(rest)
    behaviour = [
        (name, data[kind][name])
        for kind in ("control", "distribution", "output")
        for name in alone(list(data[kind]))
    ]
    values = [(f"value in {name}", data["value"][name]) for name in alone(rest.states)]
    totals = [(key, [f"{x:.6g}" for x in data[key]]) for key in ("share", "discount")]
    prices = [(f"price of {name}", price) for name, price in rest.shadow_prices.items()]
    for group in filter(None, (behaviour, [*totals, ("cost", rest.class_costs), *prices, *values])):
        say()
        summary.show_classes(rest, group)
    terminal.say_hidden_classes(rest.classes)
    if values and not rest.discount.all():
        say("(With no discount, values are relative to their mean.)")
    mixed = [(name, own) for name, own in zip(rest.class_names, rest.mixed, strict=True) if own]
    if mixed:
        say()
    for name, controls in mixed[:_MOST_MIXED]:
        say(f"Mixed: {name} is indifferent about {listing(controls)}")
    if len(mixed) > _MOST_MIXED:
        say(f"and {len(mixed) - _MOST_MIXED} more classes, which --json lists")
