"""`sensitivities`: the derivatives of a result by its game's parameters.

A timed equilibrium or a policy's outcome is differentiated by linearising its system (degrees.py).
Everything else takes differences of nearby results (finite_differences.py).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ...errors import ConvergenceError, InputError, brief, check_positive
from ...numerics import Array, interrupts, memory
from ...results.solution import Solution
from ...results.stationary import StationarySolution
from ...systems.multiphase.derivatives import ArcChange
from ...text import few_rows, html_table, shortened
from .accuracy import NotSmooth
from .degrees import linearised
from .derivative import Derivative
from .finite_differences import Differences, Unsolved, by_differences, may_be_one_sided
from .keys import Key, choose_keys, directions_of, level, objection, read_key
from .pure import PureChange

# A change with its estimated error, or the reason why there is none.
_Outcome: TypeAlias = tuple[PureChange | ArcChange | Differences, float] | str | Unsolved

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
    solution : Solution or StationarySolution
        The result that was differentiated.
    unavailable : dict of str
        For each parameter that has no derivative, the reason.
    """

    solution: Any
    unavailable: dict[str, str]
    _derivatives: dict[str, Derivative]

    def __repr__(self) -> str:
        return f"<Sensitivities of {self.solution.names.game!r} to {brief(list(self))}>"

    def _repr_html_(self) -> str:
        eq, keys = self.solution, list(self)
        fields = eq.mean_fields[:_MOST_FIELDS]
        end, at = (eq.horizon, "(T)") if isinstance(eq, Solution) else (None, "")

        def row(index: int) -> list[str | float]:
            by = self._derivatives[keys[index]]
            final = by.mean_field(fields, end).tolist()
            return [shortened(keys[index]), by.level, by.cost, *final, f"{by.error_estimate:.1e}"]

        header = ["by", "at", "cost", *(shortened(name) + at for name in fields), "error"]
        rows, notes = few_rows(len(keys), row), []
        if len(rows) < len(keys):
            notes.append(f"There are {len(keys):,} parameters in all.")
        if self.unavailable:
            names = shortened(", ".join(self.unavailable))
            notes.append(f"No derivative by {names}; unavailable says why.")
        return html_table(f"Derivatives of {shortened(eq.names.game)}", header, rows, notes=notes)

    def __getitem__(self, key: str) -> Derivative:
        entry = read_key(self.solution, key)
        if str(entry) in self._derivatives:
            return self._derivatives[str(entry)]
        reason = self.unavailable.get(str(entry)) or objection(self.solution, entry)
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
    solution: Solution | StationarySolution,
    parameters: str | Iterable[str] | None = None,
    *,
    by_class: bool = False,
    tol: float = 1e-7,
) -> Sensitivities:
    """Differentiate an equilibrium, a plan or a policy's outcome by its game's parameters.

    Where a parameter can move only one way, as a probability at 0, the derivative is one-sided.

    Parameters
    ----------
    solution : Solution or StationarySolution
        A converged result of `solve`, `solve_stationary`, `solve_planner` or `evaluate`, which
        still has its `game`. The policy of `evaluate` is held fixed.
    parameters : str or sequence of str, optional
        "delay" moves that parameter in all classes by the same amount; "delay[3]" moves it in one,
        given by its index from 0 or by its name. Parameters that are defined from it follow.
        "share[3]" takes the added share from the other classes in proportion. "spread.limit"
        is the limit of a planner's cap or total named "spread". By default all parameters are
        taken, and any that has no derivative, or whose nearby problems cannot be solved, is listed
        in `unavailable`.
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
        If `solution` is no such result, a parameter that is named is unknown or has no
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
    _check_solution(solution)
    if check_positive("tol", tol) < _SMALLEST_TOL:
        raise InputError(f"tol for derivatives must be at least {_SMALLEST_TOL:g}, got {tol:g}")
    keys = choose_keys(solution, parameters, by_class)
    derivatives, unavailable = {}, {}
    for key, outcome in zip(keys, _outcomes(solution, keys, tol), strict=True):
        name, class_index = key
        label = name if class_index is None else f"{name} of {solution.class_names[class_index]}"
        if not isinstance(outcome, tuple):
            unavailable[str(key)] = f"there is no derivative by {label}: {outcome}"
            if parameters is not None:
                kind = ConvergenceError if isinstance(outcome, Unsolved) else InputError
                raise kind(unavailable[str(key)])
            continue
        change, error = outcome
        if error > tol:
            raise ConvergenceError(
                f"the derivative by {label} did not reach tol={tol:g}; its error is about "
                f"{error:.1e}. The solution may be close to merging with another, or an arc may be "
                "about to appear. Try a larger tol, or name the other parameters."
            )
        value, share = level(solution, key), _share_change(solution, key)
        derivatives[str(key)] = Derivative(label, value, error, solution, change, share)
    return Sensitivities(solution, unavailable, derivatives)


def _outcomes(result: Any, keys: list[Key], tol: float) -> Iterator[_Outcome]:
    """Yield the outcome for each key. At a corner on a parameter's bound, one side remains."""
    if not isinstance(result, Solution) or result.method == "planner":
        yield from (_differenced(result, key, tol) for key in keys)
        return
    outcome: _Outcome
    for key, outcome in zip(keys, linearised(result, keys, tol), strict=True):
        if isinstance(outcome, str) and may_be_one_sided(result, key):
            with suppress(ConvergenceError):
                one_sided = _differenced(result, key, tol)
                outcome = one_sided if isinstance(one_sided, tuple) else outcome
        yield outcome


def _differenced(result: Any, key: Key, tol: float) -> _Outcome:
    try:
        change = by_differences(result, key, tol)
    except NotSmooth as reason:
        return str(reason)
    except Unsolved as failure:
        return failure
    return change, change.error


def _share_change(result: Any, key: Key) -> Array:
    if key.name != "share":
        return np.zeros(result.classes)
    return directions_of(result.game, [key]).weight[:, 0]


def _check_solution(result: Any) -> None:
    if not isinstance(result, Solution | StationarySolution):
        raise InputError(
            "sensitivities need a result from solve, solve_stationary, solve_planner or evaluate; "
            f"got {result!r:.120}"
        )
    if result.game is None:
        raise InputError(
            "this solution has no game; solve again with guess=loaded for a loaded one, or take "
            "one of the windows of a re-planned one"
        )
    if not result.converged:
        raise InputError(
            f"sensitivities need a converged result; this one's error is about "
            f"{result.certificate.error_estimate:.1e}, with tol={result.tol:g}"
        )
