"""The ways in which a stationary equilibrium is sought, each as a source of roots to certify."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..numerics.continuation import follow_branch
from ..numerics.failures import Breakdown, OutOfShare, Stalled
from ..numerics.history import History
from ..numerics.newton import newton
from ..systems.stationary.chains import evaluated, long_run, responded
from ..systems.stationary.flow import Flow
from ..systems.stationary.system import FAR, StationarySystem
from ..systems.stationary.terms import Point, Terms, smoothed, with_weight

# The weight of the smoothing falls by a constant ratio, down to where rounding decides.
_FIRST_WEIGHT, _LAST_WEIGHT, _RATIO = 0.25, 1e-10, 4.0
_HEAVY_WEIGHT = 64.0  # the smoothing then outweighs the game's own costs, and any herding in them
_CLOSE_WEIGHT = 0.02  # from here down, a smoothed game is close enough to try the game itself
_SPAN = 0.1  # of the branch's parameter between two weights: short enough to try in one step
_ON_THE_BRANCH = 1e-4  # a Newton step this short leaves an error of about its square
_MOST_ROOTS = 12  # on the branch from one weight to the next, which may turn back for good
_MOST_RESTLESS = 3  # smoothed games in a row in which the flow does not come to rest
# A branch that is lost at this many weights in a row is followed again only if the flow fails.
_MOST_LOSSES = 2
_SEED = 1e-3  # times the weight: how much of its first mass a state gets back in a smoothed game
_BLEND = 0.01  # of the middling policy's masses, so that the flow from a guess has every seed
_ROUNDS = 20  # of damped iteration for the mean fields of a guessed policy, which may be rough

Roots = Iterator[StationarySystem]


class Guess(NamedTuple):
    """What is known of the equilibrium, which is at least its mean fields or its controls."""

    field: Array | None = None
    control: Array | None = None
    mass: Array | None = None
    value: Array | None = None
    price: Array | None = None


class RootFinder:
    """The strategies for one game, and what they have learnt so far.

    A strategy that is interrupted goes on from where it was when it is called again.
    """

    def __init__(self, terms: Terms, guess: Guess | None, history: History) -> None:
        self.terms, self._guess, self._history = terms, guess, history
        self.last = terms.start(terms.system.initial)  # where the latest attempt ended
        self.rests: list[Point] = []  # the points at which the population came to rest
        self.restless: list[Point] = []  # and those at which it did not
        self.reason = "the population does not come to rest"  # for the latest failure
        self._guessed = self._start = self.last
        if guess is not None:
            self._guessed = start = self._completed(guess)
            middling = long_run(terms, start._replace(control=terms.middle))
            mass = (1 - _BLEND) * start.mass + _BLEND * middling
            self._start = terms.with_own_fields(start._replace(mass=mass))
        self._flow: Flow | None = None
        # The smoothing's next weight, and the equilibrium at the weight before, if it has one.
        self._weight = _FIRST_WEIGHT
        self._smooth_root: Point | None = None
        self._losses = 0  # weights in a row at which the flow found the root that continuation lost
        self._set_aside: list[StationarySystem] = []
        self._interrupted: set[Callable[[], Roots]] = set()

    def strategies(self) -> list[tuple[str, float, Callable[[], Roots]]]:
        """List the names, shares and roots. Unstable roots come late, unless they are guessed."""
        return [
            ("Newton's method from the guess", 1.0, self._from_the_guess),
            ("the population's motion", 8.0, partial(self._watched, self._by_the_flow)),
            ("smoothing", 4.0, partial(self._watched, self._by_smoothing)),
            ("the last resorts", 1.0, self._last_resorts),
        ]

    def _watched(self, roots: Callable[[], Roots]) -> Roots:
        """Run a strategy, and note whether its share ran out before it was done."""
        self._interrupted.discard(roots)
        try:
            yield from roots()
        except OutOfShare:
            self._interrupted.add(roots)
            raise

    def _from_the_guess(self) -> Roots:
        """Yield the roots near the guess. An unstable one counts only if no other is closer."""

        def distance(root: StationarySystem) -> float:
            change = np.abs(root.point.field - self._guessed.field) / self.terms.scales.field
            return float(np.delete(change, self.terms.prices).max(initial=0.0))

        unstable = []
        for root in self._roots_near(self._guessed) if self._guess else []:
            if distance(root) > FAR:
                self._set_aside.append(root)
            elif root.is_stable:
                yield root
            else:
                unstable.append(root)
        yield from sorted(unstable, key=distance)

    def _by_the_flow(self) -> Roots:
        """Yield the root at which the population's motion comes to rest, if it does."""
        try:
            self._flow = self._flow or Flow(self.terms, self._middling(), follows=True)
            is_at_rest, self.last = self._comes_to_rest(self._flow), self._flow.point
        except Breakdown as reason:
            self.reason = str(reason)
            return
        if is_at_rest:
            yield from self._root(self.last)

    def _by_smoothing(self) -> Roots:
        """Follow the smoothed game's equilibrium as its weight falls, and try the game from it."""
        if not self.last.control.size:
            return
        terms, restless = smoothed(self.terms, self._weight), 0
        point = self._smooth_root or self._middling()
        while (weight := self._weight) > _LAST_WEIGHT and restless < _MOST_RESTLESS:
            follow = cache(partial(self._followed, terms, self._smooth_root, weight))
            if self._losses < _MOST_LOSSES and (followed := follow()) and followed.is_stable:
                point, is_root, restless, self._losses = followed.point, True, 0, 0
            else:
                point, is_root = self._settled(terms, point, weight)
                self._losses = self._losses + bool(self._smooth_root) if is_root else 0
                restless = 0 if is_root else restless + 1
                if not is_root and (followed := follow()):  # an unstable root is better than none
                    point, is_root = followed.point, True
            self._weight, self._smooth_root = weight / _RATIO, point if is_root else None
            if is_root:
                self.last = point
            for root in self._root(point, may_mix=True) if weight <= _CLOSE_WEIGHT else []:
                if root.is_stable:
                    yield root
                else:
                    self._set_aside.insert(0, root)

    def _last_resorts(self) -> Roots:
        """Yield any root, stable or not, once the search for a stable one is over."""
        if self._interrupted:
            raise OutOfShare("it waits for the other strategies")
        yield from sorted(self._set_aside, key=lambda root: not root.is_stable)
        yield from self._root(self.last)
        yield from self._root(self.last, may_mix=True)
        if not self.rests:  # a population that circles may do so far from its centre
            even = np.full_like(self.last.mass, 1 / self.last.mass.shape[1])
            with suppress(Breakdown, Stalled):
                centre = self.terms.with_own_fields(self._middling()._replace(mass=even))
                yield StationarySystem.at(self.terms, centre).solved()
        if self.restless and self.last.control.size and self.terms.prices.size:
            # Herding players circle with a budget's price, but rest in a much smoother game.
            with suppress(Breakdown):
                flow = Flow(smoothed(self.terms, _HEAVY_WEIGHT), self._middling())
                if flow.comes_to_rest(self._history):
                    binds = flow.point.field[self.terms.prices] > 0
                    yield from self._steered_root(flow.point, binds)

    def _followed(
        self, terms: Terms, point: Point | None, weight: float
    ) -> StationarySystem | None:
        """Continue the smoothed game's root at the weight before, if any, to this `weight`."""
        if point is None:
            return None
        terms = with_weight(terms, _RATIO * weight)
        direction = np.zeros_like(terms.system.table)
        direction[:, -1] = (1 - _RATIO) * weight / _SPAN
        start = replace(StationarySystem.at(terms, point), direction=direction)
        with suppress(Breakdown, Stalled):
            start = newton(start, _ON_THE_BRANCH, patience=1).system
            branch = follow_branch(start, _SPAN, _ON_THE_BRANCH, self._history)
            return next((x for x in islice(branch, _MOST_ROOTS) if x.parameter == _SPAN), None)
        return None

    def _settled(self, terms: Terms, point: Point, weight: float) -> tuple[Point, bool]:
        """Let the population of a smoothed game move, and tell whether it came to rest."""
        # An epidemic that a smoother game has put out must be able to return.
        mass = np.maximum(point.mass, _SEED * weight * self._start.mass)
        seeded = point._replace(mass=mass / mass.sum(axis=1, keepdims=True))
        try:
            flow = Flow(with_weight(terms, weight), seeded)
        except Breakdown as reason:
            self.reason = str(reason)
            return point, False
        is_at_rest = self._comes_to_rest(flow)
        return flow.point, is_at_rest

    def _comes_to_rest(self, flow: Flow) -> bool:
        is_at_rest = flow.comes_to_rest(self._history)
        (self.rests if is_at_rest else self.restless).append(flow.point)
        return is_at_rest

    def _middling(self) -> Point:
        """Return the flow's start, with the values of controls in the middle of their ranges."""
        return evaluated(self.terms, self._start._replace(control=self.terms.middle))

    def _completed(self, guess: Guess) -> Point:
        """Fill in what a guess leaves out, from what it gives."""
        terms, point = self.terms, self.last
        if guess.control is not None:
            point = point._replace(control=guess.control)
        for _ in range(_ROUNDS if guess.field is None else 0):
            point = terms.with_own_fields(point)
            point = point._replace(mass=(point.mass + long_run(terms, point)) / 2)
        if guess.field is not None:
            price = point.field[terms.prices] if guess.price is None else guess.price
            point = point._replace(field=np.clip(np.append(guess.field, price), *terms.field_range))
        if guess.value is None:
            point = evaluated(terms, point)
        else:
            point = point._replace(value=guess.value - guess.value[:, :1])
        if guess.mass is not None:
            return point._replace(mass=guess.mass)
        best = point
        if guess.control is None:
            with suppress(Breakdown):
                best = responded(terms, point)
        return point._replace(mass=long_run(terms, best))

    def _roots_near(self, start: Point) -> Roots:
        """Try Newton's method with and without mixing. Mixing comes first if `start` mixes."""
        terms, has_controls = self.terms, self._guess and self._guess.control is not None
        is_inside = (terms.low < start.control) & (start.control < terms.high)
        may_mix = (is_inside & (terms.choice(start).curvature == 0)).any()
        mixes = has_controls and may_mix
        if mixes:
            yield from self._root(start, may_mix=True)
        with suppress(Breakdown):
            yield from self._root(responded(terms, start))
        if not mixes:
            start = start if has_controls else start._replace(mass=long_run(terms, start))
            yield from self._root(start, may_mix=True)
        # The budgets that have a price are taken to bind, and then all of them.
        is_priced = start.field[terms.prices] > 0
        for binds in np.unique([is_priced, np.ones_like(is_priced)], axis=0) if may_mix else []:
            yield from self._steered_root(start, binds)

    def _steered_root(self, point: Point, binds: Array) -> Roots:
        """Yield the root, if any, at which players mix as at a point and these budgets bind."""
        with suppress(Breakdown, Stalled):
            yield StationarySystem.at(self.terms, point, may_mix=True).steered(binds).solved()

    def _root(self, point: Point, may_mix: bool = False) -> Roots:
        """Yield the root that Newton's method finds from a point, if it finds one."""
        try:
            yield StationarySystem.at(self.terms, point, may_mix).solved()
        except (Breakdown, Stalled) as reason:
            self.reason = str(reason)
