"""Run named strategies in order, each within its share of the limits, until one succeeds.

The driver knows nothing of games. Timed games, stationary games and plans each give it a list.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

from ..numerics import interrupts
from ..numerics.failures import Breakdown, Exhausted, OutOfShare, Overgrown, Stalled
from ..numerics.history import History
from ..results.certificate import Certificate


class Certified(Protocol):
    """A result that the certificate has judged."""

    @property
    def certificate(self) -> Certificate: ...

    @property
    def converged(self) -> bool: ...


_Result = TypeVar("_Result", bound=Certified)


class Strategy(NamedTuple, Generic[_Result]):
    """One way to look for a result.

    `results` gives the results that it finds, certified or not, and none if it does not apply. It
    gives up by ending, or by raising `Breakdown`, `Stalled` or `Overgrown`. Any other `Exhausted`
    says that no strategy can succeed. If its share runs out it is called again after the others,
    so it should keep whatever lets it go on from where it was.
    """

    name: str
    share: float  # of the iterations and the time, relative to the other strategies' shares
    results: Callable[[], Iterable[_Result]]


@dataclass
class Report(Generic[_Result]):
    """What the strategies achieved."""

    best: _Result | None = None  # the first result that converged, or else the most accurate one
    failures: dict[str, Exception] = field(default_factory=dict)  # why each strategy gave up
    limit: Exhausted | None = None  # what ended the whole search early, if anything did

    @property
    def has_succeeded(self) -> bool:
        return self.best is not None and self.best.converged


def drive(
    strategies: Sequence[Strategy[_Result]], history: History, deadline: float, least_steps: int = 0
) -> Report[_Result]:
    """Give each strategy its share of what is left, so that what one saves goes to the others.

    At least `least_steps` are shared out. A lower limit then cuts the search short without
    changing its course, for a share that is too small to succeed in would serve nobody.
    """
    report: Report[_Result] = Report()
    waiting, resumed = list(strategies), set()
    with interrupts.until(deadline):
        while waiting and not (report.has_succeeded or report.limit):
            strategy = waiting.pop(0)
            part = strategy.share / (strategy.share + sum(other.share for other in waiting))
            try:
                if strategy.name in resumed:  # or two with empty shares would take turns for ever
                    interrupts.check()
                    history.check_limit()
                with history.share(part, deadline, least_steps):
                    _collect(strategy.results(), report)
            except OutOfShare:
                waiting.append(strategy)
                resumed.add(strategy.name)
            except (Breakdown, Stalled, Overgrown) as reason:
                report.failures[strategy.name] = reason
            except Exhausted as reason:
                report.limit = reason
    return report


def better(best: _Result | None, other: _Result) -> _Result:
    """Return the result with the smaller error, or the earlier one if they tie."""
    if best is None or other.certificate.error_estimate < best.certificate.error_estimate:
        return other
    return best


def _collect(results: Iterable[_Result], report: Report[_Result]) -> None:
    for result in results:
        report.best = better(report.best, result)
        if result.converged:
            report.best = result
            return
