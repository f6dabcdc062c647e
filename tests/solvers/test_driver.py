"""The driver shares out the limits, so that no strategy starves another."""

import math
import time
from types import SimpleNamespace

from seli_ocp.numerics import interrupts
from seli_ocp.numerics.failures import Exhausted, OutOfSteps, Stalled
from seli_ocp.numerics.history import History
from seli_ocp.solvers.driver import Strategy, drive


def result(error):
    return SimpleNamespace(certificate=SimpleNamespace(error_estimate=error), converged=error < 1)


def needing(steps, history, log, name):
    """A strategy that succeeds after so many steps, and goes on from where it was stopped."""

    def results():
        while log.count(name) < steps:
            interrupts.check()
            history.check_limit()
            history.check_share()
            history.note(1.0, 0)
            log.append(name)
        yield result(0.0)

    return Strategy(name, 1.0, results)


def failing(reason, *errors):
    def results():
        yield from map(result, errors)
        raise reason

    return Strategy(str(reason), 1.0, results)


def test_an_endless_strategy_leaves_the_next_its_share_of_the_steps():
    history, log = History(most=20), []
    strategies = [needing(math.inf, history, log, "a"), needing(4, history, log, "b")]
    assert drive(strategies, history, math.inf).has_succeeded
    assert "".join(log) == "a" * 10 + "b" * 4


def test_an_endless_strategy_leaves_the_next_its_share_of_the_time(monkeypatch):
    history, log = History(), []
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(log)))
    strategies = [needing(math.inf, history, log, "a"), needing(4, history, log, "b")]
    assert drive(strategies, history, deadline=20.0).has_succeeded
    assert "".join(log) == "a" * 10 + "b" * 4


def test_a_strategy_that_was_cut_short_gets_what_the_others_leave():
    history, log = History(most=20), []
    strategies = [needing(18, history, log, "a"), failing(Stalled("stuck"))]
    report = drive(strategies, history, math.inf)
    assert report.has_succeeded and list(report.failures) == ["stuck"]


def test_two_endless_strategies_end_at_the_limit():
    history, log = History(most=20), []
    report = drive([needing(math.inf, history, log, name) for name in "ab"], history, math.inf)
    assert isinstance(report.limit, OutOfSteps) and len(log) == 20


def test_strategies_that_only_check_their_shares_end_at_the_limit_too():
    history = History(most=1)
    history.note(1.0, 0)
    strategies = [Strategy(name, 1.0, history.check_share) for name in "ab"]
    assert isinstance(drive(strategies, history, math.inf).limit, OutOfSteps)


def test_the_most_accurate_result_is_kept_and_a_final_reason_ends_the_search():
    final = Exhausted("hopeless")
    strategies = [failing(Stalled("stuck"), 5.0, 2.0), failing(final, 3.0), failing(final, 0.0)]
    report = drive(strategies, History(), math.inf)
    assert report.best.certificate.error_estimate == 2 and report.limit is final
