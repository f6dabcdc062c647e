"""No optimisation at all: everyone keeps to a given policy."""

from __future__ import annotations

from ..model.formulas import Points
from ..model.system import System
from ..numerics import Array
from ..numerics.piecewise import Piecewise
from ..response.fixed_policy import follow_policy
from ..response.response import Response
from ..response.rounds import Guess, Request
from .method import Method


class FixedPolicy(Method):
    def __init__(self, policy: Piecewise) -> None:
        self.policy = policy

    def respond(self, request: Request, guess: Guess) -> Response:
        return follow_policy(request, self.policy, guess)

    def feedback(self, system: System, points: Points, value: Array, control: Array) -> Array:
        return control
