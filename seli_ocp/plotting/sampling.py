"""Choose what a plot shows of a solution: which curves, which classes, and at what times."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError, brief, check_count, check_index, check_name
from ..numerics import Array
from ..numerics.mesh import FIXED, Cuts, Mesh
from ..storage.solution import Solution

# Classes by name or by index from 0: one, several, or None for all.
ClassChoice: TypeAlias = int | str | Iterable[int | str] | None

_LEAST_CELLS = 24
_FRACTIONS = np.linspace(0.0, 1.0, 9)
_LEADING_CLASSES = 8


class Kind(NamedTuple):
    """One kind of curve that each class has."""

    noun: str  # of a component, in messages
    attribute: str  # of a solution, with the components' names
    label: str  # of an axis, given a component's name
    title: str  # of an axis that shows all components
    evaluate: Callable[[Solution, Array, Array], Array]  # at times, for classes; shape (..., k)


CONTROL = Kind("control", "controls", "{}", "control", Solution.controls_at)
OUTPUT = Kind("output", "outputs", "{}", "output", Solution.outputs_at)
VALUE = Kind("state", "states", "value in {}", "value", lambda s, *at: s.curves.value(*at))
DISTRIBUTION = Kind(
    "state",
    "states",
    "probability of {}",
    "probability",
    lambda s, *at: np.clip(s.curves.mass(*at), 0.0, 1.0),
)


def check_solution(name: str, solution: Any) -> Solution:
    if not isinstance(solution, Solution):
        raise InputError(f"{name} must be a Solution, as from solve or load; got {brief(solution)}")
    return solution


def check_companion(name: str, other: Any, solution: Solution, attributes: Iterable[str]) -> None:
    """Check that `other` can be drawn in the same axes as `solution`."""
    for attribute in attributes:
        theirs, ours = getattr(check_solution(name, other), attribute), getattr(solution, attribute)
        if theirs != ours:
            raise InputError(
                f"{name} has {attribute} {brief(theirs)}, but the solution has {brief(ours)}"
            )


def chosen_names(noun: str, name: str | None, known: tuple[str, ...]) -> tuple[str, ...]:
    if name is None and not known:
        raise InputError(f"the game has no {noun} to plot")
    return known if name is None else (check_name(noun, name, known),)


def chosen_classes(solution: Solution, classes: ClassChoice) -> Array:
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
    component = getattr(solution, kind.attribute).index(name)
    return by_class(mesh, t, kind.evaluate(solution, t, mesh.class_index[:, None])[..., component])


def common_times(solution: Solution, classes: Array) -> Array:
    """Times for a curve that all classes make together.

    They follow the junctions of the largest classes only: all would cost classes² to evaluate.
    """
    leading = classes[np.argsort(-solution.share[classes], kind="stable")[:_LEADING_CLASSES]]
    mesh = solution.curves.control.mesh
    starts = np.append(
        mesh.start[np.isin(mesh.class_index, leading)], solution.curves.field.mesh.start
    )
    one = np.zeros(1, dtype=int)
    return _finer(Cuts.of(one, starts, FIXED), one, solution.horizon).times(_FRACTIONS).ravel()


def mean_lines(solution: Solution, kind: Kind, classes: Array) -> list[Array]:
    """Each component's mean over these classes, weighted by their shares."""
    t, share = common_times(solution, classes), solution.share[classes]
    weights = share / share.sum() if share.any() else np.full(len(share), 1 / len(share))
    blocks = np.array_split(np.arange(len(classes)), 1 + len(classes) // 256)
    means = sum(
        np.tensordot(weights[block], kind.evaluate(solution, t, classes[block, None]), 1)
        for block in blocks
    )
    return [np.column_stack([t, mean]) for mean in np.transpose(means)]


def _finer(cuts: Cuts, classes: Array, horizon: float) -> Mesh:
    even = Cuts.of(classes[:, None], np.linspace(0.0, horizon, _LEAST_CELLS + 1), 1)
    return Mesh.cut(Cuts.join([cuts, even]), horizon)


def mixed_spans(solution: Solution, chosen: Array, controls: Sequence[str] | None = None) -> Array:
    """When some chosen class is indifferent about one of `controls`, or about any; (spans, 2)."""
    spans = [x for k in chosen for x in solution.mixed[k]]
    merged: list[list[float]] = []
    for start, end in sorted(x[1:] for x in spans if controls is None or x.control in controls):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return np.reshape(merged, (-1, 2))
