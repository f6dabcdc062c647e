"""`sensitivities`: exact derivatives of an equilibrium by its game's parameters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ...errors import ConvergenceError, InputError, brief, check_positive
from ...model.game import Game
from ...numerics import Array, interrupts, memory
from ...numerics.failures import Breakdown, Exhausted
from ...response.problem import Problem
from ...results.solution import Solution
from ...solvers.options import METHODS
from ...text import few_rows, html_table, shortened
from .derivative import Derivative
from .directions import Directions, choose_keys, level, objection, read_key
from .mixed import ArcChange, arc_changes, mixes
from .pure import PureChange
from .refinement import refinements
from .size import check_size

_SMALLEST_TOL = 1e-11
_MOST_FIELDS = 3  # columns of mean fields in a notebook


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities(Mapping[str, Derivative]):
    """The result of `sensitivities`: a mapping from each parameter to its `Derivative`.

    The keys are names such as "delay" and "delay[3]". Indexing by a parameter that has no
    derivative, or that was not asked for, raises `InputError` with the reason. In a notebook, this
    displays as a table.

    Attributes
    ----------
    solution : Solution
        The equilibrium that was differentiated.
    unavailable : dict of str
        For each parameter that has no derivative, the reason.
    """

    solution: Solution
    unavailable: dict[str, str]
    _game: Game
    _derivatives: dict[str, Derivative]

    def __repr__(self) -> str:
        return f"<Sensitivities of {self._game.name!r} to {brief(list(self))}>"

    def _repr_html_(self) -> str:
        eq, keys = self.solution, list(self)
        fields = eq.mean_fields[:_MOST_FIELDS]

        def row(index: int) -> list[str | float]:
            by = self._derivatives[keys[index]]
            final = by.mean_field(fields, eq.horizon).tolist()
            return [shortened(keys[index]), by.level, by.cost, *final, f"{by.error_estimate:.1e}"]

        header = ["by", "at", "cost", *(f"{shortened(name)}(T)" for name in fields), "error"]
        rows, notes = few_rows(len(keys), row), []
        if len(rows) < len(keys):
            notes.append(f"There are {len(keys):,} parameters in all.")
        if self.unavailable:
            names = shortened(", ".join(self.unavailable))
            notes.append(f"No derivative by {names}; unavailable says why.")
        return html_table(f"Derivatives of {shortened(eq.names.game)}", header, rows, notes=notes)

    def __getitem__(self, key: str) -> Derivative:
        entry = read_key(self._game, key)
        if str(entry) in self._derivatives:
            return self._derivatives[str(entry)]
        reason = self.unavailable.get(str(entry)) or objection(self._game, entry)
        raise InputError(reason or f"{key!r} was not asked for; see parameters= and by_class=")

    def __contains__(self, key: object) -> bool:
        return key in self._derivatives

    def __iter__(self) -> Iterator[str]:
        return iter(self._derivatives)

    def __len__(self) -> int:
        return len(self._derivatives)

    def get(self, key: str, default: object = None) -> object:  # type: ignore[override]
        """The derivative by a parameter, or `default` if there is none.

        Parameters
        ----------
        key : str
            One of the mapping's keys.
        default : object, optional
            What to return for any other key.

        Returns
        -------
        Derivative
            Or `default`.
        """
        return self._derivatives.get(key, default)


@interrupts.watched()
@memory.reported()
def sensitivities(
    solution: Solution,
    parameters: str | Iterable[str] | None = None,
    *,
    by_class: bool = False,
    tol: float = 1e-7,
) -> Sensitivities:
    """Differentiate an equilibrium by its parameters, with the implicit function theorem.

    Parameters
    ----------
    solution : Solution
        A converged result of `solve`, which still has its `game`.
    parameters : str or sequence of str, optional
        "delay" moves that parameter in all classes by the same amount; "delay[3]" moves it in one,
        given by its index from 0 or by its name. Parameters that are defined from it follow.
        "share[3]" takes the added share from the other classes in proportion. By default all
        parameters are taken, and any that has no derivative is listed in `unavailable`.
    by_class : bool, default False
        Also differentiate by each class's entry of every parameter that is given by name alone.
    tol : float, default 1e-7
        Bounds each derivative's estimated error, relative to the largest change that its parameter
        causes; at least 1e-11.

    Returns
    -------
    Sensitivities
        A mapping from each parameter to its `Derivative`.

    Raises
    ------
    InputError
        If `solution` is no converged equilibrium, a parameter that is named is unknown or has no
        derivative, or the work would need too much memory.
    ConvergenceError
        If a derivative misses `tol`, as when the equilibrium is about to merge with another.

    Examples
    --------
    >>> eq = so.solve(so.seli(), method="indirect", tol=1e-4)
    >>> by = so.sensitivities(eq, "attack_rate", tol=1e-4)
    >>> print(by["attack_rate"].mean_field("theta", 0.9).round(3))
    0.073
    """
    game = _check_solution(solution)
    if check_positive("tol", tol) < _SMALLEST_TOL:
        raise InputError(f"tol for derivatives must be at least {_SMALLEST_TOL:g}, got {tol:g}")
    keys = choose_keys(game, parameters, by_class)
    check_size(solution, game.system, len(keys))
    directions = Directions.of(game, keys)
    try:
        for changes, errors, refused in _changes(solution, game, directions, tol):  # noqa: B007
            if np.delete(errors, list(refused)).max(initial=0.0) <= tol:
                break
    except (Breakdown, Exhausted, np.linalg.LinAlgError) as reason:
        raise ConvergenceError(f"the equilibrium cannot be differentiated: {reason}") from None

    derivatives, unavailable = {}, {}
    for index, key in enumerate(keys):
        name, class_index = key
        label = name if class_index is None else f"{name} of {game.class_names[class_index]}"
        if index in refused:
            unavailable[str(key)] = f"there is no derivative by {label}: {refused[index]}"
            if parameters is not None:
                raise InputError(unavailable[str(key)])
        elif errors[index] > tol:
            raise ConvergenceError(
                f"the derivative by {label} did not reach tol={tol:g}; its error is about "
                f"{errors[index]:.1e}. The equilibrium may be close to merging with another, or an "
                "arc may be about to appear. Try a larger tol, or name the other parameters."
            )
        else:
            share = directions.weight[:, index] * (name == "share")
            error = float(errors[index])
            value = level(game, key)
            derivatives[str(key)] = Derivative(label, value, error, solution, changes[index], share)
    return Sensitivities(solution, unavailable, game, derivatives)


def _changes(
    solution: Solution, game: Game, directions: Directions, tol: float
) -> Iterator[tuple[Mapping[int, PureChange | ArcChange], Array, dict[int, str]]]:
    """Ever more accurate changes in each direction, their errors, and the refusals."""
    if mixes(solution):
        yield from arc_changes(solution, game.system, directions, tol)
        return
    problem = Problem(game.system, hints=solution.hints)
    for variation, errors, refused in refinements(solution, problem, directions, tol):
        each = {k: PureChange(variation.take(slice(k, k + 1))) for k in range(len(errors))}
        yield each, errors, refused


def _check_solution(solution: Solution) -> Game:
    if not isinstance(solution, Solution) or solution.method not in METHODS:
        raise InputError(f"sensitivities need an equilibrium, from solve(); got {solution!r:.120}")
    if solution.game is None:
        raise InputError(
            "this solution has no game; use solve(game, guess=loaded) on a loaded one, or one of "
            "the windows of a re-planned one"
        )
    if not solution.converged:
        raise InputError(
            f"sensitivities need a converged equilibrium; this one's error is about "
            f"{solution.certificate.error_estimate:.1e}, with tol={solution.tol:g}"
        )
    return solution.game
