"""Solve the HJ equations under given mean fields, by policy iteration.

Improve the policy against the value function, solve the linear equation for that policy's value
function, and repeat (Howard, Dynamic Programming and Markov Processes, 1960). It is Newton's method
for the HJ equations (Puterman and Brumelle, Math. Oper. Res. 4, 1979), and converges from any
start.
"""

from __future__ import annotations

from functools import partial

from ...numerics import Array
from ..outcome import outcome
from ..response import Response
from ..rounds import Guess, Request, in_blocks, settle
from .improvement import improved_policy


def solve_hj(request: Request, guess: Guess) -> Response:
    """Every class's best response. The guess's control is not used."""
    task = partial(settle, partial(_round, request), request)
    return Response.join(list(in_blocks(task, request.setup, guess)))


def _round(request: Request, guess: Guess) -> tuple[Response, Array]:
    policy, guessed = improved_policy(request, guess)
    response = outcome(request.setup, request.flow, policy, request.tolerance)
    response.policy_residual[:] = response.value_curve.across(response.scheme.nodes) - guessed
    return response, response.has_stale_policy(max(request.policy_residual, request.tolerance))
