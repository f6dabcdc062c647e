"""Define the ways in which work inside a solve can fail. Entry points turn them into errors."""


class Breakdown(Exception):
    """An iterate is so poor that its response cannot be computed. A shorter step may do."""


class Singular(Breakdown):
    """The linearised equations do not determine a step."""


class Exhausted(Exception):
    """A limit on time, iterations or mesh size has been reached."""

    def __init__(self, reason: str, advice: str = "") -> None:
        super().__init__(reason)
        self.advice = advice


class Stalled(Exhausted):
    """The residual has stopped falling."""


class Overgrown(Exhausted):
    """A mesh needs more intervals than it may have."""


class OutOfTime(Exhausted):
    """`max_seconds` has passed."""


class OutOfSteps(Exhausted):
    """`max_iterations` has been reached."""


class OutOfShare(Exception):
    """A strategy has used up its share of the limits. Only the driver catches this."""
