"""The step that all strategies share: converge, certify, and tighten the inner tolerance."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from ..certificate.check import Verdict
from ..model.flow import MeanFieldFlow
from ..numerics.failures import Exhausted, Stalled
from ..response.response import Response
from ..results.solution import Solution
from ..systems.reduced.controller import TIGHTEST
from . import diagnosis, tolerances
from .run import Run

_BEYOND_MESHES = 1e3  # an error of so many inner tolerances may have another cause than the meshes


class Candidate(NamedTuple):
    """Mean fields and a response to them, for the certificate to judge."""

    flow: MeanFieldFlow
    response: Response
    tolerance: float | None  # the inner tolerance that they meet; None if the iteration stalled
    is_mixed: bool = False


class Tightening(ABC):
    """Solve at ever tighter inner tolerances. It can go on after it has been interrupted."""

    amplification = 1.0  # how much the game magnifies an error, as far as that is known

    def __init__(self, run: Run, tolerance: float) -> None:
        self.run, self.tolerance = run, tolerance
        self.last_error = math.nan  # of the result before the latest tightening

    @abstractmethod
    def converge(self) -> Candidate:
        """Solve the discretised equations to `self.tolerance`."""

    @abstractmethod
    def amend(self, result: Solution, verdict: Verdict) -> bool:
        """Learn from a refuted result, and return True to try again without tightening."""

    def results(self) -> Iterator[Solution]:
        """Yield ever better results, and raise `Exhausted` once finer meshes would not help."""
        while True:
            candidate = self.converge()
            result, verdict = self.run.certified(*candidate)
            yield result
            if self.amend(result, verdict):
                continue
            if self.run.setup.edges is not None:
                raise Stalled("the mesh is fixed")
            self._tighten(candidate.response, verdict)

    def _tighten(self, response: Response, verdict: Verdict) -> None:
        run, error = self.run, verdict.certificate.error_estimate
        if isinstance(verdict.failure, Exhausted):
            raise verdict.failure
        if verdict.is_unproved:
            raise diagnosis.unproved(verdict)
        floor = diagnosis.rounding_floor(response, self.amplification)
        is_large = error > max(_BEYOND_MESHES * self.tolerance, floor)
        if is_large and diagnosis.is_reproduced(error, self.last_error):
            raise diagnosis.disagreement(verdict, run.tol, run.problem.policy is not None)
        if self.tolerance <= TIGHTEST:
            raise diagnosis.at_the_finest_meshes(error, floor)
        self.tolerance, self.last_error = (
            tolerances.tightened(self.tolerance, run.tol, error),
            error,
        )
