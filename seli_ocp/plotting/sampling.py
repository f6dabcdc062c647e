"""Choose what a plot shows of a solution: which curves, which classes, and at what times."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError, brief, check_count, check_index
from ..numerics import Array
from ..numerics.mesh import FIXED, Cuts, Mesh
from ..results.names import MANY, NameChoice, NameIndex, families
from ..results.result import Result
from ..results.solution import Places, Solution
from ..results.stationary import StationarySolution

# Classes by name or by index from 0: one, several, or None for all.
ClassChoice: TypeAlias = int | str | Iterable[int | str] | None

_NAMES = ("states", "controls", "mean_fields", "outputs", "classes")  # that an overview shows
_LEAST_CELLS = 24
_FRACTIONS = np.linspace(0.0, 1.0, 9)
_LEADING_CLASSES = 8
_FLOATS_AT_ONCE = 1 << 22  # when averaging over classes


class Kind(NamedTuple):
    """One kind of a solution's curves."""

    noun: str  # of a component, in messages
    attribute: str  # of a solution, with the components' names
    stem: str  # of the file in which the command draws them
    label: str  # of an axis, given a component's name
    title: str  # of an axis that shows all components
    evaluate: Callable[[Solution, Array, Array, Places], Array]  # as `Solution.controls_at`


def _mean_fields_at(solution: Solution, t: Array, class_index: Array, places: Places) -> Array:
    """The same for every class."""
    return solution.fields_at(np.broadcast_arrays(t, class_index)[0], places)


CONTROL = Kind("control", "controls", "controls", "{}", "control", Solution.controls_at)
OUTPUT = Kind("output", "outputs", "outputs", "{}", "output", Solution.outputs_at)
VALUE = Kind("state", "states", "values", "value in {}", "value", Solution.values_at)
DISTRIBUTION = Kind(
    "state", "states", "states", "probability of {}", "probability", Solution.masses_at
)
MEAN_FIELD = Kind("mean field", "mean_fields", "mean_fields", "{}", "mean field", _mean_fields_at)
# By the names of a solution's methods, and in the order in which reports show them.
KINDS = {
    "control": CONTROL,
    "distribution": DISTRIBUTION,
    "mean_field": MEAN_FIELD,
    "output": OUTPUT,
    "value": VALUE,
}


def check_solution(name: str, solution: Any) -> Solution:
    if isinstance(solution, StationarySolution):
        raise InputError(f"{name} is a stationary result, so draw it with plot_stationary")
    if not isinstance(solution, Solution):
        raise InputError(f"{name} must be a Solution, as from solve or load; got {brief(solution)}")
    return solution


def check_companion(
    name: str, other: Any, solution: Solution, attributes: Iterable[str] = _NAMES
) -> None:
    """Check that `other` can be drawn in the same axes as `solution`."""
    for attribute in attributes:
        theirs, ours = getattr(check_solution(name, other), attribute), getattr(solution, attribute)
        if theirs != ours:
            raise InputError(
                f"{name} has {attribute} {brief(theirs)}, but the solution has {brief(ours)}"
            )


def baseline_name(solution: Solution, baseline: Solution) -> str:
    """Name the baseline in a key or a title. Beside a planner, an equilibrium is called one."""
    is_equilibrium = solution.method == "planner" and baseline.method not in (
        "planner",
        "fixed policy",
    )
    return "equilibrium" if is_equilibrium else "baseline"


def chosen_names(noun: str, names: NameChoice | None, known: tuple[str, ...]) -> tuple[str, ...]:
    """By default all. Many are sorted by family, so that left and right moves do not alternate."""
    if names is None:
        if not known:
            raise InputError(f"the game has no {noun} to plot")
        return known if len(known) <= MANY else tuple(chain.from_iterable(families(known)))
    places = np.ravel(NameIndex(noun, known).find(names))
    if not places.size:
        raise InputError(f"the list of names is empty; give at least one {noun}, or None for all")
    return tuple(known[place] for place in places)


def chosen_classes(solution: Result, classes: ClassChoice) -> Array:
    """The indices of `classes`, in order and without repeats."""
    if classes is None:
        return np.arange(solution.classes)
    names = solution.class_names
    wanted = (
        classes if isinstance(classes, Iterable) and not isinstance(classes, str) else [classes]
    )
    indices = [
        check_index("class", item, names)
        if isinstance(item, str)
        else check_count("a class's index", item, 0, solution.classes - 1)
        for item in wanted
    ]
    if not indices:
        raise InputError("classes is empty; give at least one name or index, or None for all")
    return np.unique(indices)


def class_mesh(solution: Solution, classes: Array) -> Mesh:
    """The cells of these classes, cut further so that none is wide."""
    mesh = solution.curves.control.mesh
    return _finer(mesh.cuts.take(np.isin(mesh.class_index, classes)), classes, solution.horizon)


def by_class(mesh: Mesh, t: Array, values: Array) -> list[Array]:
    """One line (points, 2) for each class, from times and values of shape (cells, fractions)."""
    points = np.stack([t, values], axis=-1).reshape(-1, 2)
    return np.split(points, mesh.first[1:] * t.shape[1])


def class_lines(solution: Solution, kind: Kind, name: str, classes: Array) -> list[Array]:
    """Every cell is sampled at both its ends, so that a kink is a corner and a jump is upright."""
    mesh = class_mesh(solution, classes)
    t = mesh.times(_FRACTIONS)
    place = solution.places(kind.noun, name)
    return by_class(mesh, t, kind.evaluate(solution, t, mesh.class_index[:, None], place))


def mean_lines(solution: Solution, kind: Kind, names: Sequence[str], classes: Array) -> list[Array]:
    """Return a line (points, 2) for each name's mean over these classes.

    Its times follow the junctions of the largest classes only, as all would cost classes².
    """
    leading = classes[np.argsort(-solution.share[classes], kind="stable")[:_LEADING_CLASSES]]
    mesh = solution.curves.control.mesh
    starts = np.append(
        mesh.start[np.isin(mesh.class_index, leading)], solution.curves.field.mesh.start
    )
    one = np.zeros(1, dtype=int)
    t = _finer(Cuts.of(one, starts, FIXED), one, solution.horizon).times(_FRACTIONS).ravel()
    return [np.column_stack([t, mean]) for mean in class_mean(solution, kind, names, classes, t)]


def class_mean(
    solution: Solution, kind: Kind, names: Sequence[str], classes: Array, t: Array
) -> Array:
    """Each component's mean over these classes, weighted by their shares; (names, times)."""
    places = solution.places(kind.noun, names)
    if kind is MEAN_FIELD:
        return solution.fields_at(t, places).T
    share = solution.share[classes]
    weights = share / share.sum() if share.any() else np.full(len(share), 1 / len(share))
    # A small game's components are evaluated all together, whichever are asked for.
    step = 1 + _FLOATS_AT_ONCE // (len(t) * max(len(names), MANY))
    means = np.zeros((len(t), len(names)))
    for first in range(0, len(classes), step):
        block = slice(first, first + step)
        values = kind.evaluate(solution, t, classes[block, None], places)
        means += np.tensordot(weights[block], values, 1)
    return means.T


def mean_title(kind: Kind, classes: Array) -> str:
    is_mean = len(classes) > 1 and kind is not MEAN_FIELD
    return f"{kind.title}, mean over classes" if is_mean else kind.title


def _finer(cuts: Cuts, classes: Array, horizon: float) -> Mesh:
    even = Cuts.of(classes[:, None], np.linspace(0.0, horizon, _LEAST_CELLS + 1), 1)
    return Mesh.cut(Cuts.join([cuts, even]), horizon)


def mixed_spans(
    solution: Solution, chosen: Array, controls: Collection[str] | None = None
) -> Array:
    """When some chosen class is indifferent about one of `controls`, or about any; (spans, 2)."""
    spans = [x for k in chosen for x in solution.mixed[k]]
    controls = None if controls is None else set(controls)
    merged: list[list[float]] = []
    for start, end in sorted(x[1:] for x in spans if controls is None or x.control in controls):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return np.reshape(merged, (-1, 2))
