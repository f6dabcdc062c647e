"""Read what a user gives as the start of a stationary solve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, brief
from ..model.choices import normalised
from ..model.game import Game
from ..results.solution import Solution
from ..results.stationary import Profile, StationarySolution
from .stationary_strategies import Guess
from .user_curves import field_curve, policy_curve

_TOLERANCE = 1e-4  # to which a function of time is followed


def read_guess(game: Game, guess: Any) -> Guess | None:
    """Check a guess. Read what varies in time in the middle of its horizon, far from both ends."""
    if guess is None:
        return None
    if isinstance(guess, StationarySolution):
        return _from_result(game, guess, guess.profile)
    if isinstance(guess, Solution):
        t, classes = guess.times_and_classes(guess.horizon / 2)
        own = [at(t, classes) for at in (guess.controls_at, guess.masses_at, guess.values_at)]
        return _from_result(
            game, guess, Profile._make([guess.fields_at(t), *own, guess.curves.price])
        )
    if not isinstance(guess, Mapping):
        raise InputError(
            "guess must be a stationary result, a Solution, or a dict of the mean fields or of the "
            f"controls; got {brief(guess)}"
        )
    middle = np.full(game.classes, game.horizon / 2)
    if set(game.controls).isdisjoint(guess):
        return Guess(field=field_curve(game, guess, _TOLERANCE)(middle[:1])[0])
    control = policy_curve(game, guess, _TOLERANCE)(middle, np.arange(game.classes))
    return Guess(control=_allowed(game, control))


def _from_result(game: Game, result: Solution | StationarySolution, profile: Profile) -> Guess:
    """Take a result's numbers; only its mean fields if it has other classes or states."""
    if result.mean_fields != game.mean_fields:
        raise InputError(
            f"guess has the mean fields {brief(result.mean_fields)}, "
            f"the game {brief(game.mean_fields)}"
        )
    if any(getattr(result, key) != getattr(game, key) for key in ("classes", "states", "controls")):
        return Guess(field=profile.field)
    price = profile.price if result.names.budgets == game.budgets else None
    return Guess(profile.field, _allowed(game, profile.control), profile.mass, profile.value, price)


def _allowed(game: Game, control: np.ndarray) -> np.ndarray:
    system = game.system
    return normalised(system.choices, np.clip(control, system.lower, system.upper))
